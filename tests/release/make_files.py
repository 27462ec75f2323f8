"""Makes `files/` with a released fedkr: python make_files.py FOLDER, with that release on the path.

The files are what users hold. They are never remade; a later release adds a folder of its own.
"""

import json
import os
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd

from fedkr.settings import Settings
from simulations.cli import build_parser, main

READ = "--label kind"
MODELS = {
    "plain": f"sites {READ} --sets 3",
    "product": f"sites {READ} --sets 2x2 --aggregator product",
    "scaled": f"gaps.csv {READ} --sets 3x2 --scale standard --missing mean",
}
DEEP = "--hidden 6 --latent 2 --pretrain-rounds 2 --batch-size 8"
RUNS = {
    "exact": "--sets 3x2 --scale standard",
    "product": "--sets 2x2 --aggregator product --codec compact",
    "sampled": "--sets 4 --fraction 0.6 --codec float16",
    "approximate": f"--sets {'x'.join('3' * 12)}",
    "fkm": "--strategy fkm --sets 2x2 --codec compact",
    "kfed": "--strategy kfed --sets 3",
    "idec": f"--strategy idec --sets 2x2 {DEEP}",
}
COMPARE = f"--data sites {READ} --methods fkm,kr-two --budgets 4 --seeds 1 --codecs compact"


def run(command):
    assert main(command.split()) == 0, command


def write_data():
    rng = np.random.default_rng(0)
    kinds = rng.integers(4, size=60)
    x = (4 * rng.normal(size=(4, 3))[kinds] + rng.normal(size=(60, 3)) + 10).round(2)
    frame = pd.DataFrame(x, columns=["mass", "width", "height"]).assign(kind=kinds)
    Path("sites").mkdir()
    for at, name in enumerate(("north", "south", "west")):
        frame[at::3].to_csv(f"sites/{name}.csv", index=False)
    frame.loc[[3, 11], "width"] = np.nan
    frame[:24].to_csv("gaps.csv", index=False)
    return frame.dropna().drop(columns="kind")


def write_answers(model, data, name):
    run(f"predict {model} {data} --out expected/{name}-predict.csv")
    run(f"export {model} --protocentroids --out expected/{name}-export.csv")


def write_interface():
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {
        name: {
            flag: "" if action.nargs == 0 else action.metavar
            for action in parser._actions
            for flag in action.option_strings
            if action.dest != "help"
        }
        for name, parser in commands.items()
    }
    choices = {f.name: f.metadata["choices"] for f in fields(Settings) if f.metadata["choices"]}
    interface = {"flags": flags, "run-config": Settings().to_config(), "choices": choices}
    Path("interface.json").write_text(json.dumps(interface, indent=1) + "\n")


def make_files():
    from fedkr.deep import KhatriRaoDKM

    rows = write_data()
    for name, options in MODELS.items():
        run(f"fit {options} --out models/{name}.npz")
        write_answers(f"models/{name}.npz", options.split()[0], f"models-{name}")
    tiny = {"hidden": (6,), "latent": 2, "pretrain_epochs": 30, "epochs": 3, "n_init": 1}
    KhatriRaoDKM((2, 2), random_state=0, **tiny).fit(rows).save("models/deep.npz")
    write_answers("models/deep.npz", "sites", "models-deep")
    for name, options in RUNS.items():
        run(f"simulate --data sites {READ} {options} --rounds 3 --out folders/{name}")
        write_answers(f"folders/{name}", "sites", f"folders-{name}")
        run(f"simulate --data sites {READ} {options} --rounds 5 --out ../longer --overwrite")
        Path("../longer/rounds.csv").rename(f"expected/folders-{name}-rounds.csv")
    run(f"compare {COMPARE} --rounds 2 --out comparison")
    for figure in Path("comparison").glob("*.png"):
        figure.unlink()
    for config in Path("comparison").glob("runs/*/config.json"):  # their `out` is absolute
        config.write_text(config.read_text().replace(f"{Path.cwd()}/", ""))
    run(f"partition sites {READ} --out site-files")
    write_interface()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    make_files()
