"""Write the file that the benchmarks take. Give its name, and any local copy of FEMNIST."""

import sys

import numpy as np

from fedkr.data.loading.sources import load_pooled_table
from fedkr.settings import DataSettings
from fedkr.storage.atomic import open_atomically


def main(out: str, data: str = "femnist") -> None:
    """Write the hundred writers' images to `out`, as the arrays `x`, `y` and `writer`."""
    table = load_pooled_table(DataSettings(data=data, benchmark_writers=True))
    with open_atomically(out) as file:
        np.savez(file, x=table.x, y=np.asarray(table.y), writer=np.asarray(table.groups))


if __name__ == "__main__":
    main(*sys.argv[1:])
