"""Federated deep clustering against its dense twin and against `exact`. Give femnist100.npz."""

import sys

from simulations import simulate
from simulations.formatting import print_table, readable_bytes


def main(data: str, rounds: str = "60", method: str = "dkm") -> None:
    lines = []
    for strategy, sets in (("exact", "8x8"), (method, "8x8"), (method, "64")):
        last = simulate(data, strategy=strategy, sets=sets, scale="max", rounds=int(rounds)).iloc[
            -1
        ]
        scores = [f"{value:.3f}" for value in (last.nmi, last.acc, last.inertia / last.rows)]
        traffic = readable_bytes(last.bytes_down + last.bytes_up)
        lines.append([f"{strategy} {sets}", *scores, traffic, f"{last.seconds:.0f}"])
        print(*lines[-1], file=sys.stderr, flush=True)
    print_table(["Run", "NMI", "ACC", "Inertia a row", "Bytes both ways", "Seconds"], lines)


if __name__ == "__main__":
    main(*sys.argv[1:])
