"""Read what a report is about: a run folder or a model file, and all that is known of its fit."""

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
from fedkr.study.suppression import average_hidden_counts, suppressed_in_list
from simulations.reporting.saved_runs import read_cluster_sizes, read_run_csv


@dataclass(frozen=True)
class ReportedFit:
    """A reported fit holds a model and all that is known of it. What is not known is None."""

    name: str
    saved: SavedModel
    # Has the columns `cluster` and `rows`. The `hidden_cells` all have the mean of their sizes.
    cluster_sizes: pd.DataFrame | None = None
    n_rows: float | None = None
    inertia: float | None = None
    # The inertia about the mean of all the rows.
    total_inertia: float | None = None
    # The sizes that --sets auto tried, with the columns `sets`, `inertia` and `bic`.
    tried_sets: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    n_sites: int = 1
    # No count under this is shown.
    min_published: int = 1
    # The clusters whose sizes are not shown.
    hidden_cells: frozenset[int] = frozenset()
    # The scores against the labels, as in a study: of the cells, and then of each of several sets.
    label_scores: list[dict[str, float]] = field(default_factory=list)

    # The other fields describe a federated run.
    folder: Path | None = None
    config: dict[str, Any] = field(default_factory=dict)
    rounds: pd.DataFrame | None = None
    # Has the columns `client`, `cluster` and `rows`. A blank count is NaN.
    by_site: pd.DataFrame | None = None
    # The share of the rows that the last round scored.
    coverage: float = 1.0
    has_noisy_sizes: bool = False

    @property
    def size_findings(self) -> SizeResult | None:
        """Return what the study has found of this model, or None without a study."""
        study = self.saved.study
        return study.result_for(self.saved.model.sizes) if study else None

    @property
    def is_unchosen_size(self) -> bool:
        """Say whether the study has chosen another model, which is what the rounds were about."""
        study = self.saved.study
        return study is not None and self.size_findings is not study.result_for()

    @property
    def is_partial(self) -> bool:
        """Say whether the last round missed some of the rows."""
        return self.coverage < 1

    @property
    def is_private(self) -> bool:
        """Say whether this is the folder of a run under --epsilon."""
        return "privacy" in self.config

    @property
    def is_noisy(self) -> bool:
        """Say whether `n_rows` and `inertia` carry the noise of --epsilon."""
        privacy = self.config.get("privacy") or self.saved.details.get("privacy")
        return isinstance(privacy, dict) and not privacy.get("simulated")


