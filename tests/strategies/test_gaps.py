"""--missing keep."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from fedkr import FedkrError, KhatriRaoKMeans, load
from fedkr.core.em.k_means import KMeansModel as KMeansModel
from fedkr.core.model import Model
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.protocol.body import read_body
from simulations import fit_federated, simulate
from tests.support import all_centroids, as_sites, blobs, federate

pytestmark = pytest.mark.usefixtures("shared_searches")


def nearest(x, centres):
    return np.nansum((x[:, None] - centres) ** 2, axis=2).argmin(axis=1)


def with_gaps(x, share=0.3, seed=0):
    gaps = np.random.default_rng(seed).random(x.shape) < share
    gaps[:, 0] &= ~gaps[:, 1:].all(axis=1)
    return np.where(gaps, np.nan, x)


def panels(seed=0):
    """Six sites, each of which lacks 9 of 16 columns; the labels; and the true centres' ARI."""
    rng = np.random.default_rng(seed)
    centres, labels = 2 * rng.normal(size=(5, 16)), rng.integers(5, size=600)
    x = centres[labels] + rng.normal(size=(600, 16))
    for site in range(6):
        x[100 * site : 100 * site + 100, (3 * site + np.arange(9)) % 16] = np.nan
    frames = np.split(x, 6)
    sites = [pd.DataFrame(own).add_prefix("c").dropna(axis=1) for own in frames]
    return sites, x, labels, adjusted_rand_score(labels, nearest(x, centres))


@pytest.mark.parametrize("sizes", [(4,), (3, 2), (2, 2, 2)])
def test_a_step_is_least_squares_on_each_columns_known_values(sizes):
    rng = np.random.default_rng(0)
    x, sets = with_gaps(rng.normal(size=(200, 3))), [rng.normal(size=(n, 3)) / 2 for n in sizes]
    model = KMeansModel(Model.from_sets(sets), np.full(3, -1))
    labels = nearest(x, all_centroids(sets, "sum"))
    stepped = model.m_step(model.measure(RowsWithGaps(x))).model.centroids()[labels]
    design = np.hstack(
        [np.eye(n)[i] for n, i in zip(sizes, np.unravel_index(labels, sizes), strict=True)]
    )
    for column, found in zip(x.T, stepped.T, strict=True):
        known = ~np.isnan(column)
        fitted = design[known] @ np.linalg.lstsq(design[known], column[known], rcond=None)[0]
        np.testing.assert_allclose(found[known], fitted, atol=1e-9)


def test_a_value_that_too_few_rows_of_a_cluster_have_stays_home():
    x = np.array([[0, 7], [1, np.nan], [2, np.nan], [100, 3], [101, 4]], float)
    model = KMeansModel(Model.from_sets([np.array([[0.0, 0], [100, 0]])]), np.full(2, -1))
    sums = model.measure(RowsWithGaps(x), min_cluster_size=2)
    assert (sums["known"].tolist(), sums["sums"].tolist()) == ([[3, 0], [2, 2]], [[3, 0], [1, 7]])


@pytest.mark.slow
@pytest.mark.notes("a site lacks")
@pytest.mark.parametrize("options", [{}, {"secure": True}, {"codec": "compact"}])
def test_sites_with_different_panels_find_the_true_clusters(options):
    sites, _, labels, best = panels()
    model = fit_federated(sites, sets=5, missing="keep", rounds=3, **options)
    assert adjusted_rand_score(labels, model.labels_) > best - 0.03


def test_so_does_the_estimator_and_its_saved_copy():
    _, x, labels, best = panels(1)
    model = KhatriRaoKMeans(5, missing="keep", random_state=0).fit(x)
    assert adjusted_rand_score(labels, model.labels_) > best - 0.03
    residuals = x - model.cluster_centers_[model.labels_]
    assert model.inertia_ == pytest.approx(np.nansum(residuals**2)) == -model.score(x)
    model.save("model.npz")
    assert load("model.npz").predict(x).tolist() == nearest(x, model.cluster_centers_).tolist()
    assert model.transform(x).argmin(axis=1).tolist() == model.labels_.tolist()


@pytest.mark.parametrize("secure", [False, True])
def test_without_gaps_nothing_changes(secure):
    sites = np.split(blobs()[0], 3)
    usual, kept = (simulate(sites, sets="3x2", secure=secure, missing=m) for m in ("error", "keep"))
    assert kept.inertia.tolist() == usual.inertia.tolist()


