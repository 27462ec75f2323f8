"""Offer the commands as Python calls, which take tables in memory too."""

import tempfile
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fedkr.data.features.encoding import encode_features
from fedkr.data.loading.for_model import EncodedFeatures
from fedkr.data.loading.python_data import IN_MEMORY, is_path, name_in_memory
from fedkr.data.loading.sources import load_data, load_in_memory, split_and_hold_out
from fedkr.data.sites.partition import partition_table
from fedkr.data.table import Table
from fedkr.progress import progress_if_long
from fedkr.settings import Settings
from simulations import runner
from simulations.command_defaults import make_run_settings
from strategies.server.loop import RoundRecord

if TYPE_CHECKING:
    from fedkr.estimators.base import BaseClusterer


def simulate(data: Any = None, **options: Any) -> pd.DataFrame:
    """Run `fedkr simulate`, with its options as keywords, and return the table of rounds.

    `data` is a name or a path; an array or a pandas, Arrow or polars table, to be split; a list
    or dict of them with one for each site; or a partitioner of flwr-datasets. `(x, y)` in
    place of a table gives its rows' labels. Without `out`, no file is kept.

    >>> north, south = numpy.random.default_rng(0).normal(size=(2, 50, 3))
    >>> simulate({"north": north, "south": south}, sets="3x2", rounds=2).rows.tolist()
    [100, 100]
    """
    settings, tables = _prepare_run(data, options)
    records = runner.run(settings, sites=split_and_hold_out(tables, settings))
    return _rounds_table(records)


def compare(data: Any = None, **options: Any) -> pd.DataFrame:
    """Run `fedkr compare`, with its options as keywords, and return every run's table of rounds.

    The result is one table, with a row for each round of each run. `data` is as for `simulate`.
    Without `out`, it works in a temporary folder and keeps no file.

    >>> x = numpy.random.default_rng(0).normal(size=(200, 3))
    >>> results = compare(x, clients=2, methods="kr-two", budgets=[6], seeds=1, rounds=2)
    >>> results.codec.tolist()
    ['float32', 'float32', 'compact', 'compact']
    """
    from simulations.experiments import comparison  # it draws, and matplotlib is slow to load

    plan = comparison.make_plan(options | {"data": _data_option(data)})
    base_settings, tables = _load_tables(data, plan.base_settings)
    with progress_if_long("run", time_left=True) as advance:
        return comparison.run(replace(plan, base_settings=base_settings), tables, advance)


def fit_federated(data: Any = None, **options: Any) -> "BaseClusterer":
    """Run `simulate` on `data` with these `options`, and return the fitted estimator.

    The table of rounds is in `rounds_`. Like a loaded model, it takes rows in the data's own units.
    `labels_` covers the rows that were read, held out or not, in the order given. Without `out`,
    it works in a temporary folder and keeps no file.

    >>> model = fit_federated([[[0], [1], [9], [10]], [[0], [1], [9], [10]]], sets=2, rounds=2)
    >>> sorted(model.cluster_centers_.ravel().tolist()), model.inertia_, len(model.rounds_)
    ([0.5, 9.5], 2.0, 2)
    """
    from fedkr import load

    settings, tables = _prepare_run(data, options)
    with tempfile.TemporaryDirectory(prefix="fedkr-") as scratch:
        folder = settings.out or scratch
        saving_settings = replace(settings, out=folder)
        records = runner.run(saving_settings, sites=split_and_hold_out(tables, settings))
        model = load(folder, settings.strategy)

    model.rounds_ = _rounds_table(records)
    model.inertia_ = records[-1]["inertia"]
    model.n_iter_ = len(records)
    model.set_labels_ = _predict_in_given_order(model, tables, settings)
    model.labels_ = np.ravel_multi_index(tuple(model.set_labels_.T), model.sets_)
    return model


def _prepare_run(data: Any, options: dict[str, Any]) -> tuple[Settings, Table | list[Table]]:
    """Make a run's settings, check them, and only then load its data."""
    settings = make_run_settings(data=_data_option(data), **options)
    runner.check_runnable(settings)
    return _load_tables(data, settings)


def _data_option(data: Any) -> Any:
    """Return what stands for `data` in the settings: its name or path, or else a placeholder."""
    return data if data is None or is_path(data) else IN_MEMORY


def _load_tables(data: Any, settings: Settings) -> tuple[Settings, Table | list[Table]]:
    """Load one table, or one for each site, and return it with the settings that name it."""
    if data is None or is_path(data):
        return settings, load_data(settings)
    tables = load_in_memory(data, settings)
    if settings.out:
        # Tables in memory have no path, so a saved run gets a name that tells them apart.
        settings = replace(settings, data=name_in_memory(tables))
    return settings, tables


def _rounds_table(records: list[RoundRecord]) -> pd.DataFrame:
    return pd.DataFrame(records).astype({"inertia": float})


def _predict_in_given_order(
    model: "BaseClusterer", tables: Table | list[Table], settings: Settings
) -> np.ndarray:
    """Return each row's index in each set, of shape (n_rows, n_sets), in the order given."""
    if not isinstance(tables, Table):
        return _predict_each_table(model, tables)
    if not settings.site_effects:
        return _predict_each_table(model, [tables])

    # Each site's rows have their offset, so they are split as the run split them. `writers`
    # carries the rows' numbers through the split.
    numbered = replace(tables, writers=np.arange(len(tables.x)))
    sites = partition_table(numbered, settings)
    row_numbers = np.concatenate([np.asarray(site.writers) for site in sites])
    return _predict_each_table(model, sites)[np.argsort(row_numbers)]


def _predict_each_table(model: "BaseClusterer", tables: list[Table]) -> np.ndarray:
    return np.concatenate([_predict_sets(model, table) for table in tables if len(table.x)])


def _predict_sets(model: "BaseClusterer", table: Table) -> np.ndarray:
    assert model._loaded_model is not None
    features = encode_features(table, model._loaded_model.schema)
    return model.predict_sets(EncodedFeatures(features))
