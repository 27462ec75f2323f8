"""Parse a command line together with its --config file.

The file's options become flags, and so are checked as flags are.
"""

import argparse
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

from fedkr.errors import FedkrError
from fedkr.options import flag_name, format_list_option
from fedkr.storage.options_file import read_options
from simulations.cli.command_table import COMMANDS
from simulations.cli.parser import build_parser, plug_in_options

# Flags that are other names of an option.
_FLAG_SYNONYMS = {"--codec": "--codecs"}
# How alike, from 0 to 1, an option must be to an unknown name to be suggested for it. Lower makes
# more suggestions, and more wrong ones.
_MIN_SUGGESTION_SIMILARITY = 0.75


def parse_arguments(argv: Sequence[str]) -> tuple[argparse.ArgumentParser, dict[str, Any]]:
    """Return the parser, and the options that the flags and their --config file give together.

    A flag overrides the file. Options that neither gives are left out.
    """
    path = _find_config_path(argv)
    if path is None:
        parser = build_parser(argv)
        return parser, vars(parser.parse_args(argv))

    command_name = argv[0]
    file_flags = _flags_from_file(path, argv)
    # With --config between them, a file's flag that lacks its value can't take a user's word.
    full_argv = [command_name, *file_flags.values(), f"--config={path}", *argv[1:]]
    parser = build_parser(full_argv)

    _, unknown_words = parser.parse_known_args(full_argv)
    for name, flag in file_flags.items():
        if flag in unknown_words:
            raise _unknown_option_error(name, path, command_name)

    options = vars(parser.parse_args(full_argv))
    del options["config"]
    return parser, options


def _find_config_path(argv: Sequence[str]) -> str | None:
    """Return the file that --config names, if it is given and the command takes one."""
    command = COMMANDS.get(argv[0]) if argv else None
    if command is None or not command.common_options:
        return None

    pre_parser = argparse.ArgumentParser(f"fedkr {argv[0]}", add_help=False, allow_abbrev=False)
    pre_parser.add_argument("--config", action="append", default=[])
    paths: list[str] = pre_parser.parse_known_args(argv)[0].config
    if len(paths) > 1:
        raise FedkrError("--config is given twice. Put all the options in one file.")
    if not paths:
        return None
    if any(option.name == "config" for option in plug_in_options(command, argv)):
        return None  # a plug-in that has an option of that name keeps it
    return paths[0]


def _flags_from_file(path: str, argv: Sequence[str]) -> dict[str, str]:
    """Return the file's options as flags, by their names, less those that `argv` sets itself."""
    overridden = {_canonical_flag(word) for word in argv if word.startswith("--")}
    flags = {name: _as_flag(name, value) for name, value in read_options(path).items()}
    if "config" in flags:
        raise _unknown_option_error("config", path, argv[0])
    return {name: flag for name, flag in flags.items() if _canonical_flag(flag) not in overridden}


def _canonical_flag(word: str) -> str:
    """Return the option that a word sets: --secure for --no-secure, and --seed for --seed=1."""
    flag = word.partition("=")[0].replace("--no-", "--", 1)
    return _FLAG_SYNONYMS.get(flag, flag)


def _as_flag(name: str, value: Any) -> str:
    """Write an option of the file as one word of a command line."""
    if isinstance(value, bool):
        return flag_name(name if value else f"no_{name}")
    if isinstance(value, list):
        items = list(map(str, value))
        value = "x".join(items) if name == "sets" else format_list_option(items)
    return f"{flag_name(name)}={value}"


def _unknown_option_error(name: str, path: str, command_name: str) -> FedkrError:
    known_names = [option.name for option in COMMANDS[command_name].option_fields()]
    if matches := get_close_matches(name, known_names, n=1, cutoff=_MIN_SUGGESTION_SIMILARITY):
        hint = f"Did you mean {flag_name(matches[0]).removeprefix('--')}?"
    else:
        hint = f"See fedkr {command_name} --help-all."
    key = flag_name(name).removeprefix("--")
    return FedkrError(f"{path} has {key!r}, which is no option of {command_name}. {hint}")
