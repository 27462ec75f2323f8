"""What a report is about: a run folder or a model file, and all that is known of its fit."""

import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fedkr.core.metrics import METRICS
from fedkr.errors import FedkrError
from fedkr.privacy.run_spending import read_spending
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import SITE_CLUSTERS_FILE, RunFolder
from fedkr.storage.study_results import SizeResult, Study
from fedkr.study import verdicts
from fedkr.study.suppression import suppressed_in_list
from simulations.reporting.saved_runs import read_cluster_sizes, read_run_csv


@dataclass(frozen=True)
class ReportedFit:
    name: str
    saved: SavedModel
    cluster_sizes: pd.DataFrame | None = (
        None  # cluster, rows; those that are `hidden` have their mean
    )
    n_rows: float | None = None
    inertia: float | None = None
    total_inertia: float | None = None  # about the rows' mean
    tried_sets: pd.DataFrame | None = None  # by --sets auto: sets, inertia, bic
    notes: list[str] = field(default_factory=list)
    n_sites: int = 1
    min_published: int = 1  # under which no count is shown
    hidden_cells: frozenset[int] = frozenset()  # the cells whose sizes are not
    label_scores: list[dict[str, float]] = field(default_factory=list)  # as a study's
    # The others are a run's.
    folder: Path | None = None
    config: dict[str, Any] = field(default_factory=dict)
    rounds: pd.DataFrame | None = None
    by_site: pd.DataFrame | None = None  # client, cluster, rows; a blank count is NaN
    coverage: float = 1.0  # the share of the rows that the last round scored
    has_noisy_sizes: bool = False

    @property
    def size_findings(self) -> SizeResult | None:
        """What the study has found of this model."""
        return self.saved.study.result_for(self.saved.model.sizes) if self.saved.study else None

    @property
    def is_unchosen_size(self) -> bool:
        """Whether it is not the model that the study has chosen, and the rounds were about."""
        return bool(self.saved.study and self.size_findings is not self.saved.study.result_for())

    @property
    def is_partial(self) -> bool:
        return self.coverage < 1

    @property
    def is_private(self) -> bool:
        """Whether it is a run under --epsilon."""
        return "privacy" in self.config

    @property
    def is_noisy(self) -> bool:
        """Whether its rows and inertia carry the noise of --epsilon."""
        privacy = self.config.get("privacy") or self.saved.details.get("privacy")
        return isinstance(privacy, dict) and not privacy.get("simulated")


def read_reported_fit(path: str | Path, sets: str | None = None) -> ReportedFit:
    """`sets` picks another size of its study."""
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
    if (sizes := subject.cluster_sizes) is not None and not (
        sizes.cluster.between(0, subject.saved.model.cells - 1).all()
        and not (sizes.rows <= 0).any()
    ):
        raise FedkrError(f"The cluster sizes in {path} do not fit its model. Copy it again.")
    subject = replace(subject, saved=subject.saved.select_size(sets))
    if sizes is not None:
        subject = _with_sizes(subject, sizes, subject.n_rows or 0)
    return _suppressed(_studied(subject, subject.saved.study) if subject.saved.study else subject)


def _studied(subject: ReportedFit, study: Study) -> ReportedFit:
    """With what only the study knows: all there is of another size, and in a site's copy."""
    size = study.result_for(subject.saved.model.sizes)
    if subject.is_unchosen_size:
        chosen = set(verdicts.diagnostics(study, study.result_for()))
        notes = [own for own in subject.notes if own not in chosen]
        unknown: dict[str, Any] = dict.fromkeys(("cluster_sizes", "inertia", "by_site"))
        unknown["hidden_cells"] = frozenset()
        subject = replace(subject, notes=notes, label_scores=[], has_noisy_sizes=False, **unknown)
    if any(rows != 0 for rows in size.rows) and (  # noise can leave none
        subject.cluster_sizes is None or subject.is_partial or "privacy" in subject.saved.details
    ):
        counts = np.array(size.rows, float)
        sizes = pd.DataFrame({"cluster": np.flatnonzero(counts), "rows": counts[counts != 0]})
        subject = _with_sizes(subject, sizes, study.rows)
        noisy = "privacy" in subject.saved.details
        subject = replace(subject, by_site=None, has_noisy_sizes=noisy, coverage=1.0)
        subject = subject if noisy else replace(subject, n_rows=study.rows, inertia=size.inertia)
    if subject.total_inertia is None and subject.n_rows == study.rows:
        subject = replace(subject, total_inertia=study.total_inertia)
    return replace(
        subject,
        n_rows=subject.n_rows or study.rows,
        notes=list(dict.fromkeys([*verdicts.diagnostics(study, size), *subject.notes])),
        n_sites=study.sites,
        min_published=study.min_published,
        label_scores=size.label_scores or subject.label_scores,
    )


