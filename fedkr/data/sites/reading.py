"""TODO37"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fedkr.data.reader.shared.findings import TableError, TableFindings
from fedkr.data.sites.agreement import common_units
from fedkr.data.table import Table

if TYPE_CHECKING:
    pass

from fedkr.data.reader.shared.findings import EmptyFileError


def read_sites(readers: Iterable[tuple[str, Callable[[], Table]]]) -> list[Table]:
    """Several sites' tables, each by its name and reader. One error tells of all their faults."""
    tables, findings = [], list[TableFindings]()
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
        common_units([(table.name, table.schema()) for table in tables if len(table.x)])
    # A code of --na that one site holds is no mistake at the others.
    filled = [set(table.unmatched) for table in tables if len(table.x)]
    idle = set.intersection(*filled) if filled else set()
    for at, table in enumerate(tables):
        if spared := [remark for code, remark in table.unmatched.items() if code not in idle]:
            tables[at] = replace(table, notes=tuple(n for n in table.notes if n not in spared))
    return tables
