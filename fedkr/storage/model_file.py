"""The model file."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.core.em.cluster_model import KINDS, ClusterModel
from fedkr.core.em.gaussian import GaussianMixture
from fedkr.core.em.k_means import KMeans
from fedkr.core.em.site_effects import WithSiteEffects
from fedkr.core.model import Array, Codes, Model
from fedkr.core.scaling import Scaling
from fedkr.errors import FedkrError, NewerFormat, listing
from fedkr.limits import Sizes, format_sets, parse_sets
from fedkr.options import Config
from fedkr.settings import AGGREGATORS, ReadSettings
from fedkr.storage.archive import read_archive, write_archive
from fedkr.storage.atomic import PathLike
from fedkr.storage.findings import Study
from fedkr.storage.schema import Schema

_KIND, _VERSION = "fedkr model", 4  # a file has the oldest version that reads it rightly
_ARRAY, _SIZE = "array_", "size_"
_OF_ONE_SIZE = ("site_effects", "found", "inertia_", "n_iter_")  # among the details
SUPPORTED, OFFSET = "supported", "offset"  # among the arrays
_DETAILS_3 = {"assignment", "site_effects", "mixture"}
_READING_3 = {"censored", "transpose", "also-read", "leave-out", "person", "describe"}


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
    others: dict[str, Array] = field(default_factory=dict)  # other sizes, as `size_arrays`

    @cached_property
    def study(self) -> Study | None:
        return Study.of(self.details["study"]) if "study" in self.details else None

    def with_study(self, study: Study) -> "SavedModel":
        return replace(self, details=self.details | {"study": study.details()})

    def candidate(self) -> ClusterModel:
        """What assigns its rows, unless a network or a plug-in does."""
        origins = self.schema.level_origins
        found: ClusterModel = KMeans(self.model, origins)
        if kind := self.mixture_kind:
            if kind not in KINDS:
                raise FedkrError(
                    f"This model is a mixture of {kind!r:.80}, and fedkr never loads code that a "
                    "file names. Give your copy of its strategy as --strategy FILE.py:Class, or "
                    "as the strategy of fedkr.load."
                )
            found = KINDS[kind].of(kind, self.model, origins, self.arrays)
        return WithSiteEffects(found) if self.details.get("site_effects") else found

    @property
    def mixture_kind(self) -> str:
        """The covariance of a Gaussian mixture, the class of another, or nothing."""
        return str(self.details.get("mixture", ""))

    @property
    def shapes(self) -> list[Sizes]:
        """Of all the models that it holds, the smallest first."""
        others = {parse_sets(name.partition(".")[0]) for name in self.others}
        return sorted({self.model.sizes, *others}, key=lambda own: (math.prod(own), sum(own), own))

    def of_size(self, sets: Sizes | str | int | None) -> "SavedModel":
        """Another model of the same study, which holds no further ones. None is the chosen one."""
        if sets is None or sorted(wanted := parse_sets(sets)) == sorted(self.model.sizes):
            return self
        if (sizes := next((s for s in self.shapes if sorted(s) == sorted(wanted)), None)) is None:
            held = listing(list(map(format_sets, self.shapes)), 32)
            raise FedkrError(f"The model has no size {format_sets(wanted)}. Choose from {held}.")
        prefix = f"{format_sets(sizes)}."
        arrays = {k.removeprefix(prefix): v for k, v in self.others.items() if k.startswith(prefix)}
        details = {k: v for k, v in self.details.items() if k not in _OF_ONE_SIZE}
        details |= {"site_effects": True} if "offsets" in arrays else {}
        model = Model(arrays.pop("centres"), sizes, self.model.aggregator)
        return replace(self, model=model, details=details, arrays=arrays, others={})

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
            or self.schema.unit
        )
        version = 3 if newest else 1 if old else 2
        if self.mixture_kind not in ("", *GaussianMixture.kinds):
            version = 4
        arrays |= {_ARRAY + name: values for name, values in self.arrays.items()}
        arrays |= {_SIZE + name: values for name, values in self.others.items()}
        write_archive(path, _KIND, version, header, arrays | self.scaling.arrays())

    @classmethod
    def load(cls, path: PathLike, sets: Sizes | str | int | None = None) -> "SavedModel":
        """`path` is a model file, or a run folder. `sets` picks another size of its study."""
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
                {k.removeprefix(_SIZE): v for k, v in arrays.items() if k.startswith(_SIZE)},
            )
            sound = (
                saved.model.sizes == sizes
                and saved.model.aggregator in AGGREGATORS
                and all(np.isfinite(values).all() for values in arrays.values())
                and _is_assignment(saved.details.get("assignment"))
                and all(_arrays_fit(saved.of_size(own)) for own in saved.shapes)
                and _study_fits(saved)
                and saved.scaling.fits(saved.features)
                and saved.schema.features == saved.features
                and len(saved.schema.titles) == saved.schema.width
            )
        except NewerFormat as error:
            raise NewerFormat(f"{path}: {error}") from None
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            sound = False
        if not sound:
            raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.")
        return saved.of_size(sets)


def size_arrays(candidate: ClusterModel, supported: Array | None = None) -> dict[str, Array]:
    """One size of a study, for `SavedModel.others`."""
    arrays = candidate.arrays() | {"centres": candidate.model.vectors}
    arrays |= {} if supported is None or supported.all() else {SUPPORTED: supported}
    return {f"{format_sets(candidate.model.sizes)}.{name}": own for name, own in arrays.items()}


def _study_fits(saved: SavedModel) -> bool:
    if (study := saved.study) is None:
        return True
    planes = all(np.shape(own.plane) in ((0,), (2, saved.features)) for own in study.sizes)
    spreads = all(len(line) == 3 for own in study.sizes for line in own.spreads)
    columns = np.shape(study.columns) in ((0,), (saved.features, 2))
    return (
        planes and spreads and columns and set(saved.shapes) <= {own.sizes for own in study.sizes}
    )


def _arrays_fit(saved: SavedModel) -> bool:
    """A plug-in's own may have any names."""
    if saved.model.vectors.shape != (sum(saved.model.sizes), saved.model.features):
        return False
    wanted: dict[str, Sizes] = {SUPPORTED: saved.model.vectors.shape} if saved.schema.gaps else {}
    wanted |= {OFFSET: (saved.features,)} if saved.details.get("site_effects") else {}
    if saved.mixture_kind in KINDS:
        saved.candidate()
    return all(saved.arrays[name].shape == wanted[name] for name in wanted.keys() & saved.arrays)


def _is_assignment(about: Any) -> bool:
    return about is None or (type(about["strategy"]), type(about["options"])) == (str, dict)
