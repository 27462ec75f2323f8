"""Make the profile from noisy totals, with the noise's standard deviation beside each figure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array
from fedkr.data.features.variables import described_names
from fedkr.data.sites.bounds import ColumnBounds
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.queries.private_profile import FIRST_LEVEL_INDEX, GAP_INDEX, OTHER_INDEX, BoundedProfile
from fedkr.settings import Settings
from fedkr.storage.schema import Schema
from fedkr.storage.study_results import ProfileRecord

# Stands for all the levels that the table of bounds does not declare.
UNDECLARED = "(other)"
# Above so many standard deviations of its noise, a figure is taken for more than noise.
_SIGNIFICANT_SDS = 3


class BoundedColumn(NamedTuple):
    """A bounded column is a variable whose levels, or else whose range, --bounds gives."""

    position: int  # among the clustered columns, the label and the described columns
    title: str
    levels: tuple[str, ...]  # empty for a number
    value_range: tuple[float, ...]  # a number's low and high, in the data's own units


def bounded_columns(
    settings: Settings, schema: Schema, bounds: ColumnBounds
) -> tuple[list[BoundedColumn], list[str]]:
    """Return the variables of a run's profile, and the titles of those that it must leave out."""
    variables = []
    if settings.profiles_clustered_columns(bool(schema.columns)) and not schema.has_unit_rows:
        first_features = np.searchsorted(schema.feature_columns, range(schema.width))
        ranges = bounds.feature_ranges(schema).T[first_features]
        for position, title in enumerate(schema.column_titles):
            levels = schema.levels.get(position, ())
            value_range = () if levels else tuple(ranges[position])
            variables.append(BoundedColumn(position, title, levels, value_range))

    # Under --score inertia the sites withhold the label.
    label = "" if settings.score == "inertia" else (settings.label or "")
    undeclared_titles = []
    for position, title in enumerate([label, *described_names(settings)], schema.width):
        levels, value_range = bounds.for_column(title)
        if levels or value_range:
            variables.append(BoundedColumn(position, title, levels, () if levels else value_range))
        elif title:
            undeclared_titles.append(title)
    return variables, undeclared_titles


def make_query(variables: Sequence[BoundedColumn]) -> BoundedProfile:
    """Make the query that asks the sites for the profile of these variables."""
    return BoundedProfile(
        [variable.position for variable in variables],
        [len(variable.levels) for variable in variables],
        tuple(level for variable in variables for level in variable.levels),
        np.array([end for variable in variables for end in variable.value_range], float),
    )


def estimate_row_counts(variables: Sequence[BoundedColumn], counts: Array) -> Array:
    """Estimate each cluster's number of rows, from noisy `counts` of shape (n_cells, n_counts).

    Every variable counts all the rows, and one with fewer entries does so with less noise.
    """
    offsets = make_query(variables).count_offsets
    rows_by_variable = np.add.reduceat(counts, offsets[:-1], axis=1)
    return np.maximum(np.average(rows_by_variable, axis=1, weights=1 / np.diff(offsets)), 0)


def profile_records(
    variables: Sequence[BoundedColumn], totals: Mapping[str, NoisyTotal]
) -> Iterator[ProfileRecord]:
    """Yield the profile of all the rows and then of each cell, from the totals of `make_query`."""
    n_cells = len(totals["counts"].value)
    row_counts = estimate_row_counts(variables, totals["counts"].value)
    offsets = make_query(variables).count_offsets

    for cluster in (None, *range(n_cells)):
        cells = slice(None) if cluster is None else [cluster]
        noise_gain = n_cells**0.5 if cluster is None else 1
        cluster_totals = {
            name: NoisyTotal(total.value[cells].sum(axis=0), total.noise_sd * noise_gain)
            for name, total in totals.items()
        }
        n_rows = row_counts[cells].sum()
        yield from _cluster_records(cluster, n_rows, variables, offsets, cluster_totals)


