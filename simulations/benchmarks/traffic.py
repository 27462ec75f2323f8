"""The bytes that reach a given inertia a row, and many sets. Give femnist100.npz."""

import sys

import pandas as pd

from simulations import simulate
from simulations.reporting.formatting import print_table, readable_bytes
from simulations.reporting.result_summaries import bytes_to_reach, mean_over_seeds

TARGET = 7.63
# Each kind of model gets a range of sizes about the target, so that neither is judged on one.
MODELS: dict[tuple[str, str], list[tuple[int, ...]]] = {
    ("fkm", "float32"): [(100,)],
    ("plain", "float32"): [(95,), (110,), (120,)],
    ("plain", "compact"): [(90,), (95,), (100,), (110,), (115,), (120,), (128,)],
    ("Khatri-Rao", "float32"): [(4,) * 6, (3,) * 9, (4,) * 7],
    ("Khatri-Rao", "compact"): [(4,) * 6, (3,) * 8, (3,) * 9, (2,) * 13, (2,) * 14],
}


def name(sizes: tuple[int, ...]) -> str:
    return f"{len(sizes)} sets of {sizes[0]}" if len(sizes) > 1 else f"k = {sizes[0]}"


def main(data: str) -> None:
    runs = [
        simulate(
            data,
            strategy="fkm" if method == "fkm" else "exact",
            sets=sizes,
            codec=codec,
            scale="max",
            rounds=10,
        ).assign(method=method, codec=codec, sets=name(sizes))
        for (method, codec), shapes in MODELS.items()
        for sizes in shapes
    ]
    points = mean_over_seeds(pd.concat(runs))
    last = points[points["round"] == 10]
    for title, part in (
        ("After 10 rounds", last),
        ("Stopping at the first round that does", points),
    ):
        print(f"\n{title}, the fewest bytes that reach {TARGET} a row:\n")
        print_table(
            ["Model", "Codec", "Best for bytes down", "Down", "Up"],
            [
                [
                    method,
                    codec,
                    f"{sets}, round {round:.0f}",
                    readable_bytes(down),
                    readable_bytes(up),
                ]
                for method, codec, sets, round, down, up, _ in bytes_to_reach(part, TARGET).values
            ],
            left=3,
        )
    print()
    lines = [
        [*row[:3], f"{row[3]:.3f}"] for row in last[["method", "codec", "sets", "value"]].values
    ]
    print_table(["Model", "Codec", "Sets", "Inertia a row"], lines, left=3)
    many = simulate(data, sets=(4,) * 16, scale="max", rounds=10)
    print(
        f"\n16 sets of 4: inertia {many.inertia.iloc[-1] / many.rows.iloc[-1]:.3f} a row. "
        f"The start and round 1 took {many.seconds[0]:.1f} s, "
        f"and the slowest later round {many.seconds.diff().max():.1f} s."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
