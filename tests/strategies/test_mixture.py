"""--strategy mixture, against scikit-learn and SciPy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from fedkr.core.em.densities import GaussianDensities
from fedkr.core.em.gaussian import GaussianMixture as Gaussian
from fedkr.core.model import Model
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations import fit_federated
from strategies import make_strategy
from tests.strategies.test_doubts import notes
from tests.strategies.test_gaps import with_gaps
from tests.strategies.test_site_effects import sites_of
from tests.support import SpyGrid, as_sites, blobs

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def long_clusters():
    rng, parts = np.random.default_rng(1), []
    for rows in (500, 300, 150, 80, 50):
        axes = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        parts.append(
            4 * rng.normal(size=4) + rng.normal(size=(rows, 4)) * [4, 0.5, 0.5, 0.5] @ axes
        )
    order = rng.permutation(1080)
    return np.vstack(parts)[order], np.repeat(range(5), list(map(len, parts)))[order]


@pytest.mark.parametrize(("secure", "close"), [(False, 1e-6), (True, 1e-4)])
@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
def test_from_the_same_start_it_equals_scikit_learn(kind, secure, close):
    x = blobs()[0] / 3
    means, precision = x[:3].astype(np.float32).astype(float), 1 / x.var(axis=0)
    precisions = {
        "full": [np.diag(precision)] * 3,
        "tied": np.diag(precision),
        "diag": [precision] * 3,
    }
    start = {
        "means_init": means,
        "weights_init": np.full(3, 1 / 3),
        "precisions_init": precisions[kind],
    }
    pooled = GaussianMixture(3, covariance_type=kind, reg_covar=0, max_iter=5, tol=0, **start).fit(
        x
    )
    options = {"covariance": kind, "variance_floor": 0, "min_cluster_size": 1, "secure": secure}
    settings = Settings(data="own", clients=3, strategy="mixture", sets=3, rounds=6, **options)
    with server_identity(1):
        strategy = make_strategy(settings)
        strategy.start(SpyGrid(as_sites(*np.split(x, 3)), settings), ArrayRecord([means]), 6)
    saved = strategy.saved_model()
    np.testing.assert_allclose(saved.model.vectors, pooled.means_, atol=close)
    np.testing.assert_allclose(saved.arrays["weights"], pooled.weights_, atol=close)
    np.testing.assert_allclose(
        saved.arrays["covariances"].squeeze(), pooled.covariances_, atol=close
    )


def test_gaps_get_their_marginal_density_and_conditional_moments():
    rng = np.random.default_rng(0)
    x, covariance = with_gaps(rng.normal(size=(30, 4))), np.cov(rng.normal(size=(4, 9)))
    gaussians, uncertainty = GaussianDensities(np.stack([np.eye(4), covariance])), np.zeros((4, 4))
    densities = gaussians.log_densities(x, np.zeros((2, 4)))[:, 1]
    expected, found = gaussians.impute_gaps(1, x, np.ones(30))
    for row, density, filled in zip(x, densities, expected, strict=True):
        known, gaps = np.flatnonzero(~np.isnan(row)), np.flatnonzero(np.isnan(row))
        own, cross = covariance[np.ix_(known, known)], covariance[np.ix_(gaps, known)]
        assert density == pytest.approx(multivariate_normal(cov=own).logpdf(row[known]))
        np.testing.assert_allclose(filled[gaps], cross @ np.linalg.solve(own, row[known]))
        uncertainty[np.ix_(gaps, gaps)] += covariance[np.ix_(gaps, gaps)] - cross @ np.linalg.solve(
            own, cross.T
        )
    np.testing.assert_allclose(found, uncertainty, atol=1e-12)


@pytest.mark.slow
def test_long_clusters_are_counted_and_fitted_as_well_as_pooled():
    x, labels = long_clusters()
    model = fit_federated(np.split(x, 3), strategy="mixture", rounds=3)
    assert model.sets_ == (5,) and adjusted_rand_score(labels, model.labels_) > 0.95
    assert model.score(x) > GaussianMixture(5, n_init=10, random_state=0).fit(x).score(x) - 0.01
    assert model.rounds_.log_likelihood.iloc[-1] == pytest.approx(model.score(x) * len(x))
    assert model.predict_proba(x).argmax(axis=1).tolist() == model.labels_.tolist()


@pytest.mark.slow
def test_answers_give_latent_classes_and_k_means_says_that_it_cannot_judge():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=600)
    answers = np.where(rng.random((600, 8)) < np.where(labels, 0.9, 0.1)[:, None], "y", "n")
    frame = pd.DataFrame(answers).add_prefix("q")
    options = {"categorical": ",".join(frame), "clients": 3, "sets": "auto", "rounds": 2}
    model = fit_federated(frame, strategy="mixture", secure=True, **options)
    assert model.sets_ == (2,) and adjusted_rand_score(labels, model.labels_) > 0.95
    assert "can't judge categories" in notes(frame, **options)


@pytest.mark.slow
@pytest.mark.notes("would collapse")
def test_no_cluster_collapses_onto_a_repeated_value():
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=300) + np.repeat([0, 10], 150), rng.exponential(size=300)]
    x[rng.random(300) < 0.6, 1] = 0
    model = fit_federated(x, strategy="mixture", sets=2, clients=3, rounds=2)
    assert adjusted_rand_score(np.repeat([0, 1], 150), model.labels_) > 0.9
    floored = fit_federated(x, strategy="mixture", sets=4, clients=3, rounds=2, variance_floor=0.05)
    assert (floored.covariances_.diagonal(0, 1, 2) >= 0.0499 * x.var(axis=0)).all()


def test_few_rows_get_a_simpler_covariance_and_a_note():
    assert "so it is diag" in notes(
        blobs(60, 30)[0], strategy="mixture", sets=2, clients=2, rounds=2
    )


def test_a_cluster_that_one_row_would_dominate_gets_nothing_from_the_site():
    x = np.array([[0.0], [0.1], [0.2], [0.3], [9.0], [9.5]])
    mixture = Gaussian(
        Model.from_sets([np.array([[0.0], [9]])]), np.full(1, -1), np.full(2, 0.5), np.ones((2, 1))
    )
    sums = mixture.measure(RowsWithGaps(x), min_cluster_size=2)
    assert sums["rows"][0] == pytest.approx(4)
    assert not any(sums[name][1].any() for name in ("rows", "known", "sums", "squares"))


def test_no_product_of_two_columns_comes_from_one_row():
    x = np.random.default_rng(0).normal(size=(41, 2))
    x[:20, 0] = x[21:, 1] = np.nan
    mixture = Gaussian(
        Model.from_sets([np.zeros((1, 2))]), np.full(2, -1), np.ones(1), np.eye(2)[None]
    )
    crossed = [mixture.measure(RowsWithGaps(x), floor)["squares"][0, 1] for floor in (1, 2)]
    assert crossed == pytest.approx([x[20].prod(), 0])


@pytest.mark.slow
def test_a_run_that_chose_its_size_has_a_report(cli):
    pd.DataFrame(blobs(90, 2)[0]).add_prefix("c").to_csv("t.csv", index=False)
    cli("simulate --data t.csv --clients 2 --strategy mixture --covariance tied --out run")
    cli("report run")
    assert "BIC" in Path("report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.notes(
    "far out of line",
    "decides the clusters",
    "Without offsets",
    "differ greatly",
    "left out under --min-cluster-size",
)
@pytest.mark.parametrize("wild", [200, 1e6])
@pytest.mark.parametrize(("strategy", "shift"), [("mixture", 0), ("mixture", 5), ("exact", 5)])
def test_a_wild_value_sits_out_with_a_note(strategy, shift, wild):
    sites, labels = sites_of([[0, 1, 2]] * 3, shift)
    sites[0][0, 0] = wild
    options = {"sets": 3, "strategy": strategy, "site_effects": bool(shift), "rounds": 2}
    with pytest.warns(UserWarning, match="left out of the fit: 1"):
        model = fit_federated(
            sites, **options | ({"covariance": "diag"} if strategy == "mixture" else {})
        )
    assert adjusted_rand_score(labels[1:], model.labels_[1:]) > 0.97
    assert np.abs(model.cluster_centers_).max() < 30
