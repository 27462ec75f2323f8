"""Standard output and error that outlive their reader."""

import io
import sys
from typing import Any


class _Outliving(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data) or 0
        except BrokenPipeError:
            return len(data)


def outlive_readers() -> None:
    """After `| head`, a command still does its work, so its exit code stays true."""
    for name in ("stdout", "stderr"):
        old = getattr(sys, name)
        if isinstance(old, io.TextIOWrapper) and not old.isatty():
            raw = io.BufferedWriter(_Outliving(old.fileno(), "w", closefd=False))
            at_once = old.line_buffering or old.write_through
            setattr(
                sys, name, io.TextIOWrapper(raw, old.encoding, old.errors, line_buffering=at_once)
            )
