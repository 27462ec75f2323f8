"""An audit after Jagielski, Ullman and Oprea (2020): how well can a server tell a planted row?

Each release of an honest run is asked for again and again, through the ClientApp and the masks.
The auditor trusts no stated scale. It measures how far the worst row moves each total, and the
noise in it, and from those the ρ that the run really has.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from fedkr.privacy.accounting import epsilon_from_rho
from fedkr.privacy.noise import seeded_noise
from tests.cheating import Sites, honest_requests
from tests.support import as_sites

EPSILON, DELTA, FEATURES, DRAWS = 1.0, 1e-6, 6, 3000
RUN = {"sets": "3x2", "rounds": 3, "bounds": "-1:1", "colluding": 1, "delta": DELTA}
ROWS = np.random.default_rng(0).uniform(-0.9, -0.7, (3, 200, FEATURES))
PLANTED = [np.vstack([ROWS[0], np.full(FEATURES, 1e9)]), *ROWS[1:]]


def with_persons(rows):
    """Of five rows each. Any further rows are one person's."""
    sites = as_sites(*rows)
    return [replace(own, persons=np.minimum(np.arange(len(own.x)) // 5, 40)) for own in sites]


def measured_epsilon(share_of_noise, monkeypatch, planted=PLANTED, **unit):
    """A lower bound, at 99% for each total. The third site colludes, and so adds no noise."""
    run = RUN | unit
    requests = honest_requests(with_persons(ROWS), noise="secure", epsilon=EPSILON, **run)
    without, planted = (Sites(with_persons(rows), epsilon=1e6, **run) for rows in (ROWS, planted))
    draw, rho = seeded_noise(np.random.default_rng(0)), 0.0

    def totals(sites, body, share):
        shares = iter(np.repeat([share, share, 0], statistics))
        with monkeypatch.context() as patch:
            noise = "clients.protection.noisy.secure_noise"
            patch.setattr(noise, lambda values, scale: draw(values, scale * next(shares)))
            return sites.release(body)[1].unmask()

    for body in requests:
        statistics = len(without.release(body)[0].calibrated)
        exact, moved = totals(without, body, 0), totals(planted, body, 0)
        repeats = min(25, DRAWS // max(map(len, exact.values())))
        noisy = [totals(without, body, share_of_noise) for _ in range(repeats)]
        for name in exact:
            errors = np.array([own[name] - exact[name] for own in noisy], float)
            most_variance = (errors**2).sum() / chi2.ppf(0.01, errors.size)
            rho += ((moved[name] - exact[name]).astype(float) ** 2).sum() / (2 * most_variance)
    return epsilon_from_rho(rho, DELTA)


@pytest.mark.slow
@pytest.mark.notes("Expect noise")
@pytest.mark.parametrize(("share_of_noise", "holds"), [(1, True), (0.8, False)])
def test_the_audit_finds_the_claim_broken_with_a_fifth_less_noise(
    share_of_noise, holds, monkeypatch
):
    pytest.importorskip("opendp")
    at_least = measured_epsilon(share_of_noise, monkeypatch)
    assert (at_least <= EPSILON) == holds, at_least
    assert at_least > 0.8 * EPSILON  # or the planted row would be too weak a probe


@pytest.mark.slow
@pytest.mark.notes("Expect noise", "One with over")
def test_a_planted_person_of_3000_far_rows_shows_no_more_than_the_claim(monkeypatch):
    pytest.importorskip("opendp")
    planted = [np.vstack([ROWS[0], np.full((3000, FEATURES), 1e9)]), *ROWS[1:]]
    assert 0.7 * EPSILON < measured_epsilon(1, monkeypatch, planted, person="id") <= EPSILON
