"""Save and load the model file: a versioned .npz with all that it takes to label new rows.

Its arrays are the protocentroids (set_0, set_1, ...), any network (weight_0, ...), the model's
further arrays (array_NAME), a study's other sizes (size_SETS.NAME) and the scaling. The rest is in
its JSON header.
"""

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
from fedkr.limits import MAX_SIZES_IN_RANGE, Sizes, format_sets, parse_sets
from fedkr.options import Config
from fedkr.settings import AGGREGATORS, ReadSettings
from fedkr.storage.archive import read_versioned_npz, write_versioned_npz
from fedkr.storage.atomic import PathLike
from fedkr.storage.schema import Schema
from fedkr.storage.study_results import Study

# The keys of two of `SavedModel.arrays`.
SUPPORTED_KEY = "supported"  # (n_protocentroids, n_features): whether any row is behind a value
OFFSET_KEY = "offset"  # (n_features,): one site's offset

_FORMAT = "fedkr model"
_MAX_VERSION = 4  # a file has the oldest version that reads it rightly
_ARRAY_PREFIX = "array_"
_SIZE_PREFIX = "size_"

# The details that hold for the chosen size alone, and not for a study's others.
_DETAILS_OF_CHOSEN_SIZE = ("site_effects", "found", "inertia_", "n_iter_")
# The details, and the options for reading, that a file can have only from version 3 on.
_VERSION_3_DETAILS = {"assignment", "site_effects", "mixture"}
_VERSION_3_OPTIONS = {"censored", "transpose", "also-read", "leave-out", "person", "describe"}


