"""The model file."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fedkr.core.em.cluster_model import MODEL_CLASS_BY_KIND, ClusterModel
from fedkr.core.em.gaussian import GaussianMixture
from fedkr.core.em.k_means import KMeansModel
from fedkr.core.em.site_effects import WithSiteEffects
from fedkr.core.model import Array, Codes, Model
from fedkr.core.scaling import Scaling
from fedkr.errors import FedkrError, NewerFormatError, format_list
from fedkr.limits import Sizes, format_sets, parse_sets
from fedkr.options import Config
from fedkr.settings import AGGREGATORS, ReadSettings
from fedkr.storage.archive import read_versioned_npz, write_versioned_npz
from fedkr.storage.atomic import PathLike
from fedkr.storage.schema import Schema
from fedkr.storage.study_results import Study

_KIND, _VERSION = "fedkr model", 4  # a file has the oldest version that reads it rightly
_ARRAY, _SIZE = "array_", "size_"
_OF_ONE_SIZE = ("site_effects", "found", "inertia_", "n_iter_")  # among the details
SUPPORTED_KEY, OFFSET_KEY = "supported", "offset"  # among the arrays
_DETAILS_3 = {"assignment", "site_effects", "mixture"}
_READING_3 = {"censored", "transpose", "also-read", "leave-out", "person", "describe"}


@dataclass(frozen=True)
class SavedModel:
    """A model, with all that it takes to apply it to a table."""

    model: Model
    scaling: Scaling
    schema: Schema
    network_weights: list[Array] = field(default_factory=list)  # a deep model's weights
    details: dict[str, Any] = field(default_factory=dict)  # the estimator's kind and parameters
    reading_options: Config = field(
        default_factory=dict
    )  # the options with which its data was read
    arrays: dict[str, Array] = field(default_factory=dict)  # a mixture's, a site's or a plug-in's
    other_sizes: dict[str, Array] = field(
        default_factory=dict
    )  # other sizes, as `other_size_arrays`

    @cached_property
    def study(self) -> Study | None:
        return Study.from_details(self.details["study"]) if "study" in self.details else None

    def with_study(self, study: Study) -> "SavedModel":
        return replace(self, details=self.details | {"study": study.to_details()})

    def cluster_model(self) -> ClusterModel:
        """What assigns its rows, unless a network or a plug-in does."""
        origins = self.schema.level_columns
        found: ClusterModel = KMeansModel(self.model, origins)
        if kind := self.mixture_kind:
            if kind not in MODEL_CLASS_BY_KIND:
                raise FedkrError(
                    f"This model is a mixture of {kind!r:.80}, and fedkr never loads code that a "
                    "file names. Give your copy of its strategy as --strategy FILE.py:Class, or "
                    "as the strategy of fedkr.load."
                )
            found = MODEL_CLASS_BY_KIND[kind].of(kind, self.model, origins, self.arrays)
        return WithSiteEffects(found) if self.details.get("site_effects") else found

    @property
    def mixture_kind(self) -> str:
        """The covariance of a Gaussian mixture, the class of another, or nothing."""
        return str(self.details.get("mixture", ""))

    @property
    def size_range(self) -> list[Sizes]:
        """Of all the models that it holds, the smallest first."""
        others = {parse_sets(name.partition(".")[0]) for name in self.other_sizes}
        return sorted({self.model.sizes, *others}, key=lambda own: (math.prod(own), sum(own), own))

    def select_size(self, sets: Sizes | str | int | None) -> "SavedModel":
        """Another model of the same study, which holds no further ones. None is the chosen one."""
        if sets is None or sorted(wanted := parse_sets(sets)) == sorted(self.model.sizes):
            return self
        if (
            sizes := next((s for s in self.size_range if sorted(s) == sorted(wanted)), None)
        ) is None:
            held = format_list(list(map(format_sets, self.size_range)), 32)
            raise FedkrError(f"The model has no size {format_sets(wanted)}. Choose from {held}.")
        prefix = f"{format_sets(sizes)}."
        arrays = {
            k.removeprefix(prefix): v for k, v in self.other_sizes.items() if k.startswith(prefix)
        }
        details = {k: v for k, v in self.details.items() if k not in _OF_ONE_SIZE}
        details |= {"site_effects": True} if "offsets" in arrays else {}
        model = Model(arrays.pop("centres"), sizes, self.model.aggregator)
        return replace(self, model=model, details=details, arrays=arrays, other_sizes={})

    @property
    def features(self) -> int:
        """Of the data. A deep model's protocentroids have fewer."""
        return int(self.details.get("features", self.model.features))

    @property
    def unsupported_by_protocentroid(self) -> Array:
        """For each protocentroid: the features in which no row stands behind it."""
        if self.schema.keeps_gaps and SUPPORTED_KEY in self.arrays:
            return ~self.arrays[SUPPORTED_KEY].astype(bool)
        return np.zeros((len(self.model.vectors), self.features), bool)

    def unsupported_by_cell(self, codes: Codes) -> Array:
        """The same for those cells."""
        return np.logical_or.reduce(
            self.unsupported_by_protocentroid[codes + self.model.offsets[:-1, None]]
        )

    def save(self, path: PathLike) -> None:
        arrays = {f"set_{s}": vectors for s, vectors in enumerate(self.model.sets)}
        arrays |= {  # the first is the frame, whose mean can need every digit
            f"weight_{w}": v.astype(np.float32 if w else np.float64)
            for w, v in enumerate(self.network_weights)
        }
        header = {
            "sets": self.model.sizes,
            "aggregator": self.model.aggregator,
            "columns": self.schema.columns,
            "weights": len(self.network_weights),
            "details": self.details,
        }
        schema = self.schema.without_counts().to_details()
        newer = {"schema": schema | {"width": self.schema.width}, "reading": self.reading_options}
        header |= newer if schema or self.reading_options else {}
        old = "schema" not in header and self.details.get("method") != "neighbours"
        newest = self.reading_options.keys() & _READING_3 or "=" in str(
            self.reading_options.get("na")
        )
        newest = (
            newest
            or self.details.keys() & _DETAILS_3
            or self.schema.exact_levels
            or self.schema.keeps_gaps
            or self.schema.has_unit_rows
        )
        version = 3 if newest else 1 if old else 2
        if self.mixture_kind not in ("", *GaussianMixture.kinds):
            version = 4
        arrays |= {_ARRAY + name: values for name, values in self.arrays.items()}
        arrays |= {_SIZE + name: values for name, values in self.other_sizes.items()}
        write_versioned_npz(path, _KIND, version, header, arrays | self.scaling.arrays())

    @classmethod
    def load(cls, path: PathLike, sets: Sizes | str | int | None = None) -> "SavedModel":
        """`path` is a model file, or a run folder. `sets` picks another size of its study."""
        path = Path(path) / "model.npz" if Path(path).is_dir() else path
        header, arrays = read_versioned_npz(path, _KIND, _VERSION)
        try:
            sizes, columns = parse_sets(header["sets"]), header["columns"]
            schema, reading = header.get("schema", {}), dict(header.get("reading", {}))
            features = header["details"].get("features", arrays["set_0"].shape[1])
            ReadSettings.from_config(reading)
            saved = cls(
                Model.from_sets(
                    [arrays[f"set_{s}"] for s in range(len(sizes))], header["aggregator"]
                ),
                Scaling.from_arrays(arrays),
                Schema.from_details(
                    schema.get("width", features), columns and tuple(columns), schema
                ),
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
                and all(_arrays_fit(saved.select_size(own)) for own in saved.size_range)
                and _study_fits(saved)
                and saved.scaling.is_valid_for(saved.features)
                and saved.schema.features == saved.features
                and len(saved.schema.column_titles) == saved.schema.width
            )
        except NewerFormatError as error:
            raise NewerFormatError(f"{path}: {error}") from None
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            sound = False
        if not sound:
            raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.")
        return saved.select_size(sets)


