"""Fit a mixture of Poisson counts, as a model of one's own. It runs pooled, open and masked.

    fedkr fit visits.csv --strategy examples/poisson.py:PoissonMixture --sets 2..5
    fedkr simulate --data sites --strategy examples/poisson.py:PoissonMixture --sets 3 --secure

Each cluster has a rate for each column, and within a cluster the columns are independent. The
likeliest rate is the weighted mean of the counts, so EM needs only the sums that every mixture
has. The search for a start, gaps, partial rounds and the study all come from fedkr.
"""

from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from fedkr import FedkrError, MixtureModel
from strategies import MixtureStrategy

# Under a rate of 0, a single count would rule its row out of the cluster for good.
MIN_RATE = 1e-6


class Poisson(MixtureModel):
    """This model is a mixture of Poisson counts, whose clusters' means are their rates."""

    @property
    def rates(self) -> NDArray[np.float64]:
        """Return the rates, of shape (n_clusters, n_columns)."""
        return np.maximum(self.means, MIN_RATE)

    def log_densities(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the log-probability of each row's known counts, of shape (n_rows, n_clusters)."""
        known = ~np.isnan(x)
        counts = np.where(known, x, 0)
        if (counts < 0).any() or (counts != np.rint(counts)).any():
            raise FedkrError(
                "A Poisson mixture needs counts: whole numbers from 0. Leave out the other "
                "columns, --scale and --site-effects, and keep any gaps with --missing keep."
            )
        log_factorials = gammaln(counts + 1).sum(axis=1, keepdims=True)
        return counts @ np.log(self.rates).T - known @ self.rates.T - log_factorials

    def split_step(self, cluster: int, rng: np.random.Generator) -> NDArray[np.float64]:
        """Return a random step by which to split a cluster. This method is optional.

        A count's deviation is the root of its rate, so a split goes by that.
        """
        rates = self.rates[cluster]
        step = 0.5 * np.sqrt(rates) * rng.normal(size=len(rates))
        return np.clip(step, -rates / 2, rates / 2)

    def m_step(self, total: dict[str, NDArray[np.float64]]) -> Self:
        """Return the next model, with its rates kept above 0. This method is optional.

        Masks round the sums, which could leave a rate just under 0.
        """
        updated = super().m_step(total)
        return updated.moved_to(updated.model.replace(updated.rates))


class PoissonMixture(MixtureStrategy):
    """This strategy fits the model across sites. Its name is the one that --strategy takes."""

    family = Poisson
