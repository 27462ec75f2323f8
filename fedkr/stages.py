"""Report which stage a run has reached, and show it as `serve` and `join` do.

The run calls `report_stage`, and need not know whether anybody listens.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from fedkr.settings import Settings

# The stages in their order, each with the words that the user sees.
STAGE_TITLES = {
    "sites": "waiting for the sites",
    "start": "finding the first model",
    "rounds": "improving it, round by round",
    "stability": "refitting it on resamples",
    "profile": "describing the clusters",
    "model": "handing out the model",
}


class Stage(NamedTuple):
    """A stage says where a run is: `done` of `total` steps into the part that is called `name`."""

    name: str  # a key of STAGE_TITLES
    done: int = 0
    total: int = 0  # 0 where the stage's length is not known


StageListener = Callable[[Stage], None]
_listener: ContextVar[StageListener] = ContextVar("listener", default=lambda stage: None)


def report_stage(name: str, done: int = 0, total: int = 0) -> None:
    """Tell whoever listens that the run has come this far."""
    listener = _listener.get()
    listener(Stage(name, done, total))


@contextmanager
def report_stages_to(listener: StageListener) -> Iterator[None]:
    """Pass `listener` each stage that is reported within the block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def stage_bar(settings: Settings, live: bool = True) -> Iterator[StageListener]:
    """Yield a listener that shows a run's stages on standard error.

    It prints a line as each stage begins. On a terminal it also draws a bar, if it may be `live`.
    """
    names = _stage_names(settings)
    console = Console(stderr=True)
    bar = Progress(
        SpinnerColumn(),
        BarColumn(20),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
        console=console,
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=len(names))
    current_name = ""

    def show(stage: Stage) -> None:
        nonlocal current_name
        if stage.name not in names:
            return

        index = names.index(stage.name)
        line = f"Step {index + 1} of {len(names)}: {STAGE_TITLES[stage.name]}"
        if stage.name != current_name:
            print(f"{line}.", file=sys.stderr, flush=True)
        current_name = stage.name

        count = f" ({stage.done}/{stage.total})" if stage.total else ""
        share_done = stage.done / (stage.total or 1)
        bar.update(task, completed=index + share_done, description=line + count)

    if live and console.is_terminal:
        bar.start()
    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


def _stage_names(settings: Settings) -> list[str]:
    """Return the names of the stages that a run with these settings goes through."""
    names = list(STAGE_TITLES)
    if not settings.stability or settings.epsilon:
        names.remove("stability")
    if not settings.wants_profile:
        names.remove("profile")
    return names
