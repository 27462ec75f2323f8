"""Inertia under --epsilon. Give the data folder, then `femnist`, `fastlloyd` or both."""

import math
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.core.model import Array
from simulations import simulate
from simulations.reporting.formatting import print_table

_KHATRI_RAO = {1.0: ("2^12", "3^11", "4^9"), 4.0: ("4^6", "22^4", "64^3")}
_PLAIN = {1.0: (24, 48, 64, 96, 128), 4.0: (24, 128, 192, 256, 384)}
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
    for name, part in (("femnist", femnist), ("fastlloyd", fastlloyd)):
        if name in parts or not parts:
            part(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
