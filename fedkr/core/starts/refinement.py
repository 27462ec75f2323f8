"""Searching hard for a better minimum on a summary, where a try costs little."""

import numpy as np

from fedkr.core.lloyd import Fit, aim_protocentroid, lloyd
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import Rows, protocentroid_indices
from fedkr.core.search.threads import run_spans_in_threads, take_over_blas_threads
from fedkr.core.starts.mixed import MAX_CELLS_MATCHED
from fedkr.core.starts.restarts import fit_model
from fedkr.core.starts.seedings import draw_indices, plus_plus_indices

_ITERATIONS, _TOL = 50, 1e-6
_WORTH_HAVING = 1e-3  # of the inertia; a smaller gain does not prolong the search
_RUGGED = 0.05  # where a fresh run ends this much higher, minima differ enough to search on
_SWAP_PATIENCE, _SWAP_WORK, _TABLE_VALUES = 24, 2e10, 2**24
_GRID_WORK, _SMALL = 2e10, 400
_NEARLY_FREE, _FAR_FROM_FREE, _MISSED = 0.01, 0.4, 0.6
_CHAINS, _STAGES, _CHAIN_STEPS, _HEAT, _ANNEALING_WORK = 32, 12, 3, 0.12, 5e9


@take_over_blas_threads()
def refine_fit(rows: Rows, fit: Fit, within: float, rng: np.random.Generator) -> Fit:
    """`within` is the inertia inside the summary's points, which no model can remove.

    Effort goes by counted work, never by time, so the seed fixes the result.
    """
    sizes, aggregator = fit.model.sizes, fit.model.aggregator
    if fit.inertia <= _WORTH_HAVING * within or fit.model.cells == 1:
        return fit
    fresh = fit_model(rows, sizes, aggregator, rng, n_init=2, max_iter=20, tol=1e-3, moves=False)
    best = fresh if fresh.beats(fit) else fit
    alike = abs(fresh.inertia - fit.inertia) < _RUGGED * (best.inertia + within)
    swapped = improve_by_swaps(rows, best, within, _SWAP_PATIENCE // (4 if alike else 1), rng)
    alike &= best.inertia - swapped.inertia < _RUGGED * (swapped.inertia + within)
    if len(sizes) == 1 or _step_cost(rows, fit.model) * fit.model.cells > _GRID_WORK:
        return swapped
    excess = _excess(rows, swapped, within, rng)
    # Runs can agree on a poor minimum, so that is trusted only where a search would be dear.
    if excess < _NEARLY_FREE or (
        alike and excess < _FAR_FROM_FREE and not _is_cheap_to_search(fit.model)
    ):
        return swapped
    return _search_grids(rows, swapped, _ANNEALING_WORK, rng)


@take_over_blas_threads()
def recover_missed_grid(rows: Rows, model: Model, within: float, rng: np.random.Generator) -> Model:
    """A small sum that has missed a plain grid of clusters is replaced. Any other model stays.

    Whether restarts find such a grid is luck, which as little as a shift of the rows can turn.
    """
    if model.is_product or len(model.sizes) == 1 or not _is_cheap_to_search(model):
        return model
    fit = Fit.from_model(rows, model, 0)
    if _excess(rows, fit, within, rng) < _MISSED:
        return model
    found = _search_grids(rows, fit, _ANNEALING_WORK / 50, rng)
    return found.model if fit.inertia - found.inertia > _MISSED * (fit.inertia + within) else model


def _is_cheap_to_search(model: Model) -> bool:
    return model.cells * (model.features + 2) <= _SMALL


def _excess(rows: Rows, fit: Fit, within: float, rng: np.random.Generator) -> float:
    """The share of the inertia that centroids bound to no grid would remove."""
    free = summarise_rows(rows, fit.model.cells, rng)[1]
    return (fit.inertia - free) / (fit.inertia + within or 1.0)


def _search_grids(rows: Rows, best: Fit, work: float, rng: np.random.Generator) -> Fit:
    """Other ways to lay the cells on the clusters, tried on three points for each two cells."""
    model = best.model
    coarse = summarise_rows(rows, 3 * model.cells // 2, rng)[0]
    if model.cells <= MAX_CELLS_MATCHED:  # the fifth and sixth kinds of start suit these
        points, restarts, moves = summarise_rows(rows, 3 * model.cells, rng)[0], 6, False
    else:
        points, restarts, moves = coarse, 4, True
    restarted = fit_model(
        points, model.sizes, model.aggregator, rng, n_init=restarts, max_iter=20, moves=moves
    )
    for start in (restarted.model, *_annealed(coarse, [model, restarted.model], work, rng)):
        trial = lloyd(rows, start, _ITERATIONS, _TOL)
        best = trial if trial.beats(best) else best
    return best


def summarise_rows(rows: Rows, count: int, rng: np.random.Generator) -> tuple[Rows, float]:
    """At most `count` weighted means that stand for the rows, and the inertia within them."""
    if rows.count <= count:
        return rows, 0.0
    x = rows.take(slice(None))
    fit = lloyd(rows, Model(x[plus_plus_indices(x, rows.weights, count, rng)], (count,)), 8, 1e-4)
    weights = np.bincount(fit.codes[0], rows.weights, count)
    return make_rows(fit.model.vectors[weights > 0], weights[weights > 0]), fit.inertia


def _step_cost(rows: Rows, model: Model) -> float:
    products = model.cells if model.is_product else len(model.vectors)
    return rows.count * (rows.features * products + model.cells)


def can_list_removal_costs(rows: Rows, model: Model) -> bool:
    return not rows.is_sparse and 1 < model.cells <= _TABLE_VALUES // max(rows.count, rows.features)


def removal_costs(rows: Rows, fit: Fit) -> Array:
    """For each protocentroid, how far the inertia would rise without it."""
    model = fit.model
    centroids, x = model.centroids() - rows.origin, rows.take(slice(None)) - rows.origin
    table = ((centroids**2).sum(axis=1) - 2 * x @ centroids.T).reshape(-1, *model.sizes)
    parts = []
    for which, size in enumerate(model.sizes):
        nearest = np.moveaxis(table, which + 1, 1).reshape(len(x), size, -1).min(axis=2)
        gaps = np.diff(np.partition(nearest, 1, axis=1)[:, :2])[:, 0] if size > 1 else np.inf
        parts.append(np.bincount(nearest.argmin(axis=1), rows.weights * gaps, size))
    return np.concatenate(parts)


def improve_by_swaps(
    rows: Rows, best: Fit, within: float, patience: int, rng: np.random.Generator
) -> Fit:
    """Move a protocentroid that can be spared to rows that fit badly, while that helps."""
    if not can_list_removal_costs(rows, best.model):
        return best
    tries = int(_SWAP_WORK / (10 * _step_cost(rows, best.model)))
    failures, spare = 0, np.argsort(removal_costs(rows, best), kind="stable")
    for _ in range(min(tries, 20 * len(spare))):
        if failures >= patience or best.inertia <= _WORTH_HAVING * within:
            break
        line = int(spare[min(rng.geometric(0.5) - 1, len(spare) - 1)])
        trial = lloyd(rows, _aimed(rows, best, line, rng), 12, _TOL)
        gained = best.inertia - trial.inertia > _WORTH_HAVING * (best.inertia + within)
        failures = 0 if gained else failures + 1
        if trial.beats(best):
            best, spare = trial, np.argsort(removal_costs(rows, trial), kind="stable")
    return lloyd(rows, best.model, _ITERATIONS, _TOL)


def _aimed(rows: Rows, fit: Fit, line: int, rng: np.random.Generator) -> Model:
    """Of a few badly fitted rows, aim at the one where a centroid would gain most."""
    model, distances = fit.model, rows.distances(fit.model, fit.codes)
    picks, everywhere = (
        draw_indices(rows.weights * distances, 6, rng),
        np.zeros((1, rows.count), np.int32),
    )
    targets = rows.take(picks)
    there = [rows.distances(Model(target[None], (1,)), everywhere) for target in targets]
    best = int(np.argmax(np.maximum(distances - np.array(there), 0) @ rows.weights))
    which = model.set_containing(line)
    return aim_protocentroid(model, line, which, fit.codes[:, picks[best]], targets[best])


def _annealed(
    rows: Rows, starts: list[Model], work: float, rng: np.random.Generator
) -> list[Model]:
    """Population annealing: after each stage, the best chains take the place of the worst."""
    from fedkr.core.starts.short_run_kernels import anneal_chain

    model, points = starts[0], rows.take(slice(None))
    a_move = _CHAIN_STEPS * rows.count * model.cells * (model.features + 2)
    moves = min(int(work / (a_move * _CHAINS * _STAGES)), max(model.cells**2 // 3, 60))
    if moves < 2:
        return []
    cells = protocentroid_indices(model, model.codes(np.arange(model.cells)))
    chains = np.array(
        [starts[at % len(starts)].in_standard_form().vectors for at in range(_CHAINS)]
    )
    costs, quarter = np.empty(_CHAINS), _CHAINS // 4
    for heat in np.linspace(_HEAT, 0, _STAGES):
        chances = rng.random((_CHAINS, moves, 3))
        tolerances = heat * rng.exponential(size=(_CHAINS, moves))
        if heat == _HEAT:  # most chains first wander off, keeping any move
            tolerances[quarter:, : min(moves // 2, 3 * len(model.vectors))] = 1e100

        def task(at: int, _: int, chances: Array = chances, tolerances: Array = tolerances) -> None:
            problem = points, rows.weights, cells, model.is_product, _CHAIN_STEPS
            costs[at] = anneal_chain(*problem, chances[at], tolerances[at], chains[at])

        run_spans_in_threads(task, _CHAINS, 1, a_move * moves * _CHAINS)
        order = np.argsort(
            np.where(np.isfinite(chains).all(axis=(1, 2)), costs, np.inf), kind="stable"
        )
        leaders = chains[order[:quarter]]
        chains[order[-quarter:]] = leaders
    return [model.replace(vectors) for vectors in leaders if np.isfinite(vectors).all()]
