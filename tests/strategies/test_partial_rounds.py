"""Rounds that reach only some sites end where full ones do, for every method of totals."""

from pathlib import Path

import numpy as np
import pytest

from fedkr import KhatriRaoKMeans, load
from fedkr.core.em.gaussian import GaussianMixture as Gaussian
from fedkr.core.em.mixture import FeatureStatistics, MixtureOptions
from fedkr.core.model import Model
from fedkr.core.search.devices import make_rows_with_gaps
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.core.statistics import ClusterSums
from simulations import simulate
from simulations.engines.grids import LocalGrid
from strategies.server.run_writer import RunWriter

pytestmark = [
    pytest.mark.usefixtures("shared_searches"),
    pytest.mark.notes("have missing values", "covers only some", "still improving"),
]
CENTRES = 9.0 * np.array([[0, 0, 0], [1, 0, 1], [0, 1, 1], [1, 1, 0]])
METHODS = {
    "mixture": {"strategy": "mixture"},
    "gaps": {"missing": "keep"},
    "fuzzy": {"strategy": "fuzzy"},
}


def one_cluster_a_site(rng, gaps=False):
    sites = [CENTRES[at // 2] + at % 2 + rng.normal(size=(40, 3)) for at in range(8)]
    for rows in sites if gaps else ():
        rows[::10, 0] = np.nan
    return sites


def from_afar(sites, method, **options):
    """From a start that leaves the rounds some work."""
    missing = METHODS[method].get("missing", "error")
    start = KhatriRaoKMeans(4, init=CENTRES + 2, max_iter=1, missing=missing)
    start.fit(CENTRES + 2).save("start.npz")
    usual = {"init": "start.npz", "rounds": 24, "profile": "off"}
    return simulate(sites, **usual | METHODS[method] | options)


@pytest.mark.parametrize("partial", [{"fraction": 0.25}, {"dropout": 0.3, "quorum": 0.1}], ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_it_ends_where_the_full_run_does(method, partial, rng):
    sites = one_cluster_a_site(rng, method == "gaps")
    full = from_afar(sites, method, out="full", rounds=8)
    found = from_afar(sites, method, out="run", **partial)
    assert found.inertia.iloc[-1] == pytest.approx(full.inertia.iloc[-1], rel=1e-3)
    assert found.inertia.iloc[-1] < 0.5 * found.inertia[0]
    assert not load("run")._loaded_model.unsupported_by_protocentroid.any()
    if method == "mixture":
        np.testing.assert_allclose(load("run").weights_, 0.25, atol=1e-3)
        np.testing.assert_allclose(load("run").covariances_, load("full").covariances_, atol=1e-2)


def test_a_plug_in_takes_the_full_runs_steps_and_does_not_stop_while_it_waits(rng):
    sites = one_cluster_a_site(rng)
    full = from_afar(sites, "fuzzy", tol=1e-4)
    found = from_afar(sites, "fuzzy", tol=1e-4, fraction=0.5)
    assert found.waiting[::2].eq(4).all() and found.waiting[1::2].isna().all()
    np.testing.assert_allclose(found.objective[::2], full.objective, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("fuzzy", {"fraction": 0.5, "rounds": 5}, "round 5, the last. Only 2 rounds took a step"),
        ("mixture", {"rounds": 2}, "round 2, the last. Raise --rounds"),
        ("gaps", {"tol": 0.99}, "the last. Lower --tol"),
    ],
)
def test_a_run_that_ends_too_soon_says_so_and_how_to_go_on(method, options, words, rng):
    with pytest.warns(match=words):
        from_afar(one_cluster_a_site(rng), method, **options)


def test_under_a_fraction_tol_waits_until_every_site_has_had_a_turn(rng):
    sites = one_cluster_a_site(rng)
    assert len(simulate(sites, sets=4, tol=1e-3, profile="off")) <= 3
    assert len(simulate(sites, sets=4, tol=1e-3, profile="off", fraction=0.25)) >= 5


def test_parts_that_are_too_many_to_keep_are_waited_for(rng, monkeypatch):
    monkeypatch.setattr("strategies.aggregation.stand_ins._MAX_VALUES_KEPT_IF_NEEDED", 10)
    sites = one_cluster_a_site(rng)
    full = from_afar(sites, "mixture", rounds=3)
    found = from_afar(sites, "mixture", rounds=6, fraction=0.5)
    np.testing.assert_allclose(found.log_likelihood[::2], full.log_likelihood, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_equals_an_unbroken_one(method, rng):
    sites, partial = one_cluster_a_site(rng, method == "gaps"), {"fraction": 0.4, "dropout": 0.1}
    unbroken = from_afar(sites, method, rounds=7, **partial)
    with pytest.warns(match="still that of the start"):
        from_afar(sites, method, rounds=2, out="run", **partial)
    assert load("run").predict(CENTRES).tolist() == [0, 1, 2, 3]
    resumed = from_afar(sites, method, rounds=7, out="run", resume=True, **partial)
    np.testing.assert_allclose(resumed.inertia, unbroken.inertia, rtol=1e-9)


@pytest.fixture
def leave(monkeypatch):
    """`leave(sites, after)` takes so many of the first sites offline after so many rounds."""
    online, save, rounds = LocalGrid.get_node_ids, RunWriter.save, []

    def counting_save(writer, progress):
        rounds[:] = progress.round_records
        save(writer, progress)

    def leave(sites, after, is_resume=False):
        def the_others(grid):
            return sorted(online(grid))[sites if len(rounds) >= after else 0 :]

        rounds[:] = rounds if is_resume else []
        monkeypatch.setattr(LocalGrid, "get_node_ids", the_others)

    monkeypatch.setattr(RunWriter, "save", counting_save)
    return leave


def inertia(folder, sites):
    return -load(folder).score(np.vstack(sites))


@pytest.mark.notes("steps without", "figures lack", "changed meaning")
def test_a_site_that_leaves_a_mixture_is_stood_in_for(leave, rng):
    leave(2, after=1)
    from_afar(one_cluster_a_site(rng), "mixture", rounds=8, out="run")
    notes = Path("run/notes.txt").read_text("utf-8")
    assert "Round 8 covers only some" in notes and "steps without" not in notes
    np.testing.assert_allclose(load("run").weights_, 0.25, atol=0.01)  # by the parts of round 1


@pytest.mark.notes("steps without", "goes on without", "figures lack", "nodes are there")
@pytest.mark.parametrize("masks", [{}, {"secure": True, "allow_missing": True, "timeout": 0.05}])
@pytest.mark.parametrize("after", [1, 3])
def test_a_plug_in_keeps_the_clusters_of_sites_that_leave(after, masks, leave, rng):
    """One cluster loses all its rows, and another half."""
    sites = one_cluster_a_site(rng)
    options = {"strategy": "fuzzy", "sets": 4, "rounds": 12, "profile": "off"} | masks
    simulate(sites, out="full", **options)
    leave(3, after)
    assert simulate(sites, out="run", **options).clients.iloc[-1] == 5
    assert "steps without" in Path("run/notes.txt").read_text("utf-8")
    assert inertia("run", sites) < 1.02 * inertia("full", sites)


@pytest.mark.notes("of the clusters have rows")
def test_a_last_model_that_is_worse_than_an_earlier_one_is_named(rng):
    options = {"strategy": "fkm", "sets": 4, "rounds": 3, "profile": "off"}
    simulate(one_cluster_a_site(rng), **options)
    with pytest.warns(match="fits worse than that of round 1,"):
        simulate(one_cluster_a_site(rng), fraction=0.25, **options)


@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
def test_a_mixtures_restated_sums_are_those_measured_with_the_same_clusters(kind, rng):
    x = rng.normal(size=(60, 3))
    if kind == "diag":  # under a matrix, a gap's expectation would move too
        x[rng.random(x.shape) < 0.2] = np.nan
    columns = FeatureStatistics(np.full(3, -1), np.zeros(3), np.ones(3), np.full(3, 60))
    one_cluster = Gaussian.one_cluster(columns, MixtureOptions(60, 7, kind))
    before = one_cluster.init_from_means(Model.from_sets([rng.normal(size=(7, 3))]))
    move, assignment = rng.normal(size=(7, 3)), before.e_step(RowsWithGaps(x))
    wanted = before.moved_to(Model.from_sets([before.means + move])).sums(assignment, 1)
    found = before.sums_after_shift(before.sums(assignment, 1), move)
    for name in ("sums", "squares"):
        np.testing.assert_allclose(found[name], wanted[name], atol=1e-9)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_and_so_are_those_of_k_means(gaps, rng):
    rows = make_rows_with_gaps(
        np.where(rng.random((60, 3)) < gaps, np.nan, rng.random(3)), 0, 1, "cpu"
    )
    model, move = Model(rng.normal(size=(7, 3)), (3, 2, 2)), rng.normal(size=(7, 3))
    codes = rng.integers(2, size=(3, 60)).astype(np.int32)
    wanted = ClusterSums.from_rows(
        rows, model.replace(model.vectors + move), codes, rows.value_weights
    )
    found = ClusterSums.from_rows(rows, model, codes, rows.value_weights).after_shift(
        model, move, 0
    )
    np.testing.assert_allclose(found.sums, wanted.sums, atol=1e-9)


@pytest.mark.notes("goes on without", "nodes are there", "figures lack", "changed meaning")
@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize("method", ["mixture", "gaps"])
def test_under_masks_a_site_that_leaves_is_stood_in_for(method, resumed, leave, rng):
    sites = one_cluster_a_site(rng, method == "gaps")
    options = {"secure": True, "allow_missing": True, "timeout": 0.05}
    from_afar(sites, method, rounds=6, out="full", **options)
    if resumed:  # the option comes only with the resume, as the run's error advises
        from_afar(sites, method, rounds=2, out="run", secure=True)
        options |= {"resume": True, "connect_timeout": 0.05}
    leave(3, after=2, is_resume=resumed)
    found = from_afar(sites, method, rounds=6, out="run", **options)
    assert found.clients.tolist() == [8, 8, 5, 5, 5, 5]
    model, full = load("run"), load("full")
    # Without a stand-in, the second cluster would move by 0.5.
    np.testing.assert_allclose(model.cluster_centers_, full.cluster_centers_, atol=0.03)
    assert not model._loaded_model.unsupported_by_protocentroid.any()
    if method == "mixture":
        np.testing.assert_allclose(model.weights_, 0.25, atol=1e-3)


@pytest.mark.notes("goes on without", "figures lack", "changed meaning")
def test_a_site_that_comes_back_counts_once(leave, rng):
    sites, options = (
        one_cluster_a_site(rng),
        {"secure": True, "allow_missing": True, "timeout": 0.05},
    )
    leave(1, after=2)
    from_afar(sites, "mixture", rounds=4, out="run", **options)
    leave(0, after=0)
    found = from_afar(sites, "mixture", rounds=7, out="run", resume=True, **options)
    assert found.clients.tolist() == [8, 8, 7, 7, 8, 8, 8]
    np.testing.assert_allclose(load("run").weights_, 0.25, atol=1e-3)
