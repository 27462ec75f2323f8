"""The pooled mixture, as an estimator and through `fedkr fit`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from fedkr import FedkrError, KhatriRaoKMeans, Mixture, load
from simulations import fit_federated

pytestmark = pytest.mark.notes("have missing values")


def long_clusters(rng, rows=300, clusters=3):
    """Parallel, and so near that k-means cuts across them."""
    labels = np.arange(rows) % clusters
    along, across = 4 * rng.normal(size=rows), 0.3 * rng.normal(size=rows) + 3 * labels
    return np.c_[along + across, along - across], labels


@pytest.mark.parametrize("covariance", ["full", "tied", "diag"])
@pytest.mark.usefixtures("narrow_trials")
def test_it_is_scikit_learns_fit_with_the_same_criteria(covariance, rng):
    x = rng.normal(size=(300, 3)) * [1, 2, 1] + 3.5 * np.eye(3)[np.arange(300) % 3]
    ours = Mixture(3, covariance, tol=1e-12, max_iter=2000, random_state=0).fit(x)
    theirs = GaussianMixture(3, covariance_type=covariance, tol=1e-12, reg_covar=0, max_iter=2000)
    theirs.set_params(means_init=ours.means_, weights_init=ours.weights_, random_state=0).fit(x)
    np.testing.assert_allclose(ours.means_, theirs.means_, atol=1e-3)
    np.testing.assert_allclose(ours.covariances_, theirs.covariances_, atol=1e-3)
    assert (ours.bic(x), ours.aic(x)) == pytest.approx((theirs.bic(x), theirs.aic(x)))
    assert ours.inertia_ == pytest.approx(((x - ours.means_[ours.labels_]) ** 2).sum())


@pytest.mark.sampled(1)
@pytest.mark.parametrize("sets", ["2..4", "auto"])
def test_the_bic_finds_long_clusters_and_the_file_keeps_them(sets, rng):
    x, labels = long_clusters(rng)
    model = Mixture(sets, random_state=0).fit(x)
    assert adjusted_rand_score(labels, model.labels_) == 1
    model.save("model.npz")
    np.testing.assert_array_equal(load("model.npz").predict_proba(x), model.predict_proba(x))
    if sets != "auto":
        assert load("model.npz", sets=2).bic(x) > model.bic(x)


def test_many_rows_are_searched_in_part_and_finished_whole(rng, monkeypatch):
    monkeypatch.setattr("fedkr.estimators.mixture.SEARCH_SAMPLE_ROWS", 200)
    x, labels = long_clusters(rng, 3000)
    model = Mixture(3, random_state=0).fit(x)
    means = model.means_[model.labels_[:3]]
    np.testing.assert_allclose(means, [x[labels == own].mean(axis=0) for own in range(3)], 0, 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("narrow_trials")
def test_it_equals_a_run_of_one_site_with_gaps(rng):
    x = np.c_[long_clusters(rng)[0], rng.normal(size=300)]
    x[rng.random(300) < 0.2, 2] = np.nan
    pooled = Mixture(3, missing="keep", tol=1e-10, random_state=0).fit(x)
    options = {"missing": "keep", "min_cluster_size": 1, "profile": "off"}
    run = fit_federated([x], strategy="mixture", sets=3, **options)
    assert pooled.score(x) == pytest.approx(run.score(x), rel=1e-6)


def test_from_given_means_it_keeps_their_order(rng):
    x = np.r_[rng.normal(0, 1, 50), rng.normal(20, 3, 50)][:, None]
    model = Mixture(2, init=[[15], [2]]).fit(x)
    assert model.means_.ravel() == pytest.approx([x[50:].mean(), x[:50].mean()], abs=1e-3)


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"sets": "2x2"}, "one set"),
        ({"covariance": "spherical"}, "Choose from auto, full"),
        ({"variance_floor": -1}, "at least 0"),
        ({"init": [[0, 0]]}, "give their number"),
        ({"sets": 400}, "fewer than"),
    ],
)
def test_what_it_cannot_fit_is_refused(params, words, rng):
    with pytest.raises(FedkrError, match=words):
        Mixture(**params).fit(long_clusters(rng)[0])


@pytest.mark.slow
@pytest.mark.notes("Without offsets", "differ greatly", "offsets is estimated")
@pytest.mark.usefixtures("narrow_trials")
def test_fit_makes_a_study_of_mixtures_with_categories_gaps_and_offsets(cli, rng):
    x, labels = long_clusters(rng, 360)
    site = np.arange(360) // 180
    frame = pd.DataFrame(x + 40 * site[:, None], columns=["a", "b"]).assign(site=site)
    frame["kind"] = np.where(rng.random(360) < 0.1 + 0.4 * labels, "u", "v")
    frame.loc[::17, "kind"] = None
    frame.to_csv("t.csv", index=False)
    reading = "t.csv --site site --site-effects --categorical kind --missing keep"
    said = cli(f"fit {reading} --strategy mixture --sets 2..3 --stability 2 --n-init 1").out
    assert "mixture of 3, full covariance" in said and "lowest BIC" in said
    found = pd.read_csv(io.StringIO(cli("predict model.npz t.csv --site site --details").out))
    assert adjusted_rand_score(labels, found.cluster) == 1 and found.probability.min() > 0.9
    cli("report model.npz")
    assert "How stable" in Path("report.html").read_text("utf-8")

    cli("fit t.csv --site site --strategy mixture --init model.npz --out later.npz")
    np.testing.assert_allclose(load("later.npz").means_, load("model.npz").means_, atol=0.05)


@pytest.mark.notes("no header")
@pytest.mark.usefixtures("narrow_trials")
def test_fit_chooses_a_mixtures_size_by_default(cli, rng):
    np.savetxt("t.csv", long_clusters(rng, 120, 2)[0], delimiter=",")
    assert "mixture of 2" in cli("fit t.csv --strategy mixture").out
    cli("report model.npz")
    assert ">nan" not in Path("report.html").read_text("utf-8")
    assert "need --strategy mixture" in cli("fit t.csv --covariance diag", 1).err


def test_a_loaded_mixture_takes_the_parameters_that_it_took():
    Mixture(2, random_state=0).fit(np.arange(40.0)[:, None] ** 2).save("model.npz")
    model = load("model.npz").set_params(aggregator="sum", progress=False)
    assert model.get_params().keys() >= KhatriRaoKMeans().get_params().keys()
