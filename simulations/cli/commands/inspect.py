"""fedkr inspect"""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from fedkr.data.loading import named_datasets
from fedkr.data.loading.overview import FileOverview, overview_of_content, overview_of_file
from fedkr.data.loading.sources import data_path, list_site_files, site_name
from fedkr.data.names import column_key
from fedkr.data.reader.shared.context import ReadContext
from fedkr.data.sites.agreement import agree_on_schema, warn_about_levels
from fedkr.data.sites.bounds_file import write_bounds_template
from fedkr.data.sites.reading import read_sites
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.notes import show_notes_with
from fedkr.protocol.handshake import printable
from fedkr.settings import ReadSettings
from simulations.options import InspectOptions
from simulations.reporting.file_overview import format_file_overview, format_site_overviews


def run(options: dict[str, Any]) -> None:
    data = options.pop("data")
    reading = ReadContext(own := InspectOptions(**options))
    if data == "digits":
        sites = {data: overview_of_content(named_datasets.digits_table(), reading)}
    elif (path := data_path(data)).is_dir():
        sites = _of_folder(path, reading)
    else:
        sites = {data: overview_of_file(path, reading)}
    lines = (
        format_site_overviews(sites)
        if len(sites) > 1
        else format_file_overview(*next(iter(sites.items())))
    )
    print("\n".join(lines))
    with show_notes_with(lambda remark: _tell([remark])):
        try:
            _as_a_run_would(sites, reading.settings)
        except FedkrError as problem:
            print(f"A run would stop here: {printable(str(problem), 10_000)}")
    if own.write_bounds:
        write_bounds_template(own.write_bounds, _titles(sites, own))
        print(
            f"Saved {own.write_bounds}. Give each number a low and a high, and each category its "
            "levels, as East|West. Take them from what is known beforehand, not from the above."
        )


def _titles(sites: dict[str, FileOverview], settings: ReadSettings) -> list[str]:
    """Of the columns that a run would cluster or profile."""
    roles = ("feature", "described", "label" if settings.label else "")
    views = (view for own in sites.values() for view in own.columns if view.role in roles)
    return list({column_key(view.title): view.title for view in views}.values())


def _of_folder(folder: Path, reading: ReadContext) -> dict[str, FileOverview]:
    files, sites = list_site_files(folder), {}
    for file in files:
        try:
            sites[site_name(file, files)] = overview_of_file(file, reading)
        except FedkrError as error:  # the other sites are still worth seeing
            sites[site_name(file, files)] = FileOverview(0, [], (), None, error)
    return sites


def _as_a_run_would(sites: dict[str, FileOverview], settings: ReadSettings) -> None:
    """Tell the notes, and raise what would stop a run."""

    def table_of(own: FileOverview) -> Table:
        if own.table is None:
            assert own.problem is not None
            raise own.problem
        return own.table

    try:
        tables = read_sites((name, partial(table_of, own)) for name, own in sites.items())
    except FedkrError:
        _tell(remark for own in sites.values() for remark in own.notes)
        raise
    _tell(remark for table in tables for remark in table.notes)
    pairs = zip(sites, tables, strict=True)
    if schemas := [(name, table.schema()) for name, table in pairs if len(table.x)]:
        warn_about_levels(agree_on_schema(schemas, settings.missing), schemas)


def _tell(notes: Iterable[str]) -> None:
    for remark in notes:
        print(f"note: {printable(remark)}")
