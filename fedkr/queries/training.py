"""What a round of local training does to a deep model."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.ring import WIDEST, Values, width_for
from fedkr.protocol.body import (
    BadMessage,
    Body,
    get,
    get_counts,
    get_floats,
    pack_counts,
    pack_floats,
)
from fedkr.protocol.messages import kept_home
from fedkr.protocol.tensors import Tensors, frame, unpack
from fedkr.queries.base import NOT_ANSWERED, Expected, Field, Range, Sender, Shape, Total
from fedkr.queries.disclosure import Disclosure, only
from fedkr.queries.site import AskedSite
from fedkr.settings.privacy import Protection

_LARGEST_CHANGE = 1e6  # Adam moves a weight by about its learning rate a step
_LEVELS_A_SITE = 1000  # so that a site's share of a usual change is not rounded away


@dataclass(frozen=True)
class Changes:
    """One site's training."""

    rows: int
    weights: Tensors  # of the learned matrices; none while the encoder is frozen
    vectors: Array | None = None  # of the protocentroids, once there are any
    counts: Array | None = None  # the rows that used each; 0 where its change is withheld
    frequencies: Array | None = None  # for IDEC, each cell's total soft assignment
    links: Array | None = None  # in a trial, those that the cells keep and that the centres do

    def addable(self) -> Values:
        """Its part of the totals. Weights count by its rows, and protocentroids by their use."""
        parts = {"trained": np.array(self.rows), "weights": self.rows * joined(self.weights)}
        if self.vectors is not None and self.counts is not None:
            parts |= {"vectors": self.counts[:, None] * self.vectors, "counts": self.counts}
        plain = {"frequencies": self.frequencies, "links": self.links}
        return parts | {name: values for name, values in plain.items() if values is not None}


@runtime_checkable
class Learner(Protocol):
    """A site that holds a network."""

    def training(self) -> "Training":
        """The query that fits the model that came."""

    def changes(self) -> Changes | None:
        """None at a site with fewer rows than its floor."""


@dataclass(frozen=True, eq=False)
class Training(Total):
    """The sites' changes, as `Changes.addable` weights them."""

    discloses = only(Disclosure.OWN_METHOD)
    limit = ": no noise is calibrated for a network's training. Use exact, or --secure alone."
    weights: int | None = None  # how many are learned; an open site needs none of these three
    frequencies: bool = False
    links: bool = False
    shapes: tuple[tuple[int, int], ...] = kept_home(())  # of the learned matrices
    largest: float = kept_home(0.0)  # change that is expected in a weight

    @classmethod
    def of(cls, shapes: list[tuple[int, int]], phase: str, method: str) -> "Training":
        """`shapes` are those of the matrices that are learned in this `phase`."""
        weights = sum(rows * columns for rows, columns in shapes)
        return cls(
            weights, method == "idec" and phase != "pretrain", phase == "trial", tuple(shapes)
        )

    def allows(self, protection: Protection) -> bool:
        return super().allows(protection) and (
            self.weights is not None or protection is Protection.OPEN
        )

    def check(self, site: AskedSite) -> None:
        if not isinstance(site, Learner):
            raise BadMessage(NOT_ANSWERED)
        if self.weights is not None and self.write() != site.training().write():
            raise BadMessage("it does not fit this site's network")

    def fields(self, shape: Shape) -> list[Field]:
        fields = [Field("trained", counts=True), Field("weights", (self.weights or 0,))]
        if model := shape.sent:
            lines = model.vectors.shape
            fields += [Field("vectors", lines), Field("counts", lines[:1], counts=True)]
            fields += [Field("frequencies", (model.cells,))] if self.frequencies else []
        return [*fields, Field("links", (2,))] if self.links else fields

    def measure(self, site: AskedSite) -> Values:
        changes = cast(Learner, site).changes()
        return changes.addable() if changes else {}

    def reply(self, site: AskedSite) -> Body:
        if (changes := cast(Learner, site).changes()) is None:
            return {}
        matrices = [*changes.weights, *([] if changes.vectors is None else [changes.vectors])]
        # A change is noisy anyway, and averaging over clients shrinks the rounding further.
        frames = (frame(site.codec, own, math.sqrt((own**2).mean())) for own in matrices)
        body = {} if changes.counts is None else {"counts": pack_counts(changes.counts)}
        plain = {"frequencies": changes.frequencies, "links": changes.links}
        body |= {name: pack_floats(own) for name, own in plain.items() if own is not None}
        return body | {"changes": b"".join(frames)}

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        if not sender.can_send:
            return {}
        model, rows = shape.sent, sender.rows
        expected = [*self.shapes, *([model.vectors.shape] if model else [])]
        matrices = unpack(sender.codec, get(body, "changes", bytes), expected)
        if any(np.abs(matrix).max() > _LARGEST_CHANGE for matrix in matrices):
            raise BadMessage("its changes are too large")
        if model is None:
            return Changes(rows, matrices).addable()
        counts = get_counts(body, "counts", len(model.vectors), rows)
        soft = get_floats(body, "frequencies", model.cells) if self.frequencies else None
        if soft is not None and (soft.min() < 0 or soft.sum() > 1.01 * rows):
            raise BadMessage("its frequencies do not fit its rows")
        links = get_floats(body, "links", 2) if self.links else None
        if links is not None and not 0 <= links.min() <= links.max() <= 1.01 * rows:
            raise BadMessage("its links do not fit its rows")
        return Changes(rows, matrices[:-1], matrices[-1], counts, soft, links).addable()

    def range_of(self, field: Field, shape: Shape, expected: Expected) -> Range | None:
        if field.name == "weights":
            width = max(width_for(_LEVELS_A_SITE * shape.sites), 2 if expected.coarse else 4)
            return Range(max(self.largest, 1e-12) / 2 ** (8 * width - 1) * expected.rows, width)
        # The other arrays' totals are at most 128 a row. Single numbers are the losses.
        return Range(2.0**-40 * expected.rows, WIDEST) if field.shape else None


def losses_of(clusters: bool) -> tuple[str, ...]:
    """The losses of a network, before it has protocentroids or after."""
    return ("inertia", "latent_inertia", "reconstruction") if clusters else ("reconstruction",)


def joined(matrices: Tensors) -> Array:
    return np.concatenate([np.zeros(0), *(matrix.ravel() for matrix in matrices)])


def split(values: Array, shapes: list[tuple[int, int]]) -> Tensors:
    parts = np.split(values, np.cumsum([rows * columns for rows, columns in shapes], dtype=int))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
