"""Clustering the means that stand for the sites' rows."""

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

_LEAST_MEANS = 100


class SearchEffort(Enum):
    """How hard the server searches on the means."""

    RESTARTS = auto()
    MOVES = auto()
    THOROUGH = auto()


@dataclass(frozen=True)
class SummaryFit:
    """A first model."""

    model: Model
    mean_inertia: float  # the inertia of a row, as far as the summaries tell
    tried_sets: TriedSets | None = None
    n_rows: int = 0  # that the summaries stand for; the floor keeps others out of them
    other_models: Sequence[Model] = ()  # the sizes of a range that were not chosen


_starts = ContextVar[dict[object, SummaryFit] | None]("starts", default=None)


@contextmanager
def sharing_starts() -> Iterator[None]:
    """For runs that differ in the codec alone: where their summaries are equal, one fit serves."""
    token = _starts.set({})
    try:
        yield
    finally:
        _starts.reset(token)


def n_summary_means(sizes: Sizes) -> int:
    """More means than protocentroids give a better start, and they are sent only once."""
    return max(sum(sizes), min(_LEAST_MEANS, 4 * int(np.prod(sizes, dtype=float))))


def cluster_summaries(
    summaries: Iterable[LocalSummary],
    sizes: Sizes | None,
    settings: Settings,
    round: int,
    effort: SearchEffort,
    indicators: int = 0,
) -> SummaryFit | None:
    """Weighted (Khatri-Rao) k-means on all the means, of which it can choose the `sizes` too.

    None if no mean came. `indicators` is how many features stand for levels.
    """
    parts = list(summaries)
    counts = np.concatenate([part.counts for part in parts] or [np.zeros(0)])
    if not len(counts):
        return None
    means, within = (
        np.concatenate([part.means for part in parts]),
        sum(part.inertia for part in parts),
    )

    def fit() -> SummaryFit:
        return _fit(make_rows(means, counts), within, sizes, settings, round, effort, indicators)

    known = _starts.get() if round == 0 else None  # later rounds depend on the codec
    if known is None:
        return fit()
    key = means.tobytes(), counts.tobytes(), within, sizes, effort  # the settings are the same
    if key not in known:
        known[key] = fit()
    return known[key]


def _fit(
    rows: Rows,
    within: float,
    sizes: Sizes | None,
    settings: Settings,
    round: int,
    effort: SearchEffort,
    indicators: int,
) -> SummaryFit:
    # These are only means, so the last digits of convergence are not worth waiting for.
    max_iter, tol, tried = 50, 1e-2, None
    if sizes is None:
        chosen, tried = try_sets(rows, within, settings, indicators)
        fit = lloyd(rows, chosen.model, max_iter, tol)
    else:
        if not is_searched_exactly(sizes, settings.aggregator):
            effort = SearchEffort.RESTARTS  # with a beam, moves would take minutes
        rng, moves = (
            random_stream(settings.seed, "server", round),
            effort is not SearchEffort.RESTARTS,
        )
        fit = fit_model(
            rows,
            sizes,
            settings.aggregator,
            rng,
            n_init=settings.n_init,
            max_iter=max_iter,
            tol=tol,
            moves=moves,
        )
    if effort is SearchEffort.THOROUGH:
        fit = refine_fit(rows, fit, within, random_stream(settings.seed, "deepen", round))
    elif (
        better := recover_missed_grid(
            rows, fit.model, within, random_stream(settings.seed, "rescue", round)
        )
    ) is not fit.model:
        fit = lloyd(rows, better, max_iter, tol)
    count = int(rows.weights.sum())
    return SummaryFit(
        fit.model.in_standard_form(), float(within + fit.inertia) / count, tried, count
    )