@dataclass(frozen=True)
class SavedModel:
    """A saved model holds the protocentroids, and all that it takes to apply them to a table."""

    model: Model
    scaling: Scaling
    schema: Schema
    # A deep model's weights. Other models have none.
    network_weights: list[Array] = field(default_factory=list)
    # What goes into the header as JSON, such as the estimator's kind and parameters, and a study.
    details: dict[str, Any] = field(default_factory=dict)
    # The options with which its data was read.
    reading_options: Config = field(default_factory=dict)
    # Further arrays: a mixture's, a site's or a plug-in's.
    arrays: dict[str, Array] = field(default_factory=dict)
    # The arrays of a study's other models, as `other_size_arrays` names them.
    other_sizes: dict[str, Array] = field(default_factory=dict)

    @property
    def n_features(self) -> int:
        """Return how many features the data has. A deep model's protocentroids have fewer."""
        return int(self.details.get("features", self.model.features))

    @property
    def mixture_kind(self) -> str:
        """Return a Gaussian mixture's covariance type, another mixture's class, or empty text."""
        return str(self.details.get("mixture", ""))

    def cluster_model(self) -> ClusterModel:
        """Build the model that assigns rows to clusters, unless a network or a plug-in does."""
        level_columns = self.schema.level_columns
        cluster_model: ClusterModel = KMeansModel(self.model, level_columns)
        if kind := self.mixture_kind:
            if kind not in MODEL_CLASS_BY_KIND:
                raise FedkrError(
                    f"This model is a mixture of {kind!r:.80}, and fedkr never loads code that a "
                    "file names. Give your copy of its strategy as --strategy FILE.py:Class, or "
                    "as the strategy of fedkr.load."
                )
            mixture_class = MODEL_CLASS_BY_KIND[kind]
            cluster_model = mixture_class.of(kind, self.model, level_columns, self.arrays)

        if self.details.get("site_effects"):
            return WithSiteEffects(cluster_model)
        return cluster_model

    @property
    def unsupported_by_protocentroid(self) -> Array:
        """Mark the features in which no row stands behind a protocentroid, as gaps can cause.

        The result has shape (n_protocentroids, n_features).
        """
        if self.schema.keeps_gaps and SUPPORTED_KEY in self.arrays:
            return ~self.arrays[SUPPORTED_KEY].astype(bool)
        return np.zeros((len(self.model.vectors), self.n_features), bool)

    def unsupported_by_cell(self, codes: Codes) -> Array:
        """Mark the features in which no row stands behind one of a cell's protocentroids.

        `codes` has shape (n_sets, n_cells), and the result (n_cells, n_features).
        """
        protocentroid_indices = codes + self.model.offsets[:-1, None]
        return np.logical_or.reduce(self.unsupported_by_protocentroid[protocentroid_indices])

    @cached_property
    def study(self) -> Study | None:
        """Return the study that is kept among the details, or None if there is none."""
        return Study.from_details(self.details["study"]) if "study" in self.details else None

    def with_study(self, study: Study) -> "SavedModel":
        """Return a copy that keeps this study among its details."""
        return replace(self, details=self.details | {"study": study.to_details()})

    @property
    def size_range(self) -> list[Sizes]:
        """Return the set sizes of all the models that this holds, the smallest first."""
        others = {parse_sets(name.partition(".")[0]) for name in self.other_sizes}
        all_sizes = {self.model.sizes, *others}
        return sorted(all_sizes, key=lambda sizes: (math.prod(sizes), sum(sizes), sizes))

    def select_size(self, sets: Sizes | str | int | None) -> "SavedModel":
        """Return the study's model that has these sets, in any order. None is the chosen one.

        Any model but the chosen one holds no further sizes.
        """
        if sets is None:
            return self
        wanted = parse_sets(sets)
        if sorted(wanted) == sorted(self.model.sizes):
            return self

        sizes = self._find_size(wanted)
        arrays = _arrays_with_prefix(self.other_sizes, f"{format_sets(sizes)}.")
        details = {
            key: value for key, value in self.details.items() if key not in _DETAILS_OF_CHOSEN_SIZE
        }
        if "offsets" in arrays:
            details["site_effects"] = True
        model = Model(arrays.pop("centres"), sizes, self.model.aggregator)
        return replace(self, model=model, details=details, arrays=arrays, other_sizes={})

    def save(self, path: PathLike) -> None:
        """Write the model file, atomically. It keeps no counts of the levels' rows."""
        header = {
            "sets": self.model.sizes,
            "aggregator": self.model.aggregator,
            "columns": self.schema.columns,
            "weights": len(self.network_weights),
            "details": self.details,
        }
        schema_details = self.schema.without_counts().to_details()
        if schema_details or self.reading_options:
            header["schema"] = schema_details | {"width": self.schema.width}
            header["reading"] = self.reading_options

        version = self._oldest_version(has_schema="schema" in header)
        write_versioned_npz(path, _FORMAT, version, header, self._stored_arrays())

    @classmethod
    def load(cls, path: PathLike, sets: Sizes | str | int | None = None) -> "SavedModel":
        """Read and check a model file, or the one in a run folder.

        `sets` picks another size of its study.
        """
        if Path(path).is_dir():
            path = Path(path) / "model.npz"
        header, arrays = read_versioned_npz(path, _FORMAT, _MAX_VERSION)

        try:
            sizes = parse_sets(header["sets"])
            saved = cls._from_stored(header, arrays, len(sizes))
            is_valid = _is_consistent(saved, sizes, arrays)
        except NewerFormatError as error:
            raise NewerFormatError(f"{path}: {error}") from None
        except (KeyError, TypeError, ValueError, IndexError, AttributeError):
            is_valid = False
        if not is_valid:
            raise FedkrError(f"{path} is a damaged model. Copy it again, or fit it anew.")
        return saved.select_size(sets)

    def _find_size(self, wanted: Sizes) -> Sizes:
        """Return the `wanted` set sizes in the order in which they are stored."""
        for sizes in self.size_range:
            if sorted(sizes) == sorted(wanted):
                return sizes
        names = [format_sets(sizes) for sizes in self.size_range]
        choices = format_list(names, MAX_SIZES_IN_RANGE)
        raise FedkrError(f"The model has no size {format_sets(wanted)}. Choose from {choices}.")

    def _oldest_version(self, has_schema: bool) -> int:
        """Return the oldest version of the format that reads this model rightly."""
        if self.mixture_kind not in ("", *GaussianMixture.kinds):
            return 4

        has_na_for_one_column = "=" in str(self.reading_options.get("na"))
        if (
            self.reading_options.keys() & _VERSION_3_OPTIONS
            or has_na_for_one_column
            or self.details.keys() & _VERSION_3_DETAILS
            or self.schema.exact_levels
            or self.schema.keeps_gaps
            or self.schema.has_unit_rows
        ):
            return 3

        if has_schema or self.details.get("method") == "neighbours":
            return 2
        return 1

    def _stored_arrays(self) -> dict[str, Array]:
        """Return all the arrays, by their names in the file."""
        arrays = {f"set_{i}": vectors for i, vectors in enumerate(self.model.sets)}
        for i, weights in enumerate(self.network_weights):
            # The first matrix scales the network's input, and its mean can need every digit.
            dtype = np.float64 if i == 0 else np.float32
            arrays[f"weight_{i}"] = weights.astype(dtype)
        arrays |= {_ARRAY_PREFIX + name: values for name, values in self.arrays.items()}
        arrays |= {_SIZE_PREFIX + name: values for name, values in self.other_sizes.items()}
        return arrays | self.scaling.arrays()

    @classmethod
    def _from_stored(
        cls, header: dict[str, Any], arrays: dict[str, Array], n_sets: int
    ) -> "SavedModel":
        """Put a model together from a file's header and arrays, either of which may be damaged."""
        columns = header["columns"]
        schema_details = header.get("schema", {})
        reading_options = dict(header.get("reading", {}))
        n_features = header["details"].get("features", arrays["set_0"].shape[1])
        ReadSettings.from_config(reading_options)  # only to check them

        sets = [arrays[f"set_{i}"] for i in range(n_sets)]
        model = Model.from_sets(sets, header["aggregator"])
        scaling = Scaling.from_arrays(arrays)

        n_columns = schema_details.get("width", n_features)
        if columns:
            columns = tuple(columns)
        schema = Schema.from_details(n_columns, columns, schema_details)

        return cls(
            model,
            scaling,
            schema,
            network_weights=[arrays[f"weight_{i}"] for i in range(header["weights"])],
            details=dict(header["details"]),
            reading_options=reading_options,
            arrays=_arrays_with_prefix(arrays, _ARRAY_PREFIX),
            other_sizes=_arrays_with_prefix(arrays, _SIZE_PREFIX),
        )


