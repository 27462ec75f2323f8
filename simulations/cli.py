"""The `fedkr` command. Options come from their declarations, and work is imported on demand."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from importlib import import_module
from typing import Any

from fedkr import FedkrError, __version__
from fedkr.errors import notes_shown_by
from fedkr.options import Options, flag
from fedkr.settings import Settings
from simulations import options as declared


@dataclass(frozen=True)
class Command:
    help: str
    example: str
    options: tuple[type[Options], ...]
    arguments: dict[str, str] = field(default_factory=dict)  # a name ending in ... repeats
    without: tuple[str, ...] = ()  # options of the last class that it does not take


COMMANDS = {
    "compare": Command(
        "run several methods and budgets; print the table and draw the figure",
        "fedkr compare --data digits",
        (declared.CompareOptions, Settings),
        without=declared.NOT_FOR_COMPARE,
    ),
    "simulate": Command(
        "run one federated clustering",
        "fedkr simulate --data digits --sets 5x5 --out runs/first",
        (Settings,),
    ),
    "fit": Command(
        "fit a model to pooled rows; --sets auto chooses the sets by BIC",
        "fedkr fit digits --sets 5x5 --out model.npz",
        (declared.FitOptions,),
        {"data": "digits, femnist, a file or a folder"},
    ),
    "predict": Command(
        "write each row with its cluster, as CSV on standard output",
        "fedkr predict model.npz digits > labelled.csv",
        (declared.PredictOptions,),
        {"model": "a model file or a run folder", "data": "digits, femnist, a file or a folder"},
        without=("writers",),
    ),
    "export": Command(
        "write a model's centroids as CSV, in the data's own units",
        "fedkr export model.npz --out centroids.csv",
        (declared.ExportOptions,),
        {"model": "a model file or a run folder"},
    ),
    "report": Command(
        "write one HTML page about saved runs",
        "fedkr report runs/first --out report.html",
        (declared.ReportOptions,),
        {"runs...": "run folders"},
    ),
    "partition": Command(
        "write one file for each site, for a deployment",
        "fedkr partition digits --clients 3 --out sites",
        (declared.PartitionOptions,),
        {"data": "digits, femnist, a file or a folder"},
    ),
    "quantize": Command(
        "reduce an image's colours, beside k-means with as many vectors",
        "fedkr quantize china --out colours.png",
        (declared.QuantizeOptions,),
        {"image": "an image file, or china or flower, which scikit-learn ships"},
    ),
    "reproduce": Command(
        "remake the paper's tables and figures",
        "fedkr reproduce --data datasets/ --only table2",
        (declared.ReproduceOptions,),
    ),
    "plot": Command(
        "draw saved runs",
        "fedkr plot runs/first --out first.pdf",
        (declared.PlotOptions,),
        {"runs...": "run folders, or the folder of a comparison"},
    ),
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    options = vars(parser.parse_args(argv))
    if (name := options.pop("command")) is None:
        parser.print_help()
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with notes_shown_by(lambda message: print(f"note: {message}", file=sys.stderr)):
            import_module(f"simulations.commands.{name}").run(options)
            sys.stdout.flush()
    except BrokenPipeError:  # as in `fedkr predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (FedkrError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except MemoryError:
        print("error: Out of memory. Use fewer rows or smaller sets.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Stopped. A run with a folder goes on with --resume.", file=sys.stderr)
        return 130
    return 0


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser(
        "fedkr",
        description="Federated k-Means and Khatri-Rao clustering on Flower.",
        epilog="examples:\n" + "\n".join(f"  {command.example}" for command in COMMANDS.values()),
        **style,
    )
    parser.add_argument("--version", action="version", version=f"fedkr {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, command in COMMANDS.items():
        own = commands.add_parser(
            name,
            help=command.help,
            description=command.help,
            epilog=f"example:\n  {command.example}",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,  # an abbreviation would break once another option shares it
            **style,
        )
        for argument, help in command.arguments.items():
            repeats: dict[str, Any] = {"nargs": "+"} if argument.endswith("...") else {}
            argument = argument.rstrip(".")
            own.add_argument(argument, metavar=argument.upper(), help=help, **repeats)
        for options in command.options:
            without = command.without if options is command.options[-1] else ()
            _add_options(own, options, {*without, *command.arguments})
    return parser


def _add_options(
    parser: argparse.ArgumentParser, options: type[Options], without: set[str]
) -> None:
    for option in fields(options):
        if option.name in without:
            continue
        about, names = option.metadata, [flag(option.name)]
        help = about["help"].replace("%", "%%")
        if about["kind"] is bool:
            parser.add_argument(*names, action="store_true", help=help)
            continue
        if option.name == "codecs":
            names.append("--codec")
        help += "" if option.default is None else f" (default: {option.default})"
        shape = "|".join(about["choices"]) or {int: "N", float: "X"}.get(about["kind"], "TEXT")
        parser.add_argument(*names, type=about["kind"], metavar=shape, help=help)
