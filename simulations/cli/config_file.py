"""--config, whose options become flags, and so are checked as flags are."""

import argparse
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from fedkr.errors import FedkrError
from fedkr.options import flag_name, format_list_option
from fedkr.storage.options_file import read_options
from simulations.cli.command_table import COMMANDS
from simulations.cli.parser import build_parser, plug_in_options

_SYNONYMS = {"--codec": "--codecs"}


def parse_arguments(argv: Sequence[str]) -> tuple[argparse.ArgumentParser, dict[str, Any]]:
    """The parser, and the options that the flags and their --config file give together."""
    if (path := _named_file(argv)) is None:
        parser = build_parser(argv)
        return parser, vars(parser.parse_args(argv))
    given = {_option_of(word) for word in argv if word.startswith("--")}
    words = {name: _as_flag(name, value) for name, value in read_options(path).items()}
    if "config" in words:
        raise _no_such_option("config", path, argv[0])
    words = {name: word for name, word in words.items() if _option_of(word) not in given}
    # The last word keeps a flag that lacks its value from taking one of the user's.
    whole = [argv[0], *words.values(), f"--config={path}", *argv[1:]]
    parser = build_parser(whole)
    unknown = parser.parse_known_args(whole)[1]
    for name in (name for name, word in words.items() if word in unknown):
        raise _no_such_option(name, path, argv[0])
    options = vars(parser.parse_args(whole))
    del options["config"]
    return parser, options


def _named_file(argv: Sequence[str]) -> str | None:
    if not argv or argv[0] not in COMMANDS or not COMMANDS[argv[0]].common_options:
        return None
    scout = argparse.ArgumentParser(f"fedkr {argv[0]}", add_help=False, allow_abbrev=False)
    scout.add_argument("--config", action="append", default=[])
    paths: list[str] = scout.parse_known_args(argv)[0].config
    if len(paths) > 1:
        raise FedkrError("--config is given twice. Put all the options in one file.")
    if not paths or "config" in {own.name for own in plug_in_options(COMMANDS[argv[0]], argv)}:
        return None  # a plug-in that has an option of that name keeps it
    return paths[0]


def _option_of(word: str) -> str:
    name = word.partition("=")[0].replace("--no-", "--", 1)
    return _SYNONYMS.get(name, name)


def _as_flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag_name(name if value else f"no_{name}")
    if isinstance(value, list):
        parts = list(map(str, value))
        value = "x".join(parts) if name == "sets" else format_list_option(parts)
    return f"{flag_name(name)}={value}"


def _no_such_option(name: str, path: str, command: str) -> FedkrError:
    known = [option.name for option in COMMANDS[command].option_fields()]
    close = get_close_matches(name, known, 1, 0.75)
    hint = (
        f"Did you mean {flag_name(close[0])[2:]}?" if close else f"See fedkr {command} --help-all."
    )
    return FedkrError(
        f"{path} has {flag_name(name)[2:]!r}, which is no option of {command}. {hint}"
    )
