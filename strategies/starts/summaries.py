"""Clustering the means that stand for the sites' rows."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from fedkr.core.lloyd import lloyd
from fedkr.core.model import Model
from fedkr.core.search.devices import place
from fedkr.core.search.rows import Rows, searched_exactly
from fedkr.core.starts.deepening import deepen, rescue
from fedkr.core.starts.restarts import fit_model
from fedkr.limits import Sizes
from fedkr.protocol.summary import Summary
from fedkr.randomness import stream
from fedkr.settings import Settings
from strategies.starts.auto_sets import TriedSets, try_sets

_LEAST_MEANS = 100


class Effort(Enum):
    """How hard the server searches on the means."""

    RESTARTS = auto()
    MOVES = auto()
    DEEP = auto()


@dataclass(frozen=True)
class SummaryFit:
    """A first model."""

    model: Model
    spread: float  # the inertia of a row, as far as the summaries tell
    tried: TriedSets | None = None
    rows: int = 0  # that the summaries stand for; the floor keeps others out of them
    others: Sequence[Model] = ()  # the sizes of a range that were not chosen


_starts = ContextVar[dict[object, SummaryFit] | None]("starts", default=None)


@contextmanager
def sharing_starts() -> Iterator[None]:
    """For runs that differ in the codec alone: where their summaries are equal, one fit serves."""
    token = _starts.set({})
    try:
        yield
    finally:
        _starts.reset(token)


def summary_size(sizes: Sizes) -> int:
    """More means than protocentroids give a better start, and they are sent only once."""
    return max(sum(sizes), min(_LEAST_MEANS, 4 * int(np.prod(sizes, dtype=float))))


def cluster_summaries(
    summaries: Iterable[Summary],
    sizes: Sizes | None,
    settings: Settings,
    round: int,
    effort: Effort,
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
        return _fit(place(means, counts), within, sizes, settings, round, effort, indicators)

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
    effort: Effort,
    indicators: int,
) -> SummaryFit:
    # These are only means, so the last digits of convergence are not worth waiting for.
    max_iter, tol, tried = 50, 1e-2, None
    if sizes is None:
        chosen, tried = try_sets(rows, within, settings, indicators)
        fit = lloyd(rows, chosen.model, max_iter, tol)
    else:
        if not searched_exactly(sizes, settings.aggregator):
            effort = Effort.RESTARTS  # with a beam, moves would take minutes
        rng, moves = stream(settings.seed, "server", round), effort is not Effort.RESTARTS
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
    if effort is Effort.DEEP:
        fit = deepen(rows, fit, within, stream(settings.seed, "deepen", round))
    elif (
        better := rescue(rows, fit.model, within, stream(settings.seed, "rescue", round))
    ) is not fit.model:
        fit = lloyd(rows, better, max_iter, tol)
    count = int(rows.weights.sum())
    return SummaryFit(fit.model.balanced(), float(within + fit.inertia) / count, tried, count)
