"""The scores by which runs are drawn and summed up."""

from typing import NamedTuple

import pandas as pd

from fedkr.errors import FedkrError, format_list
from fedkr.notes import note
from fedkr.queries.scores import OBJECTIVE_NAMES
from simulations.method_names import method_title


class ScoreSpec(NamedTuple):
    column: str  # of `with_per_row_scores`
    title: str
    axis_label: str
    hint_if_missing: str = ""  # what a run that lacks it must do
    lower_is_better: bool = False


_LABELS = "That needs labels, as from --label, and no --score inertia"
SCORE_SPECS = {
    "inertia": ScoreSpec("per_row", "Inertia", "Inertia per row (lower is better)", "", True),
    "holdout_inertia": ScoreSpec(
        "holdout_per_row",
        "Held out",
        "Inertia per held-out row (lower is better)",
        "It has no held-out rows. Run it with --holdout 0.2",
        True,
    ),
    "nmi": ScoreSpec("nmi", "NMI", "NMI (higher is better)", _LABELS),
    "ari": ScoreSpec("ari", "ARI", "ARI (higher is better)", _LABELS),
    "acc": ScoreSpec("acc", "ACC", "ACC (higher is better)", _LABELS),
    "purity": ScoreSpec("purity", "Purity", "Purity (higher is better)", _LABELS),
    "silhouette": ScoreSpec(
        "silhouette",
        "Silhouette",
        "Silhouette of squared distances (higher is better)",
        "Only a comparison's last rounds have it",
    ),
    "objective": ScoreSpec(
        "objective_per_row",
        "Objective",
        "The method's own objective, per row",
        "Only fuzzy, mixture and some plug-ins have one",
    ),
}


def with_per_row_scores(results: pd.DataFrame) -> pd.DataFrame:
    """The rounds that have a model, with the totals over rows as figures for one row."""
    scored = results.dropna(subset="inertia")
    if "holdout_inertia" in scored:
        scored = scored.assign(holdout_per_row=scored.holdout_inertia / scored.holdout_rows)
    if own := [name for name in OBJECTIVE_NAMES if name in scored]:
        scored = scored.assign(objective_per_row=scored[own].mean(axis=1) / scored.rows)
    return scored.assign(
        bytes_total=scored.bytes_down + scored.bytes_up, per_row=scored.inertia / scored.rows
    )


def keep_methods_with_score(results: pd.DataFrame, name: str) -> pd.DataFrame:
    """The methods that have that score. A note names the others."""
    score = SCORE_SPECS[name]
    scored = with_per_row_scores(results).reindex(columns=["method", score.column])
    counts = scored.groupby("method", sort=False)[score.column].count()
    lacking = [str(method) for method, count in counts.items() if not count]
    said = f"There is no {name} for {format_list(list(map(method_title, lacking)))}. {score.hint_if_missing}."
    if len(lacking) == len(counts):
        raise FedkrError(said)
    if lacking:
        note(f"{said} The figure leaves that out.")
    return results[~results.method.isin(lacking)]
