"""Search hard for a better minimum on a summary of the rows, where each try costs little.

Here `rows` are the summary's weighted points. `within_inertia` is the inertia of the real rows
about those points, which no model can remove. Effort goes by counted work, in arithmetic
operations, and never by time, so the seed fixes the result.
"""

from functools import partial

import numpy as np

from fedkr.core.lloyd import Fit, aim_protocentroid, lloyd
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import Rows, protocentroid_indices
from fedkr.core.search.threads import run_spans_in_threads, take_over_blas_threads
from fedkr.core.starts.mixed import MAX_CELLS_MATCHED
from fedkr.core.starts.restarts import fit_model
from fedkr.core.starts.seedings import draw_indices, plus_plus_indices

# These end the runs of Lloyd's algorithm: one that finishes a fit, one of a restart, one that
# makes a summary, and one that tries a swap. Longer runs are more exact, and slower.
_FINAL_MAX_ITER = 50
_FINAL_TOL = 1e-6
_RESTART_MAX_ITER = 20
_FRESH_FIT_TOL = 1e-3
_SUMMARY_MAX_ITER = 8
_SUMMARY_TOL = 1e-4
_SWAP_MAX_ITER = 12

# A gain of less than this share of the inertia does not prolong the search.
_MIN_GAIN_SHARE = 1e-3
# Where two runs end this share of the inertia apart, minima differ enough to search on.
_DISAGREEMENT_SHARE = 0.05
# The fresh fit, which shows whether they do, has this many restarts.
_FRESH_FIT_RESTARTS = 2

# Swaps stop after this many failures in a row, or the smaller number where runs agree.
_SWAP_PATIENCE = 24
_SHORT_SWAP_PATIENCE = 6
# They also stop after this much work, with each reckoned as so many iterations, and after so many
# swaps for each protocentroid. Larger limits find better minima, and are slower.
_SWAP_WORK = 2e10
_ITERATIONS_PER_SWAP = 10
_MAX_SWAPS_PER_PROTOCENTROID = 20
# A swap moves the protocentroid that is cheapest to lose with this chance, failing that the next
# with the same chance, and so on. It aims at the best of so many badly fitted rows.
_CHEAPEST_CHANCE = 0.5
_N_SWAP_TARGETS = 6
# Swaps need a table of rows by cells, which may have this many values: 128 MiB in float64.
_MAX_TABLE_VALUES = 2**24

# Other grids are not searched if an iteration's work times the number of cells is over this.
_MAX_GRID_WORK = 2e10
# That search is cheap up to this much work for one point's distances from all the cells.
_CHEAP_WORK_PER_POINT = 400
# The next three are shares of the inertia that centroids bound to no grid would remove.
_NEARLY_FREE = 0.01  # under this, another grid has too little to gain
_FAR_FROM_FREE = 0.4  # from this on, other grids are searched even if runs agree
_MISSED_GRID = 0.6  # from this on, a small sum may have missed a plain grid
# That search makes so many restarts, without moves for few cells and with them for many. Six reach
# the fifth and sixth kinds of start, which suit few cells.
_FEW_CELLS_RESTARTS = 6
_MANY_CELLS_RESTARTS = 4

# Annealing runs so many chains through so many stages, with so many iterations after each move,
# within this much work. Larger numbers find better minima, and are slower.
_N_CHAINS = 32
_N_STAGES = 12
_ITERATIONS_PER_MOVE = 3
_ANNEALING_WORK = 5e9
_RECOVERY_WORK = _ANNEALING_WORK / 50
# A stage's moves are capped at a third of the square of the cells, or at this if it is more.
_MIN_MOVES_CAP = 60
# After each stage this many of the best chains replace as many of the worst.
_N_LEADERS = _N_CHAINS // 4
# In the first stage a move may raise the inertia by this share on average, and in the last by none.
_FIRST_TEMPERATURE = 0.12
# Under this tolerance any move is kept. It holds for up to so many moves for each protocentroid.
_ANY_RISE = 1e100
_WANDERING_MOVES_PER_PROTOCENTROID = 3


