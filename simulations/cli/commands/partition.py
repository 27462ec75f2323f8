"""`fedkr partition` writes one file for each site, for a deployment."""

import re
from pathlib import Path
from typing import Any

from fedkr.data.loading.sources import load_data
from fedkr.data.site_file import write_site_file
from fedkr.data.sites.partition import partition_table
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.notes import note
from simulations.options import PartitionOptions
from simulations.reporting.formatting import print_table

# The most characters of a site's name that go into its file's name.
_MAX_STEM_LENGTH = 80


def run(arguments: dict[str, Any]) -> None:
    """Split the data into sites unless it is split already, and write and list their files."""
    options = PartitionOptions(**arguments)
    folder = Path(options.out)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FedkrError(f"{folder} is not an empty folder. Give --out a new one.")
    data = load_data(options)
    sites = partition_table(data, options) if isinstance(data, Table) else data

    table_rows = []
    taken_stems: set[str] = set()
    for site in sites:
        for message in site.notes:
            note(message)
        stem = _unused_stem(site.name, taken_stems)
        taken_stems.add(stem.casefold())
        path = folder / f"{stem}.npz"
        write_site_file(path, site)
        table_rows.append([path, f"{len(site.x):,}"])
    print_table(["File", "Rows"], table_rows)


def _unused_stem(site_name: str, taken_stems: set[str]) -> str:
    """Make a site's name, which is the user's text, into a safe file name that is not taken."""
    stem = re.sub(r"[^\w-]+", "_", site_name)[:_MAX_STEM_LENGTH] or "site"
    while stem.casefold() in taken_stems:
        stem += "_"
    return stem
