"""All that a site works out from its rows under --epsilon, each with its sensitivity.

Every statistic is a sum over rows of a term that depends on that row and the request alone. The
site cuts each term to the stated length, whatever the request says. Terms are cut to a grid too,
on which float64 adds without error, so that no row changes another's part by rounding.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations
from typing import Protocol

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.clipped import ClippedRows
from fedkr.core.search.rows import members
from fedkr.core.statistics import count_rows, pair_count, pair_tables
from fedkr.limits import Sizes

_GRID = 2.0**24  # steps in a term's length; a site has under 2^26 rows
_CHUNK_VALUES = 2**17
OCTAVES = 12  # of the squared distance, that a `Look` tells apart
CLOSE_OCTAVES = 1  # of those, how many lie above its guess


class Holdings(Protocol):
    """A site's rows, clipped to the bounds, and the model that came."""

    @property
    def model(self) -> Model: ...
    @property
    def rows(self) -> ClippedRows: ...
    @property
    def codes(self) -> Codes: ...
    @property
    def distances(self) -> Array: ...


@dataclass(frozen=True)
class Statistic:
    name: str
    size: int
    sensitivity: float  # how far one row, added or removed, can move it, in Euclidean length
    weight: float  # its share of the release's budget, relative to the others'


@dataclass(frozen=True, eq=False)
class Release(ABC):
    @abstractmethod
    def statistics(self, sizes: Sizes, features: int) -> list[Statistic]: ...

    @abstractmethod
    def measure(self, site: Holdings) -> dict[str, Array]: ...


@dataclass(frozen=True, eq=False)
class Headcount(Release):
    """How many rows there are, and how many of them lay outside the bounds."""

    def statistics(self, sizes: Sizes, features: int) -> list[Statistic]:
        return [Statistic("rows", 1, 1.0, 3), Statistic("clipped", 1, 1.0, 1)]

    def measure(self, site: Holdings) -> dict[str, Array]:
        rows, clipped = site.rows, 0
        for x in (rows.raw[span] for span in rows.spans()):
            outside = ((x < rows.bounds[0]) | (x > rows.bounds[1])) & np.isfinite(x)
            clipped += int(outside.any(axis=1).sum())
        return {"rows": np.array(rows.count), "clipped": np.array(clipped)}


@dataclass(frozen=True, eq=False)
class ColumnSums(Release):
    """For scaling and filling in: each column's sum about `centre`, in units of `reach`."""

    centre: Array
    reach: Array  # a value that lies farther out counts as if it lay here
    squares: int  # 1 for their sum too
    gaps: int  # 1 to count the missing values

    def statistics(self, sizes: Sizes, features: int) -> list[Statistic]:
        weights = {"sums": 2, "squares": 4 * self.squares, "gaps": self.gaps}
        return [Statistic(name, features, math.sqrt(features), w) for name, w in weights.items()]

    def measure(self, site: Holdings) -> dict[str, Array]:
        rows, (low, high) = site.rows, site.rows.bounds
        totals = np.zeros((3, rows.features))
        for x in (rows.raw[span] for span in rows.spans()):
            present = np.isfinite(x)
            with np.errstate(all="ignore"):
                within = (np.clip(x, low, high) - low) / (high - low) * 2 - 1
                terms = _on_grid((within - self.centre) / self.reach) * present
            totals += [part.sum(axis=0) for part in (terms, _on_grid(terms**2), ~present)]
        return dict(zip(("sums", "squares", "gaps"), totals, strict=True))


@dataclass(frozen=True, eq=False)
class Look(Release):
    """The typical squared distance to the model, by its logarithm, since a guess can be far off."""

    guess: float

    def statistics(self, sizes: Sizes, features: int) -> list[Statistic]:
        return [Statistic("octaves", 1, 1.0, 1)]

    def measure(self, site: Holdings) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            octaves = np.log2(site.distances / self.guess) - CLOSE_OCTAVES
        return {"octaves": _on_grid(1 + 2 * octaves / OCTAVES).sum()}

    def typical(self, mean: float) -> float:
        """From the statistic over the number of rows."""
        return self.guess * 2 ** ((np.clip(mean, -1, 1) - 1) * OCTAVES / 2 + CLOSE_OCTAVES)


