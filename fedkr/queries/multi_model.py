"""Asking about many models in one trip. Their arrays go down, and their sums up, end to end."""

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

AskForTotal = Callable[
    [Total, Arrays], FieldValues
]  # the total over the sites, with these arrays sent along

MAX_MODELS = 1024
_VALUES_A_TRIP = 2**20
_FLAGS = (HAS_OFFSETS_KEY, "resample", "grain")  # the last as its power of 2
_MISFIT = "its models do not fit its question"


@dataclass(frozen=True, eq=False)
class MultiModelQuery(Total):
    """A subclass writes `shapes`, `part` and `is_allowed`, each for one model.

    Where no `centres` come among the arrays, there is one model: the broadcast.
    """

    count_fields: ClassVar[tuple[str, ...]] = ()  # the fields that count rows

    sets: tuple[str, ...]  # each model's, as 3x2
    n_features: int
    kind: str = "sum"  # as `ClusterModel.kind`
    n_numeric_features: int = 0  # of the features; the others are levels
    site_effects: bool = False  # the models are `WithSiteEffects`

    def field_shapes(self, at: int) -> ArrayShapes:
        """Of that model's fields."""
        raise NotImplementedError

    def extra_array_shapes(self, at: int) -> ArrayShapes:
        """Of the further arrays that come with that model."""
        return {}

    def is_allowed(self, site: QueriedSite, trial: Trial) -> bool:
        """Whether it keeps to the site's limits. No row may be looked at."""
        raise NotImplementedError

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        """The site's part of that model's fields."""
        raise NotImplementedError

    @classmethod
    def from_trials(cls, trials: Sequence[Trial], given: Sequence[Arrays], **more: Any) -> Self:
        """The query for these, whose models are of one kind."""
        sets = tuple(format_sets(trial.cluster_model.model.sizes) for trial in trials)
        kind, site_effects = _kind_of(trials[0])
        form = trials[0].cluster_model.dimensions
        numbers = 0 if kind in KMeansModel.kinds else form.numbers  # which k-means treats as levels
        return cls(sets, form.features, kind, numbers, site_effects, **more)

    @classmethod
    def ask_in_batches(
        cls,
        ask: AskForTotal,
        models: Sequence[ClusterModel | Trial],
        given: Sequence[Arrays] = (),
        **more: Any,
    ) -> list[NamedSums]:
        """Each model's total, in as few trips as their size allows."""
        trials = [own if isinstance(own, Trial) else Trial(own) for own in models]
        given = given or [{}] * len(trials)
        found: dict[int, NamedSums] = {}
        for kind in sorted(set(map(_kind_of, trials))):
            alike = [at for at, trial in enumerate(trials) if _kind_of(trial) == kind]
            whole = cls.from_trials(
                [trials[at] for at in alike], [given[at] for at in alike], **more
            )
            step = int(np.clip(_VALUES_A_TRIP // whole._most_values, 1, MAX_MODELS))
            for batch in (alike[start : start + step] for start in range(0, len(alike), step)):
                query = cls.from_trials(
                    [trials[at] for at in batch], [given[at] for at in batch], **more
                )
                sent = _joined([trial_to_arrays(trials[at]) | given[at] for at in batch])
                found.update(zip(batch, query.split_by_model(ask(query, sent)), strict=True))
        return [found[at] for at in range(len(trials))]

    @property
    def model_class(self) -> type[ClusterModel]:
        """Of its models."""
        if self.kind not in MODEL_CLASS_BY_KIND:
            raise BadMessage(NOT_ANSWERED)
        return MODEL_CLASS_BY_KIND[self.kind]

    def form(self, at: int) -> ModelDimensions:
        """Of that model."""
        return ModelDimensions(self.kind, self.sizes[at], self.n_features, self.n_numeric_features)

    @cached_property
    def sizes(self) -> list[Sizes]:
        try:
            return list(map(parse_sets, self.sets))
        except FedkrError:
            raise BadMessage(_MISFIT) from None

    def n_cells(self, at: int) -> int:
        return math.prod(self.sizes[at])

    def fields(self, shape: QueryContext) -> list[Field]:
        shapes = _joined_shapes(self._all_shapes)
        # With a last axis of 1, fixed point treats a list's numbers alike, however many they are.
        return [
            Field(name, own if len(own) > 1 else (*own, 1), is_count=name in self.count_fields)
            for name, own in shapes.items()
        ]

    def split_by_model(self, values: FieldValues) -> list[NamedSums]:
        """Each model's."""
        return _cut(values, self._all_shapes)

    def check(self, site: QueriedSite) -> None:
        permits = site.permissions
        if self.kind not in permits.model_kinds:
            raise BadMessage(NOT_ANSWERED)
        if self.site_effects and Disclosure.OFFSETS not in permits:
            raise BadMessage(NOT_ANSWERED)
        for trial, _ in self._models(site):
            if not (
                0 <= trial.resample <= permits.settings.stability and self.is_allowed(site, trial)
            ):
                raise BadMessage(NOT_ANSWERED)

    def measure(self, site: QueriedSite) -> FieldValues:
        fields = self.fields(QueryContext(0, None))
        if site.trial_rows().count < site.min_cluster_size:
            found = {field.name: np.zeros(field.shape) for field in fields}
        else:
            found = _joined([self.measure_model(site, *own) for own in self._models(site)])
        values = {}
        for field in fields:
            part = found[field.name].reshape(field.shape)
            values[field.name] = np.rint(part).astype(np.int64) if field.is_count else part
        return values

    def model_shapes(self, at: int) -> ArrayShapes:
        """Of the arrays that make that model."""
        shapes: ArrayShapes = {"centres": (sum(self.sizes[at]), self.n_features)}
        return shapes | dict.fromkeys(_FLAGS, ()) | self.model_class.array_shapes(self.form(at))

    def trial_from_arrays(self, sizes: Sizes, origins: Array, arrays: Arrays) -> Trial:
        """From arrays of the `model_shapes`."""
        floats = {name: own.astype(np.float64) for name, own in arrays.items()}
        grain = 2.0 ** float(np.clip(floats["grain"], *STEP_EXPONENT_RANGE))
        try:
            model = Model(floats["centres"] * grain, sizes)
            found = self.model_class.of(self.kind, model, origins, floats)
        except ValueError as error:
            raise BadMessage(str(error)) from None
        if found.kind != self.kind or model.cells * self.n_features > MAX_LISTED_VALUES:
            raise BadMessage(_MISFIT)
        check_model(found.model)
        if self.site_effects:
            found = WithSiteEffects(found, has_offsets=bool(floats[HAS_OFFSETS_KEY]))
        return Trial(found, int(floats["resample"]), grain)

    @cached_property
    def _all_shapes(self) -> list[ArrayShapes]:
        return [self.field_shapes(at) for at in range(len(self.sets))]

    @property
    def _most_values(self) -> int:
        """That one model takes, down and up."""
        each = (self.model_shapes(at) | own for at, own in enumerate(self._all_shapes))
        return max(sum(map(math.prod, own.values())) for own in each)

    def _models(self, site: QueriedSite) -> list[tuple[Trial, Arrays]]:
        count, arrays = len(self.sets), site.received
        if not 0 < count <= MAX_MODELS or self.n_features != len(site.level_columns):
            raise BadMessage(_MISFIT)
        if "centres" not in arrays:
            if self.sizes != [site.model.sizes]:
                raise BadMessage(_MISFIT)
            arrays = arrays | {"centres": site.model.vectors}
        elif site.round:
            raise BadMessage(_MISFIT)
        arrays = dict.fromkeys(_FLAGS, np.zeros(count)) | arrays
        each = [self.model_shapes(at) | self.extra_array_shapes(at) for at in range(count)]
        if any(np.shape(arrays.get(name, 0)) != own for name, own in _joined_shapes(each).items()):
            raise BadMessage(_MISFIT)
        pairs = zip(self.sizes, _cut(arrays, each), strict=True)
        return [
            (self.trial_from_arrays(sizes, site.level_columns, own), own) for sizes, own in pairs
        ]


def trial_to_arrays(trial: Trial) -> Arrays:
    """As `MultiModelQuery.model_shapes` has them."""
    candidate, resample, grain = trial
    vectors = candidate.model.vectors
    flags = int(has_offsets(candidate)), resample, round(math.log2(grain or 1))
    arrays = candidate.arrays() | dict(zip(_FLAGS, map(np.array, flags), strict=True))
    return arrays | {"centres": np.rint(vectors / grain).astype(np.int64) if grain else vectors}


def _kind_of(trial: Trial) -> tuple[str, bool]:
    return trial.cluster_model.kind, isinstance(trial.cluster_model, WithSiteEffects)


def _joined(parts: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([np.atleast_1d(own[name]) for own in parts]) for name in parts[0]}


def _joined_shapes(each: Sequence[ArrayShapes]) -> ArrayShapes:
    return {
        name: (sum((own[name] or (1,))[0] for own in each), *first[1:])
        for name, first in each[0].items()
    }


def _cut(arrays: Arrays, each: Sequence[ArrayShapes]) -> list[Arrays]:
    parts: list[Arrays] = [{} for _ in each]
    for name in each[0]:
        flat, start = np.ravel(arrays[name]), 0
        for part, shapes in zip(parts, each, strict=True):
            end = start + math.prod(shapes[name])
            part[name], start = flat[start:end].reshape(shapes[name]), end
    return parts
