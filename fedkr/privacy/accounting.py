"""The budget, kept as zero-concentrated differential privacy (Bun and Steinke 2016).

A release's cost is a number ρ, and costs add up. That holds even where each is chosen in the
light of earlier releases, as long as their sum stays under a fixed cap (Feldman and Zrnic 2021).
"""

import math
from functools import lru_cache

# Kairouz, Liu and Steinke (2021) bound a sum of n discrete Gaussians as one Gaussian, up to
# τ < 10·n·exp(-π²σ²). From this scale on that is under 1e-60, which a release's slack covers.
MIN_NOISE_SCALE = 4.0


def epsilon_from_rho(rho: float, delta: float) -> float:
    """By Canonne, Kamath and Steinke (2020). Every order gives a true bound."""

    from scipy.optimize import minimize_scalar  # slow to load, and only --epsilon needs it

    def at_order(log_excess: float) -> float:
        excess = math.exp(log_excess)  # the Rényi order, less 1
        log_order = math.log1p(excess)
        return (1 + excess) * rho - (math.log(delta) + log_order) / excess + log_excess - log_order

    if not rho:
        return 0.0
    return max(0.0, float(minimize_scalar(at_order, bounds=(-25, 25), method="bounded").fun))


@lru_cache(maxsize=64)
def rho_for(epsilon: float, delta: float) -> float:
    """The most that may be spent. It is rounded down."""
    from scipy.optimize import brentq

    most = math.log(2 * epsilon + 2)
    log_rho = brentq(
        lambda t: epsilon_from_rho(math.exp(t), delta) - epsilon, -40, most, xtol=1e-12
    )
    return math.exp(log_rho) * (1 - 1e-9)


def site_noise_scale(sensitivity: float, rho: float, honest: int) -> float:
    """The noise that each site adds, so that that of any `honest` sites is enough."""
    return max(MIN_NOISE_SCALE, sensitivity / math.sqrt(2 * rho * honest))
