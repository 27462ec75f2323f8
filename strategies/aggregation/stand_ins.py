"""Make a total over all the sites from rounds that each reach only some.

A step on the sites at hand would pull the model to their clusters. So a step needs a part from
every site. Where a query can restate a part about another model, each site's latest stands in for
it, which is incremental EM (Neal and Hinton 1998). Otherwise the model waits until every site has
answered for it, and then takes the step that a full round would.

Where a site is gone for good, and no part of it can stand in, the step is damped.
"""

from dataclasses import dataclass, field

import numpy as np

from fedkr.core.em.cluster_model import divide_or_zero
from fedkr.core.model import Array, Model
from fedkr.errors import format_list
from fedkr.notes import note
from fedkr.privacy.masked_integers import FieldValues
from fedkr.queries.base import QueryContext, Total, add_to_total

# Limits on the values of all the sites' parts together. These are in every checkpoint, so many are
# kept only if they will be used.
_MAX_VALUES_ALWAYS_KEPT = 2**16
_MAX_VALUES_KEPT_IF_NEEDED = 2**22

# This is stored beside a query's fields, and is 1 for each site that has a part.
_HAS_PART_FIELD = "heard"


@dataclass
class DampingAnchor:
    """An anchor is the last model that was made from all the sites. It damps later steps.

    A protocentroid goes only as far from it as the share of its rows that are still there. So a
    cluster of the lost site alone stays, and one that the site had no part in steps freely.
    """

    vectors: Array | None = None  # the protocentroids, with shape (n_protocentroids, n_features)
    rows: Array | None = None  # how many each had, with shape (n_protocentroids,)

    def after_step(self, updated: Model, counts: Array | None, lacks_sites: bool) -> Model:
        """Hold back a step that lacks sites, or else remember it.

        `counts` has each protocentroid's rows in the step. Without it, the earlier ones serve on.
        """
        if lacks_sites:
            return self._damp(updated, counts)
        self.vectors = updated.vectors
        if counts is not None:
            self.rows = counts
        return updated

    def _damp(self, updated: Model, counts: Array | None) -> Model:
        if self.vectors is None or self.rows is None or counts is None:
            return updated
        share_lost = np.clip(divide_or_zero(self.rows - counts, self.rows), 0, 1)
        way_back = self.vectors - updated.vectors
        return updated.replace(updated.vectors + share_lost[:, None] * way_back)


@dataclass
class StandIns:
    """Stand-ins are the sites' parts that earlier rounds have brought.

    They are kept in one of two ways:

    - With a `reference`, `latest` has each site's last part, restated about those protocentroids.
      Its keys are the query's turn and the field's name, and each array has shape
      (n_sites, *the field's shape).
    - Without one, `running` is the total so far for the model that waits.
    """

    names: Array = field(default_factory=lambda: np.zeros(0, str))  # of the sites
    # The rounds in a row that each site has missed.
    misses: Array = field(default_factory=lambda: np.zeros(0, int))
    reference: Array | None = None  # shape (n_protocentroids, n_features)
    latest: dict[str, Array] = field(default_factory=dict)
    running: dict[str, Array] = field(default_factory=dict)
    needed: bool = False  # some round has done without a site, or will
    # For a site that has no part, and is gone.
    anchor: DampingAnchor = field(default_factory=DampingAnchor)

    def register_sites(self, names: list[str], query: Total, context: QueryContext) -> None:
        """Add the sites that are new, and decide whether to keep each one's part.

        Call this before any parts come.
        """
        new_names = np.setdiff1d(names, self.names)
        self.names = np.append(self.names, new_names)
        self.misses = np.append(self.misses, np.zeros(len(new_names), int))

        n_values = 0
        if query.can_restate:
            n_values = len(names) * sum(query_field.size for query_field in query.fields(context))
        max_values = _MAX_VALUES_KEPT_IF_NEEDED if self.needed else _MAX_VALUES_ALWAYS_KEPT
        keeps_parts = 0 < n_values <= max_values

        if keeps_parts and self.reference is None:
            self.clear()
            self.reference = context.model.vectors
        elif not keeps_parts and self.reference is not None:
            self.clear()

    def store_result(
        self, site_name: str, query: Total, context: QueryContext, values: FieldValues
    ) -> None:
        """Take in one site's part."""
        if self.reference is None and not query.needs_every_site:
            return
        site_index = int(np.argmax(self.names == site_name))
        self.misses[site_index] = 0
        turn = query.turn_in_round(context)
        has_part = self._array_by_site(turn, _HAS_PART_FIELD, ())

        if self.reference is not None:
            restated = query.restate(values, context, self.reference - context.model.vectors)
            for field_name, part in restated.items():
                self._array_by_site(turn, field_name, np.shape(part))[site_index] = part
        elif not has_part[site_index]:
            add_to_total(self.running, values)
        has_part[site_index] = 1

    def total(self, query: Total, context: QueryContext) -> FieldValues:
        """Add up the parts of all the sites that have one, about the model of `context`.

        The total is empty if none is kept.
        """
        if self.reference is None:
            return self.running

        prefix = f"{query.turn_in_round(context)}."
        total = {}
        for key, by_site in self.latest.items():
            if key.startswith(prefix) and key != prefix + _HAS_PART_FIELD:
                total[key.removeprefix(prefix)] = by_site.sum(axis=0)
        if not total:
            return total
        return query.restate(total, context, context.model.vectors - self.reference)

    def sites_without_result(self, turn: int = 0, patience: float = np.inf) -> list[str]:
        """Name the sites that have no part, and have missed under `patience` rounds in a row."""
        lacks_part = self._array_by_site(turn, _HAS_PART_FIELD, ()) == 0
        may_yet_answer = self.misses < patience
        return list(self.names[lacks_part & may_yet_answer].tolist())

    def step_taken(self) -> None:
        """Forget what holds only for the last model."""
        if self.reference is None:
            self.clear()

    def clear(self) -> None:
        """Drop all parts, as after a jump of the model."""
        self.reference = None
        self.latest = {}
        self.running = {}

    def _array_by_site(self, turn: int, field_name: str, shape: tuple[int, ...]) -> Array:
        """Return a field's array in `latest`, once it has zeros for any sites that are new."""
        key = f"{turn}.{field_name}"
        by_site = self.latest.get(key, np.zeros((0, *shape)))
        n_new_sites = len(self.names) - len(by_site)
        if n_new_sites > 0:
            by_site = np.concatenate([by_site, np.zeros((n_new_sites, *shape))])
            self.latest[key] = by_site
        return by_site


def warn_about_lost_sites(names: list[str]) -> None:
    """Tell the user that nothing stands in for these sites."""
    note(
        f"The model now steps without {format_list(names)}, which gave no answer, so it may fit "
        "the rows there badly, or lose clusters that are only there."
    )
