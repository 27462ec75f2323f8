"""The commands and their flags, which come from the options' declarations."""

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import Field, dataclass, field, fields
from functools import partial
from typing import Any

from fedkr import __version__, registry
from fedkr.options import Options, flag
from fedkr.settings import ReadSettings, Settings, options_of
from fedkr.settings.declaring import Trait, by_section, names_with
from simulations import options as declared

# What --help shows, of the many that --help-all does.
COMMON_READING = ("features", "exclude", "categorical", "label", "missing", "na")
COMMON_OF_A_RUN = (
    *("sets", "strategy", "codec", "rounds", "scale", "out", "stability", "secure", "epsilon"),
    *("bounds", "exclude", "categorical", "label", "missing"),
)


@dataclass(frozen=True)
class Command:
    help: str
    example: str
    options: tuple[type[Options], ...]
    arguments: dict[str, str] = field(default_factory=dict)  # a name ending in ... repeats
    without: tuple[str, ...] = ()  # options of the last class that it does not take
    hidden: tuple[str, ...] = ()  # those that it takes only to say why it can't use them
    names_plug_ins: str | None = None  # the flag that can name a user's own strategy
    common: tuple[str, ...] = ()  # what --help shows of many options, beside --config

    def declared(self) -> list[Field[Any]]:
        *firsts, last = self.options or (Options,)
        own = [option for options in firsts for option in fields(options)]
        own += [option for option in fields(last) if option.name not in self.without]
        return [option for option in own if option.name not in self.arguments]


