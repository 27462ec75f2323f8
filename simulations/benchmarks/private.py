"""Measure the inertia under --epsilon.

Give the data folder, and any of `femnist`, `persons`, `embeddings` and `fastlloyd` to run only
those.
"""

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

# The models to try at each ε. "2^12" stands for twelve sets of 2.
_KHATRI_RAO_SIZES = {1.0: ("2^12", "3^11", "4^9"), 4.0: ("4^6", "22^4", "64^3")}
_PLAIN_SIZES = {1.0: (48, 128, 192, 256, 384), 4.0: (256, 512, 768, 1024)}
# The models to try under --person, by the most rows that a writer keeps. None keeps all.
_PERSON_SIZES = {30: ("auto", 32, 64, 128), None: ("auto", 64, 128)}

# FastLloyd's inertia a row at each of these ε, as a mean and a standard error over 20 seeds. They
# are from the code of Diaa, Humphries and Kerschbaum.
_FASTLLOYD_EPSILONS = (0.1, 0.5, 1.0)
_FASTLLOYD_INERTIAS = {
    "s1": ((0.0409, 0.0020), (0.0239, 0.0016), (0.0189, 0.0012)),
    "birch2": ((0.00764, 0.00027), (0.00354, 0.00008), (0.00257, 0.00006)),
    "adult": ((0.312, 0.009), (0.296, 0.009), (0.294, 0.008)),
    "yeast": ((0.423, 0.004), (0.358, 0.008), (0.335, 0.008)),
    "mnist": ((221.4, 0.8), (200.7, 1.1), (192.9, 1.2)),
}


def main(folder: str, *parts: str) -> None:
    """Run the parts that are named, or else all."""
    warnings.simplefilter("ignore")
    for part in (femnist, persons, embeddings, fastlloyd):
        if part.__name__ in parts or not parts:
            part(Path(folder))


def femnist(folder: Path) -> None:
    """Compare `--sets auto`, other Khatri-Rao sums and plain k-means on femnist100, at two ε."""
    path = folder / "femnist100.npz"
    rows = []
    for epsilon, khatri_rao_sizes in _KHATRI_RAO_SIZES.items():
        for size in ("auto", *khatri_rao_sizes, *_PLAIN_SIZES[epsilon]):
            sets = _expand_power(str(size))
            inertias = _mean_inertias(
                path, range(3), epsilon=epsilon, sets=sets, scale="max", bounds="0:255"
            )
            row = [f"{epsilon:g}", size, *_mean_and_half_range(inertias)]
            rows.append(row)
            print(*row, file=sys.stderr, flush=True)
    print_table(["ε", "Sets", "Inertia a row", "± half the range"], rows, n_text_columns=2)


def persons(folder: Path) -> None:
    """Compare `--sets auto` and plain k-means on all of FEMNIST, with each writer as a person."""
    with np.load(folder / "femnist.npz") as file:
        x = file["x"]
        writers = file["writer"]
    shuffled_writers = pd.Series(writers).sample(frac=1, random_state=0)
    options = {"epsilon": 1, "person": "writer", "scale": "max", "bounds": "0:255"}

    rows = []
    for max_rows, sizes in _PERSON_SIZES.items():
        sample = shuffled_writers.groupby(shuffled_writers).head(max_rows or len(x))
        indices = np.sort(sample.index)
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "rows.npz")
            np.savez(path, x=x[indices], writer=writers[indices])
            for sets in sizes:
                (inertia,) = _mean_inertias(path, range(1), sets=sets, **options)
                row = [max_rows or "all", sets, f"{inertia:.2f}"]
                rows.append(row)
                print(*row, file=sys.stderr, flush=True)
    print_table(["Rows a writer", "Sets", "Inertia a row"], rows, n_text_columns=2)


def embeddings(folder: Path) -> None:
    """Measure the NMI of plain k-means on CLINC's queries, at ε = 1."""
    path = folder / "clinc.npz"
    rows = []
    for k in (100, 150, 200):
        runs = (simulate(path, sets=k, epsilon=1, prepare="unit", seed=seed) for seed in range(5))
        scores = np.array([rounds.nmi.iloc[-1] for rounds in runs])
        rows.append([k, *_mean_and_half_range(scores)])
    print_table(["k", "NMI", "± half the range"], rows)


def fastlloyd(folder: Path, seeds: range = range(20)) -> None:
    """Compare plain k-means with FastLloyd, on its data sets and with its k and δ.

    A mean is marked as worse if it lies above FastLloyd's by more than that one's standard error.
    """
    rows = []
    ratios = []
    for name, their_inertias in _FASTLLOYD_INERTIAS.items():
        with np.load(folder / "private" / f"{name}.npz") as file:
            x = file["x"]
            k = int(file["k"])
        delta = 1 / (len(x) * math.log(len(x)))
        options = {"delta": delta, "sets": k, "bounds": "-1:1", "colluding": 0}

        row = [name, str(k)]
        for epsilon, (theirs, error) in zip(_FASTLLOYD_EPSILONS, their_inertias, strict=True):
            ours = _mean_inertias(x, seeds, epsilon=epsilon, **options).mean()
            mark = " (worse)" if ours > theirs + error else ""
            row.append(f"{ours:.4g} / {theirs:.4g}{mark}")
            ratios.append(ours / theirs)
        rows.append(row)
        print(*row, sep=" | ", file=sys.stderr, flush=True)

    titles = [f"ε = {epsilon:g}, ours / theirs" for epsilon in _FASTLLOYD_EPSILONS]
    print_table(["Data", "k", *titles], rows)
    print(f"\nGeometric mean of ours over theirs: {math.exp(np.log(ratios).mean()):.3f}")


def _mean_inertias(data: Any, seeds: range, **options: Any) -> Array:
    """Return each seed's inertia a row, of the last model on the true rows."""
    inertias = []
    for seed in seeds:
        last_round = simulate(data, seed=seed, score="inertia", **options).iloc[-1]
        inertias.append(last_round.inertia / last_round.rows)
    return np.array(inertias)


def _expand_power(size: str) -> str:
    """Turn "4^3" into "4x4x4", and leave any other size as it is."""
    set_size, _, n_sets = size.partition("^")
    return "x".join([set_size] * int(n_sets or 1))


def _mean_and_half_range(values: Array) -> list[str]:
    return [f"{values.mean():.3f}", f"{np.ptp(values) / 2:.3f}"]


if __name__ == "__main__":
    main(*sys.argv[1:])
