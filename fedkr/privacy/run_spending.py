"""privacy.json: a run's record of its releases, from which an outsider can redo the sum."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError, NewerFormatError
from fedkr.storage.archive import read_versioned_json, write_versioned_json
from fedkr.storage.typed_json import validate_json_as

_FORMAT, _VERSION = "fedkr privacy", 2


@dataclass(frozen=True)
class _Release:
    purpose: str
    rho: float


@dataclass(frozen=True)
class _Spending:
    """What a resume and the report rely on. The file has more, for an outsider."""

    releases: list[_Release]
    epsilon_spent: float
    rho_spent: float
    delta: float
    simulated: bool


def write_spending(path: Path, statement: dict[str, Any], releases: list[dict[str, Any]]) -> None:
    version = 2 if statement.get("unit") == "person" else 1  # older releases know only rows
    write_versioned_json(path, _FORMAT, version, statement | {"releases": releases})


def read_spending(path: Path) -> dict[str, Any]:
    """A record that is damaged is never read as a cheaper one."""
    try:
        record = read_versioned_json(path, _FORMAT, _VERSION)
        stored = validate_json_as(_Spending, record)
        costs = [release.rho for release in stored.releases]
        least = min(stored.epsilon_spent, stored.delta, *costs)
        if least >= 0 and math.isclose(math.fsum(costs), stored.rho_spent):
            return record
    except NewerFormatError:
        raise
    except (OSError, ValueError):
        pass
    raise FedkrError(f"{path} is lost or damaged, so the budget spent is unknown. Copy it again.")
