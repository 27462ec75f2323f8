"""Lloyd's step for plain k-means where noise is as large as the steps: a Kalman filter."""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Model
from strategies.aggregation.base import QueryResult
from strategies.aggregation.noisy import NoisyAggregator
from strategies.steps.denoised import protocentroid_counts, split_in_place

_DRIFT = 0.15  # of the rows' variance: how far a step's new rows may move a cluster's mean
_UNEVEN, _RARE, _LEAST = 0.6, 0.3, 0.1  # of the average size: its usual deviation, and two limits


@dataclass
class KalmanStep:
    """It keeps how uncertain each centroid is, and moves it by as much as a noisy sum deserves."""

    site_aggregator: NoisyAggregator
    rng: np.random.Generator
    variances: Array  # of each centroid's error, in one feature

    def __call__(self, model: Model, part: QueryResult, clip: float, revives: bool) -> Model:
        rows, spread = (
            self.site_aggregator.estimated_rows,
            self.site_aggregator.previous_mean_inertia,
        )
        usual, counted = rows / model.cells, part.noisy("counts")
        trust = 1 / (1 + (counted.noise_sd / (_UNEVEN * usual)) ** 2)
        counts = np.maximum(
            usual + trust * (protocentroid_counts(model, counted, rows) - usual), _LEAST * usual
        )
        scale = max(1.0, math.sqrt(spread) / clip) / counts  # the clip has shortened the residuals
        variances = self.variances + _DRIFT * spread / model.features
        gains = variances / (variances + (part.noise["sums"] * scale) ** 2)
        vectors = model.vectors + (gains * scale)[:, None] * part.values["sums"]
        self.variances = variances * (1 - gains)
        # A small cluster that stands clear of the noise keeps its centroid.
        rare = (counts < _RARE * usual) & (counted.value < 3 * counted.noise_sd)
        for line in np.flatnonzero(rare) if revives else ():
            busy = int(counts.argmax())
            split_in_place(vectors, counts, busy, int(line), math.sqrt(spread), self.rng)
            self.variances[line] = self.variances[busy]
        return model.replace(vectors)
