"""A total over all the sites, from rounds that each reach only some.

A step on the sites at hand would pull the model to their clusters. So a step needs a part from
every site. Where a query can restate a part about another model, each site's latest stands in for
it, which is incremental EM (Neal and Hinton 1998). Otherwise the model waits until every site has
answered for it, and then takes the step that a full round would.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.ring import Values
from fedkr.queries.base import Total
from strategies.aggregation.base import add_to

# The sites' latest statistics are in every checkpoint, so many are kept only if they will be used.
_ALWAYS_KEPT, _MOST_KEPT = 2**16, 2**22


def worth_keeping(values: int, needed: bool) -> bool:
    """Whether to keep the latest statistics of all the sites, which are so many `values`."""
    return 0 < values <= (_MOST_KEPT if needed else _ALWAYS_KEPT)


@dataclass
class Attendance:
    """Which sites the next step still waits for."""

    names: Array = field(default_factory=lambda: np.zeros(0, str))
    heard: Array = field(default_factory=lambda: np.zeros(0, bool))  # it has a part in the total
    misses: Array = field(default_factory=lambda: np.zeros(0, int))  # rounds, in a row

    def admit(self, names: list[str]) -> None:
        """Add those sites that are new."""
        new = np.setdiff1d(names, self.names)
        self.names = np.append(self.names, new)
        self.heard = np.append(self.heard, np.zeros(len(new), bool))
        self.misses = np.append(self.misses, np.zeros(len(new), int))

    def awaited(self, patience: int) -> list[str]:
        """Those that have no part, and have missed fewer than `patience` rounds in a row."""
        return list(self.names[~self.heard & (self.misses < patience)].tolist())

    @property
    def unheard(self) -> list[str]:
        """All that have no part."""
        return list(self.names[~self.heard].tolist())


@dataclass
class StandIns:
    """The parts that earlier rounds have brought.

    With a `reference`, each array of `parts` has a line for each site, about those protocentroids.
    Without one, `parts` is the running total for the model that waits.
    """

    attendance: Attendance = field(default_factory=Attendance)
    parts: dict[str, Array] = field(default_factory=dict)
    reference: Array | None = None

    def total(self, query: Total, vectors: Array, answers: Iterable[tuple[str, Values]]) -> Values:
        """Take in a round's `answers` about the `vectors`, by site. Returns the total so far."""
        attendance = self.attendance
        lines = {name: line for line, name in enumerate(attendance.names.tolist())}
        fresh: Values = {}
        answered = np.zeros(len(lines), bool)
        for name, values in answers:
            line = lines[name]
            if self.reference is not None:
                self._keep(line, query.restated(values, self.reference - vectors))
            elif not attendance.heard[line]:
                add_to(self.parts, values)
            add_to(fresh, values)
            answered[line] = True
        attendance.heard |= answered
        attendance.misses[answered] = 0
        if answered.all():
            return fresh
        if self.reference is None or not self.parts:
            return self.parts
        kept = {name: by_site.sum(axis=0) for name, by_site in self.parts.items()}
        return query.restated(kept, vectors - self.reference)

    def step_taken(self) -> None:
        """Forget what holds only for the last model."""
        if self.reference is None:
            self.parts = {}
            self.attendance.heard[:] = False

    def _keep(self, line: int, values: Values) -> None:
        sites = len(self.attendance.names)
        for name, part in values.items():
            kept = self.parts.get(name, np.zeros((0, *part.shape)))
            if len(kept) < sites:
                kept = np.concatenate([kept, np.zeros((sites - len(kept), *part.shape))])
            kept[line] = part
            self.parts[name] = kept
