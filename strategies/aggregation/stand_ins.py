"""A total over all the sites, from rounds that each reach only some.

A step on the sites at hand would pull the model to their clusters. So a step needs a part from
every site. Where a query can restate a part about another model, each site's latest stands in for
it, which is incremental EM (Neal and Hinton 1998). Otherwise the model waits until every site has
answered for it, and then takes the step that a full round would.
"""

from dataclasses import dataclass, field

import numpy as np

from fedkr.core.em.cluster_model import divide_or_zero
from fedkr.core.model import Array, Model
from fedkr.errors import format_list
from fedkr.notes import note
from fedkr.privacy.masked_integers import FieldValues
from fedkr.queries.base import QueryContext, Total, add_to_total

# TODO37 joined: Damping a step that lacks a site for good, where no part of that site can stand in.


@dataclass
class DampingAnchor:
    """The last model that was made from all the sites, and each of its protocentroids' rows.

    A protocentroid then goes only as far from it as the share of those rows that are still there.
    So a cluster of the lost site alone stays, and one that the site had no part in steps freely.
    """

    vectors: Array | None = None
    rows: Array | None = None

    def after_step(self, stepped: Model, rows: Array | None, lacks_sites: bool) -> Model:
        """Hold back a step that lacks sites, or else remember it.

        `rows` are each protocentroid's in the step. Without them, the earlier ones still serve.
        """
        if lacks_sites:
            return self._damped(stepped, rows)
        self.vectors = stepped.vectors
        if rows is not None:
            self.rows = rows
        return stepped

    def _damped(self, stepped: Model, rows: Array | None) -> Model:
        if self.vectors is None or self.rows is None or rows is None:
            return stepped
        lost = np.clip(divide_or_zero(self.rows - rows, self.rows), 0, 1)[:, None]
        return stepped.replace(stepped.vectors + lost * (self.vectors - stepped.vectors))


def warn_about_lost_sites(names: list[str]) -> None:
    """Tell the user that nothing stands in for these sites."""
    note(
        f"The model now steps without {format_list(names)}, which gave no answer, so it may fit the "
        "rows there badly, or lose clusters that are only there."
    )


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
    anchor: DampingAnchor = field(
        default_factory=DampingAnchor
    )  # for a site that has no part, and is gone

    def register_sites(self, names: list[str], query: Total, shape: QueryContext) -> None:
        """Before any parts come: add the sites that are new, and decide whether to keep parts."""
        new = np.setdiff1d(names, self.names)
        self.names = np.append(self.names, new)
        self.misses = np.append(self.misses, np.zeros(len(new), int))
        values = (
            len(names) * sum(own.size for own in query.fields(shape)) if query.can_restate else 0
        )
        if not 0 < values <= (_MOST_KEPT if self.needed else _ALWAYS_KEPT):
            if self.reference is not None:
                self.clear()
        elif self.reference is None:
            self.clear()
            self.reference = shape.model.vectors

    def store_result(
        self, name: str, query: Total, shape: QueryContext, values: FieldValues
    ) -> None:
        """Take in one site's part."""
        if self.reference is None and not query.needs_every_site:
            return
        site = int(np.argmax(self.names == name))
        self.misses[site] = 0
        turn = query.turn_in_round(shape)
        heard = self._by_site(turn, _HEARD, ())
        if self.reference is not None:
            restated = query.restate(values, shape, self.reference - shape.model.vectors)
            for field_name, part in restated.items():
                self._by_site(turn, field_name, np.shape(part))[site] = part
        elif not heard[site]:
            add_to_total(self.running, values)
        heard[site] = 1

    def total(self, query: Total, shape: QueryContext) -> FieldValues:
        """Over all the sites that have a part. It is empty if none is kept."""
        if self.reference is None:
            return self.running
        prefix = f"{query.turn_in_round(shape)}."
        kept = {
            key.removeprefix(prefix): by_site.sum(axis=0)
            for key, by_site in self.latest.items()
            if key.startswith(prefix) and key != prefix + _HEARD
        }
        return kept and query.restate(kept, shape, shape.model.vectors - self.reference)

    def sites_without_result(self, turn: int = 0, patience: float = np.inf) -> list[str]:
        """The sites that have no part, and have missed under `patience` rounds in a row."""
        lacking = self._by_site(turn, _HEARD, ()) == 0
        return list(self.names[lacking & (self.misses < patience)].tolist())

    def step_taken(self) -> None:
        """Forget what holds only for the last model."""
        if self.reference is None:
            self.clear()

    def clear(self) -> None:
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