@take_over_blas_threads()
def refine_fit(rows: Rows, fit: Fit, within_inertia: float, rng: np.random.Generator) -> Fit:
    """Look for a better fit: by fresh restarts, then by swaps, and then by other grids.

    The search goes on for longer where the earlier stages show that the minima differ.
    """
    sizes = fit.model.sizes
    if fit.inertia <= _MIN_GAIN_SHARE * within_inertia or fit.model.cells == 1:
        return fit

    fresh = fit_model(
        rows,
        sizes,
        fit.model.aggregator,
        rng,
        n_init=_FRESH_FIT_RESTARTS,
        max_iter=_RESTART_MAX_ITER,
        tol=_FRESH_FIT_TOL,
        moves=False,
    )
    best = fresh if fresh.beats(fit) else fit
    difference = abs(fresh.inertia - fit.inertia)
    runs_agree = difference < _DISAGREEMENT_SHARE * (best.inertia + within_inertia)

    patience = _SHORT_SWAP_PATIENCE if runs_agree else _SWAP_PATIENCE
    swapped = improve_by_swaps(rows, best, within_inertia, patience, rng)
    swap_gain = best.inertia - swapped.inertia
    runs_agree &= swap_gain < _DISAGREEMENT_SHARE * (swapped.inertia + within_inertia)

    if len(sizes) == 1 or _iteration_work(rows, fit.model) * fit.model.cells > _MAX_GRID_WORK:
        return swapped
    excess = _excess_over_free_centroids(rows, swapped, within_inertia, rng)
    if excess < _NEARLY_FREE:
        return swapped
    # Runs can agree on a poor minimum, so that is trusted only where a search would be costly.
    if runs_agree and excess < _FAR_FROM_FREE and not _is_cheap_to_search(fit.model):
        return swapped
    return _search_grids(rows, swapped, _ANNEALING_WORK, rng)


@take_over_blas_threads()
def recover_missed_grid(
    rows: Rows, model: Model, within_inertia: float, rng: np.random.Generator
) -> Model:
    """Replace a small sum that has missed a plain grid of clusters, and return any other as it is.

    Whether restarts find such a grid is luck, which as little as a shift of the rows can turn.
    """
    if model.is_product or len(model.sizes) == 1 or not _is_cheap_to_search(model):
        return model
    fit = Fit.from_model(rows, model, 0)
    if _excess_over_free_centroids(rows, fit, within_inertia, rng) < _MISSED_GRID:
        return model

    best = _search_grids(rows, fit, _RECOVERY_WORK, rng)
    has_found_grid = fit.inertia - best.inertia > _MISSED_GRID * (fit.inertia + within_inertia)
    return best.model if has_found_grid else model


def improve_by_swaps(
    rows: Rows, best: Fit, within_inertia: float, patience: int, rng: np.random.Generator
) -> Fit:
    """Move protocentroids that can be spared to rows that fit badly, while that helps.

    Stop once `patience` swaps in a row have gained too little.
    """
    if not can_list_removal_costs(rows, best.model):
        return best
    n_affordable = int(_SWAP_WORK / (_ITERATIONS_PER_SWAP * _iteration_work(rows, best.model)))
    cheapest_first = np.argsort(removal_costs(rows, best), kind="stable")
    n_protocentroids = len(cheapest_first)

    n_failures = 0
    for _ in range(min(n_affordable, _MAX_SWAPS_PER_PROTOCENTROID * n_protocentroids)):
        if n_failures >= patience or best.inertia <= _MIN_GAIN_SHARE * within_inertia:
            break
        rank = min(rng.geometric(_CHEAPEST_CHANCE) - 1, n_protocentroids - 1)
        start = _aim_at_badly_fitted_row(rows, best, int(cheapest_first[rank]), rng)
        trial = lloyd(rows, start, _SWAP_MAX_ITER, _FINAL_TOL)

        if best.inertia - trial.inertia > _MIN_GAIN_SHARE * (best.inertia + within_inertia):
            n_failures = 0
        else:
            n_failures += 1
        if trial.beats(best):
            best = trial
            cheapest_first = np.argsort(removal_costs(rows, best), kind="stable")
    return lloyd(rows, best.model, _FINAL_MAX_ITER, _FINAL_TOL)


