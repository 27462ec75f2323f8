"""A total over all the sites, from rounds that each reach only some.

A step on the sites at hand would pull the model to their clusters. So a step needs a part from
every site. Where a query can restate a part about another model, each site's latest stands in for
it, which is incremental EM (Neal and Hinton 1998). Otherwise the model waits until every site has
answered for it, and then takes the step that a full round would.
"""

from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.ring import Values
from fedkr.queries.base import Shape, Total, add_to
from strategies.aggregation.anchor import Anchor

# The sites' latest parts are in every checkpoint, so many are kept only if they will be used.
_ALWAYS_KEPT, _MOST_KEPT = 2**16, 2**22
_HEARD = "heard"  # beside a query's fields, 1 for each site that has a part


@dataclass
class StandIns:
    """The parts that earlier rounds have brought.

    With a `reference`, each array of `latest` has a line for each site, about those protocentroids.
    Its key is the query's turn and the field's name. Without one, `running` is the total so far
    for the model that waits.
    """

    names: Array = field(default_factory=lambda: np.zeros(0, str))  # of the sites
    misses: Array = field(default_factory=lambda: np.zeros(0, int))  # rounds, in a row
    reference: Array | None = None
    latest: dict[str, Array] = field(default_factory=dict)
    running: dict[str, Array] = field(default_factory=dict)
    needed: bool = False  # some round has done without a site, or will
    anchor: Anchor = field(default_factory=Anchor)  # for a site that has no part, and is gone

    def admit(self, names: list[str], query: Total, shape: Shape) -> None:
        """Before any parts come: add the sites that are new, and decide whether to keep parts."""
        new = np.setdiff1d(names, self.names)
        self.names = np.append(self.names, new)
        self.misses = np.append(self.misses, np.zeros(len(new), int))
        values = len(names) * sum(own.size for own in query.fields(shape)) if query.restates else 0
        if not 0 < values <= (_MOST_KEPT if self.needed else _ALWAYS_KEPT):
            if self.reference is not None:
                self.forget()
        elif self.reference is None:
            self.forget()
            self.reference = shape.model.vectors

    def keep(self, name: str, query: Total, shape: Shape, values: Values) -> None:
        """Take in one site's part."""
        if self.reference is None and not query.needs_every_site:
            return
        site = int(np.argmax(self.names == name))
        self.misses[site] = 0
        turn = query.turn(shape)
        heard = self._by_site(turn, _HEARD, ())
        if self.reference is not None:
            restated = query.restated(values, shape, self.reference - shape.model.vectors)
            for field_name, part in restated.items():
                self._by_site(turn, field_name, np.shape(part))[site] = part
        elif not heard[site]:
            add_to(self.running, values)
        heard[site] = 1

    def total(self, query: Total, shape: Shape) -> Values:
        """Over all the sites that have a part. It is empty if none is kept."""
        if self.reference is None:
            return self.running
        prefix = f"{query.turn(shape)}."
        kept = {
            key.removeprefix(prefix): by_site.sum(axis=0)
            for key, by_site in self.latest.items()
            if key.startswith(prefix) and key != prefix + _HEARD
        }
        return kept and query.restated(kept, shape, shape.model.vectors - self.reference)

    def unheard(self, turn: int = 0, patience: float = np.inf) -> list[str]:
        """The sites that have no part, and have missed under `patience` rounds in a row."""
        lacking = self._by_site(turn, _HEARD, ()) == 0
        return list(self.names[lacking & (self.misses < patience)].tolist())

    def step_taken(self) -> None:
        """Forget what holds only for the last model."""
        if self.reference is None:
            self.forget()

    def forget(self) -> None:
        """Drop all parts, as after a jump of the model."""
        self.reference = None
        self.latest = {}
        self.running = {}

    def _by_site(self, turn: int, name: str, shape: tuple[int, ...]) -> Array:
        key = f"{turn}.{name}"
        kept = self.latest.get(key, np.zeros((0, *shape)))
        if len(kept) < len(self.names):
            kept = np.concatenate([kept, np.zeros((len(self.names) - len(kept), *shape))])
            self.latest[key] = kept
        return kept
