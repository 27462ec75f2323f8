"""Check a table against the declared --bounds. What is found is for its user, and is never sent."""

from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array
from fedkr.data.features.variables import ProfileVariable
from fedkr.data.sites.bounds import ColumnBounds
from fedkr.data.table import Table
from fedkr.errors import format_list
from fedkr.protocol.handshake import printable

# The rows of a column that are checked against its range. More are more exact, and slower.
_MAX_SAMPLED_ROWS = 10_000
# The share of a column's values that may be clipped without a warning. Lower warns more often.
_MAX_CLIPPED_SHARE = 0.1
# The columns whose bounds are spelt out, so that a wide table does not fill the screen.
_MAX_LISTED_COLUMNS = 40

# A column's title, its values, its declared levels, and its declared low and high.
DeclaredColumn = tuple[str, ProfileVariable, tuple[str, ...], tuple[float, ...]]


def declared_columns(
    bounds: ColumnBounds, table: Table, label: str | None, clustered: bool
) -> Iterator[DeclaredColumn]:
    """Yield the columns of a table with what the bounds declare for each.

    The clustered columns come first, if `clustered` asks for them. Then come the label and the
    described columns, where the bounds give them levels or a range.
    """
    if clustered:
        schema = bounds.with_levels(table.schema(), set(table.levels))
        feature_ranges = bounds.feature_ranges(schema).T
        first_features = np.searchsorted(schema.feature_columns, range(schema.width))
        column_ranges = feature_ranges[first_features]
        for index, title in enumerate(schema.column_titles):
            column = ProfileVariable(table.x[:, index], table.levels.get(index))
            yield title, column, schema.levels.get(index, ()), tuple(column_ranges[index])

    unclustered: dict[str, Array] = {}
    if label and table.y is not None:
        unclustered[label] = table.y
    unclustered |= dict(table.described)
    for title, values in unclustered.items():
        levels, ends = bounds.for_column(title)
        if levels or ends:
            yield title, ProfileVariable.from_column(values, len(values)), levels, ends


def describe_bounds(declared: list[DeclaredColumn]) -> str:
    """Put the declared bounds in words: once if all columns share them, and else by column."""
    ranges = ["|".join(levels) or "{:g} to {:g}".format(*ends) for _, _, levels, ends in declared]
    if len(set(ranges)) == 1:
        return printable(ranges[0])

    titled = [f"{title} {text}" for (title, *_), text in zip(declared, ranges, strict=True)]
    return printable(format_list(titled, _MAX_LISTED_COLUMNS))


def bounds_warnings(declared: list[DeclaredColumn], exact_levels: bool) -> Iterator[str]:
    """Yield warnings of levels that are not declared, and of columns that seem in other units."""
    often_clipped = []
    for title, column, levels, ends in declared:
        if levels:
            if undeclared := _undeclared_levels(column, levels, exact_levels):
                yield (
                    f"The bounds do not declare {_quoted_list(undeclared)} in {title!r}, "
                    f"only {_quoted_list(list(levels))}. Those rows count as none of its levels."
                )
            continue

        share = _clipped_share(column, ends)
        if share > _MAX_CLIPPED_SHARE:
            often_clipped.append(f"{title} ({share:.0%})")

    if often_clipped:
        titles = printable(format_list(often_clipped))
        yield (
            f"Many values lie outside the bounds, and are clipped: {titles}. "
            "Check that the file has numbers there, in the units of the bounds."
        )


def _undeclared_levels(
    column: ProfileVariable, levels: tuple[str, ...], exact_levels: bool
) -> list[str]:
    """Return the names of the column's values that are not among the declared `levels`."""
    is_undeclared = column.indices_among(levels, exact_levels) < 0
    values = np.unique(column.values[is_undeclared])
    if column.levels:
        return [column.levels[int(value)] for value in values]
    return [f"{value:g}" for value in values]


def _clipped_share(column: ProfileVariable, ends: tuple[float, ...]) -> float:
    """Estimate the share of a column's known values that lie outside its low and high."""
    stride = len(column.values) // _MAX_SAMPLED_ROWS + 1
    sample = column._replace(values=column.values[::stride])
    known = sample.as_numbers()[np.isfinite(sample.values)]
    if len(known) == 0:
        return 0.0

    is_inside = (ends[0] <= known) & (known <= ends[1])
    return float(1 - is_inside.mean())


def _quoted_list(names: list[str]) -> str:
    return printable(format_list([repr(name) for name in names]))
