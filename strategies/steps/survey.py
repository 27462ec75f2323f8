"""Surveys: finding where rows fit badly, and moving protocentroids there."""

from dataclasses import dataclass, field

import numpy as np

from fedkr.core.lloyd import lloyd
from fedkr.core.model import Array, Model
from fedkr.core.pieces import Pieces
from fedkr.core.search.devices import place
from fedkr.core.search.rows import searched_exactly
from fedkr.core.starts.deepening import deepen

_REPLY_VALUES = 2**12  # a site may always send this many, however small the model
_BUCKET_VALUES, _POINT_VALUES = 2**20, 2**23
_LEAST_GAIN = 0.003  # of the inertia; less is not worth a whole new model, and another survey


def can_survey(model: Model, rows: int) -> bool:
    listable = min(model.cells, rows) * model.features <= _POINT_VALUES
    return model.cells > 1 and listable and searched_exactly(model.sizes, model.aggregator)


def is_cheap(model: Model) -> bool:
    return model.cells * model.features <= _REPLY_VALUES


def most_pieces(model: Model) -> int:
    """On wide rows, a survey adds a quarter to one round's replies."""
    return max(-(-len(model.vectors) // 4), _REPLY_VALUES // model.features)


def sector_bits(model: Model) -> int:
    """How finely pieces are told apart within a cell, so that the totals stay small."""
    return int(np.clip(np.log2(_BUCKET_VALUES / (model.cells * model.features)), 3, 8))


@dataclass(frozen=True)
class Move:
    """A better model that a survey has found."""

    model: Model
    spread: float  # the inertia of a row that it promises


@dataclass
class Survey:
    """Each site answers once. Under sampling and faults that takes several rounds."""

    opened: int = 0
    heard: Array = field(default_factory=lambda: np.zeros(0, str))  # the sites' names
    means: Array | None = None
    counts: Array | None = None
    within: float = 0.0

    def add(self, model: Model, names: list[str], total: Pieces, inertia: float) -> None:
        """One round's answers, with those sites' inertia."""
        self.heard = np.append(self.heard, names)
        self.within += max(inertia - total.explained, 0)
        means, counts = total.means(model), total.counts
        if self.means is not None and self.counts is not None:
            means, counts = np.vstack([self.means, means]), np.append(self.counts, counts)
        self.means, self.counts = means, counts

    def best_move(self, model: Model, rng: np.random.Generator) -> Move | None:
        """A better model than Lloyd's steps would reach from this one, if one is found."""
        if self.means is None or self.counts is None or not len(self.counts):
            return None
        rows = place(self.means, self.counts)
        nearby = lloyd(rows, model, 50, 1e-6)
        best = deepen(rows, nearby, self.within, rng)
        # Where steps alone would gain much, the pieces show in one round where they lead.
        now = rows.inertia(model, rows.assign(model))
        gain = max(nearby.inertia - best.inertia, (now - best.inertia) / 30)
        if gain <= _LEAST_GAIN * (nearby.inertia + self.within):
            return None
        return Move(best.model.balanced(), (best.inertia + self.within) / self.counts.sum())
