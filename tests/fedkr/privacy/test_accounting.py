import math

import numpy as np
import pytest
from scipy.stats import norm

from fedkr.privacy.accounting import MIN_NOISE_SCALE, epsilon_from_rho, rho_for
from fedkr.privacy.mechanism import BoundedStatistic, GaussianMechanism
from fedkr.privacy.noise import secure_noise

LEVELS = [(0.01, 1e-9), (0.1, 1e-4), (1, 1e-6), (4, 1e-6), (50, 1e-12)]


def exact_delta(rho, epsilon):
    """Of a Gaussian mechanism, by Balle and Wang (2018)."""
    mu = math.sqrt(2 * rho)
    return norm.cdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * norm.cdf(-mu / 2 - epsilon / mu)


@pytest.mark.parametrize(("epsilon", "delta"), LEVELS)
def test_the_budget_is_safe_and_nearly_tight(epsilon, delta):
    rho = rho_for(epsilon, delta)
    assert exact_delta(rho, epsilon) <= delta < exact_delta(1.4 * rho, epsilon)


@pytest.mark.parametrize(("epsilon", "delta"), LEVELS)
def test_it_agrees_with_opendp(epsilon, delta):
    pytest.importorskip("opendp")
    from opendp import combinators, domains, measurements, metrics, mod

    mod.enable_features("contrib")
    space = domains.atom_domain(T="f64", nan=False), metrics.absolute_distance(T="f64")
    gaussian = measurements.make_gaussian(*space, (2 * rho_for(epsilon, delta)) ** -0.5)
    theirs = combinators.make_zCDP_to_approxDP(gaussian).map(1.0).epsilon(delta)
    assert theirs == pytest.approx(epsilon, rel=1e-4)
    assert epsilon_from_rho(gaussian.map(1.0), delta) == pytest.approx(theirs, rel=1e-4)


def test_a_sum_of_the_smallest_discrete_gaussians_costs_what_one_gaussian_does():
    """The Rényi divergence of order 2, from the exact distribution."""
    one = np.exp(-(np.arange(-70, 71) ** 2) / (2 * MIN_NOISE_SCALE**2))
    total = np.convolve(np.convolve(one, one), one) / one.sum() ** 3
    divergence = math.log((total[100:-100] ** 2 / total[99:-101]).sum())
    assert divergence == pytest.approx(2 / (2 * 3 * MIN_NOISE_SCALE**2), rel=1e-9)


@pytest.mark.parametrize(("sites", "colluding"), [(3, 0), (3, 2), (1000, 10)])
def test_the_honest_sites_noise_is_enough_alone(sites, colluding):
    statistics = [BoundedStatistic("a", 500, 3.0, 1), BoundedStatistic("b", 1, 1e-9, 0.02)]
    parts = GaussianMechanism(statistics, 0.05, sites, colluding).calibrated.values()
    cost = sum(p.sensitivity**2 / (2 * (sites - colluding) * p.noise_scale**2) for p in parts)
    assert cost == pytest.approx(0.05)


def test_secure_noise_is_whole_fresh_and_of_its_scale():
    pytest.importorskip("opendp")
    np.random.seed(0)
    first = secure_noise(np.full(4000, 10**9), 50.0) - 10**9
    np.random.seed(0)
    assert (first != secure_noise(np.zeros(4000, int), 50.0)).mean() > 0.9
    assert (first.dtype, abs(first.mean()) < 6, 45 < first.std() < 55) == (np.int64, True, True)
