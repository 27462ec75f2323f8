"""Restarts: from rows to the best model that we can find."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice

import numpy as np

from fedkr.core.lloyd import Fit, ModelUpdater, lloyd
from fedkr.core.model import Model
from fedkr.core.search.cpu import CpuRows
from fedkr.core.search.principal_directions import leading_directions, project_rows
from fedkr.core.search.rows import Rows
from fedkr.core.search.threads import take_over_blas_threads
from fedkr.core.starts import seedings
from fedkr.core.starts.mixed import MixedStarts
from fedkr.core.starts.moves import moves_for
from fedkr.core.starts.sampling import weighted_sample
from fedkr.limits import Sizes

# TODO37 joined: The start of a sum for sparse rows, from a fit to their leading directions.

_FEWEST, _MOST = 32, 96  # directions


def projected_start(rows: Rows, sizes: Sizes, fit: Callable[[Rows], Fit]) -> Model:
    """The sum that suits the cells which `fit` finds there."""
    count = min(rows.features, max(_FEWEST, min(sum(sizes), _MOST)))
    short = project_rows(rows, leading_directions(rows, count)[0])
    blank = Model(np.zeros((sum(sizes), rows.features)), sizes)
    blank.sets[0][:] = rows.mean
    return ModelUpdater(rows, blank).update(blank, fit(CpuRows(short, rows.weights)).codes)


PAPER_STARTS: dict[str, Callable[[Rows, Sizes, str, np.random.Generator], Model]] = {
    "random": seedings.random_rows_start,
    "k-means++": seedings.plus_plus_start,
    "farthest": seedings.farthest_point_start,
}

_FINALISTS = 4
_TRIAL_ITERATIONS = 8
_MOVES_A_RESTART = 8
_RESTARTS_A_FULL_RUN = 10
# A large model is far more than its sparse rows, so it gets one restart for so many of `n_init`.
_LARGE_MODEL, _TO_ONE_SPARSE, _SHORT_FIT = 2**16, 5, 16
ProgressCallback = Callable[[int, int, str], None]  # runs done, runs in all, and what is going on


@dataclass
class _Runs:
    """Runs of Lloyd's algorithm with one setting, each of which is reported."""

    max_iter: int
    tol: float
    rng: np.random.Generator
    report: ProgressCallback | None
    total: int = 0
    done: int = 0

    def run(self, rows: Rows, model: Model, most: int | None = None, before: int = 0) -> Fit:
        """`before` iterations have led to `model`."""
        fit = lloyd(rows, model, min(most or self.max_iter, self.max_iter), self.tol, self._tell)
        return replace(fit, iterations=before + fit.iterations)

    def restart(self, rows: Rows, model: Model, most: int | None = None, before: int = 0) -> Fit:
        fit, self.done = self.run(rows, model, most, before), self.done + 1
        self._tell(fit.iterations - before)
        return fit

    def _tell(self, iteration: int) -> None:
        if self.report:
            self.report(self.done, self.total, f"iteration {iteration}")


