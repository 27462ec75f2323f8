"""Many small runs side by side, one to a core."""

import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import replace
from itertools import chain, groupby
from multiprocessing import get_context

from joblib import Parallel, delayed, effective_n_jobs

from fedkr import registry
from fedkr.data.sources import to_sites
from fedkr.data.table import Table
from fedkr.errors import ConvergenceNote, FedkrError, notes_shown_by
from fedkr.settings import Settings
from simulations import runner
from simulations.engines.forking import quiet_fork, settle_child, survives_a_fork
from strategies.server.loop import Row
from strategies.server.run_writer import saving_seldom
from strategies.starts.summaries import sharing_starts

_SMALL_DATA = 2**26  # bytes; up to here, a copy for each core costs nothing
_RUNS_A_WORKER = 8  # fewer would not pay for its start
Outcome = tuple[list[Row], list[str]]  # a run's rounds, and its notes


def run_all(runs: list[Settings], data: Table | list[Table]) -> Iterator[Outcome]:
    """In the order given."""
    alike = groupby(runs, lambda run: replace(run, codec="float32", out=None, resume=False))
    batches = [list(batch) for _, batch in alike]
    workers, sites = _workers(runs, data), _sites_of([batch[0] for batch in batches], data)
    if workers == 1:
        return chain.from_iterable(map(_run, batches, sites))
    if all(map(survives_a_fork, runs)):
        return chain.from_iterable(_forked(workers, batches, sites))
    work = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
    return chain.from_iterable(work(map(delayed(_run), batches, sites)))


def _workers(runs: list[Settings], data: Table | list[Table]) -> int:
    """One where there is a plug-in, which another process may be unable to import."""
    small = sum(t.x.nbytes for t in ([data] if isinstance(data, Table) else data)) < _SMALL_DATA
    plain = all(
        run.engine == "local" and run.device == "cpu" and run.strategy in registry.NAMES
        for run in runs
    )
    return max(1, min(effective_n_jobs(-1), len(runs) // _RUNS_A_WORKER)) if small and plain else 1


def _sites_of(runs: list[Settings], data: Table | list[Table]) -> Iterator[list[Table]]:
    """Each seed has its own partition, so that a run is the one that `simulate` would give."""
    seed, sites = None, []
    for run in runs:
        if run.seed != seed:
            seed, sites = run.seed, to_sites(data, run)
        yield sites


def _run(batch: list[Settings], sites: list[Table]) -> list[Outcome]:
    """They differ in the codec alone."""
    outcomes = []
    with saving_seldom(), sharing_starts():
        for settings in batch:
            with notes_shown_by((notes := list[str]()).append):
                warnings.simplefilter("ignore", ConvergenceNote)  # a comparison draws every round
                outcomes.append((runner.run(settings, sites=sites), notes))
    return outcomes


def _forked(
    workers: int, batches: list[list[Settings]], sites: Iterable[list[Table]]
) -> Iterator[list[Outcome]]:
    """A forked worker has nothing to import, which takes longer than many a run."""
    watched, held = os.pipe()
    pool = ProcessPoolExecutor(workers, get_context("fork"), _start_worker, (watched, held))
    try:
        with quiet_fork():
            futures = [pool.submit(_run, *job) for job in zip(batches, sites, strict=True)]
        yield from (future.result() for future in futures)
    except BrokenExecutor:
        raise FedkrError(
            "A worker has stopped, perhaps for lack of memory. Go on with --resume; with "
            "LOKY_MAX_CPU_COUNT=1 the runs keep to one process."
        ) from None
    finally:
        os.close(held)
        os.close(watched)
        pool.shutdown()


def _start_worker(watched: int, held: int) -> None:
    """It ends when the parent's end of the pipe closes, as it also does if the parent is killed."""

    def watch() -> None:
        os.read(watched, 1)
        os._exit(0)

    os.close(held)
    settle_child()
    threading.Thread(target=watch, daemon=True).start()
