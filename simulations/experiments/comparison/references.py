"""Fit what a federation is measured against: the pooled rows, and each site by itself."""

import time
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling
from fedkr.data.features.moments import pooled_features
from fedkr.data.loading.pooling import pool_tables
from fedkr.data.sites.bounds import read_bounds
from fedkr.data.table import Table
from fedkr.notes import show_notes_with
from fedkr.randomness import random_stream
from fedkr.settings import ModelSettings, Settings
from fedkr.storage.schema import Schema
from simulations.experiments.comparison.scoring import PooledScorer
from simulations.options import FitOptions
from simulations.pooled_fit import fit_size
from strategies.server.loop import RoundRecord

# The sites that are fitted alone. Of more, a sample stands for all. A larger one is slower.
MAX_SITES_ALONE = 32


def fit_reference(settings: Settings, sites: list[Table], alone: bool) -> RoundRecord:
    """Fit a reference, and return its scores as a round that sends nothing.

    Every model is scored on all the sites' rows. With `alone` each site has its own model, and
    their scores are averaged, each by its site's rows.
    """
    started = time.monotonic()
    sites = [site for site in sites if len(site.x)]
    options = _fit_options(settings, alone)
    # The federated runs give these notes.
    with show_notes_with(lambda _: None):
        ungrouped = [replace(site, groups=None) for site in sites]
        table = pool_tables(ungrouped, "The data", settings.missing)
        x, schema, scaling = pooled_features(table, options)
    scaling = _scaling_as_under_noise(scaling, schema, settings)

    scorer = PooledScorer(sites, schema, options.site_effects, settings.seed)
    parts = _rows_of_sampled_sites(x, sites, settings.seed) if alone else [x]
    scores = []
    for rows in parts:
        sizes = (min(settings.sizes[0], len(rows)),) if alone else settings.sizes
        saved = fit_size(table, rows, schema, scaling, options, None, sizes).saved
        scores.append(scorer.round_scores(saved) | {"silhouette": scorer.silhouette(saved)})
    means = _weighted_means(pd.DataFrame(scores), pd.Series([len(rows) for rows in parts]))

    record: RoundRecord = {
        "round": 1,
        "bytes_down": 0,
        "bytes_up": 0,
        "bytes_score": 0,
        "clients": 0,
        "seconds": round(time.monotonic() - started, 3),
        "coverage": 1.0,
        "missing": "",
    }
    for name, mean in means.to_dict().items():
        record[name] = round(mean) if str(name).endswith("rows") else mean
    return record


def _fit_options(settings: Settings, alone: bool) -> FitOptions:
    """Return the options of a pooled fit of the run's model. A site alone has no site effects."""
    shared = {field.name: getattr(settings, field.name) for field in fields(ModelSettings)}
    shared["aggregator"] = settings.aggregator
    shared["site_effects"] = settings.site_effects and not alone
    return FitOptions(**shared)


def _rows_of_sampled_sites(x: Array, sites: list[Table], seed: int) -> list[Array]:
    """Cut the pooled rows `x` back into sites, for a random `MAX_SITES_ALONE` of them at most."""
    counts = np.array([len(site.x) for site in sites])
    ends = np.cumsum(counts)
    chosen = random_stream(seed, "alone").permutation(len(sites))[:MAX_SITES_ALONE]
    return [x[ends[index] - counts[index] : ends[index]] for index in chosen]


def _weighted_means(scores: pd.DataFrame, weights: pd.Series) -> pd.Series:
    """Average each column over the rows that have a value in it."""
    weighted_sums = scores.mul(weights, axis=0).sum()
    known_weights = scores.notna().mul(weights, axis=0).sum()
    return weighted_sums / known_weights


def _scaling_as_under_noise(scaling: Scaling, schema: Schema, settings: Settings) -> Scaling:
    """Let --scale max go by the bounds, as under noise, so that inertias have the same units."""
    if not (settings.bounds and settings.resolved_scale == "max"):
        return scaling

    bounds = read_bounds(settings.bounds)
    declared = bounds.with_levels(schema, set(schema.levels))
    numeric_ranges = bounds.feature_ranges(declared)[:, ~declared.is_indicator]
    largest = np.abs(numeric_ranges).max(initial=0) or 1.0
    return replace(scaling, scale=np.where(schema.is_indicator, 1.0, largest))
