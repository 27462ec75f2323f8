"""Fit a model to the means that stand for the sites' rows."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from fedkr.core.lloyd import lloyd
from fedkr.core.model import Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import Rows, is_searched_exactly
from fedkr.core.starts.refinement import recover_missed_grid, refine_fit
from fedkr.core.starts.restarts import fit_model
from fedkr.limits import Sizes
from fedkr.protocol.local_summary import LocalSummary
from fedkr.randomness import random_stream
from fedkr.settings import Settings
from strategies.starts.auto_sets import TriedSets, try_sets

# A site sends this many means for each cell, up to a limit, and at least one for each
# protocentroid. More give a better start, and cost more bytes.
_MEANS_PER_CELL = 4
_USUAL_MAX_MEANS = 100

# The limits of Lloyd's steps. These are only means, so the last digits of convergence are not
# worth waiting for.
_MAX_ITER = 50
_TOL = 1e-2


class SearchEffort(Enum):
    """The effort says how hard the server searches on the means."""

    RESTARTS = auto()  # the best of --n-init fits
    MOVES = auto()  # with moves of protocentroids too
    THOROUGH = auto()  # and then the search of `refine_fit`, which a survey makes too


@dataclass(frozen=True)
class SummaryFit:
    """A fit holds a first model, and what the start learnt on the way to it."""

    model: Model
    # The inertia of a row, in scaled units, as far as the summaries tell.
    mean_inertia: float
    # All that was tried, where the start chose the sizes.
    tried_sets: TriedSets | None = None
    # The rows that the summaries stand for. Min-cluster-size keeps others out of them.
    n_rows: int = 0
    # The models of the sizes in a range that were not chosen.
    other_models: Sequence[Model] = ()


# The fits that runs share within `sharing_starts`, by all that they depend on.
_shared_fits = ContextVar[dict[object, SummaryFit] | None]("starts", default=None)


@contextmanager
def sharing_starts() -> Iterator[None]:
    """Let one fit serve all the runs within the block whose summaries are equal.

    The runs must differ in the codec alone.
    """
    token = _shared_fits.set({})
    try:
        yield
    finally:
        _shared_fits.reset(token)


def n_summary_means(sizes: Sizes) -> int:
    """Choose how many means each site sends for a model of these sizes.

    More means than protocentroids give a better start, and they are sent only once.
    """
    n_cells = int(np.prod(sizes, dtype=float))
    return max(sum(sizes), min(_USUAL_MAX_MEANS, _MEANS_PER_CELL * n_cells))


def cluster_summaries(
    summaries: Iterable[LocalSummary],
    sizes: Sizes | None,
    settings: Settings,
    round: int,
    effort: SearchEffort,
    n_indicators: int = 0,
) -> SummaryFit | None:
    """Fit weighted (Khatri-Rao) k-means to all the summaries' means, or return None if none came.

    Without `sizes`, the BIC chooses them, for which `n_indicators` is the number of features that
    stand for levels. `round` is 0 in the start, and seeds the search.
    """
    summaries = list(summaries)
    if not any(len(summary.counts) for summary in summaries):
        return None
    counts = np.concatenate([summary.counts for summary in summaries])
    means = np.concatenate([summary.means for summary in summaries])
    within_inertia = sum(summary.inertia for summary in summaries)

    def fit() -> SummaryFit:
        rows = make_rows(means, counts)
        return _fit_means(rows, within_inertia, sizes, settings, round, effort, n_indicators)

    shared_fits = _shared_fits.get() if round == 0 else None  # later rounds depend on the codec
    if shared_fits is None:
        return fit()

    # The runs that share fits have the same settings, so the key leaves those out.
    key = (means.tobytes(), counts.tobytes(), within_inertia, sizes, effort)
    if key not in shared_fits:
        shared_fits[key] = fit()
    return shared_fits[key]


def _fit_means(
    rows: Rows,
    within_inertia: float,
    sizes: Sizes | None,
    settings: Settings,
    round: int,
    effort: SearchEffort,
    n_indicators: int,
) -> SummaryFit:
    """Fit a model to weighted means, about which the sites' rows have the `within_inertia`."""
    tried_sets = None
    if sizes is None:
        chosen, tried_sets = try_sets(rows, within_inertia, settings, n_indicators)
        fit = lloyd(rows, chosen.model, _MAX_ITER, _TOL)
    else:
        if not is_searched_exactly(sizes, settings.aggregator):
            effort = SearchEffort.RESTARTS  # with a beam, moves would take minutes
        fit = fit_model(
            rows,
            sizes,
            settings.aggregator,
            random_stream(settings.seed, "server", round),
            n_init=settings.n_init,
            max_iter=_MAX_ITER,
            tol=_TOL,
            moves=effort is not SearchEffort.RESTARTS,
        )

    if effort is SearchEffort.THOROUGH:
        rng = random_stream(settings.seed, "deepen", round)
        fit = refine_fit(rows, fit, within_inertia, rng)
    else:
        rng = random_stream(settings.seed, "rescue", round)
        recovered = recover_missed_grid(rows, fit.model, within_inertia, rng)
        if recovered is not fit.model:
            fit = lloyd(rows, recovered, _MAX_ITER, _TOL)

    n_rows = int(rows.weights.sum())
    mean_inertia = float(within_inertia + fit.inertia) / n_rows
    return SummaryFit(fit.model.in_standard_form(), mean_inertia, tried_sets, n_rows)
