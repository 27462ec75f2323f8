"""Before round 1: a client describes its table, and the server says how to prepare it."""

from dataclasses import dataclass

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling
from fedkr.limits import MAX_FEATURES, MAX_ROWS
from fedkr.protocol.body import VERSION, BadMessage, Body, get, get_floats, get_list, pack_floats


@dataclass(frozen=True, eq=False)
class Hello:
    name: str
    rows: int
    features: int
    floor: int  # the client's min-cluster-size
    digest: str = ""
    columns: tuple[str, ...] | None = None
    peers: int = 0  # how many nodes a simulation has, where the client knows
    peak: float = 0.0
    moments: Array | None = None
    notes: tuple[str, ...] = ()
    held_out: int = 0  # rows that are only scored; `rows` does not count them

    def write(self) -> Body:
        body = {name: getattr(self, name) for name in ("name", "rows", "features", "floor")}
        optional = {
            "digest": self.digest,
            "columns": list(self.columns or ()),
            "peers": self.peers,
            "peak": self.peak,
            "moments": b"" if self.moments is None else pack_floats(self.moments),
            "notes": list(self.notes),
            "held_out": self.held_out,
        }
        return body | {"version": VERSION} | {key: v for key, v in optional.items() if v}

    @classmethod
    def read(cls, body: Body) -> "Hello":
        if body.get("version") != VERSION:
            raise BadMessage("it speaks another version of the protocol; install the same fedkr")
        body = {"digest": "", "columns": [], "peers": 0, "peak": 0.0, "notes": []} | body
        rows, features = get(body, "rows", int), get(body, "features", int)
        columns = tuple(get_list(body, "columns", str))
        if rows > MAX_ROWS or features > MAX_FEATURES or len(columns) not in (0, features):
            raise BadMessage("its table's size makes no sense")
        moments = None
        if "moments" in body:
            moments = get_floats(body, "moments", 3 * features).reshape(3, features)
            if (moments[::2] < 0).any() or (moments[0] > rows).any():
                raise BadMessage("its column statistics make no sense")
        return cls(
            printable(get(body, "name", str), 200),
            rows,
            features,
            get(body, "floor", int),
            get(body, "digest", str),
            columns or None,
            get(body, "peers", int),
            get(body, "peak", float),
            moments,
            tuple(printable(text) for text in get_list(body, "notes", str)[:20]),
            get(body, "held_out", int) if "held_out" in body else 0,
        )


@dataclass(frozen=True)
class Setup:
    """It rides along with the first message that a client needs it for."""

    scaling: Scaling
    columns: tuple[str, ...] | None = None  # only for a client whose own differ

    def write(self) -> Body:
        arrays = {name: pack_floats(values) for name, values in self.scaling.arrays().items()}
        return {"setup": list(self.columns or ())} | arrays

    @classmethod
    def read(cls, body: Body) -> "Setup":
        arrays = {key: get_floats(body, key) for key in body.keys() & {"shift", "scale", "fill"}}
        return cls(Scaling.from_arrays(arrays), tuple(get_list(body, "setup", str)) or None)


def printable(text: str, most: int = 2000) -> str:
    """A client's text, made safe for a terminal and a log."""
    return "".join(c if c.isprintable() else " " for c in text[:most])
