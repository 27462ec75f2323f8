"""fedkr fit"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fedkr import FedkrError, KhatriRaoKMeans
from fedkr.core.metrics import label_scores
from fedkr.core.model import Array
from fedkr.core.scaling import moments
from fedkr.data.doubts import column_that_decides, worth_checking
from fedkr.data.moments import pooled_features
from fedkr.data.sources import load_table
from fedkr.data.table import Table
from fedkr.errors import note, notes_kept_in
from fedkr.limits import Sizes, format_sets, parse_sets
from fedkr.storage.atomic import is_stream
from fedkr.storage.model_file import SavedModel
from simulations.options import FitOptions
from simulations.reporting.formatting import PREPARED, inertia_line, labels_line


def run(options: dict[str, Any]) -> None:
    own = FitOptions(**options)
    sets = own.sets if own.sets == "auto" else parse_sets(own.sets)
    if Path(own.out).is_dir():
        raise FedkrError(f"{own.out} is a folder. Give --out the name of a file.")
    if Path(own.out).exists() and not (own.overwrite or is_stream(own.out)):
        try:
            SavedModel.load(own.out)
        except FedkrError:  # it may well be the user's data
            raise FedkrError(
                f"{own.out} exists and is no model. Pass another --out, or --overwrite."
            ) from None
    with notes_kept_in(notes := list[str]()):
        table, estimator, saved = _fit(own, sets)
    saved.details["found"]["notes"] = notes
    saved.save(own.out)
    _print_outcome(own, table, estimator, saved)


def _fit(own: FitOptions, sets: str | Sizes) -> tuple[Table, KhatriRaoKMeans, SavedModel]:
    table = load_table(own)
    if not len(table.x):
        raise FedkrError(f"{table.name} has 0 rows. Give it data.")
    x, schema, scaling = pooled_features(table, own)
    if own.scaling != "standard" and worth_checking(schema):
        scaled = moments(x) / np.broadcast_to(scaling.scale, x.shape[1]) ** [[0], [1], [2]]
        for remark in column_that_decides(scaled, schema.feature_names):
            note(remark)
    passed = {name: getattr(own, name) for name in ("init", "n_init", "max_iter", "tol", "device")}
    estimator = KhatriRaoKMeans(sets, own.aggregator, random_state=own.seed, **passed)
    estimator.set_params(missing="keep" if own.keeps_gaps else "error")
    estimator._given_scaling, estimator._schema = scaling, schema
    estimator._sites = _sites_of(table) if own.site_effects else None
    saved = estimator.fit(x)._saved()
    saved.details.update({"site_effects": True} if estimator._has_offsets else {})
    table.check_unchanged()
    return table, estimator, replace(saved, schema=schema, reading=own.reading_options())


def _sites_of(table: Table) -> Array:
    if table.groups is None:
        raise FedkrError(
            "--site-effects needs each row's site. Name its column with --site, or give a folder "
            "with a file for each site."
        )
    return table.groups


def _print_outcome(
    own: FitOptions, table: Table, estimator: KhatriRaoKMeans, saved: SavedModel
) -> None:
    search, rows = "exact" if estimator.exact_search_ else "approximate", len(table.x)
    print(
        f"{format_sets(estimator.sets_)} {estimator.aggregator_}, {search} search: "
        f"{rows:,} rows, {saved.features:,} features"
    )
    print(inertia_line(estimator.inertia_, rows))
    if own.prepares:
        print(f"         {PREPARED}")
    if table.y is not None:
        print(labels_line(label_scores(estimator.labels_, table.y)))
    print(f"saved    {own.out}")
