"""Make standard output and standard error behave in a pipeline."""

import io
import os
import sys
from contextlib import AbstractContextManager, nullcontext, redirect_stdout, suppress
from typing import Any


def ignore_broken_pipes() -> None:
    """Let standard output and error outlive their reader.

    After `| head`, a command then still does its work, so its exit code stays true.
    """
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            file = _PipeTolerantFile(stream.fileno(), "w", closefd=False)
            line_buffering = stream.line_buffering or stream.write_through
            replacement = io.TextIOWrapper(
                io.BufferedWriter(file),
                stream.encoding,
                stream.errors,
                line_buffering=line_buffering,
            )
            setattr(sys, name, replacement)


def messages_to_stderr_if_stdout(out: object) -> AbstractContextManager[object]:
    """Send what a command prints to standard error, if its `out` is the standard output."""
    with suppress(OSError, TypeError, ValueError):
        if os.path.samestat(os.stat(str(out)), os.fstat(sys.stdout.fileno())):
            return redirect_stdout(sys.stderr)
    return nullcontext()


class _PipeTolerantFile(io.FileIO):
    """This file drops what is written once its reader has gone, and raises other errors once."""

    _has_failed = False

    def write(self, data: Any) -> int:
        """Write bytes, and return how many were written or dropped."""
        try:
            return super().write(data) or 0
        except BrokenPipeError:
            return len(data)
        except OSError:
            if self._has_failed:  # the error has been reported, and Python tries again at exit
                return len(data)
            self._has_failed = True
            raise
