"""A method made of sums is written once, and runs open, masked or private."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord
from sklearn.metrics import adjusted_rand_score

from clients import ArrayTask, RowTask
from fedkr import FedkrError, load
from fedkr.core.model import Model
from fedkr.protocol.flower_internals import server_identity
from fedkr.queries.base import Field, Total, truncate_to_grid
from fedkr.settings import Settings
from fedkr.settings.privacy import Protection
from fedkr.storage.model_file import SavedModel
from simulations import compare, fit_federated, simulate
from strategies import TotalStrategy, make_strategy
from tests.support import RealSites, SpyGrid, all_centroids, as_sites, blobs, federate, in_turn

X, Y = blobs()
SITES = as_sites(*np.split(X, 3))
PROTECTIONS = {
    "open": {},
    "masked": {"secure": True},
    "noisy": {"epsilon": 1e4, "bounds": "-20:20"},
}
MIXTURE = """
from dataclasses import dataclass
import numpy as np
from scipy.special import logsumexp
from clients import RowTask
from strategies import Exact, State, TotalStrategy

class Task(RowTask):
    def logs(self):
        squares = (self.x[:, None] - self.model.vectors) ** 2 / self.received["variances"]
        return -0.5 * (squares + np.log(2 * np.pi * self.received["variances"])).sum(axis=2)

    def assign_rows(self):
        return self.logs().argmax(axis=1)

    def total_objective(self):
        return logsumexp(self.logs(), axis=1).sum()

    def reply(self):
        shares = np.exp(self.logs() - logsumexp(self.logs(), axis=1, keepdims=True))
        return {"n": shares.sum(axis=0), "x": shares.T @ self.x, "xx": shares.T @ self.x**2}

@dataclass
class Spread(State):
    variances: np.ndarray | float = 1.0

class Mixture(TotalStrategy):
    task, State = Task, Spread

    def send(self):
        return {"variances": Exact(self.state.variances + np.zeros_like(self.model.vectors))}

    def reply_shapes(self):
        return {"n": self.model.cells} | dict.fromkeys(("x", "xx"), self.model.vectors.shape)

    def step(self, total):
        means = total["x"] / total["n"][:, None]
        self.state.variances = (total["xx"] / total["n"][:, None] - means**2).clip(0) + 1e-6
        return [means]
"""


def from_start(sites, sets, rounds, **options):
    settings = Settings.make(data="own", clients=len(sites), sets=list(map(len, sets)), **options)
    with server_identity(1):
        grid = SpyGrid(sites, settings)
        result = make_strategy(settings).start(grid, ArrayRecord(sets), num_rounds=rounds)
    return result.arrays.to_numpy_ndarrays(), result.train_metrics_clientapp, grid


def pooled_fuzzy(x, centres, rounds, m):
    """Bezdek's two formulas, as a textbook has them."""
    for _ in range(rounds):
        distances = np.linalg.norm(x[:, None] - centres, axis=2)
        weights = ((distances[:, :, None] / distances[:, None]) ** (2 / (m - 1))).sum(axis=2) ** -m
        centres, objective = weights.T @ x / weights.sum(0)[:, None], (weights * distances**2).sum()
    return centres, objective


def tight_within_wide():
    rng, labels = np.random.default_rng(0), np.arange(900) % 2
    x = rng.normal(size=(900, 2)) * np.where(labels, 0.1, 3)[:, None] + labels[:, None]
    return np.c_[x, np.zeros(900)], labels


@pytest.mark.notes("fewer rows than min-cluster-size")
@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(("unit", "shift", "m"), [(1, 0, 2), (1e-40, 0, 1.5), (1e30, 1e33, 3)])
def test_fuzzy_equals_a_pooled_version_from_the_same_start(secure, unit, shift, m):
    start = X[:6] + 0.1
    sites = as_sites(*np.split(X * unit + shift, [0, 50, 120]))
    [found], metrics, _ = from_start(
        sites, [start * unit + shift], 8, strategy="fuzzy", fuzziness=m, secure=secure
    )
    centres, objective = pooled_fuzzy(X, start, 8, m)
    np.testing.assert_allclose((found - shift) / unit, centres, atol=1e-3 if shift else 1e-5)
    assert metrics[8]["objective"] / unit**2 == pytest.approx(objective, rel=1e-4)


