"""privacy.json: a run's record of its releases, from which an outsider can redo the sum."""

import math
from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError, NewerFormat
from fedkr.storage.archive import read_record, write_record

_FORMAT, _VERSION = "fedkr privacy", 2


def write_spending(path: Path, statement: dict[str, Any], releases: list[dict[str, Any]]) -> None:
    version = 2 if statement.get("unit") == "person" else 1  # older releases know only rows
    write_record(path, _FORMAT, version, statement | {"releases": releases})


def read_spending(path: Path) -> dict[str, Any]:
    """A record that is damaged is never read as a cheaper one."""
    try:
        record = read_record(path, _FORMAT, _VERSION)
        costs = [release["rho"] for release in record["releases"]]
        figures = [*costs, *(record[key] for key in ("epsilon_spent", "rho_spent", "delta"))]
        if (
            all(0 <= figure < math.inf for figure in figures)
            and all(isinstance(release["purpose"], str) for release in record["releases"])
            and math.isclose(math.fsum(costs), record["rho_spent"])
            and isinstance(record["simulated"], bool)
        ):
            return record
    except NewerFormat:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        pass
    raise FedkrError(f"{path} is lost or damaged, so the budget spent is unknown. Copy it again.")
