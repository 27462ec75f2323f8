"""fedkr predict"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fedkr import FedkrError, load
from fedkr.core.model import Array
from fedkr.data import named
from fedkr.data.columns import column_key, column_order
from fedkr.data.readers import checked, open_file, with_column_options
from fedkr.data.readers.roles import feature_columns, to_table
from fedkr.data.readers.sheet import Sheet
from fedkr.data.sources import data_path, site_files
from fedkr.data.table import Table
from fedkr.errors import note
from fedkr.estimators.base import FittedClusterer
from fedkr.storage.spreadsheets import write_csv
from simulations.options import PredictOptions


@dataclass
class Labelled:
    """One file's columns as they will be written, and each row's cluster and indices."""

    columns: dict[str, Array]
    results: Array


def run(options: dict[str, Any]) -> None:
    source, data, own = options.pop("model"), options.pop("data"), PredictOptions(**options)
    model = load(source).set_params(device=own.device)
    if model._scaling.fill is not None and "missing" not in options:
        own = replace(own, missing="mean")  # as it was fitted
    if own.missing == "mean" and model._scaling.fill is None:
        raise FedkrError(
            "This model holds no means. Fit it with --missing mean, or pass --missing drop."
        )
    if data == "digits":
        parts = [_label(model, with_column_options(named.digits(), own), own)]
    else:
        files = site_files(path) if (path := data_path(data)).is_dir() else [path]
        if own.out and Path(own.out).resolve() in [p.resolve() for p in (*files, Path(source))]:
            raise FedkrError(f"--out {own.out} would replace the input. Give another name.")
        parts = [_label(model, open_file(file, own), own) for file in files]
        for file, part in zip(files, parts, strict=True) if path.is_dir() else ():
            part.columns = {
                _unused("file", part.columns): np.full(len(part.results), file.name)
            } | part.columns
    added = ["cluster", *(f"set_{which + 1}" for which in range(len(model.sets_)))]
    names = {column_key(name): name for part in parts[::-1] for name in part.columns}
    keys = list({column_key(name): None for part in parts for name in part.columns})
    header = [f"input_{names[key]}" if key in added else names[key] for key in keys]
    write_csv(own.out, [*header, *added], (row for part in parts for row in _rows(part, keys)))


def _label(model: FittedClusterer, content: Table | Sheet, own: PredictOptions) -> Labelled:
    wanted = getattr(model, "feature_names_in_", None)
    # Rows with gaps are kept at this stage, since every input row gets an output row.
    lenient = replace(own, missing="mean") if own.missing == "drop" else own
    columns: dict[str, Array] = {}
    if isinstance(content, Sheet):
        titles = [content.title(at) for at in range(len(content.columns))]
        if wanted is not None and content.names:
            features = column_order(list(wanted), titles, content.source)
        else:
            features = feature_columns(content, own)
        table = to_table(content, lenient, features)
        numbers = dict(zip(features, table.x.T, strict=True))
        for at, title in enumerate(titles):
            name = _unused(
                title if content.names and content.names[at] else f"column_{title}", columns
            )
            columns[name] = numbers[at] if at in numbers else np.array(content.text(at), object)
        x = table.x
    else:
        table = checked(content, lenient)
        x, titles = (
            table.x,
            list(table.columns or (f"column_{n + 1}" for n in range(table.x.shape[1]))),
        )
        extras = {"writer": table.groups, "y": table.y}
        columns = {k: v for k, v in extras.items() if v is not None} | dict(
            zip(titles, x.T, strict=True)
        )
        if wanted is not None and table.columns:
            x = x[:, column_order(list(wanted), titles, table.name)]
    if isinstance(content, Sheet):
        for remark in table.notes:
            note(remark)
    if wanted is not None and not table.columns:
        note(f"{table.name} has no column names, so its columns are taken in the model's order.")
    complete = np.isfinite(x).all(axis=1)
    if not complete.all():
        fate = "get no cluster" if own.missing == "drop" else "are filled with the model's means"
        note(f"{table.name}: {(~complete).sum():,} rows have missing values, and {fate}.")
    usable = complete | (own.missing != "drop")
    results = np.full((len(x), 1 + len(model.sets_)), -1, np.int64)
    if usable.any():
        indices = model.predict_sets(x if usable.all() else x[usable])
        results[usable] = np.column_stack([model._model.labels(indices.T), indices])
    return Labelled(columns, results)


def _unused(name: str, columns: dict[str, Array]) -> str:
    while name in columns:
        name += "_"
    return name


def _rows(part: Labelled, keys: list[str]) -> Iterator[list[object]]:
    by_key = {column_key(name): values for name, values in part.columns.items()}
    for start in range(0, len(part.results), 1024):
        span = slice(start, start + 1024)
        results = part.results[span].tolist()
        cells = [
            _plain(by_key[key][span]) if key in by_key else [None] * len(results) for key in keys
        ]
        for *row, result in zip(*cells, results, strict=True):
            yield [*row, *(result if result[0] >= 0 else [None] * len(result))]


def _plain(values: Array) -> list[object]:
    """Whole numbers without a point, and gaps as empty cells."""
    if values.dtype.kind != "f":
        return values.tolist()
    return [
        "" if text == "nan" else text.removesuffix(".0") for text in values.astype(str).tolist()
    ]
