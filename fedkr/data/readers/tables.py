"""Steps 4 to 6 for a sheet: its roles, its numbers, and the checks."""

from fedkr.core.model import Array
from fedkr.data.readers.categories import read_words
from fedkr.data.readers.checks import checked
from fedkr.data.readers.findings import where
from fedkr.data.readers.numbers import read_numbers
from fedkr.data.readers.roles import Roles, find_roles
from fedkr.data.reading import Reading
from fedkr.data.sheet import Sheet
from fedkr.data.table import Table
from fedkr.errors import FedkrError


def sheet_to_table(sheet: Sheet, reading: Reading, roles: Roles | None = None) -> Table:
    roles = roles or find_roles(sheet, reading)
    if len(sheet) and not roles.features:
        raise FedkrError(
            f"{sheet.source} has no feature columns. Give at least one column of numbers."
        )
    x, levels, bad = read_numbers(sheet, roles, reading)
    writers = sheet.groups if roles.group is None else _owners(sheet, roles.group)
    y = sheet.y if roles.label is None else read_words(sheet, roles.label)
    if roles.label is not None and y is not None and (y == "").any():
        sheet.notes.append(f"{(y == '').sum():,} rows have no label, and are scored as one class.")
    places = tuple(at + 1 for at in roles.features)
    numbered = not sheet.names and places != tuple(range(1, len(places) + 1))
    table = Table(
        sheet.source,
        x,
        y,
        groups=writers if roles.site is None else _owners(sheet, roles.site),
        columns=tuple(map(sheet.title, roles.features)) if sheet.names else None,
        grouped_by_site=roles.site is not None,
        notes=tuple(f"{sheet.source}: {remark}" for remark in dict.fromkeys(sheet.notes)),
        writers=writers,
        positions=places if numbered else None,
        blank=() if sheet.names else tuple(at + 1 for at in roles.blank),
        levels=levels,
    )
    return checked(table, reading, sheet.row_numbers, bad)


def _owners(sheet: Sheet, at: int) -> Array:
    owners = read_words(sheet, at)
    if (blank := owners == "").any():
        place = where(sheet.source, int(sheet.row_numbers[blank.argmax()]), sheet.title(at))
        raise FedkrError(f"{place} is blank. Every row needs its site or group.")
    return owners
