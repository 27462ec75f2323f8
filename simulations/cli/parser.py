"""The commands and their flags, which come from the options' declarations."""

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import Field, dataclass, field, fields
from functools import partial
from itertools import groupby
from typing import Any

from fedkr import __version__, registry
from fedkr.options import Options, flag
from fedkr.settings import ReadSettings, Settings, options_of
from fedkr.settings.run import SINCE_PLUG_INS
from simulations import options as declared
from simulations.cli.groups import GROUPS, place_of

_MANY_OPTIONS = 18  # from here on they are grouped


@dataclass(frozen=True)
class Command:
    help: str
    example: str
    options: tuple[type[Options], ...]
    arguments: dict[str, str] = field(default_factory=dict)  # a name ending in ... repeats
    without: tuple[str, ...] = ()  # options of the last class that it does not take
    hidden: tuple[str, ...] = ()  # those that it takes only to say why it can't use them
    names_plug_ins: str | None = None  # the flag that can name a user's own strategy


COMMANDS = {
    "compare": Command(
        "run several methods and budgets; print the answer, and write a report",
        "fedkr compare --data digits",
        (declared.CompareOptions, Settings),
        without=(*declared.NOT_FOR_COMPARE, *declared.OF_A_STUDY, *declared.CONDITIONS),
        names_plug_ins="--methods",
    ),
    "simulate": Command(
        "run one federated clustering",
        "fedkr simulate --data digits --sets 5x5 --out runs/first",
        (Settings,),
        names_plug_ins="--strategy",
    ),
    "serve": Command(
        "invite real sites, and run one federated clustering with them",
        "fedkr serve --host server.example.org --sites north,south,west --sets 3x2 --out runs/real",
        (declared.ServeOptions, Settings),
        without=tuple(own.name for own in fields(declared.ServeOptions)),
        hidden=(*declared.SIMULATED_ONLY, *declared.SITES_OWN, "clients", "resume"),
        names_plug_ins="--strategy",
    ),
    "join": Command(
        "take part in a server's run, and get this site's rows with their clusters",
        "fedkr join north.invite patients.csv --exclude name --out labelled.csv",
        (declared.JoinOptions, ReadSettings),
        {"invite": "this site's invite", "data": "this site's file"},
    ),
    "withdraw": Command(
        "shut a site out, at once if the server is running",
        "fedkr withdraw invites/north.invite",
        (),
        {"invite": "the site's invite as the server wrote it; the file itself may be gone"},
    ),
    "inspect": Command(
        "show how a file or a folder of sites is read, before anything is clustered",
        "fedkr inspect digits",
        (declared.InspectOptions,),
        {"data": "digits, femnist, a file or a folder"},
    ),
    "fit": Command(
        "fit a model to pooled rows",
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
        "write one HTML page about what was found",
        "fedkr report runs/first --out report.html",
        (declared.ReportOptions,),
        {"runs...": "run folders, model files, or the folder of a comparison"},
    ),
    "partition": Command(
        "write one file for each site, for a deployment",
        "fedkr partition digits --clients 3 --out sites",
        (declared.PartitionOptions,),
        {"data": "digits, femnist, a file or a folder"},
    ),
    "site": Command(
        "print a site's line for the file of pinned keys, its runs, and the budget it has spent",
        "fedkr site north >> pinned.txt",
        (declared.SiteOptions,),
        {"name": "the site's name"},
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
    "check-gpu": Command(
        "check a GPU's results against the CPU's, and time both",
        "fedkr check-gpu --device cuda:1",
        (declared.CheckOptions,),
    ),
    "plot": Command(
        "draw saved runs",
        "fedkr plot runs/first --out first.pdf",
        (declared.PlotOptions,),
        {"runs...": "run folders, or the folder of a comparison"},
    ),
}


def build_parser(argv: Sequence[str] = ()) -> argparse.ArgumentParser:
    """The plug-ins that `argv` names add their own flags."""
    formatter = partial(argparse.RawDescriptionHelpFormatter, max_help_position=26)
    style: dict[str, Any] = {"formatter_class": formatter}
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
            conflict_handler="resolve",  # for a plug-in's flag that fedkr has gained since
            allow_abbrev=False,  # an abbreviation would break once another option shares it
            **style,
        )
        for argument, help in command.arguments.items():
            repeats: dict[str, Any] = {"nargs": "+"} if argument.endswith("...") else {}
            argument = argument.rstrip(".")
            own.add_argument(argument, metavar=argument.upper(), help=help, **repeats)
        _add_grouped(own, command)
        if command.names_plug_ins and argv and argv[0] == name:
            _add_plug_in_options(own, command, argv)
    return parser


