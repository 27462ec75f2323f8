"""`fedkr reproduce` remakes the paper's tables and figures."""

from importlib import import_module
from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError
from fedkr.storage.atomic import write_text
from fedkr.storage.folder_locks import claim_output_folder, lock_folder
from simulations.experiments.paper.datasets import PAPER_DATASETS, DatasetLoader
from simulations.options import ReproduceOptions

# Each experiment's module in `simulations.experiments.paper`, and its function there. A module is
# imported only if its experiment is run.
_EXPERIMENT_FUNCTIONS = {
    "table2": ("table2", "run"),
    "sizes": ("sweeps", "set_sizes"),
    "sets": ("sweeps", "set_counts"),
    "scaling": ("scaling", "run"),
    "deep": ("table3", "run"),
    "federated": ("federated", "run"),
}


def run(arguments: dict[str, Any]) -> None:
    """Run the experiments of --only, and save each one's table in the output folder."""
    options = ReproduceOptions(**arguments)
    if options.data and not Path(options.data).is_dir():
        raise FedkrError(
            f"There is no folder {options.data}. Give --data the folder of .npz files."
        )
    if options.datasets:
        dataset_names = options.parse_words("datasets", tuple(PAPER_DATASETS))
    else:
        dataset_names = list(PAPER_DATASETS)

    with claim_output_folder(options.out, "reproduce") as folder, lock_folder(folder):
        loader = DatasetLoader(options.data, dataset_names)
        for name in options.experiments:
            _run_experiment(name, loader, options, folder)
        _print_skipped_datasets(loader)
        print(f"\nSaved in {folder}")


def _run_experiment(
    name: str, loader: DatasetLoader, options: ReproduceOptions, folder: Path
) -> None:
    module_name, function_name = _EXPERIMENT_FUNCTIONS[name]
    module = import_module(f"simulations.experiments.paper.{module_name}")
    table = getattr(module, function_name)(loader, options, folder)
    if len(table):
        write_text(folder / f"{name}.csv", table.to_csv(index=False))


def _print_skipped_datasets(loader: DatasetLoader) -> None:
    if not loader.skipped:
        return
    print("\nSkipped. Save each in the --data folder, with its rows in x and its labels in y:")
    for name in loader.skipped:
        dataset = PAPER_DATASETS[name]
        print(f"  {name}: needs {dataset.file}.npz, from {dataset.origin}")
