"""TODO37"""

from itertools import islice

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.pieces import Pieces
from fedkr.core.scaling import Scaling, merge_moments, weighted_moments
from fedkr.data.sites.column_diagnostics import (
    diagnose_constant_columns,
    diagnose_dominant_column,
    diagnose_unit_mismatch,
    has_checkable_columns,
)
from fedkr.notes import ScreenOnlyNote, note
from fedkr.storage.schema import Schema
from fedkr.study.rounding import min_rows_for_dispersion
from fedkr.study.suppression import is_small_count


class ColumnChecker:
    """Compares the sites' columns, from what they send anyway. Nothing is asked for it.

    `floor` is the smallest count that the run's files may show.
    """

    def __init__(
        self, schema: Schema, scaling: Scaling, floor: int = 1, has_small_site: bool = False
    ) -> None:
        self._has_small_site = has_small_site  # whose count a note on another site may give away
        self.schema, self.scaling, self.min_published = schema, scaling, floor
        self.active = has_checkable_columns(schema)
        self._moments: dict[str, Array] = {}  # by site, in the data's own units
        self._told: set[str] = set()
        self._rounded = False  # some moments are from means, in which a small column may be lost

    def add_moments(self, site: str, moments: Array) -> None:
        if self.active:
            self._moments.setdefault(site, moments)

    def add_means(self, site: str, means: Array, counts: Array) -> None:
        if self.active and len(means) > 1:
            self._rounded |= site not in self._moments
            self.add_moments(site, weighted_moments(self.scaling.inverse_transform(means), counts))

    def add_pieces(self, site: str, pieces: Pieces, model: Model) -> None:
        counts = pieces.counts[: len(pieces.offsets)]
        if self.active and counts.sum() >= 0.8 * pieces.counts.sum():
            self.add_means(site, pieces.means(model)[: len(counts)], counts)

    def warn(self) -> None:
        if not self._moments:
            return
        names, numeric = self.schema.feature_names, ~self.schema.is_indicator
        by_site = {site: moments * numeric for site, moments in self._moments.items()}
        doubts = list(diagnose_unit_mismatch(by_site, names))[:5]
        doubts += [] if self._rounded else islice(diagnose_constant_columns(by_site, names), 5)
        counts = np.array([moments[0] for moments in self._moments.values()])
        too_few = (
            self._has_small_site
            or is_small_count(counts, min_rows_for_dispersion(self.min_published)).any()
        )
        if not self.scaling.shift.any():  # or they are standardised
            total = merge_moments(self._moments.values(), len(names))
            total[2] /= self.scaling.scale**2
            doubts += diagnose_dominant_column(total, names, self._rounded and numeric.sum() > 1)
        for doubt in doubts:
            if doubt.subject not in self._told:
                self._told.add(doubt.subject)
                if too_few:
                    note(str(doubt), ScreenOnlyNote)
                elif (
                    self.min_published > 1
                ):  # a mean or a spread can be a count in a column of 0 and 1
                    note(ScreenOnlyNote(str(doubt), stand_in=doubt.without_figures))
                else:
                    note(str(doubt))
