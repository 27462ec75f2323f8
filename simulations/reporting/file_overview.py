"""Overviews of files as text: one by itself, or several side by side."""

from collections.abc import Iterator, Mapping, Sequence

from fedkr.data.loading.overview import ColumnOverview, FileOverview
from fedkr.data.names import column_key
from fedkr.data.reader.shared.wording import format_percent
from fedkr.protocol.handshake import printable

_ABREAST, _WIDEST = 4, 34  # sites, and the characters of a cell beside others


def format_file_overview(name: str, overview: FileOverview) -> Iterator[str]:
    features = sum(own.role == "feature" for own in overview.columns)
    features = overview.table.x.shape[1] if overview.table else features
    yield f"{printable(name)}: {_rows(overview)}; {features:,} columns are clustered."
    lines = [
        (own.title, own.role, own.kind, _gaps(own, overview) or "0", own.values)
        for own in overview.columns
    ]
    yield from _aligned([("column", "role", "type", "gaps", "values"), *lines])


def format_site_overviews(sites: Mapping[str, FileOverview]) -> Iterator[str]:
    found = {name: {column_key(c.title): c for c in own.columns} for name, own in sites.items()}
    keys = list({key: None for own in found.values() for key in own})
    first = {key: next(own[key] for own in found.values() if key in own) for key in keys}

    def cell(name: str, key: str) -> str:
        if (own := found[name].get(key)) is None:
            return "(no such column)"
        facts = (own.role, first[key].role), (own.kind, first[key].kind)
        differs = "".join(f"({mine}) " for mine, usual in facts if mine != usual)
        values = own.values if len(own.values) <= _WIDEST else f"{own.values[: _WIDEST - 1]}…"
        gaps = _gaps(own, sites[name])
        return differs + "; ".join(filter(None, [values, gaps and f"gaps {gaps}"]))

    names = list(sites)
    for start in range(0, len(names), _ABREAST):
        shown = names[start : start + _ABREAST]
        lines = [
            ("column", "role", "type", *shown),
            ("", "", "", *(_rows(sites[n]) for n in shown)),
        ]
        for key, own in first.items():
            lines.append((own.title, own.role, own.kind, *(cell(name, key) for name in shown)))
        yield from [""] * bool(start)
        yield from _aligned(lines)


def _rows(overview: FileOverview) -> str:
    kept = len(overview.table.x) if overview.table else overview.rows
    return f"{overview.rows:,} rows" + f", {kept:,} kept" * (kept != overview.rows)


def _gaps(column: ColumnOverview, overview: FileOverview) -> str:
    return f"{column.gaps:,} ({format_percent(column.gaps, overview.rows)})" if column.gaps else ""


def _aligned(lines: Sequence[Sequence[str]]) -> Iterator[str]:
    cells = [[printable(cell, 200) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        yield "  ".join(map(str.ljust, line, widths)).rstrip()
