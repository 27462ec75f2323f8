"""The ServerApp."""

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
    settings = Settings.from_config(context.run_config)

    def show(row: RoundRecord) -> None:
        log.info("Round %(round)s: inertia %(inertia)s from %(clients)s clients", row)

    with (
        claim_output_folder(settings.out, default_run_name(settings)) as folder,
        show_notes_with(log.warning),
    ):
        run(grid, replace(settings, out=str(folder := folder.expanduser().absolute())), show)
    log.info("Saved in %s", folder)
