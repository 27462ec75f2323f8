"""fedkr simulate"""

from dataclasses import replace
from typing import Any

from fedkr.progress import progress_bar
from fedkr.settings import Settings
from fedkr.storage.claims import folder_for
from fedkr.storage.run_folder import run_name
from simulations import runner
from simulations.cli.outcome import print_outcome, progress_remark


def run(options: dict[str, Any]) -> None:
    settings = Settings.make(**options)
    with folder_for(settings.out, run_name(settings)) as folder, progress_bar("round") as advance:

        def show(row: dict[str, Any]) -> None:
            advance(
                row["round"],
                1 if settings.strategy == "kfed" else settings.rounds,
                progress_remark(row),
            )

        rows = runner.run(replace(settings, out=str(folder)), show)
    print_outcome(settings, rows, str(folder))