def read_reported_fit(path: str | Path, sets: str | None = None) -> ReportedFit:
    """Read a run folder or a model file, and hide the sizes that may not be published.

    `sets` picks another size of its study than the chosen one.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FedkrError(
            f"There is no {str(path)!r}. Give a run folder, a comparison or a model file."
        )
    if not path.is_dir() and not zipfile.is_zipfile(path):
        raise FedkrError(
            f"{path} is no model file, or is damaged. Give a run folder, a comparison or a model."
        )

    fit = _read_run_folder(path) if path.is_dir() else _read_model_file(path)
    sizes = fit.cluster_sizes
    if sizes is not None and not _are_valid_sizes(sizes, fit.saved.model.cells):
        raise FedkrError(f"The cluster sizes in {path} do not fit its model. Copy it again.")

    fit = replace(fit, saved=fit.saved.select_size(sets))
    if sizes is not None:
        fit = _with_sizes(fit, sizes, fit.n_rows or 0)
    if fit.saved.study:
        fit = _with_study_results(fit, fit.saved.study)
    return _with_small_sizes_hidden(fit)


def read_budget_spent(path: Path) -> dict[str, float]:
    """Read the ε, ρ and δ that a run has spent from its privacy.json.

    That file is written before each release, and config.json only at the start and the end.
    """
    record = read_spending(path)
    return {key: float(record[key]) for key in ("epsilon_spent", "rho_spent", "delta")}


def _read_run_folder(path: Path) -> ReportedFit:
    config = RunFolder(path).read_config()
    rounds = read_run_csv(path / "rounds.csv")
    last_round = rounds.iloc[-1]
    sizes = read_cluster_sizes(path)
    if pd.isna(last_round.inertia):
        raise FedkrError(f"{path} has no clusters yet. Let it finish pretraining, with --resume.")
    if "privacy" in config and not config["finished"]:
        config["privacy"] |= read_budget_spent(path / "privacy.json")

    settings = config["settings"]
    is_auto = settings.get("sets") == "auto"
    has_noisy_sizes = sizes is None and config["finished"] and bool(config.get("noisy_clusters"))
    default_min_published = 1 if "privacy" in config else settings.get("min-cluster-size", 1)
    min_published = config.get("least_published", default_min_published)
    if has_noisy_sizes:
        sizes = pd.DataFrame(config["noisy_clusters"], columns=["cluster", "rows"])
        sizes["rows"] = sizes.rows.mask(sizes.rows < min_published)

    return ReportedFit(
        name=path.resolve().name,
        saved=SavedModel.load(path),
        cluster_sizes=sizes,
        n_rows=float(last_round.rows),
        inertia=float(last_round.inertia),
        total_inertia=config["variance"] * float(last_round.rows) if "variance" in config else None,
        tried_sets=_read_tried_sets(path / "sets.csv") if is_auto else None,
        notes=_read_notes(path / "notes.txt"),
        n_sites=config["clients"],
        min_published=min_published,
        label_scores=_label_scores(last_round),
        folder=path,
        config=config,
        rounds=rounds,
        by_site=_read_site_clusters(path / SITE_CLUSTERS_FILE, sizes),
        coverage=float(last_round.get("coverage", 1)),
        has_noisy_sizes=has_noisy_sizes,
    )


def _read_tried_sets(path: Path) -> pd.DataFrame | None:
    return read_run_csv(path, {"inertia", "bic"}) if path.exists() else None


def _read_notes(path: Path) -> list[str]:
    return path.read_text("utf-8", "replace").splitlines() if path.exists() else []


def _label_scores(last_round: pd.Series) -> list[dict[str, float]]:
    if pd.isna(last_round.get("ari")):
        return []
    return [{name: last_round[name] for name in METRICS}]


def _read_site_clusters(path: Path, sizes: pd.DataFrame | None) -> pd.DataFrame | None:
    """Read each site's rows in each cluster, or return None if they are not known.

    A table that does not add up to the `sizes` was left behind by an earlier run, and is ignored.
    """
    if sizes is None or not path.exists():
        return None
    table = read_run_csv(path, {"cluster", "rows"})

    # A cluster with a blank has no total, and its difference is NaN, which `any` skips.
    totals = table.groupby("cluster").rows.agg(lambda counts: counts.sum(skipna=False))
    differences = totals - sizes.set_index("cluster").rows
    has_same_clusters = set(totals.index) == set(sizes.cluster)
    return table if has_same_clusters and not differences.any() else None


def _read_model_file(path: Path) -> ReportedFit:
    saved = SavedModel.load(path)
    summary = saved.details.get("found", {})
    try:
        sizes = pd.DataFrame(summary.get("clusters"), columns=["cluster", "rows"], dtype="int64")
        tried = pd.DataFrame(summary.get("tried"), columns=["sets", "inertia", "bic"])
        tried_types = {"sets": str, "inertia": float, "bic": float}
        return ReportedFit(
            name=path.name,
            saved=saved,
            cluster_sizes=sizes if len(sizes) else None,
            n_rows=_float_or_none(summary.get("rows")),
            inertia=_float_or_none(saved.details.get("inertia_")),
            total_inertia=_float_or_none(summary.get("total_inertia")),
            tried_sets=tried.astype(tried_types) if len(tried) else None,
            min_published=int(summary.get("floor", 1)),
            notes=list(map(str, summary.get("notes", ()))),
        )
    except (ValueError, TypeError, AttributeError, OverflowError):
        raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.") from None


def _float_or_none(number: Any) -> float | None:
    return None if number is None else float(number)


def _are_valid_sizes(sizes: pd.DataFrame, n_cells: int) -> bool:
    """Say whether each cluster is a cell of the model, and has some rows or a blank."""
    return sizes.cluster.between(0, n_cells - 1).all() and not (sizes.rows <= 0).any()


def _with_sizes(fit: ReportedFit, sizes: pd.DataFrame, n_rows: float) -> ReportedFit:
    """Set the clusters' sizes. Blank ones are hidden, and share the rows that the others leave."""
    is_blank = sizes.rows.isna()
    n_rows_left = max(n_rows - sizes.rows.sum(), 1)
    mean_size = n_rows_left / max(is_blank.sum(), 1)
    hidden_cells = frozenset(sizes.cluster[is_blank].tolist())
    return replace(fit, cluster_sizes=sizes.fillna({"rows": mean_size}), hidden_cells=hidden_cells)


