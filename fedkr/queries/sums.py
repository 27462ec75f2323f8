"""Ask for the statistic of Lloyd's step: each protocentroid's rows, and their residuals' sum.

A residual is a row less its centroid, in scaled units. `Sums` has three forms:

- In the open, `reply` writes a site's `ClusterSums` in few bytes.
- Under masks, `measure` gives the same as fields, and `fixed_point_range` keeps them short.
- Under noise it has a `clip`, and `measure` bounds each row's part.
"""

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
    LENGTH_MARGIN,
    MIN_FIXED_POINT_STEP,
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

# Under noise: the values that are clipped at a time. More take fewer passes, and more memory.
_CHUNK_VALUES = 2**17
# Under noise: the budget of the pairs' counts, beside the 1 of the sums.
_PAIRS_BUDGET_WEIGHT = 0.03

# The rest are for masks.
# The error that rounding may cause in a mean, as a share of a feature's SD. Less takes more bytes.
_MEAN_TOLERANCE = 0.06
# The start's sums may be this many times coarser: its means are averaged again, and its model is
# only a start.
_START_COARSENING = 3
# float64's own error in a sum, for each row, as a share of the model's largest magnitude.
_FLOAT_ERROR = 1e-13
# The most sites for which a sum may go in one byte. With more, their roundings would fill it.
_MAX_SITES_FOR_ONE_BYTE = 48
# The fewest bytes of any other coarse sum.
_MIN_SUM_WIDTH = 2
# The fewest bytes of a sum that isn't coarse, and of the other real arrays.
_MIN_FINE_WIDTH = 4
# The most bits below a field's expected value. In six bytes, the others are room above it.
_MAX_BITS_BELOW_EXPECTED = 44
# The bits that the inertia's range has below the expected inertia, and above it.
_INERTIA_BITS_BELOW = 56
_INERTIA_BITS_ABOVE = 16
# Past this exponent of its step, or this many bits, a float can't count in the inertia's range.
_MIN_INERTIA_EXPONENT = -1000
_MAX_INERTIA_BITS = 800
# A product's factors under this count as 1 in a field's scale, as their squares could underflow.
_MIN_PARTNER_MAGNITUDE = 1e-150
# A product's denominator of at most so many rounding errors counts as zero.
_MIN_DENOMINATOR_ERRORS = 2.000001


