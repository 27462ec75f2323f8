"""TODO37"""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fedkr.errors import FedkrWarning


class ConvergenceNote(FedkrWarning):
    """A run had too few rounds, or too many."""


class AbsenceNote(FedkrWarning):
    """A round did without clients that gave no answer."""


class ScreenOnlyNote(FedkrWarning):
    """It has figures that may not be published, so a file keeps only its `saved_text`."""

    saved_text = (
        "Notes with figures on single sites were shown on the server's screen, and are left out "
        "here under --min-published."
    )

    def __init__(self, message: str, stand_in: str = saved_text) -> None:
        super().__init__(message)
        self.saved_text = stand_in


def note(message: str | FedkrWarning, kind: type[FedkrWarning] = FedkrWarning) -> None:
    warnings.warn(message, kind, stacklevel=3)


@contextmanager
def show_notes_with(show: Callable[[str], None]) -> Iterator[None]:
    """Show warnings as plain lines, with no source code attached."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", FedkrWarning)
        warnings.showwarning = lambda message, *_, **__: show(str(message))
        yield


@contextmanager
def defer_notes() -> Iterator[None]:
    """Show each note once, when the block has ended, so that what it prints comes first."""
    held: list[str] = []
    try:
        with show_notes_with(held.append):
            yield
    finally:
        sys.stdout.flush()
        for message in dict.fromkeys(held):
            note(message)


@contextmanager
def record_notes(kept: list[str]) -> Iterator[None]:
    """Notes are shown as ever, and added to `kept` too."""
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *args: Any, **more: Any) -> None:
        if isinstance(message, ScreenOnlyNote):
            if message.saved_text not in kept:
                kept.append(message.saved_text)
        elif issubclass(category, FedkrWarning) and str(message) not in kept:
            kept.append(str(message))
        show(message, category, *args, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=FedkrWarning, append=True)
        warnings.showwarning = keep
        yield


def prefix_with_site(site: str, remark: str) -> str:
    """A reader's note begins with its file, which may or may not tell the site."""
    named = re.search(rf"(?<!\w){re.escape(site)}(?!\w)", remark.partition(": ")[0])
    return remark if named else f"{site}: {remark}"