def other_size_arrays(
    cluster_model: ClusterModel, supported: Array | None = None
) -> dict[str, Array]:
    """Return the arrays of one size of a study, named as `SavedModel.other_sizes` holds them.

    `supported` has shape (n_protocentroids, n_features), and is kept only if it is false somewhere.
    """
    arrays = cluster_model.arrays() | {"centres": cluster_model.model.vectors}
    if supported is not None and not supported.all():
        arrays[SUPPORTED_KEY] = supported
    sets = format_sets(cluster_model.model.sizes)
    return {f"{sets}.{name}": values for name, values in arrays.items()}


def _arrays_with_prefix(arrays: dict[str, Array], prefix: str) -> dict[str, Array]:
    """Return the arrays whose names begin with `prefix`, by the rest of their names."""
    return {
        name.removeprefix(prefix): values
        for name, values in arrays.items()
        if name.startswith(prefix)
    }


def _is_consistent(saved: SavedModel, sizes: Sizes, stored_arrays: dict[str, Array]) -> bool:
    """Return whether a loaded model's parts fit each other, and the `sizes` in its header.

    Damage may also make this raise an error.
    """
    return (
        saved.model.sizes == sizes
        and saved.model.aggregator in AGGREGATORS
        and all(np.isfinite(values).all() for values in stored_arrays.values())
        and _is_valid_assignment(saved.details.get("assignment"))
        and all(_array_shapes_fit(saved.select_size(size)) for size in saved.size_range)
        and _study_fits(saved)
        and saved.scaling.is_valid_for(saved.n_features)
        and saved.schema.n_features == saved.n_features
        and len(saved.schema.column_titles) == saved.schema.width
    )


def _is_valid_assignment(assignment: Any) -> bool:
    """Check the detail, if there is one, that names the strategy which assigns the rows."""
    if assignment is None:
        return True
    return type(assignment["strategy"]) is str and type(assignment["options"]) is dict


def _array_shapes_fit(saved: SavedModel) -> bool:
    """Check the shapes of the arrays that fedkr knows. A plug-in's own may have any names."""
    if saved.model.vectors.shape != (sum(saved.model.sizes), saved.model.features):
        return False

    expected_shapes: dict[str, tuple[int, ...]] = {}
    if saved.schema.keeps_gaps:
        expected_shapes[SUPPORTED_KEY] = saved.model.vectors.shape
    if saved.details.get("site_effects"):
        expected_shapes[OFFSET_KEY] = (saved.n_features,)
    if saved.mixture_kind in MODEL_CLASS_BY_KIND:
        saved.cluster_model()  # building the mixture checks its arrays

    present = expected_shapes.keys() & saved.arrays
    return all(saved.arrays[name].shape == expected_shapes[name] for name in present)


def _study_fits(saved: SavedModel) -> bool:
    """Check that a study's figures have the right shapes, and that it covers every saved size."""
    study = saved.study
    if study is None:
        return True

    empty = (0,)
    planes_fit = all(np.shape(size.plane) in (empty, (2, saved.n_features)) for size in study.sizes)
    covariances = [covariance for size in study.sizes for covariance in size.spreads]
    covariances_fit = all(len(covariance) == 3 for covariance in covariances)
    columns_fit = np.shape(study.columns) in (empty, (saved.n_features, 2))
    if not (planes_fit and covariances_fit and columns_fit):
        return False
    return set(saved.size_range) <= {size.set_sizes for size in study.sizes}