def _add_grouped(parser: argparse.ArgumentParser, command: Command) -> None:
    *firsts, last = command.options or (Options,)
    own = [option for options in firsts for option in fields(options)]
    own += [option for option in fields(last) if option.name not in command.without]
    own = [option for option in own if option.name not in command.arguments]
    if len(own) < _MANY_OPTIONS:
        return _add_options(parser, own)
    arguments = (argument.upper() for argument in command.arguments)
    parser.usage = " ".join(["%(prog)s", *arguments, "[options]"])
    own.sort(key=lambda option: place_of(option.name))
    for at, group in groupby(own, lambda option: place_of(option.name)[0]):
        _add_options(parser.add_argument_group(list(GROUPS)[at]), group, command.hidden)


def _add_plug_in_options(
    parser: argparse.ArgumentParser, command: Command, argv: Sequence[str]
) -> None:
    scout = argparse.ArgumentParser(parser.prog, add_help=False, allow_abbrev=False)
    scout.add_argument(str(command.names_plug_ins), dest="named", nargs="?", default="", const="")
    named = scout.parse_known_args(argv)[0].named
    taken = {declared.name for options in command.options for declared in fields(options)}
    taken -= SINCE_PLUG_INS
    for name in named.split(",") if command.names_plug_ins == "--methods" else [named]:
        if ":" in name or name.strip() in registry.SHIPPED:
            registry.check_name(name := name.strip())
            own = [option for option in fields(options_of(name)) if option.name not in taken]
            _add_options(parser, own)
            taken |= {option.name for option in own}


def _add_options(
    parser: argparse._ActionsContainer, options: Iterable[Field[Any]], hidden: Sequence[str] = ()
) -> None:
    for option in options:
        about, names = option.metadata, [flag(option.name)]
        help = about["help"].replace("%", "%%")
        if option.default is not None and about["kind"] is not bool:
            help += f" (default: {option.default})"
        help = argparse.SUPPRESS if option.name in hidden else help
        if about["kind"] is bool:
            action: Any = argparse.BooleanOptionalAction if option.default else "store_true"
            parser.add_argument(*names, action=action, help=help)
            continue
        if option.name == "codecs":
            names.append("--codec")
        shape = "|".join(about["choices"]) or {int: "N", float: "X"}.get(about["kind"], "TEXT")
        action = _AddToList if about["many"] else "store"
        parser.add_argument(*names, type=about["kind"], metavar=shape, help=help, action=action)


class _AddToList(argparse.Action):
    def __call__(self, parser: Any, found: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(found, self.dest, None)
        setattr(found, self.dest, value if earlier is None else f"{earlier},{value}")


def with_joined_values(argv: Sequence[str]) -> list[str]:
    """argparse would take the -9,-200 after --na, or a column named -x, for a flag."""
    kinds = (kind for command in COMMANDS.values() for kind in command.options)
    declared = [own for kind in kinds for own in fields(kind)]
    flags = {"-h", "--help", *(flag(own.name) for own in declared)}
    take_text = {flag(own.name) for own in declared if own.metadata["kind"] is str}
    joined: list[str] = []
    for word in argv:
        is_value = word.startswith("-") and word.partition("=")[0] not in flags
        if joined and joined[-1] in take_text and is_value:
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined
