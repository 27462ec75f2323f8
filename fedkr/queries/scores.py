"""Score a model: its losses, its clusters' rows by class, and its inertia on held-out rows.

Under masks the scores are a total, `Scores`. An open site writes its own with `write_score`, and
the server reads them with `read_score`. Either way the server ends with `MeasuredScores`.
"""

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

# The values of `Scores.table_kind`.
NO_TABLE = 0
TABLE_BY_CELL = 1  # each cell's rows
TABLE_BY_CLASS = 2  # each cell's rows of each class

# The run's number for the class of the rows that have no label.
NO_LABEL = 0
# The losses that are a method's own, and can have either sign.
OBJECTIVE_NAMES = ("objective", "log_likelihood")

# An open site reports its left-out rows only if they hold more than this share of its inertia,
# since most sites have a few such rows.
_MIN_LEFT_OUT_SHARE = 0.2
# The hexadecimal digits of the hash by which a class's name goes.
_CLASS_HASH_DIGITS = 16


@dataclass(frozen=True)
class LeftOutRows(DeclaredMessage):
    """This message reports the rows that the minimum size keeps from moving a centroid.

    A site sends it where they hold much of its inertia.
    """

    n_rows: int = sent_as("left_out")
    inertia: float = sent_as("left_out_inertia")


@dataclass(frozen=True)
class MeasuredScores:
    """These scores are one site's, or the total of all the sites', as the server has read them."""

    n_rows: int
    losses: dict[str, float]  # each is a total over the rows
    table: Contingency | None = None  # all the rows, by cell and class
    labelled_table: Contingency | None = None  # only the rows that have a class
    held_out: tuple[float, int] | None = None  # the inertia and the number of the held-out rows
    left_out: LeftOutRows | None = None
    # The inertia without the rows that sit out, where they swamp it.
    counted_inertia: float | None = None


@dataclass(frozen=True, eq=False)
class Scores(Total):
    """Ask masked sites for the scores, as a total.

    Its table has every entry, whereas an open site lists only those that have rows.
    """

    protections = (Protection.MASKED,)
    exact_in_simulation = True

    losses: tuple[str, ...] = ("inertia",)
    table_kind: int = NO_TABLE
    held_out: bool = False
    # All its bytes count as scoring, since the run steers by none of them.
    only_for_scoring: bool = False

    @property
    def discloses(self) -> Disclosures:
        """Return the inertia, and whatever the table and the held-out rows add."""
        is_asked = {
            Disclosure.INERTIA: True,
            Disclosure.CLUSTER_SIZES: self.table_kind != NO_TABLE,
            Disclosure.CLASSES: self.table_kind == TABLE_BY_CLASS,
            Disclosure.HELD_OUT: self.held_out,
        }
        return frozenset(disclosure for disclosure in is_asked if is_asked[disclosure])

    def check(self, site: QueriedSite) -> None:
        """Refuse a loss that is unknown or named twice, and an unknown kind of table."""
        known_losses = set(self.losses) & set(site.loss_names)
        if sorted(self.losses) != sorted(known_losses) or self.table_kind > TABLE_BY_CLASS:
            raise BadMessage(NOT_ANSWERED)
        if self.held_out and "inertia" not in site.loss_names:
            raise BadMessage("it holds no model")

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the rows and the losses, and the table and held-out figures if they are asked."""
        fields = [Field("rows", is_count=True, only_for_scoring=self.only_for_scoring)]
        fields += [Field(name, only_for_scoring=self.only_for_scoring) for name in self.losses]
        if self.table_kind != NO_TABLE:
            table_shape = (context.model.cells, self._n_table_columns(context.n_classes))
            fields.append(Field("table", table_shape, is_count=True, only_for_scoring=True))
        if self.held_out:
            fields.append(Field("held_out_rows", width=6, only_for_scoring=True))
            fields.append(Field("held_out", only_for_scoring=True))
        return fields

    def measure(self, site: QueriedSite) -> FieldValues:
        """Compute the site's part of the scores."""
        values = {name: np.array(site.total_loss(name)) for name in self.losses}

        if self.table_kind != NO_TABLE:
            n_columns = self._n_table_columns(len(site.setup.classes))
            labels = site.model.labels(site.codes)
            entries = labels * n_columns + _table_columns(site, last_column=n_columns - 1)
            values["table"] = np.bincount(entries, minlength=site.model.cells * n_columns)

        if self.held_out:
            held_out = site.held_out_task
            values["held_out_rows"] = np.array(len(held_out.site_table.x) if held_out else 0)
            values["held_out"] = np.array(held_out.total_loss("inertia") if held_out else 0.0)

        values["rows"] = np.array(len(site.site_table.x))
        return values

    def read_totals(self, totals: FieldValues) -> MeasuredScores:
        """Turn the totals of the fields into the scores of all the sites."""
        table = totals.get("table", np.zeros((0, 1)))
        n_held_out = totals.get("held_out_rows", 0)
        return MeasuredScores(
            n_rows=int(totals["rows"]),
            losses={name: float(totals[name]) for name in self.losses},
            table=_to_contingency(table),
            labelled_table=_to_contingency(table[:, :-1]),
            held_out=(float(totals["held_out"]), int(n_held_out)) if n_held_out else None,
        )

    def _n_table_columns(self, n_classes: int) -> int:
        """Count the table's columns, of which the last is for the rows without a label."""
        return n_classes + 1 if self.table_kind == TABLE_BY_CLASS else 1


