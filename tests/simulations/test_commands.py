import json
from pathlib import Path

import pandas as pd
import pytest
from sklearn import metrics
from sklearn.datasets import load_digits

from fedkr import load
from simulations import compare, simulate
from simulations.frontier import bytes_to_reach, frontier, gains


def test_simulate_leaves_a_run_folder_with_the_pooled_scores(cli):
    printed = cli("simulate --sets 3x4 --rounds 3 --partition dirichlet --out run")
    rounds = pd.read_csv("run/rounds.csv")
    assert rounds["round"].tolist() == [1, 2, 3]
    assert f"{rounds.inertia.iloc[-1]:.0f}" in printed.out
    assert json.loads(Path("run/config.json").read_text())["format_version"] == 1
    x, y = load_digits(return_X_y=True)
    labels = load("run/model.npz").predict(x)
    assert rounds.ari.iloc[-1] == pytest.approx(metrics.adjusted_rand_score(y, labels))
    assert rounds.nmi.iloc[-1] == pytest.approx(metrics.normalized_mutual_info_score(y, labels))
    sizes = pd.read_csv("run/clusters.csv", index_col=0).rows
    assert sizes.to_dict() == pd.Series(labels).value_counts().to_dict()
    called = simulate(sets=(3, 4), rounds=3, partition="dirichlet")
    assert called.inertia.tolist() == pytest.approx(rounds.inertia.tolist())


def test_plot_writes_each_format(cli):
    for name, more in {"a": "", "b": "--seed 1", "c": "--strategy fkm --sets 5"}.items():
        cli(f"simulate --sets 2x2x2 --rounds 2 --n-init 1 --out {name} {more}")
    for name, start in {"f.png": b"\x89PNG", "f.pdf": b"%PDF", "f.svg": b"<?xml"}.items():
        cli(f"plot a b c --bytes total --out {name}")
        assert Path(name).read_bytes().startswith(start)
    drawn = Path("f.svg").read_text()
    assert (drawn.count("exact 2x2x2 sum"), drawn.count("fkm 5"), drawn.count("both ways")) == (
        1,
        1,
        1,
    )
    for run, title in {"a": "Set 3", "c": "5 centroids"}.items():
        cli(f"plot {run} --protocentroids --out p.svg")
        assert title in Path("p.svg").read_text()
    assert ".png, .svg or .pdf" in cli("plot a --out f.doc", 1).err


def test_compare_prints_saves_and_draws(cli):
    printed = cli("compare --budgets 6 --seeds 1 --rounds 2 --codec float32 --n-init 1 --out c")
    results = pd.read_csv("c/results.csv", dtype={"sets": str})
    assert results.groupby("method").sets.unique().map(list).to_dict() == {
        "fkm": ["6", "12", "24"],
        "exact": ["6", "12", "24"],
        "kr-fkm": ["3x3"],
        "kr-two": ["3x3"],
        "kr-many": ["2x2x2"],
    }
    assert "Khatri-Rao-FkM" in printed.out
    assert {path.name for path in Path("c").glob("*.png")} == {
        *("inertia.png", "frontiers.png", "protocentroids.png")
    }
    cli("plot c --out again.png")
    assert "--overwrite" in cli("compare --out c", 1).err


def test_a_run_of_a_comparison_is_the_one_that_simulate_gives():
    results = compare(methods="kr-two", budgets=[6], seeds=[3, 4], rounds=2, codecs="float32")
    alone = simulate(sets="3x3", seed=4, rounds=2)
    assert results[results.seed == 4].inertia.tolist() == alone.inertia.tolist()


def test_frontier_and_gains_by_hand():
    points = pd.DataFrame(
        [
            ("exact", "float32", "8", 1, 9.0, 100, 50),
            ("exact", "float32", "8", 2, 8.0, 200, 60),
            ("exact", "float32", "16", 1, 8.5, 210, 90),
            ("exact", "float32", "16", 2, 6.0, 400, 120),
            ("exact", "compact", "16", 2, 6.1, 40, 30),
            ("kr-two", "float32", "4x4", 1, 6.5, 100, 240),
            ("fkm", "float32", "8", 1, 9.5, 100, 50),
        ],
        columns=["method", "codec", "sets", "round", "per_row", "bytes_down", "bytes_up"],
    ).eval("bytes_total = bytes_down + bytes_up")
    assert frontier(points[:4], "down").per_row.tolist() == [9, 8, 6]
    needed = bytes_to_reach(points, 7)
    assert needed.bytes_down.fillna(0).tolist() == [400, 40, 100, 0]
    assert gains(needed)[["bytes_down", "bytes_up"]].T.to_dict("list") == {
        "structure, both with float32": [4, 0.5],
        "compact over float32, for plain k-means": [10, 4],
    }


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate --sets 1000x1000x1000", "limit is 2,048"),
        ("simulate --sets 0x5", "at least 1"),
        ("simulate --clients 1798", "limit is --clients 1797"),
        ("simulate --data absent.npz", "no file absent.npz"),
        ("compare --methods best", "Choose from fkm"),
        ("compare --budgets a,b", "whole numbers"),
        ("plot absent", "no run folder"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(cli, command, message):
    [line] = cli(command, 1).err.splitlines()
    assert message in line
    assert not Path("runs").exists()
