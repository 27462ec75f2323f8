"""A range of sizes, their indices, and stability."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.cluster import KMeans

import fedkr
from fedkr.core.em.k_means import KMeansModel as KMeansModel
from fedkr.core.model import Model
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.privacy.resamples import make_resampler
from fedkr.storage.model_file import SavedModel
from fedkr.study.verdicts import has_no_clusters
from simulations import simulate
from tests.support import RealSites, as_sites, federate

RNG = np.random.default_rng(0)
GROUPS = RNG.integers(3, size=300)
X = 8 * np.eye(3, 4)[GROUPS] + RNG.normal(size=(300, 4)) + 1000
HEART = {
    "features": "age,blood_pressure,cholesterol,max_heart_rate,st_depression",
    "categorical": "sex,chest_pain,blood_sugar,ecg,angina",
    "na": "cholesterol=0",
    "scale": "standard",
}


def study(x, **options):
    simulate(np.array_split(x, 3), out="run", overwrite=True, **options)
    return pd.read_csv("run/sets.csv", dtype={"sets": str}).set_index("sets")


def assert_as_scikit_learn(table, path):
    for sets, line in table.iterrows():
        labels = fedkr.load(path, sets=sets).predict(X)
        wanted = (
            metrics.silhouette_score(X - 1000, labels, metric="sqeuclidean"),
            metrics.calinski_harabasz_score(X, labels),
            metrics.davies_bouldin_score(X - 1000, labels),
        )
        assert (line.silhouette, line.calinski_harabasz, line.davies_bouldin) == pytest.approx(
            wanted
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"sets": "2..4"},
        {"sets": "2..4", "secure": True, "codec": "compact"},
        {"sets": "3,2x2", "secure": True},
        {"sets": "3,2x2", "aggregator": "product"},
        {"sets": "2..4", "strategy": "mixture", "covariance": "diag", "secure": True},
    ],
)
def test_the_indices_are_scikit_learns_and_the_true_size_is_chosen(options):
    table = study(X, min_cluster_size=1, **options)
    assert_as_scikit_learn(table, "run")
    assert table.chosen.idxmax() == "3"
    assert metrics.adjusted_rand_score(GROUPS, fedkr.load("run").predict(X)) == 1


def test_fit_gives_the_same_and_any_size_labels_rows(cli):
    pd.DataFrame(X, columns=list("abcd")).to_csv("t.csv", index=False)
    assert "3 is chosen" in cli("fit t.csv --sets 2..4 --n-init 2 --stability 5").out
    table = pd.read_csv(io.StringIO(cli("export model.npz --table sets").out), index_col="sets")
    assert_as_scikit_learn(table, "model.npz")
    assert table.stability[3] > 0.95
    assert (
        pd.read_csv(io.StringIO(cli("predict model.npz t.csv --sets 4").out)).cluster.nunique() == 4
    )
    assert "Choose from 2, 3, 4" in cli("predict model.npz t.csv --sets 5", 1).err
    cli("report model.npz --sets 4 --title Board")
    page = Path("report.html").read_text("utf-8")
    assert "<h1>Board</h1>" in page and "fall into 4 clusters" in page and "3 is chosen" in page


@pytest.mark.slow
@pytest.mark.notes("find no clusters", "not stable")
def test_masks_change_neither_a_size_nor_its_stability(rng):
    x, options = rng.normal(size=(200, 3)), {"sets": "2..3", "stability": 3, "scale": "standard"}
    masked, plain = study(x, secure=True, **options), study(x, **options)
    assert masked.inertia.tolist() == pytest.approx(plain.inertia.tolist(), rel=0.01)
    assert has_no_clusters(SavedModel.load("run").study)


@pytest.mark.sampled(1)
@pytest.mark.notes("not stable", "no distinct groups")
@pytest.mark.parametrize(
    ("x", "options", "low", "high"),
    [
        (X, {"sets": 3, "secure": True}, 0.95, 1),
        (X, {"sets": 3, "strategy": "mixture"}, 0.95, 1),
        (RNG.normal(size=(600, 10)), {"sets": 4, "secure": True}, 0, 0.5),
        (RNG.random((2000, 2)), {"sets": "2x2"}, 0.9, 1),
    ],
)
def test_stability(x, options, low, high):
    assert low < study(x, stability=8, tol=1e-5, **options).stability.item() <= high
    assert low < pd.read_csv("run/clusters.csv").stability.mean() <= high


def test_the_floor_counts_distinct_rows_of_a_resample():
    model = KMeansModel(Model.from_sets([np.array([[0.0], [10.0]])]), np.array([-1]))
    total = model.measure(
        RowsWithGaps(np.array([[0.0], [2], [9]]), np.array([1, 2, 5])), min_cluster_size=2
    )
    assert total["known"].tolist() == [[3], [0]] and total["sums"].tolist() == [[4], [0]]


def test_the_weights_are_poisson_and_follow_the_secret():
    sample = RowsWithGaps(np.arange(20_000.0)[:, None])
    one, again, other = (make_resampler(sample, bytes([key]) * 32)(1) for key in (1, 1, 2))
    assert np.array_equal(one.raw, again.raw) and not np.array_equal(one.raw, other.raw)
    shares = np.bincount(one.weights.astype(int))[1:4] / 20_000
    np.testing.assert_allclose(shares, np.exp(-1) / [1, 2, 6], atol=0.01)


@pytest.mark.notes("not stable", "no distinct groups")
def test_real_sites_draw_from_a_secret_that_lasts(rng, monkeypatch):
    def stability(**more):
        options = {"sets": 4, "stability": 2, "rounds": 2, "out": "run"} | more
        federate(sites, grid=RealSites, **options)
        return SavedModel.load("run").study.result_for().cluster_stability

    sites = as_sites(*np.split(rng.normal(size=(150, 5)), 3))
    first = stability()
    assert stability(resume=True) == first
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("other").absolute()))
    assert stability(resume=True) != first


@pytest.mark.notes("This simulation draws", "Expect noise", "Left out under --epsilon")
def test_under_noise_a_range_stays_in_its_budget_and_names_what_is_left_out(cli):
    np.save("x.npy", np.tile(X - 1000, (10, 1)))
    private = "--epsilon 20 --bounds -4:12 --clients 3 --stability 5 --out run"
    assert "Stability:" in cli(f"simulate --data x.npy --sets 2..5 {private}").err
    config = json.loads(Path("run/config.json").read_text())
    assert config["sets"] == "3" and config["privacy"]["epsilon_spent"] <= 20 + 1e-9
    assert not Path("run/profile.csv").exists() and len(SavedModel.load("run").size_range) == 4
    cli("report run")
    assert "has no budget" in Path("report.html").read_text("utf-8")


@pytest.mark.notes("have missing values", "mean in place of")
def test_heart_under_masks(outside_data):
    folder = outside_data / "heart"
    simulate(folder, sets="2..5", stability=20, missing="mean", secure=True, out="run", **HEART)
    table, saved = pd.read_csv("run/sets.csv"), SavedModel.load("run")
    frame = pd.concat([pd.read_csv(path, na_values="?") for path in sorted(folder.glob("*.csv"))])
    columns = [frame.replace({"cholesterol": {0: np.nan}})[HEART["features"].split(",")]]
    for name in HEART["categorical"].split(","):
        columns.append(pd.get_dummies(frame[name]).astype(float).where(frame[name].notna(), axis=0))
    x = saved.scaling.transform(saved.scaling.fill_gaps(np.hstack(columns)))
    best = [KMeans(k, n_init=30, random_state=0).fit(x).inertia_ for k in table.sets]
    assert (table.inertia < 1.002 * np.array(best)).all()
    assert (table.stability > 0.85).tolist() == [True, False, False, False]
