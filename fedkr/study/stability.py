"""Measure which clusters come back when a model is fitted anew to resamples (Hennig 2007)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fedkr.core.em.cluster_model import ClusterModel
from fedkr.core.em.k_means import KMeansModel
from fedkr.core.em.model_search import ModelSearch, search_width
from fedkr.core.em.scored_model import Trial
from fedkr.core.em.start import trial_from_k_means
from fedkr.core.model import Array
from fedkr.core.validity import best_jaccards
from fedkr.queries.multi_model import AskForTotal
from fedkr.queries.rough_sums import ask_trial_sums
from fedkr.queries.validity import Overlap
from fedkr.randomness import random_stream
from fedkr.settings import ModelSettings
from fedkr.study.separation import CellMoments

# The most random starts of one model on one resample. More fit it better, and take more bytes.
_MAX_STARTS = 2
# The most steps to try a start of k-means, and again to finish it. Later ones move few rows.
_MAX_K_MEANS_STEPS = 10

# Two fits of a resample may differ by chance, in their deviance a row, by a margin in two parts.
# One is this over the root of the rows, which is about three standard errors.
_SAMPLING_MARGIN = 6.0
# The other is a little for fits that have not quite converged.
_CONVERGENCE_MARGIN = 0.01


def mean_jaccards(
    ask: AskForTotal, all_moments: Sequence[CellMoments], settings: ModelSettings
) -> list[Array]:
    """Return each cell's best Jaccard index with a resample's cells, averaged over the resamples.

    Each model gets an array of shape (n_cells,), with NaN for a cell without rows. All the models
    are refitted side by side.
    """
    cluster_models = [moments.cluster_model for moments in all_moments]
    n_rows = int(all_moments[0].row_counts.sum())
    n_values = float(all_moments[0].value_counts.sum())
    largest_model = max(cluster_model.model.vectors.size for cluster_model in cluster_models)
    n_starts = min(_MAX_STARTS, search_width(2 * largest_model))
    rng = random_stream(settings.seed, "resamples' starts")
    ask_sums = partial(ask_trial_sums, ask, settings.keeps_gaps)
    search = ModelSearch(ask_sums, n_starts, n_rows, n_values, rng, quantised=True)

    n_resamples = settings.stability
    fits = _refit_on_resamples(search, cluster_models, n_resamples)
    references = [Overlap.reference_arrays(cluster_model) for cluster_model in cluster_models]
    totals = Overlap.ask_in_batches(ask, fits, references * n_resamples)

    means = []
    for index, cluster_model in enumerate(cluster_models):
        jaccards = [
            best_jaccards(total["overlap"].reshape(cluster_model.model.cells, -1))
            for total in totals[index :: len(cluster_models)]
        ]
        means.append(np.ma.masked_invalid(jaccards).mean(axis=0).filled(np.nan))
    return means


def _refit_on_resamples(
    search: ModelSearch, cluster_models: Sequence[ClusterModel], n_resamples: int
) -> list[Trial]:
    """Fit every model to the first resample, then to the second, and so on, from fresh starts.

    From the model's centres even noise would come back. But a poor minimum says nothing of the
    rows, so the model itself stands in as the start where it fits clearly better.
    """
    resamples = range(1, n_resamples + 1)
    k_means_trials = [
        Trial(model.with_same_site_effects(KMeansModel(model.model, model.level_columns)))
        for model in cluster_models
    ]
    originals = [
        scored._replace(trial=search.quantise(*scored)) for scored in search.score(k_means_trials)
    ]

    start_groups = []
    for resample in resamples:
        for original in originals:
            starts = search.random_restarts(original, search.width)
            start_groups.append([start._replace(resample=resample) for start in starts])
    brief_search = replace(search, max_iter=_MAX_K_MEANS_STEPS)
    fresh_fits = brief_search.best_of_groups(start_groups)

    if cluster_models[0].kind == k_means_trials[0].cluster_model.kind:
        search = brief_search
        original_trials = [original.trial for original in originals]
    else:
        # For any other kind of model, k-means is only the start.
        trials = list(map(trial_from_k_means, list(cluster_models) * n_resamples, fresh_fits))
        fresh_fits = search.run_em(trials, to_convergence=True)
        original_trials = [Trial(model) for model in cluster_models]

    # The original models have little way to go on a resample, so they are measured as they are.
    fallbacks = [
        trial._replace(resample=resample) for resample in resamples for trial in original_trials
    ]
    margin = _SAMPLING_MARGIN / math.sqrt(search.n_rows) + _CONVERGENCE_MARGIN
    winners = [
        fallback if search.sort_key(fallback, margin) < search.sort_key(fresh) else fresh
        for fallback, fresh in zip(search.score(fallbacks), fresh_fits, strict=True)
    ]
    return [scored.trial for scored in search.continue_em(winners, to_convergence=True)]
