"""Pick the clusters that a report shows, and describe them from the model and the counts alone."""

import io
from functools import cached_property

import numpy as np
from PIL import Image

from fedkr.core.model import Array
from fedkr.core.scaling import merge_moments, weighted_moments
from fedkr.randomness import random_stream
from simulations.reporting.interpretation import image_side, in_data_units
from simulations.reporting.plots.handwriting_images import reconstruct_handwriting
from simulations.reporting.report.markup import HIDDEN_MARK, Html, join_html, png_data_url, tag
from simulations.reporting.report.reported_fit import ReportedFit

# The most clusters on the map, in a table, and as pictures. More would tell more, on a larger page.
_MAX_DRAWN = 1000
_MAX_LISTED = 30
_MAX_PICTURES = 100
# Centres are made in batches of about this many values, which bounds the memory.
_VALUES_PER_BATCH = 2**22
# The percentiles of all the pictures' pixels that are drawn black and white.
_CONTRAST_PERCENTILES = (0.2, 99.8)


class ReportedClusters:
    """The reported clusters are those of a fit, in the order in which the page picks them.

    Arrays and methods go by a cluster's `index` in `cells`, and not by its number. The first
    `n_shown` are shown in tables or as pictures, and the first `len(centres)` are drawn on the map.

    `cells` and `counts` have shape (n_clusters,), and hold each cluster's number and its rows.
    Without `has_counts`, the clusters are a sample of the model's cells, and each count is 1.
    `centres` has shape (n_drawn, n_features), in scaled units or a deep model's latent space.
    `centres_in_data_units` has shape (n_shown, n_features).
    """

    def __init__(self, fit: ReportedFit) -> None:
        self.saved = fit.saved
        model = fit.saved.model
        model.check_cell_numbers()

        self.has_noisy_sizes = fit.has_noisy_sizes
        self.size_findings = fit.size_findings
        self.hidden_cells = fit.hidden_cells
        self.has_counts = fit.cluster_sizes is not None
        self.image_side = image_side(fit.saved)
        self.min_published = fit.min_published
        self.is_unchosen_size = fit.is_unchosen_size

        self._batch_size = max(_MAX_LISTED, _VALUES_PER_BATCH // self.saved.n_features)
        max_drawn = min(_MAX_DRAWN, self._batch_size)
        cells, counts = _cells_and_counts(fit, max_drawn)
        centres = model.compose(model.codes(cells[:max_drawn]))
        n_drawn = len(centres)

        max_shown = _MAX_PICTURES if self.image_side else _MAX_LISTED
        self.n_shown = n_drawn if n_drawn <= max_shown else _MAX_LISTED

        drawn_order = _order_typical_first(centres, counts[:max_drawn], self.n_shown)
        order = np.append(drawn_order, np.arange(n_drawn, len(cells)))
        self.cells = cells[order]
        self.counts = counts[order]
        self.centres = centres[drawn_order]
        self.centres_in_data_units = in_data_units(self.saved, self.centres[: self.n_shown])

    @property
    def mean(self) -> Array:
        """Return the mean of all the centres, weighted by their counts, in the data's units."""
        return self._moments[1]

    @property
    def between_std(self) -> Array:
        """Return each feature's standard deviation between the clusters, in the data's units."""
        return np.sqrt(self._moments[2] / self.counts.sum())

    @property
    def between_variance(self) -> Array:
        """Return each feature's variance between the clusters, in scaled units."""
        return (self.between_std / self.saved.scaling.scale) ** 2

    @cached_property
    def scaled_deviations(self) -> Array:
        """Return each shown centre less the mean, in scaled units: (n_shown, n_features)."""
        return (self.centres_in_data_units - self.mean) / self.saved.scaling.scale

    @cached_property
    def is_unsupported(self) -> Array:
        """Mark the shown centres' values that have no row behind them: (n_shown, n_features)."""
        codes = self.saved.model.codes(self.cells[: self.n_shown])
        return self.saved.unsupported_by_cell(codes)

    @cached_property
    def pictures(self) -> list[str]:
        """Return each shown centre's picture as a data URL, or none unless the rows are images."""
        if not self.image_side:
            return []
        pixels = self.centres_in_data_units
        if self.saved.schema.handwriting:
            pixels = reconstruct_handwriting(pixels)

        low, high = np.percentile(pixels, _CONTRAST_PERCENTILES)
        brightness = np.clip((pixels - low) / (high - low or 1), 0, 1)
        grey = np.uint8(255 * brightness)

        urls = []
        for image in np.reshape(grey, (-1, self.image_side, self.image_side)):
            buffer = io.BytesIO()
            Image.fromarray(image).save(buffer, "PNG")
            urls.append(png_data_url(buffer.getvalue()))
        return urls

    def index_of_cell(self, cell: int) -> int:
        """Return the index in `cells` of the cluster with that number."""
        return int(np.flatnonzero(self.cells == cell)[0])

    def describe_row_count(self, index: int, share_only: bool = False) -> str:
        """Return a cluster's rows and their share, unless they are unknown or suppressed."""
        if not self.has_counts or self.cells[index] in self.hidden_cells:
            return HIDDEN_MARK
        share = f"{self.counts[index] / self.counts.sum():.1%}"
        return share if share_only else f"{self.counts[index]:,.0f} ({share})"

    def label_html(self, index: int) -> Html:
        """Return a cluster's number, which is the one that `predict` gives, and any picture."""
        parts = [self.cells[index]]
        if index < len(self.pictures):
            parts.append(tag("img", alt="", src=self.pictures[index]))
        return join_html(parts)

    def describe_selection(self) -> str:
        """Say which clusters are shown, if not all, and how well their sizes are known."""
        n_cells = self.saved.model.cells
        shown_share = self.counts[: self.n_shown].sum() / self.counts.sum()

        sentences = []
        if not self.has_counts:
            sentences.append("Their sizes are not known, and some may have no rows at all.")
            if self.n_shown < n_cells:
                sentences.append(f"These are {self.n_shown} of {n_cells:,}.")
            return " ".join(sentences)

        if self.n_shown < len(self.cells):
            sentences.append(
                f"These {self.n_shown} of {len(self.cells):,} were picked as large and unlike each "
                f"other, and hold {shown_share:.0%} of the rows."
            )
        if self.has_noisy_sizes:
            sentences.append(
                "The sizes are noisy, and may have been counted before the last step. A cluster "
                "that is lost in the noise is left out."
            )
        return " ".join(sentences)

    @cached_property
    def _moments(self) -> Array:
        """Return the count, mean and sum of squares of all the centres: (3, n_features)."""
        starts = range(0, len(self.cells), self._batch_size)
        return merge_moments(map(self._batch_moments, starts), self.saved.n_features)

    def _batch_moments(self, start: int) -> Array:
        batch = slice(start, start + self._batch_size)
        model = self.saved.model
        centres = model.compose(model.codes(self.cells[batch]))
        return weighted_moments(in_data_units(self.saved, centres), self.counts[batch])


def _cells_and_counts(fit: ReportedFit, max_sampled: int) -> tuple[Array, Array]:
    """Return the clusters' numbers and their rows, the largest first.

    If the sizes are not known, a sample stands for the cells, and each counts as one row.
    """
    if fit.cluster_sizes is not None:
        sizes = fit.cluster_sizes.sort_values(["rows", "cluster"], ascending=[False, True])
        return sizes.cluster.to_numpy(), sizes.rows.to_numpy(float)

    n_cells = fit.saved.model.cells
    cells = random_stream(0, "report").choice(n_cells, min(n_cells, max_sampled), replace=False)
    if n_cells <= max_sampled:
        cells = np.sort(cells)
    return cells, np.ones(len(cells))


def _order_typical_first(centres: Array, counts: Array, n_typical: int) -> Array:
    """Return an order of the centres that begins with `n_typical` which stand for all.

    The largest alone can miss a group. So each pick is the one with the most rows times squared
    distance from the earlier picks.
    """
    nearest_distances = np.full(len(centres), np.inf)
    is_picked = np.zeros(len(centres), bool)
    for _ in range(n_typical):
        pick = np.where(is_picked, -1, counts * nearest_distances).argmax()
        is_picked[pick] = True
        distances = ((centres - centres[pick]) ** 2).sum(axis=1)
        nearest_distances = np.minimum(nearest_distances, distances)
    return np.argsort(~is_picked, kind="stable")
