"""Matching columns by name, whatever their order, case or spacing."""

import unicodedata
from collections.abc import Sequence

from fedkr.errors import FedkrError, listing


def column_key(name: str) -> str:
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


def agree_on_columns(
    sites: Sequence[tuple[str, int, Sequence[str] | None]],
) -> tuple[str, ...] | None:
    """The column names that all sites share. Each is given as (name, features, columns)."""
    first, features, columns = max(sites, key=lambda site: (site[2] is not None, site[1]))
    for name, count, own in sites:
        if columns is not None and own is None:
            raise FedkrError(
                f"Site {name} has no column names, but {first} has. Give every file a header."
            )
        if columns is not None and own is not None and own != columns:
            keys = set(map(column_key, own))
            if lacking := [repr(c) for c in columns if column_key(c) not in keys]:
                raise FedkrError(
                    f"Site {name} has no column {listing(lacking)}, which {first} has. Add or "
                    "rename it there, or leave it out everywhere with --exclude."
                )
        if count != features:
            raise FedkrError(
                f"Site {name} has {count} features, but {first} has {features}. "
                "Give every site the same columns."
            )
    return None if columns is None else tuple(columns)
