"""`fedkr simulate` runs one federated clustering on simulated sites."""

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


def run(arguments: dict[str, Any]) -> None:
    """Simulate the run under a progress bar, save it in a folder, and print its summary."""
    settings = make_run_settings(**arguments)
    with (
        claim_output_folder(settings.out, default_run_name(settings)) as folder,
        progress_bar("round") as advance,
    ):
        n_rounds = 1 if settings.is_one_shot else settings.rounds
        n_rounds_done = 0

        def show_round(record: dict[str, Any]) -> None:
            nonlocal n_rounds_done
            n_rounds_done = record["round"]
            advance(n_rounds_done, n_rounds, progress_message(record))

        def show_stage(stage: Stage) -> None:
            if stage.name != "rounds":
                advance(n_rounds_done, n_rounds, STAGE_TITLES[stage.name])

        with report_stages_to(show_stage):
            records = runner.run(replace(settings, out=str(folder)), show_round)

    write_options(folder, "simulate", arguments)
    print_run_summary(settings, records, str(folder))
