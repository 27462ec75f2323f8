"""Makes `files-0.3/`: python -m tests.release.make_files_0_3 FOLDER, in a checkout of 20e43f9.

The files are what users hold. They are never remade; a later release adds a folder of its own.
"""

import inspect
import json
import os
import pkgutil
import re
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import sparse

from simulations import simulate
from simulations.engines.grids import SimulatedGrid
from tests.release.make_files import run, write_answers, write_interface

TABLE = {"data": "sites", "label": "kind", "exclude": "patient,stay", "categorical": "ward"}
GAPS = TABLE | {"missing": "keep", "scale": "standard"}
NUMBERS = {"data": "sites", "label": "kind", "features": "mass,height,depth"}
PRIVATE = NUMBERS | {"epsilon": 20, "bounds": "bounds.csv", "sets": 3}
STUDY = GAPS | {"exclude": "patient", "describe": "stay", "sets": "2..4", "stability": 2}
ROUNDS, STOPPED_AFTER = 5, 3
# These were stopped, and can be resumed.
RUNS = {
    "gaps": GAPS | {"sets": "2x2", "codec": "compact"},
    "gaps-masked": GAPS | {"sets": 3, "secure": True},
    "site-effects": NUMBERS | {"sets": 3, "site_effects": True},
    "mixture": GAPS | {"strategy": "mixture", "sets": 3},
    "mixture-masked": NUMBERS | {"strategy": "mixture", "sets": 3, "secure": True},
    "study": STUDY | {"secure": True},
    "persons": PRIVATE | {"person": "patient"},
    "unit": NUMBERS | {"sets": 3, "prepare": "unit"},
    "fuzzy": NUMBERS | {"strategy": "fuzzy", "sets": 3, "fuzziness": 1.5},
    "each-site": NUMBERS | {"strategy": "own.py:EachSite", "sets": "2x2", "pace": 0.5},
    "totals": NUMBERS | {"strategy": "own.py:Spherical", "sets": 3, "secure": True},
    "rows": PRIVATE | {"strategy": "own.py:RowByRow"},
}
OWN_ASSIGNMENT = {"folders/totals": "own.py:Spherical"}
READ = "--label kind --categorical ward --missing keep --scale standard"
# These have ended, and so hold a study's figures and their study.toml.
FINISHED = {
    "study": f"--data sites {READ} --exclude patient --describe stay --sets 2..4 --stability 2 "
    "--secure",
    "profile": "--data sites --label kind --features mass,height,depth --person patient "
    "--epsilon 200 --bounds bounds.csv --sets 2 --rounds 3 --profile on",
}
MODELS = {
    "gaps": f"sites {READ} --exclude patient,stay --sets 2x2",
    "site-effects": "sites --features mass,height,depth --site-effects --sets 3",
    "study": f"sites {READ} --exclude patient --describe stay --sets 2..4 --stability 2",
}
COMPARE = (
    "--data sites --label kind --features mass,height,depth --budgets 3 --only-budgets --seeds 1 "
    "--codecs compact --methods kfed,own.py:RowByRow,pooled --fraction 0.5,1"
)
PARTITION = "--label kind --categorical ward --missing keep --person patient --describe stay"
DIGITS = {"data": "digits", "clients": 4}
SEEDED = {
    "exact": DIGITS | {"sets": "4x3"},
    "exact-compact": DIGITS | {"sets": 12, "codec": "compact", "partition": "dirichlet"},
    "exact-fraction": DIGITS | {"sets": "4x3", "fraction": 0.5},
    "exact-surveyed": DIGITS | {"sets": 8, "start_clients": 2},
    "product": DIGITS | {"sets": "3x3", "aggregator": "product"},
    "fkm": DIGITS | {"sets": 8, "strategy": "fkm"},
    "kr-fkm": DIGITS | {"sets": "3x3", "strategy": "fkm", "aggregator": "product"},
    "kfed": DIGITS | {"sets": 8, "strategy": "kfed"},
    "masked": DIGITS | {"sets": "4x3", "secure": True, "codec": "compact"},
    "private": DIGITS | {"sets": "3x2", "epsilon": 8, "bounds": "0:16"},
    "auto": NUMBERS | {"sets": "auto"},
} | {f"table-{name}": options for name, options in RUNS.items()}
PLUG_INS = '''"""Plug-ins that use every member that docs/plug-ins.md of fedkr 0.3.0 names."""

from dataclasses import dataclass

import numpy as np

import clients
import strategies
from clients import ArrayTask, RowTask
from fedkr.options import Options, option
from strategies import ArrayStrategy, ExactKMeans, State, TotalStrategy


@dataclass(frozen=True)
class Pace(Options):
    pace: float = option(1.0, "how far a round goes", low=0, high=1)
    rule: str = option("mean", "how replies are joined", choices=("mean", "median"))
    warm: int | None = option(None, "rounds without a step", kind=int, low=0)


@dataclass
class Steps(State):
    steps: int = 0


class Pull(ArrayTask):
    def reply(self):
        model = self.model
        assert np.allclose(model.design() @ model.vectors, model.centroids())
        assert np.allclose(model.centroids()[self.labels], model.compose(self.codes))
        assert (model.offsets[-1], model.cells) == (sum(model.sizes), np.prod(model.sizes))
        assert self.round >= 1 and self.floor >= 1 and self.rng().random() < 1
        members = model.design()[self.labels]
        pull = members.T @ (self.x - model.compose(self.codes))
        pull *= self.options.pace * self.received["gain"]
        return {"pull": clients.Exact(pull), "rows": members.sum(axis=0)}


class EachSite(ArrayStrategy):
    task, Options, State, aggregators, compare_sets = Pull, Pace, Steps, ("sum",), 2

    def send(self):
        return {"gain": 1 / (1 + 0.1 * self.state.steps)}

    def reply_shapes(self):
        return {"pull": self.model.vectors.shape, "rows": (len(self.model.vectors),)}

    def step(self, replies):
        assert (self.options.rule, self.options.warm) == ("mean", None)
        pull, rows = (sum(reply[name] for reply in replies) for name in ("pull", "rows"))
        self.state.steps += 1
        return self.model.replace(self.model.vectors + pull / np.maximum(rows, 1)[:, None]).sets


class Likeliest(ArrayTask):
    def costs(self):
        variances = self.received["variances"]
        squares = (self.x[:, None] - self.model.vectors) ** 2
        return (squares / variances + np.log(variances)).sum(axis=2)

    def assign_rows(self):
        return self.costs().argmin(axis=1)

    def total_objective(self):
        return self.costs().min(axis=1).sum()

    def reply(self):
        members = np.eye(self.model.cells)[self.labels]
        squares = (self.x - self.model.compose(self.codes)) ** 2
        return {"rows": members.sum(0), "sums": members.T @ self.x, "squares": members.T @ squares}


@dataclass
class Variances(State):
    variances: np.ndarray | None = None


class Spherical(TotalStrategy):
    task, State = Likeliest, Variances

    def send(self):
        if self.state.variances is None:
            self.state.variances = np.ones(self.model.vectors.shape)
        return {"variances": strategies.Exact(self.state.variances)}

    def reply_shapes(self):
        shape = self.model.vectors.shape
        return {"rows": (self.model.cells,), "sums": shape, "squares": shape}

    def step(self, total):
        assert self.noise == {"rows": 0, "sums": 0, "squares": 0}
        rows = np.maximum(total["rows"], 1)[:, None]
        self.state.variances = total["squares"] / rows + 0.1
        return [total["sums"] / rows]


class Residuals(RowTask):
    def reply(self):
        members = np.eye(self.model.cells)[self.labels]
        residuals = self.x - self.model.compose(self.codes)
        return {"pulls": members.T @ residuals, "rows": members.sum(axis=0)}


class RowByRow(TotalStrategy):
    task = Residuals

    def reply_shapes(self):
        return {"pulls": self.model.vectors.shape, "rows": (self.model.cells,)}

    def row_bounds(self):
        return {"rows": 1.0}

    def step(self, total):
        rows = np.maximum(total["rows"], max(1, 3 * self.noise["rows"]))
        return [self.model.vectors + total["pulls"] / rows[:, None]]


class Renamed(ExactKMeans):
    """A subclass of a built-in keeps that strategy's clients and protections."""
'''


