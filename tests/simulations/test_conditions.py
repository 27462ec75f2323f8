"""A paper's experiment: conditions, references, scores, and what may be averaged."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import normalized_mutual_info_score, silhouette_score

import fedkr
from fedkr import FedkrError
from fedkr.core.validity import mean_silhouette, silhouettes
from fedkr.errors import FedkrWarning
from simulations import compare, simulate
from simulations.experiments.comparison import parallel
from simulations.reporting.curves import FigureSpec, make_panels
from simulations.reporting.formatting import TextTable
from simulations.reporting.paper_table import as_latex, as_markdown
from simulations.reporting.plots.methods import methods_figure
from simulations.reporting.saved_runs import read_runs

RNG = np.random.default_rng(0)
Y = np.arange(240) % 4
X = 5 * np.eye(4)[Y] + RNG.normal(size=(240, 4))
QUICK = {"budgets": 4, "only_budgets": True, "codec": "float32", "rounds": 2, "n_init": 1}
pytestmark = pytest.mark.usefixtures("shared_searches")


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a small comparison's time."""
    from simulations.experiments.comparison import running

    monkeypatch.setattr(running, "draw_comparison", lambda *_: b"")
    monkeypatch.setattr(running, "comparison_report", lambda *_: "")


@pytest.mark.slow
@pytest.mark.notes(
    "far out of line", "of the clusters have rows", "fewer rows than min-cluster-size"
)
def test_each_condition_is_its_own_experiment(cli):
    lists = {"alpha": [0.1, 10], "fraction": np.array([0.5, 1]), "clients": [4, 6]}
    results = compare((X, Y), methods="fkm,pooled", seeds=2, out="c", **lists, **QUICK)
    own = results.query("method == 'fkm' and alpha == 10 and fraction == .5 and clients == 6")
    options = {"partition": "dirichlet", "alpha": 10, "fraction": 0.5, "clients": 6, "n_init": 1}
    runs = [simulate((X, Y), strategy="fkm", sets=4, rounds=2, seed=s, **options) for s in (0, 1)]
    assert own.inertia.tolist() == pd.concat(runs).inertia.tolist() and set(own.replied) == {3}
    summary = pd.read_csv("c/summary.csv").set_index(["method", "alpha", "fraction", "clients"])
    line, nmi = summary.loc["fkm", 10, 0.5, 6], [run.nmi.iloc[-1] for run in runs]
    assert (len(summary), line.seeds, line.dropout) == (16, 2, 0)
    assert (line.nmi, line.nmi_sd) == pytest.approx((np.mean(nmi), np.std(nmi, ddof=1)))
    assert len(list(Path("c/runs").glob("pooled*"))) == 2  # once for each seed
    assert len(list(make_panels(read_runs(["c"]), FigureSpec()))) == 8
    assert Path("c/summary.tex").read_text().count(r"\\") == 17
    assert Path("c/report.html").read_text("utf-8").count("fits best") == 8
    cli("plot c --y nmi --x rounds --out nmi.svg")
    assert "--holdout 0.2" in cli("plot c --y holdout_inertia", 1).err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"alpha": "0.1,x"}, "Give numbers"),
        ({"fraction": [0.5, 2]}, "--fraction is 2"),
        ({"clients": [2, 999]}, "only 240 rows"),
        ({"clients": "2.5"}, "whole numbers"),
        ({"alpha": [1, 2], "partition": "iid"}, "dirichlet"),
        ({"clients": range(2, 60)}, "limit of 36"),
    ],
)
def test_a_bad_condition_is_refused_before_any_run(monkeypatch, options, cause):
    monkeypatch.setattr(parallel, "execute_run", None)
    with pytest.raises(FedkrError, match=cause):
        compare((X, Y), **options | QUICK)


@pytest.mark.notes("This simulation draws", "Expect noise")
def test_only_the_named_budgets_run_under_noise_too():
    results = compare(X, methods="exact", seeds=1, epsilons=9, bounds="-9:9", **QUICK)
    assert set(results.sets) == {"4"}


