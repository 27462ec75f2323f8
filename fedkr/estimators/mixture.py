"""A mixture that a federated run has fitted, as an estimator."""

from typing import Any

import numpy as np

from fedkr.core.em.mixture import Mixture
from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.estimators.base import checked_weights
from fedkr.estimators.kmeans import KhatriRaoKMeans


class MixtureModel(KhatriRaoKMeans):
    """`fedkr.load` and `fit_federated` make one. Its attributes are named as scikit-learn's.

    Attributes
    ----------
    weights_, means_ : in scaled units; a category has its levels' shares among the means
    covariances_
        Of the numbers, in the shape that `covariance_type_` has in scikit-learn.
    """

    @property
    def weights_(self) -> Array:
        return self._candidate().weights

    @property
    def means_(self) -> Array:
        return self._model.vectors

    @property
    def covariance_type_(self) -> str:
        assert self._file is not None
        return str(self._file.details["mixture"])

    @property
    def covariances_(self) -> Array:
        covariances = self._candidate().covariances
        return covariances[0] if self.covariance_type_ == "tied" else covariances

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        raise FedkrError('A mixture is fitted by fit_federated(data, strategy="mixture").')

    def predict_proba(self, X: Any) -> Array:
        """Each row's probability of each cluster."""
        memberships = self._placed(self._validated(X))[1].memberships
        assert memberships is not None
        return memberships

    def score_samples(self, X: Any) -> Array:
        """The log-likelihood of each row's known values, in scaled units."""
        return -self._placed(self._validated(X))[1].losses

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood of a row."""
        scores = self.score_samples(X)
        return float(np.average(scores, weights=checked_weights(sample_weight, len(scores))))

    def _candidate(self) -> Mixture:
        mixture = super()._candidate()
        assert isinstance(mixture, Mixture)
        return mixture

    def _is_plain(self, x: Array) -> bool:
        return False
