"""TODO37"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, NamedSums
from fedkr.core.model import Array

STEP_EXPONENT_RANGE = -200, 200  # the powers of 2 that a grain can be


class Trial(NamedTuple):
    """A model to be measured."""

    cluster_model: ClusterModel
    resample: int = 0  # of the rows; 0 for the rows as they are
    step: float = 0.0  # the step that its centres are rounded to

    def with_model(self, candidate: ClusterModel) -> "Trial":
        """Another model, on the same rows and to the same step."""
        return Trial(candidate, self.resample).rounded(self.step)

    def rounded(self, grain: float) -> "Trial":
        """To steps of at most `grain`, which take fewer bytes. Only a sum of k-means is rounded."""
        model = self.cluster_model.model
        power = math.frexp(grain)[1] - 1
        fits = (
            STEP_EXPONENT_RANGE[0] < power < STEP_EXPONENT_RANGE[1]
            and model.max_magnitude < 2**40 * grain
        )
        if self.cluster_model.kind != "sum" or not fits:
            return self._replace(step=0.0)
        step = 2.0**power
        rounded = model.replace(np.rint(model.vectors / step) * step)
        return Trial(self.cluster_model.moved_to(rounded), self.resample, step)


class ScoredModel(NamedTuple):
    """A trial, and the total that was measured on it."""

    trial: Trial
    total: NamedSums

    @property
    def cluster_model(self) -> ClusterModel:
        """The trial's model."""
        return self.trial.cluster_model

    @property
    def total_weight(self) -> float:
        """The weight of the rows in its total."""
        return float(self.total["rows"][self.cluster_model.model.set_slice(0)].sum())

    @property
    def has_support(self) -> Array:
        """Protocentroids × features: where some row stands behind the value."""
        return self.total["known"] > 0.5

    @property
    def bic(self) -> float:
        """Infinite for a model whose loss is low for a bad reason."""
        if self.cluster_model.model.cells > 1 and not self.cluster_model.is_non_degenerate(
            self.total
        ):
            return math.inf
        return self.cluster_model.bic(self.total)

    def bic_table_row(self) -> tuple[str, float | None, float]:
        """Its number of clusters, its inertia if the total tells that, and its BIC."""
        candidate, total = self.cluster_model, self.total
        return str(candidate.model.cells), candidate.inertia(total), candidate.bic(total)


MeasureTrials = Callable[[Sequence[Trial]], list[NamedSums]]  # each one's total


def lowest_bic(each: Sequence[ScoredModel]) -> ScoredModel:
    """The best of several sizes."""
    return min(each, key=lambda scored: scored.bic)


def mean_row(scored: ScoredModel) -> Array:
    """The rows' mean, by the model. Unlike the columns' own, no wild row has moved it."""
    model = scored.cluster_model.model
    shares = scored.total["rows"] / (scored.total_weight or 1)
    if not model.is_product:
        return shares @ model.vectors
    means = [shares[model.set_slice(which)] @ vectors for which, vectors in enumerate(model.sets)]
    return np.prod(means, axis=0)