@pytest.mark.slow
@pytest.mark.notes("This simulation draws", "Expect noise")
def test_fuzzy_fits_a_grid_and_runs_under_noise():
    rng = np.random.default_rng(1)
    centres = all_centroids([rng.uniform(-9, 9, (size, 6)) for size in (3, 2)], "sum")
    labels = rng.integers(6, size=3000)
    x = centres[labels] + rng.normal(size=(3000, 6))
    for options in ({"sets": "3x2"}, {"sets": 6, "epsilon": 5, "bounds": "-25:25", "out": "run"}):
        model = fit_federated(np.split(x, 3), strategy="fuzzy", rounds=4, **options)
        assert adjusted_rand_score(labels, model.labels_) > 0.95
    record = json.loads(Path("run/privacy.json").read_text())
    named = [own["name"] for own in record["releases"][-2]["statistics"]]
    assert (named, record["epsilon_spent"] <= 5) == (
        ["reply.weights", "reply.pulls", "inertia"],
        True,
    )


@pytest.mark.parametrize(("sets", "features"), [((4,) * 20, 4), ((4,) * 9, 600)])
def test_fuzzy_names_its_limit_on_cells(sets, features, monkeypatch):
    start = Model(np.zeros((sum(sets), features)), sets)
    monkeypatch.setattr("strategies.fuzzy.Fuzzy.begin", lambda *_: start.sets)
    with pytest.raises(FedkrError, match=f"{4 ** len(sets):,} cells, past its limit of"):
        simulate(np.ones((200, features)), clients=2, strategy="fuzzy", sets=sets)


def test_a_real_site_with_a_raised_floor_must_agree_to_fuzzy():
    def run(**config):
        def grid(*given):
            return RealSites(*given, configs={"site-0": config})

        return federate(SITES, grid=grid, strategy="fuzzy", sets=3, rounds=1, secure=True)[0]

    assert run() and run(**{"min-cluster-size": 5, "allow-strategies": "fuzzy"})
    with pytest.raises(FedkrError, match="min-cluster-size of 5, which fuzzy can't keep"):
        run(**{"min-cluster-size": 5})


@pytest.mark.sampled(1)
@pytest.mark.notes("rounds all columns alike")
@pytest.mark.parametrize("options", [{}, {"secure": True}, {"codec": "compact"}])
def test_scores_and_predict_describe_the_method_that_ran(cli, options):
    Path("mixture.py").write_text(MIXTURE)
    x, labels = tight_within_wide()
    np.savez("rows.npz", x=x, y=labels)
    run = {"strategy": "mixture.py:Mixture", "sets": 2, "clients": 3, "holdout": 0.1} | options
    whole = simulate("rows.npz", rounds=25, **run)
    simulate("rows.npz", rounds=4, out="run", **run)
    resumed = simulate("rows.npz", rounds=25, out="run", resume=True, **run)
    assert resumed.objective.tolist() == whole.objective.tolist()
    assert whole.ari.iloc[-1] > 0.9 and whole.objective.iloc[-1] > whole.objective.iloc[0] < 0
    assert SavedModel.load("run").arrays["variances"][:, 2] == pytest.approx(1e-6, rel=0.01)
    cli("predict run rows.npz --strategy mixture.py:Mixture --out labels.csv")
    assert adjusted_rand_score(labels, pd.read_csv("labels.csv").cluster) > 0.9
    load("run").save("copy.npz")
    assert adjusted_rand_score(labels, load("copy.npz", "mixture.py:Mixture").predict(x)) > 0.9
    assert "never loads code" in cli("predict run rows.npz", 1).err
    cli("report run")


