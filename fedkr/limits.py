"""State the limits on input, and parse set sizes, budgets and devices within them.

Input that is past a limit gets an error that says so, before it can exhaust the memory.
"""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from numbers import Integral

from fedkr.errors import FedkrError

# The limits on data. Higher ones admit larger files, which take more memory.
MAX_ROWS = 50_000_000
MAX_FEATURES = 100_000
MAX_BYTES = 4 * 2**30  # of one file's rows, once unpacked
MAX_FILE_BYTES = MAX_BYTES + 2**28  # of all its arrays, with room for labels and writers
MAX_MAPPED_BYTES = 256 * 2**30  # of an .npy file that is memory-mapped, and so never read whole
MAX_TEXT_BYTES = 2**30  # of a CSV or JSON file
MAX_WORKBOOK_BYTES = 2**28  # of a workbook, once unpacked
MAX_TEXT_CELLS = 100_000_000  # rows times columns, of a text file or a workbook
MAX_STORED_VALUES = 2**28  # of a sparse matrix
MAX_LEVELS = 200  # of one categorical column, each of which becomes a feature
MAX_MAGNITUDE = 1e100  # of a value, since squares must add up in float64

# The limits on a model.
MAX_SINGLE_SET_SIZE = 65_536  # centroids of plain k-means
MAX_PROTOCENTROIDS = 2_048  # over several sets, where tables grow as the square of this
MAX_SETS = 64
MAX_CELLS = 2**62  # where each cell needs a number, which must fit an int64
MAX_RANK_MULTIPLIER = 10  # by which a deep model's Hadamard factors may be widened
MAX_DEEP_CELLS = 4096  # the losses weigh every row against every cell
MAX_LISTED_VALUES = 2**27  # in a model, or in a table of all its centroids

# The limits on a study, which fits a model for each size and each resample.
MAX_SIZES_IN_RANGE = 32  # in a range of --sets
MAX_RESAMPLES = 200  # of --stability
MAX_STUDIED_CELLS = 256  # a study measures every row against every cell

# How many protocentroids each set has, such as (3, 4) for --sets 3x4.
Sizes = tuple[int, ...]

_POWER_BY_BYTE_PREFIX = {"": 0, "k": 1, "m": 2}


def parse_sets(sets: str | int | Sequence[int]) -> Sizes:
    """Turn "10x10", 20 or (10, 10) into set sizes within the limits."""
    parts = _split_sets(sets)
    sizes = tuple(
        int(part) for part in parts if isinstance(part, Integral) and not isinstance(part, bool)
    )
    if not sizes or len(sizes) < len(parts):
        raise FedkrError(
            f"sets is {sets!r}. Give whole numbers, such as 20 or 10x10; a range is 2..8."
        )
    _check_set_limits(sizes)
    return sizes


def format_sets(sizes: Sequence[int]) -> str:
    """Write set sizes as --sets takes them, such as "10x10"."""
    return "x".join(map(str, sizes))


def describe_smaller_model(sizes: Sequence[int]) -> str:
    """Say how a model shrinks, for a hint. Plain k-means has clusters, and no sets."""
    return "smaller sets" if len(sizes) > 1 else "fewer clusters"


def describe_vectors(sizes: Sequence[int]) -> str:
    """Count a model's vectors in its user's words: "12 clusters", or "7 protocentroids"."""
    noun = "protocentroids" if len(sizes) > 1 else "clusters"
    return f"{sum(sizes):,} {noun}"


@lru_cache(maxsize=8)
def parse_size_range(sets: str) -> tuple[Sizes, ...]:
    """Return every size that "2..8", "2..4x2" or "4,6,3x2" names, the fewest cells first.

    The order of the sets does not count: of 2x3 and 3x2, the one that is named first stays.
    """
    if ".." not in sets and "," not in sets:
        return (parse_sets(sets),)

    distinct: dict[Sizes, Sizes] = {}  # by the sorted sizes
    for entry in sets.split(","):
        spans = [_parse_span(part, sets) for part in re.split(r"[xX×]", entry)]
        n_combinations = math.prod(map(len, spans))
        if len(distinct) + n_combinations > MAX_SIZES_IN_RANGE:
            raise FedkrError(
                f"sets {sets} is past the limit of {MAX_SIZES_IN_RANGE} sizes. Give fewer."
            )
        for combination in product(*spans):
            sizes = parse_sets(combination)
            distinct.setdefault(tuple(sorted(sizes)), sizes)
    return tuple(sorted(distinct.values(), key=lambda sizes: (math.prod(sizes), sum(sizes))))


def parse_budget(text: str) -> tuple[int, bool]:
    """Return the amount of a --budget, and whether it is in bytes rather than vectors."""
    match = re.fullmatch(
        r"([0-9]{1,12}(?:\.[0-9]+)?) *(?:([km]?)(i?)b(?:ytes)?|v(?:ectors)?)?", text.strip().lower()
    )
    malformed = f"--budget is {text!r}. Give vectors, such as 24, or bytes, such as 4kB."
    if not match:
        raise FedkrError(malformed)

    # "4kib" gives "4", "k" and "i". The prefix is empty for plain bytes, and None for vectors.
    number, prefix, binary_mark = match.groups()
    is_in_bytes = prefix is not None
    if float(number) <= 0 or (not is_in_bytes and "." in number):
        raise FedkrError(malformed)

    if is_in_bytes:
        base = 1024 if binary_mark else 1000
        unit = base ** _POWER_BY_BYTE_PREFIX[prefix]
        return int(float(number) * unit), True

    if int(number) > MAX_PROTOCENTROIDS:
        raise FedkrError(
            f"--budget {text} is past the limit of {MAX_PROTOCENTROIDS:,} vectors. "
            f"For bytes, write {number}B."
        )
    return int(number), False


