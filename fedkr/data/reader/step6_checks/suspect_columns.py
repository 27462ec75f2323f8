"""Notes on numbers that look like no measurements: running ids, and codes for a gap."""

import re
from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.data.reader.shared.wording import shell_quoted_list
from fedkr.data.table import Table

_NINES = re.compile(r"-9+(\.9+)?|99+(\.9+)?")
_ROUND_CODE = re.compile(r"-(1|[1-9]00+|7+|8+|32768|3276[57])|(9+[78]|77+|88+|255|32767|65535)")
_FOLD = 64
_MOST_COLUMNS = 500  # beyond this they are no table's, and are not looked through for codes


def running_id_notes(table: Table, titles: list[str]) -> Iterator[str]:
    """A note for each column that counts the rows, or that is named an id and never repeats."""
    if len(x := table.x) < 5:
        return
    counts = (x[1:5] == x[:4].astype(np.float64) + 1).all(axis=0)
    named = [bool(re.search(r"(\b|_)(?i:id)$|[a-z]I[dD]$", name)) for name in titles]
    for at in set(np.flatnonzero(counts | named).tolist()) - table.levels.keys():
        if (x[:, at] == np.round(x[:, at])).all() and len(np.unique(x[:, at])) == len(x):
            name = repr(titles[at]) if table.columns else titles[at]
            yield (
                f"{table.name}: column {name} looks like a running id, but is clustered. "
                f"Leave it out with --exclude {name}."
            )


def gap_code_notes(table: Table, titles: list[str]) -> Iterator[str]:
    """A column's lowest or highest value, if it reads like a code and stands apart."""
    x, found = table.x, dict[str, list[str]]()
    if x.dtype == np.uint8 or len(x) < 3 or x.shape[1] > _MOST_COLUMNS:
        return
    for at, ends in enumerate(zip(_extreme(np.fmin, x), _extreme(np.fmax, x), strict=True)):
        for end in ends if at not in table.levels else ():
            code = f"{end:.7g}"
            nines = bool(_NINES.fullmatch(code))
            if (nines or _ROUND_CODE.fullmatch(code)) and _stands_apart(x[:, at], end, nines):
                found.setdefault(code, []).append(titles[at])
    for code, names in found.items():
        # Where another column holds that number as a measurement, it must stay there.
        others = (np.isclose(x, float(code), 1e-6, 0).any(axis=0).sum()) > len(names)
        mend = shell_quoted_list(f"{name}={code}" for name in names) if others else code
        yield (
            f"{table.name}: {code} in column {', '.join(map(repr, names[:8]))} looks like a code "
            f"for a missing value, but is clustered as a number. If it is one, pass --na {mend}."
        )


def _extreme(pick: np.ufunc, x: Array) -> Array:
    """Of each column. NumPy is slow along short rows, so many are laid end to end first."""
    whole = len(x) // _FOLD * _FOLD
    if whole and x.size:
        folded = pick.reduce(x[:whole].reshape(-1, _FOLD * x.shape[1]))
        x = np.vstack([folded.reshape(_FOLD, -1), x[whole:]])
    return pick.reduce(x)


def _stands_apart(values: Array, end: float, nines: bool) -> bool:
    others = values[np.isfinite(values) & (values != end)]
    repeats = np.count_nonzero(values == end)
    if not len(others):
        return nines and end < 0
    gap, span = np.abs(others - end).min(), np.ptp(others)
    if nines:
        return bool(end < 0 <= others.min() or (gap > span and len(others) > 1))
    alone_below_zero = end < 0 <= others.min() and len(np.unique(others[:1000])) > 4
    return bool(repeats > 1 and (alone_below_zero or gap > 2 * span > 0))
