"""How well a model fits: its losses, its clusters' rows by class, and the held-out inertia."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedkr.core.metrics import Contingency
from fedkr.core.model import Array
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import MAX_WIRE_VALUE, BadMessage, Body, get_counts, get_value, pack_counts
from fedkr.protocol.messages import DeclaredMessage, sent_as
from fedkr.queries.base import NOT_ANSWERED, Field, QueryContext, Total
from fedkr.queries.disclosure import Disclosure, Disclosures
from fedkr.queries.site_rows import QueriedSite, rows_left_out
from fedkr.settings.privacy import Protection

NO_TABLE, TABLE_BY_CELL, TABLE_BY_CLASS = range(3)
NO_LABEL = 0  # the run's number for the class of the rows that have none
OBJECTIVE_NAMES = (
    "objective",
    "log_likelihood",
)  # losses that are a method's own, and of either sign
_MUCH = 0.2  # of a site's inertia


@dataclass(frozen=True)
class LeftOutRows(DeclaredMessage):
    """The rows that the floor keeps from a centroid, where they hold much of a site's inertia."""

    n_rows: int = sent_as("left_out")
    inertia: float = sent_as("left_out_inertia")


@dataclass(frozen=True)
class MeasuredScores:
    """One site's scores, or the total of all sites'."""

    n_rows: int
    losses: dict[str, float]  # each a total over the rows
    table: Contingency | None = None  # of all the rows
    labelled_table: Contingency | None = None  # of those that have a class
    held_out: tuple[float, int] | None = None  # the inertia and the number of those rows
    left_out: LeftOutRows | None = None
    counted_inertia: float | None = (
        None  # the inertia without the rows that sit out, where they swamp it
    )


@dataclass(frozen=True, eq=False)
class Scores(Total):
    """The scores as a total. A site's own open ones list only the entries that have rows."""

    protections, exact_in_simulation = (Protection.MASKED,), True
    losses: tuple[str, ...] = ("inertia",)
    table_kind: int = NO_TABLE
    held_out: bool = False
    only_for_scoring: bool = (
        False  # all its bytes count as scoring, since the run steers by none of them
    )

    @property
    def discloses(self) -> Disclosures:
        asked = {
            Disclosure.INERTIA: True,
            Disclosure.CLUSTER_SIZES: self.table_kind,
            Disclosure.CLASSES: self.table_kind == TABLE_BY_CLASS,
            Disclosure.HELD_OUT: self.held_out,
        }
        return frozenset(disclosure for disclosure in asked if asked[disclosure])

    def check(self, site: QueriedSite) -> None:
        known = sorted(self.losses) == sorted({*self.losses} & {*site.loss_names})
        if not known or self.table_kind > TABLE_BY_CLASS:
            raise BadMessage(NOT_ANSWERED)
        if self.held_out and "inertia" not in site.loss_names:
            raise BadMessage("it holds no model")

    def fields(self, shape: QueryContext) -> list[Field]:
        fields = [Field("rows", is_count=True, only_for_scoring=self.only_for_scoring)]
        fields += [Field(name, only_for_scoring=self.only_for_scoring) for name in self.losses]
        if self.table_kind:
            entries = shape.model.cells, self._columns(shape.n_classes)
            fields.append(Field("table", entries, is_count=True, only_for_scoring=True))
        if self.held_out:
            fields += [
                Field("held_out_rows", width=6, only_for_scoring=True),
                Field("held_out", only_for_scoring=True),
            ]
        return fields

    def measure(self, site: QueriedSite) -> FieldValues:
        values = {name: np.array(site.total_loss(name)) for name in self.losses}
        if self.table_kind:
            columns = self._columns(len(site.setup.classes))
            entries = site.model.labels(site.codes) * columns + _class_columns(site, columns - 1)
            values["table"] = np.bincount(entries, minlength=site.model.cells * columns)
        if self.held_out:
            held = site.held_out_task
            values["held_out_rows"] = np.array(len(held.site_table.x) if held else 0)
            values["held_out"] = np.array(held.total_loss("inertia") if held else 0.0)
        return values | {"rows": np.array(len(site.site_table.x))}

    def read_totals(self, totals: FieldValues) -> MeasuredScores:
        table, held_rows = totals.get("table", np.zeros((0, 1))), totals.get("held_out_rows", 0)
        return MeasuredScores(
            int(totals["rows"]),
            {name: float(totals[name]) for name in self.losses},
            _listed(table),
            _listed(table[:, :-1]),
            (float(totals["held_out"]), int(held_rows)) if held_rows else None,
        )

    def _columns(self, classes: int) -> int:
        """Of the table. The last is for rows without a label."""
        return classes + 1 if self.table_kind == TABLE_BY_CLASS else 1


