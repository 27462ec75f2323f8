"""A whole run: Flower's loop, with a log, a checkpoint each round, and an early stop."""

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

RoundRecord = dict[str, Any]
RoundCallback = Callable[[RoundRecord], None]


def run(grid: Grid, settings: Settings, on_round: RoundCallback | None = None) -> list[RoundRecord]:
    """Run the strategy that `settings` names on the `grid`, and return the rows of rounds.csv.

    `on_round` gets each row as it comes. Without `settings.out` nothing is written.
    """
    started, strategy = time.monotonic(), make_strategy(settings)
    aggregator = strategy.protection.site_aggregator
    with RunWriter(strategy) as writer:
        report_stage("start")
        strategy.connect(grid)
        if saved := writer.load_checkpoint():
            progress = restore(strategy, *saved)
            if len(progress.round_records) > strategy.n_rounds:
                raise FedkrError(
                    f"The run already has {len(progress.round_records)} rounds. Raise --rounds."
                )
            started -= progress.round_records[-1]["seconds"] if progress.round_records else 0
        else:
            plan_study(strategy)
            if aggregator.spends_privacy:
                writer.claim_folder()  # the start spends, and a resume must find out how much
            writer.log_the_start()
            progress = RunProgress(strategy.first_tensors(grid))
        if not strategy.has_exact_search:
            cells = math.prod(strategy.sizes)
            note(f"{cells:,} cells are too many to list, so the search is approximate.")
        writer.begin_rounds(progress)
        while len(progress.round_records) < strategy.n_rounds and not strategy.is_last_round:
            strategy.is_last_round = _converged(strategy, progress.round_records)
            # Masked tables are large, so a run may have left them for its last round.
            tables_due = not (
                aggregator.sees_site_replies
                or settings.score == "inertia"
                or progress.cluster_sizes
            )
            if strategy.is_last_round and not tables_due:
                break
            report_stage("rounds", len(progress.round_records), strategy.n_rounds)
            row = _run_round(strategy, grid, progress, started)
            writer.save(progress)
            if on_round:
                on_round(row)
        if not aggregator.spends_privacy:  # its figures are noisy, and it can't take more rounds
            if progress.cluster_sizes and progress.round_records[-1]["coverage"] == 1:
                strategy.warn_about_cluster_sizes(
                    np.array([own["rows"] for own in progress.cluster_sizes])
                )
            _remark_on_doubts(strategy, progress.round_records)
        writer.flush()  # without the study's bytes, so that a resume goes on as an unbroken run
        if study := run_study(strategy, progress):
            progress.round_records[-1]["bytes_score"] = strategy.traffic.totals["score"]
        if aggregator.spends_privacy:  # what the study has paid for goes into the checkpoint
            writer.save(progress)
        writer.finish(progress, study)
    return progress.round_records


def _run_round(
    strategy: ClusteringStrategy[Any], grid: Grid, progress: RunProgress, started: float
) -> RoundRecord:
    number = len(progress.round_records) + 1
    strategy.configure_train(number, ArrayRecord(progress.tensors), ConfigRecord(), grid)
    assert strategy.current_round is not None
    arrays, metrics = strategy.aggregate_train(number, strategy.current_round.exchange())
    assert arrays is not None and metrics is not None
    if strategy.settings.dropout:
        strategy.current_round.score_dropouts()
        metrics = MetricRecord(strategy.current_round.metrics())
    totals = strategy.traffic.totals
    absent = strategy.federation.n_absent
    missing = strategy.current_round.missing_sites + [f"{absent} not yet connected"] * bool(absent)
    row: RoundRecord = {"round": number, "inertia": None}
    row |= {f"bytes_{account}": totals[account] for account in ("down", "up", "score")}
    row |= {"clients": None, "seconds": round(time.monotonic() - started, 3)} | dict(metrics)
    row |= {
        "coverage": row.pop("coverage", row["rows"] / strategy.federation.rows),
        "missing": "; ".join(missing),
    }
    row |= strategy.extra_round_columns()
    if strategy.traffic.trips is not None:
        row["trips"] = strategy.traffic.trips
    progress.tensors = arrays.to_numpy_ndarrays()
    progress.round_records.append(row)
    progress.cluster_sizes = strategy.current_round.scores.cluster_sizes()
    if strategy.settings.wants_profile and len(strategy.sizes) > 1:
        labelled = strategy.current_round.scores.contingency()
        progress.set_scores = label_scores_by_set(strategy.model, labelled) if labelled else []
    progress.broadcasts = [
        *([] if strategy.has_exact_search else progress.broadcasts),
        strategy.last_broadcast,
    ]
    return row


