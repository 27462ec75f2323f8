"""fedkr compare"""

from pathlib import Path
from typing import Any

import pandas as pd

from fedkr.progress import progress_bar
from fedkr.runs import new_folder
from simulations import comparison, frontier
from simulations.options import METHODS
from simulations.terminal import print_table
from simulations.units import readable_bytes, readable_number


def run(options: dict[str, Any]) -> None:
    if not options.get("resume"):
        stem = Path(options.get("data", "digits")).stem
        options.setdefault("out", str(new_folder(f"{stem}-compare")))
    own, base = comparison.parse(options)
    with progress_bar("run") as advance:
        results = comparison.run(own, base, advance)
    _print_summary(results)
    _print_frontier(frontier.over_seeds(results), own.target)
    print(f"\nSaved in {own.out}: results.csv, summary.csv, inertia.png, frontiers.png and runs/.")


def _print_summary(results: pd.DataFrame) -> None:
    summary = frontier.summarise(results)
    labels = [name for name in ("nmi", "acc") if name in summary]
    print(
        f"After the last round, the mean of {results.seed.nunique()} seeds (± half their range):\n"
    )
    print_table(
        ["Method", "Sets", "Codec", "Inertia a row", "±", "Down", "Up", *map(str.upper, labels)],
        [
            [
                METHODS[row["method"]],
                row["sets"],
                row["codec"],
                readable_number(row["inertia_per_row"]),
            ]
            + [f"{(row['highest'] - row['lowest']) / 2 / (row['inertia_per_row'] or 1):.1%}"]
            + [readable_bytes(row[name]) for name in ("bytes_down", "bytes_up")]
            + [f"{row[name]:.3f}" for name in labels]
            for row in summary.to_dict("records")
        ],
        left=3,
    )


def _print_frontier(points: pd.DataFrame, target: float | None) -> None:
    target = frontier.default_target(points) if target is None else target
    needed = frontier.bytes_to_reach(points, target)
    print(f"\nThe fewest bytes that reach an inertia of {readable_number(target)} a row:\n")
    print_table(
        ["Method", "Codec", "First reached by", "Down", "Up", "Total"],
        [
            [METHODS[method], codec, "never" if pd.isna(sets) else f"{sets}, round {round:.0f}"]
            + [readable_bytes(count) for count in counts]
            for method, codec, sets, round, *counts in needed.itertuples(index=False)
        ],
        left=3,
    )
    if len(gains := frontier.gains(needed)):
        print("\nTimes fewer bytes at that inertia, best against best (under 1 is a loss):\n")
        rows = [[name, *(f"{gain:.1f}" for gain in row)] for name, *row in gains.itertuples()]
        print_table(["Gain from", "Down", "Up", "Total"], rows)
