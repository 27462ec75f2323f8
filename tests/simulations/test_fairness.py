"""A comparison credits a method with its own models alone, or says that it is not fair."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import fedkr
from clients import RowTask
from simulations import compare, simulate
from simulations.experiments.comparison import running
from simulations.reporting.comparison_answer import ComparisonQuestion, describe_best_method
from simulations.reporting.comparison_tables import best_models_table
from simulations.reporting.curves import FigureSpec
from simulations.reporting.fairness import caveats, credit_methods
from simulations.reporting.plots.methods import methods_figure
from simulations.reporting.result_summaries import by_condition, mean_over_seeds
from simulations.reporting.saved_runs import read_runs
from strategies import ExactKMeans, FederatedKMeans, TotalStrategy

pytestmark = pytest.mark.notes("of the clusters have rows")

# Rows without clusters, on which fedkr's start beats FkM's and leaves a step much to gain.
X = np.random.default_rng(0).uniform(size=(400, 4))
Y = (X[:, 0] > 0.5).astype(int)
QUICK = {"budgets": 6, "only_budgets": True, "codec": "float32", "n_init": 1, "clients": 4}
QUICK |= {"seeds": 1, "rounds": 2}
PRIVATE = {"epsilons": 50, "bounds": "0:1"}


class Pull(RowTask):
    def reply(self):
        members = np.eye(self.model.cells)[self.labels]
        return {"sums": members.T @ self.x, "rows": members.sum(axis=0)}


class Lloyd(TotalStrategy):
    task = Pull

    def reply_shapes(self):
        return {"sums": self.model.vectors.shape, "rows": (self.model.cells,)}

    def step(self, total):
        return [total["sums"] / np.maximum(total["rows"], 1)[:, None]]


class Idle(Lloyd):
    def step(self, total):
        return self.model.sets


class Zeros(Lloyd):
    def step(self, total):
        return [np.zeros_like(self.model.vectors)]


class Backwards(Lloyd):
    def step(self, total):
        return [self.model.vectors - 0.1 * (super().step(total)[0] - self.model.vectors)]


class Frozen(ExactKMeans):
    def combine(self, round, updates):
        list(updates)
        return self.model.sets


USELESS = [Idle, Zeros, Backwards, Frozen]


@pytest.mark.notes("This simulation draws", "Expect noise", "fewer rows than min-cluster-size")
@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "options",
    [
        {"rounds": 1},
        {},
        {"codec": "compact,float16", "seeds": 2},
        {"dropout": [0, 0.4], "quorum": 0.1},
        {"fraction": 0.5},
        {"fraction": 0.5, "score": "sample"},
        {"alpha": 0.1, "holdout": 0.2},
        {"rounds": 5, "tol": 0.01, "seeds": 2},
        {"budgets": 3, "only_budgets": False},
        {"secure": True},
        PRIVATE | {"noise": "secure"},
        PRIVATE,
    ],
    ids=str,
)
def test_a_plug_in_that_does_nothing_or_harm_never_wins(options):
    if "noise" in options:
        pytest.importorskip("opendp")
    baseline = "exact" if options.keys() & {"secure", "epsilons"} else "fkm"
    results = credit_methods(compare((X, Y), methods=[*USELESS, baseline], **QUICK | options))
    for _, part in by_condition(results):
        reached = np.unique(mean_over_seeds(part).value)
        for target in [None, *reached[:6], reached[-1]]:
            for direction in ("down", "up", "total"):
                said = describe_best_method(part, ComparisonQuestion(direction, target))
                assert not any(plug_in.__name__ in said for plug_in in USELESS), said


def test_a_plug_in_wins_with_a_model_of_its_own():
    results = credit_methods(compare(X, methods=[Lloyd, Idle, "kfed"], **QUICK))
    made = results[results.method == "Lloyd"]
    assert made["round"].tolist() == [2, 3]  # both of its two steps
    assert describe_best_method(results, ComparisonQuestion()).startswith("Lloyd 6 fits best")
    assert describe_best_method(
        results, ComparisonQuestion("down", made.inertia.min() / 400)
    ).startswith("Lloyd reaches")
    assert caveats(results)[1] == "Not ranked, for a gain of under 0.2% on that start: Idle."


def test_a_plug_in_is_credited_with_a_start_of_its_own():
    class Corners(FederatedKMeans):
        def begin(self, grid):
            return [np.eye(6, 4)]

    results = compare(X, methods=[Corners], **QUICK)
    assert results["round"].tolist() == [1, 2]
    assert set(credit_methods(results).method) == {"Corners"}


def test_the_screen_the_figure_and_the_tables_show_the_start_apart(cli):
    np.save("x.npy", X)
    small = "--budgets 6 --only-budgets --codec float32 --seeds 1 --rounds 1 --clients 4"
    printed = cli(f"compare --data x.npy --methods fkm,{__file__}:Zeros {small} --out c").out
    assert printed.startswith("fedkr's start (6) fits best")
    summary = pd.read_csv("c/summary.csv").set_index("method").inertia_per_row
    assert summary["Zeros"] == pytest.approx((X**2).sum() / 400)
    start = simulate(X, strategy=Zeros, sets=6, rounds=1, clients=4).inertia.item()
    assert summary["given start, for Zeros"] == pytest.approx(start / 400)
    figure = methods_figure(read_runs(["c"]), FigureSpec())
    drawn = " ".join(text.get_text() for text in [*figure.texts, *figure.axes[0].texts])
    files = [Path("c", name).read_text() for name in ("summary.md", "summary.tex", "report.html")]
    for text in (printed, drawn, *files):
        assert "start, for Zeros" in text and "Not ranked" in text
    assert "Not ranked" in files[1].partition(r"\end{tabular}")[2]  # and so is no comment
    cli("plot c --out again.png")


def test_results_of_an_earlier_release_are_credited_too():
    results = compare(X, methods=[Zeros, "fkm"], **QUICK)
    earlier = credit_methods(results.drop(columns="given_start"))
    assert earlier.method.tolist() == ["given start, for Zeros", "Zeros", "Zeros", "fkm", "fkm"]


def test_the_table_says_where_only_the_start_reaches_the_target():
    results = credit_methods(compare(X, methods=[Idle, Zeros], **QUICK))
    costs = {
        row[0]: row[-1] for row in best_models_table(results, ComparisonQuestion("down", 1)).rows
    }
    assert (costs["Idle"], costs["Zeros"]) == ("by its start", "never")


@pytest.mark.notes("dropped out")
@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "kfed"},
        {"strategy": "fkm", "codec": "compact"},
        {"sets": "3x2", "aggregator": "product", "fraction": 0.75},
        {"strategy": "fuzzy", "holdout": 0.25},
        {"secure": True},
    ],
    ids=str,
)
def test_a_model_is_scored_on_all_the_rows_whoever_dropped_out(options):
    run = {"sets": 6, "rounds": 3, "clients": 8, "dropout": 0.4, "quorum": 0.1} | options
    rounds = simulate((X, Y), out="run", **run)
    assert rounds.coverage.tolist() == [1] * len(rounds)
    assert rounds.clients.min() < 8 or "secure" in options
    last = rounds.iloc[-1]
    scored = last.inertia + last.get("holdout_inertia", 0)
    assert scored == pytest.approx(-fedkr.load("run").score(X))
    assert pd.read_csv("run/clusters.csv").rows.sum() == last.rows


@pytest.mark.notes("dropped out")
def test_scoring_those_who_dropped_out_changes_no_model_and_no_cost(monkeypatch):
    def run(out):
        rounds = simulate(X, sets="3x2", codec="compact", rounds=6, dropout=0.3, out=out)
        return rounds[["bytes_down", "bytes_up"]], fedkr.load(out).cluster_centers_

    scored = run("scored")
    monkeypatch.setattr("strategies.aggregation.open.OpenRound.score_dropouts", lambda _: None)
    unscored = run("unscored")
    pd.testing.assert_frame_equal(scored[0], unscored[0])
    np.testing.assert_array_equal(scored[1], unscored[1])


@pytest.mark.notes("k-FED can't make")
@pytest.mark.parametrize("published", [{}, {"local_k": 1}])
def test_k_fed_loses_the_clusters_of_clients_that_drop_out(published):
    sites = [X[:50] + 100 * site for site in range(6)]
    options = QUICK | {"clients": 6, "seeds": 2, "dropout": [0, 0.5], "quorum": 0.1} | published
    results = credit_methods(compare(sites, methods="kfed,exact", **options))
    one_shot = results[results.strategy == "kfed"].groupby("dropout").inertia.mean()
    assert one_shot[0.5] > 100 * one_shot[0]
    assert "which favours those" in caveats(results)[0]


def test_runs_that_were_scored_on_other_rows_name_no_winner():
    results = compare(X, methods="fkm,exact", fraction=0.5, score="sample", **QUICK)
    assert describe_best_method(results, ComparisonQuestion()).startswith(
        "No method is named the best"
    )
    assert "only 50% of the rows" in caveats(results)[0]


def test_a_seed_that_has_ended_stays_in_the_mean():
    rounds = {"seed": [0, 0, 0, 1], "round": [1, 2, 3, 1], "inertia": [3.0, 2.0, 1.0, 9.0]}
    results = pd.DataFrame(rounds).eval("bytes_down = 10 * round").assign(bytes_up=1, rows=1)
    points = mean_over_seeds(results.assign(method="fkm", codec="compact", sets="4"))
    assert points.value.tolist() == [6, 5.5, 5]
    assert points.bytes_down.tolist() == [10, 15, 20]


def test_notes_come_once_and_after_the_answer(cli, monkeypatch):
    monkeypatch.setattr(running, "draw_comparison", lambda *_: b"")
    wild = X.copy()
    wild[7] = 1e4
    np.save("x.npy", wild)
    monkeypatch.setattr(sys, "stderr", sys.stdout)
    small = "--budgets 3,4 --only-budgets --seeds 2 --rounds 3 --clients 4 --quorum 0.1"
    printed = cli(f"compare --data x.npy --methods exact --dropout 0.2 {small} --out c").out
    assert printed.count("note:") == printed.count("left out under --min-cluster-size") == 1
    assert printed.index("fits best") < printed.index("note:")


def test_no_two_names_overlap_in_a_figure_by_rounds():
    lines = [
        (method, sets, round, 2 + 0.001 * len(method) + 1 / int(sets) + 0.01 / round)
        for method in ("fkm", "exact", "kr-fkm", "kr-two", "kr-many")
        for sets in ("8", "16", "24", "48", "96")
        for round in (1, 2)
    ]
    results = pd.DataFrame(lines, columns=["method", "sets", "round", "inertia"])
    results = results.assign(codec="compact", seed=0, rows=1, bytes_down=1, bytes_up=1)
    figure = methods_figure(results, FigureSpec(("round",)))
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(name) for name in figure.axes[0].texts]
    assert len(boxes) == 25
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