@pytest.mark.sampled(1)
@pytest.mark.parametrize("earlier", [False, True])
def test_a_resume_runs_only_what_is_missing(monkeypatch, undrawn, earlier):
    options = {"methods": "fkm,alone", "seeds": 2, "clients": 3, "dropout": [0, 0.1]} | QUICK
    whole, played, real = compare(X, **options), [], parallel.execute_run

    def counted(entry, *given):
        played.append(entry.name)
        if len(played) == 4:
            raise KeyboardInterrupt
        return real(entry, *given)

    if earlier:
        compare(X, out="c", scale="standard", **options)
    monkeypatch.setattr(parallel, "execute_run", counted)
    with pytest.raises(KeyboardInterrupt):
        compare(X, out="c", overwrite=earlier, **options)
    resumed = compare(X, out="c", resume=True, **options)
    assert len(played) == 7 and len(set(played)) == 6
    pd.testing.assert_frame_equal(*(own.drop(columns="seconds") for own in (whole, resumed)))
    for data, changed in ((X + 1, {}), (X, {"scale": "max"})):
        with pytest.raises(FedkrError, match="resume"):
            compare(data, out="c", resume=True, **options | changed)


@pytest.mark.notes("far out of line")
def test_only_seeds_are_averaged(undrawn):
    options = {"methods": "fkm", "seeds": 1, "clients": 4} | QUICK
    for out, own in {"a": {}, "b": {"seed": 1}, "c": {"alpha": 10}, "d": {"alpha": 0.1}}.items():
        compare((X, Y), out=out, **options | own)
    compare((X[::-1] * 2, Y), out="e", seed=2, **options)

    def names(paths):
        return read_runs(list(paths)).method.unique().tolist()

    assert names("ab") == names("aa") == ["fkm"]
    assert names("cd") == ["fkm, alpha 10", "fkm, alpha 0.1"]
    assert len(names("ae")) == 2
    shutil.rmtree("b/runs")
    assert names("ab") == ["fkm, in a", "fkm, in b"]
    for out, rounds in (("f", 1), ("g", 2)):
        simulate(X, sets=2, clients=2, rounds=rounds, seed=rounds, out=out)
    assert names("fg") == ["exact 2, rounds 1", "exact 2, rounds 2"]


def test_a_frontier_says_so_and_shows_where_a_run_ends():
    rounds = {"round": [1, 2, 3], "inertia": [2.0, 1.74, 2.98], "bytes_down": [1, 2, 3]}
    results = pd.DataFrame(rounds).assign(
        method="fkm", codec="compact", sets="4", rows=1, bytes_up=1
    )
    figure = methods_figure(results, FigureSpec())
    assert (
        "frontier" in figure.get_suptitle() and "ends at 2.98" in figure.axes[0].texts[0].get_text()
    )
    drawn = methods_figure(results, FigureSpec(every_round=True)).axes[0].lines
    assert [line.get_ydata().tolist() for line in drawn] == [[2.0, 1.74, 2.98]]


@pytest.mark.slow
def test_references_and_silhouettes_equal_scikit_learns(undrawn):
    sites = [(X[Y < 2], Y[Y < 2]), (X[Y > 1][:60], Y[Y > 1][:60])]
    x, y = (np.concatenate(own) for own in zip(*sites, strict=True))
    methods = "pooled,kr-pooled,alone,exact,mixture,fuzzy"
    options = QUICK | {"budgets": 2, "covariance": "diag"}
    last = compare(sites, methods=methods, seeds=1, out="c", **options).groupby("method").last()
    pooled, *alone = (
        KMeans(2, n_init=30, random_state=0).fit(own) for own in (x, x[:120], x[120:])
    )
    assert last.inertia["pooled"] == pytest.approx(pooled.inertia_)
    assert last.nmi["pooled"] == pytest.approx(normalized_mutual_info_score(y, pooled.labels_))
    expected = np.average([-own.score(x) for own in alone], weights=[120, 60])
    assert last.inertia["alone"] == pytest.approx(expected)
    for method in ("exact", "mixture"):
        labels = fedkr.load(f"c/runs/{last.run[method]}").predict(x)
        expected = silhouette_score(x, labels, metric="sqeuclidean")
        assert last.silhouette[method] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.notes("There is no objective")
