"""The ServerApp."""

from dataclasses import replace
from logging import getLogger

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedkr.errors import notes_shown_by
from fedkr.settings import Settings
from fedkr.storage.claims import folder_for
from fedkr.storage.run_folder import run_name
from strategies.server.loop import Row, run

app = ServerApp()
log = getLogger("flwr")


@app.main()
def main(grid: Grid, context: Context) -> None:
    settings = Settings.from_config(context.run_config)

    def show(row: Row) -> None:
        log.info("Round %(round)s: inertia %(inertia)s from %(clients)s clients", row)

    with folder_for(settings.out, run_name(settings)) as folder, notes_shown_by(log.warning):
        run(grid, replace(settings, out=str(folder := folder.expanduser().absolute())), show)
    log.info("Saved in %s", folder)
