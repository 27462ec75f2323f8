"""fedkr reproduce"""

from importlib import import_module
from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError
from fedkr.storage.atomic import write_text
from fedkr.storage.folder_locks import claim_output_folder, lock_folder
from simulations.experiments.paper.datasets import PAPER_DATASETS, DatasetLoader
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
    wanted = (
        own.parse_words("datasets", tuple(PAPER_DATASETS)) if own.datasets else list(PAPER_DATASETS)
    )
    with claim_output_folder(own.out, "reproduce") as folder, lock_folder(folder):
        _reproduce(own, DatasetLoader(own.data, wanted), folder)


def _reproduce(own: ReproduceOptions, library: DatasetLoader, folder: Path) -> None:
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
            print(
                f"  {name}: needs {PAPER_DATASETS[name].file}.npz, from {PAPER_DATASETS[name].origin}"
            )
    print(f"\nSaved in {folder}")
