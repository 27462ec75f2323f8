"""Redraw the pictures of the README and the tutorial. The report's need Chromium."""

import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from fedkr import KhatriRaoKMeans
from simulations.cli import main

DOCS = Path(__file__).resolve().parents[1]
EXAMPLES = DOCS.parent / "examples"
COLOURS = ("#0072B2", "#D55E00", "#009E73")
MARKERS = "os^D"
# The lines of pixels that each picture takes from the report.
CUTS = {"report.png": (0, 1020), "choice.png": (1055, 1645)}


def draw_grid() -> None:
    """Draw a real fit to made-up rows. Colour is the first set, and shape the second."""
    rng = np.random.default_rng(0)
    first = np.array([[-0.5, -2.2], [0, 0], [0.7, 2.1]])
    second = np.array([[-3.4, 0.2], [-1.2, -0.3], [1.1, 0.3], [3.4, -0.1]])
    rows = (first[:, None] + second).reshape(-1, 2).repeat(60, axis=0)
    rows += rng.normal(0, 0.3, rows.shape)
    model = KhatriRaoKMeans((3, 4), random_state=0).fit(rows)
    first, second = (vectors - vectors.mean(axis=0) for vectors in model.protocentroids_)

    figure = Figure(figsize=(9, 2.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3, sharex=True, sharey=True)
    for vector, colour in zip(first, COLOURS, strict=True):
        left.scatter(*vector, s=110, color=colour, marker="P")
    for vector, marker in zip(second, MARKERS, strict=True):
        middle.scatter(*vector, s=90, color="0.25", marker=marker)
    right.scatter(*rows.T, s=3, color="0.75", linewidths=0)
    for (i, j), centre in zip(np.ndindex(3, 4), model.cluster_centers_, strict=True):
        right.scatter(*centre, s=70, color=COLOURS[i], marker=MARKERS[j])

    titles = "A set of 3 protocentroids", "A set of 4", "12 centroids, from 7 vectors"
    for axes, title, sign in zip((left, middle, right), titles, ("", "+", "="), strict=True):
        axes.set(title=title, xticks=[], yticks=[])
        axes.set_ylabel(sign, rotation=0, fontsize=24, labelpad=18, va="center")
        axes.spines[:].set_color("0.8")
    figure.savefig(DOCS / "grid.png", dpi=120)


def run(*words: object) -> None:
    """Run a `fedkr` command, and exit if it fails."""
    if main(list(map(str, words))):
        raise SystemExit(1)


def draw_comparison() -> None:
    """Run the default comparison, and keep its main figure."""
    run("compare", "--out", "first")
    Image.open("first/inertia.png").save(DOCS / "first.png", optimize=True)


def photograph_report() -> None:
    """Run the tutorial's study, and cut the pictures out of a screenshot of its report."""
    study = "--config", EXAMPLES / "study.toml", "--data", EXAMPLES / "clinics"
    run("simulate", *study, "--out", "trial")
    run("report", "trial", "--title", "Patients at three clinics", "--out", "trial.html")
    window = "--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1000,3000"
    subprocess.run(["chromium", *window, "--screenshot=page.png", "trial.html"], check=True)
    for name, (top, bottom) in CUTS.items():
        Image.open("page.png").crop((0, top, 1000, bottom)).save(DOCS / name, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        draw_grid()
        draw_comparison()
        photograph_report()
