"""The clusters as the report shows them, from the model and the counts alone."""

import io
from functools import cached_property

import numpy as np
from PIL import Image

from fedkr.core.model import Array
from fedkr.core.scaling import merge_moments, weighted_moments
from fedkr.randomness import stream
from simulations.reporting.interpretation import image_side, in_data_units
from simulations.reporting.plots.sketches import sketches
from simulations.reporting.report.markup import HIDDEN, Html, join, png_address, tag
from simulations.reporting.report.subject import Subject

_MOST_DRAWN, _MOST_VALUES = 1000, 2**22
_MOST_LINES, _MOST_PICTURES = 30, 100


class Clusters:
    """They go by their place in `cells`, where the shown ones are first."""

    def __init__(self, subject: Subject) -> None:
        self.saved, model = subject.saved, subject.saved.model
        model.check_numbered()
        self.noisy, self.size, self.hidden = subject.noisy_sizes, subject.size, subject.hidden
        self.counted, self.side = subject.sizes is not None, image_side(subject.saved)
        self.floor = subject.floor
        self.other_size = subject.other_size
        self._step = max(_MOST_LINES, _MOST_VALUES // self.saved.features)
        most = min(_MOST_DRAWN, self._step)
        if subject.sizes is None:  # then a sample stands for the cells
            picks = stream(0, "report").choice(model.cells, min(model.cells, most), replace=False)
            self.cells, self.counts = (
                picks if model.cells > most else np.sort(picks),
                np.ones(len(picks)),
            )
        else:
            sizes = subject.sizes.sort_values(["rows", "cluster"], ascending=[False, True])
            self.cells, self.counts = sizes.cluster.to_numpy(), sizes.rows.to_numpy(float)
        self.centres = model.compose(model.codes(self.cells[:most]))  # those on the map
        room = _MOST_PICTURES if self.side else _MOST_LINES
        self.shown = len(self.centres) if len(self.centres) <= room else _MOST_LINES
        first = _typical_first(self.centres, self.counts[:most], self.shown)
        order = np.append(first, np.arange(len(first), len(self.cells)))
        self.centres, self.cells, self.counts = (
            self.centres[first],
            self.cells[order],
            self.counts[order],
        )
        self.values = in_data_units(self.saved, self.centres[: self.shown])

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
    def spread(self) -> Array:
        """Each feature's deviation between the clusters, in the data's units."""
        return np.sqrt(self._moments[2] / self.counts.sum())

    @property
    def between(self) -> Array:
        """Each feature's variance between the clusters, in the scaled units of the clustering."""
        return (self.spread / self.saved.scaling.scale) ** 2

    @cached_property
    def gaps(self) -> Array:
        """Of the shown clusters from the mean, in those units too."""
        return (self.values - self.mean) / self.saved.scaling.scale

    @cached_property
    def blank(self) -> Array:
        """Which values of the shown clusters have no row behind them."""
        return self.saved.unsupported(self.saved.model.codes(self.cells[: self.shown]))

    @cached_property
    def pictures(self) -> list[str]:
        """Each shown cluster's, as an address. Empty unless the rows are images."""
        if not self.side:
            return []
        pixels = sketches(self.values) if self.saved.schema.handwriting else self.values
        low, high = np.percentile(pixels, [0.2, 99.8])
        grey = np.uint8(255 * np.clip((pixels - low) / (high - low or 1), 0, 1))
        addresses = []
        for image in np.reshape(grey, (-1, self.side, self.side)):
            Image.fromarray(image).save(buffer := io.BytesIO(), "PNG")
            addresses.append(png_address(buffer.getvalue()))
        return addresses

    def place(self, cell: int) -> int:
        return int(np.flatnonzero(self.cells == cell)[0])

    def rows_in_words(self, at: int, share_only: bool = False) -> str:
        """Its rows and their share, unless they are unknown or suppressed."""
        if not self.counted or self.cells[at] in self.hidden:
            return HIDDEN
        part = f"{self.counts[at] / self.counts.sum():.1%}"
        return part if share_only else f"{self.counts[at]:,.0f} ({part})"

    def name(self, at: int) -> Html:
        """Its number, which is the one that `predict` gives, and its picture if it has one."""
        return join(
            [self.cells[at], *(tag("img", alt="", src=own) for own in self.pictures[at : at + 1])]
        )

    def selection(self) -> str:
        """Which are shown, if not all, and how well their sizes are known."""
        cells, part = self.saved.model.cells, self.counts[: self.shown].sum() / self.counts.sum()
        if not self.counted:
            some = f" These are {self.shown} of {cells:,}." * (self.shown < cells)
            return f"Their sizes are not known, and some may have no rows at all.{some}"
        some = (
            f"These {self.shown} of {len(self.cells):,} were picked as large and unlike each "
            f"other, and hold {part:.0%} of the rows. "
        )
        noise = (
            "The sizes are noisy, and may have been counted before the last step. A cluster that "
            "is lost in the noise is left out."
        )
        return (some * (self.shown < len(self.cells)) + noise * self.noisy).strip()


def _typical_first(centres: Array, counts: Array, count: int) -> Array:
    """An order that begins with `count` which stand for all. The largest alone can miss a group."""
    nearest, picked = np.full(len(centres), np.inf), np.zeros(len(centres), bool)
    for _ in range(count):
        picked[at := np.where(picked, -1, counts * nearest).argmax()] = True
        nearest = np.minimum(nearest, ((centres - centres[at]) ** 2).sum(axis=1))
    return np.argsort(~picked, kind="stable")