def parse_device(device: object, option_name: str = "device") -> str:
    """Return a device's name, or refuse one that fedkr does not know.

    The name alone is checked: a server may name a device that only its sites have.
    """
    name = str(device)
    if not re.fullmatch(r"cpu|auto|mps|cuda(:[0-9]+)?|torch", name):
        raise FedkrError(f"{option_name} is {name!r}. Choose from cpu, cuda, mps, auto.")
    return name


def check_study_cell_limit(sizes: Sizes) -> None:
    """Refuse a model that has too many cells for a study."""
    n_cells = math.prod(sizes)
    if n_cells > MAX_STUDIED_CELLS:
        raise FedkrError(
            f"A range of --sets, --stability and --profile on take up to {MAX_STUDIED_CELLS} "
            f"clusters, and {format_sets(sizes)} has {n_cells:,}. "
            f"Use {describe_smaller_model(sizes)}."
        )


def check_model_size(sizes: Sizes, n_rows: int, n_features: int) -> None:
    """Refuse a model that has more protocentroids than there are rows, or too many values."""
    n_protocentroids = sum(sizes)
    if n_rows < n_protocentroids:
        raise FedkrError(
            f"There are {n_rows:,} rows (n_samples={n_rows}), fewer than the "
            f"{describe_vectors(sizes)}. Use {describe_smaller_model(sizes)} or more rows."
        )
    if n_protocentroids * n_features > MAX_LISTED_VALUES:
        raise FedkrError(
            f"{describe_vectors(sizes)} of {n_features:,} features pass the limit of "
            f"{MAX_LISTED_VALUES:,} values in a model. Use {describe_smaller_model(sizes)}."
        )


def check_table_size(
    source: str, n_rows: int, n_features: int, itemsize: int = 8, max_bytes: int = MAX_BYTES
) -> None:
    """Refuse a table that has too many columns, rows or bytes, at `itemsize` bytes a value.

    Call this before the rows are in memory, with as many as are known so far.
    """
    if n_features > MAX_FEATURES:
        problem = f"{n_features:,} columns, past the limit of {MAX_FEATURES:,}"
    elif n_rows > MAX_ROWS:
        problem = f"at least {n_rows:,} rows, past the limit of {MAX_ROWS:,}"
    elif n_rows * n_features * itemsize > max_bytes:
        max_gib = max_bytes >> 30
        problem = f"at least {n_rows:,} × {n_features:,} values, past the limit of {max_gib} GiB"
    else:
        return
    raise FedkrError(f"{source} has {problem}. Split it, or keep fewer rows or columns.")


def check_copy_size(source: str, n_bytes: int, cause: str, hint: str) -> None:
    """Refuse a step, named by `cause`, that would copy too many bytes into memory.

    A mapped file may be larger than anything that is held in memory.
    """
    if n_bytes > MAX_BYTES:
        raise FedkrError(
            f"{cause} would copy {source} into memory, past the limit of {MAX_BYTES >> 30} GiB. "
            f"{hint}"
        )


def _split_sets(sets: str | int | Sequence[int]) -> list[object]:
    """Return one item for each set. A word that is no whole number stays text."""
    if isinstance(sets, str):
        words = re.split(r"\s*[xX×]\s*", sets.strip())
        return [int(word) if re.fullmatch(r"-?[0-9]{1,30}", word) else word for word in words]
    return list(sets) if hasattr(sets, "__iter__") else [sets]


def _check_set_limits(sizes: Sizes) -> None:
    name = format_sets(sizes)
    if len(sizes) == 1 and not 1 <= sizes[0] <= MAX_SINGLE_SET_SIZE:
        raise FedkrError(
            f"sets is {name}. Give at least 1 cluster. The limit is {MAX_SINGLE_SET_SIZE:,}."
        )
    if min(sizes) < 1:
        raise FedkrError(f"sets is {name}, but each set needs at least 1 protocentroid.")

    if len(sizes) > 1 and sum(sizes) > MAX_PROTOCENTROIDS:
        raise FedkrError(
            f"sets {name} holds {sum(sizes):,} protocentroids. The limit is "
            f"{MAX_PROTOCENTROIDS:,} over several sets and {MAX_SINGLE_SET_SIZE:,} in one. "
            "Use smaller sets."
        )
    if len(sizes) > MAX_SETS:
        raise FedkrError(f"sets {name} is past the limit of {MAX_SETS} sets. Use fewer sets.")


def _parse_span(part: str, sets: str) -> range:
    """Turn "2..8" or "4" into a range with both ends. `sets` is the whole text, for the error."""
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:\.\.\s*([0-9]{1,9})\s*)?", part)
    if match:
        first = int(match[1])
        last = int(match[2] or match[1])
        if first <= last:
            return range(first, last + 1)
    raise FedkrError(f"sets is {sets!r}. Give a rising range, such as 2..8 or 2..4x2.")
