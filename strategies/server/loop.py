"""A whole run: Flower's loop, with a log, a checkpoint each round, and an early stop."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord
from flwr.serverapp import Grid

from fedkr.errors import ConvergenceNote, FedkrError, note
from fedkr.queries.scores import OBJECTIVES, inertia_of
from fedkr.settings import Settings
from fedkr.stages import reach
from fedkr.study.conduct import label_scores_by_set
from strategies.base import ClusteringStrategy
from strategies.choice import make_strategy
from strategies.server import doubts
from strategies.server.checkpoint import Progress, restore
from strategies.server.run_writer import RunWriter
from strategies.server.study import plan_study, study_of

Row = dict[str, Any]
OnRound = Callable[[Row], None]


def run(grid: Grid, settings: Settings, on_round: OnRound | None = None) -> list[Row]:
    """Run the strategy that `settings` names on the `grid`, and return the rows of rounds.csv.

    `on_round` gets each row as it comes. Without `settings.out` nothing is written.
    """
    started, strategy = time.monotonic(), make_strategy(settings)
    aggregator = strategy.protection.aggregator
    with RunWriter(strategy) as writer:
        reach("start")
        strategy.connect(grid)
        if saved := writer.checkpoint():
            progress = restore(strategy, *saved)
            if len(progress.rows) > strategy.rounds:
                raise FedkrError(
                    f"The run already has {len(progress.rows)} rounds. Raise --rounds."
                )
            started -= progress.rows[-1]["seconds"] if progress.rows else 0
        else:
            plan_study(strategy)
            if aggregator.spends:
                writer.claim()  # the start spends, and a resume must find out how much
            writer.log_the_start()
            progress = Progress(strategy.first_tensors(grid))
        if not strategy.exact_search:
            cells = math.prod(strategy.sizes)
            note(f"{cells:,} cells are too many to list, so the search is approximate.")
        writer.open(progress)
        while len(progress.rows) < strategy.rounds and not strategy.last_round:
            strategy.last_round = _converged(strategy, progress.rows)
            # Masked tables are large, so a run may have left them for its last round.
            tables_due = not (
                aggregator.sees_sites or settings.score == "inertia" or progress.clusters
            )
            if strategy.last_round and not tables_due:
                break
            reach("rounds", len(progress.rows), strategy.rounds)
            row = _run_round(strategy, grid, progress, started)
            writer.save(progress)
            if on_round:
                on_round(row)
        if not aggregator.spends:  # its figures are noisy, and it can't take more rounds
            if progress.clusters and progress.rows[-1]["coverage"] == 1:
                strategy.remark_on_sizes(np.array([own["rows"] for own in progress.clusters]))
            _remark_on_doubts(strategy, progress.rows)
        writer.flush()  # without the study's bytes, so that a resume goes on as an unbroken run
        if study := study_of(strategy, progress):
            progress.rows[-1]["bytes_score"] = strategy.traffic.totals["score"]
        if aggregator.spends:  # what the study has paid for goes into the checkpoint
            writer.save(progress)
        writer.finish(progress, study)
    return progress.rows


def _run_round(
    strategy: ClusteringStrategy[Any], grid: Grid, progress: Progress, started: float
) -> Row:
    number = len(progress.rows) + 1
    strategy.configure_train(number, ArrayRecord(progress.tensors), ConfigRecord(), grid)
    assert strategy.round is not None
    arrays, metrics = strategy.aggregate_train(number, strategy.round.exchange())
    assert arrays is not None and metrics is not None
    if strategy.settings.dropout:
        strategy.round.score_dropouts()
        metrics = MetricRecord(strategy.round.metrics())
    totals = strategy.traffic.totals
    absent = strategy.federation.absent
    missing = strategy.round.missing + [f"{absent} not yet connected"] * bool(absent)
    row: Row = {"round": number, "inertia": None}
    row |= {f"bytes_{account}": totals[account] for account in ("down", "up", "score")}
    row |= {"clients": None, "seconds": round(time.monotonic() - started, 3)} | dict(metrics)
    row |= {
        "coverage": row.pop("coverage", row["rows"] / strategy.federation.rows),
        "missing": "; ".join(missing),
    }
    row |= strategy.round_facts()
    if strategy.traffic.trips is not None:
        row["trips"] = strategy.traffic.trips
    progress.tensors = arrays.to_numpy_ndarrays()
    progress.rows.append(row)
    progress.clusters = strategy.round.scores.cluster_sizes()
    if strategy.settings.profiles and len(strategy.sizes) > 1:
        labelled = strategy.round.scores.labelled()
        progress.set_scores = label_scores_by_set(strategy.model, labelled) if labelled else []
    progress.broadcasts = [*([] if strategy.exact_search else progress.broadcasts), strategy.sent]
    return row


def _rounds_a_step(strategy: ClusteringStrategy[Any]) -> int:
    """A product needs a turn for each set."""
    return len(strategy.sizes) if strategy.settings.aggregator == "product" else 1


def _remark_on_doubts(strategy: ClusteringStrategy[Any], rows: list[Row]) -> None:
    option = "Raise --rounds" if len(rows) >= strategy.rounds else "Lower --tol"
    mend = f"{option}, and pass {strategy.resume_flags} to go on from there."
    if len(rows) > 1 and all(row.get("waiting") for row in rows[:-1]):
        cause = "The model is still that of the start, since a step needs an answer from every site"
        note(f"{cause}. {mend}", ConvergenceNote)
    if strategy.misfit and _lacked_sites(strategy, rows):
        for remark in doubts.worse_than_before(rows, strategy.misfit):
            note(remark, ConvergenceNote)
    if strategy.round is None or rows[-1]["inertia"] is None:
        return
    if objective := next((name for name in OBJECTIVES if name in rows[-1]), None):
        for remark in doubts.unsettled(rows, objective, strategy.objective_unit, mend):
            note(remark, ConvergenceNote)
        return
    left_out, inertia, count = strategy.round.scores.left_out, rows[-1]["inertia"], rows[-1]["rows"]
    remarks = list(doubts.rows_left_out(left_out, inertia, count, strategy.federation.least_logged))
    for remark in remarks or strategy.doubts(inertia / count):
        note(remark)
    for remark in doubts.convergence(rows, _rounds_a_step(strategy), strategy.move_unsent, mend):
        note(remark, ConvergenceNote)


def _lacked_sites(strategy: ClusteringStrategy[Any], rows: list[Row]) -> bool:
    return strategy.settings.fraction < 1 or any(row["missing"] for row in rows)


def _converged(strategy: ClusteringStrategy[Any], rows: list[Row]) -> bool:
    """By the method's own objective, if it has one, in rounds that cover the same rows."""
    if strategy.searching:
        return False
    span = _rounds_a_step(strategy)
    if any(row.get("waiting") for row in rows[-span - 1 : -1]):  # so the model stood still
        return False
    # Rounds without the same sites compare too, or a site that has left would keep the run going.
    window = span * math.ceil(1 / strategy.settings.fraction)  # in which every site has a turn
    gone = {row["missing"] for row in rows[-window - 1 :]}
    alike = rows[-window - 1 :] if len(gone) == 1 and "" not in gone else []
    alike = alike or [row for row in rows if row["coverage"] == 1]
    figures = (next((row[n] for n in OBJECTIVES if n in row), inertia_of(row)) for row in alike)
    whole = [figure for figure in figures if figure is not None]
    recent, tol = whole[-window - 1 :], strategy.settings.tol
    return (
        tol > 0
        and len(recent) > window
        and max(recent) - min(recent) <= span * tol * abs(recent[0])
    )
