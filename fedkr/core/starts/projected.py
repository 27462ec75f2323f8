"""The start of a sum for sparse rows, from a fit to their leading directions."""

from collections.abc import Callable

import numpy as np

from fedkr.core.lloyd import Fit, Updater
from fedkr.core.model import Model
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.directions import coordinates, leading_directions
from fedkr.core.search.rows import Rows
from fedkr.limits import Sizes

_FEWEST, _MOST = 32, 96  # directions


def projected_start(rows: Rows, sizes: Sizes, fit: Callable[[Rows], Fit]) -> Model:
    """The sum that suits the cells which `fit` finds there."""
    count = min(rows.features, max(_FEWEST, min(sum(sizes), _MOST)))
    short = coordinates(rows, leading_directions(rows, count)[0])
    blank = Model(np.zeros((sum(sizes), rows.features)), sizes)
    blank.sets[0][:] = rows.mean
    return Updater(rows, blank).update(blank, fit(CpuRows(short, rows.weights)).codes)
