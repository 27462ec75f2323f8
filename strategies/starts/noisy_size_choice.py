"""A range of sizes under --epsilon: all are fitted to one noisy summary, at no further cost."""

import math
from collections.abc import Sequence

import numpy as np

from fedkr.core.em.cluster_model import divide_or_zero
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.starts.restarts import fit_model
from fedkr.limits import Sizes, format_sets
from fedkr.queries.private_start import BoundedSilhouettes
from fedkr.queries.sums import Sums
from strategies.aggregation.noisy import NoisyAggregator
from strategies.starts.auto_sets import TriedSets
from strategies.starts.summaries import SummaryFit
from strategies.steps.denoised import protocentroid_counts

_COUNTING_SHARE, _CHOOSING_SHARE = 0.1, 0.05  # of what is left, and of the whole budget
_RESTARTS = 8


def summary_model_sizes(shapes: Sequence[Sizes]) -> Sizes:
    """A few more points than the largest model has cells, so that a poor start loses no cluster."""
    most = max(map(math.prod, shapes))
    return (most + max(2, most // 2),)


def choose_by_noisy_silhouette(
    noisy: NoisyAggregator, summary: Model, shapes: Sequence[Sizes], rng: np.random.Generator
) -> SummaryFit:
    """The size with the highest noisy silhouette."""
    part = noisy.step_total("sizes", Sums(), noisy.encode_model(summary), _COUNTING_SHARE)
    counts = protocentroid_counts(summary, part.noisy("counts"), noisy.estimated_rows)
    weights = np.where(counts > 2 * part.noise["counts"], counts, 1e-3 * max(counts.max(), 1))
    points, models, variances, spreads = make_rows(summary.vectors, weights), [], [], []
    for sizes in shapes:
        fit = fit_model(points, sizes, "sum", rng, n_init=_RESTARTS)
        labels, cells = fit.model.labels(fit.codes), fit.model.cells
        inertia = np.bincount(labels, weights * points.distances(fit.model, fit.codes), cells)
        between: Array = divide_or_zero(inertia, np.bincount(labels, weights, cells))
        variances.append((between + noisy.state.mean_inertia) / summary.features)
        spreads.append(noisy.state.mean_inertia + fit.inertia / weights.sum())
        models.append(fit.model.in_standard_form())
    means = np.concatenate([own.centroids() for own in models]).ravel()
    query = BoundedSilhouettes([own.cells for own in models], means, np.concatenate(variances))
    found = noisy.total(query, share=_CHOOSING_SHARE).noisy("silhouettes")
    silhouettes = np.clip(found.value / noisy.estimated_rows, -1, 1)
    best = int(np.argmax(np.where([own.cells > 1 for own in models], silhouettes, -2)))
    unknown, names = np.full(len(shapes), np.nan), np.array(list(map(format_sets, shapes)))
    tried = TriedSets(
        names,
        unknown,
        unknown,
        round(noisy.estimated_rows),
        silhouettes,
        found.noise_sd / noisy.estimated_rows,
    )
    noisy.state.mean_inertia = spreads[best]
    return SummaryFit(
        models[best],
        spreads[best],
        tried,
        other_models=[m for m in models if m is not models[best]],
    )
