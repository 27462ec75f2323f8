"""The statistic of Lloyd's step: each protocentroid's rows, and the sum of their residuals."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.rows import members, sums_by_group
from fedkr.core.statistics import ClusterSums, count_rows, pair_count, pair_interactions
from fedkr.privacy.ring import FULL_WIDTH, SITE_BITS, WIDEST, Values, width_for
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.messages import kept_home
from fedkr.protocol.precision import residual_step
from fedkr.protocol.residuals import (
    lines_of_round,
    only_set,
    read_residuals,
    set_of_round,
    write_residuals,
)
from fedkr.queries.base import (
    GRID,
    NOT_ANSWERED,
    Clipping,
    Expected,
    Field,
    Range,
    Sender,
    Shape,
    Total,
)
from fedkr.queries.disclosure import Disclosure, Disclosures, only
from fedkr.queries.site import AskedSite
from fedkr.settings.privacy import Protection

_CHUNK_VALUES = 2**17
_INERTIA_BITS, _HEADROOM_BITS = 56, 16  # below the expected inertia, and above it
_TOLERANCE = 0.06  # the error in a mean that rounding may cause, over a feature's deviation
_MOST_SITES_A_BYTE = 48  # with more sites, their roundings would fill the byte
_ROUGHER_START = 3  # its means are averaged again, and its model is only a start


@dataclass(frozen=True, eq=False)
class Sums(Total):
    """The fields of `ClusterSums`. Rows in too small a cluster sit out, or else each is clipped.

    A row adds to one line in each set, and every set's lines have the same sum. So with a `clip`
    only the first set tells that sum, and the others' lines go less their mean, which bounds a
    row's part more tightly: a set of two then costs half.
    """

    protections, purpose, open_for = tuple(Protection), "mean", "exact"
    cancels = projects = restates = True
    clip: float = 0.0  # the longest residual, where a row's part must be bounded
    sums_only: bool = False  # with a clip
    by_line: bool = False  # each protocentroid's inertia too
    by_column: bool = False  # some site's rows have gaps, so each column has its own counts
    coarse: bool | None = kept_home(None)  # under masks, in place of the codec's choice

    @property
    def discloses(self) -> Disclosures:
        if self.by_column:
            return only(Disclosure.MEANS, Disclosure.TRIAL_SUMS)
        return only(Disclosure.MEANS)

    @property
    def needs_every_site(self) -> bool:  # type: ignore[override]
        """Otherwise the sites' first means stand in for them, or a survey finds their clusters."""
        return self.by_column

    def check(self, site: AskedSite) -> None:
        if self.by_column and site.model.multiplies:
            raise BadMessage(NOT_ANSWERED)

    def turn(self, shape: Shape) -> int:
        return only_set(shape.model, shape.round) or 0

    def restated(self, values: Values, shape: Shape, move: Array) -> Values:
        return ClusterSums.among(values).restated(shape.model, move, self.turn(shape)).values()

    def allows(self, protection: Protection) -> bool:
        if protection is Protection.NOISY:
            return self.clip > 0 and not self.by_column
        return not (self.clip or self.sums_only)  # only noise replaces the floor

    def clipped(self, clipping: Clipping, shape: Shape) -> "Sums":
        return replace(self, clip=clipping.length)

    def fields(self, shape: Shape) -> list[Field]:
        model = shape.model
        lines, pairs = (len(model.vectors),), (pair_count(model.sizes),)
        block = model.vectors[lines_of_round(model, shape.round)].shape
        if self.clip:
            shares = [1 - 1 / size for size in model.sizes]
            reach = math.sqrt(1 + sum(shares[1:]))
            shared = math.sqrt(sum(a * b for a, b in combinations(shares, 2)))
            light = 1 / (1 + 2 * math.sqrt(model.features))  # a count is one value, a sum many
            fields = [
                Field("sums", block, self.clip * reach),
                Field("counts", lines, reach, light, row_lines=model.sizes[0]),
                Field("pairs", pairs, shared, 0.03 if shared else 0),
            ]
            return fields[:1] if self.sums_only else fields
        partners = _partner_sizes(model, shape.round) if model.multiplies else 1.0
        denominators = Field("pairs", block, scale=partners**2)
        told = block if model.multiplies else (int(_told_lines(model).sum()), model.features)
        columns = (model.features,) if self.by_column else ()
        return [
            *([Field("known", block, counts=True)] if self.by_column else []),
            Field("sums", told, scale=partners),
            Field("counts", lines, counts=True),
            Field("idle", lines, counts=True),
            Field("active_inertia"),
            Field("line_inertia", lines if self.by_line else (0,)),
            denominators if model.multiplies else Field("pairs", pairs + columns, counts=True),
        ]

    def measure(self, site: AskedSite) -> Values:
        model, codes = site.model, site.codes
        if self.clip:
            return {
                "sums": _as_contrasts(model, self._clipped_sums(site)) * self.clip,
                "counts": _as_contrasts(model, count_rows(model.sizes, codes)[:, None]),
                "pairs": pair_interactions(model.sizes, codes),
            }
        part, weights = site.cluster_sums(set_of_round(model, site.round))
        part = self._in_its_form(part)
        active = site.distances * weights
        lines = count_rows(model.sizes, codes, active)
        sums = part.sums if model.multiplies else part.sums[_told_lines(model)]
        losses = {"active_inertia": active.sum(), "line_inertia": lines}
        return part.values() | losses | {"sums": sums, "idle": _idle_rows(site, part)}

    def reply(self, site: AskedSite) -> Body:
        return self.written(site, site.cluster_sums(set_of_round(site.model, site.round))[0])

    def read_reply(self, body: Body, shape: Shape, sender: Sender) -> dict[str, Any]:
        part, idle = read_residuals(sender.codec, shape.model, shape.round, body, sender.rows)
        return self._in_its_form(part).values() | {"idle": idle}

    def range_of(self, field: Field, shape: Shape, expected: Expected) -> Range:
        """Coarse sums are as short as will do for a cluster of average size."""
        model, rows, most = shape.model, expected.rows, max(shape.model.sizes)
        # By Cauchy and Schwarz, with room for float64's own error where the fit is perfect.
        error = 0.0 if model.multiplies else 1e-13 * rows * model.peak
        largest = math.sqrt(rows) * math.sqrt(expected.active) + error / 2
        # A cluster's mean is off by the step, times the root of the sites, over its rows.
        steps = 2 * math.sqrt(model.features * shape.sites) / _TOLERANCE
        if not (expected.coarse if self.coarse is None else self.coarse):
            width = max(4, width_for(steps * rows))
        elif self.by_line:
            # One feature of one line holds far less than all of them together.
            slack = min(model.features, most) ** 0.5 / 2
            width, largest = width_for(steps / _ROUGHER_START * most / slack), largest / slack
        else:
            width = width_for(steps * most)
        if field.name == "sums" and expected.coarse and shape.round and not model.multiplies:
            # Steps shrink from round to round, and the next one takes up what rounding leaves.
            likely, least = expected.last_sums, 1 if shape.sites <= _MOST_SITES_A_BYTE else 2
            if 0 < likely < largest:
                return _range(likely, max(least, width_for(steps * most * likely / largest)))
        if field.name == "sums":
            return _range(largest, max(2, width))
        if field.name in ("pairs", "line_inertia"):
            return _range(rows if field.name == "pairs" else expected.active, max(4, width))
        return _inertia_range(expected)

    def corrected(self, totals: Values, rounding: Values, shape: Shape) -> Values:
        totals = totals | {"idle_rows": totals["idle"][: shape.model.sizes[0]].sum()}
        if not shape.model.multiplies:
            return totals | {"sums": _with_all_lines(shape.model, totals["sums"])}
        # Rounding can take something off a product's denominator, and so lengthen the update.
        pairs, error = totals["pairs"], rounding.get("pairs", 0)
        return totals | {"pairs": np.where(pairs > 2.000001 * error, pairs + error, 0)}

    def _in_its_form(self, part: ClusterSums) -> ClusterSums:
        """With counts for each column, or without, as this query has them."""
        if self.by_column:
            return part.by_column()
        if part.known is None:
            return part
        # The server has not heard of these gaps, as at a site that has joined late. They count as
        # values at their centroids, which shortens a step but leaves where it ends.
        pairs = part.pairs.max(axis=1, initial=0) if part.pairs.ndim == 2 else part.pairs
        return ClusterSums(part.sums, part.counts, pairs)

    @staticmethod
    def written(site: AskedSite, part: ClusterSums) -> Body:
        step = residual_step(site.steering_inertia, site.model)
        idle = _idle_rows(site, part)
        body = write_residuals(site.codec, site.model, site.round, part, idle, step)
        return body if site.round else body | {"inertia": site.inertia}  # as a round's scores have

    def _clipped_sums(self, site: AskedSite) -> Array:
        """In units of the clip."""
        model, rows = site.model, site.rows
        sums, step = np.zeros_like(model.vectors), max(1, _CHUNK_VALUES // model.features)
        for start in range(0, rows.count, step):
            codes = site.codes[:, start : start + step]
            residuals = rows.take(slice(start, start + step)) - model.compose(codes)
            residuals *= rows.known(slice(start, start + step))
            residuals /= self.clip
            lengths = np.sqrt(np.einsum("ij,ij->i", residuals, residuals)) * (1 + 1e-9)
            residuals[~np.isfinite(lengths)] = 0
            residuals *= (GRID / np.fmax(lengths, 1))[:, None]
            sums += sums_by_group(
                members(model, codes), len(sums), np.trunc(residuals, out=residuals)
            )
        return sums / GRID


def _idle_rows(site: AskedSite, part: ClusterSums) -> Array:
    return count_rows(site.model.sizes, site.codes) - part.counts


def _told_lines(model: Model) -> Array:
    """Every set's sums have the same total, so each but the first can leave a line out."""
    told = np.ones(len(model.vectors), bool)
    told[model.offsets[2:] - 1] = False
    return told


def _with_all_lines(model: Model, told: Array) -> Array:
    sums, lines = np.zeros(model.vectors.shape), _told_lines(model)
    sums[lines] = told
    totals = np.add.reduceat(sums, model.offsets[:-1])
    sums[~lines] = totals[0] - totals[1:]
    return sums


def _as_contrasts(model: Model, values: Array) -> Array:
    means = model.set_means(values)
    means[0] = 0
    return values - means.repeat(model.sizes, axis=0)


def _partner_sizes(model: Model, round: int) -> Array:
    """For a product: each feature's largest factor from the sets that rest in this round."""
    largest = np.array([np.abs(vectors).max(axis=0) for vectors in model.sets])
    product = np.delete(largest, set_of_round(model, round), axis=0).prod(axis=0)
    return np.where(product > 1e-150, product, 1.0)


def _range(expected: float, width: int) -> Range:
    """Twice the expected value still fits."""
    width = min(width, WIDEST)
    return Range(max(expected / 2 ** min(8 * width - 2, 44), 1e-300), width)


def _inertia_range(expected: Expected) -> Range:
    low = math.frexp(expected.active)[1] - _INERTIA_BITS
    bits = math.frexp(expected.inertia)[1] + _HEADROOM_BITS + SITE_BITS - low
    if not expected.active or low < -1000 or bits > 800:  # past what a float can count in
        return Range(0.0, FULL_WIDTH)
    return Range(2.0**low, max(WIDEST, bits // 8) + 1)
