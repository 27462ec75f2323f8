"""What masked sites tell of their tables before round 1. Open sites put it in their `Hello`."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.agreement import order
from fedkr.data.moments import describe
from fedkr.privacy.dither import BLUR, Rounder
from fedkr.privacy.ring import FINEST, FULL_WIDTH, WIDEST, Values
from fedkr.privacy.words import CELL_BYTES, PARTS, counts_in, table_of
from fedkr.queries.base import Field, Shape, Total
from fedkr.queries.disclosure import Disclosure, Disclosures, only
from fedkr.queries.scores import class_hash
from fedkr.queries.site import AskedSite
from fedkr.settings.privacy import Protection

THRESHOLDS = 512
_FAR_BLUR = 8 * BLUR
_FIRST_CELLS, MOST_LEVEL_CELLS = 32, 2**17


@dataclass(frozen=True, eq=False)
class Fingerprint(Total):
    """The sum of hashes of the sites' data. It tells whether any has changed, but not whose."""

    protections, for_research = (Protection.MASKED,), True
    discloses = only(Disclosure.ROW_COUNT)

    def fields(self, shape: Shape) -> list[Field]:
        return [Field("hashes", width=8, wraps=True)]

    def measure(self, site: AskedSite) -> Values:
        return {"hashes": np.array([int(site.own_table.digest(), 16)], object)}


@dataclass(frozen=True, eq=False)
class WordTable(Total):
    """Counts of words, in a table of about so many `cells` that does not tell who has which."""

    cells: int

    @classmethod
    def pooled(
        cls, ask: Callable[[Total], Values], most: int, **more: Any
    ) -> dict[str, int] | None:
        """Ask for larger and larger tables. None if the `most` cells are too few."""
        cells = _FIRST_CELLS
        while cells <= most:
            if (counts := counts_in(ask(cls(cells, **more))["words"])) is not None:
                return counts
            cells *= 4
        return None

    @property
    def size(self) -> int:
        return max(1, self.cells // PARTS) * PARTS

    def words(self, site: AskedSite) -> dict[str, int]:
        return {}

    def measure(self, site: AskedSite) -> Values:
        return {"words": table_of(self.words(site), self.size)}


@dataclass(frozen=True, eq=False)
class Words(WordTable):
    """The levels of the categorical columns or, for scoring, hashes of the classes' names."""

    protections, for_research = (Protection.MASKED,), True

    classes: bool

    @property
    def discloses(self) -> Disclosures:
        return only(Disclosure.CLASSES if self.classes else Disclosure.LEVELS)

    def fields(self, shape: Shape) -> list[Field]:
        return [Field("words", (self.size,), width=CELL_BYTES, score=self.classes)]

    def words(self, site: AskedSite) -> dict[str, int]:
        return _class_counts(site) if self.classes else _level_counts(site)


@dataclass(frozen=True, eq=False)
class Peak(Total):
    """Whether any site's largest magnitude reaches each of some thresholds.

    A site puts a random number where its own does, so a total says yes or no, but not how many.
    Positive floats are in the order of their bits, and thresholds are given as those.
    """

    protections = (Protection.MASKED,)
    discloses = only(Disclosure.PEAK)
    low: int
    stride: int

    def fields(self, shape: Shape) -> list[Field]:
        return [Field("reached", (THRESHOLDS,), width=4, wraps=True)]

    def measure(self, site: AskedSite) -> Values:
        bits = int(np.float64(own_peak(site) + 0.0).view(np.int64))
        reached = [bits >= self.low + max(1, at * self.stride) for at in range(THRESHOLDS)]
        return {"reached": np.frombuffer(secrets.token_bytes(4 * THRESHOLDS), "<u4") * reached}


@dataclass(frozen=True, eq=False)
class Moments(Total):
    """Each column's count, sum and sum of squares. They are wide, so that an offset cancels."""

    protections = (Protection.MASKED,)
    discloses = only(Disclosure.MOMENTS)

    def fields(self, shape: Shape) -> list[Field]:
        widths = {"present": WIDEST, "sums": FULL_WIDTH // 2 + 5, "squares": FULL_WIDTH}
        columns = [Field(name, (shape.width,), width=own) for name, own in widths.items()]
        return [Field("rows", width=WIDEST), *columns]

    def measure(self, site: AskedSite) -> Values:
        assert site.setup.schema is not None
        rows, own = 0, np.zeros((3, site.setup.schema.described))
        if (described := own_moments(site)) is not None:
            rows = len(site.own_table.x)
            own = np.pad(described, ((0, 0), (0, 1)))[:, _columns(site)]
        return {"rows": np.array(rows), "moments": own}

    def in_whole_numbers(self, measured: Values, rounder: Rounder) -> Values:
        """The means are blurred, since their rounding errors would tell each site's count."""
        counts, means, deviations = measured["moments"]
        counts = counts.astype(np.int64)
        means = rounder.blurred(means, FINEST // 2)
        sums = counts.astype(object) * means
        squares = sums * means + rounder.blurred(deviations, FINEST)
        return {"rows": measured["rows"], "present": counts, "sums": sums, "squares": squares}

    @staticmethod
    def pooled(totals: Values) -> Array:
        """Each column's count, mean and squared deviations, as `own_moments` has a site's."""
        columns, names = [], ("present", "sums", "squares")
        for count, sums, squares in zip(*(totals[name].tolist() for name in names), strict=True):
            mean = Fraction(sums, count or 1)
            columns.append((count, mean / 2 ** (FINEST // 2), (squares - mean * sums) / 2**FINEST))
        counts, means, deviations = np.array(columns, float).T
        # The blur alone makes a constant differ between the sites.
        varies = np.sqrt(deviations / np.maximum(counts, 1)) > _FAR_BLUR * np.abs(means)
        return np.stack([counts, means, deviations * varies])


def own_moments(site: AskedSite) -> Array | None:
    """Of the site's columns, but for those with fewer values than its floor."""
    if Disclosure.MOMENTS not in site.permits or len(site.own_table.x) < site.floor:
        return None
    described = describe(site.described_table, True, False)[0]
    assert described is not None
    described[:, described[0] < site.floor] = 0
    return described


def own_peak(site: AskedSite) -> float:
    """The site's largest magnitude, or 0 if it has fewer rows than its floor."""
    if Disclosure.PEAK not in site.permits or len(site.own_table.x) < site.floor:
        return 0.0
    return describe(site.described_table, False, True)[1]


def _class_counts(site: AskedSite) -> dict[str, int]:
    if site.label_classes is None:
        return {}
    names, index = site.label_classes
    pairs = zip(names, np.bincount(index).tolist(), strict=True)
    return {class_hash(name): rows for name, rows in pairs if name}


def _columns(site: AskedSite) -> list[int]:
    assert site.setup.schema is not None
    if site.setup.schema.handwriting:
        return list(range(site.setup.schema.described))
    return order(site.own_table.schema(), site.setup.schema, site.own_table.name)


def _level_counts(site: AskedSite) -> dict[str, int]:
    """Each level is known by its column's place among the agreed ones."""
    own = site.own_table.schema(site.floor)
    return {
        f"{at} {level}": rows
        for at, index in enumerate(_columns(site) if own.levels else ())
        for level, rows in zip(own.levels.get(index, ()), own.counts.get(index, ()), strict=True)
    }
