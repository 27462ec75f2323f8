"""What `simulate` and `serve` print of a run."""

import math
from pathlib import Path
from typing import Any

from fedkr.errors import format_list
from fedkr.queries.scores import OBJECTIVE_NAMES, logged_inertia
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import PROFILE_FILE, RunFolder
from fedkr.storage.study_results import Study
from fedkr.study.verdicts import describe_disagreement, explain_choice
from simulations.reporting.formatting import (
    PREPARED_INERTIA_NOTE,
    inertia_line,
    label_score_format,
    labels_line,
    likelihood_line,
    print_table,
    privacy_line,
    readable_bytes,
    readable_number,
    study_sizes_table,
)

_STILL, _IDLE_ROUNDS = 0.001, 10


def progress_message(row: dict[str, Any]) -> str:
    if row["inertia"] is None:
        return "pretraining"
    return f"{'noisy ' * _is_noisy(row)}inertia {readable_number(row['inertia'])}"


def _is_noisy(row: dict[str, Any]) -> bool:
    return "epsilon_spent" in row and "noisy_inertia" not in row


def _settled(rows: list[dict[str, Any]]) -> dict[str, Any] | None:
    """The round after which inertia gained next to nothing, if that was most of the run."""
    whole = [row for row in rows if row["coverage"] == 1 and row["inertia"] is not None]
    if not whole or rows[-1].keys() & set(OBJECTIVE_NAMES):
        return None
    least = min(map(logged_inertia, whole))
    reached = next(row for row in whole if logged_inertia(row) <= least * (1 + _STILL))
    idle = whole[-1]["round"] - reached["round"]
    return reached if idle >= max(_IDLE_ROUNDS, rows[-1]["round"] / 2) else None


def print_study(study: Study | None, profile: str) -> None:
    """`profile` says where that is, if there is one."""
    if study is None:
        return
    size = study.result_for()
    for which, scores in enumerate(size.label_scores[1:4], 1):
        print(labels_line(scores, f"  set {which}", label_score_format(study)))
    if size.site_association:
        whole, *by_set = (f"{own:.2f}" for own in size.site_association)
        each = f", and of each set {format_list(by_set)}" if by_set else ""
        print(f"sites    Cramér's V of site and cluster {whole}{each}")
    if size.moved:
        each = format_list([f"{at}: {own:.3g}" for at, own in enumerate(size.moved)], 12)
        usual = (
            f"; a row lies {math.sqrt(size.inertia / study.rows):.3g} from its centre"
            if size.inertia
            else ""
        )
        print(f"moved    {each}{usual}")
    if len(study.sizes) > 1 or study.resamples:
        print()
        print_table(*study_sizes_table(study))
        print(
            f"{explain_choice(study)} {describe_disagreement(study)}\n" if study.criterion else ""
        )
    if size.profile:
        print(f"profile  {profile}")


def print_run_summary(settings: Settings, rows: list[dict[str, Any]], folder: str) -> None:
    last, config = rows[-1], RunFolder(folder).read_config()
    count = last["rows"] if settings.epsilon else config["rows"]  # a simulation knows the truth
    print(
        f"{settings.strategy_name} {config['sets']} {settings.aggregator}, "
        f"{config['search']} search: "
        f"{config['clients']:,} clients, {count:,} rows, {len(rows)} round{'s' * (len(rows) > 1)} "
        f"in {last['seconds']:.1f} s"
    )
    print(inertia_line(last["inertia"], last["rows"]) + ", with noise" * _is_noisy(last))
    if "objective" in last:
        print(f"own      {readable_number(last['objective'])}, the method's objective")
    if "log_likelihood" in last:
        print(likelihood_line(last["log_likelihood"], last["rows"]))
    if settings.uses_handwriting_features:
        print(f"         {PREPARED_INERTIA_NOTE}")
    if "holdout_inertia" in last:
        held = inertia_line(last["holdout_inertia"], last["holdout_rows"], "held out")
        print(f"{held}, {last['holdout_rows']:,} rows")
    print(
        f"bytes    {readable_bytes(last['bytes_down'])} down, {readable_bytes(last['bytes_up'])} up"
    )
    if (settled := _settled(rows)) and not settings.epsilon:
        sent = readable_bytes(settled["bytes_down"] + settled["bytes_up"])
        print(f"settled  at round {settled['round']}, after {sent}; --tol 1e-4 ends a settled run")
    if "ari" in last:
        print(labels_line(last))
    print_study(SavedModel.load(folder).study, str(Path(folder, PROFILE_FILE)))
    if protected := privacy_line(config):
        print(f"privacy  {protected}")
    if partial := sum(row["coverage"] < 1 or bool(row["missing"]) for row in rows):
        print(f"partial  {partial} rounds cover only some clients; see rounds.csv")
    print(f"saved    {folder}")
