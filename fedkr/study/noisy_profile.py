"""The profile from noisy totals, with the noise's standard deviation beside each figure."""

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

UNDECLARED = "(other)"
_CLEAR = 3  # deviations of its noise, above which a count is taken for more than noise


class BoundedColumn(NamedTuple):
    """A variable whose levels, or else whose range, the table of bounds gives."""

    position: int
    title: str
    levels: tuple[str, ...]
    value_range: tuple[float, ...]


def bounded_columns(
    settings: Settings, schema: Schema, bounds: ColumnBounds
) -> tuple[list[BoundedColumn], list[str]]:
    """The variables of a run's profile, and the titles of those that it must leave out."""
    found, lacking = [], []
    if settings.profiles_clustered_columns(bool(schema.columns)) and not schema.has_unit_rows:
        ranges = bounds.feature_ranges(schema).T[
            np.searchsorted(schema.feature_columns, range(schema.width))
        ]
        for at, title in enumerate(schema.column_titles):
            levels = schema.levels.get(at, ())
            found.append(BoundedColumn(at, title, levels, () if levels else tuple(ranges[at])))
    label = "" if settings.score == "inertia" else settings.label or ""  # which sites withhold then
    for at, title in enumerate([label, *described_names(settings)], schema.width):
        levels, ends = bounds.for_column(title)
        if levels or ends:
            found.append(BoundedColumn(at, title, levels, () if levels else ends))
        elif title:
            lacking.append(title)
    return found, lacking


def make_query(variables: Sequence[BoundedColumn]) -> BoundedProfile:
    return BoundedProfile(
        [own.position for own in variables],
        [len(own.levels) for own in variables],
        tuple(level for own in variables for level in own.levels),
        np.array([end for own in variables for end in own.value_range], float),
    )


def estimate_row_counts(variables: Sequence[BoundedColumn], counts: Array) -> Array:
    """Each cluster's. Every variable counts them, and one with fewer entries does so better."""
    starts = make_query(variables).count_offsets
    totals = np.add.reduceat(counts, starts[:-1], axis=1)
    return np.maximum(np.average(totals, axis=1, weights=1 / np.diff(starts)), 0)


def profile_records(
    variables: Sequence[BoundedColumn], found: Mapping[str, NoisyTotal]
) -> Iterator[ProfileRecord]:
    cells = len(found["counts"].value)
    rows, starts = (
        estimate_row_counts(variables, found["counts"].value),
        make_query(variables).count_offsets,
    )
    for cluster in (None, *range(cells)):
        which = slice(None) if cluster is None else [cluster]
        gain = cells**0.5 if cluster is None else 1
        own = {
            n: NoisyTotal(v.value[which].sum(axis=0), v.noise_sd * gain) for n, v in found.items()
        }
        error, numbers = own["counts"].noise_sd, iter(range(len(variables)))
        for variable, counts in zip(
            variables, np.split(own["counts"].value, starts[1:-1]), strict=True
        ):
            missing = counts[GAP_INDEX] if counts[GAP_INDEX] > _CLEAR * error else 0.0
            known = max(float(rows[which].sum() - missing), 0.0)
            line = ProfileRecord(
                cluster, variable.title, None, round(known), round(missing) or None, n_error=error
            )
            if variable.levels:
                yield from _levels(line, variable, counts, known)
            else:
                yield _number(line, variable, own, next(numbers), known)


def hide_small_counts(line: ProfileRecord, floor: int) -> ProfileRecord:
    """Without counts under the floor. The noise is what protects, so nothing else is hidden."""
    if 0 < (line.missing or 0) < floor:
        line = line._replace(missing=None)
    if 0 < (line.n or 0) < floor:
        line = line._replace(n=None, share=None, mean=None, sd=None, error=None)
    return line


def _levels(
    line: ProfileRecord, variable: BoundedColumn, counts: Array, known: float
) -> Iterator[ProfileRecord]:
    error, named = (
        line.n_error or 0.0,
        dict(zip(variable.levels, counts[FIRST_LEVEL_INDEX:], strict=True)),
    )
    named |= {UNDECLARED: counts[OTHER_INDEX]} if counts[OTHER_INDEX] > _CLEAR * error else {}
    # They add up to the rows with a value, which takes a part of the noise off.
    values = np.array(list(named.values()))
    values = np.clip(values + (known - values.sum()) / len(values), 0, known)
    for level, count in zip(named, values.tolist(), strict=True):
        own = line._replace(level=level, n=round(count))
        yield (
            own._replace(share=count / known, error=error / known)
            if known > _CLEAR * error
            else own
        )


def _number(
    line: ProfileRecord,
    variable: BoundedColumn,
    found: Mapping[str, NoisyTotal],
    at: int,
    known: float,
) -> ProfileRecord:
    if known <= _CLEAR * (error := found["counts"].noise_sd):
        return line
    (low, high), sums, squares = variable.value_range, found["sums"], found["squares"]
    mean, half = float(np.clip(sums.value[at] / known, -1, 1)), (high - low) / 2
    mean_error = float(np.hypot(sums.noise_sd, mean * error)) / known
    variance = (float(squares.value[at]) / known + 1) / 2 - mean**2
    noise = np.hypot(np.hypot(squares.noise_sd, error) / known / 2, 2 * mean * mean_error)
    deviation = half * min(variance, 1) ** 0.5 if variance > _CLEAR * noise else None
    return line._replace(mean=low + (mean + 1) * half, sd=deviation, error=half * mean_error)
