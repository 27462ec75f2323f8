"""Ask about many models in one trip.

The models' arrays of one name are joined along their first axis on the way down, and so are their
sums on the way up. Both sides work out each model's shapes from the query, and split them again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from fedkr.core.em.cluster_model import (
    MODEL_CLASS_BY_KIND,
    ArrayShapes,
    ClusterModel,
    ModelDimensions,
    NamedSums,
)
from fedkr.core.em.k_means import KMeansModel
from fedkr.core.em.scored_model import STEP_EXPONENT_RANGE, Trial
from fedkr.core.em.site_effects import HAS_OFFSETS_KEY, WithSiteEffects, has_offsets
from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError
from fedkr.limits import MAX_LISTED_VALUES, Sizes, format_sets, parse_sets
from fedkr.privacy.masked_integers import FieldValues
from fedkr.protocol.body import BadMessage
from fedkr.protocol.named_arrays import Arrays
from fedkr.queries.base import NOT_ANSWERED, Field, QueryContext, Total
from fedkr.queries.disclosure import Disclosure
from fedkr.queries.site_rows import QueriedSite, check_model

# Gives a query's total over the sites, which get the arrays with it.
AskForTotal = Callable[[Total, Arrays], FieldValues]

# The most models that a site measures for one request.
MAX_MODELS = 1024
# About how many values one trip carries, down and up. More take fewer trips, and more memory.
_VALUES_PER_TRIP = 2**20
# The single numbers that go with each model. "grain" is `Trial.step`, as its power of 2.
_SCALAR_NAMES = (HAS_OFFSETS_KEY, "resample", "grain")
_MODELS_DO_NOT_FIT = "its models do not fit its question"


@dataclass(frozen=True, eq=False)
class MultiModelQuery(Total):
    """Measure the same statistic for each of several models of one kind.

    A subclass writes `field_shapes`, `is_allowed` and `measure_model`, each for one model. The
    server calls `ask_in_batches`. Where no "centres" come among the request's arrays, there is one
    model: the broadcast.
    """

    count_fields: ClassVar[tuple[str, ...]] = ()  # the names of the fields that count rows

    sets: tuple[str, ...]  # each model's set sizes, such as "3x2"
    n_features: int
    kind: str = "sum"  # as `ClusterModel.kind`
    n_numeric_features: int = 0  # the other features are levels
    site_effects: bool = False  # the models are `WithSiteEffects`

    # What a subclass writes.

    def field_shapes(self, index: int) -> ArrayShapes:
        """Return the shape of each field for the model at `index`."""
        raise NotImplementedError

    def extra_array_shapes(self, index: int) -> ArrayShapes:
        """Return the shapes of any further arrays that come with the model at `index`."""
        return {}

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        """Return whether one model keeps to the site's limits. No row may be looked at."""
        raise NotImplementedError

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Compute the site's part of one model's fields. `arrays` are all that came with it."""
        raise NotImplementedError

    # At the server.

    @classmethod
    def from_trials(
        cls, trials: Sequence[Trial], extra_arrays: Sequence[Arrays], **parameters: Any
    ) -> Self:
        """Make the query for trials whose models are of one kind.

        `extra_arrays` has each trial's further arrays, and `parameters` the subclass's own fields.
        """
        sets = tuple(format_sets(trial.cluster_model.model.sizes) for trial in trials)
        kind, site_effects = _batch_key(trials[0])
        dimensions = trials[0].cluster_model.dimensions
        # k-means treats numbers as it treats levels.
        n_numeric_features = 0 if kind in KMeansModel.kinds else dimensions.numbers
        return cls(sets, dimensions.features, kind, n_numeric_features, site_effects, **parameters)

    @classmethod
    def ask_in_batches(
        cls,
        ask: AskForTotal,
        models: Sequence[ClusterModel | Trial],
        extra_arrays: Sequence[Arrays] = (),
        **parameters: Any,
    ) -> list[NamedSums]:
        """Return each model's total, asking in as few trips as the models' kinds and sizes allow.

        `extra_arrays` and `parameters` are as for `from_trials`.
        """
        trials = [model if isinstance(model, Trial) else Trial(model) for model in models]
        extra_arrays = extra_arrays or [{}] * len(trials)

        def query_for(indices: list[int]) -> MultiModelQuery:
            chosen_trials = [trials[i] for i in indices]
            chosen_arrays = [extra_arrays[i] for i in indices]
            return cls.from_trials(chosen_trials, chosen_arrays, **parameters)

        totals: dict[int, NamedSums] = {}
        for key in sorted(set(map(_batch_key, trials))):
            alike = [i for i, trial in enumerate(trials) if _batch_key(trial) == key]
            n_fitting = _VALUES_PER_TRIP // query_for(alike)._max_values_per_model
            batch_size = int(np.clip(n_fitting, 1, MAX_MODELS))

            for start in range(0, len(alike), batch_size):
                batch = alike[start : start + batch_size]
                query = query_for(batch)
                sent = _join_arrays([trial_to_arrays(trials[i]) | extra_arrays[i] for i in batch])
                joined_totals = ask(query, sent)
                totals.update(zip(batch, query.split_by_model(joined_totals), strict=True))
        return [totals[i] for i in range(len(trials))]

    def split_by_model(self, values: FieldValues) -> list[NamedSums]:
        """Split the joined fields into each model's, in its `field_shapes`."""
        return _split_arrays(values, self._field_shapes_by_model)

    @property
    def _max_values_per_model(self) -> int:
        """Count the values that the largest model takes, down and up."""
        n_values = []
        for index, field_shapes in enumerate(self._field_shapes_by_model):
            shapes = self.model_shapes(index) | field_shapes
            n_values.append(sum(map(math.prod, shapes.values())))
        return max(n_values)

    # The shapes, which both sides work out.

    @property
    def model_class(self) -> type[ClusterModel]:
        """Return the class of the models, or raise BadMessage if none of that kind is loaded."""
        if self.kind not in MODEL_CLASS_BY_KIND:
            raise BadMessage(NOT_ANSWERED)
        return MODEL_CLASS_BY_KIND[self.kind]

    @cached_property
    def sizes(self) -> list[Sizes]:
        """Return each model's set sizes, or raise BadMessage if `sets` can't be parsed."""
        try:
            return list(map(parse_sets, self.sets))
        except FedkrError:
            raise BadMessage(_MODELS_DO_NOT_FIT) from None

    def dimensions(self, index: int) -> ModelDimensions:
        """Return all that the shapes of the model at `index` follow from."""
        sizes = self.sizes[index]
        return ModelDimensions(self.kind, sizes, self.n_features, self.n_numeric_features)

    def n_cells(self, index: int) -> int:
        """Return the number of cells of the model at `index`."""
        return math.prod(self.sizes[index])

    def model_shapes(self, index: int) -> ArrayShapes:
        """Return the shapes of the arrays that make the model at `index`."""
        shapes: ArrayShapes = {"centres": (sum(self.sizes[index]), self.n_features)}
        shapes |= dict.fromkeys(_SCALAR_NAMES, ())
        return shapes | self.model_class.array_shapes(self.dimensions(index))

    def fields(self, context: QueryContext) -> list[Field]:
        """Declare one field for each name in `field_shapes`, which holds that of every model."""
        fields = []
        for name, shape in _join_shapes(self._field_shapes_by_model).items():
            # With a last axis of 1, fixed point treats a list's numbers alike, however many.
            with_columns = shape if len(shape) > 1 else (*shape, 1)
            fields.append(Field(name, with_columns, is_count=name in self.count_fields))
        return fields

    @cached_property
    def _field_shapes_by_model(self) -> list[ArrayShapes]:
        return [self.field_shapes(index) for index in range(len(self.sets))]

    # At a site.

    def check(self, site: QueriedSite) -> None:
        """Refuse models of a kind, or on a resample, that the run's settings don't call for."""
        permissions = site.permissions
        if self.kind not in permissions.model_kinds:
            raise BadMessage(NOT_ANSWERED)
        if self.site_effects and Disclosure.OFFSETS not in permissions:
            raise BadMessage(NOT_ANSWERED)
        for trial, _ in self._received_trials(site):
            if not 0 <= trial.resample <= permissions.settings.stability:
                raise BadMessage(NOT_ANSWERED)
            if not self.is_allowed(site, trial):
                raise BadMessage(NOT_ANSWERED)

    def measure(self, site: QueriedSite) -> FieldValues:
        """Measure every model, and join the parts. A site under its minimum size gives zeros."""
        fields = self.fields(QueryContext(0, None))
        if site.trial_rows().count < site.min_cluster_size:
            joined = {field.name: np.zeros(field.shape) for field in fields}
        else:
            received = self._received_trials(site)
            parts = [self.measure_model(site, trial, arrays) for trial, arrays in received]
            joined = _join_arrays(parts)

        values = {}
        for field in fields:
            part = joined[field.name].reshape(field.shape)
            values[field.name] = np.rint(part).astype(np.int64) if field.is_count else part
        return values

    def trial_from_arrays(self, sizes: Sizes, level_columns: Array, arrays: Arrays) -> Trial:
        """Rebuild a trial from arrays of the `model_shapes`. Raise BadMessage for a bad model."""
        floats = {name: array.astype(np.float64) for name, array in arrays.items()}
        step = 2.0 ** float(np.clip(floats["grain"], *STEP_EXPONENT_RANGE))
        try:
            model = Model(floats["centres"] * step, sizes)
            cluster_model = self.model_class.of(self.kind, model, level_columns, floats)
        except ValueError as error:
            raise BadMessage(str(error)) from None

        if cluster_model.kind != self.kind or model.cells * self.n_features > MAX_LISTED_VALUES:
            raise BadMessage(_MODELS_DO_NOT_FIT)
        check_model(cluster_model.model)

        if self.site_effects:
            with_offsets = bool(floats[HAS_OFFSETS_KEY])
            cluster_model = WithSiteEffects(cluster_model, has_offsets=with_offsets)
        return Trial(cluster_model, int(floats["resample"]), step)

    def _received_trials(self, site: QueriedSite) -> list[tuple[Trial, Arrays]]:
        """Return each trial that came, with all its arrays. Raise BadMessage if they don't fit."""
        n_models = len(self.sets)
        joined = site.received
        if not 0 < n_models <= MAX_MODELS or self.n_features != len(site.level_columns):
            raise BadMessage(_MODELS_DO_NOT_FIT)

        if "centres" not in joined:
            if self.sizes != [site.model.sizes]:
                raise BadMessage(_MODELS_DO_NOT_FIT)
            joined = joined | {"centres": site.model.vectors}
        elif site.round:  # a round is about its broadcast alone
            raise BadMessage(_MODELS_DO_NOT_FIT)
        joined = dict.fromkeys(_SCALAR_NAMES, np.zeros(n_models)) | joined

        shapes_by_model = [
            self.model_shapes(index) | self.extra_array_shapes(index) for index in range(n_models)
        ]
        for name, shape in _join_shapes(shapes_by_model).items():
            if np.shape(joined.get(name, 0)) != shape:
                raise BadMessage(_MODELS_DO_NOT_FIT)

        trials = []
        for sizes, arrays in zip(self.sizes, _split_arrays(joined, shapes_by_model), strict=True):
            trial = self.trial_from_arrays(sizes, site.level_columns, arrays)
            trials.append((trial, arrays))
        return trials


