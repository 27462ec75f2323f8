"""The ServerApp lets Flower run fedkr's server, with the settings of the run config."""

from dataclasses import replace
from logging import getLogger

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedkr.notes import show_notes_with
from fedkr.settings import Settings
from fedkr.storage.folder_locks import claim_output_folder
from fedkr.storage.run_folder import default_run_name
from strategies.server.loop import RoundRecord, run

app = ServerApp()
log = getLogger("flwr")


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Run the configured strategy, with its rounds and its notes in Flower's log."""
    settings = Settings.from_config(context.run_config)
    with (
        claim_output_folder(settings.out, default_run_name(settings)) as claimed_folder,
        show_notes_with(log.warning),
    ):
        folder = claimed_folder.expanduser().absolute()
        run(grid, replace(settings, out=str(folder)), _log_round)
    log.info("Saved in %s", folder)


def _log_round(record: RoundRecord) -> None:
    log.info("Round %(round)s: inertia %(inertia)s from %(clients)s clients", record)
