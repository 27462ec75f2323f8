"""The stated limits on input, and the checks of sets, budgets and devices."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from numbers import Integral

from fedkr.errors import FedkrError

MAX_ROWS = 50_000_000
MAX_FEATURES = 100_000
MAX_BYTES = 4 * 2**30  # of one file's rows, once unpacked
MAX_FILE_BYTES = MAX_BYTES + 2**28  # with room for labels and writers
MAX_MAPPED_BYTES = 256 * 2**30  # of an .npy file that is worked on where it lies
MAX_TEXT_BYTES = 2**30  # of a CSV or JSON file
MAX_WORKBOOK_BYTES = 2**28  # unpacked
MAX_TEXT_CELLS = 100_000_000
MAX_STORED_VALUES = 2**28  # of a sparse matrix
MAX_LEVELS = 200  # of one categorical column
MAX_MAGNITUDE = 1e100  # squares must add up in float64

MAX_SINGLE_SET_SIZE = 65_536
MAX_PROTOCENTROIDS = 2_048  # with several sets, tables grow as the square of this
MAX_SETS = 64
MAX_CELLS = 2**62  # that have a number, which fits an int64
MAX_RANK_MULTIPLIER = 10
MAX_DEEP_CELLS = 4096  # the losses weigh every row against every cell
MAX_LISTED_VALUES = 2**27  # in a model, or in a table of all its centroids

MAX_SIZES_IN_RANGE, MAX_RESAMPLES = 32, 200  # of a range of --sets, and of --stability
MAX_STUDIED_CELLS = 256  # a study measures every row against every cell

Sizes = tuple[int, ...]


def parse_sets(sets: str | int | Sequence[int]) -> Sizes:
    """Turn "10x10", 20 or (10, 10) into set sizes within the limits."""
    parts: list[object]
    if isinstance(sets, str):
        words = re.split(r"\s*[xX×]\s*", sets.strip())
        parts = [int(w) if re.fullmatch(r"-?[0-9]{1,30}", w) else w for w in words]
    else:
        parts = list(sets) if hasattr(sets, "__iter__") else [sets]
    sizes = tuple(int(p) for p in parts if isinstance(p, Integral) and not isinstance(p, bool))
    if not sizes or len(sizes) < len(parts):
        raise FedkrError(
            f"sets is {sets!r}. Give whole numbers, such as 20 or 10x10; a range is 2..8."
        )
    name = format_sets(sizes)
    if min(sizes) < 1:
        raise FedkrError(f"sets is {name}, but each set needs at least 1 protocentroid.")
    limit = MAX_SINGLE_SET_SIZE if len(sizes) == 1 else MAX_PROTOCENTROIDS
    if sum(sizes) > limit:
        raise FedkrError(
            f"sets {name} holds {sum(sizes):,} protocentroids. The limit is "
            f"{MAX_PROTOCENTROIDS:,} over several sets and {MAX_SINGLE_SET_SIZE:,} in one. "
            "Use smaller sets."
        )
    if len(sizes) > MAX_SETS:
        raise FedkrError(f"sets {name} is past the limit of {MAX_SETS} sets. Use fewer sets.")
    return sizes


@lru_cache(maxsize=8)
def parse_size_range(sets: str) -> tuple[Sizes, ...]:
    """Every shape of "2..8", "2..4x2" or "4,6,3x2", by their cells. 2x3 and 3x2 are one."""
    if ".." not in sets and "," not in sets:
        return (parse_sets(sets),)
    shapes: dict[Sizes, Sizes] = {}
    for entry in sets.split(","):
        spans = [_span(part, sets) for part in re.split(r"[xX×]", entry)]
        if len(shapes) + math.prod(map(len, spans)) > MAX_SIZES_IN_RANGE:
            raise FedkrError(
                f"sets {sets} is past the limit of {MAX_SIZES_IN_RANGE} sizes. Give fewer."
            )
        for sizes in map(parse_sets, product(*spans)):
            shapes.setdefault(tuple(sorted(sizes)), sizes)
    return tuple(sorted(shapes.values(), key=lambda sizes: (math.prod(sizes), sum(sizes))))


def _span(part: str, sets: str) -> range:
    ends = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:\.\.\s*([0-9]{1,9})\s*)?", part)
    if not ends or int(ends[1]) > int(ends[2] or ends[1]):
        raise FedkrError(f"sets is {sets!r}. Give a rising range, such as 2..8 or 2..4x2.")
    return range(int(ends[1]), int(ends[2] or ends[1]) + 1)


def check_study_cell_limit(sizes: Sizes) -> None:
    if math.prod(sizes) > MAX_STUDIED_CELLS:
        raise FedkrError(
            f"A range of --sets, --stability and --profile on take up to {MAX_STUDIED_CELLS} "
            f"clusters, and {format_sets(sizes)} has {math.prod(sizes):,}. Use smaller sets."
        )


def parse_budget(text: str) -> tuple[int, bool]:
    """The amount, and whether it is in bytes rather than vectors."""
    match = re.fullmatch(
        r"([0-9]{1,12}(?:\.[0-9]+)?) *(?:([km]?)(i?)b(?:ytes)?|v(?:ectors)?)?", text.strip().lower()
    )
    if not match or float(match[1]) <= 0 or (match[2] is None and "." in match[1]):
        raise FedkrError(f"--budget is {text!r}. Give vectors, such as 24, or bytes, such as 4kB.")
    if match[2] is None and int(match[1]) > MAX_PROTOCENTROIDS:
        raise FedkrError(
            f"--budget {text} is past the limit of {MAX_PROTOCENTROIDS:,} vectors. "
            f"For bytes, write {match[1]}B."
        )
    unit = (1024 if match[3] else 1000) ** " km".index(match[2] or " ")
    return int(float(match[1]) * unit), match[2] is not None


def parse_device(device: object, called: str = "device") -> str:
    """The name alone is checked: a server may name a device that only its sites have."""
    name = str(device)
    if not re.fullmatch(r"cpu|auto|mps|cuda(:[0-9]+)?|torch", name):
        raise FedkrError(f"{called} is {name!r}. Choose from cpu, cuda, mps, auto.")
    return name


def format_sets(sizes: Sequence[int]) -> str:
    return "x".join(map(str, sizes))


def check_model_size(sizes: Sizes, rows: int, features: int) -> None:
    needed = sum(sizes)
    if rows < needed:
        raise FedkrError(
            f"There are {rows:,} rows (n_samples={rows}), fewer than the {needed:,} "
            f"protocentroids of sets {format_sets(sizes)}. Use smaller sets or more rows."
        )
    if needed * features > MAX_LISTED_VALUES:
        raise FedkrError(
            f"{needed:,} protocentroids of {features:,} features pass the limit of "
            f"{MAX_LISTED_VALUES:,} values in a model. Use smaller sets."
        )


def check_table_size(
    source: str, rows: int, features: int, itemsize: int = 8, most: int = MAX_BYTES
) -> None:
    """Call this before the rows are in memory, with as many as are known so far."""
    if features > MAX_FEATURES:
        problem = f"{features:,} columns, past the limit of {MAX_FEATURES:,}"
    elif rows > MAX_ROWS:
        problem = f"at least {rows:,} rows, past the limit of {MAX_ROWS:,}"
    elif rows * features * itemsize > most:
        problem = f"at least {rows:,} × {features:,} values, past the limit of {most >> 30} GiB"
    else:
        return
    raise FedkrError(f"{source} has {problem}. Split it, or keep fewer rows or columns.")


def check_copy_size(source: str, size: int, cause: str, mend: str) -> None:
    """A mapped file may be larger than anything that is held in memory."""
    if size > MAX_BYTES:
        raise FedkrError(
            f"{cause} would copy {source} into memory, past the limit of {MAX_BYTES >> 30} GiB. "
            f"{mend}"
        )
