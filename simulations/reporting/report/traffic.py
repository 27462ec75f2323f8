"""Show what runs cost in bytes, and how they were set up."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from fedkr.limits import parse_sets
from fedkr.registry import short_name
from fedkr.settings import Settings
from fedkr.study.suppression import suppressed_in_list
from simulations.reporting.curves import FigureSpec
from simulations.reporting.formatting import describe_model, readable_bytes, readable_number
from simulations.reporting.plots.runs import runs_figure
from simulations.reporting.plots.saving import as_png
from simulations.reporting.report.markup import (
    HIDDEN_MARK,
    Html,
    collapsible,
    html_table,
    picture,
    share_bar,
)
from simulations.reporting.report.reported_fit import ReportedFit
from simulations.reporting.saved_runs import read_run_csv, read_runs

# These options are in view even at their defaults.
_MAIN_OPTIONS = ("data", "strategy", "sets", "aggregator", "codec", "scale", "rounds", "seed")
_OVERVIEW_HEADER = ("Run", "Model", "Clients", "Rounds", "Inertia a row", "Bytes down", "Bytes up")


def traffic_section(runs: Sequence[ReportedFit]) -> Iterator[Html]:
    """Yield a table and a plot of all the runs, and then each run's clients and settings.

    Each fit must have been read from a run folder.
    """
    yield html_table(_OVERVIEW_HEADER, map(_overview_row, runs))
    results = read_runs([str(run.folder) for run in runs])
    figure = runs_figure(results, FigureSpec(("bytes_down", "bytes_up")))
    yield picture(as_png(figure), "Inertia against bytes sent")

    for run in runs:
        clients_table = _clients_table(_read_clients(run), run.config["rows"])
        yield collapsible(f"Each client's part in {run.name}", clients_table)
        yield collapsible(f"The settings of {run.name}", *_settings_tables(run.config))


def _overview_row(run: ReportedFit) -> list[object]:
    assert run.rounds is not None
    config = run.config
    settings = config["settings"]
    last_round = run.rounds.iloc[-1]

    unfinished = "" if config["finished"] else " (unfinished)"
    noisy = " (noisy)" if run.is_noisy else ""
    method = short_name(settings["strategy"])
    return [
        run.name,
        describe_model(method, parse_sets(config["sets"]), settings["aggregator"]),
        f"{config['clients']:,}",
        f"{last_round['round']:.0f}{unfinished}",
        readable_number(last_round.inertia / last_round.rows) + noisy,
        readable_bytes(last_round.bytes_down),
        readable_bytes(last_round.bytes_up),
    ]


def _read_clients(run: ReportedFit) -> pd.DataFrame:
    """Read a run's clients.csv, and blank the counts of rows that may not be published."""
    assert run.folder is not None
    clients = read_run_csv(run.folder / "clients.csv", {"rows", "rounds", "bytes_up"})
    counts = clients.rows.fillna(0).to_numpy(int)
    is_hidden = suppressed_in_list(counts, run.min_published)
    clients.loc[is_hidden, "rows"] = None
    return clients


def _clients_table(clients: pd.DataFrame, n_rows: int) -> Html:
    """Return each client's rounds and bytes, and its rows and inertia unless they are hidden."""
    if clients.rows.isna().all():  # masks hid their rows and inertia
        rows = [
            [client.client, client.rounds, readable_bytes(client.bytes_up)]
            for client in clients.itertuples()
        ]
        return html_table(["Client", "Rounds answered", "Bytes up"], rows)

    total = max(n_rows, clients.rows.sum())
    largest = clients.rows.max()
    rows = []
    for client in clients.itertuples():
        if pd.isna(client.rows):
            figures = [HIDDEN_MARK] * 3
        else:
            share = share_bar(client.rows, total, largest)
            mean_inertia = readable_number(client.inertia / (client.rows or 1))
            figures = [f"{client.rows:,.0f}", share, mean_inertia]
        rows.append([client.client, *figures, client.rounds, readable_bytes(client.bytes_up)])

    header = ["Client", "Rows", "Share", "Inertia a row", "Rounds answered", "Bytes up"]
    return html_table(header, rows)


def _settings_tables(config: dict[str, Any]) -> Iterator[Html]:
    """Yield the main options and those that were changed, and then the others, folded away."""
    defaults = Settings().to_config()
    settings = config["settings"] | {"sets": config["sets"]}

    shown = []
    folded = []
    for option, value in settings.items():
        if option in _MAIN_OPTIONS or value != defaults.get(option):
            shown.append([option, value])
        else:
            folded.append([option, value])

    header = ["Option", "Value"]
    yield html_table(header, shown)
    yield collapsible("Options left at their defaults", html_table(header, folded))
