"""Warn of columns that differ between the sites, or that would decide the clusters alone."""

from itertools import islice

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.pieces import Pieces
from fedkr.core.scaling import Scaling, merge_moments, weighted_moments
from fedkr.data.sites.column_diagnostics import (
    ColumnDiagnostic,
    diagnose_constant_columns,
    diagnose_dominant_column,
    diagnose_unit_mismatch,
    has_checkable_columns,
)
from fedkr.notes import ScreenOnlyNote, note
from fedkr.storage.schema import Schema
from fedkr.study.rounding import min_rows_for_dispersion
from fedkr.study.suppression import is_small_count

# Pieces stand for a site only if this share of their rows is in pieces that have a mean. A lower
# share checks more sites, on rougher figures.
_MIN_SHARE_WITH_MEANS = 0.8

_MAX_NOTES_PER_CHECK = 5


class ColumnChecker:
    """A checker compares the sites' columns, from what they send anyway. It asks for nothing.

    `min_published` is the smallest count that the run's files may show. `has_small_site` says that
    there is a site whose count a note on another site may give away.
    """

    def __init__(
        self, schema: Schema, scaling: Scaling, min_published: int = 1, has_small_site: bool = False
    ) -> None:
        self.schema = schema
        self.scaling = scaling
        self.min_published = min_published
        self.active = has_checkable_columns(schema)
        self._has_small_site = has_small_site
        self._moments: dict[str, Array] = {}  # by site
        self._has_moments_from_means = False  # which are rounded, so a small column may be lost
        self._warned_subjects: set[str] = set()

    def add_moments(self, site_name: str, moments: Array) -> None:
        """Keep a site's moments, unless it has some already.

        `moments` has shape (3, n_features), in the data's units.
        """
        if self.active:
            self._moments.setdefault(site_name, moments)

    def add_means(self, site_name: str, means: Array, counts: Array) -> None:
        """Estimate a site's moments from the means of groups of its rows.

        `means` has shape (n_groups, n_features), in scaled units, and `counts` shape (n_groups,).
        """
        if self.active and len(means) > 1:
            if site_name not in self._moments:
                self._has_moments_from_means = True
            moments = weighted_moments(self.scaling.inverse_transform(means), counts)
            self.add_moments(site_name, moments)

    def add_pieces(self, site_name: str, pieces: Pieces, model: Model) -> None:
        """Estimate a site's moments from the pieces of a survey, if enough of them have a mean."""
        counts = pieces.counts[: len(pieces.offsets)]
        if self.active and counts.sum() >= _MIN_SHARE_WITH_MEANS * pieces.counts.sum():
            self.add_means(site_name, pieces.means(model)[: len(counts)], counts)

    def warn(self) -> None:
        """Make a note of each finding whose subject has had none yet."""
        if not self._moments:
            return
        diagnostics = self._diagnostics()
        has_small_counts = self._has_small_counts()

        for diagnostic in diagnostics:
            if diagnostic.subject in self._warned_subjects:
                continue
            self._warned_subjects.add(diagnostic.subject)
            if has_small_counts:
                note(str(diagnostic), ScreenOnlyNote)
            elif self.min_published > 1:
                # A mean or a standard deviation can be a count, in a column of 0 and 1.
                note(ScreenOnlyNote(str(diagnostic), saved_text=diagnostic.without_figures))
            else:
                note(str(diagnostic))

    def _diagnostics(self) -> list[ColumnDiagnostic]:
        names = self.schema.feature_names
        is_numeric = ~self.schema.is_indicator
        by_site = {site: moments * is_numeric for site, moments in self._moments.items()}

        diagnostics = list(diagnose_unit_mismatch(by_site, names))[:_MAX_NOTES_PER_CHECK]
        if not self._has_moments_from_means:
            diagnostics += islice(diagnose_constant_columns(by_site, names), _MAX_NOTES_PER_CHECK)

        is_standardised = self.scaling.shift.any()
        if not is_standardised:
            pooled = merge_moments(self._moments.values(), len(names))
            pooled[2] /= self.scaling.scale**2  # the squared deviations, now in scaled units
            may_hide_columns = self._has_moments_from_means and is_numeric.sum() > 1
            diagnostics += diagnose_dominant_column(pooled, names, may_hide_columns)
        return diagnostics

    def _has_small_counts(self) -> bool:
        """Say whether some site has too few values for the run's files to keep any such note."""
        if self._has_small_site:
            return True
        counts = np.array([moments[0] for moments in self._moments.values()])
        return bool(is_small_count(counts, min_rows_for_dispersion(self.min_published)).any())
