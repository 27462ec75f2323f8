"""How a table fits the declared --bounds. This is for the table's own user, and is never sent."""

from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.data.features.variables import ProfileVariable
from fedkr.data.sites.bounds import ColumnBounds
from fedkr.data.table import Table
from fedkr.errors import format_list
from fedkr.protocol.handshake import printable

_SAMPLED_ROWS, _MANY = 10_000, 0.1
DeclaredColumn = tuple[
    str, ProfileVariable, tuple[str, ...], tuple[float, ...]
]  # with its levels or range


def declared_columns(
    bounds: ColumnBounds, table: Table, label: str | None, clustered: bool
) -> Iterator[DeclaredColumn]:
    """For the label and the described columns that have one, and perhaps the `clustered` ones."""
    if clustered:
        schema = bounds.with_levels(table.schema(), set(table.levels))
        ends = bounds.feature_ranges(schema).T[
            np.searchsorted(schema.feature_columns, range(schema.width))
        ]
        for at, title in enumerate(schema.column_titles):
            column = ProfileVariable(table.x[:, at], table.levels.get(at))
            yield title, column, schema.levels.get(at, ()), tuple(ends[at])
    further: dict[str, Array] = {label: table.y} if label and table.y is not None else {}
    for title, values in (further | dict(table.described)).items():
        if any(declared := bounds.for_column(title)):
            yield title, ProfileVariable.from_column(values, len(values)), *declared


def describe_bounds(declared: list[DeclaredColumn]) -> str:
    ranges = ["|".join(levels) or "{:g} to {:g}".format(*ends) for *_, levels, ends in declared]
    each = [f"{title} {own}" for (title, *_), own in zip(declared, ranges, strict=True)]
    return printable(ranges[0] if len(set(ranges)) == 1 else format_list(each, 40))


def bounds_warnings(declared: list[DeclaredColumn], exact_levels: bool) -> Iterator[str]:
    """Levels that are not declared, and columns that seem to be in other units."""
    far = []
    for title, column, levels, ends in declared:
        some = column._replace(values=column.values[:: len(column.values) // _SAMPLED_ROWS + 1])
        if levels:
            others = np.unique(column.values[column.indices_among(levels, exact_levels) < 0])
            names = [column.levels[int(own)] if column.levels else f"{own:g}" for own in others]
            if names:
                yield (
                    f"The bounds do not declare {printable(format_list(list(map(repr, names))))} in "
                    f"{title!r}, only {printable(format_list(list(map(repr, levels))))}. Those rows "
                    "count as none of its levels."
                )
        elif len(known := some.as_numbers()[np.isfinite(some.values)]):
            share = 1 - ((ends[0] <= known) & (known <= ends[1])).mean()
            far += [f"{title} ({share:.0%})"] if share > _MANY else []
    if far:
        yield (
            f"Many values lie outside the bounds, and are clipped: {printable(format_list(far))}. "
            "Check that the file has numbers there, in the units of the bounds."
        )
