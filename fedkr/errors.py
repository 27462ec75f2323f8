"""Define the errors that users see as one line, with no traceback.

The base class of warnings is here too. `fedkr.notes` issues and shows those.
"""

import traceback
from collections.abc import Collection, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any


class FedkrError(ValueError):
    """The input is bad, and the message names the cause and the fix.

    `shared` is what other parties may hear: the message without the value or the site that it
    quotes. By default it is the whole message. `advises` lists the flags that would fix the
    problem, where a caller can act on them.

    >>> fedkr.KhatriRaoKMeans(sets="3x0").fit([[1], [2], [3]])
    Traceback (most recent call last):
    fedkr.errors.FedkrError: sets is 3x0, but each set needs at least 1 protocentroid.
    """

    def __init__(
        self, message: str, *, shared: str | None = None, advises: Collection[str] = ()
    ) -> None:
        super().__init__(message)
        self.shared = shared or message
        self.advises = advises


class SiteRefusal(FedkrError):
    """A site declines a run or a request. It says nothing of its rows, so the server may hear."""


class UnprotectableError(FedkrError):
    """A run asks for something that masks or noise can't protect."""


class RunStopped(FedkrError):
    """A run has broken off, and can go on from its checkpoint once the cause is fixed.

    The message gives the `cause`, the `hint` on what to do first, how to resume, and then any
    `alternative` to resuming. Other parties hear `shared`, or else the cause alone.
    """

    def __init__(self, cause: str, hint: str, alternative: str = "", shared: str = "") -> None:
        self._parts = (cause, hint, alternative)
        super().__init__(self.message_with_resume_hint("pass --resume"), shared=shared or cause)

    def message_with_resume_hint(self, how_to_resume: str) -> str:
        """Word the message for a way of resuming, such as "pass --resume"."""
        cause, hint, alternative = self._parts
        return f"{cause} {hint}, and {how_to_resume}. {alternative}".strip()

    def __reduce__(self) -> Any:
        # By default, unpickling would call the class with the finished message alone.
        return RunStopped, (*self._parts, self.shared)


class PlugInError(FedkrError):
    """A plug-in's own code has failed."""

    @classmethod
    def from_exception(cls, plug_in: type, error: BaseException, hint: str = "") -> "PlugInError":
        """Make an error that names the plug-in's line which raised `error`.

        Only the text of `error` may quote a row, so the shared message has its type instead.
        """
        location = _locate_in_plug_in(plug_in, error)
        error_type = type(error).__name__
        text = str(error) if isinstance(error, FedkrError) else f"{error_type}: {error}"
        return cls(
            f"{location}: {text.rstrip('.')}.{hint}",
            shared=f"{location} raised {error_type}.{hint}",
        )


class NewerFormatError(FedkrError):
    """A file is from a later release of fedkr."""


class MissingExtraError(FedkrError, ImportError):
    """An optional dependency is not installed."""


class FedkrWarning(UserWarning):
    """A note tells the user something that they should know, though the work goes on."""


def error_quoting(problem: str, cause: object, hint: str = "") -> FedkrError:
    """Make an error with a library's own words, which may quote a file, and so are not shared."""
    message = f"{problem} ({cause!s:.200}). {hint}"
    return FedkrError(message.rstrip(), shared=f"{problem}. {hint}".rstrip())


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Raise an error that names the extra to install, if `module` is missing."""
    try:
        is_installed = find_spec(module) is not None
    except (ImportError, ValueError):
        is_installed = False
    if not is_installed:
        raise MissingExtraError(
            f"{purpose} needs {module}. Install fedkr's '{extra}' extra: "
            f"in a clone, run pip install '.[{extra}]'."
        )


def format_list(names: Sequence[str], max_shown: int = 8) -> str:
    """Join names for a message, and only count those past the first `max_shown`."""
    text = ", ".join(names[:max_shown])
    if len(names) > max_shown:
        text += f" and {len(names) - max_shown:,} more"
    return text


def _locate_in_plug_in(plug_in: type, error: BaseException) -> str:
    """Return the plug-in's name, with the last line of its module in the traceback, if any."""
    position = ""
    for frame, line_number in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__") == plug_in.__module__:
            position = f" ({Path(frame.f_code.co_filename).name}, line {line_number})"
    return f"{plug_in.__name__}{position}"