def test_a_method_without_the_score_is_named(cli, undrawn):
    compare(X, methods="exact,mixture,fuzzy", seeds=1, clients=2, out="c", **QUICK)
    assert "no objective for Exact k-means" in cli("plot c --y objective").err
    assert "needs labels" in cli("plot c --y nmi", 1).err


@pytest.mark.slow
@pytest.mark.notes("This simulation draws", "Expect noise")
def test_a_reference_has_the_units_of_a_private_run():
    options = {"epsilons": [1e4, 1e5], "bounds": "-20:20", "scale": "max", "seeds": 1} | QUICK
    results = compare(X, methods="exact,pooled", **options | {"rounds": 12})
    last = results.groupby(["method", "epsilon"]).inertia.last()
    assert len(last) == 4 and last.max() < 1.1 * last.min()


def test_the_quick_silhouette_equals_the_studys_with_gaps(rng):
    x = np.where(rng.random(X.shape) < 0.2, np.nan, X + 1e6)
    means = np.array([np.nanmean(x[k == Y], axis=0) for k in range(4)])
    variances = np.array([np.nanmean((x[k == Y] - means[k]) ** 2) for k in range(4)])
    expected = silhouettes(x, Y, means, variances, np.bincount(Y)).mean()
    assert mean_silhouette(x, Y * 7, rng) == pytest.approx(expected)
    assert np.isnan(mean_silhouette(x, Y * 0, rng))


def test_a_name_stays_text_in_a_table():
    table = TextTable("t", ["Method", "Sets", "x"], [[r"a_b|\c%", "2", "-0.1 ± 0"]], 2)
    assert r"a\_b$|$\textbackslash{}c\% & 2 & $-$0.1 $\pm$ 0" in as_latex(table)
    assert r"a_b\|" in as_markdown(table)


FRAME, WORDS = pd.DataFrame(X, columns=list("abcd")), np.array(list("wxyz"), object)[Y]


@pytest.mark.notes("no value at all", "may be poor")
@pytest.mark.parametrize(
    "data",
    [
        (X, Y),
        [X.tolist(), Y.tolist()],
        (FRAME, pd.Series(WORDS, dtype="category")),
        (X.reshape(-1, 2, 2), np.where(np.arange(240) < 9, None, WORDS)),
        (
            FRAME.mask(FRAME.index.to_numpy()[:, None] * np.ones(4) == 3),
            np.where(Y == 0, np.nan, Y),
        ),
        ((X[:99], Y[:99]), (X[99:], Y[99:] * 1.0)),
        {"n": (X[:99], WORDS[:99]), "s": X[99:]},
        (10.0 * Y[:, None] + X[:, :1] / 9, Y),
    ],
)
def test_labels_go_beside_an_array(data):
    assert simulate(data, sets=4, rounds=2, missing="drop").nmi.iloc[-1] > 0.95


@pytest.mark.notes("pair is read as")
def test_a_pair_of_sites_keeps_its_meaning():
    for pair in ((X[:120], X[120:]), (X[:120, :1], X[120:, :1]), (X[:120, :1], X[120:, 0])):
        last = simulate(pair, sets=2, rounds=1).iloc[-1]
        assert (last.rows, last.clients, "nmi" in last) == (240, 2, False)
    with pytest.raises(FedkrError, match="240 rows in x and 239 labels"):
        simulate((X, Y[1:]))
    with pytest.raises(FedkrError, match="Give one of them"):
        simulate((FRAME, Y), label="a")


@pytest.mark.notes("This simulation draws", "Expect noise")
def test_scores_that_masks_leave_out_are_named_and_cost_nothing(rng):
    x, y = rng.normal(size=(600, 40)), np.arange(600) % 20
    with pytest.warns(FedkrWarning, match="Left out: NMI"):
        last = simulate((x, y), sets="8x8x8x8x8x8", epsilon=1, bounds="-4:4", rounds=2, clients=3)
    assert "nmi" not in last and last.bytes_score.iloc[-1] < 50_000
