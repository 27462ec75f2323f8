"""The statistic of Lloyd's step: each protocentroid's rows, and the sum of their residuals."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.rows import protocentroid_indices, sums_by_group
from fedkr.core.statistics import (
    ClusterSums,
    n_protocentroid_pairs,
    pair_interactions,
    protocentroid_counts,
)
from fedkr.privacy.masked_integers import (
    FULL_WIDTH,
    MAX_NUMPY_WIDTH,
    SITE_BITS,
    FieldValues,
    width_for,
)
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.messages import not_serialised
from fedkr.protocol.precision import residual_step
from fedkr.protocol.residuals import (
    only_updated_set,
    read_residuals,
    set_in_turn,
    updated_protocentroids,
    write_residuals,
)
from fedkr.queries.base import (
    GRID_STEPS,
    NOT_ANSWERED,
    Clipping,
    ExpectedMagnitudes,
    Field,
    FixedPointRange,
    QueryContext,
    ReplySender,
    Total,
)
from fedkr.queries.disclosure import Disclosure, Disclosures, disclosure_set
from fedkr.queries.site_rows import QueriedSite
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

    protections, purpose, open_only_for_strategy = tuple(Protection), "mean", "exact"
    parts_cancel = supports_projection = can_restate = True
    clip: float = 0.0  # the longest residual, where a row's part must be bounded
    sums_only: bool = False  # with a clip
    with_protocentroid_inertia: bool = False  # each protocentroid's inertia too
    by_column: bool = False  # some site's rows have gaps, so each column has its own counts
    coarse: bool | None = not_serialised(None)  # under masks, in place of the codec's choice

    @property
    def discloses(self) -> Disclosures:
        if self.by_column:
            return disclosure_set(Disclosure.MEANS, Disclosure.TRIAL_SUMS)
        return disclosure_set(Disclosure.MEANS)

    @property
    def needs_every_site(self) -> bool:  # type: ignore[override]
        """Otherwise the sites' first means stand in for them, or a survey finds their clusters."""
        return self.by_column

    def check(self, site: QueriedSite) -> None:
        if self.by_column and site.model.is_product:
            raise BadMessage(NOT_ANSWERED)

    def turn_in_round(self, shape: QueryContext) -> int:
        return only_updated_set(shape.model, shape.round) or 0

    def restate(self, values: FieldValues, shape: QueryContext, move: Array) -> FieldValues:
        return (
            ClusterSums.from_total(values)
            .after_shift(shape.model, move, self.turn_in_round(shape))
            .values()
        )

    def allows(self, protection: Protection) -> bool:
        if protection is Protection.NOISY:
            return self.clip > 0 and not self.by_column
        return not (self.clip or self.sums_only)  # only noise replaces the floor

    def with_clipping(self, clipping: Clipping, shape: QueryContext) -> "Sums":
        return replace(self, clip=clipping.length)

    def fields(self, shape: QueryContext) -> list[Field]:
        model = shape.model
        lines, pairs = (len(model.vectors),), (n_protocentroid_pairs(model.sizes),)
        block = model.vectors[updated_protocentroids(model, shape.round)].shape
        if self.clip:
            shares = [1 - 1 / size for size in model.sizes]
            reach = math.sqrt(1 + sum(shares[1:]))
            shared = math.sqrt(sum(a * b for a, b in combinations(shares, 2)))
            light = 1 / (1 + 2 * math.sqrt(model.features))  # a count is one value, a sum many
            fields = [
                Field("sums", block, self.clip * reach),
                Field("counts", lines, reach, light, n_row_count_entries=model.sizes[0]),
                Field("pairs", pairs, shared, 0.03 if shared else 0),
            ]
            return fields[:1] if self.sums_only else fields
        partners = _partner_sizes(model, shape.round) if model.is_product else 1.0
        denominators = Field("pairs", block, scale=partners**2)
        told = block if model.is_product else (int(_told_lines(model).sum()), model.features)
        columns = (model.features,) if self.by_column else ()
        return [
            *([Field("known", block, is_count=True)] if self.by_column else []),
            Field("sums", told, scale=partners),
            Field("counts", lines, is_count=True),
            Field("idle", lines, is_count=True),
            Field("active_inertia"),
            Field("line_inertia", lines if self.with_protocentroid_inertia else (0,)),
            denominators if model.is_product else Field("pairs", pairs + columns, is_count=True),
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        model, codes = site.model, site.codes
        if self.clip:
            return {
                "sums": _as_contrasts(model, self._clipped_sums(site)) * self.clip,
                "counts": _as_contrasts(model, protocentroid_counts(model.sizes, codes)[:, None]),
                "pairs": pair_interactions(model.sizes, codes),
            }
        part, weights = site.cluster_sums(set_in_turn(model, site.round))
        part = self._in_its_form(part)
        active = site.distances * weights
        lines = protocentroid_counts(model.sizes, codes, active)
        sums = part.sums if model.is_product else part.sums[_told_lines(model)]
        losses = {"active_inertia": active.sum(), "line_inertia": lines}
        return part.values() | losses | {"sums": sums, "idle": _idle_rows(site, part)}

    def reply(self, site: QueriedSite) -> Body:
        return self.write_sums(site, site.cluster_sums(set_in_turn(site.model, site.round))[0])

    def read_reply(self, body: Body, shape: QueryContext, sender: ReplySender) -> dict[str, Any]:
        part, idle = read_residuals(sender.codec, shape.model, shape.round, body, sender.n_rows)
        return self._in_its_form(part).values() | {"idle": idle}

    def fixed_point_range(
        self, field: Field, shape: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange:
        """Coarse sums are as short as will do for a cluster of average size."""
        model, rows, most = shape.model, expected.n_rows, max(shape.model.sizes)
        # By Cauchy and Schwarz, with room for float64's own error where the fit is perfect.
        error = 0.0 if model.is_product else 1e-13 * rows * model.max_magnitude
        largest = math.sqrt(rows) * math.sqrt(expected.active_inertia) + error / 2
        # A cluster's mean is off by the step, times the root of the sites, over its rows.
        steps = 2 * math.sqrt(model.features * shape.n_sites) / _TOLERANCE
        if not (expected.is_coarse if self.coarse is None else self.coarse):
            width = max(4, width_for(steps * rows))
        elif self.with_protocentroid_inertia:
            # One feature of one line holds far less than all of them together.
            slack = min(model.features, most) ** 0.5 / 2
            width, largest = width_for(steps / _ROUGHER_START * most / slack), largest / slack
        else:
            width = width_for(steps * most)
        if field.name == "sums" and expected.is_coarse and shape.round and not model.is_product:
            # Steps shrink from round to round, and the next one takes up what rounding leaves.
            likely, least = (
                expected.largest_previous_sum,
                1 if shape.n_sites <= _MOST_SITES_A_BYTE else 2,
            )
            if 0 < likely < largest:
                return _range(likely, max(least, width_for(steps * most * likely / largest)))
        if field.name == "sums":
            return _range(largest, max(2, width))
        if field.name in ("pairs", "line_inertia"):
            return _range(rows if field.name == "pairs" else expected.active_inertia, max(4, width))
        return _inertia_range(expected)

    def correct_totals(
        self, totals: FieldValues, rounding: FieldValues, shape: QueryContext
    ) -> FieldValues:
        totals = totals | {"idle_rows": totals["idle"][: shape.model.sizes[0]].sum()}
        if not shape.model.is_product:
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
    def write_sums(site: QueriedSite, part: ClusterSums) -> Body:
        step = residual_step(site.steering_inertia, site.model)
        idle = _idle_rows(site, part)
        body = write_residuals(site.codec, site.model, site.round, part, idle, step)
        return body if site.round else body | {"inertia": site.inertia}  # as a round's scores have

    def _clipped_sums(self, site: QueriedSite) -> Array:
        """In units of the clip."""
        model, rows = site.model, site.rows
        sums, step = np.zeros_like(model.vectors), max(1, _CHUNK_VALUES // model.features)
        for start in range(0, rows.count, step):
            codes = site.codes[:, start : start + step]
            residuals = rows.take(slice(start, start + step)) - model.compose(codes)
            residuals *= rows.known_mask(slice(start, start + step))
            residuals /= self.clip
            lengths = np.sqrt(np.einsum("ij,ij->i", residuals, residuals)) * (1 + 1e-9)
            residuals[~np.isfinite(lengths)] = 0
            residuals *= (GRID_STEPS / np.fmax(lengths, 1))[:, None]
            sums += sums_by_group(
                protocentroid_indices(model, codes), len(sums), np.trunc(residuals, out=residuals)
            )
        return sums / GRID_STEPS


def _idle_rows(site: QueriedSite, part: ClusterSums) -> Array:
    return protocentroid_counts(site.model.sizes, site.codes) - part.counts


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
    product = np.delete(largest, set_in_turn(model, round), axis=0).prod(axis=0)
    return np.where(product > 1e-150, product, 1.0)


def _range(expected: float, width: int) -> FixedPointRange:
    """Twice the expected value still fits."""
    width = min(width, MAX_NUMPY_WIDTH)
    return FixedPointRange(max(expected / 2 ** min(8 * width - 2, 44), 1e-300), width)


def _inertia_range(expected: ExpectedMagnitudes) -> FixedPointRange:
    low = math.frexp(expected.active_inertia)[1] - _INERTIA_BITS
    bits = math.frexp(expected.inertia)[1] + _HEADROOM_BITS + SITE_BITS - low
    if not expected.active_inertia or low < -1000 or bits > 800:  # past what a float can count in
        return FixedPointRange(0.0, FULL_WIDTH)
    return FixedPointRange(2.0**low, max(MAX_NUMPY_WIDTH, bits // 8) + 1)