COMMANDS = {
    "compare": Command(
        "run several methods and budgets; print the answer, and write a report",
        "fedkr compare --data digits",
        (declared.CompareOptions, Settings),
        without=(
            *names_with(Trait.SET_BY_COMPARE | Trait.OF_A_STUDY, Settings),
            *declared.CONDITIONS,
        ),
        names_plug_ins="--methods",
        common=(
            *("data", "methods", "budgets", "only_budgets", "codecs", "rounds", "seeds", "target"),
            *("alpha", "fraction", "scale", "out", "resume"),
        ),
    ),
    "simulate": Command(
        "run one federated clustering",
        "fedkr simulate --data digits --sets 5x5 --out runs/first",
        (Settings,),
        names_plug_ins="--strategy",
        common=("data", "clients", "seed", *COMMON_OF_A_RUN),
    ),
    "serve": Command(
        "invite real sites, and run one federated clustering with them",
        "fedkr serve --host server.example.org --sites north,south,west --sets 3x2 --out runs/real",
        (declared.ServeOptions, Settings),
        without=tuple(own.name for own in fields(declared.ServeOptions)),
        hidden=(*names_with(Trait.SIMULATED | Trait.SITES_OWN, Settings), "clients", "resume"),
        names_plug_ins="--strategy",
        common=("host", "port", "sites", *COMMON_OF_A_RUN),
    ),
    "join": Command(
        "take part in a server's run, and get this site's rows with their clusters",
        "fedkr join north.invite patients.csv --exclude name --out labelled.csv",
        (declared.JoinOptions, ReadSettings),
        {"invite": "this site's invite", "data": "this site's file"},
        common=(
            *("out", "dry_run", "features", "exclude", "person", "min_cluster_size"),
            *("refuse_profile", "require_secure", "max_epsilon", "pinned_keys", "confirm_keys"),
        ),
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
        common=(*COMMON_READING, "write_bounds", "header", "skip_rows", "decimal", "sheet"),
    ),
    "fit": Command(
        "fit a model to pooled rows",
        "fedkr fit digits --sets 5x5 --out model.npz",
        (declared.FitOptions,),
        {"data": "digits, femnist, a file or a folder"},
        common=(
            *COMMON_READING,
            *("sets", "strategy", "scale", "aggregator", "stability", "seed", "out"),
        ),
    ),
    "predict": Command(
        "write each row with its cluster, as CSV on standard output",
        "fedkr predict model.npz digits > labelled.csv",
        (declared.PredictOptions,),
        {"model": "a model file or a run folder", "data": "digits, femnist, a file or a folder"},
        without=("writers", "benchmark_writers"),
        common=("out", "sets", "details", "missing", "na", "sheet"),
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
        common=(*COMMON_READING, "clients", "partition", "alpha", "site", "seed", "out"),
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
        "fedkr reproduce --only federated",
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
        if command.common:
            _add_grouped(own, command, in_full="--help-all" in argv)
        else:
            _add_options(own, command.declared())
        if argv and argv[0] == name:
            _add_options(own, plug_in_options(command, argv))
    return parser


def _add_grouped(parser: argparse.ArgumentParser, command: Command, in_full: bool) -> None:
    arguments = (argument.upper() for argument in command.arguments)
    parser.usage = " ".join(["%(prog)s", *arguments, "[options]"])
    own = command.declared()
    parser.add_argument("--help-all", action="help", help="show every option, and exit")
    parser.add_argument(
        "--config", metavar="FILE", help="a TOML file of options; flags override it"
    )
    rare = [] if in_full else [option.name for option in own if option.name not in command.common]
    for section, members in by_section(own).items():
        _add_options(parser.add_argument_group(section.value), members, (*command.hidden, *rare))


def plug_in_options(command: Command, argv: Sequence[str]) -> list[Field[Any]]:
    """Those that the plug-ins in `argv` declare."""
    if not command.names_plug_ins:
        return []
    scout = argparse.ArgumentParser(f"fedkr {argv[0]}", add_help=False, allow_abbrev=False)
    scout.add_argument(command.names_plug_ins, dest="named", nargs="?", default="", const="")
    named = scout.parse_known_args(argv)[0].named
    taken = {declared.name for options in command.options for declared in fields(options)}
    taken -= set(names_with(Trait.NEW, Settings))
    found: list[Field[Any]] = []
    for name in named.split(",") if command.names_plug_ins == "--methods" else [named]:
        if ":" in name or name.strip() in registry.SHIPPED:
            registry.check_name(name := name.strip())
            found += [option for option in fields(options_of(name)) if option.name not in taken]
            taken |= {option.name for option in found}
    return found


def _add_options(
    parser: argparse._ActionsContainer, options: Iterable[Field[Any]], hidden: Sequence[str] = ()
) -> None:
    for option in options:
        about, names = option.metadata, [flag(option.name)]
        help = argparse.SUPPRESS if option.name in hidden else help_of(option).replace("%", "%%")
        if about["kind"] is bool:
            action: Any = argparse.BooleanOptionalAction if option.default else "store_true"
            parser.add_argument(*names, action=action, help=help)
            if not option.default:  # to override a --config file
                off = flag(f"no_{option.name}")
                unseen = argparse.SUPPRESS
                parser.add_argument(off, dest=option.name, action="store_false", help=unseen)
            continue
        if option.name == "codecs":
            names.append("--codec")
        action, shape = _AddToList if about["many"] else "store", shape_of(option)
        parser.add_argument(*names, type=about["kind"], metavar=shape, help=help, action=action)


def help_of(option: Field[Any]) -> str:
    silent = option.default is None or option.metadata["kind"] is bool
    return option.metadata["help"] + ("" if silent else f" (default: {option.default})")


def shape_of(option: Field[Any]) -> str:
    """What stands for its value."""
    shapes = {int: "N", float: "X", str: "TEXT", bool: ""}
    return "|".join(option.metadata["choices"]) or shapes[option.metadata["kind"]]


class _AddToList(argparse.Action):
    def __call__(self, parser: Any, found: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(found, self.dest, None)
        setattr(found, self.dest, value if earlier is None else f"{earlier},{value}")


def with_joined_values(argv: Sequence[str]) -> list[str]:
    """argparse would take the -9,-200 after --na, or a column named -x, for a flag."""
    kinds = (kind for command in COMMANDS.values() for kind in command.options)
    declared = [own for kind in kinds for own in fields(kind)]
    flags = {"-h", "--help", "--help-all", "--config", *(flag(own.name) for own in declared)}
    take_text = {flag(own.name) for own in declared if own.metadata["kind"] is str}
    joined: list[str] = []
    for word in argv:
        is_value = word.startswith("-") and word.partition("=")[0] not in flags
        if joined and joined[-1] in take_text and is_value:
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined
