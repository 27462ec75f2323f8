"""k-FED as published, against scikit-learn and values worked out by hand."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from fedkr import FedkrError
from fedkr.core.kfed import local_k_means, merge_centres
from fedkr.core.search.devices import make_rows
from fedkr.errors import FedkrWarning
from simulations import compare, fit_federated, simulate
from simulations.method_names import method_title
from simulations.reporting.fairness import credit_methods
from tests.cheating import OF_THE_SETUP, Sites, honest_requests
from tests.support import as_sites, blobs, federate, in_turn


def three_of_nine_clusters_a_site():
    rng = np.random.default_rng(0)
    centres = 10 * rng.normal(size=(9, 12))
    labels = [(site + np.arange(60) % 3 * 3 + site // 3) % 9 for site in range(9)]
    return [centres[own] + rng.normal(size=(60, 12)) for own in labels], np.concatenate(labels)


def test_the_server_starts_from_the_farthest_centres_by_hand():
    by_client = [np.array([[0.0], [1]]), np.array([[2.0], [10]]), np.array([[11.0], [30]])]
    # From 0, 1 and 30, Lloyd's algorithm moves 1 and then 2 over to the first cluster.
    assert merge_centres(by_client, 3).vectors.ravel().tolist() == pytest.approx([1, 10.5, 30])


@pytest.mark.parametrize("seed", range(5))
def test_the_server_equals_scikit_learn_from_a_brute_force_start(seed):
    by_client = list(np.random.default_rng(seed).normal(size=(8, 3, 4)))
    centres = np.concatenate(by_client)
    start = list(by_client[0])
    while len(start) < 7:
        start.append(max(centres, key=lambda c: min(np.linalg.norm(c - s) for s in start)))
    expected = KMeans(7, init=np.array(start), n_init=1).fit(centres).cluster_centers_
    np.testing.assert_allclose(merge_centres(by_client, 7).vectors, expected, atol=1e-9)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_a_client_finds_scikit_learns_clusters(shift):
    x = three_of_nine_clusters_a_site()[0][0] + shift
    fit = local_k_means(make_rows(x), 3, np.random.default_rng(0))
    assert fit.inertia == pytest.approx(KMeans(3, n_init=10, random_state=0).fit(x).inertia_)


def test_a_large_client_weighs_no_more_than_a_small_one():
    sites = [np.zeros((100, 1)), np.full((2, 1), 8.0)]
    for local_k, centre in ((1, 4), (None, 16 / 102)):
        model = fit_federated(sites, strategy="kfed", sets=1, local_k=local_k)
        assert model.cluster_centers_.item() == pytest.approx(centre)


@pytest.mark.notes("differ greatly")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("codec", ["float32", "compact"])
def test_it_finds_the_clusters_where_each_site_has_a_few(form, codec):
    sites, labels = three_of_nine_clusters_a_site()
    model = fit_federated(list(map(form, sites)), strategy="kfed", sets=9, local_k=3, codec=codec)
    assert adjusted_rand_score(labels, model.labels_) == 1


def test_each_client_uploads_that_many_centres_once():
    sites = as_sites(*three_of_nine_clusters_a_site()[0])
    rows, grid = federate(sites, strategy="kfed", sets=9, local_k=3)
    assert [reply["used"] for _, reply in in_turn(grid, "LocalCentres")] == [3] * 9
    assert len(rows) == 1 and not in_turn(grid, "Means")


def test_too_few_centres_are_named():
    with pytest.warns(FedkrWarning, match="sent 4 centres in all|Only 4 of the clusters") as notes:
        simulate(blobs()[0], clients=2, strategy="kfed", sets=6, local_k=2)
    assert len(notes) == 2


def test_tables_name_each_form_truly():
    options = {"budgets": 4, "only_budgets": True, "codec": "float32", "seeds": 1, "rounds": 1}
    for local_k, title in ((None, "One-shot weighted k-means"), (2, "k-FED, local-k 2")):
        results = compare(blobs()[0], methods="kfed,fkm", local_k=local_k, **options)
        assert results.method.tolist() == ["kfed", "fkm"]
        assert list(map(method_title, credit_methods(results).method)) == [title, "FkM"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"strategy": "exact", "sets": 4}, "not for exact"),
        ({"sets": "3x3"}, "one number"),
        ({"sets": "auto"}, "one number"),
        ({"budget": 9}, "one number"),
        ({"sets": 2}, "no more centres than the model"),
    ],
)
def test_what_k_fed_is_not_is_refused(options, cause):
    with pytest.raises(FedkrError, match=cause):
        simulate(**{"strategy": "kfed", "local_k": 3} | options)
    with pytest.raises(FedkrError, match="Add that to --methods"):
        compare(methods="fkm", local_k=3)


@pytest.mark.parametrize("run", [{"secure": True}, {"strategy": "fkm"}])
def test_a_site_of_another_run_uploads_no_such_centres(run):
    sites = as_sites(*np.split(blobs()[0], 3))
    masked = honest_requests(sites, sets=2, rounds=1, secure=True)[-1]
    upload = {"round": 0, "ask": "LocalCentres", "ask.0": [2]}
    world = Sites(sites, sets=2, **run)
    if "secure" in run:
        setup = {key: value for key, value in masked.items() if key in OF_THE_SETUP}
        [reply] = world.ask(setup | upload)
    else:
        reply = world._send(0, "train.start", upload)
    assert reply.error.reason == "it asks what this run does not answer"
