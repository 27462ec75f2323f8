"""Run the `fedkr` command, and turn its errors into one line and an exit code.

Read the folder in this order:

1. `command_table.py` lists the commands, and the classes that declare their options.
2. `parser.py` makes argparse's flags from those, and `config_file.py` adds the options of --config.
3. `commands/` does each command's work. It is imported on demand, so that --help is quick.
4. `run_summary.py` holds what several commands print of a finished run.
"""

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

# The shell's exit code for a process that Ctrl-C ended: 128 + SIGINT.
_INTERRUPTED_EXIT_CODE = 130
# The allocations between two garbage collections. Larger is quicker, and holds garbage longer.
_GC_THRESHOLD = 20_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, and return its exit code.

    Without `argv`, the arguments are the process's own. The process is then taken to be fedkr's, so
    its garbage collector and its standard streams are adjusted too.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:
        _collect_garbage_less_often()
        ignore_broken_pipes()
        argv = sys.argv[1:]
    argv = join_dashed_values(argv)

    try:
        with show_notes_with(lambda message: print(f"note: {message}", file=sys.stderr)):
            _run_command(argv)
            sys.stdout.flush()
    except (FedkrError, OSError) as error:
        _print_error(_describe_error(error))
        return 1
    except MemoryError:
        _print_error("Out of memory. Use fewer rows or fewer clusters.")
        return 1
    except KeyboardInterrupt:
        how = "the same command" if argv[:1] in (["serve"], ["join"]) else "--resume"
        print(f"Stopped. A run with a folder goes on with {how}.", file=sys.stderr)
        return _INTERRUPTED_EXIT_CODE
    except Exception as error:
        # `strategies/plug_ins.py` marks the errors of a user's code. Others keep their traceback.
        if "in_plug_in" not in vars(error):
            raise
        _print_error(f"The strategy's own code failed: {vars(error)['in_plug_in']}")
        return 1
    return 0


def _run_command(argv: Sequence[str]) -> None:
    parser, options = parse_arguments(argv)
    name = options.pop("command")
    if name is None:
        parser.print_help()
        return
    with messages_to_stderr_if_stdout(options.get("out")):
        command = import_module(f"simulations.cli.commands.{name.replace('-', '_')}")
        command.run(options)


def _describe_error(error: FedkrError | OSError) -> str:
    """Return the error's text, or a plainer one for a full disk that fedkr has not yet named."""
    if is_disk_full(error) and not isinstance(error, DiskFull):
        file = getattr(error, "filename", None) or "the output"
        return f"The disk of {file} is full. Make room there."
    return str(error)


def _print_error(message: str) -> None:
    print(f"error: {message}", file=sys.stderr)


def _collect_garbage_less_often() -> None:
    """Spare the walks of the libraries' objects: half a second at exit, and more in a large run."""
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)
