import json
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord, Context, Message, RecordDict

from clients import ArrayTask
from clients.app import app
from fedkr import FedkrError, load
from fedkr.errors import FedkrWarning
from fedkr.protocol import body
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import CODECS, Settings
from simulations import compare, simulate
from strategies import ArrayStrategy, ExactKMeans, FederatedKMeans, KFed, State
from tests.support import SpyGrid, as_sites, blobs, federate

EXAMPLE = Path(__file__).parents[2] / "examples/kmedians.py"
PARTS = np.split(blobs()[0], 3)


@pytest.fixture(autouse=True)
def example(own_folder):
    shutil.copy(EXAMPLE, "medians.py")


class MeanTask(ArrayTask):
    def reply(self):
        members = np.eye(self.model.cells, dtype=int)[self.labels]
        sums = members.T @ (self.x + self.received["nudge"])
        return {"sums": sums, "counts": members.sum(axis=0), "share": 1 / 3}


@dataclass
class Velocity(State):
    velocity: np.ndarray | float = 0.0


class Momentum(ArrayStrategy):
    task, State = MeanTask, Velocity

    def send(self):
        return {"nudge": 0.25}

    def reply_shapes(self):
        return {"sums": self.model.vectors.shape, "counts": (self.model.cells,)}

    def step(self, replies):
        assert all(reply["share"] == 1 / 3 for reply in replies)  # only vectors are rounded
        sums, counts = (sum(reply[key] for reply in replies) for key in ("sums", "counts"))
        means = sums / counts[:, None] - 0.25
        self.state.velocity = 0.5 * self.state.velocity + means - self.model.vectors
        return [self.model.vectors + self.state.velocity]


def test_the_example_is_short_and_finds_medians_by_hand(cli):
    assert len(EXAMPLE.read_text().splitlines()) < 60
    np.savez("x.npz", x=[[0], [1], [5], [100], [102], [110]] * 2, writer=[0] * 6 + [1] * 6)
    command = "simulate --data x.npz --clients 2 --strategy medians.py:KMedians --sets 2 --rounds 2"
    command += " --min-cluster-size 1"
    assert cli(f"{command} --out whole").out.startswith("KMedians, 2 clusters")
    cli(f"{command} --step 0.5 --out half")
    assert sorted(load("whole").cluster_centers_[:, 0]) == [1, 102]
    # Halfway from the means, 2 and 104.
    assert sorted(load("half").cluster_centers_[:, 0]) == pytest.approx([1.5, 103], abs=1e-3)
    assert "step" in cli(f"{command} --out half --resume", 1).err
    assert "from 0 to 1" in cli(f"{command} --step 2", 1).err
    Path("medians.py").unlink()  # its runs open without it
    cli("plot whole half --out both.svg")
    cli("report whole")
    assert "KMedians 2" in Path("both.svg").read_text()


def test_help_lists_a_plug_ins_options(cli, capsys):
    with pytest.raises(SystemExit):
        cli("simulate --strategy medians.py:KMedians --help")
    assert "--step X" in capsys.readouterr().out


def test_a_module_in_the_working_folder_is_found(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    by_module, by_file = (
        simulate(PARTS, strategy=name, sets="3x2", rounds=3)
        for name in ("medians:KMedians", "medians.py:KMedians")
    )
    assert by_module.inertia.tolist() == by_file.inertia.tolist()


@pytest.mark.parametrize("codec", CODECS)
def test_a_plug_in_gets_codecs_bytes_and_checkpoints(codec):
    sites = np.split(blobs(300, 200)[0], 3)
    options = {"strategy": Momentum, "sets": 4, "codec": codec}
    whole = simulate(sites, rounds=5, **options)
    simulate(sites, rounds=2, out="run", **options)
    resumed = simulate(sites, rounds=5, out="run", resume=True, **options)
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), whole.drop(columns="seconds"))
    assert whole.inertia.iloc[-1] == pytest.approx(-load("run").score(np.concatenate(sites)))
    a_value = whole.bytes_up.diff().iloc[-1] / (3 * 4 * 200)
    low, high = {"float32": (4, 4.6), "float16": (2, 2.6), "compact": (0.3, 2.6)}[codec]
    assert low < a_value < high


def test_a_plug_ins_first_step_is_lloyds():
    ours, exact = (
        simulate(PARTS, strategy=s, sets=9, rounds=2, min_cluster_size=1)
        for s in (Momentum, "exact")
    )
    assert ours.inertia.tolist() == pytest.approx(exact.inertia.tolist(), rel=1e-6)


def test_a_damaged_reply_is_named_and_a_tiny_site_is_not_asked():
    def damage(reply, site):
        record = reply.content["fedkr"]
        if site == 1 and record.get("round") == 2:
            record["a:counts"] = record["a:share"]
        return reply

    with pytest.warns(FedkrWarning, match="site-1 sent a bad reply .*wrong shape|fewer rows"):
        rows, grid = federate(
            as_sites(*PARTS, PARTS[0][:1]), damage, strategy=Momentum, sets=3, rounds=2
        )
    assert [row["missing"] for row in rows] == ["", "site-1"]
    assert set(body.read_body(grid.log[-1][1].content)) == {"round", "inertia"}


