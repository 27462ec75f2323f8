"""Load the paper's data sets, scaled as it scales them."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.datasets import make_blobs, make_classification

from fedkr.core.model import Array
from fedkr.data.features.moments import pooled_features
from fedkr.data.reader.driver import read_file
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.settings import ModelSettings, ReadSettings


@dataclass(frozen=True)
class PaperDataset:
    """A data set of the paper has a file, a scaling and a number of clusters."""

    file: str  # without .npz, and empty for one that is generated
    scale: str  # a value of --scale
    clusters: int
    origin: str = ""  # where a user can get it


_CLUSTBENCH = "Gagolewski's clustering benchmark suite (clustering-data-v1)"
PAPER_DATASETS = {
    "mnist": PaperDataset("mnist", "max", 10, "ClustPy or torchvision; 2,500 images of each digit"),
    "double-mnist": PaperDataset(
        "mnist", "max", 100, "ClustPy or torchvision; it is made from MNIST"
    ),
    "har": PaperDataset("har", "standard", 6, "the UCI repository or ClustPy"),
    "olivetti": PaperDataset("olivetti", "standard", 40, "scikit-learn's fetch_olivetti_faces"),
    "cmu": PaperDataset("cmu", "standard", 20, "the UCI repository (CMU Face Images) or ClustPy"),
    "symbols": PaperDataset("symbols", "standard", 6, "the UCR time series archive or ClustPy"),
    "stickfigures": PaperDataset("stickfigures", "max", 9, "ClustPy"),
    "optdigits": PaperDataset("optdigits", "standard", 10, "the UCI repository or ClustPy"),
    "classification": PaperDataset("", "standard", 100),
    "chameleon": PaperDataset("chameleon", "standard", 10, _CLUSTBENCH),
    "soybean": PaperDataset(
        "soybean", "standard", 15, "the UCI repository (Soybean Large) or ClustPy"
    ),
    "blobs": PaperDataset("", "standard", 100),
    "r15": PaperDataset("r15", "standard", 15, _CLUSTBENCH),
}


class DatasetLoader:
    """A loader reads the `wanted` data sets from a folder of .npz files, or generates them.

    `skipped` lists those that were asked for and have no file.
    """

    def __init__(self, folder: str | None, wanted: Collection[str] = tuple(PAPER_DATASETS)) -> None:
        self.folder = folder
        self.wanted = wanted
        self.skipped: list[str] = []

    def load_each(
        self, names: Iterable[str] = tuple(PAPER_DATASETS)
    ) -> Iterator[tuple[str, Array, Array]]:
        """Yield the name, scaled rows and labels of those data sets that are wanted and at hand.

        The rows have shape (n_rows, n_features), and the labels (n_rows,).
        """
        for name in names:
            if name not in self.wanted:
                continue
            loaded = self._load_unscaled(name)
            if loaded is None:
                if name not in self.skipped:
                    self.skipped.append(name)
                continue

            unscaled, y = loaded
            settings = ModelSettings(scale=PAPER_DATASETS[name].scale)
            scaling = pooled_features(Table(name, unscaled), settings)[2]
            x = (unscaled - scaling.shift) / scaling.scale
            if unscaled.dtype == np.uint8:
                x = x.astype(np.float32)
            yield name, x, y

    def _load_unscaled(self, name: str) -> tuple[Array, Array] | None:
        """Return a data set's rows and labels, or None if its file is missing."""
        if name == "blobs":
            return make_blobs(5000, n_features=2, centers=100, random_state=42)
        if name == "classification":
            return make_classification(
                n_samples=5000,
                n_features=10,
                n_informative=10,
                n_redundant=0,
                n_classes=100,
                n_clusters_per_class=1,
                random_state=42,
            )

        path = Path(self.folder or "") / f"{PAPER_DATASETS[name].file}.npz"
        if self.folder is None or not path.is_file():
            return None
        table = read_file(path, ReadSettings())
        if table.y is None:
            raise FedkrError(f"{path} has no labels. Save them in it as y.")
        if name == "double-mnist":
            return double_digits(table.x, table.y)
        return table.x, table.y


def double_digits(x: Array, y: Array, count: int = 10_000) -> tuple[Array, Array]:
    """Make images of two random digits side by side, labelled with the number that they spell.

    `x` has shape (n_images, 28 * 28), and the new images (count, 28 * 56).
    """
    left, right = np.random.default_rng(42).integers(len(x), size=(2, count))
    images = x.reshape(len(x), 28, 28)
    pairs = np.concatenate([images[left], images[right]], axis=2)
    numbers = 10 * y[left].astype(int) + y[right].astype(int)
    return pairs.reshape(count, -1), numbers
