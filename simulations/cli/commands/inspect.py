"""`fedkr inspect` shows how a file or a folder of sites is read, before anything is clustered."""

from collections.abc import Iterable
from functools import partial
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

# The characters of an error that are shown. The error may quote the file, so it has a limit.
_MAX_ERROR_LENGTH = 10_000


def run(arguments: dict[str, Any]) -> None:
    """Print an overview of the columns, the notes that a run would give, and what would stop it."""
    data = arguments.pop("data")
    options = InspectOptions(**arguments)
    context = ReadContext(options)
    overviews = _read_overviews(data, context)
    if len(overviews) > 1:
        lines = format_site_overviews(overviews)
    else:
        name, overview = next(iter(overviews.items()))
        lines = format_file_overview(name, overview)
    print("\n".join(lines))

    with show_notes_with(_print_note):
        try:
            _check_as_a_run_would(overviews, context.settings)
        except FedkrError as error:
            print(f"A run would stop here: {printable(str(error), _MAX_ERROR_LENGTH)}")

    if options.write_bounds:
        write_bounds_template(options.write_bounds, _used_column_titles(overviews, options))
        print(
            f"Saved {options.write_bounds}. Give each number a low and a high, and each category "
            "its levels, as East|West. Take them from what is known beforehand, not from the above."
        )


def _read_overviews(data: str, context: ReadContext) -> dict[str, FileOverview]:
    """Return an overview of the one file, or of each file in a folder by its site's name."""
    if data == "digits":
        return {data: overview_of_content(named_datasets.digits_table(), context)}
    path = data_path(data)
    if not path.is_dir():
        return {data: overview_of_file(path, context)}

    files = list_site_files(path)
    overviews = {}
    for file in files:
        try:
            overview = overview_of_file(file, context)
        except FedkrError as error:  # the other sites are still worth seeing
            overview = FileOverview(0, [], (), None, error)
        overviews[site_name(file, files)] = overview
    return overviews


def _check_as_a_run_would(overviews: dict[str, FileOverview], settings: ReadSettings) -> None:
    """Print the notes on the sites, and raise what would stop a run."""
    readers = ((name, partial(_table_or_error, overview)) for name, overview in overviews.items())
    try:
        tables = read_sites(readers)
    except FedkrError:
        for overview in overviews.values():
            _print_notes(overview.notes)
        raise
    for table in tables:
        _print_notes(table.notes)

    named_tables = zip(overviews, tables, strict=True)
    if schemas := [(name, table.schema()) for name, table in named_tables if len(table.x)]:
        warn_about_levels(agree_on_schema(schemas, settings.missing), schemas)


def _table_or_error(overview: FileOverview) -> Table:
    """Return the file's table, or raise the error that kept it from being read."""
    if overview.table is None:
        assert overview.problem is not None
        raise overview.problem
    return overview.table


def _used_column_titles(overviews: dict[str, FileOverview], settings: ReadSettings) -> list[str]:
    """Return the titles of the columns that a run would cluster or profile, each once."""
    used_roles = ("feature", "described", "label" if settings.label else "")
    title_by_key = {}
    for overview in overviews.values():
        for column in overview.columns:
            if column.role in used_roles:
                title_by_key[column_key(column.title)] = column.title
    return list(title_by_key.values())


def _print_notes(messages: Iterable[str]) -> None:
    for message in messages:
        _print_note(message)


def _print_note(message: str) -> None:
    print(f"note: {printable(message)}")
