"""Read several sites' tables together, so that the user learns of all their faults at once."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from fedkr.data.reader.shared.findings import EmptyFileError, TableError, TableFindings
from fedkr.data.sites.agreement import common_units
from fedkr.data.table import Table


def read_sites(readers: Iterable[tuple[str, Callable[[], Table]]]) -> list[Table]:
    """Read each site's table, given its name and a function that reads it.

    One error tells of all their faults. An empty file gives a table without rows, and a note.
    """
    tables = []
    findings: list[TableFindings] = []
    for name, read in readers:
        try:
            tables.append(read())
        except EmptyFileError:
            tables.append(Table(name, np.zeros((0, 0)), notes=(f"{name} is empty.",)))
        except TableError as error:
            findings += error.findings
    if findings:
        raise TableError(findings)

    if any(table.units for table in tables):
        # This is called for its error, and its note, on units that differ.
        common_units([(table.name, table.schema()) for table in tables if len(table.x)])
    return _drop_notes_on_codes_matched_elsewhere(tables)


def _drop_notes_on_codes_matched_elsewhere(tables: list[Table]) -> list[Table]:
    """Keep a note on an unmatched code of --na only if no site holds that code.

    A code that one site holds is no mistake at the others.
    """
    unmatched_by_site = [set(table.unmatched) for table in tables if len(table.x)]
    unmatched_everywhere = set.intersection(*unmatched_by_site) if unmatched_by_site else set()

    result = list(tables)
    for index, table in enumerate(tables):
        dropped = [
            note for code, note in table.unmatched.items() if code not in unmatched_everywhere
        ]
        if dropped:
            notes = tuple(note for note in table.notes if note not in dropped)
            result[index] = replace(table, notes=notes)
    return result
