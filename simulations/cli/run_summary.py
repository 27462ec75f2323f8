"""Print the progress and the summary of a run, for `simulate` and `serve`.

`fit` shares the part on the study. A record is one round's row of rounds.csv.
"""

import math
from pathlib import Path
from typing import Any

from fedkr.errors import format_list
from fedkr.limits import parse_sets
from fedkr.queries.scores import OBJECTIVE_NAMES, logged_inertia
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import PROFILE_FILE, RunFolder
from fedkr.storage.study_results import Study
from fedkr.study.verdicts import describe_disagreement, explain_choice
from simulations.reporting.formatting import (
    PREPARED_INERTIA_NOTE,
    describe_model,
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

# A run is said to have settled once its inertia is within this share of its lowest,
_SETTLED_INERTIA_SHARE = 0.001
# if at least so many rounds, and half of the run, came after that. Fewer would say so more often.
_MIN_IDLE_ROUNDS = 10

# These two keep the summary short. They limit the sets that get a line of label scores, and the
# clusters whose distance from the model of --init is listed.
_MAX_SCORED_SETS = 3
_MAX_LISTED_MOVES = 12


def progress_message(record: dict[str, Any]) -> str:
    """Describe a round in a few words, for a progress bar or a log."""
    if record["inertia"] is None:
        return "pretraining"
    title = "noisy inertia" if _has_noisy_inertia(record) else "inertia"
    return f"{title} {readable_number(record['inertia'])}"


def print_run_summary(settings: Settings, records: list[dict[str, Any]], folder: str) -> None:
    """Print what a finished run found and what it cost, from its rounds and its folder."""
    last = records[-1]
    config = RunFolder(folder).read_config()
    print(_headline(settings, records, config))
    _print_fit_scores(settings, last)
    _print_traffic(settings, records)
    if "ari" in last:
        print(labels_line(last))
    print_study(SavedModel.load(folder).study, str(Path(folder, PROFILE_FILE)))

    if protection := privacy_line(config):
        print(f"privacy  {protection}")
    partial_rounds = [record for record in records if record["coverage"] < 1 or record["missing"]]
    if partial_rounds:
        print(f"partial  {len(partial_rounds)} rounds cover only some clients; see rounds.csv")
    print(f"saved    {folder}")


def print_study(study: Study | None, profile_location: str) -> None:
    """Print a study's findings, if there is a study.

    `profile_location` tells the user where to find the profile, if there is one.
    """
    if study is None:
        return
    size_result = study.result_for()
    # The first scores are those of the whole model, which the caller prints.
    scores_by_set = size_result.label_scores[1 : 1 + _MAX_SCORED_SETS]
    for set_number, scores in enumerate(scores_by_set, 1):
        print(labels_line(scores, f"  set {set_number}", label_score_format(study)))
    if size_result.site_association:
        print(_site_association_line(size_result.site_association))
    if size_result.moved:
        print(_moved_line(size_result.moved, size_result.inertia, study.rows))

    if len(study.sizes) > 1 or study.resamples:
        print()
        print_table(*study_sizes_table(study))
        if study.criterion:
            print(f"{explain_choice(study)} {describe_disagreement(study)}")
        print()
    if size_result.profile:
        print(f"profile  {profile_location}")


def _headline(settings: Settings, records: list[dict[str, Any]], config: dict[str, Any]) -> str:
    last = records[-1]
    n_rows = last["rows"] if settings.epsilon else config["rows"]  # a simulation knows the truth
    rounds = "rounds" if len(records) > 1 else "round"
    sizes = parse_sets(config["sets"])
    has_exact_search = config["search"] == "exact"
    model = describe_model(settings.strategy_name, sizes, settings.aggregator, has_exact_search)
    return (
        f"{model}: {config['clients']:,} clients, {n_rows:,} rows, {len(records)} {rounds} "
        f"in {last['seconds']:.1f} s"
    )


def _print_fit_scores(settings: Settings, record: dict[str, Any]) -> None:
    """Print how well the model of one round fits the rows."""
    caveat = ", with noise" if _has_noisy_inertia(record) else ""
    print(inertia_line(record["inertia"], record["rows"]) + caveat)
    if "objective" in record:
        print(f"own      {readable_number(record['objective'])}, the method's objective")
    if "log_likelihood" in record:
        print(likelihood_line(record["log_likelihood"], record["rows"]))
    if settings.uses_handwriting_features:
        print(f"         {PREPARED_INERTIA_NOTE}")
    if "holdout_inertia" in record:
        held_out = inertia_line(record["holdout_inertia"], record["holdout_rows"], "held out")
        print(f"{held_out}, {record['holdout_rows']:,} rows")


def _print_traffic(settings: Settings, records: list[dict[str, Any]]) -> None:
    """Print the bytes sent, and how few would have done if the run settled early."""
    down = readable_bytes(records[-1]["bytes_down"])
    up = readable_bytes(records[-1]["bytes_up"])
    print(f"bytes    {down} down, {up} up")

    settled = _find_settled_round(records)
    if settled and not settings.epsilon:
        sent = readable_bytes(settled["bytes_down"] + settled["bytes_up"])
        print(f"settled  at round {settled['round']}, after {sent}; --tol 1e-4 ends a settled run")


def _find_settled_round(records: list[dict[str, Any]]) -> dict[str, Any] | None:
    """Return the round after which inertia gained next to nothing, if that was most of the run.

    Only rounds that cover all rows count. A method with an objective of its own has no such round.
    """
    full_rounds = [
        record for record in records if record["coverage"] == 1 and record["inertia"] is not None
    ]
    if not full_rounds or records[-1].keys() & set(OBJECTIVE_NAMES):
        return None

    threshold = min(map(logged_inertia, full_rounds)) * (1 + _SETTLED_INERTIA_SHARE)
    settled = next(record for record in full_rounds if logged_inertia(record) <= threshold)
    n_idle_rounds = full_rounds[-1]["round"] - settled["round"]
    return settled if n_idle_rounds >= max(_MIN_IDLE_ROUNDS, records[-1]["round"] / 2) else None


def _has_noisy_inertia(record: dict[str, Any]) -> bool:
    """Say whether `inertia` has noise. Where it is exact, the noisy one has a column of its own."""
    return "epsilon_spent" in record and "noisy_inertia" not in record


def _site_association_line(cramers_v: list[float]) -> str:
    overall, *by_set = (f"{value:.2f}" for value in cramers_v)
    line = f"sites    Cramér's V of site and cluster {overall}"
    if by_set:
        line += f", and of each set {format_list(by_set)}"
    return line


def _moved_line(distances: list[float], inertia: float | None, n_rows: int) -> str:
    """Describe how far each cluster has moved from the model of --init, in scaled units."""
    moves = [f"{cluster}: {distance:.3g}" for cluster, distance in enumerate(distances)]
    line = f"moved    {format_list(moves, _MAX_LISTED_MOVES)}"
    if inertia:
        line += f"; a row lies {math.sqrt(inertia / n_rows):.3g} from its centre"
    return line
