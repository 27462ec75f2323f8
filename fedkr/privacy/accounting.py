"""The budget is kept as zero-concentrated differential privacy (Bun and Steinke 2016).

A release's cost is a number ρ, and costs add up. That holds even where each is chosen in the
light of earlier releases, as long as their sum stays under a fixed cap (Feldman and Zrnic 2021).
"""

import math
from functools import lru_cache

# The least noise that a site adds, in whole units. Kairouz, Liu and Steinke (2021) bound a sum of n
# discrete Gaussians as one Gaussian, up to τ < 10·n·exp(-π²σ²). From this scale on that is under
# 1e-60, which a release's slack covers.
MIN_NOISE_SCALE = 4.0

# The best Rényi order is sought where log(order - 1) lies within these bounds.
_LOG_ORDER_BOUNDS = (-25, 25)
# log(ρ) is sought from this value up, and to this tolerance.
_MIN_LOG_RHO = -40
_LOG_RHO_TOL = 1e-12
# The ρ that is found is lowered by this share, which is far more than that tolerance.
_RHO_MARGIN = 1e-9


def epsilon_from_rho(rho: float, delta: float) -> float:
    """Convert a cost `rho` into the ε that holds with `delta`.

    The bound is by Canonne, Kamath and Steinke (2020). Every Rényi order gives a true one, so an
    inexact search for the best order can only overstate ε.
    """
    from scipy.optimize import minimize_scalar  # slow to load, and only --epsilon needs it

    def epsilon_at_order(log_excess: float) -> float:
        excess = math.exp(log_excess)  # the Rényi order, less 1
        log_order = math.log1p(excess)
        return (1 + excess) * rho - (math.log(delta) + log_order) / excess + log_excess - log_order

    if not rho:
        return 0.0
    best = minimize_scalar(epsilon_at_order, bounds=_LOG_ORDER_BOUNDS, method="bounded")
    return max(0.0, float(best.fun))


@lru_cache(maxsize=64)
def rho_for(epsilon: float, delta: float) -> float:
    """Return the most ρ that may be spent within (`epsilon`, `delta`). It is rounded down."""
    from scipy.optimize import brentq

    def overspent_epsilon(log_rho: float) -> float:
        return epsilon_from_rho(math.exp(log_rho), delta) - epsilon

    max_log_rho = math.log(2 * epsilon + 2)
    log_rho = brentq(overspent_epsilon, _MIN_LOG_RHO, max_log_rho, xtol=_LOG_RHO_TOL)
    return math.exp(log_rho) * (1 - _RHO_MARGIN)


def site_noise_scale(sensitivity: float, rho: float, n_honest_sites: int) -> float:
    """Return the scale of each site's noise, so that that of any `n_honest_sites` is enough.

    The `sensitivity` and the result are in whole units.
    """
    return max(MIN_NOISE_SCALE, sensitivity / math.sqrt(2 * rho * n_honest_sites))
