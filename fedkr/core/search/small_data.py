"""Hand whole iterations on small data to one kernel, which runs on the CPU."""

import numpy as np

from fedkr.core.model import Codes, Model, set_offsets
from fedkr.core.search.blocks import heads_and_tails
from fedkr.core.search.compiled import NO_BOUNDS, CompiledRows
from fedkr.core.search.kernels import matmul
from fedkr.core.search.rows import CompiledSteps, is_searched_exactly

# Within these limits on the rows and on an iteration's work, Python would take most of the time.
# Larger ones give more fits to the kernel, which has no threads and no bounds.
_MAX_ROWS = 2048
_MAX_ITERATION_WORK = 2**22
# The most protocentroids of several sets. The kernel solves a sum's update by plain elimination,
# whose time grows with their cube.
_MAX_SOLVED_PROTOCENTROIDS = 128
# After so many iterations in the kernel, Ctrl-C gets a turn. This way any max_iter also fits an
# integer there.
_MAX_ITERATIONS_AT_ONCE = 1000


def is_small(rows: CompiledRows, model: Model) -> bool:
    """Return whether Python would take as long over an iteration as the kernels do."""
    if rows.count > _MAX_ROWS or not is_searched_exactly(model.sizes, model.aggregator):
        return False
    n_scored = model.cells if model.is_product else len(model.vectors)
    # This is `CompiledRows.search_work`, with more for each feature since there is an update too.
    work_per_row = rows.features * (n_scored / 8 + 4) + model.cells / 4
    work = (rows.count + n_scored) * work_per_row
    is_solvable = len(model.sizes) == 1 or len(model.vectors) <= _MAX_SOLVED_PROTOCENTROIDS
    return work < _MAX_ITERATION_WORK and is_solvable


def run_compiled_steps(
    rows: CompiledRows,
    model: Model,
    codes: Codes | None,
    max_iter: int,
    threshold: float,
    n_sweeps: int,
) -> CompiledSteps | None:
    """Run Lloyd's iterations in one kernel, or return None if the data is not small.

    `CpuRows` and `TorchRows` take this as their method; see `Rows.run_compiled_steps`.
    """
    if not is_small(rows, model):
        return None
    from fedkr.core.search.kernels import small  # a client that only assigns can do without

    rows = rows.in_float64
    searched_sizes = (model.cells,) if model.is_product else model.sizes
    along_rows = matmul.suits_along(sum(searched_sizes), rows.features)
    problem = small.LloydProblem(
        weights=rows.weights,
        origin=rows.origin,
        unit=rows.frame.unit,
        band_radii=rows.band_radii,
        offsets=model.offsets,
        is_product=model.is_product,
        n_sweeps=n_sweeps,
        searched_offsets=set_offsets(searched_sizes),
        heads_and_tails=heads_and_tails(searched_sizes),
        along_rows=along_rows,
        addition_depth=matmul.addition_depth(rows.features, along_rows),
    )

    # The kernel works in place, so it gets copies of the model and the cells.
    vectors = np.array(model.vectors, order="C")
    cells = np.full(rows.count, -1) if codes is None else model.labels(codes)
    stacked_codes = np.empty((len(model.sizes), rows.count), np.int32)
    n_iter, converged = small.lloyd_iterations(
        rows.kernel_rows,
        problem,
        NO_BOUNDS,
        vectors,
        cells.astype(np.int32),
        stacked_codes,
        min(int(max_iter), _MAX_ITERATIONS_AT_ONCE),
        float(threshold),
    )
    new_codes = stacked_codes - model.offsets[:-1, None]
    return CompiledSteps(model.replace(vectors), new_codes, n_iter, converged)
