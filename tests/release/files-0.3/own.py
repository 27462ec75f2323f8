"""Plug-ins that use every member that docs/plug-ins.md of fedkr 0.3.0 names."""

from dataclasses import dataclass

import numpy as np

import clients
import strategies
from clients import ArrayTask, RowTask
from fedkr.options import Options, option
from strategies import ArrayStrategy, ExactKMeans, State, TotalStrategy


@dataclass(frozen=True)
class Pace(Options):
    pace: float = option(1.0, "how far a round goes", low=0, high=1)
    rule: str = option("mean", "how replies are joined", choices=("mean", "median"))
    warm: int | None = option(None, "rounds without a step", kind=int, low=0)


@dataclass
class Steps(State):
    steps: int = 0


class Pull(ArrayTask):
    def reply(self):
        model = self.model
        assert np.allclose(model.design() @ model.vectors, model.centroids())
        assert np.allclose(model.centroids()[self.labels], model.compose(self.codes))
        assert (model.offsets[-1], model.cells) == (sum(model.sizes), np.prod(model.sizes))
        assert self.round >= 1 and self.floor >= 1 and self.rng().random() < 1
        members = model.design()[self.labels]
        pull = members.T @ (self.x - model.compose(self.codes))
        pull *= self.options.pace * self.received["gain"]
        return {"pull": clients.Exact(pull), "rows": members.sum(axis=0)}


class EachSite(ArrayStrategy):
    task, Options, State, aggregators, compare_sets = Pull, Pace, Steps, ("sum",), 2

    def send(self):
        return {"gain": 1 / (1 + 0.1 * self.state.steps)}

    def reply_shapes(self):
        return {"pull": self.model.vectors.shape, "rows": (len(self.model.vectors),)}

    def step(self, replies):
        assert (self.options.rule, self.options.warm) == ("mean", None)
        pull, rows = (sum(reply[name] for reply in replies) for name in ("pull", "rows"))
        self.state.steps += 1
        return self.model.replace(self.model.vectors + pull / np.maximum(rows, 1)[:, None]).sets


class Likeliest(ArrayTask):
    def costs(self):
        variances = self.received["variances"]
        squares = (self.x[:, None] - self.model.vectors) ** 2
        return (squares / variances + np.log(variances)).sum(axis=2)

    def assign_rows(self):
        return self.costs().argmin(axis=1)

    def total_objective(self):
        return self.costs().min(axis=1).sum()

    def reply(self):
        members = np.eye(self.model.cells)[self.labels]
        squares = (self.x - self.model.compose(self.codes)) ** 2
        return {"rows": members.sum(0), "sums": members.T @ self.x, "squares": members.T @ squares}


@dataclass
class Variances(State):
    variances: np.ndarray | None = None


class Spherical(TotalStrategy):
    task, State = Likeliest, Variances

    def send(self):
        if self.state.variances is None:
            self.state.variances = np.ones(self.model.vectors.shape)
        return {"variances": strategies.Exact(self.state.variances)}

    def reply_shapes(self):
        shape = self.model.vectors.shape
        return {"rows": (self.model.cells,), "sums": shape, "squares": shape}

    def step(self, total):
        assert self.noise == {"rows": 0, "sums": 0, "squares": 0}
        rows = np.maximum(total["rows"], 1)[:, None]
        self.state.variances = total["squares"] / rows + 0.1
        return [total["sums"] / rows]


class Residuals(RowTask):
    def reply(self):
        members = np.eye(self.model.cells)[self.labels]
        residuals = self.x - self.model.compose(self.codes)
        return {"pulls": members.T @ residuals, "rows": members.sum(axis=0)}


class RowByRow(TotalStrategy):
    task = Residuals

    def reply_shapes(self):
        return {"pulls": self.model.vectors.shape, "rows": (self.model.cells,)}

    def row_bounds(self):
        return {"rows": 1.0}

    def step(self, total):
        rows = np.maximum(total["rows"], max(1, 3 * self.noise["rows"]))
        return [self.model.vectors + total["pulls"] / rows[:, None]]


class Renamed(ExactKMeans):
    """A subclass of a built-in keeps that strategy's clients and protections."""
