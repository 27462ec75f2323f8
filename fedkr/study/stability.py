"""Which clusters come back when a model is fitted anew to resamples (Hennig 2007)."""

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

_MOST_STARTS = 2
_MOST_STEPS = 10  # to try a start of k-means, and again to finish it; later ones move few rows
# The deviance a row by which two fits of a resample differ by chance: this over the root of the
# rows, which is about three standard errors, and a little for fits that have not quite settled.
_BY_CHANCE, _UNSETTLED = 6.0, 0.01


def mean_jaccards(
    ask: AskForTotal, each: Sequence[CellMoments], settings: ModelSettings
) -> list[Array]:
    """For each model's cells; NaN for one without rows. All are refitted side by side."""
    models, rows = [own.cluster_model for own in each], int(each[0].rows.sum())
    starts = min(_MOST_STARTS, search_width(2 * max(own.model.vectors.size for own in models)))
    values, rng = (
        float(each[0].value_counts.sum()),
        random_stream(settings.seed, "resamples' starts"),
    )
    sums = partial(ask_trial_sums, ask, settings.keeps_gaps)
    resamples = settings.stability
    fits = _refitted(
        ModelSearch(sums, starts, rows, values, rng, quantised=True),
        models,
        resamples,
    )
    tables = Overlap.ask_in_batches(
        ask, fits, [Overlap.reference_arrays(own) for own in models] * resamples
    )
    found = []
    for at, model in enumerate(models):
        own = (
            table["overlap"].reshape(model.model.cells, -1) for table in tables[at :: len(models)]
        )
        jaccards = np.ma.masked_invalid(list(map(best_jaccards, own)))
        found.append(jaccards.mean(axis=0).filled(np.nan))
    return found


def _refitted(search: ModelSearch, models: Sequence[ClusterModel], resamples: int) -> list[Trial]:
    """Resample by resample, each from starts of its own.

    From the model's centres even noise would come back. But a poor minimum says nothing of the
    rows, so the model's own start stands in where it fits clearly better.
    """
    numbers = range(1, resamples + 1)
    plain = [
        Trial(model.with_same_site_effects(KMeansModel(model.model, model.level_columns)))
        for model in models
    ]
    firsts = [own._replace(trial=search.quantise(*own)) for own in search.score(plain)]
    groups = [
        [start._replace(resample=number) for start in search.random_restarts(first, search.width)]
        for number in numbers
        for first in firsts
    ]
    brief = replace(search, max_iter=_MOST_STEPS)
    fresh = brief.best_of_groups(groups)
    own_starts = [first.trial for first in firsts]
    if models[0].kind == plain[0].cluster_model.kind:
        search = brief
    else:  # k-means is only its start
        fresh = search.run_em(
            list(map(trial_from_k_means, [*models] * resamples, fresh)), fine=True
        )
        own_starts = list(map(Trial, models))
    # Those have little way to go on a resample, so they are measured as they are.
    kept = [start._replace(resample=number) for number in numbers for start in own_starts]
    margin = _BY_CHANCE / math.sqrt(search.n_rows) + _UNSETTLED
    better = [
        old if search.sort_key(old, margin) < search.sort_key(new) else new
        for old, new in zip(search.score(kept), fresh, strict=True)
    ]
    return [own.trial for own in search.continue_em(better, fine=True)]
