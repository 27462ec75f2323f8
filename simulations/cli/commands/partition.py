"""fedkr partition"""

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


def run(options: dict[str, Any]) -> None:
    own = PartitionOptions(**options)
    folder = Path(own.out)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FedkrError(f"{folder} is not an empty folder. Give --out a new one.")
    lines, taken = [], set()
    data = load_data(own)
    for site in partition_table(data, own) if isinstance(data, Table) else data:
        for remark in site.notes:
            note(remark)
        stem = re.sub(r"[^\w-]+", "_", site.name)[:80] or "site"  # a site's name is the user's text
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        write_site_file(folder / f"{stem}.npz", site)
        lines.append([folder / f"{stem}.npz", f"{len(site.x):,}"])
    print_table(["File", "Rows"], lines)
