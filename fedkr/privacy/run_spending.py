"""Keep privacy.json, a run's record of its releases, from which an outsider can redo the sum."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError, NewerFormatError
from fedkr.storage.archive import read_versioned_json, write_versioned_json
from fedkr.storage.typed_json import validate_json_as

_FORMAT = "fedkr privacy"
_VERSION = 2


@dataclass(frozen=True)
class _Release:
    """Each release in the file must say what it was for, and what it cost."""

    purpose: str
    rho: float


@dataclass(frozen=True)
class _Spending:
    """A resume and the report rely on these fields. The file has more, for an outsider."""

    releases: list[_Release]
    epsilon_spent: float
    rho_spent: float
    delta: float
    simulated: bool


def write_spending(path: Path, statement: dict[str, Any], releases: list[dict[str, Any]]) -> None:
    """Write the run's `statement` of its guarantee, and all its `releases` so far."""
    # Older versions of fedkr know only rows, so a record for persons has a format that they refuse.
    version = 2 if statement.get("unit") == "person" else 1
    write_versioned_json(path, _FORMAT, version, statement | {"releases": releases})


def read_spending(path: Path) -> dict[str, Any]:
    """Read the whole record, and check that its releases add up to what it says was spent.

    A record that is lost or damaged raises FedkrError, and is never read as a cheaper one.
    """
    try:
        record = read_versioned_json(path, _FORMAT, _VERSION)
        spending = validate_json_as(_Spending, record)
        costs = [release.rho for release in spending.releases]
        smallest = min(spending.epsilon_spent, spending.delta, *costs)
        if smallest >= 0 and math.isclose(math.fsum(costs), spending.rho_spent):
            return record
    except NewerFormatError:
        raise
    except (OSError, ValueError):
        pass
    raise FedkrError(f"{path} is lost or damaged, so the budget spent is unknown. Copy it again.")