def trial_to_arrays(trial: Trial) -> Arrays:
    """Write a trial as arrays of the `MultiModelQuery.model_shapes`.

    Centres that are rounded to a step go as whole numbers of it.
    """
    cluster_model = trial.cluster_model
    centres = cluster_model.model.vectors
    step_exponent = round(math.log2(trial.step or 1))
    scalars = (int(has_offsets(cluster_model)), trial.resample, step_exponent)
    arrays = cluster_model.arrays() | dict(zip(_SCALAR_NAMES, map(np.array, scalars), strict=True))

    if trial.step:
        centres = np.rint(centres / trial.step).astype(np.int64)
    return arrays | {"centres": centres}


def _batch_key(trial: Trial) -> tuple[str, bool]:
    """Return what the models of one query share: their kind, and whether they have site effects."""
    return trial.cluster_model.kind, isinstance(trial.cluster_model, WithSiteEffects)


def _join_arrays(arrays_by_model: Sequence[Arrays]) -> Arrays:
    """Join the models' arrays of each name along the first axis. A single number takes one row."""
    return {
        name: np.concatenate([np.atleast_1d(arrays[name]) for arrays in arrays_by_model])
        for name in arrays_by_model[0]
    }


def _join_shapes(shapes_by_model: Sequence[ArrayShapes]) -> ArrayShapes:
    """Return the shapes that `_join_arrays` gives for arrays of these shapes."""
    joined = {}
    for name, first_shape in shapes_by_model[0].items():
        lengths = (shapes[name][0] if shapes[name] else 1 for shapes in shapes_by_model)
        joined[name] = (sum(lengths), *first_shape[1:])
    return joined


def _split_arrays(joined: Arrays, shapes_by_model: Sequence[ArrayShapes]) -> list[Arrays]:
    """Undo `_join_arrays`, given each model's shapes."""
    arrays_by_model: list[Arrays] = [{} for _ in shapes_by_model]
    for name in shapes_by_model[0]:
        flat = np.ravel(joined[name])
        start = 0
        for arrays, shapes in zip(arrays_by_model, shapes_by_model, strict=True):
            end = start + math.prod(shapes[name])
            arrays[name] = flat[start:end].reshape(shapes[name])
            start = end
    return arrays_by_model
