"""Measure the bytes that reach a given inertia a row, and time many sets. Give femnist100.npz."""

import sys

import pandas as pd

from fedkr.limits import Sizes
from simulations import simulate
from simulations.reporting.formatting import print_table, readable_bytes
from simulations.reporting.result_summaries import bytes_to_reach, mean_over_seeds

# The inertia a row to reach.
TARGET_INERTIA = 7.63
# By method and codec. Each gets a range of sizes about the target, so that none is judged on one.
MODELS: dict[tuple[str, str], list[Sizes]] = {
    ("fkm", "float32"): [(100,)],
    ("plain", "float32"): [(95,), (110,), (120,)],
    ("plain", "compact"): [(90,), (95,), (100,), (110,), (115,), (120,), (128,)],
    ("Khatri-Rao", "float32"): [(4,) * 6, (3,) * 9, (4,) * 7],
    ("Khatri-Rao", "compact"): [(4,) * 6, (3,) * 8, (3,) * 9, (2,) * 13, (2,) * 14],
}
_N_ROUNDS = 10


def main(data: str) -> None:
    """Print the fewest bytes that reach the target, each model's inertia, and a run of 16 sets."""
    points = mean_over_seeds(_run_all_models(data))
    last_points = points[points["round"] == _N_ROUNDS]
    _print_fewest_bytes(f"After {_N_ROUNDS} rounds", last_points)
    _print_fewest_bytes("Stopping at the first round that does", points)

    print()
    rows = [
        [point.method, point.codec, point.sets, f"{point.value:.3f}"]
        for point in last_points.itertuples()
    ]
    print_table(["Model", "Codec", "Sets", "Inertia a row"], rows, n_text_columns=3)
    _time_many_sets(data)


def _run_all_models(data: str) -> pd.DataFrame:
    """Return every round of every model, with its method, codec and sets."""
    runs = []
    for (method, codec), all_sizes in MODELS.items():
        strategy = "fkm" if method == "fkm" else "exact"
        for sizes in all_sizes:
            rounds = simulate(
                data, strategy=strategy, sets=sizes, codec=codec, scale="max", rounds=_N_ROUNDS
            )
            runs.append(rounds.assign(method=method, codec=codec, sets=_describe_sizes(sizes)))
    return pd.concat(runs)


def _describe_sizes(sizes: Sizes) -> str:
    return f"{len(sizes)} sets of {sizes[0]}" if len(sizes) > 1 else f"k = {sizes[0]}"


def _print_fewest_bytes(title: str, points: pd.DataFrame) -> None:
    print(f"\n{title}, the fewest bytes that reach {TARGET_INERTIA} a row:\n")
    rows = []
    for best in bytes_to_reach(points, TARGET_INERTIA).itertuples():
        where = f"{best.sets}, round {best.round:.0f}"
        down = readable_bytes(best.bytes_down)
        up = readable_bytes(best.bytes_up)
        rows.append([best.method, best.codec, where, down, up])
    print_table(["Model", "Codec", "Best for bytes down", "Down", "Up"], rows, n_text_columns=3)


def _time_many_sets(data: str) -> None:
    rounds = simulate(data, sets=(4,) * 16, scale="max", rounds=_N_ROUNDS)
    print(
        f"\n16 sets of 4: inertia {rounds.inertia.iloc[-1] / rounds.rows.iloc[-1]:.3f} a row. "
        f"The start and round 1 took {rounds.seconds[0]:.1f} s, "
        f"and the slowest later round {rounds.seconds.diff().max():.1f} s."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
