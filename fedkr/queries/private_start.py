"""Ask what a run under --epsilon needs before round 1, of rows that are clipped to the bounds."""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array
from fedkr.core.validity import distances_to_means, silhouettes
from fedkr.limits import MAX_ROWS, MAX_SIZES_IN_RANGE, MAX_STUDIED_CELLS
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import Field, QueryContext, Total, truncate_to_grid
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

# The octaves of the squared distance that `TypicalDistance` tells apart.
DISTANCE_OCTAVES = 12
# How many of those lie above its guess. The others lie below.
CLOSE_OCTAVES = 1

# The budget of the row count, beside the 1 of the count of clipped rows.
_ROW_COUNT_BUDGET_WEIGHT = 3
# The shares of a `ColumnSums` release's budget. A field with more is less noisy, and the rest more.
_SUMS_BUDGET_WEIGHT = 2
_SQUARES_BUDGET_WEIGHT = 4
_GAPS_BUDGET_WEIGHT = 1

# The largest grid for which a site gives a `Histogram`.
_MAX_HISTOGRAM_FEATURES = 8
_MAX_HISTOGRAM_BOXES = 2**16


@dataclass(frozen=True, eq=False)
class Headcount(Total):
    """Count the rows, and those of them that lay outside the bounds."""

    protections = (Protection.NOISY,)
    purpose = "row count"

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the two counts."""
        return [
            Field("rows", bound=1.0, budget_weight=_ROW_COUNT_BUDGET_WEIGHT, n_row_count_entries=1),
            Field("clipped", bound=1.0),
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Count the site's rows, and those with any value outside its bounds. A gap is not."""
        rows = site.rows
        low, high = _declared_bounds(site)
        n_clipped = 0
        for span in rows.spans():
            x = rows.raw[span]
            is_outside = ((x < low) | (x > high)) & np.isfinite(x)
            n_clipped += int(is_outside.any(axis=1).sum())
        return {"rows": np.array(rows.count), "clipped": np.array(n_clipped)}


