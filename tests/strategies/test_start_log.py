"""A run that is stopped in its start goes on from there."""

from pathlib import Path

import numpy as np
import pytest

from fedkr import FedkrError
from simulations import simulate
from strategies.aggregation.base import FederatedSiteAggregator
from strategies.server.start_log import StartLog
from tests.support import blobs

pytestmark = pytest.mark.usefixtures("narrow_trials", "shared_searches")
OPTIONS = {"strategy": "mixture", "sets": 3, "rounds": 2, "profile": "off"}


@pytest.fixture
def asked(monkeypatch):
    """The trials' queries. One past `asked.most` stops the run."""

    class Asked(list):
        most = np.inf

    ask, queries = FederatedSiteAggregator.ask, Asked()

    def counting(aggregator, query, arrays):
        if len(queries) >= queries.most:
            raise KeyboardInterrupt
        queries.append(query)
        return ask(aggregator, query, arrays)

    monkeypatch.setattr(FederatedSiteAggregator, "ask", counting)
    return queries


def stop_after(trips, asked, sites, **options):
    asked.clear()
    asked.most = trips
    with pytest.raises(KeyboardInterrupt):
        simulate(sites, out="run", **OPTIONS, **options)
    asked.clear()
    asked.most = np.inf


@pytest.mark.parametrize("secure", [False, True])
def test_a_resume_asks_only_what_is_left(secure, asked):
    sites = np.split(blobs(150)[0], 3)
    unbroken, trips = simulate(sites, secure=secure, **OPTIONS), len(asked)
    stop_after(20, asked, sites, secure=secure)
    resumed = simulate(sites, out="run", resume=True, secure=secure, **OPTIONS)
    assert len(asked) == trips - 20 > 0
    np.testing.assert_allclose(resumed.log_likelihood, unbroken.log_likelihood, rtol=1e-6)
    assert 0 < resumed.trips.iloc[-1] - unbroken.trips.iloc[-1] <= 8  # the handshake comes twice
    assert not Path("run/start.npz").exists()


def test_other_rows_get_none_of_the_logged_answers(asked):
    x = blobs(150)[0]
    stop_after(20, asked, np.split(x, 3))
    x[:, 0] = x[::-1, 0].copy()  # which leaves each column's moments as they were
    resumed, trips = simulate(np.split(x, 3), out="run", resume=True, **OPTIONS), len(asked)
    fresh = simulate(np.split(x, 3), **OPTIONS)
    assert len(asked) == 2 * trips
    assert resumed.log_likelihood.tolist() == fresh.log_likelihood.tolist()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda sites: sites[:3], "3 is not connected"),
        (lambda sites: [*sites, sites[0] + 1], "nobody joins late"),
        (lambda sites: [*sites[:3], sites[3][1:]], "data of some site has changed"),
    ],
)
def test_under_masks_a_stopped_start_refuses_other_sites_or_rows(change, words, asked):
    sites = np.split(blobs(160)[0], 4)
    stop_after(8, asked, sites, secure=True)
    with pytest.raises(FedkrError, match=words):
        simulate(change(sites), out="run", resume=True, secure=True, **OPTIONS)
    assert not asked


def test_the_log_ends_at_the_first_question_that_differs():
    first, second = StartLog(), StartLog()
    for question in range(12):
        first.answer(np.array([question]), lambda: {"total": np.array("old")})
    second.restore(first.arrays())
    questions = [*range(10), 99, 11]
    found = [second.answer(np.array([q]), lambda: {"total": np.array("new")}) for q in questions]
    assert [own["total"] for own in found] == ["old"] * 10 + ["new"] * 2
