"""The model file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.archive import read_archive, write_archive
from fedkr.core.model import Array, Model
from fedkr.data.scaling import Scaling
from fedkr.errors import FedkrError
from fedkr.files import PathLike
from fedkr.limits import parse_sets

_KIND, _VERSION = "fedkr model", 1


@dataclass(frozen=True)
class Stored:
    model: Model
    scaling: Scaling
    columns: tuple[str, ...] | None = None
    network: list[Array] = field(default_factory=list)  # a deep model's weights
    details: dict[str, Any] = field(default_factory=dict)  # the estimator's kind and parameters

    @property
    def features(self) -> int:
        """Of the data. A deep model's protocentroids have fewer."""
        return int(self.details.get("features", self.model.features))

    def in_data_units(self, centroids: Array) -> Array:
        if self.network:
            from fedkr.deep.architecture import Architecture
            from fedkr.deep.network import Autoencoder

            shape = Architecture(**self.details["network"])
            centroids = Autoencoder(shape, self.network, "cpu").decoded(centroids)
        return self.scaling.undo(centroids)

    def save(self, path: PathLike) -> None:
        arrays = {f"set_{s}": vectors for s, vectors in enumerate(self.model.sets)}
        arrays |= {  # the first is the frame, whose mean can need every digit
            f"weight_{w}": v.astype(np.float32 if w else np.float64)
            for w, v in enumerate(self.network)
        }
        header = {
            "sets": self.model.sizes,
            "aggregator": self.model.aggregator,
            "columns": self.columns,
            "weights": len(self.network),
            "details": self.details,
        }
        write_archive(path, _KIND, _VERSION, header, arrays | self.scaling.arrays())

    @classmethod
    def load(cls, path: PathLike) -> "Stored":
        """`path` is a model file, or a run folder."""
        path = Path(path) / "model.npz" if Path(path).is_dir() else path
        header, arrays = read_archive(path, _KIND, _VERSION)
        try:
            sizes, columns = parse_sets(header["sets"]), header["columns"]
            stored = cls(
                Model.of([arrays[f"set_{s}"] for s in range(len(sizes))], header["aggregator"]),
                Scaling.from_arrays(arrays),
                None if columns is None else tuple(columns),
                [arrays[f"weight_{w}"] for w in range(header["weights"])],
                dict(header["details"]),
            )
            sound = (
                stored.model.sizes == sizes
                and stored.model.aggregator in ("sum", "product")
                and all(np.isfinite(values).all() for values in arrays.values())
                and stored.scaling.fits(stored.features)
                and len(columns or range(stored.features)) == stored.features
            )
        except (KeyError, TypeError, ValueError, IndexError):
            sound = False
        if not sound:
            raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.")
        return stored
