"""What a round of local training does to a deep model."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masked_integers import MAX_NUMPY_WIDTH, FieldValues, width_for
from fedkr.protocol.body import (
    BadMessage,
    Body,
    get_counts,
    get_floats,
    get_value,
    pack_counts,
    pack_floats,
)
from fedkr.protocol.matrices import Matrices, pack_matrix, unpack_matrices
from fedkr.protocol.messages import not_serialised
from fedkr.queries.base import (
    NOT_ANSWERED,
    ExpectedMagnitudes,
    Field,
    FixedPointRange,
    QueryContext,
    ReplySender,
    Total,
)
from fedkr.queries.disclosure import Disclosure, disclosure_set
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

_LARGEST_CHANGE = 1e6  # Adam moves a weight by about its learning rate a step
_LEVELS_A_SITE = 1000  # so that a site's share of a usual change is not rounded away


@dataclass(frozen=True)
class TrainingChanges:
    """One site's training."""

    n_rows: int
    weights: Matrices  # of the learned matrices; none while the encoder is frozen
    vectors: Array | None = None  # of the protocentroids, once there are any
    counts: Array | None = None  # the rows that used each; 0 where its change is withheld
    frequencies: Array | None = None  # for IDEC, each cell's total soft assignment
    links: Array | None = None  # in a trial, those that the cells keep and that the centres do

    def weighted_values(self) -> FieldValues:
        """Its part of the totals. Weights count by its rows, and protocentroids by their use."""
        parts = {
            "trained": np.array(self.n_rows),
            "weights": self.n_rows * flatten_matrices(self.weights),
        }
        if self.vectors is not None and self.counts is not None:
            parts |= {"vectors": self.counts[:, None] * self.vectors, "counts": self.counts}
        plain = {"frequencies": self.frequencies, "links": self.links}
        return parts | {name: values for name, values in plain.items() if values is not None}


@runtime_checkable
class TrainingSite(Protocol):
    """A site that holds a network."""

    def training_query(self) -> "Training":
        """The query that fits the model that came."""

    def train_locally(self) -> TrainingChanges | None:
        """None at a site with fewer rows than its floor."""


@dataclass(frozen=True, eq=False)
class Training(Total):
    """The sites' changes, as `TrainingChanges.addable` weights them."""

    discloses = disclosure_set(Disclosure.OWN_METHOD)
    protection_hint = (
        ": no noise is calibrated for a network's training. Use exact, or --secure alone."
    )
    n_weights: int | None = None  # how many are learned; an open site needs none of these three
    with_frequencies: bool = False
    with_links: bool = False
    shapes: tuple[tuple[int, int], ...] = not_serialised(())  # of the learned matrices
    largest_change: float = not_serialised(0.0)  # change that is expected in a weight

    @classmethod
    def from_phase(cls, shapes: list[tuple[int, int]], phase: str, method: str) -> "Training":
        """`shapes` are those of the matrices that are learned in this `phase`."""
        weights = sum(rows * columns for rows, columns in shapes)
        return cls(
            weights, method == "idec" and phase != "pretrain", phase == "trial", tuple(shapes)
        )

    def allows(self, protection: Protection) -> bool:
        return super().allows(protection) and (
            self.n_weights is not None or protection is Protection.OPEN
        )

    def check(self, site: QueriedSite) -> None:
        if not isinstance(site, TrainingSite):
            raise BadMessage(NOT_ANSWERED)
        if self.n_weights is not None and self.to_body() != site.training_query().to_body():
            raise BadMessage("it does not fit this site's network")

    def fields(self, shape: QueryContext) -> list[Field]:
        fields = [Field("trained", is_count=True), Field("weights", (self.n_weights or 0,))]
        if model := shape.sent_model:
            lines = model.vectors.shape
            fields += [Field("vectors", lines), Field("counts", lines[:1], is_count=True)]
            fields += [Field("frequencies", (model.cells,))] if self.with_frequencies else []
        return [*fields, Field("links", (2,))] if self.with_links else fields

    def measure(self, site: QueriedSite) -> FieldValues:
        changes = cast(TrainingSite, site).train_locally()
        return changes.weighted_values() if changes else {}

    def reply(self, site: QueriedSite) -> Body:
        if (changes := cast(TrainingSite, site).train_locally()) is None:
            return {}
        matrices = [*changes.weights, *([] if changes.vectors is None else [changes.vectors])]
        # A change is noisy anyway, and averaging over clients shrinks the rounding further.
        frames = (pack_matrix(site.codec, own, math.sqrt((own**2).mean())) for own in matrices)
        body = {} if changes.counts is None else {"counts": pack_counts(changes.counts)}
        plain = {"frequencies": changes.frequencies, "links": changes.links}
        body |= {name: pack_floats(own) for name, own in plain.items() if own is not None}
        return body | {"changes": b"".join(frames)}

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        if not sender.has_enough_rows:
            return {}
        model, rows = shape.sent_model, sender.n_rows
        expected = [*self.shapes, *([model.vectors.shape] if model else [])]
        matrices = unpack_matrices(sender.codec, get_value(body, "changes", bytes), expected)
        if any(np.abs(matrix).max() > _LARGEST_CHANGE for matrix in matrices):
            raise BadMessage("its changes are too large")
        if model is None:
            return TrainingChanges(rows, matrices).weighted_values()
        counts = get_counts(body, "counts", len(model.vectors), rows)
        soft = get_floats(body, "frequencies", model.cells) if self.with_frequencies else None
        if soft is not None and (soft.min() < 0 or soft.sum() > 1.01 * rows):
            raise BadMessage("its frequencies do not fit its rows")
        links = get_floats(body, "links", 2) if self.with_links else None
        if links is not None and not 0 <= links.min() <= links.max() <= 1.01 * rows:
            raise BadMessage("its links do not fit its rows")
        return TrainingChanges(
            rows, matrices[:-1], matrices[-1], counts, soft, links
        ).weighted_values()

    def fixed_point_range(
        self, field: Field, shape: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange | None:
        if field.name == "weights":
            width = max(width_for(_LEVELS_A_SITE * shape.n_sites), 2 if expected.is_coarse else 4)
            return FixedPointRange(
                max(self.largest_change, 1e-12) / 2 ** (8 * width - 1) * expected.n_rows, width
            )
        # The other arrays' totals are at most 128 a row. Single numbers are the losses.
        return FixedPointRange(2.0**-40 * expected.n_rows, MAX_NUMPY_WIDTH) if field.shape else None


def network_loss_names(clusters: bool) -> tuple[str, ...]:
    """The losses of a network, before it has protocentroids or after."""
    return ("inertia", "latent_inertia", "reconstruction") if clusters else ("reconstruction",)


def flatten_matrices(matrices: Matrices) -> Array:
    return np.concatenate([np.zeros(0), *(matrix.ravel() for matrix in matrices)])


def unflatten_matrices(values: Array, shapes: list[tuple[int, int]]) -> Matrices:
    parts = np.split(values, np.cumsum([rows * columns for rows, columns in shapes], dtype=int))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
