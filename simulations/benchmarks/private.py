"""Inertia under --epsilon. Give the data folder, and then any of the parts that `main` lists."""

import math
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedkr.core.model import Array
from simulations import simulate
from simulations.reporting.formatting import print_table

_KHATRI_RAO = {1.0: ("2^12", "3^11", "4^9"), 4.0: ("4^6", "22^4", "64^3")}
_PLAIN = {1.0: (48, 128, 192, 256, 384), 4.0: (256, 512, 768, 1024)}
_FOR_PERSONS = {30: ("auto", 32, 64, 128), None: ("auto", 64, 128)}  # by the most rows of a writer
# Mean and standard error over 20 seeds at each ε, from the code of Diaa, Humphries and Kerschbaum.
_EPSILONS = (0.1, 0.5, 1.0)
_FASTLLOYD = {
    "s1": ((0.0409, 0.0020), (0.0239, 0.0016), (0.0189, 0.0012)),
    "birch2": ((0.00764, 0.00027), (0.00354, 0.00008), (0.00257, 0.00006)),
    "adult": ((0.312, 0.009), (0.296, 0.009), (0.294, 0.008)),
    "yeast": ((0.423, 0.004), (0.358, 0.008), (0.335, 0.008)),
    "mnist": ((221.4, 0.8), (200.7, 1.1), (192.9, 1.2)),
}


def inertias(data: Any, seeds: range, **options: Any) -> Array:
    """A row's, of the last model on the true rows."""
    ends = [simulate(data, seed=s, score="inertia", **options).iloc[-1] for s in seeds]
    return np.array([end.inertia / end.rows for end in ends])


def femnist(folder: Path) -> None:
    lines = []
    for epsilon, shapes in _KHATRI_RAO.items():
        for shape in ("auto", *shapes, *_PLAIN[epsilon]):
            size, _, sets = str(shape).partition("^")
            options = {"sets": "x".join([size] * int(sets or 1)), "scale": "max", "bounds": "0:255"}
            found = inertias(folder / "femnist100.npz", range(3), epsilon=epsilon, **options)
            lines.append([f"{epsilon:g}", shape, f"{found.mean():.3f}", f"{np.ptp(found) / 2:.3f}"])
            print(*lines[-1], file=sys.stderr, flush=True)
    print_table(["ε", "Sets", "Inertia a row", "± half the range"], lines, left=2)


def persons(folder: Path) -> None:
    """Each of FEMNIST's writers is a person."""
    with np.load(folder / "femnist.npz") as file:
        x, writers = file["x"], file["writer"]
    shuffled, lines = pd.Series(writers).sample(frac=1, random_state=0), []
    options = {"epsilon": 1, "person": "writer", "scale": "max", "bounds": "0:255"}
    for most, shapes in _FOR_PERSONS.items():
        kept = np.sort(shuffled.groupby(shuffled).head(most or len(x)).index)
        with tempfile.TemporaryDirectory() as scratch:
            np.savez(path := Path(scratch, "rows.npz"), x=x[kept], writer=writers[kept])
            for sets in shapes:
                inertia = inertias(path, range(1), sets=sets, **options)[0]
                lines.append([most or "all", sets, f"{inertia:.2f}"])
                print(*lines[-1], file=sys.stderr, flush=True)
    print_table(["Rows a writer", "Sets", "Inertia a row"], lines, left=2)


def embeddings(folder: Path) -> None:
    """CLINC's queries, at ε = 1."""
    lines, data = [], folder / "clinc.npz"
    for k in (100, 150, 200):
        runs = (simulate(data, sets=k, epsilon=1, prepare="unit", seed=seed) for seed in range(5))
        found = np.array([rounds.nmi.iloc[-1] for rounds in runs])
        lines.append([k, f"{found.mean():.3f}", f"{np.ptp(found) / 2:.3f}"])
    print_table(["k", "NMI", "± half the range"], lines)


def fastlloyd(folder: Path, seeds: range = range(20)) -> None:
    lines, ratios = [], []
    for name, theirs in _FASTLLOYD.items():
        with np.load(folder / "private" / f"{name}.npz") as file:
            x, k = file["x"], int(file["k"])
        options = {"sets": k, "bounds": "-1:1", "colluding": 0}
        line = [name, str(k)]
        for epsilon, (mean, error) in zip(_EPSILONS, theirs, strict=True):
            delta = 1 / (len(x) * math.log(len(x)))
            found = inertias(x, seeds, epsilon=epsilon, delta=delta, **options).mean()
            line.append(f"{found:.4g} / {mean:.4g}" + " (worse)" * int(found > mean + error))
            ratios.append(found / mean)
        lines.append(line)
        print(*line, sep=" | ", file=sys.stderr, flush=True)
    print_table(["Data", "k", *(f"ε = {e:g}, ours / theirs" for e in _EPSILONS)], lines)
    print(f"\nGeometric mean of ours over theirs: {math.exp(np.log(ratios).mean()):.3f}")


def main(folder: str, *parts: str) -> None:
    warnings.simplefilter("ignore")
    for part in (femnist, persons, embeddings, fastlloyd):
        if part.__name__ in parts or not parts:
            part(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
