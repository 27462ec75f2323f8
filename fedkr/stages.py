"""The steps of a run, as `serve` and `join` show them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from fedkr.settings import Settings

STAGE_TITLES = {
    "sites": "waiting for the sites",
    "start": "finding the first model",
    "rounds": "improving it, round by round",
    "stability": "refitting it on resamples",
    "profile": "describing the clusters",
    "model": "handing out the model",
}


class Stage(NamedTuple):
    """Where a run is. `total` is 0 where the step's length is not known."""

    name: str  # of TITLES
    done: int = 0
    total: int = 0


StageListener = Callable[[Stage], None]
_listener: ContextVar[StageListener] = ContextVar("listener", default=lambda stage: None)


def report_stage(name: str, done: int = 0, total: int = 0) -> None:
    """Tell whoever listens that the run has come this far."""
    _listener.get()(Stage(name, done, total))


@contextmanager
def report_stages_to(listener: StageListener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def stage_bar(settings: Settings, live: bool = True) -> Iterator[StageListener]:
    """Shows a run's steps: as a bar on a terminal if it may be `live`, and else a line for each."""
    wanted = {
        "stability": settings.stability and not settings.epsilon,
        "profile": settings.wants_profile,
    }
    names = [own for own in STAGE_TITLES if wanted.get(own, True)]
    console = Console(stderr=True)
    columns = SpinnerColumn(), BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, shown = bar.add_task("", total=len(names)), ""

    def show(stage: Stage) -> None:
        nonlocal shown
        if stage.name not in names:
            return
        at = names.index(stage.name)
        line = f"Step {at + 1} of {len(names)}: {STAGE_TITLES[stage.name]}"
        if stage.name != shown:
            print(f"{line}.", file=sys.stderr, flush=True)
        shown, count = stage.name, f" ({stage.done}/{stage.total})" if stage.total else ""
        bar.update(task, completed=at + stage.done / (stage.total or 1), description=line + count)

    if live and console.is_terminal:
        bar.start()
    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
