"""Drive a whole run: Flower's loop, with a log, a checkpoint each round, and an early stop."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord
from flwr.serverapp import Grid

from fedkr.errors import FedkrError
from fedkr.notes import ConvergenceNote, note
from fedkr.queries.scores import OBJECTIVE_NAMES, logged_inertia
from fedkr.settings import Settings
from fedkr.stages import report_stage
from fedkr.study.runner import label_scores_by_set
from strategies.flower_adapter import ClusteringStrategy, make_strategy
from strategies.server import fit_diagnostics
from strategies.server.checkpoint import RunProgress, restore
from strategies.server.run_writer import RunWriter
from strategies.server.study import plan_study, run_study

# One round's figures in rounds.csv, by the names of the columns.
RoundRecord = dict[str, Any]
RoundCallback = Callable[[RoundRecord], None]


def run(grid: Grid, settings: Settings, on_round: RoundCallback | None = None) -> list[RoundRecord]:
    """Run the strategy that `settings` names on the `grid`, and return the records of rounds.csv.

    `on_round` gets each record as it comes. Without `settings.out` nothing is written.
    """
    start_time = time.monotonic()
    strategy = make_strategy(settings)
    with RunWriter(strategy) as writer:
        report_stage("start")
        strategy.connect(grid)
        progress = _start_or_resume(strategy, grid, writer)
        if progress.round_records:
            start_time -= progress.round_records[-1]["seconds"]  # the clock goes on from there
        if not strategy.has_exact_search:
            n_cells = math.prod(strategy.sizes)
            note(f"{n_cells:,} cells are too many to list, so the search is approximate.")

        writer.begin_rounds(progress)
        while len(progress.round_records) < strategy.n_rounds and not strategy.is_last_round:
            strategy.is_last_round = _has_converged(strategy, progress.round_records)
            if strategy.is_last_round and not _needs_round_for_tables(strategy, progress):
                break
            report_stage("rounds", len(progress.round_records), strategy.n_rounds)
            record = _run_round(strategy, grid, progress, start_time)
            writer.save(progress)
            if on_round:
                on_round(record)

        _finish(strategy, progress, writer)
    return progress.round_records


def _start_or_resume(
    strategy: ClusteringStrategy[Any], grid: Grid, writer: RunWriter
) -> RunProgress:
    """Go back to the checkpoint if there is one to resume, and otherwise find the first model."""
    if checkpoint := writer.load_checkpoint():
        header, arrays = checkpoint
        progress = restore(strategy, header, arrays)
        n_rounds_done = len(progress.round_records)
        if n_rounds_done > strategy.n_rounds:
            raise FedkrError(f"The run already has {n_rounds_done} rounds. Raise --rounds.")
        return progress

    plan_study(strategy)
    if strategy.protection.site_aggregator.spends_privacy:
        writer.claim_folder()  # the start spends, and a resume must find out how much
    writer.log_the_start()
    return RunProgress(strategy.first_tensors(grid))


def _finish(strategy: ClusteringStrategy[Any], progress: RunProgress, writer: RunWriter) -> None:
    """Warn of a doubtful result, make the study, and write the last files."""
    spends_privacy = strategy.protection.site_aggregator.spends_privacy
    if not spends_privacy:  # or its figures are noisy, and it can't take more rounds
        if progress.cluster_sizes and progress.round_records[-1]["coverage"] == 1:
            sizes = np.array([cluster["rows"] for cluster in progress.cluster_sizes])
            strategy.warn_about_cluster_sizes(sizes)
        _warn_about_fit(strategy, progress.round_records)

    writer.flush()  # without the study's bytes, so that a resume goes on as an unbroken run
    study = run_study(strategy, progress)
    if study:
        progress.round_records[-1]["bytes_score"] = strategy.traffic.totals["score"]
    if spends_privacy:  # what the study has paid for goes into the checkpoint
        writer.save(progress)
    writer.finish(progress, study)


# One round.


def _run_round(
    strategy: ClusteringStrategy[Any], grid: Grid, progress: RunProgress, start_time: float
) -> RoundRecord:
    """Take the next round, bring `progress` up to date, and return the round's record."""
    number = len(progress.round_records) + 1
    strategy.configure_train(number, ArrayRecord(progress.tensors), ConfigRecord(), grid)
    current_round = strategy.active_round

    # An open round sends its messages as `replies` is read. A masked one has no replies here,
    # since its aggregator asks the sites itself, from within `aggregate_train`.
    replies = current_round.exchange()
    next_model, metrics = strategy.aggregate_train(number, replies)
    assert next_model is not None and metrics is not None
    if strategy.settings.dropout:
        current_round.score_dropouts()
        metrics = MetricRecord(current_round.metrics())

    record = _round_record(strategy, number, metrics, start_time)
    progress.tensors = next_model.to_numpy_ndarrays()
    progress.round_records.append(record)
    progress.cluster_sizes = current_round.scores.cluster_sizes()
    if strategy.settings.wants_profile and len(strategy.sizes) > 1:
        table = current_round.scores.contingency()
        progress.set_scores = label_scores_by_set(strategy.model, table) if table else []
    earlier_broadcasts = [] if strategy.has_exact_search else progress.broadcasts
    progress.broadcasts = [*earlier_broadcasts, strategy.last_broadcast]
    return record


