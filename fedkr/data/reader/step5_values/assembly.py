"""Steps 4 to 6 for a sheet: its roles, its numbers, and the checks."""

from itertools import islice

import numpy as np
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.persons import person_keys
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.reader.shared.findings import SheetFindings
from fedkr.data.reader.shared.sheet import Sheet, is_text
from fedkr.data.reader.shared.wording import cell_location
from fedkr.data.reader.step4_roles.roles import ColumnRoles, find_roles
from fedkr.data.reader.step5_values.categories import read_words
from fedkr.data.reader.step5_values.na_codes import unmatched_na_notes
from fedkr.data.reader.step5_values.numbers import read_features
from fedkr.data.reader.step5_values.unclustered import read_described, read_labels
from fedkr.data.reader.step6_checks.checks import check_table
from fedkr.data.reader.step6_checks.summary_rows import SUMMARY_WORD_PATTERN
from fedkr.data.table import Table
from fedkr.errors import FedkrError


def sheet_to_table(
    sheet: Sheet,
    reading: ReadContext,
    roles: ColumnRoles | None = None,
    persons: Array | None = None,
) -> Table:
    """`persons` are those that the file keeps beside its columns."""
    roles = roles or find_roles(sheet, reading)
    if len(sheet) and not roles.features:
        raise FedkrError(
            f"{sheet.source} has no feature columns. Give at least one column of numbers."
        )
    x, columns = read_features(sheet, roles, reading)
    levels = {at: own.levels for at, own in enumerate(columns) if own.levels is not None}
    described, bad_described = read_described(sheet, roles, reading)
    writers = sheet.groups if roles.group is None else _owners(sheet, roles.group)
    if roles.person is not None:
        ids, title = read_words(sheet, roles.person), sheet.title(roles.person)
        persons = person_keys(ids, sheet.source, title, sheet.row_numbers)
    whole = persons if writers is None else writers  # what a split keeps together
    y = sheet.y if roles.label is None else read_labels(sheet, roles.label, reading)
    unmatched = unmatched_na_notes(sheet, reading)
    places = tuple(at + 1 for at in roles.features)
    numbered = not sheet.names and places != tuple(range(1, len(places) + 1))
    table = Table(
        sheet.source,
        x,
        y,
        groups=whole if roles.site is None else _owners(sheet, roles.site),
        columns=tuple(map(sheet.title, roles.features)) if sheet.names else None,
        grouped_by_site=roles.site is not None,
        notes=(
            *(f"{sheet.source}: {own}" for own in dict.fromkeys(sheet.notes)),
            *unmatched.values(),
        ),
        writers=writers,
        persons=persons,
        positions=places if numbered else None,
        blank=() if sheet.names else tuple(at + 1 for at in roles.blank),
        levels=levels,
        exact_levels=bool(levels) and reading.exact_levels,
        units={at: own.unit for at, own in enumerate(columns) if own.unit},
        unmatched=unmatched,
        described=described,
        taken_for_words=tuple(
            title
            for at, title in roles.described.items()
            if described[title].dtype.kind == "U" and at not in roles.categorical
        ),
    )
    bad = [own.bad_column for own in columns if own.bad_column] + bad_described
    gap_words = {at: own.gap_word for at, own in enumerate(columns) if own.gap_word}
    return check_table(
        table,
        reading,
        SheetFindings(sheet.row_numbers, bad, gap_words, _summary_words(sheet, roles)),
    )


def _summary_words(sheet: Sheet, roles: ColumnRoles) -> dict[int, str]:
    """By row, from the first few columns of words."""
    numeric, found = set(roles.features) - roles.categorical, dict[int, str]()
    wordy = (at for at, own in enumerate(sheet.columns) if at not in numeric and is_text(own))
    for at in islice(wordy, 3):
        marks = pc.match_substring_regex(sheet.columns[at], SUMMARY_WORD_PATTERN, ignore_case=True)
        rows = np.flatnonzero(marks.fill_null(False).to_numpy())
        words = sheet.columns[at].take(rows).to_pylist()
        found = {int(row): word.strip()[:60] for row, word in zip(rows, words, strict=True)} | found
    return found


def _owners(sheet: Sheet, at: int) -> Array:
    owners = read_words(sheet, at)
    if (blank := owners == "").any():
        place = cell_location(sheet.source, int(sheet.row_numbers[blank.argmax()]), sheet.title(at))
        raise FedkrError(f"{place} is blank. Every row needs its site or group.")
    return owners
