"""Before round 1: a client describes its table, and the server says how to prepare it."""

import json
import unicodedata
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fedkr.core.model import Array
from fedkr.core.projection import MAX_DIRECTIONS, MAX_ENTRY_STEPS, Projection
from fedkr.core.scaling import Scaling
from fedkr.limits import MAX_FEATURES, MAX_ROWS
from fedkr.privacy.keys import PublicKeys
from fedkr.protocol.body import (
    PROTOCOL_VERSION,
    BadMessage,
    Body,
    get_floats,
    get_list,
    get_value,
    pack_floats,
)
from fedkr.protocol.codecs.entropy import pack_integers, unpack_integers
from fedkr.protocol.messages import DeclaredMessage, WireFormat, sent_as
from fedkr.protocol.roster import pack_keys, unpack_keys
from fedkr.storage.schema import Schema


def _write_schema(schema: Schema, width: str, columns: str) -> Body:
    details = json.dumps(schema.to_details(), ensure_ascii=False, separators=(",", ":"))
    body = {width: schema.width, columns: list(schema.columns or ()), "schema": details}
    return {key: value for key, value in body.items() if value not in ([], "{}")}


def _read_schema(body: Body, width: str, columns: str) -> Schema:
    names = tuple(get_list(body, columns, str)) if columns in body else ()
    count = get_value(body, width, int) if width in body else len(names)
    try:
        details = json.loads(get_value(body, "schema", str)) if "schema" in body else {}
        if count <= MAX_FEATURES and len(names) in (0, count):
            return Schema.from_details(count, names or None, details)
    except (ValueError, RecursionError):
        pass
    raise BadMessage("its columns make no sense")


def _read_agreed(body: Body, key: str) -> Schema | None:
    schema = _read_schema(body, "width", key)
    return schema if schema.width else None


def _write_projection(key: str, projection: Projection) -> Body:
    return {key: pack_integers(projection.steps), "directions": list(projection.steps.shape)}


def _read_projection(body: Body, key: str) -> Projection:
    shape = get_list(body, "directions", int)
    if (
        len(shape) == 2
        and 0 < shape[0] <= min(shape[1], MAX_DIRECTIONS)
        and shape[1] <= MAX_FEATURES
    ):
        steps = unpack_integers(get_value(body, key, bytes), (shape[0], shape[1]))[0]
        if np.abs(steps).max() <= MAX_ENTRY_STEPS:
            return Projection(steps)
    raise BadMessage("its directions make no sense")


_OWN_COLUMNS = WireFormat(
    lambda key, schema: _write_schema(schema, key, "columns"),
    lambda body, key: _read_schema(body, key, "columns"),
)
_AGREED_COLUMNS = WireFormat(
    lambda key, schema: {key: []} | (_write_schema(schema, "width", key) if schema else {}),
    _read_agreed,
)
_SCALING = WireFormat(
    lambda _, scaling: {name: pack_floats(values) for name, values in scaling.arrays().items()},
    lambda body, _: Scaling.from_arrays(
        {name: get_floats(body, name) for name in body.keys() & {"shift", "scale", "fill"}}
    ),
)
_PROJECTION = WireFormat(_write_projection, _read_projection)
_KEYS = WireFormat(
    lambda key, keys: {key: pack_keys(keys)},
    lambda body, key: unpack_keys(
        printable(get_value(body, "name", str), 200), get_value(body, key, bytes)
    ),
)


@dataclass(frozen=True, eq=False)
class Hello(DeclaredMessage):
    """A site's first message. Under masks it has nothing that depends on the rows."""

    name: str
    schema: Schema = sent_as("features", form=_OWN_COLUMNS)
    rows: int = 0
    # the client's min-cluster-size, or the run's if that is higher
    min_cluster_size: int = sent_as("floor", 1)
    # the client's alone, under which nothing is published
    site_min_cluster_size: int = sent_as("own_floor", 1)
    digest: str = ""
    peers: int = 0  # how many nodes a simulation has, where the client knows
    peak: float = 0.0
    moments: Array | None = None
    notes: tuple[str, ...] = ()
    held_out: int = 0  # rows that are only scored; `rows` does not count them
    keys: PublicKeys | None = sent_as("keys", None, _KEYS)
    # it reads a file of its own, not the run's `data`
    is_real_site: bool = sent_as("real", False)
    for_research: bool = sent_as("research", False)  # simulated, with noise from the seed
    # the run has one, and the site has not agreed to it
    declines_profile: bool = sent_as("no_profile", False)
    version: int = sent_as("version", PROTOCOL_VERSION, always=True)

    def validate(self) -> Self:
        if self.version != PROTOCOL_VERSION:
            raise BadMessage("it speaks another version of the protocol; install the same fedkr")
        if self.rows > MAX_ROWS:
            raise BadMessage("its table's size makes no sense")
        if (moments := self.moments) is not None:
            moments = _in_lines(moments, 3, self.schema.n_unexpanded_features)
            if (moments[::2] < 0).any() or (moments[0] > self.rows).any():
                raise BadMessage("its column statistics make no sense")
        notes = tuple(map(printable, self.notes[:20]))
        return replace(self, name=printable(self.name, 200), moments=moments, notes=notes)


@dataclass(frozen=True)
class Setup(DeclaredMessage):
    """How a site is to prepare its rows. It goes with the first request that needs it."""

    scaling: Scaling = sent_as("", form=_SCALING)
    # Only for a client whose own differs, or that masks.
    schema: Schema | None = sent_as("setup", None, _AGREED_COLUMNS, always=True)
    bounds: Array | None = None  # under --epsilon: the features' lows, and their highs
    classes: tuple[str, ...] = ()  # under --secure: hashes of the names of every site's classes
    centred: bool = False  # for a start under --site-effects: each site's rows about their mean
    projection: Projection | None = sent_as("projection", None, _PROJECTION)  # for a start too

    @property
    def row_width(self) -> int:
        """Of a row, as queries see it: under --epsilon its levels are known from the start."""
        assert self.schema is not None
        return self.schema.n_unexpanded_features if self.bounds is None else self.schema.features

    def validate(self) -> Self:
        if self.schema is None and (self.projection or self.bounds is not None):
            raise BadMessage("its figures do not fit its columns")
        features = self.schema.features if self.schema else 0
        if self.projection and (self.projection.steps.shape[1] != features or self.centred):
            raise BadMessage("its directions do not fit its columns")
        return (
            self
            if self.bounds is None
            else replace(self, bounds=_in_lines(self.bounds, 2, features))
        )


def _in_lines(values: Array, lines: int, width: int) -> Array:
    if len(values) != lines * width:
        raise BadMessage("its figures do not fit its columns")
    return values.reshape(lines, width)


def public_name(name: str) -> str:
    """A site's name as it is signed and pinned, which no hand that it passes through changes."""
    return unicodedata.normalize("NFC", printable(name, 100)).strip()


def printable(text: str, most: int = 2000) -> str:
    """A client's text, made safe for a terminal and a log."""
    return "".join(c if c.isprintable() else " " for c in text[:most])
