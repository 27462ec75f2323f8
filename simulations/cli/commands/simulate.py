"""fedkr simulate"""

from dataclasses import replace
from typing import Any

from fedkr.progress import progress_bar
from fedkr.stages import STAGE_TITLES, Stage, report_stages_to
from fedkr.storage.folder_locks import claim_output_folder
from fedkr.storage.options_file import write_options
from fedkr.storage.run_folder import default_run_name
from simulations import runner
from simulations.cli.run_summary import print_run_summary, progress_message
from simulations.command_defaults import make_run_settings


def run(options: dict[str, Any]) -> None:
    settings = make_run_settings(**options)
    with (
        claim_output_folder(settings.out, default_run_name(settings)) as folder,
        progress_bar("round") as advance,
    ):
        done, total = 0, 1 if settings.is_one_shot else settings.rounds

        def show_round(row: dict[str, Any]) -> None:
            nonlocal done
            advance(done := row["round"], total, progress_message(row))

        def show_stage(stage: Stage) -> None:
            if stage.name != "rounds":
                advance(done, total, STAGE_TITLES[stage.name])

        with report_stages_to(show_stage):
            rows = runner.run(replace(settings, out=str(folder)), show_round)
    write_options(folder, "simulate", options)
    print_run_summary(settings, rows, str(folder))
