"""Hold the records of a search: a model to measure, and a model with its measured total."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel, NamedSums
from fedkr.core.model import Array

# A quantisation step is a power of 2, whose exponent lies strictly between these.
STEP_EXPONENT_RANGE = -200, 200
# A model is not quantised if one of its values is this many steps or more from zero.
_MAX_STEPS_FROM_ZERO = 2**40
# A value has support if more than this weight of rows stands behind it: half a row.
MIN_SUPPORT_WEIGHT = 0.5


class Trial(NamedTuple):
    """A trial is a model that is to be measured on the rows, or on a resample of them."""

    cluster_model: ClusterModel
    resample: int = 0  # the resample's number, or 0 for the rows as they are
    step: float = 0.0  # the protocentroids are multiples of this, unless it is 0

    def with_model(self, cluster_model: ClusterModel) -> "Trial":
        """Return a trial of another model, on the same rows and quantised to the same step."""
        return Trial(cluster_model, self.resample).quantised(self.step)

    def quantised(self, max_step: float) -> "Trial":
        """Quantise the protocentroids to a step of at most `max_step`, so they take fewer bytes.

        Only k-means with the sum is quantised. Any other model comes back as it is with a step of
        0, as does one for which the step is too small or too large.
        """
        model = self.cluster_model.model
        exponent = math.frexp(max_step)[1] - 1
        min_exponent, max_exponent = STEP_EXPONENT_RANGE
        is_in_range = (
            min_exponent < exponent < max_exponent
            and model.max_magnitude < _MAX_STEPS_FROM_ZERO * max_step
        )
        if self.cluster_model.kind != "sum" or not is_in_range:
            return self._replace(step=0.0)

        step = 2.0**exponent
        quantised = model.replace(np.rint(model.vectors / step) * step)
        return Trial(self.cluster_model.moved_to(quantised), self.resample, step)


class ScoredModel(NamedTuple):
    """A scored model is a trial together with the total that was measured on it."""

    trial: Trial
    total: NamedSums

    @property
    def cluster_model(self) -> ClusterModel:
        """Return the model that was measured."""
        return self.trial.cluster_model

    @property
    def total_weight(self) -> float:
        """Return the weight of all the rows in the total."""
        # Every set counts every row once.
        first_set = self.cluster_model.model.set_slice(0)
        return float(self.total["rows"][first_set].sum())

    @property
    def has_support(self) -> Array:
        """Mark the values that some row stands behind, in shape (n_protocentroids, n_features)."""
        return self.total["known"] > MIN_SUPPORT_WEIGHT

    @property
    def bic(self) -> float:
        """Return the BIC, or infinity for a degenerate model of several clusters."""
        cluster_model = self.cluster_model
        if cluster_model.model.cells > 1 and not cluster_model.is_non_degenerate(self.total):
            return math.inf
        return cluster_model.bic(self.total)

    def bic_table_row(self) -> tuple[str, float | None, float]:
        """Return the number of clusters, the inertia if the total has it, and the BIC."""
        cluster_model = self.cluster_model
        n_clusters = cluster_model.model.cells
        return str(n_clusters), cluster_model.inertia(self.total), cluster_model.bic(self.total)


# Such a function runs the E-step of each trial on all the rows, and returns each one's total.
MeasureTrials = Callable[[Sequence[Trial]], list[NamedSums]]


def lowest_bic(scored_models: Sequence[ScoredModel]) -> ScoredModel:
    """Choose the best of several sizes by the BIC."""
    return min(scored_models, key=lambda scored: scored.bic)


def mean_row(scored: ScoredModel) -> Array:
    """Estimate the rows' mean from a model, with shape (n_features,).

    Unlike the columns' means, it has not been moved by any outlier.
    """
    model = scored.cluster_model.model
    shares = scored.total["rows"] / (scored.total_weight or 1)
    if not model.is_product:
        return shares @ model.vectors
    set_means = [
        shares[model.set_slice(set_index)] @ vectors for set_index, vectors in enumerate(model.sets)
    ]
    return np.prod(set_means, axis=0)
