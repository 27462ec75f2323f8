"""A command's options in a TOML file: what --config reads, and a run folder keeps."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedkr import __version__
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.storage.atomic import PathLike, write_text

NAME = "study.toml"
_VERSION_KEY, _VERSION = "format-version", 1
_MOST_BYTES = 2**20
_HEADING = "# The options that this run was given."
_OF_ONE_FOLDER = ("out", "resume", "overwrite")  # with them, a rerun would touch the first run


def read_options(path: PathLike) -> dict[str, Any]:
    """By their names in Python. Whether a command has them is for its parser to say."""
    options: dict[str, Any] = {}
    content = _parsed(Path(path).expanduser())
    if not content:
        raise FedkrError(f"{path} has no options. Check the file, or leave out --config.")
    if content.pop(_VERSION_KEY, _VERSION) != _VERSION:
        raise FedkrError(f"{path} is of another {_VERSION_KEY} than {_VERSION}. Upgrade fedkr.")
    for key, value in content.items():
        parts = value if isinstance(value, list) else [value]
        if not all(isinstance(part, str | int | float) for part in parts):
            raise FedkrError(
                f"{key!r} in {path} is no text, number, true or false, or list of them. Write each "
                'option as in sets = "3x2", under no [heading].'
            )
        if (name := key.replace("-", "_")) in options:
            raise FedkrError(f"{path} has {key!r} twice. Keep one.")
        options[name] = value
    return options


def _parsed(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise FedkrError(f"--config can't read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > _MOST_BYTES:
        raise FedkrError(f"{path} is past the limit of 1 MiB for --config. Is it the right file?")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(re.sub("\r\n?", "\n", raw.decode("utf-16" if wide else "utf-8-sig")))
    except UnicodeError:
        raise FedkrError(f"{path} is not UTF-8 text. Save it as that.") from None
    except (ValueError, RecursionError) as error:
        raise FedkrError(
            f"{path} is no TOML file: {error}. Put text in quotes, as in sets = '3x2', and a path "
            "with backslashes in single ones."
        ) from None


def write_options(folder: PathLike, command: str, options: Mapping[str, Any]) -> None:
    """Keep the options with their run, unless the user has a file of that name there."""
    import tomli_w

    path = Path(folder, NAME).expanduser()
    if path.exists() and not _is_ours(path):
        return
    kept = {k.replace("_", "-"): v for k, v in options.items() if k not in _OF_ONE_FOLDER}
    text = (
        f"{_HEADING} All others had the defaults of fedkr {__version__}.\n"
        f"# To run it again, from the same working folder: fedkr {command} --config THIS_FILE\n"
        + tomli_w.dumps({_VERSION_KEY: _VERSION} | kept)
    )
    try:
        write_text(path, text)
    except UnicodeError:
        note(f"{path} is not written, since an option is not UTF-8 text, which TOML needs.")


def remove_options(folder: Path) -> None:
    if _is_ours(path := folder / NAME):
        path.unlink()


def _is_ours(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(_HEADING.encode())
