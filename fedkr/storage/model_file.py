"""The model file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.core.em.mixture import Mixture
from fedkr.core.model import Array, Codes, Model
from fedkr.core.scaling import Scaling
from fedkr.errors import FedkrError
from fedkr.limits import parse_sets
from fedkr.options import Config
from fedkr.settings import AGGREGATORS, ReadSettings
from fedkr.storage.archive import read_archive, write_archive
from fedkr.storage.atomic import PathLike
from fedkr.storage.schema import Schema

_KIND, _VERSION = "fedkr model", 3  # a file has the oldest version that reads it rightly
_ARRAY = "array_"
SUPPORTED, OFFSET = "supported", "offset"  # among the arrays
_DETAILS_3 = {"assignment", "site_effects", "mixture"}
_READING_3 = {"censored", "transpose", "also-read", "leave-out"}


@dataclass(frozen=True)
class SavedModel:
    """A model, with all that it takes to apply it to a table."""

    model: Model
    scaling: Scaling
    schema: Schema
    network: list[Array] = field(default_factory=list)  # a deep model's weights
    details: dict[str, Any] = field(default_factory=dict)  # the estimator's kind and parameters
    reading: Config = field(default_factory=dict)  # the options with which its data was read
    arrays: dict[str, Array] = field(default_factory=dict)  # a mixture's, a site's or a plug-in's

    @property
    def features(self) -> int:
        """Of the data. A deep model's protocentroids have fewer."""
        return int(self.details.get("features", self.model.features))

    @property
    def unsupported_lines(self) -> Array:
        """For each protocentroid: the features in which no row stands behind it."""
        if self.schema.gaps and SUPPORTED in self.arrays:
            return ~self.arrays[SUPPORTED].astype(bool)
        return np.zeros((len(self.model.vectors), self.features), bool)

    def unsupported(self, codes: Codes) -> Array:
        """The same for those cells."""
        return np.logical_or.reduce(self.unsupported_lines[codes + self.model.offsets[:-1, None]])

    def save(self, path: PathLike) -> None:
        arrays = {f"set_{s}": vectors for s, vectors in enumerate(self.model.sets)}
        arrays |= {  # the first is the frame, whose mean can need every digit
            f"weight_{w}": v.astype(np.float32 if w else np.float64)
            for w, v in enumerate(self.network)
        }
        header = {
            "sets": self.model.sizes,
            "aggregator": self.model.aggregator,
            "columns": self.schema.columns,
            "weights": len(self.network),
            "details": self.details,
        }
        schema = self.schema.without_counts().details()
        newer = {"schema": schema | {"width": self.schema.width}, "reading": self.reading}
        header |= newer if schema or self.reading else {}
        old = "schema" not in header and self.details.get("method") != "neighbours"
        newest = self.reading.keys() & _READING_3 or "=" in str(self.reading.get("na"))
        newest = (
            newest
            or self.details.keys() & _DETAILS_3
            or self.schema.exact_levels
            or self.schema.gaps
        )
        version = 3 if newest else 1 if old else 2
        arrays |= {_ARRAY + name: values for name, values in self.arrays.items()}
        write_archive(path, _KIND, version, header, arrays | self.scaling.arrays())

    @classmethod
    def load(cls, path: PathLike) -> "SavedModel":
        """`path` is a model file, or a run folder."""
        path = Path(path) / "model.npz" if Path(path).is_dir() else path
        header, arrays = read_archive(path, _KIND, _VERSION)
        try:
            sizes, columns = parse_sets(header["sets"]), header["columns"]
            schema, reading = header.get("schema", {}), dict(header.get("reading", {}))
            features = header["details"].get("features", arrays["set_0"].shape[1])
            ReadSettings.from_config(reading)
            saved = cls(
                Model.of([arrays[f"set_{s}"] for s in range(len(sizes))], header["aggregator"]),
                Scaling.from_arrays(arrays),
                Schema.of(schema.get("width", features), columns and tuple(columns), schema),
                [arrays[f"weight_{w}"] for w in range(header["weights"])],
                dict(header["details"]),
                reading,
                {k.removeprefix(_ARRAY): v for k, v in arrays.items() if k.startswith(_ARRAY)},
            )
            sound = (
                saved.model.sizes == sizes
                and saved.model.aggregator in AGGREGATORS
                and all(np.isfinite(values).all() for values in arrays.values())
                and _is_assignment(saved.details.get("assignment"))
                and _arrays_fit(saved)
                and saved.scaling.fits(saved.features)
                and saved.schema.features == saved.features
                and len(saved.schema.titles) == saved.schema.width
            )
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            sound = False
        if not sound:
            raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.")
        return saved


def _arrays_fit(saved: SavedModel) -> bool:
    """A plug-in's own may have any names."""
    wanted = {SUPPORTED: saved.model.vectors.shape} if saved.schema.gaps else {}
    wanted |= {OFFSET: (saved.features,)} if saved.details.get("site_effects") else {}
    if "mixture" in saved.details:
        Mixture.of(saved.model, saved.schema.level_origins, saved.arrays)
    return all(saved.arrays[name].shape == wanted[name] for name in wanted.keys() & saved.arrays)


def _is_assignment(about: Any) -> bool:
    return about is None or (type(about["strategy"]), type(about["options"])) == (str, dict)
