"""Choose among a range of sizes under --epsilon.

All the sizes are fitted to one noisy summary, at no further cost: the centroids of a larger model,
weighted by their noisy counts. One more release then tells each size's silhouette.
"""

import math
from collections.abc import Sequence

import numpy as np

from fedkr.core.em.cluster_model import divide_or_zero
from fedkr.core.lloyd import Fit
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.search.rows import Rows
from fedkr.core.starts.restarts import fit_model
from fedkr.limits import Sizes, format_sets
from fedkr.queries.private_start import BoundedSilhouettes
from fedkr.queries.sums import Sums
from strategies.aggregation.noisy import NoisyAggregator
from strategies.starts.auto_sets import TriedSets
from strategies.starts.summaries import SummaryFit
from strategies.steps.denoised import denoised_counts

# A larger share of the privacy budget makes the choice surer, and leaves less for the rounds.
# The share of what is left that counts the rows of the summary's points.
_COUNTING_SHARE = 0.1
# The share of the whole budget that tells the silhouettes.
_SILHOUETTE_SHARE = 0.05

# A point weighs as much as its count if that is above this many standard deviations of the noise.
_CLEAR_NOISE_SDS = 2
# Any other point weighs this share of the largest count.
_UNCLEAR_WEIGHT_SHARE = 1e-3
# The restarts of each size's fit to the points. More fit better, and cost time but no privacy.
_N_INIT = 8


def summary_model_sizes(size_range: Sequence[Sizes]) -> Sizes:
    """Choose the size of the plain model whose centroids summarise the rows.

    It has a few more points than the largest size has cells, so that a poor start loses no cluster.
    """
    max_cells = max(math.prod(sizes) for sizes in size_range)
    return (max_cells + max(2, max_cells // 2),)


def choose_by_noisy_silhouette(
    sites: NoisyAggregator,
    summary_model: Model,
    size_range: Sequence[Sizes],
    rng: np.random.Generator,
) -> SummaryFit:
    """Fit every size to the summary, and choose the one with the highest noisy silhouette."""
    weights = _weigh_points(sites, summary_model)
    points = make_rows(summary_model.vectors, weights)
    within_mean_inertia = sites.state.mean_inertia  # of a row about its point

    models = []
    cell_variances = []
    mean_inertias = []
    for sizes in size_range:
        fit = fit_model(points, sizes, "sum", rng, n_init=_N_INIT)
        models.append(fit.model.in_standard_form())
        cell_mean_inertias = _mean_inertia_by_cell(points, weights, fit) + within_mean_inertia
        cell_variances.append(cell_mean_inertias / summary_model.features)
        mean_inertias.append(within_mean_inertia + fit.inertia / weights.sum())

    silhouettes, silhouette_error = _release_silhouettes(sites, models, cell_variances)
    # A single cluster has no silhouette, and ranks below any that there can be.
    has_silhouette = [model.cells > 1 for model in models]
    best = int(np.argmax(np.where(has_silhouette, silhouettes, -2)))

    unknown = np.full(len(size_range), np.nan)
    tried_sets = TriedSets(
        sets=np.array([format_sets(sizes) for sizes in size_range]),
        inertia=unknown,
        bic=unknown,
        rows=round(sites.estimated_rows),
        silhouettes=silhouettes,
        silhouette_error=silhouette_error,
    )
    sites.state.mean_inertia = mean_inertias[best]
    other_models = [model for model in models if model is not models[best]]
    return SummaryFit(models[best], mean_inertias[best], tried_sets, other_models=other_models)


def _weigh_points(sites: NoisyAggregator, summary_model: Model) -> Array:
    """Release the rows of each of the summary's points, and return weights of shape (n_points,)."""
    outgoing = sites.encode_model(summary_model)
    result = sites.step_total("sizes", Sums(), outgoing, _COUNTING_SHARE)
    counts = denoised_counts(summary_model, result.noisy("counts"), sites.estimated_rows)

    is_clear = counts > _CLEAR_NOISE_SDS * result.noise["counts"]
    unclear_weight = _UNCLEAR_WEIGHT_SHARE * max(counts.max(), 1)
    return np.where(is_clear, counts, unclear_weight)


def _mean_inertia_by_cell(points: Rows, weights: Array, fit: Fit) -> Array:
    """Average the points' squared distances from their centroid in each cell, as (n_cells,)."""
    labels = fit.model.labels(fit.codes)
    point_inertias = weights * points.distances(fit.model, fit.codes)
    cell_inertias = np.bincount(labels, weights=point_inertias, minlength=fit.model.cells)
    cell_weights = np.bincount(labels, weights=weights, minlength=fit.model.cells)
    return divide_or_zero(cell_inertias, cell_weights)


def _release_silhouettes(
    sites: NoisyAggregator, models: list[Model], cell_variances: list[Array]
) -> tuple[Array, float]:
    """Release each model's mean silhouette, and give the standard deviation of the noise in it.

    `cell_variances` holds, for each model, the variance of each cell's rows in one feature.
    """
    cells_by_model = [model.cells for model in models]
    centroids = np.concatenate([model.centroids() for model in models]).ravel()
    query = BoundedSilhouettes(cells_by_model, centroids, np.concatenate(cell_variances))
    total = sites.total(query, share=_SILHOUETTE_SHARE).noisy("silhouettes")

    n_rows = sites.estimated_rows
    return np.clip(total.value / n_rows, -1, 1), total.noise_sd / n_rows