@take_over_blas_threads()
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
    report: ProgressCallback | None = None,
) -> Fit:
    """Keep the best of `n_init` restarts. With "auto", `moves` then work on the best few."""
    if rows.is_sparse and init == "auto" and sum(sizes) * rows.features > _LARGE_MODEL:
        n_init, moves = -(-n_init // _TO_ONE_SPARSE), False
    sample, complete = weighted_sample(rows, sizes, rng)
    starts = islice(_starts(sample, sizes, aggregator, init, rng), n_init)
    budget = _MOVES_A_RESTART * (n_init - 1) if moves and init == "auto" else 0
    runs = _Runs(max_iter, tol, rng, report)
    if not complete and init == "auto" and n_init > 1:
        return _race(rows, sample, starts, n_init, budget, runs)
    runs.total, working = n_init + budget, sample if complete else rows
    finalists: list[Fit] = []
    for start in starts:
        finalists = _ranked([*finalists, runs.restart(working, start)])[:_FINALISTS]
    best = _after_moves(working, finalists, budget, runs)
    return best if working is rows else Fit.from_model(rows, best.model, best.iterations)


def _race(
    rows: Rows, sample: Rows, starts: Iterator[Model], count: int, budget: int, runs: _Runs
) -> Fit:
    """On large data, restarts first compete on the sample, and only the best see every row."""
    half, full = -(-count // 2), -(-count // _RESTARTS_A_FULL_RUN)
    on_sample, on_all = budget // 8, budget // 32
    runs.total = count + half + on_sample + full + on_all
    heat = _ranked([runs.restart(sample, start, 2 * _TRIAL_ITERATIONS) for start in starts])
    leaders = _ranked([runs.restart(sample, f.model, None, f.iterations) for f in heat[:half]])
    if on_sample:  # moves need the rows that fit badly, which the first sample may lack
        sample = weighted_sample(rows, leaders[0].model.sizes, runs.rng, leaders[0].model)[0]
        leaders = [
            runs.run(sample, f.model, _TRIAL_ITERATIONS, f.iterations) for f in leaders[:full]
        ]
    leaders = [_improve(sample, fit, on_sample // full, runs) for fit in leaders[:full]]
    finalists = _ranked([runs.restart(rows, f.model, None, f.iterations) for f in leaders])
    return _improve(rows, finalists[0], on_all, runs)


def _after_moves(rows: Rows, finalists: list[Fit], budget: int, runs: _Runs) -> Fit:
    while budget:
        # Each stage spends alike on fewer finalists.
        share = budget if len(finalists) == 1 else budget // (len(finalists).bit_length())
        improved = [_improve(rows, fit, share // len(finalists), runs) for fit in finalists]
        finalists, budget = _ranked(improved)[: max(1, len(finalists) // 2)], budget - share
    return finalists[0]


def start_model(rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator) -> Model:
    """One start: k-means++ for one set, and the first of the "auto" kinds for several."""
    return next(_starts(weighted_sample(rows, sizes, rng)[0], sizes, aggregator, "auto", rng))


def _ranked(fits: list[Fit]) -> list[Fit]:
    """Best first, without repeats of one minimum."""
    ranked: list[Fit] = []
    for fit in fits:
        if all(fit.beats(other) or other.beats(fit) for other in ranked):
            ranked.insert(sum(other.beats(fit) for other in ranked), fit)
    return ranked


def _improve(rows: Rows, best: Fit, moves: int, runs: _Runs) -> Fit:
    leg = min(_TRIAL_ITERATIONS, runs.max_iter)
    for move in islice(cycle(moves_for(rows, best.model)), moves):
        before, gain = best.iterations, best.inertia / 10
        trial = runs.restart(rows, move(rows, best, runs.rng), leg, before)
        # Go on while a few more legs at this pace would catch up.
        for _ in range(runs.max_iter // leg - 1):
            if trial.iterations - before < leg or not 0 <= trial.inertia - best.inertia < 5 * gain:
                break
            before, inertia = trial.iterations, trial.inertia
            trial = runs.run(rows, trial.model, leg, before)
            gain = inertia - trial.inertia
        if trial.beats(best):
            at_rest = trial.iterations - before < leg
            best = trial if at_rest else runs.run(rows, trial.model, None, trial.iterations)
    return best


def _starts(
    sample: Rows, sizes: Sizes, aggregator: str, init: str, rng: np.random.Generator
) -> Iterator[Model]:
    while init == "auto" and sample.is_sparse and aggregator == "sum" and len(sizes) > 1:
        fit = partial(fit_model, sizes=sizes, aggregator="sum", rng=rng, max_iter=_SHORT_FIT)
        yield projected_start(sample, sizes, fit)
    if init != "auto" or len(sizes) == 1 or sample.is_sparse:
        while True:
            yield PAPER_STARTS.get(init, seedings.plus_plus_start)(sample, sizes, aggregator, rng)
    yield from MixedStarts(sample, sizes, aggregator, rng).cycle_starts()
