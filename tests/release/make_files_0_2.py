"""Makes `files-0.2/`: python -m tests.release.make_files_0_2 FOLDER, in a checkout of ffadb02.

The files are what users hold. They are never remade; a later release adds a folder of its own.
"""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from simulations import simulate
from tests.release.make_files import run, write_answers, write_interface

TABLE = {"data": "sites", "label": "kind", "categorical": "ward", "missing": "mean"}
NUMBERS = {"data": "sites", "label": "kind", "exclude": "ward,width"}
DEEP = {"hidden": "6", "latent": 2, "pretrain_rounds": 2, "batch_size": 16, "sets": "2x2"}
PRIVATE = {"epsilon": 20, "bounds": "bounds.csv", "scale": "standard", "sets": "2x2"}
ROUNDS, STOPPED_AFTER = 5, 3
RUNS = {
    "open": TABLE | {"sets": "3x2", "scale": "standard", "holdout": 0.2},
    "auto": NUMBERS | {"sets": "auto", "codec": "compact"},
    "masked": TABLE | {"sets": "3x2", "scale": "standard", "secure": True, "codec": "compact"},
    "masked-product": NUMBERS | {"sets": "2x2", "aggregator": "product", "secure": True},
    "private": NUMBERS | PRIVATE,
    "deep": NUMBERS | DEEP | {"strategy": "neighbours"},
    "deep-masked": NUMBERS | DEEP | {"strategy": "idec", "secure": True},
    "plug-in": NUMBERS | {"strategy": "momentum.py:Momentum", "sets": 4, "pace": 0.5},
}
MODELS = {"table": "sites --label kind --categorical ward --missing mean --sets 3x2"}
COMPARE = "--data sites --exclude ward,width --methods exact,kr-two --budgets 4 --seeds 1"
SEEDED = {
    "exact": {"sets": "4x3"},
    "exact-compact": {"sets": 12, "codec": "compact", "partition": "dirichlet"},
    "exact-sampled": {"sets": "4x3", "fraction": 0.5, "dropout": 0.2},
    "product": {"sets": "3x3", "aggregator": "product"},
    "fkm": {"sets": 8, "strategy": "fkm"},
    "kfed": {"sets": 8, "strategy": "kfed"},
    "masked": {"sets": "4x3", "secure": True},
    "masked-compact": {"sets": 12, "secure": True, "codec": "compact", "scale": "standard"},
    "private": {"sets": "3x2", "epsilon": 8, "bounds": "0:16"},
    "private-narrow": {"sets": 4, "epsilon": 8, "bounds": "0:16", "features": "21,29,43"},
}
PLUG_IN = '''"""A plug-in that uses every member that docs/plug-ins.md of fedkr 0.2.0 names."""

from dataclasses import dataclass

import numpy as np

from clients import ArrayTask
from fedkr.options import Options, option
from strategies import ArrayStrategy, FederatedKMeans, State


@dataclass(frozen=True)
class Pace(Options):
    pace: float = option(1.0, "how far a round goes", low=0, high=1)


@dataclass
class Velocity(State):
    velocity: np.ndarray | None = None


class Pull(ArrayTask):
    def reply(self):
        model = self.model
        assert (model.centroids()[self.labels] == model.compose(self.codes)).all()
        assert (model.cells, model.sizes) == (model.offsets[-1], (len(model.sets[0]),))
        assert self.round >= 1 and self.floor >= 1 and self.rng().random() < 1
        members = np.eye(model.cells)[self.labels]
        pull = members.T @ (self.x - model.compose(self.codes))
        return {"pull": self.options.pace * self.received["gain"] * pull, "rows": members.sum(0)}


class Momentum(ArrayStrategy):
    task, Options, State, aggregators, compare_sets = Pull, Pace, Velocity, ("sum",), 1

    def send(self):
        return {"gain": 1.5}

    def reply_shapes(self):
        return {"pull": self.model.vectors.shape, "rows": (self.model.cells,)}

    def step(self, replies):
        pull, rows = (sum(reply[name] for reply in replies) for name in ("pull", "rows"))
        before = 0 if self.state.velocity is None else self.state.velocity
        self.state.velocity = pull / np.maximum(rows, 1)[:, None] + 0.3 * before
        return self.model.replace(self.model.vectors + self.state.velocity).sets


class Renamed(FederatedKMeans):
    """A subclass of a built-in keeps that strategy's clients."""
'''


def write_data():
    rng = np.random.default_rng(0)
    kinds = rng.integers(4, size=150)
    x = (4 * rng.normal(size=(4, 4))[kinds] + rng.normal(size=(150, 4)) + 10).round(2)
    frame = pd.DataFrame(x, columns=["mass", "width", "height", "depth"])
    frame = frame.assign(ward=rng.choice(["east", "west"], 150), kind=kinds)
    frame.loc[[3, 11], "width"] = np.nan
    Path("sites").mkdir()
    for at, name in enumerate(("north", "south", "west")):
        frame[at::3].to_csv(f"sites/{name}.csv", index=False)
    Path("bounds.csv").write_text("column,low,high\nmass,-5,25\nheight,-5,25\ndepth,-5,25\n")
    Path("momentum.py").write_text(PLUG_IN)


def write_run(name, options):
    """One that was stopped, and the rounds that it would have gone on to."""
    from fedkr.settings import Settings
    from simulations import runner

    def stop(row):
        if row["round"] == STOPPED_AFTER:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        runner.run(Settings.make(rounds=ROUNDS, out=f"folders/{name}", **options), stop)
    write_answers(f"folders/{name}", "sites", f"folders-{name}")
    simulate(rounds=ROUNDS, **options).to_csv(f"expected/folders-{name}-rounds.csv", index=False)


def write_site_state():
    """Of a site that has spent ε = 1, and the record of the server that it joined."""
    from fedkr.privacy.accounting import rho_for
    from fedkr.privacy.site_state import SiteState
    from fedkr.settings.privacy import SiteDemands
    from fedkr.storage.run_folder import RunFolder
    from simulations.deployment.serve.invited_sites import InvitedSite
    from simulations.deployment.serve.listener import WireBytes
    from simulations.deployment.serve.record import ServeRecord

    SiteState("north", SiteDemands(state_dir="state")).spend(rho_for(1, 1e-6))
    Path("state/lock").unlink(missing_ok=True)
    members = [
        InvitedSite(name, "", WireBytes(900, 700), 500) for name in ("north", "south", "west")
    ]
    members[0].has_model = True
    ServeRecord(RunFolder("folders/masked"), members, False).save()


def seeded_results(options):
    last = simulate("digits", clients=4, rounds=4, **options).iloc[-1]
    return {name: float(last[name]) for name in ("inertia", "bytes_down", "bytes_up")}


def make_files():
    write_data()
    for name, options in MODELS.items():
        run(f"fit {options} --out models/{name}.npz")
        write_answers(f"models/{name}.npz", "sites", f"models-{name}")
    for name, options in RUNS.items():
        write_run(name, options)
    run(f"compare {COMPARE} --codecs compact --rounds 2 --target 9 --bytes up --out comparison")
    for drawn in [*Path("comparison").glob("*.png"), Path("comparison/report.html")]:
        drawn.unlink()
    for config in Path("comparison").glob("runs/*/config.json"):  # their `out` is absolute
        config.write_text(config.read_text().replace(f"{Path.cwd()}/", ""))
    run("partition sites --label kind --categorical ward --missing mean --out site-files")
    write_site_state()
    write_interface()
    results = {name: seeded_results(options) for name, options in SEEDED.items()}
    Path("seeded.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    make_files()