def write_data():
    rng = np.random.default_rng(0)
    kinds = rng.integers(3, size=180)
    x = 4 * rng.normal(size=(3, 4))[kinds] + rng.normal(size=(180, 4)) + 10
    x[:, 0] += 3 * (np.arange(180) % 3)  # each site's scales differ
    frame = pd.DataFrame(x.round(2), columns=["mass", "width", "height", "depth"])
    frame["ward"] = rng.choice(["east", "west"], 180)
    frame["stay"] = rng.poisson(3 + kinds)
    frame["patient"] = [f"p{row % 90}" for row in range(180)]
    frame["kind"] = kinds
    frame.loc[::13, "width"] = np.nan
    Path("sites").mkdir()
    for first, name in enumerate(("north", "south", "west")):
        frame[first::3].to_csv(f"sites/{name}.csv", index=False)
    Path("bounds.csv").write_text("column,low,high\nmass,-5,30\nheight,-5,25\ndepth,-5,25\n")
    Path("own.py").write_text(PLUG_INS)
    counts = rng.poisson(0.1 + 2 * np.eye(3).repeat(4, axis=1)[kinds[:60]])
    sparse.save_npz("counts.npz", sparse.csr_array(counts.astype(float)))


def predict_flags(path):
    """A model with an assignment of its own needs its plug-in."""
    return f"--strategy {OWN_ASSIGNMENT[path]}" if path in OWN_ASSIGNMENT else ""


