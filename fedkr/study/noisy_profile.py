"""The profile from noisy totals, with the noise's standard deviation beside each figure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fedkr.core.model import Array
from fedkr.data.bounds import Bounds
from fedkr.data.variables import described_names
from fedkr.privacy.mechanism import Noisy
from fedkr.queries.private_profile import FIRST_LEVEL, GAP, OTHER, BoundedProfile
from fedkr.settings import Settings
from fedkr.storage.findings import Line
from fedkr.storage.schema import Schema

UNDECLARED = "(other)"
_CLEAR = 3  # deviations of its noise, above which a count is taken for more than noise


class Declared(NamedTuple):
    """A variable whose levels, or else whose range, the table of bounds gives."""

    place: int
    title: str
    levels: tuple[str, ...]
    ends: tuple[float, ...]


def declared(
    settings: Settings, schema: Schema, bounds: Bounds
) -> tuple[list[Declared], list[str]]:
    """The variables of a run's profile, and the titles of those that it must leave out."""
    found, lacking = [], []
    if settings.profiles_clustered(bool(schema.columns)) and not schema.unit:
        ranges = bounds.of(schema).T[np.searchsorted(schema.origins, range(schema.width))]
        for at, title in enumerate(schema.titles):
            levels = schema.levels.get(at, ())
            found.append(Declared(at, title, levels, () if levels else tuple(ranges[at])))
    label = "" if settings.score == "inertia" else settings.label or ""  # which sites withhold then
    for at, title in enumerate([label, *described_names(settings)], schema.width):
        levels, ends = bounds.declared(title)
        if levels or ends:
            found.append(Declared(at, title, levels, () if levels else ends))
        elif title:
            lacking.append(title)
    return found, lacking


def query_of(variables: Sequence[Declared]) -> BoundedProfile:
    return BoundedProfile(
        [own.place for own in variables],
        [len(own.levels) for own in variables],
        tuple(level for own in variables for level in own.levels),
        np.array([end for own in variables for end in own.ends], float),
    )


def rows_of(variables: Sequence[Declared], counts: Array) -> Array:
    """Each cluster's. Every variable counts them, and one with fewer entries does so better."""
    starts = query_of(variables).starts
    totals = np.add.reduceat(counts, starts[:-1], axis=1)
    return np.maximum(np.average(totals, axis=1, weights=1 / np.diff(starts)), 0)


def lines_of(variables: Sequence[Declared], found: Mapping[str, Noisy]) -> Iterator[Line]:
    cells = len(found["counts"].value)
    rows, starts = rows_of(variables, found["counts"].value), query_of(variables).starts
    for cluster in (None, *range(cells)):
        which = slice(None) if cluster is None else [cluster]
        gain = cells**0.5 if cluster is None else 1
        own = {n: Noisy(v.value[which].sum(axis=0), v.deviation * gain) for n, v in found.items()}
        error, numbers = own["counts"].deviation, iter(range(len(variables)))
        for variable, counts in zip(
            variables, np.split(own["counts"].value, starts[1:-1]), strict=True
        ):
            missing = counts[GAP] if counts[GAP] > _CLEAR * error else 0.0
            known = max(float(rows[which].sum() - missing), 0.0)
            line = Line(
                cluster, variable.title, None, round(known), round(missing) or None, n_error=error
            )
            if variable.levels:
                yield from _levels(line, variable, counts, known)
            else:
                yield _number(line, variable, own, next(numbers), known)


def published(line: Line, floor: int) -> Line:
    """Without counts under the floor. The noise is what protects, so nothing else is hidden."""
    if 0 < (line.missing or 0) < floor:
        line = line._replace(missing=None)
    if 0 < (line.n or 0) < floor:
        line = line._replace(n=None, share=None, mean=None, sd=None, error=None)
    return line


def _levels(line: Line, variable: Declared, counts: Array, known: float) -> Iterator[Line]:
    error, named = (
        line.n_error or 0.0,
        dict(zip(variable.levels, counts[FIRST_LEVEL:], strict=True)),
    )
    named |= {UNDECLARED: counts[OTHER]} if counts[OTHER] > _CLEAR * error else {}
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
    line: Line, variable: Declared, found: Mapping[str, Noisy], at: int, known: float
) -> Line:
    if known <= _CLEAR * (error := found["counts"].deviation):
        return line
    (low, high), sums, squares = variable.ends, found["sums"], found["squares"]
    mean, half = float(np.clip(sums.value[at] / known, -1, 1)), (high - low) / 2
    mean_error = float(np.hypot(sums.deviation, mean * error)) / known
    variance = (float(squares.value[at]) / known + 1) / 2 - mean**2
    noise = np.hypot(np.hypot(squares.deviation, error) / known / 2, 2 * mean * mean_error)
    deviation = half * min(variance, 1) ** 0.5 if variance > _CLEAR * noise else None
    return line._replace(mean=low + (mean + 1) * half, sd=deviation, error=half * mean_error)
