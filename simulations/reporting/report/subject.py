"""What a report is about: a run folder or a model file, and all that is known of its fit."""

import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from fedkr.errors import FedkrError
from fedkr.privacy.spending import read_spending
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import SITE_CLUSTERS, RunFolder
from simulations.reporting.saved_runs import cluster_sizes, read_table

FEW_ROWS = 5  # a cluster of fewer describes rows, and no group


@dataclass(frozen=True)
class Subject:
    name: str
    saved: SavedModel
    sizes: pd.DataFrame | None = None  # cluster, rows
    rows: float | None = None
    inertia: float | None = None
    total_inertia: float | None = None  # about the rows' mean
    tried: pd.DataFrame | None = None  # by --sets auto: sets, inertia, bic
    notes: list[str] = field(default_factory=list)
    # The others are a run's.
    folder: Path | None = None
    config: dict[str, Any] = field(default_factory=dict)
    rounds: pd.DataFrame | None = None
    by_site: pd.DataFrame | None = None  # client, cluster, rows
    coverage: float = 1.0  # the share of the rows that the last round scored
    noisy_sizes: bool = False

    @property
    def partial(self) -> bool:
        return self.coverage < 1

    @property
    def private(self) -> bool:
        """Whether it is a run under --epsilon."""
        return "privacy" in self.config

    @property
    def noisy(self) -> bool:
        """Whether its rows and inertia carry the noise of --epsilon."""
        return self.private and not self.config["privacy"]["simulated"]


def read_subject(path: str | Path) -> Subject:
    path = Path(path).expanduser()
    if not path.exists():
        raise FedkrError(
            f"There is no {str(path)!r}. Give a run folder, a comparison or a model file."
        )
    if not path.is_dir() and not zipfile.is_zipfile(path):
        raise FedkrError(
            f"{path} is no model file, or is damaged. Give a run folder, a comparison or a model."
        )
    subject = _run(path) if path.is_dir() else _model(path)
    if (sizes := subject.sizes) is not None and not (
        sizes.cluster.between(0, subject.saved.model.cells - 1).all() and (sizes.rows > 0).all()
    ):
        raise FedkrError(f"The cluster sizes in {path} do not fit its model. Copy it again.")
    return subject


def _run(path: Path) -> Subject:
    config, rounds = RunFolder(path).config(), read_table(path / "rounds.csv")
    last, sizes, notes = rounds.iloc[-1], cluster_sizes(path), path / "notes.txt"
    if pd.isna(last.inertia):
        raise FedkrError(f"{path} has no clusters yet. Let it finish pretraining, with --resume.")
    if "privacy" in config and not config["finished"]:
        config["privacy"] |= budget_spent(path / "privacy.json")
    tried = path / "sets.csv"
    noisy_sizes = sizes is None and config["finished"] and bool(config.get("noisy_clusters"))
    if noisy_sizes:
        sizes = pd.DataFrame(config["noisy_clusters"], columns=["cluster", "rows"])
    return Subject(
        path.resolve().name,
        SavedModel.load(path),
        sizes,
        float(last.rows),
        float(last.inertia),
        config["variance"] * float(last.rows) if "variance" in config else None,
        read_table(tried, {"inertia", "bic"}) if tried.exists() else None,
        notes.read_text("utf-8", "replace").splitlines() if notes.exists() else [],
        path,
        config,
        rounds,
        _by_site(path / SITE_CLUSTERS, sizes),
        float(last.get("coverage", 1)),
        noisy_sizes,
    )


def budget_spent(path: Path) -> dict[str, float]:
    """This file is written before each release, and config.json only at the start and the end."""
    record = read_spending(path)
    return {key: float(record[key]) for key in ("epsilon_spent", "rho_spent", "delta")}


def _by_site(path: Path, sizes: pd.DataFrame | None) -> pd.DataFrame | None:
    """None also for a table that an earlier run has left behind."""
    if sizes is None or not path.exists():
        return None
    table = read_table(path, {"cluster", "rows"})
    totals = table.groupby("cluster").rows.sum().to_dict()
    return table if totals == sizes.set_index("cluster").rows.to_dict() else None


def _model(path: Path) -> Subject:
    saved = SavedModel.load(path)
    found, subject = saved.details.get("found", {}), Subject(path.name, saved)
    try:
        sizes = pd.DataFrame(found.get("clusters"), columns=["cluster", "rows"], dtype="int64")
        tried = pd.DataFrame(found.get("tried"), columns=["sets", "inertia", "bic"])
        numbers = found.get("rows"), saved.details.get("inertia_"), found.get("total_inertia")
        rows, inertia, total = (None if number is None else float(number) for number in numbers)
        return replace(
            subject,
            sizes=sizes if len(sizes) else None,
            rows=rows,
            inertia=inertia,
            total_inertia=total,
            tried=tried.astype({"sets": str, "inertia": float, "bic": float})
            if len(tried)
            else None,
            notes=list(map(str, found.get("notes", ()))),
        )
    except (ValueError, TypeError, AttributeError, OverflowError):
        raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.") from None
