"""The run folder."""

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

_RUN, _VERSION = "fedkr run", 2  # 1 without --secure; version 1 would resume such a run in the open
_CHECKPOINT, _CHECKPOINT_VERSION = (
    "fedkr checkpoint",
    4,
)  # strategies.server.checkpoint_upgrades reads older
_START, _START_VERSION = "fedkr start", 1
START_FILE = "start.npz"
SITE_CLUSTERS_FILE, PROFILE_FILE, SIZES_FOLDER = "site_clusters.csv", "profile.csv", "sizes"
_TABLES = (
    "rounds.csv",
    "clients.csv",
    "clusters.csv",
    SITE_CLUSTERS_FILE,
    "sets.csv",
    PROFILE_FILE,
)
# config.json marks the others as ours, so it is written first and removed last.
_RECORDS = ("privacy.json", "serve.json", "config.json")
_FILES = ("model.npz", "notes.txt", *_TABLES, "checkpoint.npz", START_FILE, *_RECORDS)


class RunFolder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()

    def check_usable(self, settings: Settings) -> None:
        """Refuse to write over a run unasked, or to resume one with other settings."""
        if self.path.exists() and not self.path.is_dir():
            raise FedkrError(f"{self.path} is a file. Give --out a folder.")
        present = [name for name in _FILES if (self.path / name).exists()]
        if not present:
            return
        if "config.json" not in present:
            raise FedkrError(
                f"{self.path} holds a {present[0]} that is no run's. Give another --out."
            )
        config = self.read_config()
        if settings.overwrite:
            return
        if not settings.resume:
            raise FedkrError(
                f"{self.path} already holds a run. Pass --resume to go on with it, --overwrite "
                "to replace it, or another --out."
            )
        old, new = map(
            settings_fixed_on_resume, (Settings.from_config(config["settings"]), settings)
        )
        if "rounds.csv" in present and "checkpoint.npz" not in present:
            raise FedkrError(
                f"{self.path} has lost its checkpoint.npz. Start anew with --overwrite."
            )
        changed = [key for key in new if old[key] != new[key]]
        if changed:
            details = ", ".join(f"--{key} was {old[key]!r} and is {new[key]!r}" for key in changed)
            mend = "Use the run's own settings."
            if changed == ["pretrain-rounds"]:  # by default it follows --rounds
                mend = f"Pass --pretrain-rounds {old[changed[0]]}."
            raise FedkrError(f"Can't resume {self.path}: {details}. {mend}")

    def remove_study(self) -> None:
        """It is of an earlier model. Of the sizes' folders, only a study's own files go."""
        self.remove(PROFILE_FILE)
        self.remove("sets.csv")
        for folder in self.path.glob(f"{SIZES_FOLDER}/[0-9]*/"):
            for name in ("model.npz", PROFILE_FILE, "clusters.csv"):
                self.remove(f"{SIZES_FOLDER}/{folder.name}/{name}")
            with suppress(OSError):
                folder.rmdir()
                folder.parent.rmdir()

    def clear(self) -> None:
        self.remove_study()
        remove_options(self.path)
        for name in _FILES:
            (self.path / name).unlink(missing_ok=True)
            (self.path / name.replace(".", ".new.")).unlink(missing_ok=True)
            for leftover in self.path.glob(f".{name}.*.partial"):
                leftover.unlink()

    def write_config(self, settings: Settings, facts: Mapping[str, Any]) -> None:
        config = {
            "format": _RUN,
            "format_version": _VERSION if settings.secure else 1,
            "settings": settings.to_config(),
            "versions": {"fedkr": __version__} | {n: version(n) for n in ("flwr", "numpy")},
            **facts,
        }
        write_text(self.path / "config.json", json.dumps(config, indent=2) + "\n")

    def read_config(self) -> dict[str, Any]:
        path = self.path / "config.json"
        if not path.is_file():
            raise FedkrError(
                f"{self.path} is no run folder: it has no config.json. Check the path."
            )
        return read_versioned_json(path, _RUN, _VERSION)

    def write_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        header = list({key: None for row in rows for key in row})
        lines = [[row.get(key) for key in header] for row in rows]
        self._write_past_locks(name, lambda path: write_csv(path, header, lines))

    def remove(self, name: str) -> None:
        with suppress(PermissionError):  # a spreadsheet has it open
            (self.path / name).unlink(missing_ok=True)

    def write_text(self, name: str, text: str) -> None:
        self._write_past_locks(name, lambda path: write_text(path, text))

    def _write_past_locks(self, name: str, write: Callable[[Path], None]) -> None:
        """Windows lets nobody replace a file that a spreadsheet has open."""
        path = self.path / name
        beside = path.with_name(f"{path.stem}.new{path.suffix}")
        try:
            write(path)
        except PermissionError:
            first = not beside.exists()
            write(beside)
            if first:
                note(f"{path} is open in another program, so {beside.name} stands in for it.")
        else:
            with suppress(PermissionError):
                beside.unlink(missing_ok=True)

    def write_checkpoint(self, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        path = self.path / "checkpoint.npz"
        write_versioned_npz(path, _CHECKPOINT, _CHECKPOINT_VERSION, header, arrays)

    def write_start(self, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        write_versioned_npz(self.path / START_FILE, _START, _START_VERSION, header, arrays)

    def read_start(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        """What a start that was stopped had learnt."""
        path = self.path / START_FILE
        return read_versioned_npz(path, _START, _START_VERSION) if path.exists() else None

    def read_checkpoint(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        path = self.path / "checkpoint.npz"
        return read_versioned_npz(path, _CHECKPOINT, _CHECKPOINT_VERSION) if path.exists() else None


def settings_fixed_on_resume(settings: Settings) -> Config:
    """The settings that a resume must keep.

    More rounds must not move the end of pretraining, and a plug-in's file may move. The data is
    known by its digest, and the bounds are compared by their values.
    """
    fixed: Config = {"strategy": settings.strategy_name, "scale": settings.resolved_scale}
    fixed |= {"pretrain-rounds": settings.last_pretrain_round} if settings.is_deep else {}
    free = config_keys_with(OptionTrait.MAY_CHANGE_ON_RESUME, Settings)
    return {key: value for key, value in (settings.to_config() | fixed).items() if key not in free}


def default_run_name(settings: Settings) -> str:
    data = Path(settings.data).stem or "data"
    return f"{data}-{settings.strategy_name}-{settings.budget or settings.sets}"
