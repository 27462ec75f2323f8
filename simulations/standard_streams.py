"""Standard output and error that outlive their reader."""

import io
import os
import sys
from contextlib import AbstractContextManager, nullcontext, redirect_stdout, suppress
from typing import Any


class _Outliving(io.FileIO):
    _failed = False

    def write(self, data: Any) -> int:
        try:
            return super().write(data) or 0
        except BrokenPipeError:
            return len(data)
        except OSError:
            if self._failed:  # the error has been told, and Python tries again at exit
                return len(data)
            self._failed = True
            raise


def ignore_broken_pipes() -> None:
    """After `| head`, a command still does its work, so its exit code stays true."""
    for name in ("stdout", "stderr"):
        old = getattr(sys, name)
        if isinstance(old, io.TextIOWrapper) and not old.isatty():
            raw = io.BufferedWriter(_Outliving(old.fileno(), "w", closefd=False))
            at_once = old.line_buffering or old.write_through
            setattr(
                sys, name, io.TextIOWrapper(raw, old.encoding, old.errors, line_buffering=at_once)
            )


def messages_to_stderr_if_stdout(out: object) -> AbstractContextManager[object]:
    """Where a command's `out` is its standard output, what it says goes to standard error."""
    with suppress(OSError, TypeError, ValueError):
        if os.path.samestat(os.stat(str(out)), os.fstat(sys.stdout.fileno())):
            return redirect_stdout(sys.stderr)
    return nullcontext()
