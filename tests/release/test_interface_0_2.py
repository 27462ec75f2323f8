"""Every flag, run-config key and public name of fedkr 0.2.0 still works."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord

import fedkr
import strategies
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations import compare, fit_federated, simulate
from simulations.cli import build_parser
from tests.release.make_files_0_2 import NUMBERS
from tests.release.test_interface import ARGUMENTS, DEEP, FITTED, X
from tests.support import SpyGrid, as_sites

FILES = "files-0.2"
RELEASED = json.loads((Path(__file__).parent / FILES / "interface.json").read_text())
NEEDED_FOR = {"noise": {"epsilon": 1, "bounds": "0:1"}, "covariance": {"strategy": "mixture"}}


def check_flags(command, flags):
    count = (ARGUMENTS | {"join": 2, "serve": 0, "check-gpu": 0}).get(command, 1)
    parser, arguments = build_parser(), ["given"] * count
    for flag, shape in flags.items():
        if flag == "--help-all":  # which would end the process
            assert flag in parser._subparsers._group_actions[0].choices[command].format_help()
            continue
        name = flag.removeprefix("--").removeprefix("no-").replace("-", "_")
        name = "codecs" if (command, flag) == ("compare", "--codec") else name
        for value in {"N": ["3"], "X": ["0.5"], "": [None]}.get(shape, shape.split("|")):
            found = parser.parse_args([command, *arguments, flag, *([value] if value else [])])
            assert str(getattr(found, name)) == (value or str(not flag.startswith("--no-")))


def check_run_config(interface):
    released = interface["run-config"]
    app = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["tool"]["flwr"]
    assert set(released) <= set(config := app["app"]["config"])
    assert released.items() <= Settings.from_config(config).to_config().items()
    assert Settings.from_config(released) == Settings()
    for name, choices in interface["choices"].items():
        needed = NEEDED_FOR.get(name, {})
        assert [getattr(Settings(**{name: c}, **needed), name) for c in choices] == choices


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_parsed_into_its_option(command):
    check_flags(command, RELEASED["flags"][command])


def test_every_run_config_key_and_choice_keeps_its_meaning():
    check_run_config(RELEASED)


def test_fit_federated():
    north, south = (pd.read_csv(f"sites/{name}.csv") for name in ("north", "south"))
    model = fit_federated({"north": north, "south": south}, sets=4, exclude="ward,width,kind")
    assert all(hasattr(model, name) for name in FITTED.split())
    assert model.labels_.tolist() == model.predict(pd.concat([north, south])).tolist()
    assert model.inertia_ == model.rounds_.inertia.iloc[-1]
    assert fedkr.KhatriRaoKMeans(sets="auto", progress=False).fit(X).exact_search_


@pytest.mark.notes("This simulation draws", "Expect noise", "may be poor")
def test_the_tables_keep_their_columns():
    rounds = simulate(sets="2x2", rounds=2, epsilon=9, bounds=(-5, 25), **NUMBERS)
    assert set(pd.read_csv("folders/private/rounds.csv")) <= set(rounds)
    results = compare(methods=["exact"], budgets=[4], seeds=1, rounds=1, **NUMBERS)
    assert set(pd.read_csv("comparison/results.csv")) <= set(results)


@pytest.mark.notes("The clusters have collapsed")
def test_the_neighbours_estimator():
    pytest.importorskip("torch")
    from fedkr.deep import KhatriRaoDKM, KhatriRaoNeighbours

    assert KhatriRaoDKM().get_params().keys() >= DEEP
    stored = fedkr.load("folders/deep")
    assert isinstance(stored, KhatriRaoNeighbours)
    assert stored.get_params().keys() >= {"sets", "hidden", "latent", "n_neighbours", "device"}


@pytest.mark.parametrize("name", ["Momentum", "Renamed"])
def test_a_plug_in_runs(name):
    rounds = simulate(strategy=f"momentum.py:{name}", sets=4, rounds=3, **NUMBERS)
    exact = simulate(sets=4, rounds=3, **NUMBERS)
    assert rounds.inertia.iloc[-1] == pytest.approx(exact.inertia.iloc[-1], rel=0.05)


@pytest.mark.notes("This simulation draws")
@pytest.mark.parametrize("more", [{"secure": True}, {"epsilon": 1e4, "bounds": "-15:15"}])
def test_a_protected_strategy_runs_under_flowers_own_loop(more):
    settings = Settings(data="own", sets="6", clients=3, rounds=6, **more)
    with server_identity(1):
        grid = SpyGrid(as_sites(*np.split(X, 3)), settings)
        result = strategies.make_strategy(settings).start(grid, ArrayRecord(), num_rounds=6)
    assert result.train_metrics_clientapp[6]["inertia"] < 0.5 * X.var(axis=0).sum() * len(X)
    assert [len(vectors) for vectors in result.arrays.to_numpy_ndarrays()] == [6]
