"""A plug-in's own arrays: as each site's reply, as a total, or as a total of bounded parts."""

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

REPLY_PREFIX = "reply."  # keeps a plug-in's names apart from fedkr's own fields


def _read_shapes(body: Body, key: str) -> ReplyShapes:
    found = [re.fullmatch(r"((?:\d{1,9},){0,8})=(.*)", own) for own in get_list(body, key, str)]
    if not all(found):
        raise BadMessage("its shapes make no sense")
    return {own[2]: tuple(map(int, own[1].split(",")[:-1])) for own in found if own}


def _write_shapes(key: str, shapes: ReplyShapes) -> Body:
    return {key: ["".join(f"{n}," for n in own) + f"={name}" for name, own in shapes.items()]}


@runtime_checkable
class PlugInSite(Protocol):
    """A site that runs a plug-in's task on all its rows at once."""

    def reply_arrays(self, shapes: ReplyShapes) -> Arrays: ...

    def reply_body(self, shapes: ReplyShapes) -> Body: ...


@runtime_checkable
class RowByRowPlugInSite(Protocol):
    """A site that runs it on each row alone, and leaves out the rows on which it fails."""

    def row_parts(self, shapes: ReplyShapes) -> Iterable[Arrays]: ...


@dataclass(frozen=True, eq=False)
class TotalArrays(Total):
    """The sum of the replies of a `clients.ArrayTask`."""

    discloses = disclosure_set(Disclosure.OWN_METHOD)
    needs_every_site = True
    protection_hint = (
        ", whose task does not give each row's part. Derive it from clients.RowTask, or use "
        "--secure alone."
    )
    shapes: ReplyShapes = sent_as("", form=WireFormat(_write_shapes, _read_shapes))
    # Runs the task at the server, on made-up rows up to so far from their centroids.
    dry_run: Callable[[Clipping | None], list[Arrays]] | None = not_serialised(None)

    def check(self, site: QueriedSite) -> None:
        if not isinstance(site, PlugInSite):
            raise BadMessage(NOT_ANSWERED)

    def fields(self, shape: QueryContext) -> list[Field]:
        shape.require_model()
        return [Field(REPLY_PREFIX + name, own) for name, own in self.shapes.items()]

    def measure(self, site: QueriedSite) -> FieldValues:
        found = cast(PlugInSite, site).reply_arrays(self.shapes)
        return {REPLY_PREFIX + name: values for name, values in found.items()}

    def reply(self, site: QueriedSite) -> Body:
        return cast(PlugInSite, site).reply_body(self.shapes)

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        if not sender.has_enough_rows:
            return {}
        found = read_arrays(sender.codec, get_packed_arrays(body), self.shapes)
        return {REPLY_PREFIX + name: found[name].astype(np.float64) for name in self.shapes}

    def explain_failure(self) -> None:
        assert self.dry_run is not None
        self.dry_run(None)


@dataclass(frozen=True, eq=False)
class RowArrays(TotalArrays):
    """The same for a `clients.RowTask`. With `bounds`, the site clips each row's part to them."""

    protections, parts_cancel = tuple(Protection), True
    bounds: Array | None = None  # for each array
    stated_bounds: dict[str, float] | None = not_serialised(
        None
    )  # the bounds that the plug-in states

    def allows(self, protection: Protection) -> bool:
        return (protection is Protection.NOISY) == (self.bounds is not None)

    def with_clipping(self, clipping: Clipping, shape: QueryContext) -> "RowArrays":
        assert self.dry_run is not None
        parts = self.dry_run(clipping)
        found = {n: max(np.linalg.norm(part[n]) for part in parts) or 1.0 for n in self.shapes}
        found |= self.stated_bounds or {}
        return replace(self, bounds=np.array([found[name] for name in self.shapes], float))

    def check(self, site: QueriedSite) -> None:
        if self.bounds is None:
            return super().check(site)
        if not isinstance(site, RowByRowPlugInSite) or not 0 < len(self.bounds) == len(self.shapes):
            raise BadMessage(NOT_ANSWERED)

    def fields(self, shape: QueryContext) -> list[Field]:
        fields = super().fields(shape)
        if self.bounds is None:
            return fields
        # Noise grows with the root of an array's size, so a larger one gets more of the budget.
        largest = max([1, *(field.size for field in fields)])
        pairs = zip(fields, self.bounds.tolist(), strict=True)
        return [
            replace(f, bound=bound, budget_weight=math.sqrt(f.size / largest)) for f, bound in pairs
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        if self.bounds is None:
            return super().measure(site)
        bounds = dict(zip(self.shapes, self.bounds, strict=True))
        steps = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        for part in cast(RowByRowPlugInSite, site).row_parts(self.shapes):
            scaled = {name: part[name] / bound for name, bound in bounds.items()}
            # One factor for all the arrays keeps their ratios, such as a sum over its weight.
            longest = np.max([0, *map(np.linalg.norm, scaled.values())]) * (1 + 1e-9)
            for name, own in scaled.items() if np.isfinite(longest) else ():
                steps[name] += np.trunc(own * (GRID_STEPS / max(longest, 1)))
        return {
            REPLY_PREFIX + name: steps[name] / GRID_STEPS * bound for name, bound in bounds.items()
        }
