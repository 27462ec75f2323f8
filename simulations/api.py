"""The commands as Python calls, which take tables in memory too."""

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
    settings, tables = _loaded(data, make_run_settings(data=_named(data), **options))
    return _table(runner.run(settings, sites=split_and_hold_out(tables, settings)))


def compare(data: Any = None, **options: Any) -> pd.DataFrame:
    """Run `fedkr compare`, with its options as keywords. Returns a row for each round of each run.

    `data` is as for `simulate`. Without `out`, it works in a temporary folder and keeps no file.

    >>> x = numpy.random.default_rng(0).normal(size=(200, 3))
    >>> results = compare(x, clients=2, methods="kr-two", budgets=[6], seeds=1, rounds=2)
    >>> results.codec.tolist()
    ['float32', 'float32', 'compact', 'compact']
    """
    from simulations.experiments import comparison  # it draws, and matplotlib is slow to load

    plan = comparison.make_plan(options | {"data": _named(data)})
    base, tables = _loaded(data, plan.base_settings, check=False)
    with progress_if_long("run", time_left=True) as advance:
        return comparison.run(replace(plan, base_settings=base), tables, advance)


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

    settings, tables = _loaded(data, make_run_settings(data=_named(data), **options))
    with tempfile.TemporaryDirectory(prefix="fedkr-") as scratch:
        folder = settings.out or scratch
        rows = runner.run(replace(settings, out=folder), sites=split_and_hold_out(tables, settings))
        model = load(folder, settings.strategy)
    model.rounds_ = _table(rows)
    model.inertia_, model.n_iter_ = rows[-1]["inertia"], len(rows)
    parts = [tables] if isinstance(tables, Table) else tables
    places: Any = slice(None)
    if settings.site_effects and isinstance(tables, Table):  # each site's rows have their offset
        parts = partition_table(replace(tables, writers=np.arange(len(tables.x))), settings)
        places = np.argsort(np.concatenate([np.asarray(part.writers) for part in parts]))
    codes = np.concatenate([_assigned(model, part) for part in parts if len(part.x)])
    model.set_labels_ = codes[places]
    model.labels_ = np.ravel_multi_index(tuple(model.set_labels_.T), model.sets_)
    return model


def _assigned(model: "BaseClusterer", table: Table) -> np.ndarray:
    assert model._loaded_model is not None
    return model.predict_sets(EncodedFeatures(encode_features(table, model._loaded_model.schema)))


def _named(data: Any) -> Any:
    return data if data is None or is_path(data) else IN_MEMORY


def _loaded(
    data: Any, settings: Settings, check: bool = True
) -> tuple[Settings, Table | list[Table]]:
    """Tables in memory have no path, so the settings get a name that tells them apart."""
    if check:
        runner.check_runnable(settings)
    if data is None or is_path(data):
        return settings, load_data(settings)
    tables = load_in_memory(data, settings)
    return replace(settings, data=name_in_memory(tables)) if settings.out else settings, tables


def _table(rows: list[RoundRecord]) -> pd.DataFrame:
    return pd.DataFrame(rows).astype({"inertia": float})