@pytest.mark.slow
def test_compare_runs_a_plug_in_beside_the_built_ins(cli):
    np.save("x.npy", np.concatenate(PARTS))
    small = "--budgets 4 --seeds 1 --rounds 2 --codecs compact --clients 3"
    printed = cli(
        f"compare --data x.npy --methods kr-two,medians.py:KMedians {small} --step 0.5 --out c"
    )
    assert "| KMedians" in printed.out
    results = pd.read_csv("c/results.csv", dtype={"sets": str}).query("method == 'KMedians'")
    options = {"rounds": 2, "clients": 3, "codec": "compact"}
    alone = simulate("x.npy", strategy="medians.py:KMedians", sets=4, step=0.5, **options)
    assert results.sets.unique().tolist() == ["4", "8", "16"]
    assert results.inertia[:2].tolist() == pytest.approx(alone.inertia.tolist())
    given = compare(PARTS, methods=[Momentum], budgets=[30], seeds=1, rounds=1, codecs="float32")
    assert set(given.method) == {"Momentum"}


def test_a_subclass_of_a_built_in_keeps_its_clients():
    class Frozen(FederatedKMeans):
        def combine(self, round, updates):
            assert all(len(summary.means) for summary in updates)
            return self.model.sets

    assert simulate(PARTS, strategy=Frozen, sets=4, rounds=3).inertia.nunique() == 1
    with pytest.raises(FedkrError, match="can't import the class Frozen"):
        simulate(PARTS, strategy=Frozen, engine="processes")


@pytest.mark.parametrize(
    ("kind", "own", "named"),
    [(FederatedKMeans, "fkm", "exact"), (KFed, "kfed", "exact"), (ExactKMeans, "exact", "fkm")],
)
def test_a_built_in_class_works_whatever_the_settings_name(kind, own, named):
    def result(strategy):
        settings = Settings(data="own", sets="6", clients=3, strategy=strategy)
        with server_identity(1):
            grid = SpyGrid(as_sites(*PARTS), settings)
            return kind(settings).start(grid, ArrayRecord(), num_rounds=2).arrays

    np.testing.assert_array_equal(*(result(name).to_numpy_ndarrays() for name in (own, named)))


def test_a_plug_in_class_says_what_its_settings_lack():
    with pytest.raises(FedkrError, match="strategy='FILE.py:Momentum'"):
        Momentum(Settings(sets="6"))


def test_a_real_site_loads_only_its_own_copy():
    def ask(kind, sent, run_config, **node_config):
        context = Context(1, 9, {"data-path": "own.npy"} | node_config, RecordDict(), run_config)
        with server_identity(1):
            reply = app(Message(body.to_records(sent), 9, kind), context)
        return reply.error.reason if reply.has_error() else "answered"

    np.save("own.npy", PARTS[0])
    Path("trap.py").write_text("open('sprung', 'w').close()\nclass KMedians: pass")
    allow = {"allow-strategies": "medians.py:KMedians"}
    for name in ("trap.py:KMedians", "trap:KMedians"):
        assert "does not allow" in ask("query", {}, {"strategy": name})
        assert "does not allow" in ask("query", {}, {"strategy": name, "allow-strategies": name})
        assert ask("query", {}, {"strategy": name}, **allow) == "answered"
        assert "not built in" in ask("train", {"round": 1, "strategy": name}, {}, **allow)
    assert "does not allow" in ask("query", {}, {"strategy": "trap.py:Other"}, **allow)
    assert not Path("sprung").exists()


HEAD = "import strategies, clients\nfrom fedkr.options import *\nfrom dataclasses import *\n"
TASK = "class T(clients.ArrayTask):\n def reply(self): return {'n': 1}\n"
MINE = f"{HEAD}{TASK}class Mine(strategies.ArrayStrategy):\n task = T\n"
STEP = " def step(self, replies):\n  "


@pytest.mark.parametrize(
    ("name", "code", "message"),
    [
        ("absent.py:Mine", "", "no Python file absent.py"),
        ("absent:Mine", "", "no module absent"),
        ("own.py", "", "FILE.py:Class"),
        ("own.py:Other", "class Mine: pass", "no class Other. It has Mine"),
        ("own.py:Mine", "def Mine(): pass", "a function, not a class"),
        ("own.py:Mine", "class Mine: pass", "no fedkr strategy"),
        ("flwr.serverapp.strategy:FedAvg", "", "no fedkr strategy"),
        ("own.py:Mine", "class Mine(", "SyntaxError"),
        ("own.py:Mine", "\nimport absent", "in line 2: ModuleNotFoundError"),
        ("own.py:Mine", MINE, "no method step"),
        ("own.py:Mine", f"{MINE}{STEP}pass\n task = 3", "no client task"),
        ("own.py:Mine", f"{MINE}{STEP}return self.model.vectors", r"shapes [(3, 64)]"),
        (
            "own.py:Mine",
            f"{MINE}{STEP}self.state.n = 1; return self.model.sets",
            "lost in a resume",
        ),
        ("own.py:Mine", f"{MINE} class Options(Options): a: int = option(1, '')", "@dataclass"),
        (
            "own.py:Mine",
            f"{MINE} @dataclass(frozen=True)\n class Options(Options): seed: int = option(1, '')",
            "declares --seed",
        ),
    ],
)
def test_a_faulty_plug_in_gets_one_line(cli, name, code, message):
    Path("own.py").write_text(code)
    [line] = cli(f"simulate --strategy {name} --sets 3 --clients 2 --rounds 2", 1).err.splitlines()
    assert message in line


def test_options_travel_in_one_key_of_the_run_config():
    made = Settings.make(strategy="medians.py:KMedians", step=0.5)
    assert json.loads(made.to_config()["strategy-options"]) == {"step": 0.5}
    assert Settings.make(strategy="medians.py:KMedians", strategy_options={"step": 0.5}) == made
    with pytest.raises(FedkrError, match="no option 'step'"):
        Settings.make(strategy_options={"step": 0.5})
