"""Compute the moments of a table's features, and the scaling that follows from all sites' moments.

Moments are as in `fedkr.core.scaling`: an array of three rows, with each column's number of values,
their mean, and the sum of their squared deviations. They are in the data's own units.
"""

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

# A note quotes so many characters of the list of blank columns.
_MAX_QUOTED_LENGTH = 200


def column_moments_and_peak(
    table: Table, with_moments: bool, with_peak: bool
) -> tuple[Array | None, float]:
    """Compute the moments and the largest magnitude of a table's columns of numbers.

    The moments have shape (3, n_columns), with zeros for a category. What is not asked for is not
    computed: the moments are then None, and the magnitude is 0.
    """
    n_columns = table.x.shape[1]
    numeric_columns = [index for index in range(n_columns) if index not in table.levels]
    numbers = table.x[:, numeric_columns] if table.levels else table.x

    moments = None
    if with_moments:
        moments = np.zeros((3, n_columns))
        moments[:, numeric_columns] = column_moments(numbers)
    peak = max_magnitude(numbers) if with_peak else 0.0
    return moments, peak


def feature_moments(moments_by_column: Array, agreed: Schema) -> Array:
    """Expand the moments of the agreed columns to those of the features, of shape (3, n_features).

    The moments of an indicator follow from the counts of its column's levels.
    """
    column_of_feature = agreed.feature_columns
    moments = moments_by_column[:, column_of_feature]
    for column, level_counts in agreed.level_counts.items():
        counts = np.array(level_counts)
        n_rows = sum(level_counts)
        shares = counts / max(n_rows, 1)
        squares = counts * (1 - shares)
        moments[:, column_of_feature == column] = [np.full(len(counts), n_rows), shares, squares]
    return moments


def scaling_for(
    agreed: Schema,
    method: str,
    missing: str,
    n_rows: int,
    peak: float,
    moments: Array,
    blank_caveat: str = "",
) -> Scaling:
    """Choose the scaling of the agreed features, in which indicators are never scaled.

    `method` and `missing` are the values of --scale and --missing. `n_rows`, the largest magnitude
    `peak`, and the features' `moments` of shape (3, n_features) are those of all the sites.
    `blank_caveat` follows the words "is wholly blank" in a message about a column without values.
    """
    counts = moments[0]
    needs_means = method == "standard" or missing in ("keep", "mean")
    if needs_means and not counts.all():
        _report_blank_columns(agreed, counts, missing, blank_caveat)

    scaling = choose_scaling(method, missing, n_rows, peak, moments)
    if not agreed.levels:
        return scaling
    shift = np.where(agreed.is_indicator, 0.0, scaling.shift)
    scale = np.where(agreed.is_indicator, 1.0, scaling.scale)
    return Scaling(shift, scale, scaling.fill)


def handwriting_table(table: Table) -> Table:
    """Return a table of a site's features under `--prepare handwriting`, to take moments of."""
    check_images(table.x, table.name, bool(table.levels))
    return Table(table.name, handwriting_features(table.x))


def pooled_features(
    table: Table, settings: ModelSettings, init_model: SavedModel | None = None
) -> tuple[Array, Schema, Scaling]:
    """Return the features, the schema and the scaling that a federation of this one site would use.

    The features have shape (n_rows, n_features), and are not yet scaled. With the `init_model` of a
    warm start, the schema and the scaling are that model's.
    """
    method = settings.resolved_scale
    prepared = _prepared_table(table, settings)
    site_schema = table.schema().with_preparation(settings.prepare)
    agreed = agree_on_schema([(table.name, site_schema)], settings.missing)
    needs_moments = method == "standard" or settings.allows_gaps
    moments_by_column, peak = column_moments_and_peak(
        prepared, with_moments=needs_moments, with_peak=method == "max"
    )

    if init_model:
        data_schema = agreed
        agreed = conform_schema(data_schema, init_model.schema, has_levels=True)
        if moments_by_column is not None and not settings.uses_handwriting_features:
            table_columns = site_column_indices(data_schema, agreed, table.name)
            moments_by_column = _select_columns(moments_by_column, table_columns)

    if moments_by_column is None:
        moments_by_column = np.zeros((3, agreed.n_unexpanded_features))
    moments = feature_moments(moments_by_column, agreed)
    new_scaling = partial(
        scaling_for, agreed, method, settings.missing, len(table.x), peak, moments
    )
    scaling = warm_start_scaling(init_model, new_scaling)

    x = prepared.x if settings.uses_handwriting_features else encode_features(table, agreed)
    return x, agreed.without_counts(), scaling


def _report_blank_columns(agreed: Schema, counts: Array, missing: str, caveat: str) -> None:
    """Refuse the columns that have no value, since they have no mean.

    Under `--missing keep` they only get a note, unless all are blank. `counts` has each feature's
    number of values.
    """
    titles = agreed.columns or agreed.column_positions
    blank_columns = agreed.feature_columns[counts == 0]
    names = ",".join(str(titles[column]) for column in blank_columns)
    if missing != "keep" or not counts.any():
        raise FedkrError(
            f"Column {names!r} is wholly blank{caveat}, so it has no mean. "
            f"Leave it out with --exclude {names!r}."
        )
    note(
        f"Column {names[:_MAX_QUOTED_LENGTH]!r} is wholly blank{caveat}, so the centres have no "
        "value there."
    )


def _prepared_table(table: Table, settings: ModelSettings) -> Table:
    """Return the table with its rows as --prepare makes them."""
    if settings.uses_handwriting_features:
        return handwriting_table(table)
    if settings.prepare == "unit":
        return replace(table, x=to_unit_length(table.x))
    return table


def _select_columns(moments: Array, columns: list[int]) -> Array:
    """Return the moments of these columns, with zeros for a lacking one, whose index is -1."""
    with_last_zeros = np.pad(moments, ((0, 0), (0, 1)))
    return with_last_zeros[:, columns]
