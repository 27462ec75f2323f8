"""Ask for a plug-in's arrays: as each site's reply, as a total, or as a total of bounded parts."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from fedkr.core.model import Array
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage, Body, get_list
from fedkr.protocol.messages import WireFormat, not_serialised, sent_as
from fedkr.protocol.named_arrays import Arrays, ReplyShapes, get_packed_arrays, read_arrays
from fedkr.queries.base import (
    GRID_STEPS,
    LENGTH_MARGIN,
    NOT_ANSWERED,
    Clipping,
    Field,
    QueryContext,
    ReplySender,
    Total,
)
from fedkr.queries.disclosure import Disclosure, disclosure_set
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

# Keeps the names of a plug-in's arrays apart from fedkr's own fields.
REPLY_PREFIX = "reply."

# An array's shape and name on the wire, such as "3,4,=sums": up to 8 lengths of up to 9 digits.
_SHAPE_AND_NAME = re.compile(r"(?P<lengths>(?:\d{1,9},){0,8})=(?P<name>.*)")


def _write_shapes(key: str, shapes: ReplyShapes) -> Body:
    texts = []
    for name, shape in shapes.items():
        lengths = "".join(f"{length}," for length in shape)
        texts.append(f"{lengths}={name}")
    return {key: texts}


def _read_shapes(body: Body, key: str) -> ReplyShapes:
    shapes = {}
    for text in get_list(body, key, str):
        match = _SHAPE_AND_NAME.fullmatch(text)
        if match is None:
            raise BadMessage("its shapes make no sense")
        lengths = match["lengths"].split(",")[:-1]
        shapes[match["name"]] = tuple(map(int, lengths))
    return shapes


@runtime_checkable
class PlugInSite(Protocol):
    """A plug-in's site runs the plug-in's task on all its rows at once."""

    def reply_arrays(self, shapes: ReplyShapes) -> Arrays:
        """Return the task's arrays, in these `shapes`, or none if the site has too few rows."""

    def reply_body(self, shapes: ReplyShapes) -> Body:
        """Write the task's arrays for an open reply."""


@runtime_checkable
class RowByRowPlugInSite(Protocol):
    """Under noise, a site runs a plug-in's task on each row alone."""

    def row_parts(self, shapes: ReplyShapes) -> Iterable[Arrays]:
        """Yield each row's arrays, and leave out the rows on which the task fails."""


@dataclass(frozen=True, eq=False)
class TotalArrays(Total):
    """Sum the replies of a `clients.ArrayTask`."""

    discloses = disclosure_set(Disclosure.OWN_METHOD)
    needs_every_site = True
    protection_hint = (
        ", whose task does not give each row's part. Derive it from clients.RowTask, or use "
        "--secure alone."
    )

    # The shape of each array of a reply, by name.
    shapes: ReplyShapes = sent_as("", wire_format=WireFormat(_write_shapes, _read_shapes))
    # Runs the task at the server, on made-up rows up to the clipping's length from their centroids.
    dry_run: Callable[[Clipping | None], list[Arrays]] | None = not_serialised(None)

    def check(self, site: QueriedSite) -> None:
        """Refuse the query unless the site runs a plug-in's task."""
        if not isinstance(site, PlugInSite):
            raise BadMessage(NOT_ANSWERED)

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare a real field for each of the plug-in's arrays."""
        context.require_model()
        return [Field(REPLY_PREFIX + name, shape) for name, shape in self.shapes.items()]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Run the plug-in's task on the site's rows."""
        arrays = cast(PlugInSite, site).reply_arrays(self.shapes)
        return {REPLY_PREFIX + name: array for name, array in arrays.items()}

    def reply(self, site: QueriedSite) -> Body:
        """Let the plug-in's task write the open reply."""
        return cast(PlugInSite, site).reply_body(self.shapes)

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Read one site's arrays as float64. A site with too few rows has none."""
        if not sender.has_enough_rows:
            return {}
        arrays = read_arrays(sender.codec, get_packed_arrays(body), self.shapes)
        return {REPLY_PREFIX + name: arrays[name].astype(np.float64) for name in self.shapes}

    def explain_failure(self) -> None:
        """Run the task at the server, so that an error in the plug-in's code shows there."""
        assert self.dry_run is not None
        self.dry_run(None)


@dataclass(frozen=True, eq=False)
class RowArrays(TotalArrays):
    """Sum the replies of a `clients.RowTask`. With `bounds`, a site clips each row's part."""

    protections = tuple(Protection)
    parts_cancel = True

    # Under noise: the greatest length of a row's part of each array, in the order of `shapes`.
    bounds: Array | None = None
    # The bounds that the plug-in itself states, by name.
    stated_bounds: dict[str, float] | None = not_serialised(None)

    def allows(self, protection: Protection) -> bool:
        """Allow noise only with bounds, and bounds only with noise."""
        is_noisy = protection is Protection.NOISY
        has_bounds = self.bounds is not None
        return is_noisy == has_bounds

    def with_clipping(self, clipping: Clipping, context: QueryContext) -> "RowArrays":
        """Bound each array by its longest part on made-up rows, unless the plug-in states one."""
        assert self.dry_run is not None
        parts = self.dry_run(clipping)
        bounds = {}
        for name in self.shapes:
            longest = max(np.linalg.norm(part[name]) for part in parts)
            bounds[name] = float(longest) or 1.0
        bounds |= self.stated_bounds or {}
        return replace(self, bounds=np.array([bounds[name] for name in self.shapes], float))

    def check(self, site: QueriedSite) -> None:
        """With bounds, require one for each array, and a site that runs the task row by row."""
        if self.bounds is None:
            super().check(site)
            return
        if not isinstance(site, RowByRowPlugInSite) or not 0 < len(self.bounds) == len(self.shapes):
            raise BadMessage(NOT_ANSWERED)

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the plug-in's arrays, with their bounds and budgets if there are bounds."""
        fields = super().fields(context)
        if self.bounds is None:
            return fields

        # Noise grows with the root of an array's size, so a larger one gets more of the budget.
        largest_size = max([1, *(field.size for field in fields)])
        return [
            replace(field, bound=bound, budget_weight=math.sqrt(field.size / largest_size))
            for field, bound in zip(fields, self.bounds.tolist(), strict=True)
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Run the plug-in's task. With bounds, clip each row's part before it is added."""
        if self.bounds is None:
            return super().measure(site)

        bounds = dict(zip(self.shapes, self.bounds, strict=True))
        steps = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        for part in cast(RowByRowPlugInSite, site).row_parts(self.shapes):
            scaled = {name: part[name] / bound for name, bound in bounds.items()}
            longest = np.max([0, *map(np.linalg.norm, scaled.values())]) * LENGTH_MARGIN
            if not np.isfinite(longest):
                continue
            # One factor for all the arrays keeps their ratios, such as a sum over its weight.
            factor = GRID_STEPS / max(longest, 1)
            for name, array in scaled.items():
                steps[name] += np.trunc(array * factor)

        return {
            REPLY_PREFIX + name: steps[name] / GRID_STEPS * bound for name, bound in bounds.items()
        }
