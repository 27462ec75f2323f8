"""What runs cost, and how they were set up."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from fedkr.registry import short_name
from fedkr.settings import Settings
from fedkr.study.suppression import suppressed_in_list
from simulations.reporting.curves import FigureSpec
from simulations.reporting.formatting import readable_bytes, readable_number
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

_ALWAYS_SHOWN = ("data", "strategy", "sets", "aggregator", "codec", "scale", "rounds", "seed")
_OVERVIEW = ("Run", "Model", "Clients", "Rounds", "Inertia a row", "Bytes down", "Bytes up")


def traffic_section(runs: Sequence[ReportedFit]) -> Iterator[Html]:
    yield html_table(_OVERVIEW, map(_overview, runs))
    results = read_runs([str(run.folder) for run in runs])
    figure = runs_figure(results, FigureSpec(("bytes_down", "bytes_up")))
    yield picture(as_png(figure), "Inertia against bytes sent")
    for run in runs:
        assert run.folder is not None
        clients = read_run_csv(run.folder / "clients.csv", {"rows", "rounds", "bytes_up"})
        clients.loc[
            suppressed_in_list(clients.rows.fillna(0).to_numpy(int), run.min_published), "rows"
        ] = None
        yield collapsible(
            f"Each client's part in {run.name}", _clients(clients, run.config["rows"])
        )
        yield collapsible(f"The settings of {run.name}", *_settings(run.config))


def _overview(run: ReportedFit) -> list[object]:
    assert run.rounds is not None
    config, last = run.config, run.rounds.iloc[-1]
    settings = config["settings"]
    return [
        run.name,
        f"{short_name(settings['strategy'])} {config['sets']} {settings['aggregator']}",
        f"{config['clients']:,}",
        f"{last['round']:.0f}{'' if config['finished'] else ' (unfinished)'}",
        readable_number(last.inertia / last.rows) + " (noisy)" * run.is_noisy,
        *(readable_bytes(count) for count in (last.bytes_down, last.bytes_up)),
    ]


def _clients(clients: pd.DataFrame, rows: int) -> Html:
    if clients.rows.isna().all():  # masks hid their rows and inertia
        lines = [[c.client, c.rounds, readable_bytes(c.bytes_up)] for c in clients.itertuples()]
        return html_table(["Client", "Rounds answered", "Bytes up"], lines)
    total, largest = max(rows, clients.rows.sum()), clients.rows.max()

    def of_its_rows(rows: Any, inertia: Any) -> list[object]:
        if pd.isna(rows):
            return [HIDDEN_MARK] * 3
        return [
            f"{rows:,.0f}",
            share_bar(rows, total, largest),
            readable_number(inertia / (rows or 1)),
        ]

    return html_table(
        ["Client", "Rows", "Share", "Inertia a row", "Rounds answered", "Bytes up"],
        (
            [own.client, *of_its_rows(own.rows, own.inertia)]
            + [own.rounds, readable_bytes(own.bytes_up)]
            for own in clients.itertuples()
        ),
    )


def _settings(config: dict[str, Any]) -> Iterator[Html]:
    defaults, settings = Settings().to_config(), config["settings"] | {"sets": config["sets"]}
    shown = [key for key in settings if key in _ALWAYS_SHOWN or settings[key] != defaults.get(key)]
    yield html_table(["Option", "Value"], ([key, settings[key]] for key in shown))
    others = html_table(
        ["Option", "Value"], (item for item in settings.items() if item[0] not in shown)
    )
    yield collapsible("Options left at their defaults", others)
