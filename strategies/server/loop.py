"""A whole run: Flower's loop, with a log, a checkpoint each round, and an early stop."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp import Grid

from fedkr.core.metrics import collapse, empty_cells
from fedkr.errors import ConvergenceNote, FedkrError, note
from fedkr.settings import Settings
from strategies.base import ClusteringStrategy
from strategies.choice import make_strategy
from strategies.server import doubts
from strategies.server.checkpoint import Progress, restore
from strategies.server.run_writer import RunWriter

Row = dict[str, Any]
OnRound = Callable[[Row], None]


def run(grid: Grid, settings: Settings, on_round: OnRound | None = None) -> list[Row]:
    """Returns the rows of rounds.csv. Without `settings.out` nothing is written."""
    started, strategy = time.monotonic(), make_strategy(settings)
    with RunWriter(strategy) as writer:
        strategy.connect(grid)
        if saved := writer.checkpoint():
            progress = restore(strategy, grid, *saved)
            if len(progress.rows) > strategy.rounds:
                raise FedkrError(
                    f"The run already has {len(progress.rows)} rounds. Raise --rounds."
                )
            started -= progress.rows[-1]["seconds"] if progress.rows else 0
        else:
            if settings.epsilon:
                writer.claim()  # the start spends, and a resume must find out how much
            progress = Progress(strategy.begin(grid))
        if not strategy.exact_search:
            cells = math.prod(strategy.sizes)
            note(f"{cells:,} cells are too many to list, so the search is approximate.")
        writer.open(progress)
        while len(progress.rows) < strategy.rounds and not strategy.last_round:
            strategy.last_round = _converged(strategy, progress.rows)
            # Masked tables are large, so a run may have left them for its last round.
            tables_due = strategy.masks and settings.score != "inertia" and not progress.clusters
            if strategy.last_round and not tables_due:
                break
            row = _play(strategy, grid, progress, started)
            writer.save(progress)
            if on_round:
                on_round(row)
        if not settings.epsilon:  # its figures are noisy, and it can't take more rounds
            _remark_on_empty_clusters(strategy, progress)
            _remark_on_doubts(strategy, progress.rows)
        writer.finish()
    return progress.rows


def _play(strategy: ClusteringStrategy[Any], grid: Grid, progress: Progress, started: float) -> Row:
    number = len(progress.rows) + 1
    strategy.configure_train(number, ArrayRecord(progress.tensors), ConfigRecord(), grid)
    assert strategy.round is not None
    arrays, metrics = strategy.aggregate_train(number, strategy.round.exchange(grid))
    assert arrays is not None and metrics is not None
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
    if strategy.settings.deep:
        row["phase"] = getattr(strategy, "phase", None)
    progress.tensors = arrays.to_numpy_ndarrays()
    progress.rows.append(row)
    progress.clusters = strategy.round.scores.cluster_sizes()
    progress.broadcasts = [*([] if strategy.exact_search else progress.broadcasts), strategy.sent]
    return row


def _rounds_a_step(strategy: ClusteringStrategy[Any]) -> int:
    """A product needs a turn for each set."""
    return len(strategy.sizes) if strategy.settings.aggregator == "product" else 1


def _remark_on_doubts(strategy: ClusteringStrategy[Any], rows: list[Row]) -> None:
    if strategy.round is None or rows[-1]["inertia"] is None:
        return
    left_out = strategy.round.scores.left_out
    for remark in doubts.rows_left_out(left_out, rows[-1]["inertia"], rows[-1]["rows"]):
        note(remark)
    settings = strategy.settings  # by default the length of pretraining follows --rounds
    resume = "--resume" + f" --pretrain-rounds {settings.start_round}" * settings.deep
    for remark in doubts.convergence(rows, _rounds_a_step(strategy), strategy.move_unsent, resume):
        note(remark, ConvergenceNote)


def _converged(strategy: ClusteringStrategy[Any], rows: list[Row]) -> bool:
    """Only rounds that cover every row can be compared."""
    if strategy.searching:
        return False
    span = _rounds_a_step(strategy)
    whole = [row["inertia"] for row in rows if row["coverage"] == 1 and row["inertia"] is not None]
    recent, tol = whole[-span - 1 :], strategy.settings.tol
    return tol > 0 and len(recent) > span and max(recent) - min(recent) <= span * tol * recent[0]


def _remark_on_empty_clusters(strategy: ClusteringStrategy[Any], progress: Progress) -> None:
    sizes = np.array([cluster["rows"] for cluster in progress.clusters])
    if not len(sizes) or progress.rows[-1]["coverage"] < 1:
        return
    if strategy.settings.deep:
        if problem := collapse(sizes, strategy.sizes):
            note(
                f"The clusters have collapsed: {problem}. Take out any wild values, or raise "
                "--pretrain-rounds. Where sites have few rows, use --strategy exact."
            )
        elif remark := empty_cells(len(sizes), strategy.sizes):
            note(remark)
    elif len(sizes) < max(strategy.sizes):
        note(
            f"Only {len(sizes)} clusters have rows. The data may have few distinct rows, "
            "or the clients too few rows for min-cluster-size."
        )
