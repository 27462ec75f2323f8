"""Fuzzy c-means (Bezdek 1981). It is a plug-in, written on the public interface alone."""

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


@dataclass(frozen=True)
class FuzzyOptions(Options):
    fuzziness: float = option(2.0, "how soft memberships are; near 1 it is k-means", low=1.001)


class FuzzyTask(RowTask):
    """Every row belongs to every cell, and most to the nearest."""

    @cached_property
    def fit(self) -> tuple[np.ndarray, np.ndarray]:
        """Memberships to the power of the fuzziness, and squared distances, as rows × cells."""
        squares, m = cdist(self.x, self.model.centroids(), "sqeuclidean"), self.options.fuzziness
        with np.errstate(invalid="ignore"):  # a row that lies on a centroid belongs to it alone
            closeness = np.nan_to_num(squares.min(1, keepdims=True) / squares, nan=1) ** (
                1 / (m - 1)
            )
        return (closeness / closeness.sum(axis=1, keepdims=True)) ** m, squares

    def reply(self) -> dict[str, np.ndarray]:
        weights, centroids = self.fit[0], self.model.centroids()
        centre = centroids.mean(axis=0)  # so that an offset costs no digits
        pulls = weights.T @ (self.x - centre) - weights.sum(0)[:, None] * (centroids - centre)
        return {"weights": weights.sum(axis=0), "pulls": self.model.design().T @ pulls}

    def total_objective(self) -> float:
        return float(np.vdot(*self.fit))


class Fuzzy(TotalStrategy):
    """Each round solves the weighted least squares. With one set, that is the weighted mean."""

    task, Options, aggregators = FuzzyTask, FuzzyOptions, ("sum",)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        _check_cells(self.sizes, features=1)

    def reply_shapes(self) -> dict[str, tuple[int, ...]]:
        _check_cells(self.model.sizes, self.model.features)  # both are known only after the start
        return {"weights": (self.model.cells,), "pulls": self.model.vectors.shape}

    def step(self, total: dict[str, np.ndarray]) -> list[np.ndarray]:
        # A weight that is lost in the noise would make a long step of noise.
        weights, design = (
            np.maximum(total["weights"], 3 * self.noise["weights"]),
            self.model.design(),
        )
        shifts = np.linalg.lstsq(design.T * weights @ design, total["pulls"], 1e-12)[0]
        return self.model.replace(self.model.vectors + shifts).sets


def _check_cells(sizes: tuple[int, ...], features: int) -> None:
    """Refuse sets whose cells can't be listed, each with its centroid and its protocentroids."""
    cells = math.prod(sizes)
    limit = MAX_LISTED_VALUES // max(sum(sizes), features)
    if cells > limit:
        raise FedkrError(
            f"fuzzy weighs every row against every cell. These sets make {cells:,} cells, past its "
            f"limit of {limit:,} for such a model. Use fewer sets, or --strategy exact."
        )
