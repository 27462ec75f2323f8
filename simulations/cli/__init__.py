"""The `fedkr` command. A command's work is imported on demand, so that --help is quick."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from importlib import import_module

from fedkr.errors import FedkrError
from fedkr.notes import show_notes_with
from fedkr.storage.atomic import DiskFull, is_disk_full
from simulations.cli.config_file import parse_arguments
from simulations.cli.parser import build_parser, join_dashed_values
from simulations.standard_streams import ignore_broken_pipes, messages_to_stderr_if_stdout

__all__ = ["build_parser", "main"]


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:  # the process is ours
        _collect_less()
        ignore_broken_pipes()
    argv = join_dashed_values(sys.argv[1:] if argv is None else argv)
    try:
        with show_notes_with(lambda message: print(f"note: {message}", file=sys.stderr)):
            parser, options = parse_arguments(argv)
            if (name := options.pop("command")) is None:
                parser.print_help()
            else:
                with messages_to_stderr_if_stdout(options.get("out")):
                    import_module(f"simulations.cli.commands.{name.replace('-', '_')}").run(options)
            sys.stdout.flush()
    except (FedkrError, OSError) as error:
        unnamed = is_disk_full(error) and not isinstance(error, DiskFull)
        place = getattr(error, "filename", None) or "the output"
        cause = f"The disk of {place} is full. Make room there." if unnamed else error
        print(f"error: {cause}", file=sys.stderr)
        return 1
    except MemoryError:
        print("error: Out of memory. Use fewer rows or smaller sets.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        how = "the same command" if argv[:1] in (["serve"], ["join"]) else "--resume"
        print(f"Stopped. A run with a folder goes on with {how}.", file=sys.stderr)
        return 130
    except Exception as error:
        if "in_plug_in" not in vars(error):
            raise
        print(
            f"error: The strategy's own code failed: {vars(error)['in_plug_in']}", file=sys.stderr
        )
        return 1
    return 0


def _collect_less() -> None:
    """Walking the libraries' objects takes half a second at exit, and more in a large run."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
