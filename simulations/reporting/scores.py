"""Define the scores by which runs are drawn and summed up."""

from typing import NamedTuple

import pandas as pd

from fedkr.errors import FedkrError, format_list
from fedkr.notes import note
from fedkr.queries.scores import OBJECTIVE_NAMES
from simulations.method_names import method_title


class ScoreSpec(NamedTuple):
    """A score's spec says where the results have it, and how tables and figures name it."""

    column: str  # of `with_per_row_scores`
    title: str
    axis_label: str
    hint_if_missing: str = ""  # what a run that lacks it must do
    lower_is_better: bool = False


_NEEDS_LABELS = "That needs labels, as from --label, and no --score inertia"
SCORE_SPECS = {
    "inertia": ScoreSpec(
        "per_row",
        "Inertia",
        "Inertia per row (lower is better)",
        lower_is_better=True,
    ),
    "holdout_inertia": ScoreSpec(
        "holdout_per_row",
        "Held out",
        "Inertia per held-out row (lower is better)",
        "It has no held-out rows. Run it with --holdout 0.2",
        lower_is_better=True,
    ),
    "nmi": ScoreSpec("nmi", "NMI", "NMI (higher is better)", _NEEDS_LABELS),
    "ari": ScoreSpec("ari", "ARI", "ARI (higher is better)", _NEEDS_LABELS),
    "acc": ScoreSpec("acc", "ACC", "ACC (higher is better)", _NEEDS_LABELS),
    "purity": ScoreSpec("purity", "Purity", "Purity (higher is better)", _NEEDS_LABELS),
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
    """Return the rounds that have a model, with the sums over rows as figures for one row.

    The inertia's is `per_row`. The bytes both ways are added too, as `bytes_total`.
    """
    scored = results.dropna(subset="inertia")
    if "holdout_inertia" in scored:
        scored = scored.assign(holdout_per_row=scored.holdout_inertia / scored.holdout_rows)
    if objectives := [name for name in OBJECTIVE_NAMES if name in scored]:
        scored = scored.assign(objective_per_row=scored[objectives].mean(axis=1) / scored.rows)
    return scored.assign(
        bytes_total=scored.bytes_down + scored.bytes_up,
        per_row=scored.inertia / scored.rows,
    )


def keep_methods_with_score(results: pd.DataFrame, score_name: str) -> pd.DataFrame:
    """Keep the methods that have that score, and name the others in a note.

    It is an error if no method has it.
    """
    score = SCORE_SPECS[score_name]
    scored = with_per_row_scores(results).reindex(columns=["method", score.column])
    counts = scored.groupby("method", sort=False)[score.column].count()
    lacking = [str(method) for method, count in counts.items() if not count]

    titles = format_list([method_title(method) for method in lacking])
    message = f"There is no {score_name} for {titles}. {score.hint_if_missing}."
    if len(lacking) == len(counts):
        raise FedkrError(message)
    if lacking:
        note(f"{message} The figure leaves that out.")
    return results[~results.method.isin(lacking)]
