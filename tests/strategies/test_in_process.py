"""Starts, steps and the study on the in-process aggregator, with no message and no run."""

from functools import partial

import numpy as np
import pytest
from sklearn import metrics
from sklearn.cluster import KMeans as TheirKMeans
from sklearn.mixture import GaussianMixture as TheirMixture

from fedkr.core.em.gaussian import GaussianMixture
from fedkr.core.em.k_means import KMeansModel
from fedkr.core.em.mixture import FeatureStatistics, MixtureOptions
from fedkr.core.em.start import EMStart, MeanImputedStart
from fedkr.core.model import Model
from fedkr.core.scaling import Scaling
from fedkr.queries.in_process import InProcessAggregator, PooledSite
from fedkr.queries.rough_sums import ask_trial_sums
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from fedkr.storage.schema import Schema
from fedkr.study.profile import Profiler
from fedkr.study.separation import collect_cell_moments, measure_separation
from fedkr.study.stability import mean_jaccards
from strategies.aggregation.stand_ins import DampingAnchor
from strategies.steps.pooled import PooledStep
from tests.support import all_centroids, as_sites

CENTRES = 8.0 * np.array([[0, 0, 0], [1, 0, 1], [0, 1, 1]])
NUMBERS = np.full(3, -1)  # no feature is a level


@pytest.fixture
def x(rng):
    return CENTRES.repeat(40, axis=0) + rng.normal(size=(120, 3))


def asking(x, **options):
    """Three sites, each with one of the clusters."""
    settings = Settings(missing="keep", **options)
    tables = as_sites(*np.split(x, 3))
    sites = [PooledSite(table, table.x, Schema(3), Scaling(), settings) for table in tables]
    return InProcessAggregator(lambda: sites).ask


def columns_of(x):
    return FeatureStatistics(
        NUMBERS, np.nanmean(x, axis=0), np.nanvar(x, axis=0), (~np.isnan(x)).sum(axis=0)
    )


def start(x, shapes, usual):
    return EMStart(
        measure_trials=partial(ask_trial_sums, asking(x), True),
        columns=columns_of(x),
        n_rows=len(x),
        set_sizes=shapes,
        mean_imputed_start=lambda centred: MeanImputedStart(
            [[Model.from_sets([own]) for own in usual]]
        ),
        site_effects=False,
        new_rng=partial(np.random.default_rng, 0),
    )


def in_order(centres):
    return centres[np.argsort(centres @ [1, 2, 4])]


def test_a_step_is_scikit_learns(x):
    model = Model.from_sets([x[[0, 1, 50]]])
    stepped = PooledStep(0)(model, asking(x)(Sums(), {}, model), 1, 0.0)
    wanted = TheirKMeans(3, init=model.vectors, n_init=1, max_iter=1).fit(x).cluster_centers_
    np.testing.assert_allclose(stepped.vectors, wanted, atol=1e-9)


