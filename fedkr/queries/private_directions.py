"""Under --epsilon: the directions in which the rows vary most (Dwork et al. 2014)."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import Field, QueryContext, Total
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

MAX_SCATTER_FEATURES = 2048
_STEPS = 2.0**13  # to a row's length; products of two, over a site's rows, are then exact


@dataclass(frozen=True, eq=False)
class Scatter(Total):
    """The sum of the outer products of the rows' directions from their centroids."""

    protections, purpose, parts_cancel = (Protection.NOISY,), "main directions", True

    def fields(self, shape: QueryContext) -> list[Field]:
        if (features := shape.model.features) > MAX_SCATTER_FEATURES:
            raise BadMessage("it asks for too many values")
        return [Field("scatter", (features * (features + 1) // 2,), bound=1.0)]

    def measure(self, site: QueriedSite) -> FieldValues:
        rows, model = site.rows, site.model
        total = np.zeros((model.features, model.features))
        for span in rows.spans():
            residuals = (rows.take(span) - model.compose(site.codes[:, span])) * rows.known_mask(
                span
            )
            residuals /= np.abs(residuals).max(axis=1, keepdims=True)
            lengths = np.sqrt(np.einsum("ij,ij->i", residuals, residuals)) * (1 + 1e-9)
            steps = np.trunc(np.nan_to_num(residuals * (_STEPS / lengths)[:, None]))
            total += steps.T @ steps
        places, weights = _triangle(model.features)
        return {"scatter": total.ravel()[places] * weights / _STEPS**2}

    @staticmethod
    def to_matrix(scatter: Array, features: int) -> Array:
        (places, weights), upper = _triangle(features), np.zeros((features, features))
        upper.flat[places] = scatter / weights
        return upper + np.triu(upper, 1).T


@lru_cache(maxsize=1)
def _triangle(features: int) -> tuple[Array, Array]:
    """Each entry off the diagonal stands for two, so that a row's part keeps its length of 1."""
    lines, columns = np.triu_indices(features)
    return lines * features + columns, np.where(lines == columns, 1, math.sqrt(2))