@dataclass(frozen=True, eq=False)
class Sums(Total):
    """Ask for the fields of `ClusterSums`, from which k-means steps.

    Without a `clip`, the rows in too small a cluster sit out. With one, every row is clipped.

    A row adds to one protocentroid in each set, so every set's sums have the same total. With a
    `clip` only the first set carries that total, and the other sets' sums go less their mean. That
    bounds a row's part more tightly: a set of two then costs half.
    """

    protections = tuple(Protection)
    purpose = "mean"
    open_only_for_strategy = "exact"
    parts_cancel = True
    supports_projection = True
    can_restate = True

    clip: float = 0.0  # the longest residual, in scaled units, where a row's part must be bounded
    sums_only: bool = False  # with a clip: release no counts
    with_protocentroid_inertia: bool = False  # under masks: send each protocentroid's inertia too
    by_column: bool = False  # some site's rows have gaps, so each column has its own counts
    coarse: bool | None = not_serialised(None)  # under masks, in place of the codec's choice

    @property
    def discloses(self) -> Disclosures:
        """Return the means, and also each column's counts if the query goes by column."""
        if self.by_column:
            return disclosure_set(Disclosure.MEANS, Disclosure.TRIAL_SUMS)
        return disclosure_set(Disclosure.MEANS)

    @property
    def needs_every_site(self) -> bool:  # type: ignore[override]
        """Return whether a step must wait for every site, which it must only with gaps.

        Otherwise the sites' first means stand in for them, or a survey finds their clusters.
        """
        return self.by_column

    @property
    def keeps_gaps(self) -> bool:
        """Return whether the sums are counted by column, which gaps call for."""
        return self.by_column

    def allows(self, protection: Protection) -> bool:
        """Allow noise only with a clip, and a clip only with noise."""
        if protection is Protection.NOISY:
            return self.clip > 0 and not self.by_column
        # Clipped sums ignore the minimum size, which only noise can replace.
        return not (self.clip or self.sums_only)

    def check(self, site: QueriedSite) -> None:
        """Refuse counts by column for a product."""
        if self.by_column and site.model.is_product:
            raise BadMessage(NOT_ANSWERED)

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the sums and counts, in the form for noise if there is a clip."""
        if self.clip:
            return self._clipped_fields(context.model, context.round)
        return self._exact_fields(context.model, context.round)

    def measure(self, site: QueriedSite) -> FieldValues:
        """Compute the site's sums and counts, in the form for noise if there is a clip."""
        if self.clip:
            return self._measure_clipped(site)
        return self._measure_exact(site)

    # In the open.

    def reply(self, site: QueriedSite) -> Body:
        """Write the site's `ClusterSums` in few bytes."""
        part, _ = site.cluster_sums(set_in_turn(site.model, site.round))
        return self.write_sums(site, part)

    @staticmethod
    def write_sums(site: QueriedSite, part: ClusterSums) -> Body:
        """Write `part` for an open reply, with the counts of the site's rows that it leaves out."""
        step = residual_step(site.steering_inertia, site.model)
        idle = _idle_counts(site, part)
        body = write_residuals(site.codec, site.model, site.round, part, idle, step)
        if site.round:  # a round's scores have the inertia already
            return body
        return body | {"inertia": site.inertia}

    def read_reply(self, body: Body, context: QueryContext, sender: ReplySender) -> dict[str, Any]:
        """Read one site's `ClusterSums`, and each protocentroid's rows that sat out."""
        part, idle = read_residuals(sender.codec, context.model, context.round, body, sender.n_rows)
        return self._with_counts_as_asked(part).values() | {"idle": idle}

    def _with_counts_as_asked(self, part: ClusterSums) -> ClusterSums:
        """Return `part` with counts for each column if the query goes `by_column`, else without."""
        if self.by_column:
            return part.by_column()
        if part.known is None:
            return part

        # The server has not heard of these gaps, as at a site that has joined late. They count as
        # values at their centroids, which shortens a step but leaves where it ends.
        pairs = part.pairs.max(axis=1, initial=0) if part.pairs.ndim == 2 else part.pairs
        return ClusterSums(part.sums, part.counts, pairs)

    # Under masks.

    def _exact_fields(self, model: Model, round: int) -> list[Field]:
        by_protocentroid = (len(model.vectors),)
        updated_shape = model.vectors[updated_protocentroids(model, round)].shape

        if model.is_product:
            # A product's "pairs" are the denominators of its update.
            partners = _partner_magnitudes(model, round)
            sums = Field("sums", updated_shape, scale=partners)
            pairs = Field("pairs", updated_shape, scale=partners**2)
        else:
            n_sent = int(_sent_protocentroids(model).sum())
            sums = Field("sums", (n_sent, model.features))
            n_pairs = n_protocentroid_pairs(model.sizes)
            pairs_shape = (n_pairs, model.features) if self.by_column else (n_pairs,)
            pairs = Field("pairs", pairs_shape, is_count=True)

        fields = [
            sums,
            Field("counts", by_protocentroid, is_count=True),
            Field("idle", by_protocentroid, is_count=True),
            Field("active_inertia"),
            # Each protocentroid's inertia.
            Field("line_inertia", by_protocentroid if self.with_protocentroid_inertia else (0,)),
            pairs,
        ]
        if self.by_column:
            return [Field("known", updated_shape, is_count=True), *fields]
        return fields

    def _measure_exact(self, site: QueriedSite) -> FieldValues:
        model = site.model
        codes = site.codes
        part, weights = site.cluster_sums(set_in_turn(model, site.round))
        part = self._with_counts_as_asked(part)

        active_distances = site.distances * weights
        sent_sums = part.sums if model.is_product else part.sums[_sent_protocentroids(model)]
        return part.values() | {
            "active_inertia": active_distances.sum(),
            "line_inertia": protocentroid_counts(model.sizes, codes, active_distances),
            "sums": sent_sums,
            "idle": _idle_counts(site, part),
        }

    def fixed_point_range(
        self, field: Field, context: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange:
        """Plan every real field's range, from the number of rows and the expected inertia."""
        model = context.model
        largest_sum, width = self._plan_sums(context, expected)

        if field.name == "sums":
            # Updates shrink from round to round, and the next one takes up what rounding leaves.
            can_shrink = expected.is_coarse and context.round and not model.is_product
            if can_shrink and 0 < expected.largest_previous_sum < largest_sum:
                return _range_from_last_round(context, expected.largest_previous_sum, largest_sum)
            return _range_for(largest_sum, max(_MIN_SUM_WIDTH, width))
        if field.name == "pairs":
            return _range_for(expected.n_rows, max(_MIN_FINE_WIDTH, width))
        if field.name == "line_inertia":
            return _range_for(expected.active_inertia, max(_MIN_FINE_WIDTH, width))
        return _inertia_range(expected)

    def _plan_sums(self, context: QueryContext, expected: ExpectedMagnitudes) -> tuple[float, int]:
        """Return the largest sum of residuals to plan for, and the bytes that it needs.

        Coarse sums are as short as will do for a cluster of average size. Others do for one row.
        """
        model = context.model
        n_rows = expected.n_rows
        largest_set = max(model.sizes)

        # By Cauchy and Schwarz, with room for float64's own error where the fit is perfect.
        float_error = 0.0 if model.is_product else _FLOAT_ERROR * n_rows * model.max_magnitude
        largest_sum = math.sqrt(n_rows) * math.sqrt(expected.active_inertia) + float_error / 2
        steps_per_cluster = _steps_per_cluster(context)

        is_coarse = expected.is_coarse if self.coarse is None else self.coarse
        if not is_coarse:
            return largest_sum, max(_MIN_FINE_WIDTH, width_for(steps_per_cluster * n_rows))
        if self.with_protocentroid_inertia:  # which only the start asks for
            # One feature of one protocentroid holds far less than all of them together.
            slack = min(model.features, largest_set) ** 0.5 / 2
            n_steps = steps_per_cluster / _START_COARSENING * largest_set / slack
            return largest_sum / slack, width_for(n_steps)
        return largest_sum, width_for(steps_per_cluster * largest_set)

    def correct_totals(
        self, totals: FieldValues, rounding: FieldValues, context: QueryContext
    ) -> FieldValues:
        """Count the rows that sat out, and restore unsent sums or pad a product's denominators."""
        idle_in_first_set = totals["idle"][: context.model.sizes[0]]
        totals = totals | {"idle_rows": idle_in_first_set.sum()}
        if not context.model.is_product:
            return totals | {"sums": _restore_unsent_sums(context.model, totals["sums"])}

        # Rounding can take something off a product's denominator, and so lengthen the update.
        denominators = totals["pairs"]
        error = rounding.get("pairs", 0)
        is_above_rounding = denominators > _MIN_DENOMINATOR_ERRORS * error
        return totals | {"pairs": np.where(is_above_rounding, denominators + error, 0)}

    # Under noise.

    def with_clipping(self, clipping: Clipping, context: QueryContext) -> "Sums":
        """Return the query with each residual clipped to the clipping's length."""
        return replace(self, clip=clipping.length)

    def _clipped_fields(self, model: Model, round: int) -> list[Field]:
        updated_shape = model.vectors[updated_protocentroids(model, round)].shape

        # A row's counts in a set, less their mean, have this squared length. The first set keeps
        # its mean, and so has 1.
        squared_lengths = [1 - 1 / size for size in model.sizes]
        counts_bound = math.sqrt(1 + sum(squared_lengths[1:]))
        pairs_bound = math.sqrt(sum(a * b for a, b in combinations(squared_lengths, 2)))

        sums = Field("sums", updated_shape, bound=self.clip * counts_bound)
        if self.sums_only:
            return [sums]

        counts = Field(
            "counts",
            (len(model.vectors),),
            bound=counts_bound,
            # A count is one value, and a sum is many.
            budget_weight=1 / (1 + 2 * math.sqrt(model.features)),
            n_row_count_entries=model.sizes[0],
        )
        pairs = Field(
            "pairs",
            (n_protocentroid_pairs(model.sizes),),
            bound=pairs_bound,
            budget_weight=_PAIRS_BUDGET_WEIGHT if pairs_bound else 0,
        )
        return [sums, counts, pairs]

    def _measure_clipped(self, site: QueriedSite) -> FieldValues:
        model = site.model
        codes = site.codes
        sums = _centre_later_sets(model, self._clipped_sums(site)) * self.clip
        counts = _centre_later_sets(model, protocentroid_counts(model.sizes, codes)[:, None])
        return {"sums": sums, "counts": counts, "pairs": pair_interactions(model.sizes, codes)}

    def _clipped_sums(self, site: QueriedSite) -> Array:
        """Sum each protocentroid's clipped residuals, in units of the clip.

        The shape is (n_protocentroids, n_features). A residual that is not finite adds nothing.
        """
        model = site.model
        rows = site.rows
        sums = np.zeros_like(model.vectors)
        chunk_rows = max(1, _CHUNK_VALUES // model.features)
        for start in range(0, rows.count, chunk_rows):
            span = slice(start, start + chunk_rows)
            codes = site.codes[:, span]
            residuals = rows.take(span) - model.compose(codes)
            residuals *= rows.known_mask(span)
            residuals /= self.clip

            lengths = np.sqrt(np.einsum("ij,ij->i", residuals, residuals)) * LENGTH_MARGIN
            residuals[~np.isfinite(lengths)] = 0
            residuals *= (GRID_STEPS / np.fmax(lengths, 1))[:, None]
            steps = np.trunc(residuals, out=residuals)
            sums += sums_by_group(protocentroid_indices(model, codes), len(sums), steps)
        return sums / GRID_STEPS

    # For stand-ins.

    def turn_in_round(self, context: QueryContext) -> int:
        """Return the set that a product updates in the context's round, or 0 for a sum."""
        return only_updated_set(context.model, context.round) or 0

    def restate(self, values: FieldValues, context: QueryContext, move: Array) -> FieldValues:
        """Return the sums as they are once the protocentroids `move`, and no row does."""
        part = ClusterSums.from_total(values)
        shifted = part.after_shift(context.model, move, self.turn_in_round(context))
        return shifted.values()


def _idle_counts(site: QueriedSite, part: ClusterSums) -> Array:
    """Count each protocentroid's rows that sit out of `part`."""
    return protocentroid_counts(site.model.sizes, site.codes) - part.counts


def _sent_protocentroids(model: Model) -> Array:
    """Mark the protocentroids whose sums are sent under masks.

    Every set's sums have the same total, so each set but the first can leave out its last.
    """
    is_sent = np.ones(len(model.vectors), bool)
    is_sent[model.offsets[2:] - 1] = False
    return is_sent


def _restore_unsent_sums(model: Model, sent_sums: Array) -> Array:
    """Return every protocentroid's sum, given those of the `_sent_protocentroids`."""
    is_sent = _sent_protocentroids(model)
    sums = np.zeros(model.vectors.shape)
    sums[is_sent] = sent_sums
    set_totals = np.add.reduceat(sums, model.offsets[:-1])
    sums[~is_sent] = set_totals[0] - set_totals[1:]
    return sums


def _centre_later_sets(model: Model, values: Array) -> Array:
    """Take each set's mean off its protocentroids' values, in every set but the first."""
    means = model.set_means(values)
    means[0] = 0
    return values - means.repeat(model.sizes, axis=0)


def _partner_magnitudes(model: Model, round: int) -> Array:
    """Return each feature's largest factor from the sets of a product that rest in this round."""
    largest_by_set = np.array([np.abs(vectors).max(axis=0) for vectors in model.sets])
    of_resting_sets = np.delete(largest_by_set, set_in_turn(model, round), axis=0)
    product = of_resting_sets.prod(axis=0)
    return np.where(product > _MIN_PARTNER_MAGNITUDE, product, 1.0)


def _steps_per_cluster(context: QueryContext) -> float:
    """Return the steps that the sums' range needs, for each of some equally large clusters.

    A cluster's mean is off by the step, times the root of the sites, over its rows.
    """
    return 2 * math.sqrt(context.model.features * context.n_sites) / _MEAN_TOLERANCE


def _range_from_last_round(
    context: QueryContext, previous_sum: float, largest_sum: float
) -> FixedPointRange:
    """Plan coarse sums for the last round's largest, in place of the largest that there can be."""
    min_width = 1 if context.n_sites <= _MAX_SITES_FOR_ONE_BYTE else _MIN_SUM_WIDTH
    n_steps = _steps_per_cluster(context) * max(context.model.sizes) * previous_sum / largest_sum
    return _range_for(previous_sum, max(min_width, width_for(n_steps)))


def _range_for(magnitude: float, width: int) -> FixedPointRange:
    """Return a range of at most `width` bytes, in which twice the expected `magnitude` fits."""
    width = min(width, MAX_NUMPY_WIDTH)
    n_bits = min(8 * width - 2, _MAX_BITS_BELOW_EXPECTED)
    return FixedPointRange(max(magnitude / 2**n_bits, MIN_FIXED_POINT_STEP), width)


def _inertia_range(expected: ExpectedMagnitudes) -> FixedPointRange:
    """Return a range from the active inertia's last digits to well above the whole inertia."""
    step_exponent = math.frexp(expected.active_inertia)[1] - _INERTIA_BITS_BELOW
    top_exponent = math.frexp(expected.inertia)[1] + _INERTIA_BITS_ABOVE + SITE_BITS
    n_bits = top_exponent - step_exponent
    if (
        not expected.active_inertia
        or step_exponent < _MIN_INERTIA_EXPONENT
        or n_bits > _MAX_INERTIA_BITS
    ):
        return FixedPointRange(0.0, FULL_WIDTH)
    return FixedPointRange(2.0**step_exponent, max(MAX_NUMPY_WIDTH, n_bits // 8) + 1)