def test_compare_has_a_plug_ins_objective():
    results = compare(X, clients=3, methods="fuzzy,exact", budgets=[4], seeds=1, rounds=2)
    assert results.groupby("method").objective.count().gt(0).to_dict() == {"exact": 0, "fuzzy": 1}


class Powers(TotalStrategy):
    """Its totals have any size, cancel over the sites, and jump from round to round."""

    gains = [0, 1e-9, 1, 1e-3, 1e-13, 1e15, 1e15, 1e-20, 1e-20, 0, 1]

    class task(ArrayTask):
        def reply(self):
            columns = self.x[:, :3] * [1e-12, 1, 1e12] * self.received["gain"]
            return {
                "sums": columns.sum(axis=0)[None],
                "one": columns[:, 1].sum(),
                "rows": len(self.x),
            }

    def send(self):
        return {"gain": float(self.gains[self.last_broadcast.round - 1])}

    def reply_shapes(self):
        return {"sums": (1, 3), "one": (), "rows": ()}

    def step(self, total):
        expected = (
            X[:, :3].sum(axis=0) * [1e-12, 1, 1e12] * self.gains[self.last_broadcast.round - 1]
        )
        np.testing.assert_allclose(
            [*total["sums"][0], total["one"]], [*expected, expected[1]], 1e-4
        )
        assert (total["rows"], set(self.noise.values())) == (300, {0})
        return self.model.sets


def test_fedkr_finds_the_fixed_point_of_any_total():
    assert len(federate(SITES, strategy=Powers, sets=2, rounds=11, secure=True)[0]) == 11


def test_a_settled_plug_in_takes_one_trip_a_round_and_six_bytes_a_value():
    grid = federate(SITES, strategy="fuzzy", sets=6, rounds=30, secure=True)[1]
    widths = [sent["widths"] for sent, _ in in_turn(grid, "RowArrays")]
    assert (len(widths), widths[-1]) == (30 * 3, [12, 12, 6, 6])


@pytest.mark.notes("This simulation draws", "Expect noise", "own code fails")
def test_under_noise_a_task_sees_one_row_and_can_change_nothing():
    seen = set()

    class Careless(TotalStrategy):
        class task(RowTask):
            def reply(self):
                seen.add((len(self.x), self.x.base is None, hasattr(self, "shard")))
                assert self.received["seen"] == 0 and self.model.vectors.any()
                np.add.at(self.received["seen"], 0, 1)
                self.model.vectors[:] = 0
                if self.x[0, 0] > 0:
                    raise SystemExit
                return {"rows": np.inf if self.x[0, 1] > 0 else 1}

        def reply_shapes(self):
            return {"rows": ()}

        def send(self):
            return {"seen": [0]}

        def row_bounds(self):
            return {"rows": 1}

        def step(self, total):
            seen.add(round(float(total["rows"])))
            assert 0 < self.noise["rows"] < 0.1
            return self.model.sets

    simulate(np.split(X, 3), strategy=Careless, sets=6, rounds=2, **PROTECTIONS["noisy"])
    assert seen == {(1, True, False), int((X[:, :2] <= 0).all(axis=1).sum())}


def test_a_task_that_is_no_sum_of_rows_is_refused_noise():
    with pytest.raises(FedkrError, match="does not give each row's part"):
        simulate(X, strategy=Powers, **PROTECTIONS["noisy"])


