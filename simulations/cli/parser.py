"""The commands and their flags, which come from the options' declarations."""

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import Field, fields
from functools import partial
from typing import Any

from fedkr import __version__, registry
from fedkr.options import flag_name
from fedkr.settings import Settings, strategy_options_class
from fedkr.settings.declaring import OptionTrait, option_names_with, options_by_section
from simulations.cli.command_table import COMMANDS, Command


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
        if command.common_options:
            _add_grouped(own, command, in_full="--help-all" in argv)
        else:
            _add_options(own, command.option_fields())
        if argv and argv[0] == name:
            _add_options(own, plug_in_options(command, argv))
    return parser


def _add_grouped(parser: argparse.ArgumentParser, command: Command, in_full: bool) -> None:
    arguments = (argument.upper() for argument in command.arguments)
    parser.usage = " ".join(["%(prog)s", *arguments, "[options]"])
    own = command.option_fields()
    parser.add_argument("--help-all", action="help", help="show every option, and exit")
    parser.add_argument(
        "--config", metavar="FILE", help="a TOML file of options; flags override it"
    )
    rare = (
        []
        if in_full
        else [option.name for option in own if option.name not in command.common_options]
    )
    for section, members in options_by_section(own).items():
        _add_options(
            parser.add_argument_group(section.value), members, (*command.hidden_options, *rare)
        )


def plug_in_options(command: Command, argv: Sequence[str]) -> list[Field[Any]]:
    """Those that the plug-ins in `argv` declare."""
    if not command.plug_in_flag:
        return []
    scout = argparse.ArgumentParser(f"fedkr {argv[0]}", add_help=False, allow_abbrev=False)
    scout.add_argument(command.plug_in_flag, dest="named", nargs="?", default="", const="")
    named = scout.parse_known_args(argv)[0].named
    taken = {declared.name for options in command.option_classes for declared in fields(options)}
    taken -= set(option_names_with(OptionTrait.YIELDS_TO_PLUG_IN, Settings))
    found: list[Field[Any]] = []
    for name in named.split(",") if command.plug_in_flag == "--methods" else [named]:
        if ":" in name or name.strip() in registry.SHIPPED_PLUG_INS:
            registry.check_name(name := name.strip())
            found += [
                option
                for option in fields(strategy_options_class(name))
                if option.name not in taken
            ]
            taken |= {option.name for option in found}
    return found


def _add_options(
    parser: argparse._ActionsContainer, options: Iterable[Field[Any]], hidden: Sequence[str] = ()
) -> None:
    for option in options:
        about, names = option.metadata, [flag_name(option.name)]
        help = (
            argparse.SUPPRESS if option.name in hidden else option_help(option).replace("%", "%%")
        )
        if about["kind"] is bool:
            action: Any = argparse.BooleanOptionalAction if option.default else "store_true"
            parser.add_argument(*names, action=action, help=help)
            if not option.default:  # to override a --config file
                off = flag_name(f"no_{option.name}")
                unseen = argparse.SUPPRESS
                parser.add_argument(off, dest=option.name, action="store_false", help=unseen)
            continue
        if option.name == "codecs":
            names.append("--codec")
        action, shape = _AddToList if about["many"] else "store", option_metavar(option)
        parser.add_argument(*names, type=about["kind"], metavar=shape, help=help, action=action)


def option_help(option: Field[Any]) -> str:
    silent = option.default is None or option.metadata["kind"] is bool
    return option.metadata["help"] + ("" if silent else f" (default: {option.default})")


def option_metavar(option: Field[Any]) -> str:
    """What stands for its value."""
    shapes = {int: "N", float: "X", str: "TEXT", bool: ""}
    return "|".join(option.metadata["choices"]) or shapes[option.metadata["kind"]]


class _AddToList(argparse.Action):
    def __call__(self, parser: Any, found: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(found, self.dest, None)
        setattr(found, self.dest, value if earlier is None else f"{earlier},{value}")


def join_dashed_values(argv: Sequence[str]) -> list[str]:
    """argparse would take the -9,-200 after --na, or a column named -x, for a flag."""
    kinds = (kind for command in COMMANDS.values() for kind in command.option_classes)
    declared = [own for kind in kinds for own in fields(kind)]
    flags = {"-h", "--help", "--help-all", "--config", *(flag_name(own.name) for own in declared)}
    take_text = {flag_name(own.name) for own in declared if own.metadata["kind"] is str}
    joined: list[str] = []
    for word in argv:
        is_value = word.startswith("-") and word.partition("=")[0] not in flags
        if joined and joined[-1] in take_text and is_value:
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined
