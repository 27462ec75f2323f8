"""fedkr simulate"""

from dataclasses import replace
from typing import Any

from fedkr.progress import progress_bar
from fedkr.stages import TITLES, Stage, stages_told_to
from fedkr.storage.claims import folder_for
from fedkr.storage.options_file import write_options
from fedkr.storage.run_folder import run_name
from simulations import runner
from simulations.cli.outcome import print_outcome, progress_remark
from simulations.study_options import run_settings


def run(options: dict[str, Any]) -> None:
    settings = run_settings(**options)
    with folder_for(settings.out, run_name(settings)) as folder, progress_bar("round") as advance:
        done, total = 0, 1 if settings.is_one_shot else settings.rounds

        def show_round(row: dict[str, Any]) -> None:
            nonlocal done
            advance(done := row["round"], total, progress_remark(row))

        def show_stage(stage: Stage) -> None:
            if stage.name != "rounds":
                advance(done, total, TITLES[stage.name])

        with stages_told_to(show_stage):
            rows = runner.run(replace(settings, out=str(folder)), show_round)
    write_options(folder, "simulate", options)
    print_outcome(settings, rows, str(folder))
