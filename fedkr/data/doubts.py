"""Signs, in the columns' means and spreads, that a clustering is not the one that was wanted."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fedkr.core.model import Array
from fedkr.core.scaling import varies
from fedkr.errors import listing
from fedkr.storage.schema import Schema

_PIXELS = 64  # from here on, unnamed columns are taken to share one unit
_MOST_COLUMNS, _LEAST_ROWS = 1000, 5


def worth_checking(schema: Schema) -> bool:
    if schema.handwriting:
        return False
    return schema.features <= _MOST_COLUMNS if schema.columns else schema.features < _PIXELS


def column_that_decides(
    moments: Array, columns: Sequence[str], rounded: bool = False
) -> Iterator[str]:
    """`moments` are those of all the rows, as they are clustered.

    If they are `rounded` to one step, a column without spread may only be too small to show.
    """
    count, _, squares = moments
    spreads = np.sqrt(squares / np.maximum(count, 1)) * varies(moments)
    order = np.argsort(-spreads)[: np.count_nonzero(spreads)]
    if not len(order) or len(spreads if rounded else order) < 2:
        return
    top, rest = spreads[order[0]], spreads[order[1:]]
    if not len(rest) or top > max(10 * np.median(rest), 3 * np.linalg.norm(rest)):
        others = (
            f"no other's is above {rest[0]:.3g}" if len(rest) else "the others' is lost beside it"
        )
        yield (
            f"Column {columns[order[0]]!r} decides the clusters almost alone: its spread is "
            f"{top:.3g}, and {others}. If the columns have different units, pass --scale standard."
        )


def sites_out_of_line(moments: Mapping[str, Array], columns: Sequence[str]) -> Iterator[str]:
    """Other units move a column's mean and its spread together, or move one column alone.

    Sites that only hold other clusters do neither.
    """
    names = [name for name, own in moments.items() if own[0].max() >= _LEAST_ROWS]
    if len(names) < 2:
        return
    count, means, squares = np.stack([moments[name] for name in names], axis=1)
    spreads, known = np.sqrt(squares / np.maximum(count, 1)), count >= _LEAST_ROWS
    odd = _odd(means, spreads, known)
    for column in np.flatnonzero(odd.any(axis=0)).tolist():
        sites = np.flatnonzero(odd[:, column])
        others = np.setdiff1d(np.flatnonzero(known[:, column]), sites)
        if not len(others):
            continue
        own, usual = (
            f"{np.median(means[who, column]):.4g} ± {np.median(spreads[who, column]):.3g}"
            for who in (sites[:1], others)
        )
        yield (
            f"Column {columns[column]!r} is far out of line at site "
            f"{listing([names[at] for at in sites])}: about {own}, against {usual} at "
            f"{listing([names[at] for at in others], 3)}. Check that the sites use the same units."
        )


def _odd(means: Array, spreads: Array, known: Array) -> Array:
    """Which columns of which sites are out of line. All are sites × features."""
    middle = np.maximum(known.sum(axis=0) - 1, 0)[None] // 2

    def typical(values: Array) -> Array:
        """The lower median, which is some site's own value."""
        return np.take_along_axis(np.sort(np.where(known, values, np.inf), axis=0), middle, 0)

    with np.errstate(all="ignore"):
        centre, spread = typical(means), typical(spreads)
        apart = np.abs(means - centre) / np.hypot(spread, 1.5 * typical(np.abs(means - centre)))
        wider, larger = np.log10(spreads / spread), np.log10(means / centre)
        rescaled = (apart > 4) & (np.abs(wider) > 0.15) & (np.abs(wider - larger) < 0.2)
    usable = known & np.isfinite(wider)
    suspect = usable & (rescaled | (apart > 10) | (np.abs(wider) > 1.5))
    # Other clusters can look like that in one column, but then the others differ too.
    agreeing = np.count_nonzero(usable & ~suspect & (apart < 1.5), axis=1, keepdims=True)
    rest = np.count_nonzero(usable & ~suspect, axis=1, keepdims=True)
    rest_agrees = (rest > 0) & (agreeing >= 0.9 * rest)
    beyond_doubt = (np.abs(wider) > 2.3) | (rescaled & (np.abs(wider) > 0.9))
    return suspect & (rest_agrees | beyond_doubt | rescaled.all(axis=1, keepdims=True))
