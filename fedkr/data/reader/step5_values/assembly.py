"""Read each of a sheet's columns as its role says, and put them together as a `Table`."""

from fedkr.core.model import Array
from fedkr.data.persons import person_keys
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.findings import SheetFindings
from fedkr.data.reader.shared.sheet import Sheet
from fedkr.data.reader.shared.wording import cell_location
from fedkr.data.reader.step4_roles.roles import ColumnRoles
from fedkr.data.reader.step5_values.categories import read_words
from fedkr.data.reader.step5_values.na_codes import unmatched_na_notes
from fedkr.data.reader.step5_values.numbers import read_features
from fedkr.data.reader.step5_values.unclustered import read_described, read_labels
from fedkr.data.table import Table
from fedkr.errors import FedkrError


def assemble_table(
    sheet: Sheet, roles: ColumnRoles, context: ReadContext, persons: Array | None
) -> tuple[Table, SheetFindings]:
    """Return a sheet's values as an unchecked table, and what step 6 needs to check it.

    `persons` has shape (n_rows,), and is for a file that keeps them beside its columns.
    """
    if len(sheet) and not roles.features:
        raise FedkrError(
            f"{sheet.source} has no feature columns. Give at least one column of numbers."
        )

    x, columns = read_features(sheet, roles, context)
    levels = {j: column.levels for j, column in enumerate(columns) if column.levels is not None}
    described, bad_described = read_described(sheet, roles, context)

    writers = sheet.groups if roles.group is None else _read_groups(sheet, roles.group)
    if roles.person is not None:
        ids = read_words(sheet, roles.person)
        persons = person_keys(ids, sheet.source, sheet.title(roles.person), sheet.row_numbers)
    y = sheet.y if roles.label is None else read_labels(sheet, roles.label, context)

    # The groups are what a split among clients keeps together.
    groups: Array | None
    if roles.site is not None:
        groups = _read_groups(sheet, roles.site)
    elif writers is not None:
        groups = writers
    else:
        groups = persons

    sheet_notes = [f"{sheet.source}: {note}" for note in dict.fromkeys(sheet.notes)]
    unmatched = unmatched_na_notes(sheet, context)
    table = Table(
        sheet.source,
        x,
        y,
        groups=groups,
        columns=tuple(map(sheet.title, roles.features)) if sheet.names else None,
        grouped_by_site=roles.site is not None,
        notes=(*sheet_notes, *unmatched.values()),
        writers=writers,
        persons=persons,
        positions=_feature_positions(sheet, roles),
        blank=() if sheet.names else tuple(index + 1 for index in roles.blank),
        levels=levels,
        exact_levels=bool(levels) and context.exact_levels,
        units={j: column.unit for j, column in enumerate(columns) if column.unit},
        unmatched=unmatched,
        described=described,
        taken_for_words=_taken_for_words(roles, described),
    )

    bad_features = [column.bad_column for column in columns if column.bad_column]
    gap_words = {j: column.gap_word for j, column in enumerate(columns) if column.gap_word}
    return table, SheetFindings(sheet.row_numbers, bad_features + bad_described, gap_words)


def _read_groups(sheet: Sheet, index: int) -> Array:
    """Read the column of --site or --group, in which no cell may be blank."""
    groups = read_words(sheet, index)
    is_blank = groups == ""
    if is_blank.any():
        row_number = int(sheet.row_numbers[is_blank.argmax()])
        location = cell_location(sheet.source, row_number, sheet.title(index))
        raise FedkrError(f"{location} is blank. Every row needs its site or group.")
    return groups


def _feature_positions(sheet: Sheet, roles: ColumnRoles) -> tuple[int, ...] | None:
    """Return the features' positions in a file without names, unless they are 1, 2, 3 and so on."""
    if sheet.names or roles.features == list(range(len(roles.features))):
        return None
    return tuple(index + 1 for index in roles.features)


def _taken_for_words(roles: ColumnRoles, described: dict[str, Array]) -> tuple[str, ...]:
    """Return the titles of the described columns that are words by their cells alone."""
    return tuple(
        title
        for index, title in roles.described.items()
        if described[title].dtype.kind == "U" and index not in roles.categorical
    )
