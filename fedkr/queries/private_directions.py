"""Find, under --epsilon, the directions in which the rows vary most (Dwork et al. 2014)."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import LENGTH_MARGIN, Field, QueryContext, Total
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

# The most features for which a site gives a scatter matrix, whose size grows with their square.
MAX_SCATTER_FEATURES = 2048
# The steps in a direction's length of 1. A site's sum of products of two is then exact.
_DIRECTION_STEPS = 2.0**13


@dataclass(frozen=True, eq=False)
class Scatter(Total):
    """Sum the outer products of the rows' directions from their centroids, each of length 1."""

    protections = (Protection.NOISY,)
    purpose = "main directions"
    parts_cancel = True

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the upper triangle of the scatter matrix, flat."""
        n_features = context.model.features
        if n_features > MAX_SCATTER_FEATURES:
            raise BadMessage("it asks for too many values")
        n_entries = n_features * (n_features + 1) // 2
        return [Field("scatter", (n_entries,), bound=1.0)]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Compute the site's scatter. A row that lies at its centroid adds nothing."""
        rows = site.rows
        model = site.model
        scatter = np.zeros((model.features, model.features))
        for span in rows.spans():
            residuals = rows.take(span) - model.compose(site.codes[:, span])
            residuals *= rows.known_mask(span)
            # With a largest entry of 1, a row's length can neither overflow nor underflow.
            residuals /= np.abs(residuals).max(axis=1, keepdims=True)
            lengths = np.sqrt(np.einsum("ij,ij->i", residuals, residuals)) * LENGTH_MARGIN
            directions = residuals * (_DIRECTION_STEPS / lengths)[:, None]
            steps = np.trunc(np.nan_to_num(directions))
            scatter += steps.T @ steps

        flat_indices, weights = _upper_triangle(model.features)
        return {"scatter": scatter.ravel()[flat_indices] * weights / _DIRECTION_STEPS**2}

    @staticmethod
    def to_matrix(scatter: Array, n_features: int) -> Array:
        """Unfold the flat field into a symmetric matrix of shape (n_features, n_features)."""
        flat_indices, weights = _upper_triangle(n_features)
        upper = np.zeros((n_features, n_features))
        upper.flat[flat_indices] = scatter / weights
        return upper + np.triu(upper, 1).T


@lru_cache(maxsize=1)
def _upper_triangle(n_features: int) -> tuple[Array, Array]:
    """Return the flat indices of a square matrix's upper triangle, and a weight for each.

    An entry off the diagonal stands for two, so that a row's part keeps its length of 1.
    """
    i, j = np.triu_indices(n_features)
    return i * n_features + j, np.where(i == j, 1, math.sqrt(2))
