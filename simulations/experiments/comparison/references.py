"""What a federation is measured against: a fit to the pooled rows, and each site by itself."""

import time
from dataclasses import fields, replace

import numpy as np
import pandas as pd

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

MAX_SITES_ALONE = 32  # sites; of more, a sample stands for all


def fit_reference(settings: Settings, sites: list[Table], alone: bool) -> RoundRecord:
    """As a round that sends nothing. Every model is scored on all the sites' rows.

    Those of the sites `alone` are then averaged, each by its site's rows.
    """
    started, sites = time.monotonic(), [site for site in sites if len(site.x)]
    shared = {own.name: getattr(settings, own.name) for own in fields(ModelSettings)}
    shared |= {
        "aggregator": settings.aggregator,
        "site_effects": settings.site_effects and not alone,
    }
    options, counts = FitOptions(**shared), np.array([len(site.x) for site in sites])
    with show_notes_with(lambda _: None):  # the federated runs give those
        table = pool_tables(
            [replace(site, groups=None) for site in sites], "The data", settings.missing
        )
        x, schema, scaling = pooled_features(table, options)
    scaling, ends = _as_under_noise(scaling, schema, settings), np.cumsum(counts)
    scorer = PooledScorer(sites, schema, options.site_effects, settings.seed)
    chosen = random_stream(settings.seed, "alone").permutation(len(sites))[:MAX_SITES_ALONE]
    parts = [x[ends[at] - counts[at] : ends[at]] for at in chosen] if alone else [x]
    found = []
    for own in parts:
        sizes = (min(settings.sizes[0], len(own)),) if alone else settings.sizes
        saved = fit_size(table, own, schema, scaling, options, None, sizes).saved
        found.append(scorer.round_scores(saved) | {"silhouette": scorer.silhouette(saved)})
    figures, weights = pd.DataFrame(found), pd.Series([len(own) for own in parts])
    means = figures.mul(weights, axis=0).sum() / figures.notna().mul(weights, axis=0).sum()
    row: RoundRecord = {"round": 1, "bytes_down": 0, "bytes_up": 0, "bytes_score": 0, "clients": 0}
    row |= {"seconds": round(time.monotonic() - started, 3), "coverage": 1.0, "missing": ""}
    return row | {n: round(v) if str(n).endswith("rows") else v for n, v in means.to_dict().items()}


def _as_under_noise(scaling: Scaling, schema: Schema, settings: Settings) -> Scaling:
    """There --scale max goes by the bounds, and the inertias must have the same units."""
    if not (settings.bounds and settings.resolved_scale == "max"):
        return scaling
    bounds = read_bounds(settings.bounds)
    declared = bounds.with_levels(schema, set(schema.levels))
    largest = (
        np.abs(bounds.feature_ranges(declared)[:, ~declared.is_indicator]).max(initial=0) or 1.0
    )
    return replace(scaling, scale=np.where(schema.is_indicator, 1.0, largest))