@pytest.mark.sampled(1)
@pytest.mark.notes(
    "a site lacks",
    "there is no column",
    "decides the clusters",
    "the same units",
    "have missing values",
)
@pytest.mark.parametrize("command", ["fit sites", "simulate --data sites --secure"])
def test_a_value_that_no_row_supports_is_blank(cli, command):
    Path("sites").mkdir()
    Path("sites/a.csv").write_text("x,y,g\n" + "0,5,u\n1,7,u\n" * 3)
    for name in "bc":
        Path(f"sites/{name}.csv").write_text("x\n" + "0\n1\n100\n101\n" * 3)
    said = cli(f"{command} --missing keep --categorical g --sets 2 --out model").err
    assert "has no 'y', 'g'" in said
    centres = pd.read_csv(io.StringIO(cli("export model").out)).sort_values("x")
    assert centres.x.tolist() == pytest.approx([0.5, 100.5])
    assert centres.y.iloc[0] == pytest.approx(6) and centres.iloc[1][["y", "g", "g=u"]].isna().all()
    labelled = pd.read_csv(io.StringIO(cli("predict model sites/b.csv").out))
    assert labelled.cluster.tolist() == centres.cluster.repeat(2).tolist() * 3
    cli("report model")
    assert "A blank is a value that no row supports" in Path("report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.notes("have missing values", "Without offsets", "differ greatly")
@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("options", [{"sets": "3x2"}, {"sets": 3, "strategy": "mixture"}])
@pytest.mark.usefixtures("narrow_trials")
def test_a_run_with_everything_resumes_as_an_unbroken_one(secure, options):
    x = with_gaps(blobs(150)[0], 0.02)
    sites = [own + 30 * at for at, own in enumerate(np.split(x, 3))]
    options = options | {"missing": "keep", "site_effects": True, "secure": secure, "holdout": 0.1}
    unbroken = simulate(sites, rounds=3, **options)
    simulate(sites, rounds=1, out="run", **options)
    resumed = simulate(sites, rounds=3, out="run", resume=True, **options)
    columns = ["inertia", "holdout_inertia"]
    np.testing.assert_allclose(resumed[columns], unbroken[columns], rtol=1e-6)
    assert load("run")._has_offsets


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"strategy": "fkm"}, "needs the strategy exact or mixture"),
        ({"sets": "2x2", "aggregator": "product"}, "sums only"),
    ],
)
def test_what_cannot_keep_gaps_says_so(options, words):
    with pytest.raises(FedkrError, match=words):
        simulate(missing="keep", **options)


@pytest.mark.notes("have missing values", "This simulation draws", "Expect noise")
def test_under_noise_kept_gaps_beat_filled_ones():
    x, labels = blobs(6000, 8)
    x = with_gaps(x, 0.5)
    options = {"sets": 6, "epsilon": 20, "bounds": "-12:12", "rounds": 12, "clients": 3}
    found = {way: fit_federated(x, missing=way, **options).labels_ for way in ("keep", "mean")}
    kept, filled = (adjusted_rand_score(labels, own) for own in found.values())
    assert kept > filled + 0.05, (kept, filled)


def test_small_sample_weights_leave_no_centre_blank():
    x = np.array([[0, 0], [1, np.nan], [9, 9], [10, 8]])
    model = KhatriRaoKMeans(2, missing="keep", init=[[0, 0], [9, 9]])
    model.fit(x, sample_weight=np.full(4, 0.01)).save("model.npz")
    assert not load("model.npz")._loaded_model.unsupported_by_protocentroid.any()


def test_a_sites_only_value_in_a_column_reaches_no_reply():
    def replies(value):
        x = blobs(90)[0]
        x[:30, 1] = np.nan
        x[3, 1] = value
        grid = federate(as_sites(*np.split(x, 3)), sets=2, rounds=2, missing="keep")[1]
        return [read_body(reply.content) for _, reply in grid.log[3:]]  # the greeting has a hash

    assert replies(1.25) == replies(-3.5)


@pytest.mark.notes("have missing values")
@pytest.mark.parametrize("secure", [False, True])
def test_gaps_take_few_more_trips_and_end_as_the_pooled_fit_does(secure, rng):
    x = 3 * rng.normal(size=(5, 8))[rng.integers(5, size=1200)] + rng.normal(size=(1200, 8))
    gappy = with_gaps(x, 0.1)
    options = {"sets": 5, "missing": "keep", "tol": 1e-4, "secure": secure, "profile": "off"}
    whole, kept = (simulate(np.split(own, 4), **options).iloc[-1] for own in (x, gappy))
    assert kept.trips <= 3 * whole.trips
    assert kept.bytes_down + kept.bytes_up <= 10 * (whole.bytes_down + whole.bytes_up)
    pooled = KhatriRaoKMeans(5, missing="keep", random_state=0).fit(gappy)
    assert kept.inertia <= 1.002 * pooled.inertia_


def test_on_groups_of_rows_a_model_has_the_rows_inertia_less_a_constant(rng):
    groups = [with_gaps(centre + rng.normal(size=(30, 3))) for centre in 50 * np.eye(3)]
    means = np.array([np.nanmean(own, axis=0) for own in groups])
    counts = np.array([(~np.isnan(own)).sum(axis=0) for own in groups])
    within = sum(np.nansum((own - mean) ** 2) for own, mean in zip(groups, means, strict=True))
    model = KMeansModel(Model.from_sets([np.array([[7.0, 3, 1]])]), np.full(3, -1))
    total = model.measure(RowsWithGaps.from_group_means(means, counts))
    assert total["loss"] + within == pytest.approx(np.nansum((np.vstack(groups) - [7, 3, 1]) ** 2))
    stepped = model.m_step(total).model.vectors[0]
    np.testing.assert_allclose(stepped, np.nanmean(np.vstack(groups), axis=0))
