"""Make many small runs side by side, one to a core."""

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

# The bytes of data from which the runs keep to one process. Below it, a copy for each core costs
# nothing.
_MAX_COPIED_BYTES = 2**26
# Fewer runs would not pay for a worker's start.
_MIN_RUNS_PER_WORKER = 8


def run_all(
    planned_runs: list[PlannedRun], data: Table | list[Table], digest: str
) -> Iterator[ComparedRunResult]:
    """Make the runs, and give their results in the same order. `digest` stands for the data."""
    batches = [list(batch) for _, batch in groupby(planned_runs, _batch_key)]
    all_settings = [planned.settings for planned in planned_runs]
    n_workers = _count_workers(all_settings, data)
    batch_sites = _sites_of_runs([batch[0] for batch in batches], data)
    run_batch = partial(_run_batch, digest)

    if n_workers == 1:
        return chain.from_iterable(map(run_batch, batches, batch_sites))
    if all(map(is_fork_safe, all_settings)):
        return chain.from_iterable(_run_forked(n_workers, run_batch, batches, batch_sites))
    pool = Parallel(n_workers, return_as="generator", batch_size=1, max_nbytes=None)
    return chain.from_iterable(pool(map(delayed(run_batch), batches, batch_sites)))


def _batch_key(planned: PlannedRun) -> tuple[str, Settings]:
    """Return what runs have in common if they differ in the codec alone."""
    return planned.method, replace(planned.settings, codec="float32", out=None, resume=False)


def _count_workers(all_settings: list[Settings], data: Table | list[Table]) -> int:
    """Count the processes to use.

    It is one where there is a plug-in, which another process may be unable to import.
    """
    tables = [data] if isinstance(data, Table) else data
    is_small = sum(table.x.nbytes for table in tables) < _MAX_COPIED_BYTES
    if not (is_small and all(map(_is_built_in_on_local_cpu, all_settings))):
        return 1
    return max(1, min(effective_n_jobs(-1), len(all_settings) // _MIN_RUNS_PER_WORKER))


def _is_built_in_on_local_cpu(settings: Settings) -> bool:
    is_local_cpu = settings.engine == "local" and settings.device == "cpu"
    return is_local_cpu and settings.strategy in registry.STRATEGY_NAMES


def _sites_of_runs(
    planned_runs: list[PlannedRun], data: Table | list[Table]
) -> Iterator[list[Table]]:
    """Yield each run's sites, splitting the data once for neighbours that share them.

    Each seed has its own partition, so that a run is the one that `simulate` would give.
    """
    for _, group in groupby(planned_runs, lambda planned: planned.partition_key):
        sharing = list(group)
        sites = split_and_hold_out(data, sharing[0].settings)
        for _ in sharing:
            yield sites


def _run_batch(digest: str, batch: list[PlannedRun], sites: list[Table]) -> list[ComparedRunResult]:
    """Make runs that differ in the codec alone, and so can share their start."""
    with throttled_saving(), sharing_starts():
        return [execute_run(planned, sites, digest) for planned in batch]


def _run_forked(
    n_workers: int,
    run_batch: Callable[[list[PlannedRun], list[Table]], list[ComparedRunResult]],
    batches: list[list[PlannedRun]],
    batch_sites: Iterable[list[Table]],
) -> Iterator[list[ComparedRunResult]]:
    """Run the batches in forked workers, and yield each one's results in order.

    A forked worker has nothing to import, and imports take longer than many a run.
    """
    read_end, write_end = os.pipe()
    pool = ProcessPoolExecutor(n_workers, get_context("fork"), _start_worker, (read_end, write_end))
    try:
        with suppress_fork_warning():
            jobs = zip(batches, batch_sites, strict=True)
            futures = [pool.submit(run_batch, batch, sites) for batch, sites in jobs]
        for future in futures:
            yield future.result()
    except BrokenExecutor:
        raise FedkrError(
            "A worker has stopped, perhaps for lack of memory. Go on with --resume; with "
            "LOKY_MAX_CPU_COUNT=1 the runs keep to one process."
        ) from None
    finally:
        os.close(write_end)
        os.close(read_end)
        pool.shutdown()


def _start_worker(read_end: int, write_end: int) -> None:
    """Make a worker end when the parent's end of the pipe closes, as it does if that is killed."""

    def exit_when_pipe_closes() -> None:
        os.read(read_end, 1)
        os._exit(0)

    os.close(write_end)
    init_forked_child()
    threading.Thread(target=exit_when_pipe_closes, daemon=True).start()
