"""Ask masked sites about their tables before round 1. Open sites put the same in their `Hello`."""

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

# The thresholds that one `Peak` tests. Each trip then finds nine more bits of the answer.
N_PEAK_THRESHOLDS = 512
# The bytes of the random number that says yes to a threshold.
_PEAK_WIDTH = 4

# A table of words starts with so many buckets, and grows by this factor while it is too small.
# Larger values take fewer trips, and more bytes.
_FIRST_BUCKETS = 32
_BUCKET_GROWTH = 4
# The most buckets that the server tries for a table of levels.
MAX_LEVEL_BUCKETS = 2**17

# A column whose SD is at most this share of its mean's magnitude varies by the blur alone.
_MAX_BLUR_SD = 8 * RELATIVE_BLUR
# The fractional bits of a column's sum. Its square then has those of the finest step.
_SUM_STEP_BITS = FINEST_STEP_BITS // 2


@dataclass(frozen=True, eq=False)
class Fingerprint(Total):
    """Sum the hashes of the sites' data, which tells whether any has changed, but not whose."""

    protections = (Protection.MASKED,)
    exact_in_simulation = True
    discloses = disclosure_set(Disclosure.ROW_COUNT)

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare one number, which wraps around."""
        return [Field("hashes", width=8, wraps=True)]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Return the hash of the site's table as a whole number."""
        digest = int(site.site_table.digest(), 16)
        return {"hashes": np.array([digest], object)}


