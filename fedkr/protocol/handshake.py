"""Declare the messages before round 1, by which the sites come to prepare their rows alike.

A site describes its table in a `Hello`, and the server says in a `Setup` how to prepare it.
The wire formats of their fields come first, since the two declarations need them.
"""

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

# A site's texts are cut to these lengths, so that it can't flood a terminal or a log.
_MAX_TEXT_CHARACTERS = 2000
_MAX_NAME_CHARACTERS = 200
_MAX_PUBLIC_NAME_CHARACTERS = 100
_MAX_NOTES = 20


def printable(text: str, max_characters: int = _MAX_TEXT_CHARACTERS) -> str:
    """Make a text from the other side safe for a terminal and a log."""
    return "".join(char if char.isprintable() else " " for char in text[:max_characters])


def public_name(name: str) -> str:
    """Return a site's name as it is signed and pinned, which nothing on its way changes further."""
    return unicodedata.normalize("NFC", printable(name, _MAX_PUBLIC_NAME_CHARACTERS)).strip()


def _write_schema(schema: Schema, width_key: str, names_key: str) -> Body:
    """Write a schema's width, its columns' names, and the rest as JSON. Leave out what is empty."""
    details = json.dumps(schema.to_details(), ensure_ascii=False, separators=(",", ":"))
    body = {width_key: schema.width, names_key: list(schema.columns or ()), "schema": details}
    return {key: value for key, value in body.items() if value not in ([], "{}")}


def _read_schema(body: Body, width_key: str, names_key: str) -> Schema:
    names = tuple(get_list(body, names_key, str)) if names_key in body else ()
    width = get_value(body, width_key, int) if width_key in body else len(names)
    try:
        details = json.loads(get_value(body, "schema", str)) if "schema" in body else {}
        if width <= MAX_FEATURES and len(names) in (0, width):
            return Schema.from_details(width, names or None, details)
    except (ValueError, RecursionError):
        pass
    raise BadMessage("its columns make no sense")


def _write_site_columns(key: str, schema: Schema) -> Body:
    return _write_schema(schema, width_key=key, names_key="columns")


def _read_site_columns(body: Body, key: str) -> Schema:
    return _read_schema(body, width_key=key, names_key="columns")


def _write_agreed_columns(key: str, schema: Schema | None) -> Body:
    """Write `key` even without a schema, since it marks a request that has a setup."""
    body: Body = {key: []}
    if schema:
        body |= _write_schema(schema, width_key="width", names_key=key)
    return body


def _read_agreed_columns(body: Body, key: str) -> Schema | None:
    schema = _read_schema(body, width_key="width", names_key=key)
    return schema if schema.width else None


def _write_scaling(_key: str, scaling: Scaling) -> Body:
    return {name: pack_floats(values) for name, values in scaling.arrays().items()}


def _read_scaling(body: Body, _key: str) -> Scaling:
    names = body.keys() & {"shift", "scale", "fill"}
    return Scaling.from_arrays({name: get_floats(body, name) for name in names})


def _write_projection(key: str, projection: Projection) -> Body:
    return {key: pack_integers(projection.steps), "directions": list(projection.steps.shape)}


def _read_projection(body: Body, key: str) -> Projection:
    shape = get_list(body, "directions", int)
    if len(shape) == 2:
        n_directions, n_features = shape
        if 0 < n_directions <= min(n_features, MAX_DIRECTIONS) and n_features <= MAX_FEATURES:
            steps, _ = unpack_integers(get_value(body, key, bytes), (n_directions, n_features))
            if np.abs(steps).max() <= MAX_ENTRY_STEPS:
                return Projection(steps)
    raise BadMessage("its directions make no sense")


def _write_keys(key: str, keys: PublicKeys) -> Body:
    return {key: pack_keys(keys)}


def _read_keys(body: Body, key: str) -> PublicKeys:
    name = printable(get_value(body, "name", str), _MAX_NAME_CHARACTERS)
    return unpack_keys(name, get_value(body, key, bytes))


_SITE_COLUMNS = WireFormat(_write_site_columns, _read_site_columns)
_AGREED_COLUMNS = WireFormat(_write_agreed_columns, _read_agreed_columns)
_SCALING = WireFormat(_write_scaling, _read_scaling)
_PROJECTION = WireFormat(_write_projection, _read_projection)
_KEYS = WireFormat(_write_keys, _read_keys)


