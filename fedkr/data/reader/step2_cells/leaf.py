"""The JSON files of LEAF (Caldas et al. 2018)."""

import json
import mmap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedkr.data.reader.shared.context import ReadContext, SourceFile
from fedkr.data.table import Table
from fedkr.errors import error_quoting

if TYPE_CHECKING:
    pass


def read(source: SourceFile, reading: ReadContext) -> Table:
    try:
        content = json.loads(source.path.read_bytes(), object_hook=_compact)
        users = content["user_data"]
        if set(map(str, content.get("users", users))) != set(users):
            raise ValueError("users and user_data name different writers")
        for user, count in zip(
            content.get("users", ()), content.get("num_samples", ()), strict=False
        ):
            if len(users[str(user)]["x"]) != int(count):
                raise ValueError(f"num_samples is wrong for writer {user}")
        users = {
            user: users[user]
            for user in map(str, content.get("users", users))
            if len(users[user]["x"])
        }
        if not users:
            return Table(source.name, np.zeros((0, 0)))
        labelled = all("y" in data for data in users.values())
        if labelled and any(len(data["y"]) != len(data["x"]) for data in users.values()):
            raise ValueError("a writer has more or fewer labels than rows")
        return Table(
            source.name,
            np.concatenate([data["x"] for data in users.values()]),
            np.concatenate([data["y"] for data in users.values()]) if labelled else None,
            np.repeat(list(users), [len(data["x"]) for data in users.values()]),
        )
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"no {error}" if isinstance(error, KeyError) else str(error)
        problem = f"{source.name} is not in LEAF's layout"
        mend = 'Give {"users": [...], "user_data": {id: {"x": [[numbers]], "y": [labels]}}}.'
        raise error_quoting(problem, cause, mend) from None


def _compact(item: dict[str, Any]) -> dict[str, Any]:
    """Pack each writer's rows as soon as they are parsed, since Python's floats are large."""
    if isinstance(item.get("x"), list):
        x = item["x"] = np.array(item["x"], np.float64)
        # Bytes over 255 lose nothing in float32, and all of FEMNIST then fits the limit.
        if ((x >= 0) & (x <= 1)).all() and np.allclose(255 * x, np.rint(255 * x), 0, 1e-4):
            item["x"] = x.astype(np.float32)
    return item


def is_leaf_file(path: Path) -> bool:
    """A file of LEAF's holds many writers, and is no site."""
    if path.suffix.lower() != ".json" or not path.stat().st_size:
        return False
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        opens = data[:4096].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
        keys = (f'"{key}"' for key in ("user_data", "num_samples"))
        return opens and any(
            data.find(k.encode(e)) >= 0 for k in keys for e in ("utf-8", "utf-16-le")
        )