def class_hash(name: str) -> str:
    """Return the hash by which a class goes under masks, in place of its name."""
    return hashlib.sha256(name.encode()).hexdigest()[:_CLASS_HASH_DIGITS]


def write_score(site: QueriedSite) -> tuple[Body, Body]:
    """Write an open site's own scores: its losses, and apart from them what only scores the run."""
    losses = {name: site.total_loss(name) for name in site.loss_names}

    score_body: Body = {}
    if "inertia" in losses and site.uses_labels:
        score_body |= _write_table(site)
    if "inertia" in losses and site.held_out_task:
        score_body["held_out"] = site.held_out_task.total_loss("inertia")

    rows_can_sit_out = site.min_cluster_size > 1
    if rows_can_sit_out and site.features_are_rows and site.steering_inertia < site.inertia:
        score_body["counted"] = site.steering_inertia
    if rows_can_sit_out and site.drops_small_clusters and site.rows.count:
        is_left_out = rows_left_out(site.counted_rows, site.distances, site.min_cluster_size)
        left_out_inertia = float(site.distances[is_left_out].sum())
        if left_out_inertia > _MIN_LEFT_OUT_SHARE * site.inertia:
            score_body |= LeftOutRows(int(is_left_out.sum()), left_out_inertia).to_body()
    return losses, score_body


def read_score(
    main_body: Body,
    score_body: Body,
    loss_names: tuple[str, ...],
    n_cells: int,
    row_counts: tuple[int, int],
    class_numbers: Array | None,
) -> MeasuredScores:
    """Read the two bodies of `write_score`. Raise BadMessage if they don't fit the site.

    `row_counts` are the site's rows to train on, and those held out. `class_numbers` has the run's
    number for each of the site's classes, if it has labels. `n_cells` is 0 without a model.
    """
    n_rows, n_held_out = row_counts

    table = None
    if "entries" in score_body and n_cells and n_rows:
        numbers = np.zeros(1, int) if class_numbers is None else class_numbers
        table = _read_table(score_body, n_rows, n_cells, numbers)

    losses = {}
    for name in loss_names:
        lowest = -MAX_WIRE_VALUE if name in OBJECTIVE_NAMES else 0
        losses[name] = get_value(main_body, name, float, lowest)

    labelled_table = None
    if class_numbers is not None and table is not None:
        labelled_table = table.without_class(NO_LABEL)

    held_out = None
    if n_held_out and n_cells:
        held_out = (get_value(score_body, "held_out", float), n_held_out)

    left_out = LeftOutRows.from_body(score_body) if "left_out" in score_body else None
    counted_inertia = get_value(score_body, "counted", float) if "counted" in score_body else None
    return MeasuredScores(
        n_rows, losses, table, labelled_table, held_out, left_out, counted_inertia
    )


def logged_inertia(record: dict[str, Any]) -> Any:
    """Return a logged round's inertia, without any rows that are left out and swamp it."""
    return record.get("counted_inertia", record["inertia"])


def _table_columns(site: QueriedSite, last_column: int) -> Array | int:
    """Return each row's column in the masked table, or one column for all of them.

    A row without one of the agreed classes goes in the last column.
    """
    if not last_column or site.label_classes is None:
        return last_column

    column_by_hash = {hashed: column for column, hashed in enumerate(site.setup.classes)}
    names, class_indices = site.label_classes
    columns = [column_by_hash.get(class_hash(name), last_column) for name in names]
    return np.array(columns, np.int64)[class_indices]


def _to_contingency(table: Array) -> Contingency | None:
    """List the entries that have rows, of a table of shape (n_cells, n_classes), if any has."""
    cells, classes = np.nonzero(table)
    return Contingency(cells, classes, table[cells, classes]) if len(cells) else None


def _write_table(site: QueriedSite) -> Body:
    """Write the site's rows by cell and class, with each cell as its step from the one before.

    Without labels every row is of class 0, and the table gives the clusters' sizes.
    """
    labels = site.model.labels(site.codes)
    if site.label_classes:
        _, class_indices = site.label_classes
    else:
        class_indices = np.zeros_like(labels)
    table = Contingency.from_labels(labels, class_indices)

    cell_steps = table.cells.copy()
    cell_steps[1:] -= table.cells[:-1]
    return {
        "entries": len(cell_steps),
        "cells": pack_counts(cell_steps),
        "classes": pack_counts(table.classes),
        "counts": pack_counts(table.counts),
    }


def _read_table(body: Body, n_rows: int, n_cells: int, class_numbers: Array) -> Contingency:
    """Read what `_write_table` wrote, and give the classes the run's numbers."""
    n_entries = get_value(body, "entries", int)
    if n_entries > n_rows:
        raise BadMessage("its label table is longer than its rows")

    cells = get_counts(body, "cells", n_entries, n_cells).cumsum()
    counts = get_counts(body, "counts", n_entries, n_rows)
    # Seen without a sign, a sum of steps that has overflowed is too large, and not negative.
    last_cell = int(cells.view(np.uint64).max(initial=0))
    if counts.sum() != n_rows or not counts.all() or last_cell >= n_cells:
        raise BadMessage("its label table does not fit its rows")

    class_indices = get_counts(body, "classes", n_entries, len(class_numbers) - 1)
    return Contingency(cells, class_numbers[class_indices], counts)