def _round_record(
    strategy: ClusteringStrategy[Any], number: int, metrics: MetricRecord, start_time: float
) -> RoundRecord:
    """Make the record of the round that has just ended, with its keys in the columns' order."""
    traffic = strategy.traffic
    federation = strategy.federation
    record: RoundRecord = {
        "round": number,
        "inertia": None,
        "bytes_down": traffic.totals["down"],
        "bytes_up": traffic.totals["up"],
        "bytes_score": traffic.totals["score"],
        "clients": None,
        "seconds": round(time.monotonic() - start_time, 3),
    }
    record |= dict(metrics)

    # A noisy round brings its own coverage, which is popped so that it comes after the metrics.
    share_of_rows = record["rows"] / federation.n_rows
    record["coverage"] = record.pop("coverage", share_of_rows)
    missing = list(strategy.active_round.missing_sites)
    if federation.n_absent:
        missing.append(f"{federation.n_absent} not yet connected")
    record["missing"] = "; ".join(missing)

    record |= strategy.extra_round_columns()
    if traffic.trips is not None:
        record["trips"] = traffic.trips
    return record


# The early stop.


def _has_converged(strategy: ClusteringStrategy[Any], records: list[RoundRecord]) -> bool:
    """Say whether the fit has stood still within --tol, in rounds that cover the same rows."""
    if strategy.is_searching:
        return False
    rounds_per_step = _rounds_per_step(strategy)
    if any(record.get("waiting") for record in records[-rounds_per_step - 1 : -1]):
        return False  # the model stood still only because it waited for sites

    # In so many rounds every site has a turn.
    window = rounds_per_step * math.ceil(1 / strategy.settings.fraction)
    objectives = [_objective(record) for record in _comparable_records(records, window)]
    known = [objective for objective in objectives if objective is not None]
    recent = known[-window - 1 :]

    tol = strategy.settings.tol
    if tol > 0 and len(recent) > window:
        return max(recent) - min(recent) <= rounds_per_step * tol * abs(recent[0])
    return False


def _comparable_records(records: list[RoundRecord], window: int) -> list[RoundRecord]:
    """Return the last `window` + 1 rounds if they lack the same sites, or else the full rounds.

    Were only full rounds compared, a site that has left would keep the run going.
    """
    recent = records[-window - 1 :]
    missing = {record["missing"] for record in recent}
    if len(missing) == 1 and "" not in missing:
        return recent
    return [record for record in records if record["coverage"] == 1]


def _objective(record: RoundRecord) -> float | None:
    """Return a round's value of the method's objective if it has one, and else its inertia."""
    name = _objective_name(record)
    return record[name] if name else logged_inertia(record)


def _objective_name(record: RoundRecord) -> str | None:
    return next((name for name in OBJECTIVE_NAMES if name in record), None)


def _rounds_per_step(strategy: ClusteringStrategy[Any]) -> int:
    """Return how many rounds make one step. A product needs a turn for each set."""
    return len(strategy.sizes) if strategy.settings.aggregator == "product" else 1


def _needs_round_for_tables(strategy: ClusteringStrategy[Any], progress: RunProgress) -> bool:
    """Say whether the run has left its tables for a last round, since masked ones are large."""
    if strategy.protection.site_aggregator.sees_site_replies:
        return False
    return strategy.settings.score != "inertia" and not progress.cluster_sizes


# Warnings after the last round.


def _warn_about_fit(strategy: ClusteringStrategy[Any], records: list[RoundRecord]) -> None:
    """Warn if the model never stepped, got worse, left out much, or was still improving."""
    remedy = "Raise --rounds" if len(records) >= strategy.n_rounds else "Lower --tol"
    hint = f"{remedy}, and pass {strategy.resume_flags} to go on from there."
    if len(records) > 1 and all(record.get("waiting") for record in records[:-1]):
        cause = "The model is still that of the start, since a step needs an answer from every site"
        note(f"{cause}. {hint}", ConvergenceNote)
    if strategy.round_loss and _has_lacked_sites(strategy, records):
        for message in fit_diagnostics.diagnose_worsening(records, strategy.round_loss):
            note(message, ConvergenceNote)
    if strategy.current_round is None or records[-1]["inertia"] is None:
        return

    if objective_name := _objective_name(records[-1]):
        messages = fit_diagnostics.diagnose_objective_convergence(
            records, objective_name, strategy.objective_scale, hint
        )
    else:
        _warn_about_inertia(strategy, records[-1])
        messages = fit_diagnostics.diagnose_inertia_convergence(
            records, _rounds_per_step(strategy), strategy.has_unsent_move, hint
        )
    for message in messages:
        note(message, ConvergenceNote)


def _warn_about_inertia(strategy: ClusteringStrategy[Any], last_record: RoundRecord) -> None:
    """Warn of rows that were left out, or else of whatever the strategy finds wrong."""
    inertia = last_record["inertia"]
    n_rows = last_record["rows"]
    left_out = strategy.active_round.scores.left_out
    min_logged = strategy.federation.min_logged
    messages = list(fit_diagnostics.diagnose_left_out_rows(left_out, inertia, n_rows, min_logged))
    for message in messages or strategy.diagnostics(inertia / n_rows):
        note(message)


def _has_lacked_sites(strategy: ClusteringStrategy[Any], records: list[RoundRecord]) -> bool:
    return strategy.settings.fraction < 1 or any(record["missing"] for record in records)
