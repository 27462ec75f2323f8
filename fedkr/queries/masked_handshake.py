"""What masked sites tell of their tables before round 1. Open sites put it in their `Hello`."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from fedkr.core.model import Array
from fedkr.data.features.moments import column_moments_and_peak
from fedkr.data.sites.agreement import site_column_indices
from fedkr.privacy.dither import RELATIVE_BLUR, DitheredRounder
from fedkr.privacy.masked_integers import FINEST_STEP_BITS, FULL_WIDTH, MAX_NUMPY_WIDTH, FieldValues
from fedkr.privacy.word_counts import (
    BUCKET_BYTES,
    N_SUBTABLES,
    decode_word_counts,
    encode_word_counts,
)
from fedkr.queries.base import Field, QueryContext, Total
from fedkr.queries.disclosure import Disclosure, Disclosures, disclosure_set
from fedkr.queries.scores import class_hash
from fedkr.queries.site_rows import QueriedSite
from fedkr.settings.privacy import Protection

N_PEAK_THRESHOLDS = 512
_FAR_BLUR = 8 * RELATIVE_BLUR
_FIRST_CELLS, MAX_LEVEL_BUCKETS = 32, 2**17


@dataclass(frozen=True, eq=False)
class Fingerprint(Total):
    """The sum of hashes of the sites' data. It tells whether any has changed, but not whose."""

    protections, exact_in_simulation = (Protection.MASKED,), True
    discloses = disclosure_set(Disclosure.ROW_COUNT)

    def fields(self, shape: QueryContext) -> list[Field]:
        return [Field("hashes", width=8, wraps=True)]

    def measure(self, site: QueriedSite) -> FieldValues:
        return {"hashes": np.array([int(site.site_table.digest(), 16)], object)}


