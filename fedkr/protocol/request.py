"""What the server asks of a client."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fedkr.core.model import Array
from fedkr.limits import Sizes, parse_sets
from fedkr.protocol.arrays import packed_arrays
from fedkr.protocol.body import Body, get, get_floats, get_list, pack_floats
from fedkr.protocol.broadcast import EncodedModel
from fedkr.protocol.handshake import Setup


@dataclass(frozen=True, eq=False)
class Request:
    """Whatever is None stays off the wire."""

    round: int
    model: EncodedModel | None = None
    setup: Setup | None = None  # for a client that does not hold it yet
    sizes: Sizes | None = None  # where they are not the run config's
    strategy: str | None = None  # a built-in, where it is not the run config's
    local_sizes: Sizes | None = None  # the client clusters its rows into such sets
    pieces: int | None = None  # in a survey, the most pieces whose means the client sends
    factors: int | None = None  # of a deep model's layers
    frequencies: Array | None = None  # IDEC's soft count of each cell
    arrays: Mapping[str, bytes] = field(default_factory=dict)  # a plug-in's own, packed

    def write(self) -> Body:
        optional = {
            "sizes": self.sizes and list(self.sizes),
            "strategy": self.strategy,
            "local": self.local_sizes and list(self.local_sizes),
            "pieces": self.pieces,
            "factors": self.factors,
            "frequencies": None if self.frequencies is None else pack_floats(self.frequencies),
        }
        body: Body = {"round": self.round, **self.arrays}
        for part in (self.model, self.setup):
            body |= part.write() if part else {}
        return body | {key: value for key, value in optional.items() if value is not None}

    @classmethod
    def read(cls, body: Body) -> "Request":
        return cls(
            get(body, "round", int),
            EncodedModel.read(body) if "model" in body else None,
            Setup.read(body) if "setup" in body else None,
            parse_sets(get_list(body, "sizes", int)) if "sizes" in body else None,
            get(body, "strategy", str) if "strategy" in body else None,
            parse_sets(get_list(body, "local", int)) if "local" in body else None,
            get(body, "pieces", int) if "pieces" in body else None,
            get(body, "factors", int) if "factors" in body else None,
            get_floats(body, "frequencies") if "frequencies" in body else None,
            packed_arrays(body),
        )
