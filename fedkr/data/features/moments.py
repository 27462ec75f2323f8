"""The moments of a table's features, and the scaling that follows from all sites'."""

from dataclasses import replace
from functools import partial

import numpy as np

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling, choose_scaling, column_moments, max_magnitude
from fedkr.data.features.encoding import encode_features, to_unit_length
from fedkr.data.features.handwriting import check_images, handwriting_features
from fedkr.data.features.warm_start import conform_schema, warm_start_scaling
from fedkr.data.sites.agreement import agree_on_schema, site_column_indices
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.settings import ModelSettings
from fedkr.storage.model_file import SavedModel
from fedkr.storage.schema import Schema


def column_moments_and_peak(
    table: Table, with_moments: bool, with_peak: bool
) -> tuple[Array | None, float]:
    """The moments and the largest magnitude of the columns of numbers."""
    numeric = [at for at in range(table.x.shape[1]) if at not in table.levels]
    x, described = table.x[:, numeric] if table.levels else table.x, None
    if with_moments:
        described = np.zeros((3, table.x.shape[1]))
        described[:, numeric] = column_moments(x)
    return described, max_magnitude(x) if with_peak else 0.0


def feature_moments(columns: Array, agreed: Schema) -> Array:
    """From the moments of the agreed columns. Those of indicators follow from the counts."""
    described, origins = columns[:, agreed.feature_columns], agreed.feature_columns
    for at, counts in agreed.level_counts.items():
        rows, shares = sum(counts), np.array(counts) / max(sum(counts), 1)
        described[:, origins == at] = np.full(len(counts), rows), shares, counts * (1 - shares)
    return described


def scaling_for(
    agreed: Schema,
    method: str,
    missing: str,
    rows: int,
    largest: float,
    total: Array,
    mend: str = "",
) -> Scaling:
    """`total` holds the features' moments. Indicators are never scaled."""
    if (method == "standard" or missing in ("keep", "mean")) and not total[0].all():
        empty = agreed.feature_columns[total[0] == 0]
        names = ",".join(str((agreed.columns or agreed.column_positions)[at]) for at in empty)
        if missing != "keep" or not total[0].any():
            raise FedkrError(
                f"Column {names!r} is wholly blank{mend}, so it has no mean. "
                f"Leave it out with --exclude {names!r}."
            )
        note(f"Column {names[:200]!r} is wholly blank{mend}, so the centres have no value there.")
    scaling = choose_scaling(method, missing, rows, largest, total)
    if not agreed.levels:
        return scaling
    shift = np.where(agreed.is_indicator, 0.0, scaling.shift)
    return Scaling(shift, np.where(agreed.is_indicator, 1.0, scaling.scale), scaling.fill)


def handwriting_table(table: Table) -> Table:
    """The table of a site's features under --prepare, for describing them."""
    check_images(table.x, table.name, bool(table.levels))
    return Table(table.name, handwriting_features(table.x))


def pooled_features(
    table: Table, settings: ModelSettings, first: SavedModel | None = None
) -> tuple[Array, Schema, Scaling]:
    """What a federation of this one site would cluster, going on from the model `first` if any."""
    method, missing = settings.resolved_scale, settings.missing
    source = handwriting_table(table) if settings.uses_handwriting_features else table
    source = replace(table, x=to_unit_length(table.x)) if settings.prepare == "unit" else source
    agreed = agree_on_schema(
        [(table.name, table.schema().with_preparation(settings.prepare))], missing
    )
    own, largest = column_moments_and_peak(
        source, method == "standard" or settings.allows_gaps, method == "max"
    )
    if first:
        found, agreed = agreed, conform_schema(agreed, first.schema, True)
        if own is not None and not settings.uses_handwriting_features:
            own = np.pad(own, ((0, 0), (0, 1)))[:, site_column_indices(found, agreed, table.name)]
    total = feature_moments(
        np.zeros((3, agreed.n_unexpanded_features)) if own is None else own, agreed
    )
    scaling = warm_start_scaling(
        first, partial(scaling_for, agreed, method, missing, len(table.x), largest, total)
    )
    x = source.x if settings.uses_handwriting_features else encode_features(table, agreed)
    return x, agreed.without_counts(), scaling
