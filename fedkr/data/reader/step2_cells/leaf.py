"""Read the JSON files of LEAF (Caldas et al. 2018), which hold the rows of many writers."""

import json
import mmap
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.table import Table
from fedkr.errors import error_quoting

# Either key marks a JSON object as LEAF's.
_LEAF_KEYS = ('"user_data"', '"num_samples"')
# The opening brace must lie within so many bytes of the start.
_SNIFFED_BYTES = 4096
# What may stand before that brace: byte order marks, the zeros of UTF-16, and white space.
_LEADING_BYTES = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"
# A value within this of a whole number, once it is multiplied by 255, was a byte.
_BYTE_TOLERANCE = 1e-4


def is_leaf_file(path: Path) -> bool:
    """Say whether a file is LEAF's, without parsing it. It then has many writers and is no site."""
    if path.suffix.lower() != ".json" or not path.stat().st_size:
        return False
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data[:_SNIFFED_BYTES].lstrip(_LEADING_BYTES)
        if not start.startswith(b"{"):
            return False
        keys = (key.encode(encoding) for key in _LEAF_KEYS for encoding in ("utf-8", "utf-16-le"))
        return any(data.find(key) >= 0 for key in keys)


def read(source: SourceFile, context: ReadContext) -> Table:
    """Read every writer's rows and labels, with each row's writer in `Table.groups`."""
    try:
        content = json.loads(source.path.read_bytes(), object_hook=_pack_rows)
        return _stack_writers(_data_by_writer(content), source.name)
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"no {error}" if isinstance(error, KeyError) else str(error)
        problem = f"{source.name} is not in LEAF's layout"
        hint = 'Give {"users": [...], "user_data": {id: {"x": [[numbers]], "y": [labels]}}}.'
        raise error_quoting(problem, cause, hint) from None


def _pack_rows(json_object: dict[str, Any]) -> dict[str, Any]:
    """Make each writer's rows an array as soon as they are parsed: Python's floats are large."""
    if isinstance(json_object.get("x"), list):
        x = np.array(json_object["x"], np.float64)
        json_object["x"] = x
        # Bytes divided by 255 lose nothing in float32, and all of FEMNIST then fits the limit.
        is_in_unit_range = ((x >= 0) & (x <= 1)).all()
        if is_in_unit_range and np.allclose(255 * x, np.rint(255 * x), 0, _BYTE_TOLERANCE):
            json_object["x"] = x.astype(np.float32)
    return json_object


def _data_by_writer(content: Any) -> dict[str, Any]:
    """Return the data of each writer who has rows, in the order of `users` if there is one.

    Raise ValueError if `users` or `num_samples` disagrees with `user_data`.
    """
    user_data = content["user_data"]
    writers = list(map(str, content.get("users", user_data)))
    if set(writers) != set(user_data):
        raise ValueError("users and user_data name different writers")

    stated_counts = zip(content.get("users", ()), content.get("num_samples", ()), strict=False)
    for writer, n_rows in stated_counts:
        if len(user_data[str(writer)]["x"]) != int(n_rows):
            raise ValueError(f"num_samples is wrong for writer {writer}")
    return {writer: user_data[writer] for writer in writers if len(user_data[writer]["x"])}


def _stack_writers(data_by_writer: dict[str, Any], name: str) -> Table:
    """Put the writers' rows in one table. It has labels only if every writer has."""
    if not data_by_writer:
        return Table(name, np.zeros((0, 0)))
    parts = data_by_writer.values()
    has_labels = all("y" in part for part in parts)
    if has_labels and any(len(part["y"]) != len(part["x"]) for part in parts):
        raise ValueError("a writer has more or fewer labels than rows")

    x = np.concatenate([part["x"] for part in parts])
    y = np.concatenate([part["y"] for part in parts]) if has_labels else None
    groups = np.repeat(list(data_by_writer), [len(part["x"]) for part in parts])
    return Table(name, x, y, groups)