@dataclass(frozen=True, eq=False)
class Hello(DeclaredMessage):
    """A hello is a site's first message. Under masks it has nothing that depends on the rows."""

    name: str
    schema: Schema = sent_as("features", wire_format=_SITE_COLUMNS)
    # How many rows the site has, without those that are held out.
    n_rows: int = sent_as("rows", 0)
    # The site's minimum size, or the run's if that is higher.
    min_cluster_size: int = sent_as("floor", 1)
    # The site's minimum size alone, under which nothing is published.
    site_min_cluster_size: int = sent_as("own_floor", 1)
    # A hash of the site's data.
    digest: str = ""
    # How many nodes a simulation has, where the site knows.
    n_simulated_nodes: int = sent_as("peers", 0)
    # The largest magnitude among its numbers.
    peak: float = 0.0
    # Each column's count, mean and sum of squared deviations, with shape (3, n_columns).
    moments: Array | None = None
    # The reader's notes on the site's file.
    notes: tuple[str, ...] = ()
    # How many rows are only scored.
    n_held_out: int = sent_as("held_out", 0)
    # Under masks, the public keys from which its neighbours derive their shared secrets.
    keys: PublicKeys | None = sent_as("keys", None, _KEYS)
    # Whether it reads a file of its own, and not the run's `data`.
    is_real_site: bool = sent_as("real", False)
    # Whether it is simulated, with noise from the seed.
    for_research: bool = sent_as("research", False)
    # Whether the run has a profile that the site has not agreed to.
    declines_profile: bool = sent_as("no_profile", False)
    version: int = sent_as("version", PROTOCOL_VERSION, always=True)

    def validate(self) -> Self:
        """Check the version and the figures, shape the moments, and make the texts printable."""
        if self.version != PROTOCOL_VERSION:
            raise BadMessage("it speaks another version of the protocol; install the same fedkr")
        if self.n_rows > MAX_ROWS:
            raise BadMessage("its table's size makes no sense")

        moments = self.moments
        if moments is not None:
            moments = _as_matrix(moments, 3, self.schema.n_unexpanded_features)
            counts, _, squares = moments
            if (counts < 0).any() or (squares < 0).any() or (counts > self.n_rows).any():
                raise BadMessage("its column statistics make no sense")

        notes = tuple(map(printable, self.notes[:_MAX_NOTES]))
        name = printable(self.name, _MAX_NAME_CHARACTERS)
        return replace(self, name=name, moments=moments, notes=notes)


@dataclass(frozen=True)
class Setup(DeclaredMessage):
    """A setup tells a site how to prepare its rows. It goes with the first request that needs it.

    A site refuses any field here that its guard does not name in `accepted_fields`.
    """

    scaling: Scaling = sent_as("", wire_format=_SCALING)
    # The agreed columns. They go only to a site whose own differ, or that masks.
    schema: Schema | None = sent_as("setup", None, _AGREED_COLUMNS, always=True)
    # Under --epsilon: the features' lows and their highs, unscaled, with shape (2, n_features).
    bounds: Array | None = None
    # Under --secure: hashes of the names of every site's classes.
    classes: tuple[str, ...] = ()
    # For a start under --site-effects: each site is to take its rows about their mean.
    centred: bool = False
    # For a start on wide rows: the few directions along which they are to be taken.
    projection: Projection | None = sent_as("projection", None, _PROJECTION)

    @property
    def row_width(self) -> int:
        """Return the number of values in a row, as queries see it.

        Only under --epsilon does that count each level, since they are known from the start.
        """
        assert self.schema is not None
        return self.schema.n_unexpanded_features if self.bounds is None else self.schema.n_features

    def validate(self) -> Self:
        """Check that the directions and the bounds fit the columns, and shape the bounds."""
        if self.schema is None and (self.projection or self.bounds is not None):
            raise BadMessage("its figures do not fit its columns")

        n_features = self.schema.n_features if self.schema else 0
        if self.projection and (self.projection.steps.shape[1] != n_features or self.centred):
            raise BadMessage("its directions do not fit its columns")

        if self.bounds is None:
            return self
        return replace(self, bounds=_as_matrix(self.bounds, 2, n_features))


def _as_matrix(values: Array, n_rows: int, n_columns: int) -> Array:
    """Give an array its shape back, since arrays arrive flat."""
    if len(values) != n_rows * n_columns:
        raise BadMessage("its figures do not fit its columns")
    return values.reshape(n_rows, n_columns)
