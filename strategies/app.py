"""The ServerApp."""

from dataclasses import replace
from logging import getLogger

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedkr.runs import new_folder, run_name
from fedkr.settings import Settings
from strategies.loop import run

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    settings = Settings.from_config(context.run_config)
    settings = replace(settings, out=settings.out or str(new_folder(run_name(settings))))
    log = getLogger("flwr").info
    run(grid, settings, lambda row: log("round %s: inertia %s", row["round"], row["inertia"]))
