"""Reading saved runs back as one tidy table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fedkr.errors import FedkrError
from fedkr.options import Config
from fedkr.settings import Settings
from fedkr.storage.run_folder import RunFolder
from fedkr.storage.spreadsheets import as_text

_NEEDED = {"round", "inertia", "bytes_down", "bytes_up", "rows"}
# Runs that differ only in these share a line, and its band.
_SAME_LINE = {"seed", "out", "resume", "overwrite", "rounds", "codec", "timeout", "connect-timeout"}
_SAME_LINE |= {"auto-rounds", "bounds"}


def read_table(path: Path, needed: set[str] = _NEEDED) -> pd.DataFrame:
    try:
        table = pd.read_csv(
            path,
            dtype={"sets": str, "client": str, "missing": str},
            keep_default_na=False,
            na_values="",
        )
    except FileNotFoundError:
        raise FedkrError(f"{path.parent} has no {path.name}. Let the run finish a round.") from None
    except ValueError:
        table = pd.DataFrame()
    numeric = set(table.select_dtypes("number"))
    if table.empty or not needed <= numeric:
        raise FedkrError(f"{path} is damaged. Remake it with --resume, or run again.")
    if "client" in table:  # without the mark that keeps a spreadsheet from running a name
        names = table.client.fillna("")
        marked = {name: name[1:] for name in names.unique() if as_text(name[1:]) == name}
        table["client"] = names.replace(marked)
    return table


def cluster_sizes(folder: Path) -> pd.DataFrame | None:
    """Of the clusters that have rows, if the run knows them."""
    path = folder / "clusters.csv"
    return read_table(path, {"cluster", "rows"}) if path.exists() else None


def is_comparison(path: str) -> bool:
    return (Path(path) / "results.csv").is_file()


def _as_run(config: dict[str, Any]) -> Config:
    settings = Settings.from_config(config["settings"])
    return settings.to_config() | {"sets": config["sets"], "strategy": settings.strategy_name}


def read_runs(paths: Sequence[str]) -> pd.DataFrame:
    """Run folders or comparisons. A run's `method` names what sets it apart from the others."""
    tables = [read_table(Path(path) / "results.csv") for path in paths if is_comparison(path)]
    folders = [RunFolder(path) for path in paths if not is_comparison(path)]
    configs = [folder.config() for folder in folders]
    settings = [_as_run(config) for config in configs]
    named = _SAME_LINE | {"strategy", "sets", "aggregator", "budget"}
    differing = [
        key
        for key in Settings().to_config()
        if key not in named and len({s[key] for s in settings}) > 1
    ]
    for folder, own in zip(folders, settings, strict=True):
        words = [
            own["strategy"],
            own["sets"],
            *([own["aggregator"]] if "x" in str(own["sets"]) else []),
        ]
        method = " ".join(map(str, words)) + "".join(
            f", {key} {own[key]}" for key in differing if own[key] != ""
        )
        about = {"method": method} | {key: own[key] for key in ("sets", "codec", "seed")}
        tables.append(read_table(folder.path / "rounds.csv").assign(**about))
    results = pd.concat(tables, ignore_index=True)
    if results.inertia.isna().all():
        raise FedkrError("These runs have no inertia yet. Let them finish pretraining.")
    return results
