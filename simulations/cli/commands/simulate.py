"""fedkr simulate"""

from dataclasses import replace
from typing import Any

from fedkr.progress import progress_bar
from fedkr.settings import Settings
from fedkr.storage.run_folder import new_folder, run_name
from simulations import runner
from simulations.cli.outcome import print_outcome, progress_remark


def run(options: dict[str, Any]) -> None:
    settings = Settings.make(**options)
    folder = settings.out or str(new_folder(run_name(settings)))
    with progress_bar("round") as advance:

        def show(row: dict[str, Any]) -> None:
            advance(
                row["round"],
                1 if settings.strategy == "kfed" else settings.rounds,
                progress_remark(row),
            )

        rows = runner.run(replace(settings, out=folder), show)
    print_outcome(settings, rows, folder)