def other_size_arrays(candidate: ClusterModel, supported: Array | None = None) -> dict[str, Array]:
    """One size of a study, for `SavedModel.others`."""
    arrays = candidate.arrays() | {"centres": candidate.model.vectors}
    arrays |= {} if supported is None or supported.all() else {SUPPORTED_KEY: supported}
    return {f"{format_sets(candidate.model.sizes)}.{name}": own for name, own in arrays.items()}


def _study_fits(saved: SavedModel) -> bool:
    if (study := saved.study) is None:
        return True
    planes = all(np.shape(own.plane) in ((0,), (2, saved.features)) for own in study.sizes)
    spreads = all(len(line) == 3 for own in study.sizes for line in own.spreads)
    columns = np.shape(study.columns) in ((0,), (saved.features, 2))
    return (
        planes
        and spreads
        and columns
        and set(saved.size_range) <= {own.set_sizes for own in study.sizes}
    )


def _arrays_fit(saved: SavedModel) -> bool:
    """A plug-in's own may have any names."""
    if saved.model.vectors.shape != (sum(saved.model.sizes), saved.model.features):
        return False
    wanted: dict[str, Sizes] = (
        {SUPPORTED_KEY: saved.model.vectors.shape} if saved.schema.keeps_gaps else {}
    )
    wanted |= {OFFSET_KEY: (saved.features,)} if saved.details.get("site_effects") else {}
    if saved.mixture_kind in MODEL_CLASS_BY_KIND:
        saved.cluster_model()
    return all(saved.arrays[name].shape == wanted[name] for name in wanted.keys() & saved.arrays)


def _is_assignment(about: Any) -> bool:
    return about is None or (type(about["strategy"]), type(about["options"])) == (str, dict)
