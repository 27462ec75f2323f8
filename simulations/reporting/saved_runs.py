"""Read saved runs and comparisons back as one table, with a row for each round."""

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

_ROUND_COLUMNS = {"round", "inertia", "bytes_down", "bytes_up", "rows"}
# The settings that are never added to a method's name. They change no figure but by the seed, or
# else have a column, or a part in the name already.
_UNNAMED_SETTINGS = {
    "seed",
    "out",
    "resume",
    "overwrite",
    "timeout",
    "connect-timeout",
    "codec",
    "strategy",
    "sets",
    "budget",
    "local-k",
    "min-published",
}
# The settings that differ from method to method in one experiment.
_PER_METHOD_SETTINGS = {
    "strategy-options",
    "covariance",
    "variance-floor",
    "aggregator",
    *(name.replace("_", "-") for name in DeepDefaults._fields),
}


class _RunGroup(NamedTuple):
    """A group has rounds with the same settings, but for a comparison's seed, size, codec and ε."""

    path: str
    rounds: pd.DataFrame
    settings: Config  # empty if they are lost

    @property
    def method(self) -> str:
        """Return the method that all its rounds share."""
        return str(self.rounds.method.iloc[0])


def read_runs(paths: Sequence[str]) -> pd.DataFrame:
    """Read run folders and comparisons as one table of rounds.

    A run's `method` names what sets it apart from the others. So rows with the same method,
    condition, sets, codec and ε differ in their seed alone.
    """
    distinct_paths = {Path(path).resolve(): path for path in paths}.values()
    groups: list[_RunGroup] = []
    for path in distinct_paths:
        if is_comparison(path):
            groups.extend(_read_comparison(path))
        else:
            groups.append(_read_single_run(path))

    names = [group.method + _describe_differences(group, groups) for group in groups]
    tables = []
    for group, name, is_ambiguous in zip(groups, names, _are_ambiguous(groups, names), strict=True):
        method = f"{name}, in {group.path}" if is_ambiguous else name
        tables.append(group.rounds.assign(method=method))

    results = pd.concat(tables, ignore_index=True)
    if results.inertia.isna().all():
        raise FedkrError("These runs have no inertia yet. Let them finish pretraining.")
    return results.fillna({"condition": ""})


def read_run_csv(path: Path, numeric_columns: set[str] = _ROUND_COLUMNS) -> pd.DataFrame:
    """Read a CSV file that a run wrote. It is damaged if it lacks any of the `numeric_columns`."""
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
    if table.empty or not numeric_columns <= numeric:
        raise FedkrError(f"{path} is damaged. Remake it with --resume, or run again.")

    if "client" in table:
        # Take off the mark that keeps a spreadsheet from running a name.
        names = table.client.fillna("")
        unmarked = {name: name[1:] for name in names.unique() if escape_formula(name[1:]) == name}
        table["client"] = names.replace(unmarked)
    return table


def read_cluster_sizes(folder: Path) -> pd.DataFrame | None:
    """Read the sizes of the clusters that have rows, if the run knows them. A hidden one is NaN."""
    path = folder / "clusters.csv"
    return read_run_csv(path, {"cluster", "rows"}) if path.exists() else None


def is_comparison(path: str) -> bool:
    """Return whether a folder holds a comparison, and not a single run."""
    return (Path(path) / "results.csv").is_file()


def compared_run_path(comparison: Path, row: pd.Series) -> Path:
    """Return the folder of the run that has that row of results.csv.

    Older releases wrote no `run` column, and there the name follows from the other columns.
    """
    name = row.get("run")
    if not name:
        name_parts = [row.get(key) for key in ("method", "sets", "codec", "seed", "epsilon")]
        name = run_folder_name(*name_parts)
    return comparison / "runs" / Path(name).name


def _read_single_run(path: str) -> _RunGroup:
    """Read one run, with a method that is named for its strategy and sets."""
    folder = RunFolder(path)
    config = folder.read_config()
    settings = _comparable_settings(config) | {"sets": config["sets"]}

    words = [settings["strategy"], settings["sets"]]
    if "x" in str(settings["sets"]):
        words.append(settings["aggregator"])
    if settings["local-k"]:
        words.append(f"local-k {settings['local-k']}")

    rounds = read_run_csv(folder.path / "rounds.csv").assign(
        method=" ".join(map(str, words)),
        sets=settings["sets"],
        codec=settings["codec"],
        seed=settings["seed"],
    )
    return _RunGroup(path, rounds, settings)


def _read_comparison(path: str) -> Iterator[_RunGroup]:
    """Yield a group for each condition and method of a comparison."""
    results = credit_methods(read_run_csv(Path(path) / "results.csv"))
    for condition, condition_rounds in by_condition(results):
        varied = {words.partition(" ")[0] for words in condition.split(", ")} | {"epsilon"}
        for _, rounds in condition_rounds.groupby("method", sort=False):
            try:
                first_run = RunFolder(compared_run_path(Path(path), rounds.iloc[0]))
                settings = _comparable_settings(first_run.read_config())
            except FedkrError:
                # The runs' folders are large, and people delete them.
                settings = {}
            shared = {name: value for name, value in settings.items() if name not in varied}
            yield _RunGroup(path, rounds, shared)


def _comparable_settings(config: dict[str, Any]) -> Config:
    """Return what two runs can differ in: the settings of a config.json, and the data's size."""
    settings = Settings.from_config(config["settings"])
    comparable = settings.to_config() | {"strategy": settings.strategy_name}

    # A file may have changed under its name. Noise and --holdout make the rows vary by seed.
    counts = ["clients", "features"]
    if not (settings.epsilon or settings.holdout):
        counts.append("rows")
    comparable |= {name: config[name] for name in counts if name in config}

    if settings.partition != "dirichlet":
        comparable["alpha"] = ""
    return comparable


def _describe_differences(group: _RunGroup, groups: list[_RunGroup]) -> str:
    """List the settings in which another folder differs from this group, with its values."""
    words = ""
    for name, value in group.settings.items():
        others = [other for other in groups if other.path != group.path and name in other.settings]
        if name in _PER_METHOD_SETTINGS:
            others = [other for other in others if other.method == group.method]
        differs = any(other.settings[name] != value for other in others)
        if differs and value != "" and name not in _UNNAMED_SETTINGS:
            words += f", {name} {value:g}" if isinstance(value, float) else f", {name} {value}"
    return words


def _are_ambiguous(groups: list[_RunGroup], names: list[str]) -> Iterator[bool]:
    """Yield whether each group shares its name with one not known to be just further seeds."""
    run_columns = ["condition", "sets", "codec", "seed", "epsilon"]
    runs = [set(group.rounds.filter(run_columns).itertuples(index=False)) for group in groups]

    def clash(i: int, j: int) -> bool:
        if groups[i].path == groups[j].path or names[i] != names[j]:
            return False
        share_a_run = bool(runs[i] & runs[j])
        return share_a_run or not (groups[i].settings and groups[j].settings)

    for i in range(len(groups)):
        yield any(clash(i, j) for j in range(len(groups)))
