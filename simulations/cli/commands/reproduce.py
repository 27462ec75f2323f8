"""fedkr reproduce"""

from importlib import import_module
from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError
from fedkr.storage.atomic import write_text
from fedkr.storage.claims import folder_for, only_writer
from simulations.experiments.paper.datasets import SOURCES, Library
from simulations.options import ReproduceOptions

_RUNS = {
    "table2": "table2:run",
    "sizes": "sweeps:set_sizes",
    "sets": "sweeps:set_counts",
    "scaling": "scaling:run",
    "deep": "table3:run",
    "federated": "federated:run",
}


def run(options: dict[str, Any]) -> None:
    own = ReproduceOptions(**options)
    if own.data and not Path(own.data).is_dir():
        raise FedkrError(f"There is no folder {own.data}. Give --data the folder of .npz files.")
    wanted = own.words("datasets", tuple(SOURCES)) if own.datasets else list(SOURCES)
    with folder_for(own.out, "reproduce") as folder, only_writer(folder):
        _reproduce(own, Library(own.data, wanted), folder)


def _reproduce(own: ReproduceOptions, library: Library, folder: Path) -> None:
    for name in own.experiments:
        module, function = _RUNS[name].split(":")
        table = getattr(import_module(f"simulations.experiments.paper.{module}"), function)(
            library, own, folder
        )
        if len(table):
            write_text(folder / f"{name}.csv", table.to_csv(index=False))
    if library.skipped:
        print("\nSkipped. Save each in the --data folder, with its rows in x and its labels in y:")
        for name in library.skipped:
            print(f"  {name}: needs {SOURCES[name].file}.npz, from {SOURCES[name].origin}")
    print(f"\nSaved in {folder}")
