"""What a run under --epsilon asks before round 1, of rows that are clipped to the bounds."""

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

DISTANCE_OCTAVES = 12  # of the squared distance, that `TypicalDistance` tells apart
CLOSE_OCTAVES = 1  # of those, how many lie above its guess


@dataclass(frozen=True, eq=False)
class Headcount(Total):
    """How many rows there are, and how many of them lay outside the bounds."""

    protections, purpose = (Protection.NOISY,), "row count"

    def fields(self, shape: QueryContext) -> list[Field]:
        return [
            Field("rows", bound=1.0, budget_weight=3, n_row_count_entries=1),
            Field("clipped", bound=1.0),
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        rows, (low, high), clipped = site.rows, _bounds(site), 0
        for x in (rows.raw[span] for span in rows.spans()):
            clipped += int((((x < low) | (x > high)) & np.isfinite(x)).any(axis=1).sum())
        return {"rows": np.array(rows.count), "clipped": np.array(clipped)}


@dataclass(frozen=True, eq=False)
class ColumnSums(Total):
    """For scaling and filling in: each column's sum about `centre`, in units of `reach`."""

    protections, purpose = (Protection.NOISY,), "column scales"
    centre: Array
    reach: Array  # a value that lies farther out counts as if it lay here
    with_squares: bool  # their sum too
    with_gaps: bool  # count the missing values

    def fields(self, shape: QueryContext) -> list[Field]:
        _check_columns(shape, self.centre, self.reach)
        weights = {
            "sums": 2,
            "squares": 4 if self.with_squares else 0,
            "gaps": 1 if self.with_gaps else 0,
        }
        return [
            Field(n, (shape.row_width,), math.sqrt(shape.row_width), w) for n, w in weights.items()
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        rows, (low, high) = site.rows, _bounds(site)
        totals = np.zeros((3, rows.features))
        for x in (rows.raw[span] for span in rows.spans()):
            present = np.isfinite(x)
            within = (np.clip(x, low, high) - low) / (high - low) * 2 - 1
            terms = truncate_to_grid((within - self.centre) / self.reach) * present
            totals += [part.sum(axis=0) for part in (terms, truncate_to_grid(terms**2), ~present)]
        return dict(zip(("sums", "squares", "gaps"), totals, strict=True))


@dataclass(frozen=True, eq=False)
class TypicalDistance(Total):
    """The typical squared distance to the model, by its logarithm, since a guess can be far off."""

    protections, purpose = (Protection.NOISY,), "typical distance"
    supports_projection = True
    guess: float

    def fields(self, shape: QueryContext) -> list[Field]:
        shape.require_model()
        return [Field("octaves", bound=1.0)]

    def measure(self, site: QueriedSite) -> FieldValues:
        octaves = np.log2(site.distances / self.guess) - CLOSE_OCTAVES
        return {"octaves": truncate_to_grid(1 + 2 * octaves / DISTANCE_OCTAVES).sum()}

    def distance_from_mean(self, mean: float) -> float:
        """From the total over the number of rows."""
        return self.guess * 2 ** ((np.clip(mean, -1, 1) - 1) * DISTANCE_OCTAVES / 2 + CLOSE_OCTAVES)


@dataclass(frozen=True, eq=False)
class Histogram(Total):
    """The rows in each box of a grid with `side` boxes along every feature."""

    protections, purpose = (Protection.NOISY,), "histogram"
    low: Array
    high: Array
    side: int

    def fields(self, shape: QueryContext) -> list[Field]:
        _check_columns(shape, self.low, self.high)
        if not (shape.row_width <= 8 and 0 < self.side**shape.row_width <= 2**16):
            raise BadMessage("its grid makes no sense")
        return [Field("boxes", (self.side**shape.row_width,), bound=1.0)]

    def measure(self, site: QueriedSite) -> FieldValues:
        shape = (self.side,) * site.rows.features
        boxes = np.zeros(math.prod(shape), np.int64)
        for span in site.rows.spans():
            shares = (site.rows.take(span) - self.low) / (self.high - self.low)
            index = np.minimum(truncate_to_grid(shares).clip(0) * self.side, self.side - 1).astype(
                np.int64
            )
            boxes += np.bincount(np.ravel_multi_index(index.T, shape), None, len(boxes))
        return {"boxes": boxes}


@dataclass(frozen=True, eq=False)
class BoundedSilhouettes(Total):
    """For each of several models: the rows' silhouettes, each of which lies between -1 and 1."""

    protections, purpose = (Protection.NOISY,), "silhouettes"

    cells: list[int]  # of each model
    means: Array  # of all their cells, end to end
    variances: Array

    def fields(self, shape: QueryContext) -> list[Field]:
        count = sum(self.cells)
        listed = (
            0 < len(self.cells) <= MAX_SIZES_IN_RANGE
            and 0 < min(self.cells) <= max(self.cells) <= MAX_STUDIED_CELLS
        )
        if not listed or (len(self.means), len(self.variances)) != (count * shape.row_width, count):
            raise BadMessage("its models do not fit this site's columns")
        return [Field("silhouettes", (len(self.cells),), math.sqrt(len(self.cells)))]

    def measure(self, site: QueriedSite) -> FieldValues:
        rows, ends, totals = site.rows, np.cumsum(self.cells)[:-1], np.zeros(len(self.cells))
        means = np.split(self.means.reshape(len(self.variances), -1), ends)
        for span in rows.spans(rows.features + max(self.cells)):
            x = np.where(rows.known_mask(span), rows.take(span), np.nan)
            for at, variances in enumerate(np.split(self.variances, ends)):
                labels = distances_to_means(x, means[at]).argmin(axis=1)
                many = np.full(len(variances), MAX_ROWS)  # so that no count of the site's matters
                totals[at] += truncate_to_grid(
                    silhouettes(x, labels, means[at], variances, many)
                ).sum()
        return {"silhouettes": totals}


def _bounds(site: QueriedSite) -> Array:
    assert site.setup.bounds is not None
    return site.setup.bounds


def _check_columns(shape: QueryContext, *arrays: Array) -> None:
    if any(values.shape != (shape.row_width,) for values in arrays):
        raise BadMessage("its columns do not fit this site's")
