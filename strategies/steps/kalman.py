"""Take Lloyd's step for plain k-means through a Kalman filter, where noise is as large as a step.

The filter keeps how uncertain each centroid is, and so averages the noise over the steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.privacy.mechanism import NoisyTotal
from strategies.aggregation.base import QueryResult
from strategies.aggregation.noisy import NoisyAggregator
from strategies.steps.denoised import denoised_counts, split_in_place

# How far a step's new rows may move a cluster's mean: a variance, as a share of the rows' variance
# in one feature. More follows the latest sums faster, and keeps more of their noise.
_DRIFT_VARIANCE_SHARE = 0.15
# The next three are shares of the average cluster's size.
# The usual standard deviation of the sizes. More gives the noisy counts more trust.
_SIZE_SD_SHARE = 0.6
# No cluster counts as smaller than this, since its noisy sum is divided by its size.
_MIN_SIZE_SHARE = 0.1
# A cluster under this is rare, and may lose its centroid.
_RARE_SIZE_SHARE = 0.3
# A count stands clear of the noise from this many of its standard deviations on.
_CLEAR_NOISE_SDS = 3


@dataclass
class KalmanStep:
    """This step moves each centroid by as much as its noisy sum deserves."""

    site_aggregator: NoisyAggregator
    rng: np.random.Generator
    variances: Array  # of each centroid's error in one feature, of shape (n_cells,)

    def __call__(
        self, model: Model, result: QueryResult, clip: float, revives_unused: bool
    ) -> Model:
        """Return the next model, from a noisy `Sums` whose residuals were cut to the length `clip`.

        With `revives_unused`, the centroids of rare clusters go to split the busiest.
        """
        n_rows = self.site_aggregator.estimated_rows
        mean_inertia = self.site_aggregator.previous_mean_inertia
        noisy_counts = result.noisy("counts")
        counts = _shrink_counts(model, noisy_counts, n_rows)

        # A sum times its factor is a shift, made up for how far the clip shortened the residuals.
        shift_factors = max(1.0, math.sqrt(mean_inertia) / clip) / counts
        noise_variances = (result.noise["sums"] * shift_factors) ** 2
        prior_variances = self.variances + _DRIFT_VARIANCE_SHARE * mean_inertia / model.features
        gains = prior_variances / (prior_variances + noise_variances)

        vectors = model.vectors + (gains * shift_factors)[:, None] * result.values["sums"]
        self.variances = prior_variances * (1 - gains)

        if revives_unused:
            is_small = counts < _RARE_SIZE_SHARE * (n_rows / model.cells)
            # A small cluster that stands clear of the noise keeps its centroid.
            is_within_noise = noisy_counts.value < _CLEAR_NOISE_SDS * noisy_counts.noise_sd
            for rare in np.flatnonzero(is_small & is_within_noise):
                busy = int(counts.argmax())
                split_in_place(vectors, counts, busy, int(rare), math.sqrt(mean_inertia), self.rng)
                self.variances[rare] = self.variances[busy]
        return model.replace(vectors)


def _shrink_counts(model: Model, noisy_counts: NoisyTotal, n_rows: float) -> Array:
    """Estimate each cluster's rows, drawn towards the average as far as the noise calls for."""
    average = n_rows / model.cells
    trust = 1 / (1 + (noisy_counts.noise_sd / (_SIZE_SD_SHARE * average)) ** 2)
    deviations = denoised_counts(model, noisy_counts, n_rows) - average
    return np.maximum(average + trust * deviations, _MIN_SIZE_SHARE * average)