def _with_study_results(fit: ReportedFit, study: Study) -> ReportedFit:
    """Add what only the study knows. For another size, or in a site's copy, that is all."""
    size = study.result_for(fit.saved.model.sizes)
    if fit.is_unchosen_size:
        fit = _without_chosen_size(fit, study)

    study_has_sizes = any(n_rows != 0 for n_rows in size.rows)  # noise can leave none
    needs_sizes = fit.cluster_sizes is None or fit.is_partial or "privacy" in fit.saved.details
    if study_has_sizes and needs_sizes:
        fit = _with_study_sizes(fit, study, size)

    if fit.total_inertia is None and fit.n_rows == study.rows:
        fit = replace(fit, total_inertia=study.total_inertia)
    notes = [*verdicts.diagnostics(study, size), *fit.notes]
    return replace(
        fit,
        n_rows=fit.n_rows or study.rows,
        notes=list(dict.fromkeys(notes)),
        n_sites=study.sites,
        min_published=study.min_published,
        label_scores=size.label_scores or fit.label_scores,
    )


def _without_chosen_size(fit: ReportedFit, study: Study) -> ReportedFit:
    """Drop the figures and notes that hold only for the size that the study has chosen."""
    chosen_notes = set(verdicts.diagnostics(study, study.result_for()))
    return replace(
        fit,
        notes=[note for note in fit.notes if note not in chosen_notes],
        label_scores=[],
        has_noisy_sizes=False,
        cluster_sizes=None,
        inertia=None,
        by_site=None,
        hidden_cells=frozenset(),
    )


def _with_study_sizes(fit: ReportedFit, study: Study, size: SizeResult) -> ReportedFit:
    """Take the clusters' sizes from the study, and without noise its rows and inertia too."""
    counts = np.array(size.rows, float)  # a suppressed count becomes NaN
    sizes = pd.DataFrame({"cluster": np.flatnonzero(counts), "rows": counts[counts != 0]})
    fit = _with_sizes(fit, sizes, study.rows)

    has_noisy_sizes = "privacy" in fit.saved.details
    fit = replace(fit, by_site=None, has_noisy_sizes=has_noisy_sizes, coverage=1.0)
    if has_noisy_sizes:
        return fit
    return replace(fit, n_rows=study.rows, inertia=size.inertia)


def _with_small_sizes_hidden(fit: ReportedFit) -> ReportedFit:
    """Hide each size under `min_published`, and any that would give such a size away.

    They are replaced by their mean, so that no part of the page gets them. Sizes that came with
    blanks, or with noise, stay as they are.
    """
    if fit.cluster_sizes is None or fit.hidden_cells or fit.has_noisy_sizes:
        return fit
    counts = fit.cluster_sizes.rows.to_numpy(float)
    is_hidden = suppressed_in_list(counts, fit.min_published)
    hidden_cells = frozenset(fit.cluster_sizes.cluster[is_hidden].tolist())
    sizes = fit.cluster_sizes.assign(rows=average_hidden_counts(counts, is_hidden))
    return replace(fit, cluster_sizes=sizes, hidden_cells=hidden_cells)
