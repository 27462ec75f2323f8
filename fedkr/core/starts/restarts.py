"""Fit a model to rows by restarts and moves, and keep the best that they find."""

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
from fedkr.core.starts.moves import Move, moves_for
from fedkr.core.starts.sampling import weighted_sample
from fedkr.limits import Sizes

# Such a function hears how many runs are done, how many there are in all, and what is going on.
ProgressCallback = Callable[[int, int, str], None]

PAPER_STARTS: dict[str, Callable[[Rows, Sizes, str, np.random.Generator], Model]] = {
    "random": seedings.random_rows_start,
    "k-means++": seedings.plus_plus_start,
    "farthest": seedings.farthest_point_start,
}

# Each restart after the first buys this many moves, which are spent on so many of the best fits.
# More moves find better minima, and are slower.
_MOVES_PER_RESTART = 8
_N_FINALISTS = 4
# A move is tried in legs of this many iterations. It goes on while so many more legs at its last
# pace would catch up with the best. Larger numbers miss fewer good moves, and are slower.
_LEG_ITERATIONS = 8
_LEGS_TO_CATCH_UP = 5
# The first leg has no measured pace, and is taken to have gained one part in so many of the best
# inertia.
_FIRST_LEG_GAIN_DIVISOR = 10

# On large data, one restart in this many goes on from the sample to all the rows.
_RESTARTS_PER_FULL_RUN = 10
# There, one move in so many is made on the sample, and one in so many on all the rows.
_SAMPLE_MOVES_DIVISOR = 8
_FULL_MOVES_DIVISOR = 32

# A model of more values than this is far more than its sparse rows. So it gets no moves, and one
# restart for every so many of `n_init`.
_LARGE_MODEL_VALUES = 2**16
_SPARSE_RESTARTS_DIVISOR = 5
# A sum on sparse rows starts from a fit of so many iterations, to a direction for each
# protocentroid within these limits. Larger numbers start better, and are slower.
_PROJECTED_MAX_ITER = 16
_MIN_PROJECTED_DIRECTIONS = 32
_MAX_PROJECTED_DIRECTIONS = 96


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
    """Fit a model from `n_init` starts, and return the best fit.

    `init` is "auto" or a key of `PAPER_STARTS`. With "auto", `moves` then work on the best few.
    """
    if rows.is_sparse and init == "auto" and sum(sizes) * rows.features > _LARGE_MODEL_VALUES:
        n_init = _divide_rounding_up(n_init, _SPARSE_RESTARTS_DIVISOR)
        moves = False
    n_moves = _MOVES_PER_RESTART * (n_init - 1) if moves and init == "auto" else 0

    sample, is_complete = weighted_sample(rows, sizes, rng)
    starts = islice(_endless_starts(sample, sizes, aggregator, init, rng), n_init)
    runner = _LloydRunner(max_iter, tol, rng, report)
    if not is_complete and init == "auto" and n_init > 1:
        return _race_on_sample(rows, sample, starts, n_init, n_moves, runner)

    runner.n_planned = n_init + n_moves
    fitted_rows = sample if is_complete else rows
    finalists: list[Fit] = []
    for start in starts:
        fit = runner.run_and_count(fitted_rows, start)
        finalists = _rank_distinct([*finalists, fit])[:_N_FINALISTS]
    best = _spend_moves_on_finalists(fitted_rows, finalists, n_moves, runner)

    if fitted_rows is rows:
        return best
    # The sample's rows are sorted and merged, so its codes are not those of the rows.
    return Fit.from_model(rows, best.model, best.n_iter)


def start_model(rows: Rows, sizes: Sizes, aggregator: str, rng: np.random.Generator) -> Model:
    """Make one start: k-means++ for one set, and the first of the "auto" kinds for several."""
    sample, _ = weighted_sample(rows, sizes, rng)
    return next(_endless_starts(sample, sizes, aggregator, "auto", rng))