def hide_small_counts(record: ProfileRecord, min_published: int) -> ProfileRecord:
    """Blank a record's counts under `min_published`, and the figures of so few values.

    The noise is what protects, so nothing else is hidden for their sake.
    """
    if 0 < (record.missing or 0) < min_published:
        record = record._replace(missing=None)
    if 0 < (record.n or 0) < min_published:
        record = record._replace(n=None, share=None, mean=None, sd=None, error=None)
    return record


def _cluster_records(
    cluster: int | None,
    n_rows: float,
    variables: Sequence[BoundedColumn],
    count_offsets: Array,
    totals: Mapping[str, NoisyTotal],
) -> Iterator[ProfileRecord]:
    """Yield the records of one cluster, or of all the rows, from `totals` of just those rows."""
    count_sd = totals["counts"].noise_sd
    counts_by_variable = np.split(totals["counts"].value, count_offsets[1:-1])
    number_index = 0
    for variable, counts in zip(variables, counts_by_variable, strict=True):
        n_gaps = counts[GAP_INDEX] if counts[GAP_INDEX] > _SIGNIFICANT_SDS * count_sd else 0.0
        n_known = max(float(n_rows - n_gaps), 0.0)
        record = ProfileRecord(
            cluster, variable.title, None, round(n_known), round(n_gaps) or None, n_error=count_sd
        )
        if variable.levels:
            yield from _level_records(record, variable, counts, n_known)
        else:
            yield _number_record(record, variable, totals, number_index, n_known)
            number_index += 1


def _level_records(
    record: ProfileRecord, variable: BoundedColumn, counts: Array, n_known: float
) -> Iterator[ProfileRecord]:
    """Yield a copy of `record` for each level, with a share if the rows stand out of the noise."""
    count_sd = record.n_error or 0.0
    count_by_level = dict(zip(variable.levels, counts[FIRST_LEVEL_INDEX:], strict=True))
    if counts[OTHER_INDEX] > _SIGNIFICANT_SDS * count_sd:
        count_by_level[UNDECLARED] = counts[OTHER_INDEX]

    # The counts add up to the rows with a value, which takes a part of the noise off.
    noisy_counts = np.array(list(count_by_level.values()))
    correction = (n_known - noisy_counts.sum()) / len(noisy_counts)
    corrected_counts = np.clip(noisy_counts + correction, 0, n_known)

    for level, count in zip(count_by_level, corrected_counts.tolist(), strict=True):
        level_record = record._replace(level=level, n=round(count))
        if n_known > _SIGNIFICANT_SDS * count_sd:
            level_record = level_record._replace(share=count / n_known, error=count_sd / n_known)
        yield level_record


def _number_record(
    record: ProfileRecord,
    variable: BoundedColumn,
    totals: Mapping[str, NoisyTotal],
    number_index: int,
    n_known: float,
) -> ProfileRecord:
    """Add a number's mean and standard deviation to `record`, where they stand out of the noise."""
    count_sd = totals["counts"].noise_sd
    if n_known <= _SIGNIFICANT_SDS * count_sd:
        return record

    # The sites map each number to between -1 and 1, and its square too.
    sums = totals["sums"]
    squares = totals["squares"]
    mean = float(np.clip(sums.value[number_index] / n_known, -1, 1))
    mean_error = float(np.hypot(sums.noise_sd, mean * count_sd)) / n_known
    variance = (float(squares.value[number_index]) / n_known + 1) / 2 - mean**2
    mean_square_error = np.hypot(squares.noise_sd, count_sd) / n_known / 2
    variance_error = np.hypot(mean_square_error, 2 * mean * mean_error)

    low, high = variable.value_range
    half_range = (high - low) / 2
    sd = None
    if variance > _SIGNIFICANT_SDS * variance_error:
        sd = half_range * min(variance, 1) ** 0.5
    return record._replace(mean=low + (mean + 1) * half_range, sd=sd, error=half_range * mean_error)