def summarise_rows(rows: Rows, max_points: int, rng: np.random.Generator) -> tuple[Rows, float]:
    """Return at most `max_points` weighted means that stand for the rows, and the inertia within.

    Rows that are few enough come back as they are.
    """
    if rows.count <= max_points:
        return rows, 0.0
    x = rows.take(slice(None))
    seeds = plus_plus_indices(x, rows.weights, max_points, rng)
    fit = lloyd(rows, Model(x[seeds], (max_points,)), _SUMMARY_MAX_ITER, _SUMMARY_TOL)

    weights = np.bincount(fit.codes[0], rows.weights, max_points)
    has_rows = weights > 0
    return make_rows(fit.model.vectors[has_rows], weights[has_rows]), fit.inertia


def can_list_removal_costs(rows: Rows, model: Model) -> bool:
    """Return whether `removal_costs` can run: on dense rows, with tables that are small enough."""
    if rows.is_sparse:
        return False
    return 1 < model.cells <= _MAX_TABLE_VALUES // max(rows.count, rows.features)


def removal_costs(rows: Rows, fit: Fit) -> Array:
    """Return how far the inertia would rise without each protocentroid, as (n_protocentroids,)."""
    model = fit.model
    centroids = model.centroids() - rows.origin
    x = rows.take(slice(None)) - rows.origin
    # These are the squared distances less each row's squared length, which cancels below.
    distances = (centroids**2).sum(axis=1) - 2 * x @ centroids.T
    distances = distances.reshape(-1, *model.sizes)

    costs_by_set = []
    for set_index, size in enumerate(model.sizes):
        by_protocentroid = np.moveaxis(distances, set_index + 1, 1).reshape(len(x), size, -1)
        nearest = by_protocentroid.min(axis=2)  # (n_rows, size)
        rises: Array | float = np.inf  # a set can't do without its only protocentroid
        if size > 1:
            partitioned = np.partition(nearest, 1, axis=1)
            rises = partitioned[:, 1] - partitioned[:, 0]
        costs_by_set.append(np.bincount(nearest.argmin(axis=1), rows.weights * rises, size))
    return np.concatenate(costs_by_set)


def _iteration_work(rows: Rows, model: Model) -> float:
    """Estimate the work of one iteration of Lloyd's algorithm."""
    n_vectors = model.cells if model.is_product else len(model.vectors)
    return rows.count * (rows.features * n_vectors + model.cells)


def _work_per_point(model: Model) -> int:
    """Estimate the work of one point's distances from all the cells, in the short-run kernels."""
    return model.cells * (model.features + 2)


def _is_cheap_to_search(model: Model) -> bool:
    return _work_per_point(model) <= _CHEAP_WORK_PER_POINT


def _excess_over_free_centroids(
    rows: Rows, fit: Fit, within_inertia: float, rng: np.random.Generator
) -> float:
    """Return the share of the inertia that as many centroids, bound to no grid, would remove."""
    _, free_inertia = summarise_rows(rows, fit.model.cells, rng)
    whole_inertia = fit.inertia + within_inertia
    return (fit.inertia - free_inertia) / (whole_inertia or 1.0)


def _aim_at_badly_fitted_row(
    rows: Rows, fit: Fit, protocentroid: int, rng: np.random.Generator
) -> Model:
    """Aim a protocentroid at that one of a few badly fitted rows where a centroid gains most."""
    model = fit.model
    distances = rows.distances(model, fit.codes)
    candidates = draw_indices(rows.weights * distances, _N_SWAP_TARGETS, rng)
    targets = rows.take(candidates)

    all_in_one = np.zeros((1, rows.count), np.int32)
    to_targets = [rows.distances(Model(target[None], (1,)), all_in_one) for target in targets]
    gains = np.maximum(distances - np.array(to_targets), 0) @ rows.weights
    best = int(np.argmax(gains))

    set_index = model.set_containing(protocentroid)
    cell = fit.codes[:, candidates[best]]
    return aim_protocentroid(model, protocentroid, set_index, cell, targets[best])