@dataclass(frozen=True, eq=False)
class ColumnSums(Total):
    """Sum each column about `centre`, in units of `reach`, for scaling and for filling in gaps.

    Both have shape (n_features,), in units that put each column's bounds at -1 and 1.
    """

    protections = (Protection.NOISY,)
    purpose = "column scales"

    centre: Array
    reach: Array  # a value that lies farther from the centre counts as if it lay here
    with_squares: bool  # release the sums of squares too
    with_gaps: bool  # release the counts of missing values too

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the sums, the squares and the gaps. One that isn't wanted gets no budget."""
        _check_one_value_per_column(context, self.centre, self.reach)
        budget_weights = {
            "sums": _SUMS_BUDGET_WEIGHT,
            "squares": _SQUARES_BUDGET_WEIGHT if self.with_squares else 0,
            "gaps": _GAPS_BUDGET_WEIGHT if self.with_gaps else 0,
        }
        bound = math.sqrt(context.row_width)  # a row adds at most 1 in each column
        return [
            Field(name, (context.row_width,), bound, budget_weight)
            for name, budget_weight in budget_weights.items()
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Compute the site's sum, sum of squares and number of gaps in each column."""
        rows = site.rows
        low, high = _declared_bounds(site)
        sums = np.zeros(rows.features)
        squares = np.zeros(rows.features)
        gaps = np.zeros(rows.features)
        for span in rows.spans():
            x = rows.raw[span]
            is_present = np.isfinite(x)
            within_bounds = (np.clip(x, low, high) - low) / (high - low) * 2 - 1
            terms = truncate_to_grid((within_bounds - self.centre) / self.reach) * is_present
            sums += terms.sum(axis=0)
            squares += truncate_to_grid(terms**2).sum(axis=0)
            gaps += (~is_present).sum(axis=0)
        return {"sums": sums, "squares": squares, "gaps": gaps}


@dataclass(frozen=True, eq=False)
class TypicalDistance(Total):
    """Ask for the rows' typical squared distance to their centroids.

    It goes by the distances' logarithms, since the guess can be far off.
    """

    protections = (Protection.NOISY,)
    purpose = "typical distance"
    supports_projection = True

    guess: float  # a squared distance, in scaled units

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare one number, to which a row adds between -1 and 1."""
        context.require_model()
        return [Field("octaves", bound=1.0)]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Sum the rows' logarithms, with the span of `DISTANCE_OCTAVES` mapped to -1 to 1."""
        octaves_from_top = np.log2(site.distances / self.guess) - CLOSE_OCTAVES
        terms = truncate_to_grid(1 + 2 * octaves_from_top / DISTANCE_OCTAVES)
        return {"octaves": terms.sum()}

    def distance_from_mean(self, mean: float) -> float:
        """Return the typical squared distance, given the total divided by the number of rows."""
        octaves_from_top = (np.clip(mean, -1, 1) - 1) * DISTANCE_OCTAVES / 2
        return self.guess * 2 ** (octaves_from_top + CLOSE_OCTAVES)


@dataclass(frozen=True, eq=False)
class Histogram(Total):
    """Count the rows in each box of a grid that has `side` boxes along every feature.

    `low` and `high` are the grid's corners, with shape (n_features,), in scaled units.
    """

    protections = (Protection.NOISY,)
    purpose = "histogram"

    low: Array
    high: Array
    side: int

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare a count for each box, flat. Raise BadMessage for a grid that is too large."""
        _check_one_value_per_column(context, self.low, self.high)
        n_features = context.row_width
        # The features are tested first, so that no huge power is worked out.
        if not (
            n_features <= _MAX_HISTOGRAM_FEATURES
            and 0 < self.side**n_features <= _MAX_HISTOGRAM_BOXES
        ):
            raise BadMessage("its grid makes no sense")
        return [Field("boxes", (self.side**n_features,), bound=1.0)]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Count the site's rows in each box. A row outside the grid counts in the nearest."""
        grid_shape = (self.side,) * site.rows.features
        counts = np.zeros(math.prod(grid_shape), np.int64)
        for span in site.rows.spans():
            shares = (site.rows.take(span) - self.low) / (self.high - self.low)
            positions = truncate_to_grid(shares).clip(0) * self.side
            indices = np.minimum(positions, self.side - 1).astype(np.int64)
            boxes = np.ravel_multi_index(indices.T, grid_shape)
            counts += np.bincount(boxes, minlength=len(counts))
        return {"boxes": counts}


@dataclass(frozen=True, eq=False)
class BoundedSilhouettes(Total):
    """Sum the rows' silhouettes, which lie between -1 and 1, for each of several models."""

    protections = (Protection.NOISY,)
    purpose = "silhouettes"

    cells: list[int]  # each model's number of cells
    means: Array  # the means of all their cells, flat and end to end, in scaled units
    variances: Array  # one for each of those cells, averaged over the features

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare a sum for each model. Raise BadMessage for too many, or for wrong shapes."""
        n_models = len(self.cells)
        n_cells = sum(self.cells)
        is_within_limits = (
            0 < n_models <= MAX_SIZES_IN_RANGE
            and 0 < min(self.cells) <= max(self.cells) <= MAX_STUDIED_CELLS
        )
        if (
            not is_within_limits
            or len(self.means) != n_cells * context.row_width
            or len(self.variances) != n_cells
        ):
            raise BadMessage("its models do not fit this site's columns")
        return [Field("silhouettes", (n_models,), bound=math.sqrt(n_models))]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Put each row with its nearest mean in each model, and sum the silhouettes."""
        rows = site.rows
        model_ends = np.cumsum(self.cells)[:-1]
        means_by_model = np.split(self.means.reshape(len(self.variances), -1), model_ends)
        variances_by_model = np.split(self.variances, model_ends)

        totals = np.zeros(len(self.cells))
        for span in rows.spans(rows.features + max(self.cells)):
            x = np.where(rows.known_mask(span), rows.take(span), np.nan)
            for index, variances in enumerate(variances_by_model):
                means = means_by_model[index]
                labels = distances_to_means(x, means).argmin(axis=1)
                # Every cluster counts as huge, so that no count of the site's matters to a row.
                cluster_sizes = np.full(len(variances), MAX_ROWS)
                row_silhouettes = silhouettes(x, labels, means, variances, cluster_sizes)
                totals[index] += truncate_to_grid(row_silhouettes).sum()
        return {"silhouettes": totals}


def _declared_bounds(site: QueriedSite) -> Array:
    """Return the features' lows and highs, with shape (2, n_features), before scaling."""
    assert site.setup.bounds is not None
    return site.setup.bounds


def _check_one_value_per_column(context: QueryContext, *arrays: Array) -> None:
    if any(array.shape != (context.row_width,) for array in arrays):
        raise BadMessage("its columns do not fit this site's")