def class_hash(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:16]


def write_score(site: QueriedSite) -> tuple[Body, Body]:
    """A site's own scores: its losses, and what exists only to score the run."""
    losses, more = {name: site.total_loss(name) for name in site.loss_names}, Body()
    if "inertia" in losses and site.uses_labels:
        more |= _write_table(site)
    if "inertia" in losses and site.held_out_task:
        more["held_out"] = site.held_out_task.total_loss("inertia")
    if (
        site.min_cluster_size > 1
        and site.features_are_rows
        and site.steering_inertia < site.inertia
    ):
        more["counted"] = site.steering_inertia
    if site.min_cluster_size > 1 and site.drops_small_clusters and site.rows.count:
        rows = rows_left_out(site.counted_rows, site.distances, site.min_cluster_size)
        # Only where it matters, since most sites have a few such rows.
        if (inertia := float(site.distances[rows].sum())) > _MUCH * site.inertia:
            more |= LeftOutRows(int(rows.sum()), inertia).to_body()
    return losses, more


def read_score(
    main: Body,
    more: Body,
    losses: tuple[str, ...],
    cells: int,
    rows: tuple[int, int],
    classes: Array | None,
) -> MeasuredScores:
    """`rows` are the site's to train on and held out, and `classes` the run's numbers for its."""
    table = None
    if "entries" in more and cells and rows[0]:
        table = _read_table(more, rows[0], cells, np.zeros(1, int) if classes is None else classes)
    return MeasuredScores(
        rows[0],
        {
            name: get_value(main, name, float, -MAX_WIRE_VALUE if name in OBJECTIVE_NAMES else 0)
            for name in losses
        },
        table,
        None if classes is None or table is None else table.without_class(NO_LABEL),
        (get_value(more, "held_out", float), rows[1]) if rows[1] and cells else None,
        LeftOutRows.from_body(more) if "left_out" in more else None,
        get_value(more, "counted", float) if "counted" in more else None,
    )


def _class_columns(site: QueriedSite, last: int) -> Array | int:
    if not last or site.label_classes is None:
        return last
    places = {name: at for at, name in enumerate(site.setup.classes)}
    names, index = site.label_classes
    return np.array([places.get(class_hash(name), last) for name in names], np.int64)[index]


def _listed(table: Array) -> Contingency | None:
    cells, classes = np.nonzero(table)
    return Contingency(cells, classes, table[cells, classes]) if len(cells) else None


def _write_table(site: QueriedSite) -> Body:
    """Without labels every row is of class 0, and the table gives the clusters' sizes."""
    cells, classes = site.model.labels(site.codes), site.label_classes
    table = Contingency.from_labels(cells, classes[1] if classes else np.zeros_like(cells))
    gaps = table.cells.copy()
    gaps[1:] -= table.cells[:-1]
    packed = {"cells": gaps, "classes": table.classes, "counts": table.counts}
    return {"entries": len(gaps)} | {key: pack_counts(own) for key, own in packed.items()}


def _read_table(body: Body, rows: int, cells: int, class_numbers: Array) -> Contingency:
    if (entries := get_value(body, "entries", int)) > rows:
        raise BadMessage("its label table is longer than its rows")
    found = get_counts(body, "cells", entries, cells).cumsum()
    counts = get_counts(body, "counts", entries, rows)
    last = int(found.view(np.uint64).max(initial=0))
    if counts.sum() != rows or not counts.all() or last >= cells:
        raise BadMessage("its label table does not fit its rows")
    classes = get_counts(body, "classes", entries, len(class_numbers) - 1)
    return Contingency(found, class_numbers[classes], counts)


def logged_inertia(row: dict[str, Any]) -> Any:
    """A logged round's inertia, without any rows that are left out and swamp it."""
    return row.get("counted_inertia", row["inertia"])
