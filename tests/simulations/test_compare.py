from pathlib import Path

import pandas as pd
import pytest

from fedkr import FedkrError
from simulations import compare, simulate
from simulations.experiments import comparison
from simulations.experiments.comparison.planned_runs import plan_runs
from simulations.reporting.comparison_answer import ComparisonQuestion, describe_best_method
from simulations.reporting.comparison_tables import best_models_table
from simulations.reporting.result_summaries import (
    byte_savings,
    bytes_to_reach,
    default_target,
    pareto_frontier,
)

RESULTS = pd.DataFrame(
    [
        ("exact", "float32", "8", 1, 9.0, 100, 50),
        ("exact", "float32", "8", 2, 8.0, 200, 60),
        ("exact", "float32", "16", 1, 8.5, 210, 90),
        ("exact", "float32", "16", 2, 6.0, 400, 120),
        ("exact", "compact", "16", 2, 6.1, 40, 30),
        ("kr-two", "float32", "4x4", 1, 6.5, 100, 240),
        ("fkm", "float32", "8", 1, 9.5, 100, 50),
    ],
    columns=["method", "codec", "sets", "round", "inertia", "bytes_down", "bytes_up"],
).assign(rows=1, seed=0)
POINTS = RESULTS.eval("value = inertia").eval("bytes_total = bytes_down + bytes_up")
FLOATS = RESULTS[RESULTS.codec == "float32"]


def test_compare_leads_with_the_answer_and_writes_a_report(cli):
    quick = "compare --budgets 4 --seeds 1 --rounds 2 --codec float32 --n-init 1 --out c"
    printed = cli(quick)
    assert "fits best" in printed.out.splitlines()[0]
    assert len((printed.err + printed.out).splitlines()) <= 30
    most = pd.read_csv("c/results.csv").groupby("method").bytes_down.max()
    assert len(most) == 5 and most.max() < 1.3 * most.min()
    assert {path.name for path in Path("c").glob("*.png")} == {
        *("inertia.png", "frontiers.png", "rounds.png", "protocentroids.png")
    }
    cli("report c")
    for page in ("c/report.html", "report.html"):
        text = Path(page).read_text("utf-8")
        assert text.index("fits best") < text.index("What each cluster stands for")
    cli("plot c --out again.png")
    assert "--overwrite" in cli("compare --out c", 1).err
    assert "Gain from" in cli(f"{quick} --resume --full").out


@pytest.mark.parametrize(
    ("options", "budgets"),
    [
        ({}, [8, 16, 24]),
        ({"budgets": 6}, [6, 12, 24]),
        ({"target": 2}, [8, 16, 24, 48, 96]),
        ({"budgets": 6, "methods": "kr-two,kr-many"}, [6]),
    ],
)
def test_every_method_gets_the_same_budgets(options, budgets):
    entries = list(plan_runs(comparison.make_plan(options), 1000))
    for method in {entry.method for entry in entries}:
        assert sorted({e.budget for e in entries if e.method == method}) == budgets


def test_a_larger_budget_that_would_pass_a_limit_is_left_out():
    plan = comparison.make_plan(
        {"budgets": 2048, "methods": "dkm,kr-two", "seeds": 1, "codec": "compact"}
    )
    sets = [entry.settings.sets for entry in plan_runs(plan, 100_000)]
    assert sets == ["2048", "4096", "1024x1024"]


@pytest.mark.sampled(1)
@pytest.mark.notes("under 5 rows")
@pytest.mark.parametrize("codec", ["float32", "compact"])
def test_a_run_of_a_comparison_is_the_one_that_simulate_gives(codec):
    results = compare(methods="kr-two", budgets=[6], seeds=[3, 4], rounds=2)
    alone = simulate(sets="3x3", seed=4, rounds=2, codec=codec)
    own = results[(results.seed == 4) & (results.codec == codec)]
    assert own.inertia.tolist() == alone.inertia.tolist()


def test_frontier_and_gains_by_hand():
    assert pareto_frontier(POINTS[:4], "bytes_down").value.tolist() == [9, 8, 6]
    needed = bytes_to_reach(POINTS, 7)
    assert needed.bytes_down.fillna(0).tolist() == [400, 40, 100, 0]
    assert byte_savings(needed)[["bytes_down", "bytes_up"]].T.to_dict("list") == {
        "structure, both with float32": [4, 0.5],
        "compact over float32, for plain k-means": [10, 4],
    }
    assert default_target(POINTS[POINTS.codec == "float32"]) == pytest.approx(1.01 * 8.5)


@pytest.mark.parametrize(
    ("question", "words"),
    [
        (
            ComparisonQuestion(),
            "Exact k-means 16 fits best, with an inertia of 6 a row, 8% below the 6.5 of",
        ),
        (
            ComparisonQuestion(),
            "That takes 400 B against 100 B to the clients, and 120 B against 240 B to",
        ),
        (
            ComparisonQuestion("up"),
            "That takes 120 B against 240 B to the server, and 400 B against 100 B",
        ),
        (
            ComparisonQuestion("total"),
            "That takes 520 B against 340 B both ways, 400 B against 100 B to",
        ),
        (
            ComparisonQuestion("down", 7),
            "100 B against 400 B to the clients, and 240 B against 120 B to",
        ),
        (ComparisonQuestion("down", 7), "Khatri-Rao needs 4.0 times fewer bytes to the clients"),
        (ComparisonQuestion("up", 7), "Khatri-Rao needs 2.0 times more bytes to the server"),
        (ComparisonQuestion("down", 9), "about as many bytes"),
        (
            ComparisonQuestion("down", 6.2),
            "Exact k-means reaches an inertia of 6.2 a row in the fewest",
        ),
        (ComparisonQuestion("down", 1), "No method reaches"),
    ],
)
def test_the_answer_by_hand_whoever_wins(question, words):
    assert words in describe_best_method(FLOATS, question)


def test_the_short_table_by_hand():
    assert best_models_table(FLOATS, ComparisonQuestion("down", 7)).rows == [
        ["Exact k-means", "16", "6", "400 B / 120 B"],
        ["Exact Khatri-Rao, two sets", "4x4", "6.5", "100 B / 240 B"],
        ["FkM", "8", "9.5", "never"],
    ]


@pytest.mark.parametrize(
    ("call", "keyword", "nearest"),
    [(compare, "method", "methods"), (simulate, "n_rounds", "rounds"), (simulate, "k", "local_k")],
)
def test_an_unknown_keyword_gets_the_nearest_options(call, keyword, nearest):
    with pytest.raises(FedkrError, match=nearest) as caught:
        call(**{keyword: 3})
    assert len(str(caught.value)) < 80
