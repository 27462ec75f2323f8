"""From a sheet to the rows that the options ask for."""

import csv
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.columns import column_key
from fedkr.data.readers.numbers import read_numbers
from fedkr.data.readers.sheet import Sheet
from fedkr.data.table import Table
from fedkr.data.values import MISSING_MEND, check_values
from fedkr.errors import FedkrError
from fedkr.settings import ReadSettings

_INDEX_NAME = re.compile(r"|index|level_0|unnamed:0(\.\d+)?|__index_level_\d+__|\.\.\.1")


def to_table(sheet: Sheet, settings: ReadSettings, features: list[int] | None = None) -> Table:
    roles = {
        role: sheet.require(name, f"--{role}")
        for role in ("label", "group", "site")
        if (name := getattr(settings, role))
    }
    if features is None:
        features = feature_columns(sheet, settings)
    names = [sheet.title(at) for at in features]
    keys = list(map(column_key, names))
    if len(set(keys)) < len(keys):
        twice = next(name for name, key in zip(names, keys, strict=True) if keys.count(key) > 1)
        raise FedkrError(f"{sheet.source} has two columns named {twice!r}. Rename one of them.")
    x = read_numbers(sheet, features, settings.decimal)
    mend = MISSING_MEND if settings.missing == "error" else None
    check_values(x, sheet.source, names, mend, lambda row: int(sheet.row_numbers[row]))
    _refuse_totals(sheet, x)
    writers = _owners(sheet, roles["group"]) if "group" in roles else sheet.groups
    groups = _owners(sheet, roles["site"]) if "site" in roles else writers
    y = _categories(sheet, roles["label"]) if "label" in roles else sheet.y
    if "label" in roles and y is not None and (y == "").any():
        sheet.notes.append(f"{(y == '').sum():,} rows have no label, and are scored as one class.")
    notes = tuple(f"{sheet.source}: {remark}" for remark in sheet.notes)
    columns = tuple(names) if sheet.names else None
    return Table(
        sheet.source,
        x,
        y,
        groups,
        columns,
        grouped_by_site="site" in roles,
        notes=notes,
        writers=writers,
    )


def feature_columns(sheet: Sheet, settings: ReadSettings) -> list[int]:
    left_out = {
        sheet.find(name) for name in (settings.label, settings.group, settings.site) if name
    }
    for name in _names(sheet, settings.exclude):
        if (found := sheet.find(name)) is None:  # another site may have it
            sheet.notes.append(f"there is no column {name!r} to exclude.")
        left_out.add(found)
    if settings.features:
        chosen = [sheet.require(name, "--features") for name in _names(sheet, settings.features)]
    else:
        chosen = list(range(len(sheet.columns)))
        if 0 not in left_out and _is_index(sheet):
            sheet.notes.append("the first column is an exported index, and is left out.")
            left_out.add(0)
    return [at for at in chosen if at not in left_out]


def _names(sheet: Sheet, text: str | None) -> list[str]:
    if not text or sheet.find(text) is not None:
        return [text] if text else []
    return [name.strip() for name in next(csv.reader([text.replace("\n", " ")])) if name.strip()]


def _is_index(sheet: Sheet) -> bool:
    """Under a blank name or pandas' own, it holds row names or whole numbers."""
    if (
        not sheet.names
        or len(sheet.names) < 2
        or not _INDEX_NAME.fullmatch(column_key(sheet.names[0]))
    ):
        return False
    values = sheet.text(0)
    if any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", value) for value in values):
        return False
    if column_key(sheet.names[0]) != "index":
        return True
    return all(map(str.isdecimal, values)) and len(set(values)) == len(values)  # or a measure


def _owners(sheet: Sheet, at: int) -> Array:
    owners = _categories(sheet, at)
    if (blank := owners == "").any():
        where = f"row {sheet.row_numbers[blank.argmax()]}, column {sheet.title(at)!r}"
        raise FedkrError(f"{sheet.source}, {where} is blank. Every row needs its site or group.")
    return owners


def _categories(sheet: Sheet, at: int) -> Array:
    values = pc.replace_substring_regex(
        pc.utf8_normalize(pa.array(sheet.text(at), pa.string()), "NFC"),
        r"^(-?\d+)[.,]0{1,2}$",
        r"\1",
    )
    return np.array(values.to_pylist(), str)  # 3.0 at one site is the 3 of another


def _refuse_totals(sheet: Sheet, x: Array) -> None:
    if len(x) <= 5 or x.shape[1] < 2 or not (x[-1] > x[:-1].max(axis=0)).any():
        return
    with np.errstate(invalid="ignore"):
        if np.allclose(x[-1], np.nansum(x[:-1], axis=0), rtol=1e-4, atol=0):
            raise FedkrError(
                f"{sheet.source}, row {sheet.row_numbers[-1]} is the total of the rows above it. "
                "Leave it out with --skip-footer 1."
            )