def write_run(name, options):
    """One that was stopped, and the rounds that it would have gone on to."""
    from simulations import runner
    from simulations.command_defaults import make_run_settings

    def stop(row):
        if row["round"] == STOPPED_AFTER:
            raise KeyboardInterrupt

    folder = f"folders/{name}"
    with suppress(KeyboardInterrupt):
        runner.run(make_run_settings(rounds=ROUNDS, out=folder, **options), stop)
    write_answers(folder, f"sites/north.csv {predict_flags(folder)}", f"folders-{name}")
    simulate(rounds=ROUNDS, **options).to_csv(f"expected/folders-{name}-rounds.csv", index=False)


def write_study_tables(path, name):
    for table in ("profile", "sets", "clusters"):
        run(f"export {path} --table {table} --out expected/{name}-{table}.csv")


def write_comparison():
    run(f"compare {COMPARE} --rounds 2 --target 9 --out comparison")
    for drawn in [*Path("comparison").glob("*.png"), Path("comparison/report.html")]:
        drawn.unlink()


def write_site_state():
    """Of a real site after two private runs, for rows and for persons, and a masked one."""
    from fedkr.privacy.site_state import SiteState
    from fedkr.settings.privacy import SiteDemands
    from simulations.deployment.join.last_run import LastRun, save_last_run
    from tests.support import RealSites, as_sites, federate

    def nodes(sites, settings, *_):
        own = {"features": NUMBERS["features"]} | ({"person": "patient"} if settings.person else {})
        files = zip(sites, sorted(Path("sites").iterdir()), strict=True)
        configs = {site.name: own | {"data-path": str(path)} for site, path in files}
        return RealSites(sites, settings, configs=configs)

    os.environ["XDG_STATE_HOME"] = str(Path("state").absolute())
    private = {"epsilon": 1, "bounds": "-5:30"}
    for options in (private, private | {"person": "patient"}, {"secure": True}):
        federate(as_sites(*np.zeros((3, 1, 1))), grid=nodes, sets=2, rounds=2, **options)
    state = SiteState("north", SiteDemands())
    state.remember_keys({"south": bytes(range(32))})
    save_last_run(state, "a server", LastRun("a token", "a digest", ended=True))
    keys = list(Path("state").rglob("*.key"))
    for path in [*keys, Path("state/fedkr/lock"), *Path().glob("site-?.npz")]:
        path.unlink()


def parameters_of(function):
    """Each one's name, kind and default."""
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
    ]


def write_names():
    """All that docs/api.md lists, with the parameters of what users call."""
    page = (Path(__file__).parents[2] / "docs/api.md").read_text("utf-8")
    names = re.findall(r"^::: (\S+)", page, re.MULTILINE)
    methods = re.search(r"members: \[(.*)\]", page)[1].split(", ")
    names += [f"fedkr.KhatriRaoKMeans.{method}" for method in methods]
    found = {name: parameters_of(pkgutil.resolve_name(name)) for name in names}
    for built_by_fedkr in ("clients.ArrayTask", "clients.RowTask", "strategies.State"):
        found[built_by_fedkr] = []
    lines = (f" {json.dumps(name)}: {json.dumps(listed)}" for name, listed in found.items())
    Path("names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def seeded_results(options):
    """A trip is one batch of messages from the server, and the replies to it."""
    trips, push = [], SimulatedGrid.push_messages

    def counting_push(grid, messages):
        trips.append(push(grid, messages))
        return trips[-1]

    with patch.object(SimulatedGrid, "push_messages", counting_push):
        last = simulate(rounds=4, **options).iloc[-1]
    figures = {name: float(last[name]) for name in ("inertia", "bytes_down", "bytes_up")}
    return figures | {"trips": sum(map(bool, trips))}


def make_files():
    write_data()
    for name, options in MODELS.items():
        run(f"fit {options} --out models/{name}.npz")
        write_answers(f"models/{name}.npz", "sites/north.csv", f"models-{name}")
    write_study_tables("models/study.npz", "models-study")
    for name, options in RUNS.items():
        write_run(name, options)
    for name, options in FINISHED.items():
        run(f"simulate {options} --out finished/{name}")
        write_answers(f"finished/{name}", "sites/north.csv", f"finished-{name}")
    write_study_tables("finished/study", "finished-study")
    write_comparison()
    for record in Path("comparison").glob("runs/*/*.json"):  # their `out` is absolute
        record.write_text(record.read_text().replace(f"{Path.cwd()}/", ""))
    run(f"partition sites {PARTITION} --out site-files")
    run("partition counts.npz --clients 3 --out sparse-files")
    write_site_state()
    write_interface()
    write_names()
    results = {name: seeded_results(options) for name, options in SEEDED.items()}
    Path("seeded.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    make_files()
