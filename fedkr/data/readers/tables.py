"""Steps 4 to 6 for a sheet: its roles, its numbers, and the checks."""

from itertools import islice

import numpy as np
import pyarrow.compute as pc

from fedkr.core.model import Array
from fedkr.data.persons import person_keys
from fedkr.data.readers.categories import read_words
from fedkr.data.readers.checks import Cells, checked
from fedkr.data.readers.codes import unmatched_notes
from fedkr.data.readers.described import read_described, read_labels
from fedkr.data.readers.findings import where
from fedkr.data.readers.numbers import read_numbers
from fedkr.data.readers.roles import Roles, find_roles
from fedkr.data.readers.summaries import WORDS
from fedkr.data.reading import Reading
from fedkr.data.sheet import Sheet, is_text
from fedkr.data.table import Table
from fedkr.errors import FedkrError


def sheet_to_table(
    sheet: Sheet, reading: Reading, roles: Roles | None = None, persons: Array | None = None
) -> Table:
    """`persons` are those that the file keeps beside its columns."""
    roles = roles or find_roles(sheet, reading)
    if len(sheet) and not roles.features:
        raise FedkrError(
            f"{sheet.source} has no feature columns. Give at least one column of numbers."
        )
    x, columns = read_numbers(sheet, roles, reading)
    levels = {at: own.levels for at, own in enumerate(columns) if own.levels is not None}
    described, bad_described = read_described(sheet, roles, reading)
    writers = sheet.groups if roles.group is None else _owners(sheet, roles.group)
    if roles.person is not None:
        ids, title = read_words(sheet, roles.person), sheet.title(roles.person)
        persons = person_keys(ids, sheet.source, title, sheet.row_numbers)
    whole = persons if writers is None else writers  # what a split keeps together
    y = sheet.y if roles.label is None else read_labels(sheet, roles.label, reading)
    unmatched = unmatched_notes(sheet, reading)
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
    bad = [own.bad for own in columns if own.bad] + bad_described
    gap_words = {at: own.gap for at, own in enumerate(columns) if own.gap}
    return checked(
        table, reading, Cells(sheet.row_numbers, bad, gap_words, _summary_words(sheet, roles))
    )


def _summary_words(sheet: Sheet, roles: Roles) -> dict[int, str]:
    """By row, from the first few columns of words."""
    numeric, found = set(roles.features) - roles.categorical, dict[int, str]()
    wordy = (at for at, own in enumerate(sheet.columns) if at not in numeric and is_text(own))
    for at in islice(wordy, 3):
        marks = pc.match_substring_regex(sheet.columns[at], WORDS, ignore_case=True)
        rows = np.flatnonzero(marks.fill_null(False).to_numpy())
        words = sheet.columns[at].take(rows).to_pylist()
        found = {int(row): word.strip()[:60] for row, word in zip(rows, words, strict=True)} | found
    return found


def _owners(sheet: Sheet, at: int) -> Array:
    owners = read_words(sheet, at)
    if (blank := owners == "").any():
        place = where(sheet.source, int(sheet.row_numbers[blank.argmax()]), sheet.title(at))
        raise FedkrError(f"{place} is blank. Every row needs its site or group.")
    return owners
