"""Issue, show and record notes: what the user should know, though the work goes on.

A note is a Python warning of the class `FedkrWarning`, so the usual filters apply to it.
"""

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
    """A note has figures that may not be published, so a file keeps only its `saved_text`.

    That is `saved_text`, or by default a line which says that some notes are left out.
    """

    saved_text = (
        "Notes with figures on single sites were shown on the server's screen, and are left out "
        "here under --min-published."
    )

    def __init__(self, message: str, saved_text: str = saved_text) -> None:
        super().__init__(message)
        self.saved_text = saved_text


def note(message: str | FedkrWarning, category: type[FedkrWarning] = FedkrWarning) -> None:
    """Tell the user something, as a warning that points at the code which called the caller."""
    warnings.warn(message, category, stacklevel=3)


@contextmanager
def show_notes_with(show: Callable[[str], None]) -> Iterator[None]:
    """Pass the block's warnings to `show` as plain lines, with no source code attached."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", FedkrWarning)
        warnings.showwarning = lambda message, *_, **__: show(str(message))
        yield


@contextmanager
def defer_notes() -> Iterator[None]:
    """Show each note once, when the block has ended, so that what the block prints comes first."""
    deferred: list[str] = []
    try:
        with show_notes_with(deferred.append):
            yield
    finally:
        sys.stdout.flush()
        for message in dict.fromkeys(deferred):
            note(message)


@contextmanager
def record_notes(recorded: list[str]) -> Iterator[None]:
    """Add each new note of the block to `recorded`, and still show it as usual."""
    show = warnings.showwarning

    def record_and_show(
        message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any
    ) -> None:
        if isinstance(message, ScreenOnlyNote):
            if message.saved_text not in recorded:
                recorded.append(message.saved_text)
        elif issubclass(category, FedkrWarning) and str(message) not in recorded:
            recorded.append(str(message))
        show(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=FedkrWarning, append=True)
        warnings.showwarning = record_and_show
        yield


def prefix_with_site(site: str, message: str) -> str:
    """Put a site's name before a note, unless the note already begins by naming it.

    A reader's note begins with its file, whose name may or may not tell the site.
    """
    source = message.partition(": ")[0]
    names_site = re.search(rf"(?<!\w){re.escape(site)}(?!\w)", source)
    return message if names_site else f"{site}: {message}"
