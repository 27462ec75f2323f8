"""Hands whole iterations on small data to one kernel, which runs on the CPU."""

import numpy as np

from fedkr.core.model import Codes, Model, set_offsets
from fedkr.core.search.blocks import heads_and_tails
from fedkr.core.search.compiled import NO_BOUNDS, CompiledRows
from fedkr.core.search.kernels import matmul
from fedkr.core.search.rows import CompiledSteps, is_searched_exactly

_FEW_ROWS, _MOST_SOLVED, _MOST_WORK = 2048, 128, 2**22
_AT_ONCE = 1000  # iterations; then Ctrl-C gets a turn, and any max_iter fits an integer


def is_small(rows: CompiledRows, model: Model) -> bool:
    """Whether Python would take as long over an iteration as the kernels do."""
    if rows.count > _FEW_ROWS or not is_searched_exactly(model.sizes, model.aggregator):
        return False
    scored = model.cells if model.is_product else len(model.vectors)
    work = (rows.count + scored) * (rows.features * (scored / 8 + 4) + model.cells / 4)
    solvable = len(model.sizes) == 1 or len(model.vectors) <= _MOST_SOLVED
    return work < _MOST_WORK and solvable


def run_compiled_steps(
    rows: CompiledRows, model: Model, codes: Codes | None, most: int, threshold: float, sweeps: int
) -> CompiledSteps | None:
    """As `Rows.iterate`."""
    if not is_small(rows, model):
        return None
    from fedkr.core.search.kernels import small  # a client that only assigns can do without

    rows, vectors = rows.in_float64, np.array(model.vectors, order="C")
    searched = (model.cells,) if model.is_product else model.sizes
    shape = sum(searched), rows.features
    problem = small.LloydProblem(
        weights=rows.weights,
        origin=rows.origin,
        unit=rows.frame.unit,
        band_radii=rows.band_radii,
        offsets=model.offsets,
        is_product=model.is_product,
        sweeps=sweeps,
        searched_offsets=set_offsets(searched),
        heads_and_tails=heads_and_tails(searched),
        along=matmul.suits_along(*shape),
        addition_depth=matmul.addition_depth(shape[1], matmul.suits_along(*shape)),
    )
    cells = np.full(rows.count, -1) if codes is None else model.labels(codes)
    lines = np.empty((len(model.sizes), rows.count), np.int32)
    state = vectors, cells.astype(np.int32), lines
    stops = min(int(most), _AT_ONCE), float(threshold)
    done, rests = small.lloyd_iterations(rows.kernel_rows, problem, NO_BOUNDS, *state, *stops)
    return CompiledSteps(model.replace(vectors), lines - model.offsets[:-1, None], done, rests)
