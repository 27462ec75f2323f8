"""Read and write the files in a run's folder, and decide whether a run may use that folder."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fedkr import __version__
from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.options import Config
from fedkr.settings import Settings
from fedkr.settings.declaring import OptionTrait, config_keys_with
from fedkr.storage.archive import read_versioned_json, read_versioned_npz, write_versioned_npz
from fedkr.storage.atomic import PathLike, write_text
from fedkr.storage.options_file import remove_options
from fedkr.storage.spreadsheets import write_csv

START_FILE = "start.npz"
SITE_CLUSTERS_FILE = "site_clusters.csv"
PROFILE_FILE = "profile.csv"
SIZES_FOLDER = "sizes"  # it has a folder for each of a study's sizes

_CONFIG_FILE = "config.json"
_CHECKPOINT_FILE = "checkpoint.npz"
# The files that a run may write, in the order in which they are removed.
_RUN_FILES = (
    "model.npz",
    "notes.txt",
    "rounds.csv",
    "clients.csv",
    "clusters.csv",
    SITE_CLUSTERS_FILE,
    "sets.csv",
    PROFILE_FILE,
    _CHECKPOINT_FILE,
    START_FILE,
    "privacy.json",
    "serve.json",
    # This marks the others as ours, so it is written first and removed last.
    _CONFIG_FILE,
)

_RUN_FORMAT = "fedkr run"
# An open run is written as version 1. A reader of that version would resume a --secure run in the
# open, so such a run has this one.
_RUN_VERSION = 2
_CHECKPOINT_FORMAT = "fedkr checkpoint"
_CHECKPOINT_VERSION = 4  # strategies.server.checkpoint_upgrades reads older ones
_START_FORMAT = "fedkr start"
_START_VERSION = 1


class RunFolder:
    """A run folder holds one run's settings, checkpoint, tables and model."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()

    def check_usable(self, settings: Settings) -> None:
        """Refuse to write over a run unasked, or to resume one with other settings."""
        if self.path.exists() and not self.path.is_dir():
            raise FedkrError(f"{self.path} is a file. Give --out a folder.")
        present = [name for name in _RUN_FILES if (self.path / name).exists()]
        if not present:
            return
        if _CONFIG_FILE not in present:
            raise FedkrError(
                f"{self.path} holds a {present[0]} that is no run's. Give another --out."
            )

        config = self.read_config()  # first, so that another program's config.json is refused
        if settings.overwrite:
            return
        if not settings.resume:
            raise FedkrError(
                f"{self.path} already holds a run. Pass --resume to go on with it, --overwrite "
                "to replace it, or another --out."
            )

        old_settings = Settings.from_config(config["settings"])
        if "rounds.csv" in present and _CHECKPOINT_FILE not in present:
            raise FedkrError(
                f"{self.path} has lost its checkpoint.npz. Start anew with --overwrite."
            )
        self._check_settings_unchanged(old_settings, settings)

    def write_config(self, settings: Settings, facts: Mapping[str, Any]) -> None:
        """Write config.json: the settings, the packages' versions, and further facts of the run."""
        config = {
            "format": _RUN_FORMAT,
            "format_version": _RUN_VERSION if settings.secure else 1,
            "settings": settings.to_config(),
            "versions": {"fedkr": __version__, "flwr": version("flwr"), "numpy": version("numpy")},
            **facts,
        }
        write_text(self.path / _CONFIG_FILE, json.dumps(config, indent=2) + "\n")

    def read_config(self) -> dict[str, Any]:
        """Return the content of config.json, or refuse a folder that is no run's."""
        path = self.path / _CONFIG_FILE
        if not path.is_file():
            raise FedkrError(
                f"{self.path} is no run folder: it has no config.json. Check the path."
            )
        return read_versioned_json(path, _RUN_FORMAT, _RUN_VERSION)

    def write_checkpoint(self, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        """Save the state from which the rounds can be resumed."""
        path = self.path / _CHECKPOINT_FILE
        write_versioned_npz(path, _CHECKPOINT_FORMAT, _CHECKPOINT_VERSION, header, arrays)

    def read_checkpoint(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        """Return the checkpoint's header and arrays, or None if there is none."""
        path = self.path / _CHECKPOINT_FILE
        if not path.exists():
            return None
        return read_versioned_npz(path, _CHECKPOINT_FORMAT, _CHECKPOINT_VERSION)

    def write_start(self, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        """Save what the start has learnt so far, in case it is stopped."""
        write_versioned_npz(self.path / START_FILE, _START_FORMAT, _START_VERSION, header, arrays)

    def read_start(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        """Return the header and arrays that a stopped start has left, or None if there are none."""
        path = self.path / START_FILE
        if not path.exists():
            return None
        return read_versioned_npz(path, _START_FORMAT, _START_VERSION)

    def write_table(self, name: str, records: Sequence[Mapping[str, Any]]) -> None:
        """Write a CSV file with a column for each key of the records, in the order first seen."""
        header = list(dict.fromkeys(key for record in records for key in record))
        rows = [[record.get(key) for key in header] for record in records]
        self._write_even_if_locked(name, lambda path: write_csv(path, header, rows))

    def write_text(self, name: str, text: str) -> None:
        """Write a text file, or one beside it if another program has it open."""
        self._write_even_if_locked(name, lambda path: write_text(path, text))

    def remove(self, name: str) -> None:
        """Remove a file, unless it is missing or a spreadsheet has it open."""
        with suppress(PermissionError):
            (self.path / name).unlink(missing_ok=True)

    def remove_study(self) -> None:
        """Remove the files of a study, which is of an earlier model.

        Of the sizes' folders, only a study's own files go.
        """
        self.remove(PROFILE_FILE)
        self.remove("sets.csv")
        for folder in self.path.glob(f"{SIZES_FOLDER}/[0-9]*/"):
            for name in ("model.npz", PROFILE_FILE, "clusters.csv"):
                self.remove(f"{SIZES_FOLDER}/{folder.name}/{name}")
            with suppress(OSError):  # only empty folders go
                folder.rmdir()
                folder.parent.rmdir()

    def clear(self) -> None:
        """Remove an earlier run's files, with their substitutes and partial copies."""
        self.remove_study()
        remove_options(self.path)
        for name in _RUN_FILES:
            (self.path / name).unlink(missing_ok=True)
            (self.path / name.replace(".", ".new.")).unlink(missing_ok=True)
            for partial in self.path.glob(f".{name}.*.partial"):
                partial.unlink()

    def _check_settings_unchanged(self, old_settings: Settings, new_settings: Settings) -> None:
        old = settings_fixed_on_resume(old_settings)
        new = settings_fixed_on_resume(new_settings)
        changed = [key for key in new if old[key] != new[key]]
        if not changed:
            return

        changes = ", ".join(f"--{key} was {old[key]!r} and is {new[key]!r}" for key in changed)
        if changed == ["pretrain-rounds"]:  # by default it follows --rounds
            hint = f"Pass --pretrain-rounds {old['pretrain-rounds']}."
        else:
            hint = "Use the run's own settings."
        raise FedkrError(f"Can't resume {self.path}: {changes}. {hint}")

    def _write_even_if_locked(self, name: str, write: Callable[[Path], None]) -> None:
        """Write a file, or while it is locked a substitute such as rounds.new.csv.

        Windows lets nobody replace a file that a spreadsheet has open.
        """
        path = self.path / name
        substitute = path.with_name(f"{path.stem}.new{path.suffix}")
        try:
            write(path)
        except PermissionError:
            is_first_time = not substitute.exists()
            write(substitute)
            if is_first_time:
                note(f"{path} is open in another program, so {substitute.name} stands in for it.")
        else:
            with suppress(PermissionError):
                substitute.unlink(missing_ok=True)


def settings_fixed_on_resume(settings: Settings) -> Config:
    """Return the settings that a resume must keep.

    More rounds must not move the end of pretraining, and a plug-in's file may move. The data and
    the bounds are not here: the data is known by its digest, and bounds are compared by value.
    """
    config = settings.to_config()
    config["strategy"] = settings.strategy_name
    config["scale"] = settings.resolved_scale
    if settings.is_deep:
        config["pretrain-rounds"] = settings.last_pretrain_round

    may_change = config_keys_with(OptionTrait.MAY_CHANGE_ON_RESUME, Settings)
    return {key: value for key, value in config.items() if key not in may_change}


def default_run_name(settings: Settings) -> str:
    """Name a run after its data, its strategy and its size, as in digits-exact-10x10."""
    data_name = Path(settings.data).stem or "data"
    return f"{data_name}-{settings.strategy_name}-{settings.budget or settings.sets}"