def projected_start(rows: Rows, sizes: Sizes, fit_rows: Callable[[Rows], Fit]) -> Model:
    """Start a sum on sparse rows from a fit to their leading directions.

    `fit_rows` finds each row's cell in those directions. The result is the sum that suits those
    cells in all the features.
    """
    n_wanted = max(_MIN_PROJECTED_DIRECTIONS, min(sum(sizes), _MAX_PROJECTED_DIRECTIONS))
    directions, _ = leading_directions(rows, min(rows.features, n_wanted))
    projected = project_rows(rows, directions)

    at_mean = Model(np.zeros((sum(sizes), rows.features)), sizes)
    at_mean.sets[0][:] = rows.mean
    updater = ModelUpdater(rows, at_mean)
    codes = fit_rows(CpuRows(projected, rows.weights)).codes
    return updater.update(at_mean, codes)


@dataclass
class _LloydRunner:
    """A runner runs Lloyd's algorithm with one setting, and reports its progress.

    A fit's `iterations` count all that led to it, so each run is given the `n_iter_before` it.
    """

    max_iter: int
    tol: float
    rng: np.random.Generator
    report: ProgressCallback | None
    n_planned: int = 0  # the runs that count towards the progress
    n_done: int = 0

    def run(
        self, rows: Rows, model: Model, max_iter: int | None = None, n_iter_before: int = 0
    ) -> Fit:
        """Run from `model`, for at most `max_iter` iterations and never more than the setting."""
        max_iter = min(max_iter or self.max_iter, self.max_iter)
        fit = lloyd(rows, model, max_iter, self.tol, self._report_iteration)
        return replace(fit, n_iter=n_iter_before + fit.n_iter)

    def run_and_count(
        self, rows: Rows, model: Model, max_iter: int | None = None, n_iter_before: int = 0
    ) -> Fit:
        """Run from `model` as `run` does, and report one more of the planned runs as done."""
        fit = self.run(rows, model, max_iter, n_iter_before)
        self.n_done += 1
        self._report_iteration(fit.n_iter - n_iter_before)
        return fit

    def finish_each(self, rows: Rows, fits: list[Fit]) -> list[Fit]:
        """Run each fit on to its end on these rows, with each counted as a planned run."""
        return [self.run_and_count(rows, fit.model, n_iter_before=fit.n_iter) for fit in fits]

    def _report_iteration(self, iteration: int) -> None:
        if self.report:
            self.report(self.n_done, self.n_planned, f"iteration {iteration}")


def _endless_starts(
    sample: Rows, sizes: Sizes, aggregator: str, init: str, rng: np.random.Generator
) -> Iterator[Model]:
    """Yield starts without end, of the kinds that `init` names or that suit the rows."""
    if init == "auto" and sample.is_sparse and aggregator == "sum" and len(sizes) > 1:
        short_fit = partial(
            fit_model, sizes=sizes, aggregator="sum", rng=rng, max_iter=_PROJECTED_MAX_ITER
        )
        while True:
            yield projected_start(sample, sizes, short_fit)
    elif init != "auto" or len(sizes) == 1 or sample.is_sparse:
        make_start = PAPER_STARTS.get(init, seedings.plus_plus_start)
        while True:
            yield make_start(sample, sizes, aggregator, rng)
    else:
        yield from MixedStarts(sample, sizes, aggregator, rng).cycle_starts()


