"""Every flag, run-config key and public name of fedkr 0.1.0 still works."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord

import fedkr
import strategies
from fedkr.core import design, metrics
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations import compare, simulate
from simulations.cli import build_parser
from tests.support import SpyGrid, as_sites, blobs

RELEASED = json.loads((Path(__file__).parent / "files/interface.json").read_text())
ARGUMENTS = {"predict": 2, "compare": 0, "simulate": 0, "reproduce": 0}
SHARED = {"sets", "aggregator", "n_init", "tol", "random_state"}
DEEP = SHARED | {"hidden", "latent", "factors", "rank_multiplier", "factor_outer", "epochs"}
DEEP |= {"pretrain_epochs", "batch_size", "pretrain_learning_rate", "learning_rate"}
DEEP |= {"reconstruction_weight", "align_steps", "device", "progress"}
FITTED = "protocentroids_ cluster_centers_ labels_ set_labels_ inertia_ n_iter_ sets_ aggregator_"
X = blobs(60)[0]


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_parsed_into_its_option(command):
    parser, arguments = build_parser(), ["given"] * ARGUMENTS.get(command, 1)
    for flag, shape in RELEASED["flags"][command].items():
        name = flag[2:].replace("-", "_") + "s" * ((command, flag) == ("compare", "--codec"))
        for value in {"N": [3], "X": [0.5], "": [True]}.get(shape, shape.split("|")):
            words = [command, *arguments, flag, *([] if value is True else [str(value)])]
            assert getattr(parser.parse_args(words), name) in (value, str(value))  # in a list


def test_every_run_config_key_keeps_its_default_and_newer_keys_get_theirs():
    released = RELEASED["run-config"]
    app = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["tool"]["flwr"]
    assert set(released) <= set(config := app["app"]["config"])
    for strategy in RELEASED["choices"]["strategy"]:
        found = Settings.from_config(config | {"strategy": strategy}).to_config()
        assert (released | {"strategy": strategy}).items() <= found.items()
    assert Settings.from_config(released) == Settings.from_config({}) == Settings()


def test_every_choice_is_still_one():
    for name, choices in RELEASED["choices"].items():
        assert [getattr(Settings(**{name: c}), name) for c in choices] == choices


@pytest.mark.parametrize("init", ["auto", "random", "k-means++", "farthest", [X[:2], X[2:5]]])
def test_the_estimator(init):
    effort = {"n_init": 1, "max_iter": 20, "tol": 1e-3, "random_state": 0, "device": "cpu"}
    est = fedkr.KhatriRaoKMeans((2, 3), "auto", init=init, **effort)
    est.fit(X, sample_weight=np.ones(60)).save("saved.npz")
    assert all(hasattr(est, name) for name in [*FITTED.split(), "exact_search_"])
    assert est.score(X) == pytest.approx(-est.inertia_)
    assert est.transform(X).argmin(axis=1).tolist() == est.predict(X).tolist()
    assert fedkr.load("saved.npz").predict_sets(X).tolist() == est.set_labels_.tolist()
    assert issubclass(fedkr.FedkrError, ValueError)


def test_the_rest_of_the_paper():
    naive = fedkr.NaiveKhatriRaoKMeans((2, 2), n_init=1, random_state=0).fit(X)
    assert naive.get_params().keys() >= SHARED | {"max_iter"}
    assert naive.cluster_centers_.shape == (4, 4)
    assert (design.balanced_sizes(40), design.most_cells(12)) == ((8, 5), (3, 3, 3, 3))
    assert design.bounds_on_sets(125, 5) == (3, 32)
    scores = metrics.label_scores(np.array([0, 0, 1]), np.array([5, 5, 2]))
    assert scores == pytest.approx(dict.fromkeys(("ari", "nmi", "acc", "purity"), 1))


@pytest.mark.notes("The clusters have collapsed")
@pytest.mark.parametrize("name", ["KhatriRaoDKM", "KhatriRaoIDEC"])
def test_the_deep_estimators(name):
    pytest.importorskip("torch")
    from fedkr import deep

    tiny = {"hidden": (4,), "latent": 2, "pretrain_epochs": 2, "epochs": 1, "n_init": 1}
    est = getattr(deep, name)((2, 2), random_state=0, **tiny).fit(X)
    assert est.get_params().keys() >= DEEP
    more = "latent_inertia_ n_parameters_ rank_multiplier_"
    assert all(hasattr(est, name) for name in f"{FITTED} {more}".split())
    assert est.inverse_transform(est.transform(X)).shape == X.shape
    assert est.decoded_centers_.shape == (4, 4)


@pytest.mark.slow
@pytest.mark.notes("may be poor")
def test_simulate_and_compare():
    rounds = simulate("sites", label="kind", sets="2x2", codec="compact", rounds=2, out="api")
    released = pd.read_csv("folders/exact/rounds.csv").columns
    pd.testing.assert_index_equal(rounds.columns[: len(released)], released)
    results = compare("sites", label="kind", methods="exact,kr-many", budgets=[6], seeds=1)
    released = pd.read_csv("comparison/results.csv").columns
    pd.testing.assert_index_equal(results.columns[: len(released)], released)


@pytest.mark.parametrize(
    ("name", "strategy", "sets"),
    [
        ("ExactKMeans", "exact", "3x2"),
        ("FederatedKMeans", "fkm", "6"),
        ("KhatriRaoFederatedKMeans", "fkm", "3x2"),
        ("KFed", "kfed", "6"),
    ],
)
def test_the_strategies_run_under_flowers_own_loop(name, strategy, sets):
    settings = Settings(data="own", strategy=strategy, sets=sets, clients=2)
    assert type(strategies.make_strategy(settings)).__name__ in strategies.__all__
    with server_identity(1):
        grid = SpyGrid(as_sites(X[:30], X[30:]), settings)
        result = getattr(strategies, name)(settings).start(grid, ArrayRecord(), num_rounds=2)
    assert result.train_metrics_clientapp[2]["inertia"] < 0.5 * X.var(axis=0).sum() * len(X)
    assert [len(vectors) for vectors in result.arrays.to_numpy_ndarrays()] == list(settings.sizes)