@dataclass(frozen=True, eq=False)
class WordTable(Total):
    """Counts of words, in a table of about so many `cells` that does not tell who has which."""

    n_buckets: int

    @classmethod
    def ask_counts(
        cls, ask: Callable[[Total], FieldValues], most: int, **more: Any
    ) -> dict[str, int] | None:
        """Ask for larger and larger tables. None if the `most` cells are too few."""
        cells = _FIRST_CELLS
        while cells <= most:
            if (counts := decode_word_counts(ask(cls(cells, **more))["words"])) is not None:
                return counts
            cells *= 4
        return None

    @property
    def size(self) -> int:
        return max(1, self.n_buckets // N_SUBTABLES) * N_SUBTABLES

    def count_words(self, site: QueriedSite) -> dict[str, int]:
        return {}

    def measure(self, site: QueriedSite) -> FieldValues:
        return {"words": encode_word_counts(self.count_words(site), self.size)}


@dataclass(frozen=True, eq=False)
class Words(WordTable):
    """The levels of the categorical columns or, for scoring, hashes of the classes' names."""

    protections, exact_in_simulation = (Protection.MASKED,), True

    classes: bool

    @property
    def discloses(self) -> Disclosures:
        return disclosure_set(Disclosure.CLASSES if self.classes else Disclosure.LEVELS)

    def fields(self, shape: QueryContext) -> list[Field]:
        return [Field("words", (self.size,), width=BUCKET_BYTES, only_for_scoring=self.classes)]

    def count_words(self, site: QueriedSite) -> dict[str, int]:
        return _class_counts(site) if self.classes else _level_counts(site)


@dataclass(frozen=True, eq=False)
class Peak(Total):
    """Whether any site's largest magnitude reaches each of some thresholds.

    A site puts a random number where its own does, so a total says yes or no, but not how many.
    Positive floats are in the order of their bits, and thresholds are given as those.
    """

    protections = (Protection.MASKED,)
    discloses = disclosure_set(Disclosure.PEAK)
    low: int
    stride: int

    def fields(self, shape: QueryContext) -> list[Field]:
        return [Field("reached", (N_PEAK_THRESHOLDS,), width=4, wraps=True)]

    def measure(self, site: QueriedSite) -> FieldValues:
        bits = int(np.float64(site_peak(site) + 0.0).view(np.int64))
        reached = [bits >= self.low + max(1, at * self.stride) for at in range(N_PEAK_THRESHOLDS)]
        return {
            "reached": np.frombuffer(secrets.token_bytes(4 * N_PEAK_THRESHOLDS), "<u4") * reached
        }


@dataclass(frozen=True, eq=False)
class Moments(Total):
    """Each column's count, sum and sum of squares. They are wide, so that an offset cancels."""

    protections = (Protection.MASKED,)
    discloses = disclosure_set(Disclosure.MOMENTS)

    def fields(self, shape: QueryContext) -> list[Field]:
        widths = {"present": MAX_NUMPY_WIDTH, "sums": FULL_WIDTH // 2 + 5, "squares": FULL_WIDTH}
        columns = [Field(name, (shape.row_width,), width=own) for name, own in widths.items()]
        return [Field("rows", width=MAX_NUMPY_WIDTH), *columns]

    def measure(self, site: QueriedSite) -> FieldValues:
        assert site.setup.schema is not None
        rows, own = 0, np.zeros((3, site.setup.schema.n_unexpanded_features))
        if (described := site_moments(site)) is not None:
            rows = len(site.site_table.x)
            own = np.pad(described, ((0, 0), (0, 1)))[:, _columns(site)]
        return {"rows": np.array(rows), "moments": own}

    def to_integers(self, measured: FieldValues, rounder: DitheredRounder) -> FieldValues:
        """The means are blurred, since their rounding errors would tell each site's count."""
        counts, means, deviations = measured["moments"]
        counts = counts.astype(np.int64)
        means = rounder.to_blurred_integers(means, FINEST_STEP_BITS // 2)
        sums = counts.astype(object) * means
        squares = sums * means + rounder.to_blurred_integers(deviations, FINEST_STEP_BITS)
        return {"rows": measured["rows"], "present": counts, "sums": sums, "squares": squares}

    @staticmethod
    def pooled_moments(totals: FieldValues) -> Array:
        """Each column's count, mean and squared deviations, as `own_moments` has a site's."""
        columns, names = [], ("present", "sums", "squares")
        for count, sums, squares in zip(*(totals[name].tolist() for name in names), strict=True):
            mean = Fraction(sums, count or 1)
            columns.append(
                (
                    count,
                    mean / 2 ** (FINEST_STEP_BITS // 2),
                    (squares - mean * sums) / 2**FINEST_STEP_BITS,
                )
            )
        counts, means, deviations = np.array(columns, float).T
        # The blur alone makes a constant differ between the sites.
        varies = np.sqrt(deviations / np.maximum(counts, 1)) > _FAR_BLUR * np.abs(means)
        return np.stack([counts, means, deviations * varies])


def site_moments(site: QueriedSite) -> Array | None:
    """Of the site's columns, but for those with fewer values than its floor."""
    if Disclosure.MOMENTS not in site.permissions or len(site.site_table.x) < site.min_cluster_size:
        return None
    described = column_moments_and_peak(site.table_for_moments, True, False)[0]
    assert described is not None
    described[:, described[0] < site.min_cluster_size] = 0
    return described


def site_peak(site: QueriedSite) -> float:
    """The site's largest magnitude, or 0 if it has fewer rows than its floor."""
    if Disclosure.PEAK not in site.permissions or len(site.site_table.x) < site.min_cluster_size:
        return 0.0
    return column_moments_and_peak(site.table_for_moments, False, True)[1]


def _class_counts(site: QueriedSite) -> dict[str, int]:
    if site.label_classes is None:
        return {}
    names, index = site.label_classes
    pairs = zip(names, np.bincount(index).tolist(), strict=True)
    return {class_hash(name): rows for name, rows in pairs if name}


def _columns(site: QueriedSite) -> list[int]:
    assert site.setup.schema is not None
    if site.setup.schema.handwriting:
        return list(range(site.setup.schema.n_unexpanded_features))
    return site_column_indices(site.site_table.schema(), site.setup.schema, site.site_table.name)


def _level_counts(site: QueriedSite) -> dict[str, int]:
    """Each level is known by its column's place among the agreed ones."""
    own = site.site_table.schema(site.min_cluster_size)
    return {
        f"{at} {level}": rows
        for at, index in enumerate(_columns(site) if own.levels else ())
        for level, rows in zip(
            own.levels.get(index, ()), own.level_counts.get(index, ()), strict=True
        )
    }
