"""What a run under --epsilon asks before round 1, of rows that are clipped to the bounds."""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array
from fedkr.core.validity import distances_to_means, silhouettes
from fedkr.limits import MAX_ROWS, MAX_SHAPES, MAX_STUDIED_CELLS
from fedkr.privacy.ring import Values
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import Field, Shape, Total, on_grid
from fedkr.queries.site import AskedSite
from fedkr.settings.privacy import Protection

OCTAVES = 12  # of the squared distance, that `TypicalDistance` tells apart
CLOSE_OCTAVES = 1  # of those, how many lie above its guess


@dataclass(frozen=True, eq=False)
class Headcount(Total):
    """How many rows there are, and how many of them lay outside the bounds."""

    protections, purpose = (Protection.NOISY,), "row count"

    def fields(self, shape: Shape) -> list[Field]:
        return [Field("rows", bound=1.0, weight=3, row_lines=1), Field("clipped", bound=1.0)]

    def measure(self, site: AskedSite) -> Values:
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
    squares: bool  # their sum too
    gaps: bool  # count the missing values

    def fields(self, shape: Shape) -> list[Field]:
        _check_columns(shape, self.centre, self.reach)
        weights = {"sums": 2, "squares": 4 if self.squares else 0, "gaps": 1 if self.gaps else 0}
        return [Field(n, (shape.width,), math.sqrt(shape.width), w) for n, w in weights.items()]

    def measure(self, site: AskedSite) -> Values:
        rows, (low, high) = site.rows, _bounds(site)
        totals = np.zeros((3, rows.features))
        for x in (rows.raw[span] for span in rows.spans()):
            present = np.isfinite(x)
            within = (np.clip(x, low, high) - low) / (high - low) * 2 - 1
            terms = on_grid((within - self.centre) / self.reach) * present
            totals += [part.sum(axis=0) for part in (terms, on_grid(terms**2), ~present)]
        return dict(zip(("sums", "squares", "gaps"), totals, strict=True))


@dataclass(frozen=True, eq=False)
class TypicalDistance(Total):
    """The typical squared distance to the model, by its logarithm, since a guess can be far off."""

    protections, purpose = (Protection.NOISY,), "typical distance"
    projects = True
    guess: float

    def fields(self, shape: Shape) -> list[Field]:
        shape.require_model()
        return [Field("octaves", bound=1.0)]

    def measure(self, site: AskedSite) -> Values:
        octaves = np.log2(site.distances / self.guess) - CLOSE_OCTAVES
        return {"octaves": on_grid(1 + 2 * octaves / OCTAVES).sum()}

    def typical(self, mean: float) -> float:
        """From the total over the number of rows."""
        return self.guess * 2 ** ((np.clip(mean, -1, 1) - 1) * OCTAVES / 2 + CLOSE_OCTAVES)


@dataclass(frozen=True, eq=False)
class Histogram(Total):
    """The rows in each box of a grid with `side` boxes along every feature."""

    protections, purpose = (Protection.NOISY,), "histogram"
    low: Array
    high: Array
    side: int

    def fields(self, shape: Shape) -> list[Field]:
        _check_columns(shape, self.low, self.high)
        if not (shape.width <= 8 and 0 < self.side**shape.width <= 2**16):
            raise BadMessage("its grid makes no sense")
        return [Field("boxes", (self.side**shape.width,), bound=1.0)]

    def measure(self, site: AskedSite) -> Values:
        shape = (self.side,) * site.rows.features
        boxes = np.zeros(math.prod(shape), np.int64)
        for span in site.rows.spans():
            shares = (site.rows.take(span) - self.low) / (self.high - self.low)
            index = np.minimum(on_grid(shares).clip(0) * self.side, self.side - 1).astype(np.int64)
            boxes += np.bincount(np.ravel_multi_index(index.T, shape), None, len(boxes))
        return {"boxes": boxes}


@dataclass(frozen=True, eq=False)
class BoundedSilhouettes(Total):
    """For each of several models: the rows' silhouettes, each of which lies between -1 and 1."""

    protections, purpose = (Protection.NOISY,), "silhouettes"

    cells: list[int]  # of each model
    means: Array  # of all their cells, end to end
    variances: Array

    def fields(self, shape: Shape) -> list[Field]:
        count = sum(self.cells)
        listed = (
            0 < len(self.cells) <= MAX_SHAPES
            and 0 < min(self.cells) <= max(self.cells) <= MAX_STUDIED_CELLS
        )
        if not listed or (len(self.means), len(self.variances)) != (count * shape.width, count):
            raise BadMessage("its models do not fit this site's columns")
        return [Field("silhouettes", (len(self.cells),), math.sqrt(len(self.cells)))]

    def measure(self, site: AskedSite) -> Values:
        rows, ends, totals = site.rows, np.cumsum(self.cells)[:-1], np.zeros(len(self.cells))
        means = np.split(self.means.reshape(len(self.variances), -1), ends)
        for span in rows.spans(rows.features + max(self.cells)):
            x = np.where(rows.known(span), rows.take(span), np.nan)
            for at, variances in enumerate(np.split(self.variances, ends)):
                labels = distances_to_means(x, means[at]).argmin(axis=1)
                many = np.full(len(variances), MAX_ROWS)  # so that no count of the site's matters
                totals[at] += on_grid(silhouettes(x, labels, means[at], variances, many)).sum()
        return {"silhouettes": totals}


def _bounds(site: AskedSite) -> Array:
    assert site.setup.bounds is not None
    return site.setup.bounds


def _check_columns(shape: Shape, *arrays: Array) -> None:
    if any(values.shape != (shape.width,) for values in arrays):
        raise BadMessage("its columns do not fit this site's")