def _search_grids(rows: Rows, best: Fit, work: float, rng: np.random.Generator) -> Fit:
    """Try other ways to lay the cells on the clusters, by restarts and annealing.

    Annealing works on three points for each two cells. So do the restarts, unless the cells are
    few: then they have three points a cell.
    """
    model = best.model
    coarse, _ = summarise_rows(rows, 3 * model.cells // 2, rng)
    restart = partial(
        fit_model,
        sizes=model.sizes,
        aggregator=model.aggregator,
        rng=rng,
        max_iter=_RESTART_MAX_ITER,
    )
    if model.cells <= MAX_CELLS_MATCHED:
        finer, _ = summarise_rows(rows, 3 * model.cells, rng)
        restarted = restart(finer, n_init=_FEW_CELLS_RESTARTS, moves=False)
    else:
        restarted = restart(coarse, n_init=_MANY_CELLS_RESTARTS, moves=True)
    annealed = _anneal_population(coarse, [model, restarted.model], work, rng)

    for start in (restarted.model, *annealed):
        trial = lloyd(rows, start, _FINAL_MAX_ITER, _FINAL_TOL)
        if trial.beats(best):
            best = trial
    return best


def _anneal_population(
    rows: Rows, starts: list[Model], work: float, rng: np.random.Generator
) -> list[Model]:
    """Anneal many chains from the `starts`, and return the best, or none if the `work` is too low.

    This is population annealing: after each stage, the best chains take the place of the worst.
    """
    from fedkr.core.starts.short_run_kernels import anneal_chain

    model = starts[0]
    work_per_move = _ITERATIONS_PER_MOVE * rows.count * _work_per_point(model)
    n_affordable = int(work / (work_per_move * _N_CHAINS * _N_STAGES))
    n_moves = min(n_affordable, max(model.cells**2 // 3, _MIN_MOVES_CAP))
    if n_moves < 2:
        return []

    points = rows.take(slice(None))
    cells = protocentroid_indices(model, model.codes(np.arange(model.cells)))
    anneal = partial(
        anneal_chain, points, rows.weights, cells, model.is_product, _ITERATIONS_PER_MOVE
    )
    chain_starts = [starts[chain % len(starts)] for chain in range(_N_CHAINS)]
    chains = np.array([start.in_standard_form().vectors for start in chain_starts])
    inertias = np.empty(_N_CHAINS)

    def run_chain(uniforms: Array, tolerances: Array, chain: int, _stop: int) -> None:
        inertias[chain] = anneal(uniforms[chain], tolerances[chain], chains[chain])

    for stage, temperature in enumerate(np.linspace(_FIRST_TEMPERATURE, 0, _N_STAGES)):
        uniforms = rng.random((_N_CHAINS, n_moves, 3))
        tolerances = temperature * rng.exponential(size=(_N_CHAINS, n_moves))
        if stage == 0:  # most chains first wander off
            max_wandering = _WANDERING_MOVES_PER_PROTOCENTROID * len(model.vectors)
            tolerances[_N_LEADERS:, : min(n_moves // 2, max_wandering)] = _ANY_RISE

        stage_work = work_per_move * n_moves * _N_CHAINS
        run_spans_in_threads(partial(run_chain, uniforms, tolerances), _N_CHAINS, 1, stage_work)

        is_finite = np.isfinite(chains).all(axis=(1, 2))
        best_first = np.argsort(np.where(is_finite, inertias, np.inf), kind="stable")
        leaders = chains[best_first[:_N_LEADERS]]
        chains[best_first[-_N_LEADERS:]] = leaders
    return [model.replace(vectors) for vectors in leaders if np.isfinite(vectors).all()]
