"""Matching columns and levels by name, whatever their order, case or spacing."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from fedkr.errors import FedkrError, listing


def column_key(name: str) -> str:
    """A comment mark before a header is no part of its first name."""
    return level_key(name).lstrip("#") or level_key(name)


def level_key(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def column_order(wanted: Sequence[str], present: Sequence[str], who: str) -> list[int]:
    """Where each wanted column stands among those present."""
    at = {column_key(name): index for index, name in enumerate(present)}
    if lacking := [repr(name) for name in wanted if column_key(name) not in at]:
        raise FedkrError(
            f"{who} has no column {listing(lacking)}. Its columns are "
            f"{listing([repr(name) for name in present], 20)}. Add or rename the column."
        )
    return [at[column_key(name)] for name in wanted]


def usual_spelling(rows: Counter[str]) -> str:
    """The one that most rows use, and of equals the first in order."""
    return max(sorted(rows), key=rows.__getitem__)