def test_a_step_of_two_sets_is_the_least_squares_fit(x, rng):
    model = Model.from_sets([x[[0, 50]], rng.normal(size=(2, 3))])
    stepped = PooledStep(0)(model, asking(x)(Sums(), {}, model), 1, 0.0)
    cells = ((x[:, None] - all_centroids(model.sets, "sum")) ** 2).sum(axis=2).argmin(axis=1)
    design = np.hstack([np.eye(2)[cells // 2], np.eye(2)[cells % 2]])
    wanted = design @ np.linalg.lstsq(design, x)[0]
    np.testing.assert_allclose(stepped.centroids()[cells], wanted, atol=1e-6)


@pytest.mark.parametrize(("spread", "moves"), [(3.0, True), (0.0, False)])
def test_an_unused_centroid_goes_beside_a_busy_one_unless_rows_are_lacking(x, spread, moves):
    model = Model.from_sets([np.vstack([x[[0, 50]], [99, 99, 99]])])
    vectors = PooledStep(0)(model, asking(x)(Sums(), {}, model), 1, spread).vectors
    assert (np.linalg.norm(vectors[:2] - vectors[2], axis=1).min() < 0.1) == moves


def test_a_damped_step_goes_as_far_as_the_rows_are_still_there():
    anchor = DampingAnchor(np.zeros((3, 1)), np.array([10, 10, 10]))
    damped = anchor.after_step(Model.from_sets([np.full((3, 1), 8.0)]), np.array([0, 5, 12]), True)
    assert damped.vectors.ravel().tolist() == [0, 4, 8]


def test_with_many_gaps_the_start_leaves_a_poor_minimum(x, rng):
    x[:, :2][rng.random((120, 2)) < 0.15] = np.nan
    x[40:, 2] += 8 * (np.arange(80) >= 40)  # so that the last column alone tells the cluster
    poor = np.vstack([x[:40].round(0)[~np.isnan(x[:40]).any(axis=1)][:2], [4, 4, 12]])
    [best] = start(x, [(3,)], [poor]).fit_k_means().best_by_size
    wanted = np.nanmean(x.reshape(3, 40, 3), axis=1)
    np.testing.assert_allclose(
        in_order(best.cluster_model.model.vectors), in_order(wanted), atol=1e-6
    )


def test_of_close_rivals_the_start_keeps_the_one_that_fits_the_rows(x):
    poor = np.vstack([CENTRES[0] - 1, CENTRES[0] + 1, CENTRES[1:].mean(axis=0)])
    [alone] = start(x, [(3,)], [poor]).fit_k_means().best_by_size
    [best] = start(x, [(3,)], [poor, CENTRES]).fit_k_means().best_by_size
    wanted = TheirKMeans(3, init=CENTRES, n_init=1).fit(x).inertia_
    assert best.total["loss"] == pytest.approx(wanted) and alone.total["loss"] > 3 * wanted


@pytest.mark.usefixtures("narrow_trials")
def test_a_mixture_grows_to_the_size_and_the_likelihood_of_scikit_learns(x):
    one_cluster = GaussianMixture.one_cluster(columns_of(x), MixtureOptions(120, None, "diag"))
    [best] = start(x, [], []).fit_mixtures(one_cluster).best_by_size
    wanted = TheirMixture(3, covariance_type="diag", random_state=0).fit(x)
    assert best.bic == pytest.approx(wanted.bic(x), rel=1e-4)


def test_the_indices_are_scikit_learns(x):
    ask, labels = asking(x), np.arange(120) // 40
    means = x.reshape(3, 40, 3).mean(axis=1)
    [size] = measure_separation(
        ask, collect_cell_moments(ask, [KMeansModel(Model.from_sets([means]), NUMBERS)]), seed=0
    )
    wanted = (
        metrics.silhouette_score(x, labels, metric="sqeuclidean"),
        metrics.calinski_harabasz_score(x, labels),
        metrics.davies_bouldin_score(x, labels),
    )
    assert (size.silhouette, size.calinski_harabasz, size.davies_bouldin) == pytest.approx(wanted)


def test_the_true_clusters_are_stable_and_a_split_one_is_not(x):
    ask = asking(x, stability=6)
    split = TheirKMeans(5, n_init=1, random_state=0).fit(x).cluster_centers_
    each = collect_cell_moments(
        ask, [KMeansModel(Model.from_sets([own]), NUMBERS) for own in (CENTRES, split)]
    )
    true, too_many = mean_jaccards(ask, each, Settings(stability=6))
    assert true.tolist() == [1, 1, 1] and too_many.min() < 0.85


@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_profile_is_numpys(x, offset):
    x = x + offset
    profiler = Profiler(asking(x), Settings(), Schema(3), min_published=1)
    [groups] = profiler.collect_statistics(
        [KMeansModel(Model.from_sets([CENTRES + offset]), NUMBERS)]
    )
    by_cluster = x.reshape(3, 40, 3) - offset
    np.testing.assert_allclose(groups.means[:3, :3] - offset, by_cluster.mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(
        groups.squared_deviations[:3, :3] / 40, by_cluster.var(axis=1), rtol=1e-6
    )
    medians = groups.quartile_ranks[:3, :3, [1, 4]].mean(axis=2) - offset
    np.testing.assert_allclose(medians, np.median(by_cluster, axis=1), atol=0.03)