def _race_on_sample(
    rows: Rows,
    sample: Rows,
    starts: Iterator[Model],
    n_starts: int,
    n_moves: int,
    runner: _LloydRunner,
) -> Fit:
    """Fit large data, where the starts compete on the sample and only the best see every row."""
    n_leaders = _divide_rounding_up(n_starts, 2)
    n_full_runs = _divide_rounding_up(n_starts, _RESTARTS_PER_FULL_RUN)
    n_sample_moves = n_moves // _SAMPLE_MOVES_DIVISOR
    n_full_moves = n_moves // _FULL_MOVES_DIVISOR
    runner.n_planned = n_starts + n_leaders + n_sample_moves + n_full_runs + n_full_moves

    # Every start gets two legs on the sample, and the better half then run to their end there.
    short_fits = [runner.run_and_count(sample, start, 2 * _LEG_ITERATIONS) for start in starts]
    leaders = _rank_distinct(short_fits)[:n_leaders]
    leaders = _rank_distinct(runner.finish_each(sample, leaders))[:n_full_runs]

    if n_sample_moves:
        # Moves need the rows that fit badly, which the first sample may lack.
        best_model = leaders[0].model
        sample, _ = weighted_sample(rows, best_model.sizes, runner.rng, best_model)
        leaders = [runner.run(sample, fit.model, _LEG_ITERATIONS, fit.n_iter) for fit in leaders]
    moves_each = n_sample_moves // n_full_runs
    leaders = [_improve_by_moves(sample, fit, moves_each, runner) for fit in leaders]

    finalists = _rank_distinct(runner.finish_each(rows, leaders))
    return _improve_by_moves(rows, finalists[0], n_full_moves, runner)


def _spend_moves_on_finalists(
    rows: Rows, finalists: list[Fit], n_moves: int, runner: _LloydRunner
) -> Fit:
    """Spend the moves in equal stages, each on the better half of the last, and return the best."""
    while n_moves:
        n_stages_left = len(finalists).bit_length()
        n_stage_moves = n_moves // n_stages_left
        moves_each = n_stage_moves // len(finalists)
        improved = [_improve_by_moves(rows, fit, moves_each, runner) for fit in finalists]

        n_survivors = max(1, len(finalists) // 2)
        finalists = _rank_distinct(improved)[:n_survivors]
        n_moves -= n_stage_moves
    return finalists[0]


def _improve_by_moves(rows: Rows, best: Fit, n_moves: int, runner: _LloydRunner) -> Fit:
    """Try `n_moves` moves in turn, each from the best fit so far, and return the best."""
    for move in islice(cycle(moves_for(rows, best.model)), n_moves):
        best = _try_move(rows, best, move, runner)
    return best


def _try_move(rows: Rows, best: Fit, move: Move, runner: _LloydRunner) -> Fit:
    """Return the fit to which one move leads if that beats the `best`, and otherwise the `best`."""
    leg_length = min(_LEG_ITERATIONS, runner.max_iter)
    moved = move(rows, best, runner.rng)
    trial = runner.run_and_count(rows, moved, leg_length, best.n_iter)
    has_converged = trial.n_iter - best.n_iter < leg_length
    last_gain = best.inertia / _FIRST_LEG_GAIN_DIVISOR

    # The trial goes on while it is behind, and a few more legs at its pace would catch up.
    for _ in range(runner.max_iter // leg_length - 1):
        can_catch_up = 0 <= trial.inertia - best.inertia < _LEGS_TO_CATCH_UP * last_gain
        if has_converged or not can_catch_up:
            break
        previous = trial
        trial = runner.run(rows, previous.model, leg_length, previous.n_iter)
        has_converged = trial.n_iter - previous.n_iter < leg_length
        last_gain = previous.inertia - trial.inertia

    if not trial.beats(best):
        return best
    if has_converged:
        return trial
    return runner.run(rows, trial.model, n_iter_before=trial.n_iter)


def _rank_distinct(fits: list[Fit]) -> list[Fit]:
    """Sort fits with the best first, and keep only the first of those that share a minimum."""
    ranked: list[Fit] = []
    for fit in fits:
        is_new = all(fit.beats(other) or other.beats(fit) for other in ranked)
        if is_new:
            better_fits = [other for other in ranked if other.beats(fit)]
            ranked.insert(len(better_fits), fit)
    return ranked


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
