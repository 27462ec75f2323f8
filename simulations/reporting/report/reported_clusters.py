"""The clusters as the report shows them, from the model and the counts alone."""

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

_MOST_DRAWN, _MOST_VALUES = 1000, 2**22
_MOST_LINES, _MOST_PICTURES = 30, 100


class ReportedClusters:
    """They go by their place in `cells`, where the shown ones are first."""

    def __init__(self, subject: ReportedFit) -> None:
        self.saved, model = subject.saved, subject.saved.model
        model.check_cell_numbers()
        self.has_noisy_sizes, self.size_findings, self.hidden_cells = (
            subject.has_noisy_sizes,
            subject.size_findings,
            subject.hidden_cells,
        )
        self.has_counts, self.image_side = (
            subject.cluster_sizes is not None,
            image_side(subject.saved),
        )
        self.min_published = subject.min_published
        self.is_unchosen_size = subject.is_unchosen_size
        self._step = max(_MOST_LINES, _MOST_VALUES // self.saved.features)
        most = min(_MOST_DRAWN, self._step)
        if subject.cluster_sizes is None:  # then a sample stands for the cells
            picks = random_stream(0, "report").choice(
                model.cells, min(model.cells, most), replace=False
            )
            self.cells, self.counts = (
                picks if model.cells > most else np.sort(picks),
                np.ones(len(picks)),
            )
        else:
            sizes = subject.cluster_sizes.sort_values(["rows", "cluster"], ascending=[False, True])
            self.cells, self.counts = sizes.cluster.to_numpy(), sizes.rows.to_numpy(float)
        self.centres = model.compose(model.codes(self.cells[:most]))  # those on the map
        room = _MOST_PICTURES if self.image_side else _MOST_LINES
        self.n_shown = len(self.centres) if len(self.centres) <= room else _MOST_LINES
        first = _typical_first(self.centres, self.counts[:most], self.n_shown)
        order = np.append(first, np.arange(len(first), len(self.cells)))
        self.centres, self.cells, self.counts = (
            self.centres[first],
            self.cells[order],
            self.counts[order],
        )
        self.centres_in_data_units = in_data_units(self.saved, self.centres[: self.n_shown])

    @cached_property
    def _moments(self) -> Array:
        model, starts = self.saved.model, range(0, len(self.cells), self._step)

        def of_part(part: slice) -> Array:
            values = in_data_units(self.saved, model.compose(model.codes(self.cells[part])))
            return weighted_moments(values, self.counts[part])

        parts = (of_part(slice(start, start + self._step)) for start in starts)
        return merge_moments(parts, self.saved.features)

    @property
    def mean(self) -> Array:
        """In the data's units."""
        return self._moments[1]

    @property
    def between_std(self) -> Array:
        """Each feature's deviation between the clusters, in the data's units."""
        return np.sqrt(self._moments[2] / self.counts.sum())

    @property
    def between_variance(self) -> Array:
        """Each feature's variance between the clusters, in the scaled units of the clustering."""
        return (self.between_std / self.saved.scaling.scale) ** 2

    @cached_property
    def scaled_deviations(self) -> Array:
        """Of the shown clusters from the mean, in those units too."""
        return (self.centres_in_data_units - self.mean) / self.saved.scaling.scale

    @cached_property
    def is_unsupported(self) -> Array:
        """Which values of the shown clusters have no row behind them."""
        return self.saved.unsupported_by_cell(self.saved.model.codes(self.cells[: self.n_shown]))

    @cached_property
    def pictures(self) -> list[str]:
        """Each shown cluster's, as an address. Empty unless the rows are images."""
        if not self.image_side:
            return []
        pixels = (
            reconstruct_handwriting(self.centres_in_data_units)
            if self.saved.schema.handwriting
            else self.centres_in_data_units
        )
        low, high = np.percentile(pixels, [0.2, 99.8])
        grey = np.uint8(255 * np.clip((pixels - low) / (high - low or 1), 0, 1))
        addresses = []
        for image in np.reshape(grey, (-1, self.image_side, self.image_side)):
            Image.fromarray(image).save(buffer := io.BytesIO(), "PNG")
            addresses.append(png_data_url(buffer.getvalue()))
        return addresses

    def index_of_cell(self, cell: int) -> int:
        return int(np.flatnonzero(self.cells == cell)[0])

    def describe_row_count(self, at: int, share_only: bool = False) -> str:
        """Its rows and their share, unless they are unknown or suppressed."""
        if not self.has_counts or self.cells[at] in self.hidden_cells:
            return HIDDEN_MARK
        part = f"{self.counts[at] / self.counts.sum():.1%}"
        return part if share_only else f"{self.counts[at]:,.0f} ({part})"

    def label_html(self, at: int) -> Html:
        """Its number, which is the one that `predict` gives, and its picture if it has one."""
        return join_html(
            [self.cells[at], *(tag("img", alt="", src=own) for own in self.pictures[at : at + 1])]
        )

    def describe_selection(self) -> str:
        """Which are shown, if not all, and how well their sizes are known."""
        cells, part = self.saved.model.cells, self.counts[: self.n_shown].sum() / self.counts.sum()
        if not self.has_counts:
            some = f" These are {self.n_shown} of {cells:,}." * (self.n_shown < cells)
            return f"Their sizes are not known, and some may have no rows at all.{some}"
        some = (
            f"These {self.n_shown} of {len(self.cells):,} were picked as large and unlike each "
            f"other, and hold {part:.0%} of the rows. "
        )
        noise = (
            "The sizes are noisy, and may have been counted before the last step. A cluster that "
            "is lost in the noise is left out."
        )
        return (some * (self.n_shown < len(self.cells)) + noise * self.has_noisy_sizes).strip()


def _typical_first(centres: Array, counts: Array, count: int) -> Array:
    """An order that begins with `count` which stand for all. The largest alone can miss a group."""
    nearest, picked = np.full(len(centres), np.inf), np.zeros(len(centres), bool)
    for _ in range(count):
        picked[at := np.where(picked, -1, counts * nearest).argmax()] = True
        nearest = np.minimum(nearest, ((centres - centres[at]) ** 2).sum(axis=1))
    return np.argsort(~picked, kind="stable")