def _rounds_a_step(strategy: ClusteringStrategy[Any]) -> int:
    """A product needs a turn for each set."""
    return len(strategy.sizes) if strategy.settings.aggregator == "product" else 1


def _remark_on_doubts(strategy: ClusteringStrategy[Any], rows: list[RoundRecord]) -> None:
    option = "Raise --rounds" if len(rows) >= strategy.n_rounds else "Lower --tol"
    mend = f"{option}, and pass {strategy.resume_flags} to go on from there."
    if len(rows) > 1 and all(row.get("waiting") for row in rows[:-1]):
        cause = "The model is still that of the start, since a step needs an answer from every site"
        note(f"{cause}. {mend}", ConvergenceNote)
    if strategy.round_loss and _lacked_sites(strategy, rows):
        for remark in fit_diagnostics.diagnose_worsening(rows, strategy.round_loss):
            note(remark, ConvergenceNote)
    if strategy.current_round is None or rows[-1]["inertia"] is None:
        return
    if objective := next((name for name in OBJECTIVE_NAMES if name in rows[-1]), None):
        for remark in fit_diagnostics.diagnose_objective_convergence(
            rows, objective, strategy.objective_scale, mend
        ):
            note(remark, ConvergenceNote)
        return
    left_out, inertia, count = (
        strategy.current_round.scores.left_out,
        rows[-1]["inertia"],
        rows[-1]["rows"],
    )
    remarks = list(
        fit_diagnostics.diagnose_left_out_rows(
            left_out, inertia, count, strategy.federation.min_logged
        )
    )
    for remark in remarks or strategy.diagnostics(inertia / count):
        note(remark)
    for remark in fit_diagnostics.diagnose_inertia_convergence(
        rows, _rounds_a_step(strategy), strategy.has_unsent_move, mend
    ):
        note(remark, ConvergenceNote)


def _lacked_sites(strategy: ClusteringStrategy[Any], rows: list[RoundRecord]) -> bool:
    return strategy.settings.fraction < 1 or any(row["missing"] for row in rows)


def _converged(strategy: ClusteringStrategy[Any], rows: list[RoundRecord]) -> bool:
    """By the method's own objective, if it has one, in rounds that cover the same rows."""
    if strategy.is_searching:
        return False
    span = _rounds_a_step(strategy)
    if any(row.get("waiting") for row in rows[-span - 1 : -1]):  # so the model stood still
        return False
    # Rounds without the same sites compare too, or a site that has left would keep the run going.
    window = span * math.ceil(1 / strategy.settings.fraction)  # in which every site has a turn
    gone = {row["missing"] for row in rows[-window - 1 :]}
    alike = rows[-window - 1 :] if len(gone) == 1 and "" not in gone else []
    alike = alike or [row for row in rows if row["coverage"] == 1]
    figures = (
        next((row[n] for n in OBJECTIVE_NAMES if n in row), logged_inertia(row)) for row in alike
    )
    whole = [figure for figure in figures if figure is not None]
    recent, tol = whole[-window - 1 :], strategy.settings.tol
    return (
        tol > 0
        and len(recent) > window
        and max(recent) - min(recent) <= span * tol * abs(recent[0])
    )
