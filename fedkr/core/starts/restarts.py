"""Restarts: from rows to the best model that we can find."""

from collections.abc import Callable, Iterator
from itertools import cycle, islice

import numpy as np

from fedkr.core.lloyd import Fit, lloyd
from fedkr.core.model import Array, Model
from fedkr.core.search.rows import Rows
from fedkr.core.search.threads import own_threads
from fedkr.core.starts import seedings
from fedkr.core.starts.mixed import MixedStarts
from fedkr.core.starts.moves import moves_for
from fedkr.limits import Sizes

PAPER_STARTS: dict[str, Callable[[Rows, Sizes, str, np.random.Generator], Model]] = {
    "random": seedings.random_rows,
    "k-means++": seedings.plus_plus,
    "farthest": seedings.farthest_point,
}

_SAMPLE_VALUES = 2**22
_FINALISTS = 4
_TRIAL_ITERATIONS = 8
_MOVES_A_RESTART = 8


@own_threads()
def fit_model(
    rows: Rows,
    sizes: Sizes,
    aggregator: str,
    rng: np.random.Generator,
    *,
    init: str = "auto",
    n_init: int = 1,
    max_iter: int = 300,
    tol: float = 1e-4,
    moves: bool = True,
) -> Fit:
    """Keep the best of `n_init` restarts. With "auto", `moves` then work on the best few."""
    sample, complete = _sample(rows, sizes, rng)
    working = sample if complete else rows
    finalists: list[Fit] = []
    for start in islice(_starts(sample, sizes, aggregator, init, rng), n_init):
        finalists = _ranked([*finalists, lloyd(working, start, max_iter, tol)])[:_FINALISTS]
    budget = _MOVES_A_RESTART * (n_init - 1) if moves and init == "auto" else 0
    budget //= 1 if complete else 4  # on large data a move is dear, and minima differ less
    while budget:
        # Each stage spends alike on fewer finalists.
        share = budget if len(finalists) == 1 else budget // (len(finalists).bit_length())
        each = share // len(finalists)
        improved = [_improve(working, fit, each, max_iter, tol, rng) for fit in finalists]
        finalists, budget = _ranked(improved)[: max(1, len(finalists) // 2)], budget - share
    best = finalists[0]
    if working is rows:
        return best
    codes = rows.assign(best.model)
    return Fit(best.model, codes, rows.inertia(best.model, codes), best.iterations)


def start_model(rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator) -> Model:
    """One start: k-means++ for one set, and the first of the "auto" kinds for several."""
    return next(_starts(_sample(rows, sizes, rng)[0], sizes, aggregator, "auto", rng))


def _ranked(fits: list[Fit]) -> list[Fit]:
    """Best first, without repeats of one minimum."""
    ranked: list[Fit] = []
    for fit in fits:
        if all(fit.beats(other) or other.beats(fit) for other in ranked):
            ranked.insert(sum(other.beats(fit) for other in ranked), fit)
    return ranked


def _improve(
    rows: Rows, best: Fit, moves: int, max_iter: int, tol: float, rng: np.random.Generator
) -> Fit:
    leg = min(_TRIAL_ITERATIONS, max_iter)
    for move in islice(cycle(moves_for(rows, best.model)), moves):
        trial, gain = lloyd(rows, move(rows, best, rng), leg, tol), best.inertia / 10
        # Go on while a few more legs at this pace would catch up.
        for _ in range(max_iter // leg - 1):
            if trial.iterations < leg or not 0 <= trial.inertia - best.inertia < 5 * gain:
                break
            before, trial = trial.inertia, lloyd(rows, trial.model, leg, tol)
            gain = before - trial.inertia
        if trial.beats(best):
            best = trial if trial.iterations < leg else lloyd(rows, trial.model, max_iter, tol)
    return best


def _starts(
    sample: Rows, sizes: Sizes, aggregator: str, init: str, rng: np.random.Generator
) -> Iterator[Model]:
    if init != "auto" or len(sizes) == 1:
        while True:
            yield PAPER_STARTS.get(init, seedings.plus_plus)(sample, sizes, aggregator, rng)
    yield from MixedStarts(sample, sizes, aggregator, rng).in_turn()


def _sample(rows: Rows, sizes: Sizes, rng: np.random.Generator) -> tuple[Rows, bool]:
    """The rows that starts are made from, and whether they stand for all the rows.

    They are sorted and equal ones merged, so that a weight acts exactly like a repeat.
    """
    limit = max(10 * sum(sizes), min(_SAMPLE_VALUES // rows.features, 2**15))
    which: Array = np.flatnonzero(rows.weights)
    complete = len(which) <= limit
    if not complete:
        which = np.sort(rng.choice(which, limit, replace=False))
    raw = rows.raw[which].astype(np.float64, copy=False)  # the order must not depend on the type
    keys = raw.view(np.dtype((np.void, raw.itemsize * rows.features))).ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return rows.subset(which[first], np.bincount(group, rows.weights[which])), complete
