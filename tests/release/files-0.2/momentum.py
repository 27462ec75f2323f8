"""A plug-in that uses every member that docs/plug-ins.md of fedkr 0.2.0 names."""

from dataclasses import dataclass

import numpy as np

from clients import ArrayTask
from fedkr.options import Options, option
from strategies import ArrayStrategy, FederatedKMeans, State


@dataclass(frozen=True)
class Pace(Options):
    pace: float = option(1.0, "how far a round goes", low=0, high=1)


@dataclass
class Velocity(State):
    velocity: np.ndarray | None = None


class Pull(ArrayTask):
    def reply(self):
        model = self.model
        assert (model.centroids()[self.labels] == model.compose(self.codes)).all()
        assert (model.cells, model.sizes) == (model.offsets[-1], (len(model.sets[0]),))
        assert self.round >= 1 and self.floor >= 1 and self.rng().random() < 1
        members = np.eye(model.cells)[self.labels]
        pull = members.T @ (self.x - model.compose(self.codes))
        return {"pull": self.options.pace * self.received["gain"] * pull, "rows": members.sum(0)}


class Momentum(ArrayStrategy):
    task, Options, State, aggregators, compare_sets = Pull, Pace, Velocity, ("sum",), 1

    def send(self):
        return {"gain": 1.5}

    def reply_shapes(self):
        return {"pull": self.model.vectors.shape, "rows": (self.model.cells,)}

    def step(self, replies):
        pull, rows = (sum(reply[name] for reply in replies) for name in ("pull", "rows"))
        before = 0 if self.state.velocity is None else self.state.velocity
        self.state.velocity = pull / np.maximum(rows, 1)[:, None] + 0.3 * before
        return self.model.replace(self.model.vectors + self.state.velocity).sets


class Renamed(FederatedKMeans):
    """A subclass of a built-in keeps that strategy's clients."""
