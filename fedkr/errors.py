"""The errors and notes that users see as one line, with no traceback."""

import traceback
from collections.abc import Collection, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any


class FedkrError(ValueError):
    """Bad input. The message names the cause and the fix.

    >>> fedkr.KhatriRaoKMeans(sets="3x0").fit([[1], [2], [3]])
    Traceback (most recent call last):
    fedkr.errors.FedkrError: sets is 3x0, but each set needs at least 1 protocentroid.
    """

    def __init__(
        self, message: str, *, shared: str | None = None, advises: Collection[str] = ()
    ) -> None:
        super().__init__(message)
        # What other parties may hear: the message without the cell or the site that it quotes.
        self.shared = shared or message
        self.advises = advises  # the flags that would mend it, where a caller can act on them


def error_quoting(problem: str, cause: object, hint: str = "") -> FedkrError:
    """Make an error with a library's own words, which may quote a file, and so are not shared."""
    whole = f"{problem} ({cause!s:.200}). {hint}"
    return FedkrError(whole.rstrip(), shared=f"{problem}. {hint}".rstrip())


class SiteRefusal(FedkrError):
    """A site declines a run or a request. It says nothing of its rows, so the server may hear."""


class UnprotectableError(FedkrError):
    """A run asks for something that masks or noise can't protect."""


class RunStopped(FedkrError):
    """A run has broken off, and can go on from its checkpoint once the cause is mended."""

    def __init__(self, cause: str, mend: str, otherwise: str = "", shared: str = "") -> None:
        self._parts = cause, mend, otherwise
        super().__init__(self.message_with_resume_hint("pass --resume"), shared=shared or cause)

    def message_with_resume_hint(self, how_to_go_on: str) -> str:
        cause, mend, otherwise = self._parts
        return f"{cause} {mend}, and {how_to_go_on}. {otherwise}".strip()

    def __reduce__(self) -> Any:
        return RunStopped, (*self._parts, self.shared)


class PlugInError(FedkrError):
    """A plug-in's own code has failed."""

    @classmethod
    def from_exception(cls, plug_in: type, error: BaseException, hint: str = "") -> "PlugInError":
        """Name the plug-in's line that raised `error`. Only its text may quote a row."""
        frames = traceback.walk_tb(error.__traceback__)
        own = [(f, line) for f, line in frames if f.f_globals.get("__name__") == plug_in.__module__]
        lines = [f" ({Path(f.f_code.co_filename).name}, line {line})" for f, line in own[-1:]]
        where, kind = f"{plug_in.__name__}{''.join(lines)}", type(error).__name__
        text = str(error) if isinstance(error, FedkrError) else f"{kind}: {error}"
        return cls(f"{where}: {text.rstrip('.')}.{hint}", shared=f"{where} raised {kind}.{hint}")


class NewerFormatError(FedkrError):
    """A file is from a later release of fedkr."""


class MissingExtraError(FedkrError, ImportError):
    """An optional dependency is not installed."""


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Name the extra to install if `module` is missing."""
    try:
        found = find_spec(module) is not None
    except (ImportError, ValueError):
        found = False
    if not found:
        raise MissingExtraError(
            f"{purpose} needs {module}. Install fedkr's '{extra}' extra: "
            f"in a clone, run pip install '.[{extra}]'."
        )


class FedkrWarning(UserWarning):
    """Something that the user should know, though the work goes on."""


def format_list(names: Sequence[str], most: int = 8) -> str:
    """Names for a message, cut short where there are many."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