@dataclass(frozen=True, eq=False)
class Histogram(Release):
    """The rows in each box of a grid with `side` boxes along every feature."""

    low: Array
    high: Array
    side: int

    def statistics(self, sizes: Sizes, features: int) -> list[Statistic]:
        return [Statistic("boxes", self.side ** min(features, 64), 1.0, 1)]

    def measure(self, site: Holdings) -> dict[str, Array]:
        shape = (self.side,) * site.rows.features
        boxes = np.zeros(math.prod(shape), np.int64)
        for span in site.rows.spans():
            with np.errstate(all="ignore"):
                shares = (site.rows.take(span) - self.low) / (self.high - self.low)
            index = np.minimum(_on_grid(shares).clip(0) * self.side, self.side - 1).astype(np.int64)
            boxes += np.bincount(np.ravel_multi_index(index.T, shape), None, len(boxes))
        return {"boxes": boxes}


@dataclass(frozen=True, eq=False)
class Step(Release):
    """What Lloyd's step needs. Without a `clip` it only scores the model.

    A row adds to one line in each set, and every set's lines have the same sum. So only the first
    set tells that sum, and each other set's lines go less their mean. A set of two then costs half.
    """

    clip: float  # the longest residual
    cap: float  # the largest squared distance
    whole: int = 1  # 0 for the sums alone

    def statistics(self, sizes: Sizes, features: int) -> list[Statistic]:
        lines, shares = sum(sizes), [1 - 1 / size for size in sizes]
        reach = math.sqrt(1 + sum(shares[1:]))
        pairs = math.sqrt(sum(a * b for a, b in combinations(shares, 2)))
        stepping = float(self.clip > 0)
        statistics = [
            Statistic("sums", lines * features, self.clip * reach, stepping),
            Statistic("counts", lines, reach, stepping / (1 + 2 * math.sqrt(features))),
            Statistic("pairs", pair_count(sizes), pairs, stepping * 0.03 * (pairs > 0)),
            Statistic("inertia", 1, self.cap, 0.02),
        ]
        return statistics if self.whole else statistics[:1]

    def measure(self, site: Holdings) -> dict[str, Array]:
        model, codes = site.model, site.codes
        with np.errstate(all="ignore"):
            found = {"inertia": _on_grid(site.distances / self.cap).sum() * self.cap}
        if not self.clip:
            return found
        tables = pair_tables(model.sizes, codes)
        return found | {
            "sums": _as_contrasts(model, self._clipped_sums(site)) * self.clip,
            "counts": _as_contrasts(model, count_rows(model.sizes, codes)[:, None]),
            "pairs": np.concatenate([np.zeros(0), *(interactions(t).ravel() for t in tables)]),
        }

    def _clipped_sums(self, site: Holdings) -> Array:
        """In units of the clip."""
        from scipy.sparse import csr_array  # slow to load, and only --epsilon needs it

        model, rows = site.model, site.rows
        sums, step = np.zeros_like(model.vectors), max(1, _CHUNK_VALUES // model.features)
        for start in range(0, rows.count, step):
            lines = members(model, site.codes[:, start : start + step]).T
            starts = np.arange(len(lines) + 1) * len(model.sizes)
            uses = csr_array((np.ones(lines.size), lines.ravel(), starts), (len(lines), len(sums)))
            with np.errstate(all="ignore"):
                residuals = rows.take(slice(start, start + step)) - uses @ model.vectors
                residuals /= self.clip
                lengths = np.sqrt(np.einsum("ij,ij->i", residuals, residuals)) * (1 + 1e-9)
                residuals[~np.isfinite(lengths)] = 0
                residuals *= (_GRID / np.fmax(lengths, 1))[:, None]
            sums += uses.T @ np.trunc(residuals, out=residuals)
        return sums / _GRID


RELEASES = (Headcount, ColumnSums, Look, Histogram, Step)


def check_release(release: Release, features: int, has_model: bool) -> str:
    """What is wrong with it, if anything. This must not wait for a row that shows it."""
    arrays = [value for value in vars(release).values() if isinstance(value, np.ndarray)]
    if any(values.shape != (features,) for values in arrays):
        return "its columns do not fit this site's"
    if isinstance(release, Histogram) and not (
        features <= 8 and 0 < release.side**features <= 2**16
    ):
        return "its grid makes no sense"
    return "it holds no model" if isinstance(release, Look | Step) and not has_model else ""


def interactions(table: Array) -> Array:
    """A table less what its margins explain."""
    return table - table.mean(axis=0) - table.mean(axis=1)[:, None] + table.mean()


def _as_contrasts(model: Model, values: Array) -> Array:
    means = model.set_means(values)
    means[0] = 0
    return values - means.repeat(model.sizes, axis=0)


def _on_grid(terms: Array) -> Array:
    """From -1 to 1, cut towards zero. What is no number counts for nothing."""
    return np.trunc(np.clip(np.nan_to_num(terms), -1, 1) * _GRID) / _GRID
