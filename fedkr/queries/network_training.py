"""Ask the sites to train a deep model for one round, and add up how they changed it."""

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

# An open reply with a larger change is refused. Adam moves a weight by about its learning rate a
# step, so no honest change comes near.
_MAX_CHANGE = 1e6
# The factor by which an open reply's soft counts or links may exceed its rows, through rounding.
_ROW_COUNT_SLACK = 1.01

# Under masks, the weights' range has so many steps for each site, so that a site's share of a usual
# change is not rounded away.
_STEPS_PER_SITE = 1000
# The fewest bytes of a weight's change, with a coarse codec and with any other.
_MIN_COARSE_WIDTH = 2
_MIN_FINE_WIDTH = 4
# The least change that a range is planned for, which keeps its step above zero.
_MIN_EXPECTED_CHANGE = 1e-12
# The step of the other arrays, for each row. Their totals are at most 128 a row, which is then
# what six bytes hold.
_OTHER_STEP_PER_ROW = 2.0**-40


@dataclass(frozen=True)
class TrainingChanges:
    """These changes are the outcome of one site's local training in one round."""

    n_rows: int
    # The change in each learned matrix. There are none while the encoder is frozen.
    weights: Matrices
    # The change in the protocentroids, once there are any: (n_protocentroids, n_latent_features).
    vectors: Array | None = None
    # The rows that used each protocentroid, or 0 where its change is withheld.
    counts: Array | None = None
    # For IDEC, each cell's total soft assignment.
    frequencies: Array | None = None
    # In the trial phase, two numbers: the neighbour links that stay within the cells, and those
    # that stay within the plain centres' clusters.
    links: Array | None = None

    def weighted_values(self) -> FieldValues:
        """Return the site's part of `Training`'s fields.

        The network's changes are weighted by the site's rows, and a protocentroid's by its count.
        """
        values = {
            "trained": np.array(self.n_rows),
            "weights": self.n_rows * flatten_matrices(self.weights),
        }
        if self.vectors is not None and self.counts is not None:
            values["vectors"] = self.counts[:, None] * self.vectors
            values["counts"] = self.counts
        if self.frequencies is not None:
            values["frequencies"] = self.frequencies
        if self.links is not None:
            values["links"] = self.links
        return values


@runtime_checkable
class TrainingSite(Protocol):
    """A training site holds a network, and so can answer `Training`."""

    def training_query(self) -> "Training":
        """Return the query that fits the model that came."""

    def train_locally(self) -> TrainingChanges | None:
        """Train on the site's rows. Return None if they are fewer than its minimum size."""


