"""One simulated run, on any engine."""

from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedkr.core.devices import find_device
from fedkr.data.sources import load_sites
from fedkr.data.table import Table
from fedkr.errors import notes_shown_by, require
from fedkr.runs import RunFolder
from fedkr.settings import Settings
from strategies.loop import OnRound, Row

if TYPE_CHECKING:
    import pandas as pd


def simulate(data: Any = None, **options: Any) -> "pd.DataFrame":
    """Run `fedkr simulate`, with its options as keywords, and return the table of rounds.

    Without `out`, nothing is written.
    """
    import pandas as pd

    return pd.DataFrame(run(Settings.make(data=data, **options))).astype({"inertia": float})


def run(
    settings: Settings, on_round: OnRound | None = None, sites: list[Table] | None = None
) -> list[Row]:
    if settings.out:
        RunFolder(settings.out).check_usable(settings)  # before the data, which can take long
    if settings.deep:
        require("torch", "deep", f"--strategy {settings.strategy}")
    find_device(settings.device)
    sites = sites or load_sites(settings)
    engine = import_module(f"simulations.engines.{settings.engine}")
    rows: list[Row] = engine.run(replace(settings, clients=len(sites)), sites, on_round)
    return rows


def run_quietly(settings: Settings, sites: list[Table]) -> tuple[list[Row], list[str]]:
    """For a worker process, which hands its notes back with the rows."""
    notes: list[str] = []
    with notes_shown_by(notes.append):
        return run(settings, sites=sites), notes
