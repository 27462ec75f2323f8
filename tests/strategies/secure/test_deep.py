"""--secure covers the deep strategies."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord
from scipy.stats import chisquare

from fedkr import FedkrError
from fedkr.core.metrics import label_scores
from fedkr.protocol.body import SCORE_RECORD, read_body
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations import fit_federated
from strategies import make_strategy
from tests.support import SpyGrid, as_sites, federate, in_turn, on_a_ring

pytest.importorskip("torch")

from fedkr.deep.architecture import Architecture
from strategies.deep import FederatedDeepClustering

X, Y = on_a_ring()
SITES = as_sites(*np.split(X, [1, 60, 60, 150]))
TINY = {"hidden": "64,48", "latent": 3, "sets": "3x2", "batch_size": 64, "n_init": 3}


def one_round(joint, **options):
    rng = np.random.default_rng(0)
    start = Architecture(2, (64, 48), 3, factor_outer=True).initial_weights(X.mean(0), 4.0, rng)
    start += [rng.normal(0, 0.1, (size, 3)) for size in (3, 2)] * joint
    options |= TINY | {"pretrain_rounds": 1 if joint else 3, "local_steps": 3}
    strategy = make_strategy(settings := Settings(data="own", clients=len(SITES), **options))
    with server_identity(1):
        grid = SpyGrid(SITES, settings)
        messages = strategy.configure_train(2, ArrayRecord(start), None, grid)
        arrays, _ = strategy.aggregate_train(2, grid.send_and_receive(messages))
    pairs = zip(arrays.to_numpy_ndarrays(), start, strict=True)
    return np.concatenate([(new - old).ravel() for new, old in pairs]), strategy, grid


@pytest.mark.notes("fewer rows than min-cluster-size")
@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("method", ["dkm", "idec", "neighbours"])
def test_a_round_changes_the_model_as_an_open_one_does(method, joint):
    (hidden, ours, _), (seen, theirs, _) = (
        one_round(joint, strategy=method, secure=secure) for secure in (True, False)
    )
    assert np.abs(hidden - seen).max() < 1e-3 * np.abs(seen).max()
    for loss in theirs.loss_names(2):
        assert ours.current_round.scores.total(loss) == pytest.approx(
            theirs.current_round.scores.total(loss)
        )
    if method == "idec" and joint:
        np.testing.assert_allclose(ours.state.frequencies, theirs.state.frequencies, rtol=1e-4)


def test_changes_that_overflow_are_asked_for_again(monkeypatch):
    expected, ask = (
        one_round(False, strategy="dkm", secure=True)[0],
        FederatedDeepClustering._phase_query,
    )
    monkeypatch.setattr(
        FederatedDeepClustering,
        "_phase_query",
        lambda *a: replace(q := ask(*a), largest_change=q.largest_change / 1e4),
    )
    changes, _, grid = one_round(False, strategy="dkm", secure=True)
    np.testing.assert_allclose(changes, expected, atol=1e-7)
    assert len(in_turn(grid, "Training")) == 2 * len(SITES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "neighbours", "codec": "compact", "holdout": 0.1},
        {"strategy": "idec", "aggregator": "product"},
        {"strategy": "dkm", "sets": 6, "freeze_encoder": True},
    ],
)
def test_it_finds_the_clusters(options):
    model = fit_federated(np.split(X, 3), secure=True, rounds=12, **TINY | options)
    assert label_scores(model.labels_, Y)["acc"] > 0.98


@pytest.mark.notes("No rows fall in")
def test_every_reply_is_masked_and_a_resume_changes_nothing():
    def kill(reply, site):
        if reply.metadata.group_id == "5":
            raise KeyboardInterrupt
        return reply

    options = TINY | {"strategy": "neighbours", "secure": True, "rounds": 6, "local_steps": 4}
    options |= {"pretrain_rounds": 2, "min_cluster_size": 1}
    rows, grid = federate(SITES, out="whole", **options)
    replies = [reply.content for sent, reply in grid.log if sent.metadata.message_type != "query"]
    assert {key for reply in replies for key in read_body(reply)} == {"round", "serial", "masked"}
    assert {key for reply in replies for key in read_body(reply, SCORE_RECORD)} == {"masked"}
    empty_site = b"".join(read_body(reply)["masked"] for reply in replies[2 :: len(SITES)])
    assert chisquare(np.bincount(np.frombuffer(empty_site, np.uint8))).pvalue > 1e-9
    with pytest.raises(KeyboardInterrupt):
        federate(SITES, kill, out="run", **options)
    resumed = federate(SITES, out="run", resume=True, **options)[0]
    assert [row["inertia"] for row in resumed] == [row["inertia"] for row in rows]
    assert Path("run/model.npz").read_bytes() == Path("whole/model.npz").read_bytes()


@pytest.mark.parametrize("fault", [{"n_weights": 1}, {"with_links": 1}, {"with_frequencies": 1}])
def test_sites_of_every_size_refuse_a_bad_question_alike(monkeypatch, fault):
    ask, answers = FederatedDeepClustering._phase_query, []
    monkeypatch.setattr(
        FederatedDeepClustering, "_phase_query", lambda *a: replace(ask(*a), **fault)
    )
    deliver = SpyGrid.deliver
    monkeypatch.setattr(SpyGrid, "deliver", lambda *a: answers.append(deliver(*a)) or answers[-1])
    with pytest.raises(FedkrError, match="does not fit"):
        one_round(True, strategy="neighbours", secure=True, min_cluster_size=70)
    reasons = [reply.error.reason for reply in answers if reply.has_error()]
    assert reasons == ["it does not fit this site's network"] * len(SITES)


@pytest.mark.slow
def test_neighbours_on_copies_of_a_few_rows():
    rng = np.random.default_rng(0)
    points, labels = 5 * rng.normal(size=(6, 8)), rng.integers(6, size=240)
    sites = np.split(points[labels], 3)
    model = fit_federated(sites, strategy="neighbours", sets="3x2", secure=True)
    assert label_scores(model.labels_, labels)["acc"] == 1