@dataclass(frozen=True, eq=False)
class WordTable(Total):
    """Count words in a table whose total does not tell which site has which.

    A subclass writes `count_words`, and declares a field "words" with `size` entries.
    """

    n_buckets: int  # about so many; `size` has the exact number

    @classmethod
    def ask_counts(
        cls, ask: Callable[[Total], FieldValues], max_buckets: int, **parameters: Any
    ) -> dict[str, int] | None:
        """Return each word's count over all the sites, by asking for larger and larger tables.

        The result is None if `max_buckets` are too few. `parameters` are the subclass's own fields.
        """
        n_buckets = _FIRST_BUCKETS
        while n_buckets <= max_buckets:
            total = ask(cls(n_buckets, **parameters))
            counts = decode_word_counts(total["words"])
            if counts is not None:
                return counts
            n_buckets *= _BUCKET_GROWTH
        return None

    @property
    def size(self) -> int:
        """Return the table's number of buckets, which its subtables share equally."""
        return max(1, self.n_buckets // N_SUBTABLES) * N_SUBTABLES

    def count_words(self, site: QueriedSite) -> dict[str, int]:
        """Return the site's count of each word."""
        return {}

    def measure(self, site: QueriedSite) -> FieldValues:
        """Encode the site's counts as a table."""
        return {"words": encode_word_counts(self.count_words(site), self.size)}


@dataclass(frozen=True, eq=False)
class Words(WordTable):
    """Count the rows of each level of the categorical columns or, for scoring, of each class."""

    protections = (Protection.MASKED,)
    exact_in_simulation = True

    classes: bool  # count the classes, by the hashes of their names, in place of the levels

    @property
    def discloses(self) -> Disclosures:
        """Return the classes or the levels, whichever are counted."""
        return disclosure_set(Disclosure.CLASSES if self.classes else Disclosure.LEVELS)

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the table of words."""
        return [Field("words", (self.size,), width=BUCKET_BYTES, only_for_scoring=self.classes)]

    def count_words(self, site: QueriedSite) -> dict[str, int]:
        """Return the site's rows for each class, or for each level."""
        return _class_counts(site) if self.classes else _level_counts(site)


@dataclass(frozen=True, eq=False)
class Peak(Total):
    """Ask whether any site's largest magnitude reaches each of `N_PEAK_THRESHOLDS` thresholds.

    A site puts a random number where its own does, so a total says yes or no, but not how many.
    Positive floats are in the order of their bits, so thresholds are given as those bits. The first
    lies just above `low`, and the others at `low` plus a multiple of `stride`.
    """

    protections = (Protection.MASKED,)
    discloses = disclosure_set(Disclosure.PEAK)

    low: int
    stride: int

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare one number for each threshold."""
        return [Field("reached", (N_PEAK_THRESHOLDS,), width=_PEAK_WIDTH, wraps=True)]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Return a random number for each threshold that the site reaches, and 0 for the others."""
        peak = np.float64(site_peak(site) + 0.0)  # adding 0.0 takes the sign bit off -0.0
        peak_bits = int(peak.view(np.int64))
        thresholds = (self.low + max(1, i * self.stride) for i in range(N_PEAK_THRESHOLDS))
        is_reached = [peak_bits >= threshold for threshold in thresholds]

        random_bytes = secrets.token_bytes(_PEAK_WIDTH * N_PEAK_THRESHOLDS)
        return {"reached": np.frombuffer(random_bytes, f"<u{_PEAK_WIDTH}") * is_reached}


@dataclass(frozen=True, eq=False)
class Moments(Total):
    """Ask for each column's count, sum and sum of squares, in the data's own units.

    The fields are very wide whole numbers, so that a column's offset cancels in its variance.
    """

    protections = (Protection.MASKED,)
    discloses = disclosure_set(Disclosure.MOMENTS)

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare the number of rows, and three numbers for each column."""
        by_column = (context.row_width,)
        return [
            Field("rows", width=MAX_NUMPY_WIDTH),
            Field("present", by_column, width=MAX_NUMPY_WIDTH),
            Field("sums", by_column, width=FULL_WIDTH // 2 + 5),
            Field("squares", by_column, width=FULL_WIDTH),
        ]

    def measure(self, site: QueriedSite) -> FieldValues:
        """Return `site_moments` in the agreed columns, which `to_integers` turns into fields."""
        assert site.setup.schema is not None
        n_rows = 0
        moments = np.zeros((3, site.setup.schema.n_unexpanded_features))
        if (in_site_order := site_moments(site)) is not None:
            n_rows = len(site.site_table.x)
            # A column that the site lacks has the index -1, and so gets this last one of zeros.
            padded = np.pad(in_site_order, ((0, 0), (0, 1)))
            moments = padded[:, _agreed_column_indices(site)]
        return {"rows": np.array(n_rows), "moments": moments}

    def to_integers(self, measured: FieldValues, rounder: DitheredRounder) -> FieldValues:
        """Turn the site's means and squared deviations into sums and squares that add up.

        The means are blurred, since their rounding errors would tell each site's count.
        """
        counts, means, squared_deviations = measured["moments"]
        counts = counts.astype(np.int64)
        whole_means = rounder.to_blurred_integers(means, _SUM_STEP_BITS)
        sums = counts.astype(object) * whole_means
        whole_deviations = rounder.to_blurred_integers(squared_deviations, FINEST_STEP_BITS)
        squares = sums * whole_means + whole_deviations
        return {"rows": measured["rows"], "present": counts, "sums": sums, "squares": squares}

    @staticmethod
    def pooled_moments(totals: FieldValues) -> Array:
        """Compute the moments of all the sites' rows, in the form of `site_moments`."""
        columns = []
        by_field = [totals[name].tolist() for name in ("present", "sums", "squares")]
        for count, column_sum, squares in zip(*by_field, strict=True):
            # Fractions keep the subtraction exact, however large the mean is.
            mean_in_steps = Fraction(column_sum, count or 1)
            mean = mean_in_steps / 2**_SUM_STEP_BITS
            deviation = (squares - mean_in_steps * column_sum) / 2**FINEST_STEP_BITS
            columns.append((count, mean, deviation))
        counts, means, squared_deviations = np.array(columns, float).T

        # The blur alone makes a constant differ between the sites.
        sds = np.sqrt(squared_deviations / np.maximum(counts, 1))
        varies = sds > _MAX_BLUR_SD * np.abs(means)
        return np.stack([counts, means, squared_deviations * varies])


def site_moments(site: QueriedSite) -> Array | None:
    """Return each of the site's columns' count, mean and sum of squared deviations.

    The shape is (3, n_columns). A column with fewer values than the minimum size is all zero. The
    result is None if the site does not permit moments, or has fewer rows than that.
    """
    if Disclosure.MOMENTS not in site.permissions or len(site.site_table.x) < site.min_cluster_size:
        return None

    moments, _ = column_moments_and_peak(site.table_for_moments, with_moments=True, with_peak=False)
    assert moments is not None
    has_too_few_values = moments[0] < site.min_cluster_size
    moments[:, has_too_few_values] = 0
    return moments


def site_peak(site: QueriedSite) -> float:
    """Return the site's largest magnitude, or 0 if it doesn't permit that or has too few rows."""
    if Disclosure.PEAK not in site.permissions or len(site.site_table.x) < site.min_cluster_size:
        return 0.0

    _, peak = column_moments_and_peak(site.table_for_moments, with_moments=False, with_peak=True)
    return peak


def _class_counts(site: QueriedSite) -> dict[str, int]:
    """Count the rows of each class, by the hash of its name. A blank label is no class."""
    if site.label_classes is None:
        return {}

    names, class_indices = site.label_classes
    counts = np.bincount(class_indices).tolist()
    return {class_hash(name): count for name, count in zip(names, counts, strict=True) if name}


def _level_counts(site: QueriedSite) -> dict[str, int]:
    """Count the rows of each level that reaches the minimum size.

    A level's word begins with its column's position among the agreed ones.
    """
    schema = site.site_table.schema(site.min_cluster_size)
    if not schema.levels:
        return {}

    word_counts = {}
    for position, site_index in enumerate(_agreed_column_indices(site)):
        levels = schema.levels.get(site_index, ())
        counts = schema.level_counts.get(site_index, ())
        for level, count in zip(levels, counts, strict=True):
            word_counts[f"{position} {level}"] = count
    return word_counts


def _agreed_column_indices(site: QueriedSite) -> list[int]:
    """Return where each agreed column is among the site's own, or -1 if the site lacks it."""
    agreed = site.setup.schema
    assert agreed is not None
    if agreed.handwriting:
        return list(range(agreed.n_unexpanded_features))
    return site_column_indices(site.site_table.schema(), agreed, site.site_table.name)
