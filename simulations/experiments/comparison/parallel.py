"""Many small runs side by side, one to a core."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain, groupby
from multiprocessing import get_context

from joblib import Parallel, delayed, effective_n_jobs

from fedkr import registry
from fedkr.data.loading.sources import split_and_hold_out
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.settings import Settings
from simulations.engines.fork_safety import init_forked_child, is_fork_safe, suppress_fork_warning
from simulations.experiments.comparison.planned_runs import PlannedRun
from simulations.experiments.comparison.single_run import ComparedRunResult, execute_run
from strategies.server.run_writer import throttled_saving
from strategies.starts.summaries import sharing_starts

_SMALL_DATA = 2**26  # bytes; up to here, a copy for each core costs nothing
_RUNS_A_WORKER = 8  # fewer would not pay for its start


def run_all(
    entries: list[PlannedRun], data: Table | list[Table], digest: str
) -> Iterator[ComparedRunResult]:
    """In the order given. `digest` stands for the data."""

    def kind(entry: PlannedRun) -> tuple[str, Settings]:
        return entry.method, replace(entry.settings, codec="float32", out=None, resume=False)

    batches, runs = [list(own) for _, own in groupby(entries, kind)], [e.settings for e in entries]
    workers, sites = _workers(runs, data), _sites_of([batch[0] for batch in batches], data)
    play = partial(_run, digest)
    if workers == 1:
        return chain.from_iterable(map(play, batches, sites))
    if all(map(is_fork_safe, runs)):
        return chain.from_iterable(_forked(workers, play, batches, sites))
    work = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
    return chain.from_iterable(work(map(delayed(play), batches, sites)))


def _workers(runs: list[Settings], data: Table | list[Table]) -> int:
    """One where there is a plug-in, which another process may be unable to import."""
    small = sum(t.x.nbytes for t in ([data] if isinstance(data, Table) else data)) < _SMALL_DATA
    plain = all(
        run.engine == "local" and run.device == "cpu" and run.strategy in registry.STRATEGY_NAMES
        for run in runs
    )
    return max(1, min(effective_n_jobs(-1), len(runs) // _RUNS_A_WORKER)) if small and plain else 1


def _sites_of(entries: list[PlannedRun], data: Table | list[Table]) -> Iterator[list[Table]]:
    """Each seed has its own partition, so that a run is the one that `simulate` would give."""
    for _, alike in groupby(entries, lambda entry: entry.partition_key):
        first, *others = alike
        yield from [split_and_hold_out(data, first.settings)] * (1 + len(others))


def _run(digest: str, batch: list[PlannedRun], sites: list[Table]) -> list[ComparedRunResult]:
    """They differ in the codec alone."""
    with throttled_saving(), sharing_starts():
        return [execute_run(entry, sites, digest) for entry in batch]


def _forked(
    workers: int,
    play: Callable[[list[PlannedRun], list[Table]], list[ComparedRunResult]],
    batches: list[list[PlannedRun]],
    sites: Iterable[list[Table]],
) -> Iterator[list[ComparedRunResult]]:
    """A forked worker has nothing to import, which takes longer than many a run."""
    watched, held = os.pipe()
    pool = ProcessPoolExecutor(workers, get_context("fork"), _start_worker, (watched, held))
    try:
        with suppress_fork_warning():
            futures = [pool.submit(play, *job) for job in zip(batches, sites, strict=True)]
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
    init_forked_child()
    threading.Thread(target=watch, daemon=True).start()
