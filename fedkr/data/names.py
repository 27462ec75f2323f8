"""Matching columns and levels by name, whatever their order, case or spacing."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import FedkrError, format_list

RARE_LEVEL = "(rare)"  # stands for the levels that are too rare to be named


def column_key(name: str) -> str:
    """A comment mark before a header is no part of its first name."""
    return level_key(name).lstrip("#") or level_key(name)


def level_key(name: str, exact: bool = False) -> str:
    """What the spellings of one level share. 0,5 is 0.5, but 1,234 may be no 1.234."""
    if re.fullmatch(r"-?(\d+,\d\d?|0,\d+)", name):
        return name.replace(",", ".")
    if exact:
        return " ".join(unicodedata.normalize("NFC", name).split())
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def level_indices(levels: Iterable[str], known: Sequence[str], exact: bool) -> list[int]:
    """Each level's place among those `known`, or -1. The same spelling comes first."""
    by_key = {level_key(level, exact): at for at, level in enumerate(known)}
    spelt = {level: at for at, level in enumerate(known)}
    return [spelt.get(level, by_key.get(level_key(level, exact), -1)) for level in levels]


def are_distinct_levels(levels: Sequence[str], exact: bool) -> bool:
    """Of two spellings of one level, a site would match the one that most of its rows use."""
    return len({level_key(level, exact) for level in levels}) == len(levels)


def numbers_as_levels(column: Array) -> Array:
    """Numbers as the levels that a file would show, with empty text for a gap."""
    if column.dtype.kind != "f":
        return column.astype(str)
    numbers, index = np.unique(column + 0.0, return_inverse=True)  # -0 is 0
    return np.array(["" if np.isnan(own) else f"{own:.15g}" for own in numbers], str)[index]


def merged_spelling_notes(title: str, levels: Iterable[Counter[str]]) -> list[str]:
    """A remark, if some level has several spellings."""
    groups = [" = ".join(map(repr, sorted(own))) for own in levels if len(own) > 1]
    return [
        f"in {title!r}, these spellings count as one level: {format_list(groups, 5)}. "
        "--exact-levels keeps case and spacing apart."
    ] * bool(groups)


def find_columns(wanted: Sequence[str], present: Sequence[str]) -> list[int]:
    """Where each wanted column stands among those present, or -1."""
    at = {column_key(name): index for index, name in enumerate(present)}
    return [at.get(column_key(name), -1) for name in wanted]


def require_columns(wanted: Sequence[str], present: Sequence[str], who: str) -> list[int]:
    """`find_columns`, where every wanted column must be there."""
    places = find_columns(wanted, present)
    if lacking := [repr(name) for name, at in zip(wanted, places, strict=True) if at < 0]:
        raise FedkrError(
            f"{who} has no column {format_list(lacking)}. Its columns are "
            f"{format_list([repr(name) for name in present], 20)}. Add or rename the column."
        )
    return places


def commonest_spelling(rows: Counter[str]) -> str:
    """The one that most rows use, and of equals the first in order."""
    return max(sorted(rows), key=rows.__getitem__)


def split_option_list(text: str | None) -> list[str]:
    words = next(
        csv.reader([(text or "").replace("\n", " ").replace("\r", " ")], skipinitialspace=True), []
    )
    return [word.strip() for word in words if word.strip()]
