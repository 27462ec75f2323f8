"""The strategy `fuzzy` is fuzzy c-means (Bezdek 1981).

It is a plug-in, written on the public interface alone, and so an example for your own.
`FuzzyTask` runs at each site, `Fuzzy` at the server, and `FuzzyOptions` declares its flag.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from clients import RowTask
from fedkr import FedkrError
from fedkr.limits import MAX_LISTED_VALUES
from fedkr.options import Options, option
from fedkr.settings import Settings
from strategies import TotalStrategy

# A weight that is lost in the noise would make a long step of noise. So a cell's weight counts as
# at least this many standard deviations of its noise.
_MIN_WEIGHT_IN_NOISE_SDS = 3
# With several sets the equations are singular, since an offset can move between the sets. Singular
# values under this share of the largest count as zero.
_SINGULAR_VALUE_CUTOFF = 1e-12


@dataclass(frozen=True)
class FuzzyOptions(Options):
    """Each of these options becomes a flag and a keyword."""

    fuzziness: float = option(2.0, "how soft memberships are; near 1 it is k-means", low=1.001)


class FuzzyTask(RowTask):
    """At a site, every row belongs to every cell, and most to the nearest."""

    @cached_property
    def squared_distances(self) -> np.ndarray:
        """Compute each row's squared distance from each centroid, as (n_rows, n_cells)."""
        return cdist(self.x, self.model.centroids(), "sqeuclidean")

    @cached_property
    def membership_weights(self) -> np.ndarray:
        """Compute the memberships to the power of the fuzziness, as (n_rows, n_cells)."""
        fuzziness = self.options.fuzziness
        nearest = self.squared_distances.min(axis=1, keepdims=True)

        # A row that lies on a centroid has 0 / 0 there, and belongs to that centroid alone.
        with np.errstate(invalid="ignore"):
            ratios = np.nan_to_num(nearest / self.squared_distances, nan=1)
            closeness = ratios ** (1 / (fuzziness - 1))

        memberships = closeness / closeness.sum(axis=1, keepdims=True)
        return memberships**fuzziness

    def reply(self) -> dict[str, np.ndarray]:
        """Sum up the rows' weight in each cell, and their pull on each protocentroid.

        A pull is a weighted sum of the rows' residuals from the centroids, in scaled units.
        """
        weights = self.membership_weights
        weight_by_cell = weights.sum(axis=0)

        # Both terms are taken about the centroids' mean, so that an offset costs no digits.
        centroids = self.model.centroids()
        centre = centroids.mean(axis=0)
        weighted_rows = weights.T @ (self.x - centre)
        weighted_centroids = weight_by_cell[:, None] * (centroids - centre)
        pull_by_cell = weighted_rows - weighted_centroids

        # A protocentroid feels the pull on every cell that it is a part of.
        pulls = self.model.design().T @ pull_by_cell
        return {"weights": weight_by_cell, "pulls": pulls}

    def total_objective(self) -> float:
        """Sum the weighted squared distances, which are what the method lowers."""
        return float(np.vdot(self.membership_weights, self.squared_distances))


class Fuzzy(TotalStrategy):
    """Each round solves the weighted least squares for the protocentroids.

    With one set, that moves each centroid to the weighted mean of the rows.
    """

    task = FuzzyTask
    Options = FuzzyOptions
    aggregators = ("sum",)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        _check_cell_limit(self.sizes, n_features=1)

    def reply_shapes(self) -> dict[str, tuple[int, ...]]:
        """Give the shapes of a reply: a weight for each cell, and a pull for each protocentroid."""
        # The final sizes and the number of features are known only after the start.
        _check_cell_limit(self.model.sizes, self.model.features)
        return {"weights": (self.model.cells,), "pulls": self.model.vectors.shape}

    def step(self, total: dict[str, np.ndarray]) -> list[np.ndarray]:
        """Shift the protocentroids to where the pulls on them are in balance."""
        min_weight = _MIN_WEIGHT_IN_NOISE_SDS * self.noise["weights"]
        weights = np.maximum(total["weights"], min_weight)

        design = self.model.design()  # (n_cells, n_protocentroids), 1 where a cell has one
        normal_matrix = (design.T * weights) @ design
        shifts = np.linalg.lstsq(normal_matrix, total["pulls"], rcond=_SINGULAR_VALUE_CUTOFF)[0]
        return self.model.replace(self.model.vectors + shifts).sets


def _check_cell_limit(sizes: tuple[int, ...], n_features: int) -> None:
    """Refuse sets whose cells can't be listed, each with its centroid and its protocentroids."""
    n_cells = math.prod(sizes)
    limit = MAX_LISTED_VALUES // max(sum(sizes), n_features)
    if n_cells > limit:
        raise FedkrError(
            f"fuzzy weighs every row against every cell. These sets make {n_cells:,} cells, past "
            f"its limit of {limit:,} for such a model. Use fewer sets, or --strategy exact."
        )