@pytest.mark.sampled(5)
@pytest.mark.notes("This simulation draws", "Expect noise")
@pytest.mark.parametrize("protection", PROTECTIONS)
@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("shares.T @ self.x,", "shares @ self.x,", "mixture.py, line 21): ValueError"),
        ('total["x"] /', 'total["y"] /', "mixture.py, line 37): KeyError"),
        ("shares.sum(axis=0),", "shares.sum(axis=0) if self.round < 2 else 1 / 0,", "ZeroDivision"),
        ("shares.sum(axis=0),", "shares.sum(),", "needs 'n' of shape (2,)"),
        ("self.logs().argmax(axis=1)", "self.labels", "assign_rows can't read labels"),
    ],
)
def test_a_failure_in_a_plug_in_is_reported_as_that(cli, protection, old, new, said):
    Path("mixture.py").write_text(MIXTURE.replace(old, new))
    flags = {"open": "", "masked": "--secure", "noisy": "--epsilon 99 --bounds 0:16"}[protection]
    last = cli(f"simulate --strategy mixture.py:Mixture --sets 2 --clients 3 {flags}", 1)
    assert said in last.err and "own code" in last.err and "quorum" not in last.err


@pytest.mark.slow
@pytest.mark.notes("This simulation draws", "Expect noise", "own code fails")
def test_a_task_that_fails_on_some_single_rows_gets_a_note(cli):
    counts = "np.bincount(self.labels),"  # which is too short for a row of cell 0 alone
    Path("mixture.py").write_text(MIXTURE.replace("shares.sum(axis=0),", counts))
    said = cli("simulate --strategy mixture.py:Mixture --sets 2 --epsilon 99 --bounds 0:16").err
    assert said.count("Each row on which it fails is left out") == 1


@pytest.mark.notes("rounds all columns alike")
def test_a_coarse_codec_gets_a_note_where_the_method_has_its_own_assignment(cli):
    Path("mixture.py").write_text(MIXTURE)
    command = "simulate --strategy mixture.py:Mixture --sets 2 --clients 3 --rounds 2 --codec"
    assert "rounds all columns alike" in cli(f"{command} compact --out a").err
    assert "rounds all columns alike" not in cli(f"{command} float32 --out b").err


@pytest.mark.notes("rounds all columns alike")
def test_an_array_that_the_codec_rounded_gets_a_hint(cli):
    Path("mixture.py").write_text(MIXTURE.replace("Exact(", "("))
    command = "simulate --strategy mixture.py:Mixture --sets 4 --clients 3 --codec compact"
    assert "send it as Exact(array)" in cli(command, 1).err


def test_a_real_site_keeps_the_text_of_its_plug_ins_error():
    Path("mixture.py").write_text(
        MIXTURE.replace("        shares =", "        {}[self.x[0, 0]]; _ =")
    )
    configs = {site.name: {"allow-strategies": "mixture.py:Mixture"} for site in SITES}
    with pytest.raises(FedkrError, match=r"line 20\) raised KeyError\. Correct it"):
        federate(
            SITES, grid=lambda *a: RealSites(*a, configs), strategy="mixture.py:Mixture", sets=2
        )


@dataclass(frozen=True, eq=False)
class Positives(Total):
    """A new statistic, as docs/architecture.md has it."""

    protections = tuple(Protection)

    def fields(self, shape):
        return [Field("positive", (shape.row_width,), bound=shape.row_width**0.5)]

    def measure(self, site):
        return {"positive": truncate_to_grid(1.0 * (site.rows.take(slice(None)) > 0)).sum(axis=0)}


@pytest.mark.notes("This simulation draws")
@pytest.mark.parametrize("protection", PROTECTIONS)
def test_a_statistic_is_written_once_for_all_three_aggregators(protection):
    settings = Settings(data="own", clients=3, sets=2, **PROTECTIONS[protection])
    strategy = make_strategy(settings)
    with server_identity(1):
        strategy.connect(SpyGrid(SITES, settings))
        strategy.prepare()
        found = strategy.protection.site_aggregator.total(Positives(), share=0.1)
    np.testing.assert_allclose(found.values["positive"], (X > 0).sum(axis=0), atol=0.5)
    assert bool(found.noise) == (protection == "noisy")
