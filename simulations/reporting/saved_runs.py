"""Reading saved runs back as one tidy table."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from fedkr.errors import FedkrError
from fedkr.options import Config
from fedkr.settings import Settings
from fedkr.settings.deep import DeepDefaults
from fedkr.storage.run_folder import RunFolder
from fedkr.storage.spreadsheets import escape_formula
from simulations.reporting.fairness import credit_methods
from simulations.reporting.result_summaries import by_condition, run_folder_name

_NEEDED = {"round", "inertia", "bytes_down", "bytes_up", "rows"}
# These change no figure but by the seed, or else have a column or a part in a method's name.
_NO_DIFFERENCE = {"seed", "out", "resume", "overwrite", "timeout", "connect-timeout", "codec"}
_NO_DIFFERENCE |= {"strategy", "sets", "budget", "local-k", "min-published"}
# These differ from method to method in one experiment.
_OF_A_METHOD = {"strategy-options", "covariance", "variance-floor", "aggregator"}
_OF_A_METHOD |= {name.replace("_", "-") for name in DeepDefaults._fields}


def read_run_csv(path: Path, needed: set[str] = _NEEDED) -> pd.DataFrame:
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
        marked = {name: name[1:] for name in names.unique() if escape_formula(name[1:]) == name}
        table["client"] = names.replace(marked)
    return table


def read_cluster_sizes(folder: Path) -> pd.DataFrame | None:
    """Of the clusters that have rows, if the run knows them. A hidden size is NaN."""
    path = folder / "clusters.csv"
    return read_run_csv(path, {"cluster", "rows"}) if path.exists() else None


def is_comparison(path: str) -> bool:
    return (Path(path) / "results.csv").is_file()


def compared_run_path(comparison: Path, row: pd.Series) -> Path:
    """Of the run with that row of results.csv, which older releases wrote without `run`."""
    named = (row.get(key) for key in ("method", "sets", "codec", "seed", "epsilon"))
    return comparison / "runs" / Path(row.get("run") or run_folder_name(*named)).name


class _RunGroup(NamedTuple):
    """Rounds with the same settings, but for the seeds, sizes, codecs and ε of a comparison."""

    path: str
    rounds: pd.DataFrame
    settings: Config  # empty if they are lost

    @property
    def method(self) -> str:
        return str(self.rounds.method.iloc[0])


def read_runs(paths: Sequence[str]) -> pd.DataFrame:
    """Run folders or comparisons. A run's `method` names what sets it apart from the others.

    So rows with the same method, condition, sets, codec and ε differ in their seed alone.
    """
    distinct = {Path(path).resolve(): path for path in paths}.values()
    parts = [
        part for path in distinct for part in (_compared if is_comparison(path) else _single)(path)
    ]
    names = [part.method + _differences(part, parts) for part in parts]
    tables = [
        part.rounds.assign(method=f"{name}, in {part.path}" if unsure else name)
        for part, name, unsure in zip(parts, names, _may_differ(parts, names), strict=True)
    ]
    results = pd.concat(tables, ignore_index=True)
    if results.inertia.isna().all():
        raise FedkrError("These runs have no inertia yet. Let them finish pretraining.")
    return results.fillna({"condition": ""})


def _single(path: str) -> Iterator[_RunGroup]:
    folder = RunFolder(path)
    own = _settings(config := folder.read_config()) | {"sets": config["sets"]}
    words = [
        own["strategy"],
        own["sets"],
        *([own["aggregator"]] if "x" in str(own["sets"]) else []),
        *([f"local-k {own['local-k']}"] if own["local-k"] else []),
    ]
    about = {"method": " ".join(map(str, words))} | {k: own[k] for k in ("sets", "codec", "seed")}
    yield _RunGroup(path, read_run_csv(folder.path / "rounds.csv").assign(**about), own)


def _compared(path: str) -> Iterator[_RunGroup]:
    for condition, part in by_condition(credit_methods(read_run_csv(Path(path) / "results.csv"))):
        varied = {words.partition(" ")[0] for words in condition.split(", ")} | {"epsilon"}
        for _, rounds in part.groupby("method", sort=False):
            try:
                own = _settings(
                    RunFolder(compared_run_path(Path(path), rounds.iloc[0])).read_config()
                )
            except FedkrError:  # the runs' folders are large, and people delete them
                own = {}
            yield _RunGroup(path, rounds, {key: v for key, v in own.items() if key not in varied})


def _settings(config: dict[str, Any]) -> Config:
    settings = Settings.from_config(config["settings"])
    own = settings.to_config() | {"strategy": settings.strategy_name}
    # A file may have changed under its name. Noise and --holdout make the rows vary by seed.
    facts = ["clients", "features", *([] if settings.epsilon or settings.holdout else ["rows"])]
    own |= {name: config[name] for name in facts if name in config}
    return own | ({} if settings.partition == "dirichlet" else {"alpha": ""})


def _differences(part: _RunGroup, parts: list[_RunGroup]) -> str:
    """The settings in which any two of the folders differ, with this part's values."""
    words = ""
    for key, value in part.settings.items():
        rivals = [own for own in parts if own.path != part.path and key in own.settings]
        rivals = [own for own in rivals if key not in _OF_A_METHOD or own.method == part.method]
        differs = any(own.settings[key] != value for own in rivals)
        if differs and value != "" and key not in _NO_DIFFERENCE:
            words += f", {key} {value:g}" if isinstance(value, float) else f", {key} {value}"
    return words


def _may_differ(parts: list[_RunGroup], names: list[str]) -> Iterator[bool]:
    """Whether a part shares its name with another that is not known to be just further seeds."""
    runs = [
        set(part.rounds.filter(["condition", "sets", "codec", "seed", "epsilon"]).itertuples(False))
        for part in parts
    ]
    for part, name, own in zip(parts, names, runs, strict=True):
        yield any(
            other.path != part.path
            and name == its_name
            and bool(own & its_runs or not (part.settings and other.settings))
            for other, its_name, its_runs in zip(parts, names, runs, strict=True)
        )
