"""Write how files are read as lines of text: one file by itself, or several side by side."""

from collections.abc import Iterator, Mapping, Sequence

from fedkr.data.loading.overview import ColumnOverview, FileOverview
from fedkr.data.names import column_key
from fedkr.data.reader.shared.wording import format_percent
from fedkr.protocol.handshake import printable

# The sites that stand side by side in one table. More need a wider terminal.
_SITES_PER_TABLE = 4
# The characters for a column's values beside other sites'. More also need a wider terminal.
_MAX_VALUES_WIDTH = 34


def format_file_overview(name: str, overview: FileOverview) -> Iterator[str]:
    """Yield a line on the whole file, and then a table with a line for each column."""
    if overview.table:
        n_clustered = overview.table.x.shape[1]
    else:
        n_clustered = len([column for column in overview.columns if column.role == "feature"])
    yield f"{printable(name)}: {_format_rows(overview)}; {n_clustered:,} columns are clustered."

    rows = [("column", "role", "type", "gaps", "values")]
    for column in overview.columns:
        gaps = _format_gaps(column, overview) or "0"
        rows.append((column.title, column.role, column.kind, gaps, column.values))
    yield from _aligned_lines(rows)


def format_site_overviews(sites: Mapping[str, FileOverview]) -> Iterator[str]:
    """Yield tables with a line for each column, and the sites side by side.

    A column's title, role and type are those at the first site that has it.
    """
    site_columns = {
        name: {column_key(column.title): column for column in overview.columns}
        for name, overview in sites.items()
    }
    first_seen: dict[str, ColumnOverview] = {}
    for columns in site_columns.values():
        for key, column in columns.items():
            first_seen.setdefault(key, column)

    names = list(sites)
    for start in range(0, len(names), _SITES_PER_TABLE):
        shown = names[start : start + _SITES_PER_TABLE]
        row_counts = [_format_rows(sites[name]) for name in shown]
        rows = [("column", "role", "type", *shown), ("", "", "", *row_counts)]
        for key, first in first_seen.items():
            cells = [_site_cell(site_columns[name].get(key), first, sites[name]) for name in shown]
            rows.append((first.title, first.role, first.kind, *cells))

        if start > 0:
            yield ""
        yield from _aligned_lines(rows)


def _site_cell(column: ColumnOverview | None, first: ColumnOverview, overview: FileOverview) -> str:
    """Describe a column at one site, with its role and type where they differ from `first`'s."""
    if column is None:
        return "(no such column)"

    differences = ""
    if column.role != first.role:
        differences += f"({column.role}) "
    if column.kind != first.kind:
        differences += f"({column.kind}) "

    facts = []
    if len(column.values) > _MAX_VALUES_WIDTH:
        facts.append(f"{column.values[: _MAX_VALUES_WIDTH - 1]}…")
    elif column.values:
        facts.append(column.values)
    if gaps := _format_gaps(column, overview):
        facts.append(f"gaps {gaps}")
    return differences + "; ".join(facts)


def _format_rows(overview: FileOverview) -> str:
    """Say how many rows the file has, and how many are kept if that is not all."""
    text = f"{overview.n_rows:,} rows"
    n_kept = len(overview.table.x) if overview.table else overview.n_rows
    if n_kept != overview.n_rows:
        text += f", {n_kept:,} kept"
    return text


def _format_gaps(column: ColumnOverview, overview: FileOverview) -> str:
    """Give the count and the share of a column's gaps, or "" if it has none."""
    return (
        f"{column.n_gaps:,} ({format_percent(column.n_gaps, overview.n_rows)})"
        if column.n_gaps
        else ""
    )


def _aligned_lines(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield each row as a line that is safe to print, padded so that the columns line up."""
    safe_rows = [[printable(cell, 200) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*safe_rows, strict=True)]
    for row in safe_rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