def _with_sizes(subject: ReportedFit, sizes: pd.DataFrame, rows: float) -> ReportedFit:
    """Those that are blank share what the others leave of the `rows`."""
    hidden = sizes.rows.isna()
    mean = max(rows - sizes.rows.sum(), 1) / max(hidden.sum(), 1)
    cells = frozenset(sizes.cluster[hidden].tolist())
    return replace(subject, cluster_sizes=sizes.fillna({"rows": mean}), hidden_cells=cells)


def _suppressed(subject: ReportedFit) -> ReportedFit:
    """No part of the page gets a size under the floor, or one that would give such a size away."""
    if subject.cluster_sizes is None or subject.hidden_cells or subject.has_noisy_sizes:
        return subject
    rows = subject.cluster_sizes.rows.to_numpy(float, copy=True)
    if (hidden := suppressed_in_list(rows, subject.min_published)).any():
        rows[hidden] = rows[hidden].mean()
    cells = frozenset(subject.cluster_sizes.cluster[hidden].tolist())
    return replace(
        subject, cluster_sizes=subject.cluster_sizes.assign(rows=rows), hidden_cells=cells
    )


def _run(path: Path) -> ReportedFit:
    config, rounds = RunFolder(path).read_config(), read_run_csv(path / "rounds.csv")
    last, sizes, notes = rounds.iloc[-1], read_cluster_sizes(path), path / "notes.txt"
    if pd.isna(last.inertia):
        raise FedkrError(f"{path} has no clusters yet. Let it finish pretraining, with --resume.")
    if "privacy" in config and not config["finished"]:
        config["privacy"] |= read_budget_spent(path / "privacy.json")
    tried, by_bic = path / "sets.csv", config["settings"].get("sets") == "auto"
    noisy_sizes = sizes is None and config["finished"] and bool(config.get("noisy_clusters"))
    floor = 1 if "privacy" in config else config["settings"].get("min-cluster-size", 1)
    floor = config.get("least_published", floor)
    if noisy_sizes:
        sizes = pd.DataFrame(config["noisy_clusters"], columns=["cluster", "rows"])
        sizes["rows"] = sizes.rows.mask(sizes.rows < floor)
    return ReportedFit(
        path.resolve().name,
        SavedModel.load(path),
        sizes,
        float(last.rows),
        float(last.inertia),
        config["variance"] * float(last.rows) if "variance" in config else None,
        read_run_csv(tried, {"inertia", "bic"}) if by_bic and tried.exists() else None,
        notes.read_text("utf-8", "replace").splitlines() if notes.exists() else [],
        config["clients"],
        floor,
        frozenset(),
        [{name: last[name] for name in METRICS}] if pd.notna(last.get("ari")) else [],
        path,
        config,
        rounds,
        _by_site(path / SITE_CLUSTERS_FILE, sizes),
        float(last.get("coverage", 1)),
        noisy_sizes,
    )


def read_budget_spent(path: Path) -> dict[str, float]:
    """This file is written before each release, and config.json only at the start and the end."""
    record = read_spending(path)
    return {key: float(record[key]) for key in ("epsilon_spent", "rho_spent", "delta")}


def _by_site(path: Path, sizes: pd.DataFrame | None) -> pd.DataFrame | None:
    """None also for a table that an earlier run has left behind."""
    if sizes is None or not path.exists():
        return None
    table = read_run_csv(path, {"cluster", "rows"})
    totals = table.groupby("cluster").rows.agg(lambda own: own.sum(skipna=False))
    differences = totals - sizes.set_index("cluster").rows
    return table if set(totals.index) == set(sizes.cluster) and not differences.any() else None


def _model(path: Path) -> ReportedFit:
    saved = SavedModel.load(path)
    found, subject = saved.details.get("found", {}), ReportedFit(path.name, saved)
    try:
        sizes = pd.DataFrame(found.get("clusters"), columns=["cluster", "rows"], dtype="int64")
        tried = pd.DataFrame(found.get("tried"), columns=["sets", "inertia", "bic"])
        numbers = found.get("rows"), saved.details.get("inertia_"), found.get("total_inertia")
        rows, inertia, total = (None if number is None else float(number) for number in numbers)
        return replace(
            subject,
            cluster_sizes=sizes if len(sizes) else None,
            n_rows=rows,
            inertia=inertia,
            total_inertia=total,
            tried_sets=tried.astype({"sets": str, "inertia": float, "bic": float})
            if len(tried)
            else None,
            min_published=int(found.get("floor", 1)),
            notes=list(map(str, found.get("notes", ()))),
        )
    except (ValueError, TypeError, AttributeError, OverflowError):
        raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.") from None
