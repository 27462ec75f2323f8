import json
import re
from dataclasses import fields
from pathlib import Path

import pandas as pd
import pytest
from sklearn import metrics
from sklearn.datasets import load_digits

from fedkr import load
from fedkr.options import flag_name
from fedkr.settings import Settings
from simulations import simulate
from simulations.cli import main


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


@pytest.mark.slow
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


def test_help_groups_every_option_of_a_run_and_begins_with_the_common_ones(capsys):
    assert all("section" in declared.metadata for declared in fields(Settings))
    with pytest.raises(SystemExit):
        main(["simulate", "--help-all"])
    flags = re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE)[2:]
    assert flags[:5] == ["--data", "--seed", "--clients", "--sets", "--strategy"]
    assert sorted(flags) == sorted(flag_name(declared.name) for declared in fields(Settings))


@pytest.mark.parametrize("command", ["fit t.csv --out m", "simulate --data t.csv --out m"])
def test_a_plain_run_speaks_of_clusters_and_not_of_sets(cli, rng, command):
    rows = rng.normal(size=(300, 2)) + 9 * rng.integers(3, size=(300, 1))
    pd.DataFrame(rows, columns=["a", "b"]).to_csv("t.csv", index=False)
    printed = cli(f"{command} --sets 2..4")
    assert printed.out.startswith("k-means, 3 clusters: ")
    assert not re.search(r"(?i)\b(sets?|protocentroids?|sum|search)\b", printed.out + printed.err)
    assert "the 400 clusters. Use fewer clusters" in cli(f"{command}2 --sets 400", 1).err