@dataclass(frozen=True, eq=False)
class Training(Total):
    """Sum the sites' changes to a deep model, as `TrainingChanges.weighted_values` weights them."""

    discloses = disclosure_set(Disclosure.OWN_METHOD)
    protection_hint = (
        ": no noise is calibrated for a network's training. Use exact, or --secure alone."
    )

    # A masked site works out the fields from these three. An open site needs none of them.
    n_weights: int | None = None  # how many are learned
    with_frequencies: bool = False
    with_links: bool = False

    shapes: tuple[tuple[int, int], ...] = not_serialised(())  # those of the learned matrices
    largest_change: float = not_serialised(0.0)  # the largest that is expected in a weight

    @classmethod
    def from_phase(cls, shapes: list[tuple[int, int]], phase: str, method: str) -> "Training":
        """Make the query for a `phase` of a deep `method` that learns matrices of these shapes."""
        return cls(
            n_weights=sum(n_rows * n_columns for n_rows, n_columns in shapes),
            with_frequencies=method == "idec" and phase != "pretrain",
            with_links=phase == "trial",
            shapes=tuple(shapes),
        )

    def allows(self, protection: Protection) -> bool:
        """Allow masks only if the query says how many weights are learned."""
        if not super().allows(protection):
            return False
        return self.n_weights is not None or protection is Protection.OPEN

    def check(self, site: QueriedSite) -> None:
        """Refuse the query unless the site holds a network, and one that it fits."""
        if not isinstance(site, TrainingSite):
            raise BadMessage(NOT_ANSWERED)
        if self.n_weights is not None and self.to_body() != site.training_query().to_body():
            raise BadMessage("it does not fit this site's network")

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the rows that trained, and those of the changes that this phase has."""
        fields = [Field("trained", is_count=True), Field("weights", (self.n_weights or 0,))]
        if model := context.sent_model:
            fields.append(Field("vectors", model.vectors.shape))
            fields.append(Field("counts", (len(model.vectors),), is_count=True))
            if self.with_frequencies:
                fields.append(Field("frequencies", (model.cells,)))
        if self.with_links:
            fields.append(Field("links", (2,)))
        return fields

    def measure(self, site: QueriedSite) -> FieldValues:
        """Train, and return the weighted changes. A site with too few rows adds nothing."""
        changes = cast(TrainingSite, site).train_locally()
        return changes.weighted_values() if changes else {}

    def reply(self, site: QueriedSite) -> Body:
        """Train, and write the changes through the run's codec. The server weights them."""
        changes = cast(TrainingSite, site).train_locally()
        if changes is None:
            return {}

        body: Body = {}
        if changes.counts is not None:
            body["counts"] = pack_counts(changes.counts)
        if changes.frequencies is not None:
            body["frequencies"] = pack_floats(changes.frequencies)
        if changes.links is not None:
            body["links"] = pack_floats(changes.links)

        matrices = list(changes.weights)
        if changes.vectors is not None:
            matrices.append(changes.vectors)
        packed = []
        for matrix in matrices:
            # A change is noisy anyway, and averaging over sites shrinks the rounding further.
            step = math.sqrt((matrix**2).mean())
            packed.append(pack_matrix(site.codec, matrix, step))
        body["changes"] = b"".join(packed)
        return body

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Read one site's changes, check that its rows could give them, and weight them."""
        if not sender.has_enough_rows:
            return {}

        model = context.sent_model
        n_rows = sender.n_rows
        shapes: list[tuple[int, ...]] = list(self.shapes)
        if model:
            shapes.append(model.vectors.shape)
        matrices = unpack_matrices(sender.codec, get_value(body, "changes", bytes), shapes)
        if any(np.abs(matrix).max() > _MAX_CHANGE for matrix in matrices):
            raise BadMessage("its changes are too large")
        if model is None:
            return TrainingChanges(n_rows, matrices).weighted_values()

        counts = get_counts(body, "counts", len(model.vectors), n_rows)
        frequencies = (
            _read_frequencies(body, model.cells, n_rows) if self.with_frequencies else None
        )
        links = _read_links(body, n_rows) if self.with_links else None
        changes = TrainingChanges(n_rows, matrices[:-1], matrices[-1], counts, frequencies, links)
        return changes.weighted_values()

    def fixed_point_range(
        self, field: Field, context: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange | None:
        """Plan few bytes for the weights, which are most of a reply, and six for other arrays."""
        if field.name == "weights":
            min_width = _MIN_COARSE_WIDTH if expected.is_coarse else _MIN_FINE_WIDTH
            width = max(width_for(_STEPS_PER_SITE * context.n_sites), min_width)
            largest_change = max(self.largest_change, _MIN_EXPECTED_CHANGE)
            step_per_row = largest_change / 2 ** (8 * width - 1)
            return FixedPointRange(step_per_row * expected.n_rows, width)

        if not field.shape:  # single numbers are the losses, which earlier totals size
            return None
        return FixedPointRange(_OTHER_STEP_PER_ROW * expected.n_rows, MAX_NUMPY_WIDTH)


def network_loss_names(has_clusters: bool) -> tuple[str, ...]:
    """Return the names of a network's losses, before it has protocentroids or after."""
    if has_clusters:
        return ("inertia", "latent_inertia", "reconstruction")
    return ("reconstruction",)


def flatten_matrices(matrices: Matrices) -> Array:
    """Join the entries of any number of matrices into one flat array."""
    return np.concatenate([np.zeros(0), *(matrix.ravel() for matrix in matrices)])


def unflatten_matrices(values: Array, shapes: list[tuple[int, int]]) -> Matrices:
    """Cut a flat array into matrices of these shapes, which undoes `flatten_matrices`."""
    ends = np.cumsum([n_rows * n_columns for n_rows, n_columns in shapes], dtype=int)
    parts = np.split(values, ends)
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]


def _read_frequencies(body: Body, n_cells: int, n_rows: int) -> Array:
    frequencies = get_floats(body, "frequencies", n_cells)
    if frequencies.min() < 0 or frequencies.sum() > _ROW_COUNT_SLACK * n_rows:
        raise BadMessage("its frequencies do not fit its rows")
    return frequencies


def _read_links(body: Body, n_rows: int) -> Array:
    links = get_floats(body, "links", 2)
    if not 0 <= links.min() <= links.max() <= _ROW_COUNT_SLACK * n_rows:
        raise BadMessage("its links do not fit its rows")
    return links
