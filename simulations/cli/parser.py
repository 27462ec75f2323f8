"""Build the argparse parser, whose flags come from the options' declarations."""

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

_HELP_FORMATTER: Any = partial(argparse.RawDescriptionHelpFormatter, max_help_position=26)
_METAVAR_BY_TYPE = {int: "N", float: "X", str: "TEXT", bool: ""}


def build_parser(argv: Sequence[str] = ()) -> argparse.ArgumentParser:
    """Build the parser of all commands. The plug-ins that `argv` names add their own flags.

    The parser fills in no defaults, so a command can tell which options the user gave.
    """
    examples = "\n".join(f"  {command.example}" for command in COMMANDS.values())
    parser = argparse.ArgumentParser(
        "fedkr",
        description="Federated k-Means and Khatri-Rao clustering on Flower.",
        epilog=f"examples:\n{examples}",
        formatter_class=_HELP_FORMATTER,
    )
    parser.add_argument("--version", action="version", version=f"fedkr {__version__}")

    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(
            name,
            help=command.help,
            description=command.help,
            epilog=f"example:\n  {command.example}",
            argument_default=argparse.SUPPRESS,
            conflict_handler="resolve",  # for a plug-in's flag that fedkr has gained since
            allow_abbrev=False,  # an abbreviation would break once another option shares it
            formatter_class=_HELP_FORMATTER,
        )
        _add_positional_arguments(subparser, command)
        if command.common_options:
            _add_options_by_section(subparser, command, show_all="--help-all" in argv)
        else:
            _add_options(subparser, command.option_fields())
        if argv and argv[0] == name:
            _add_options(subparser, plug_in_options(command, argv))
    return parser


def plug_in_options(command: Command, argv: Sequence[str]) -> list[Field[Any]]:
    """Return the options that the plug-ins in `argv` declare, less those whose names are taken."""
    if not command.plug_in_flag:
        return []
    pre_parser = argparse.ArgumentParser(f"fedkr {argv[0]}", add_help=False, allow_abbrev=False)
    pre_parser.add_argument(command.plug_in_flag, dest="named", nargs="?", default="", const="")
    flag_value = pre_parser.parse_known_args(argv)[0].named
    strategies = flag_value.split(",") if command.plug_in_flag == "--methods" else [flag_value]

    taken_names = {option.name for cls in command.option_classes for option in fields(cls)}
    taken_names -= set(option_names_with(OptionTrait.YIELDS_TO_PLUG_IN, Settings))

    options: list[Field[Any]] = []
    for strategy in map(str.strip, strategies):
        if ":" in strategy or strategy in registry.SHIPPED_PLUG_INS:
            registry.check_name(strategy)
            declared = fields(strategy_options_class(strategy))
            options += [option for option in declared if option.name not in taken_names]
            taken_names |= {option.name for option in options}
    return options


def option_help(option: Field[Any]) -> str:
    """Return an option's help, followed by its default unless it is a switch or has none."""
    if option.default is None or option.metadata["kind"] is bool:
        return option.metadata["help"]
    return f"{option.metadata['help']} (default: {option.default})"


def option_metavar(option: Field[Any]) -> str:
    """Return what stands for an option's value in the help: its choices, or else its type."""
    return "|".join(option.metadata["choices"]) or _METAVAR_BY_TYPE[option.metadata["kind"]]


def join_dashed_values(argv: Sequence[str]) -> list[str]:
    """Join each text value that begins with a dash to its flag, as in --na=-9,-200.

    argparse would otherwise take that value, or a column named -x, for a flag.
    """
    classes = (cls for command in COMMANDS.values() for cls in command.option_classes)
    options = [option for cls in classes for option in fields(cls)]
    all_flags = {flag_name(option.name) for option in options}
    all_flags |= {"-h", "--help", "--help-all", "--config"}
    text_flags = {flag_name(option.name) for option in options if option.metadata["kind"] is str}

    joined: list[str] = []
    for word in argv:
        is_dashed_value = word.startswith("-") and word.partition("=")[0] not in all_flags
        if is_dashed_value and joined and joined[-1] in text_flags:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _add_positional_arguments(parser: argparse.ArgumentParser, command: Command) -> None:
    for argument, help_text in command.arguments.items():
        name = argument.rstrip(".")
        if argument.endswith("..."):
            parser.add_argument(name, metavar=name.upper(), help=help_text, nargs="+")
        else:
            parser.add_argument(name, metavar=name.upper(), help=help_text)


def _add_options_by_section(
    parser: argparse.ArgumentParser, command: Command, show_all: bool
) -> None:
    """Add the flags of a command with many. Its help shows the rare ones only if `show_all`."""
    arguments = (argument.upper() for argument in command.arguments)
    parser.usage = " ".join(["%(prog)s", *arguments, "[options]"])
    parser.add_argument("--help-all", action="help", help="show every option, and exit")
    parser.add_argument(
        "--config", metavar="FILE", help="a TOML file of options; flags override it"
    )

    options = command.option_fields()
    hidden = list(command.hidden_options)
    if not show_all:
        hidden += [option.name for option in options if option.name not in command.common_options]
    for section, members in options_by_section(options).items():
        _add_options(parser.add_argument_group(section.value), members, hidden)


def _add_options(
    parser: argparse._ActionsContainer, options: Iterable[Field[Any]], hidden: Sequence[str] = ()
) -> None:
    """Add a flag for each option. Those named in `hidden` work, but are not in the help."""
    for option in options:
        if option.name in hidden:
            help_text = argparse.SUPPRESS
        else:
            help_text = option_help(option).replace("%", "%%")
        if option.metadata["kind"] is bool:
            _add_switch(parser, option, help_text)
        else:
            _add_flag_with_value(parser, option, help_text)


def _add_switch(parser: argparse._ActionsContainer, option: Field[Any], help_text: str) -> None:
    """Add both --name and --no-name."""
    flag = flag_name(option.name)
    if option.default:
        parser.add_argument(flag, action=argparse.BooleanOptionalAction, help=help_text)
        return
    parser.add_argument(flag, action="store_true", help=help_text)
    # Where off is the default, --no-name serves only to override a --config file.
    off_flag = flag_name(f"no_{option.name}")
    parser.add_argument(off_flag, dest=option.name, action="store_false", help=argparse.SUPPRESS)


def _add_flag_with_value(
    parser: argparse._ActionsContainer, option: Field[Any], help_text: str
) -> None:
    flags = [flag_name(option.name)]
    if option.name == "codecs":
        flags.append("--codec")
    parser.add_argument(
        *flags,
        type=option.metadata["kind"],
        metavar=option_metavar(option),
        help=help_text,
        action=_AppendWithComma if option.metadata["many"] else "store",
    )


class _AppendWithComma(argparse.Action):
    """This action joins the values of a repeated flag into one list with commas."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(namespace, self.dest, None)
        setattr(namespace, self.dest, value if earlier is None else f"{earlier},{value}")
