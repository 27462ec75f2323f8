"""Asking about many models in one trip. Their arrays go down, and their sums up, end to end."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from fedkr.core.em.candidate import GRAINS, Candidate, Shapes, Sums
from fedkr.core.em.known_means import k_means_of
from fedkr.core.em.mixture import MixtureCandidate
from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError
from fedkr.limits import MAX_LISTED_VALUES, Sizes, format_sets, parse_sets
from fedkr.privacy.ring import Values
from fedkr.protocol.arrays import Arrays
from fedkr.protocol.body import BadMessage
from fedkr.queries.base import NOT_ANSWERED, Field, Holdings, Shape, Total
from fedkr.queries.disclosure import Disclosure
from fedkr.settings.run import AGGREGATORS

Ask = Callable[[Total, Arrays], Values]  # the total over the sites, with these arrays sent along

MOST_MODELS = 1024
_VALUES_A_TRIP = 2**20
_FLAGS = ("offsets", "resample", "grain")  # the last is the power of 2 that centres are steps of
_MISFIT = "its models do not fit its question"


@dataclass(frozen=True, eq=False)
class AboutModels(Total):
    """A subclass writes `shapes`, `part` and `is_allowed`, each for one model.

    Where no `centres` come among the arrays, there is one model: the broadcast.
    """

    whole: ClassVar[tuple[str, ...]] = ()  # the fields that count rows

    sets: tuple[str, ...]  # each model's, as 3x2
    features: int
    kind: str = "sum"  # as `Candidate.kind`
    numbers: int = 0  # of a mixture's features; the others are levels

    def shapes(self, at: int) -> Shapes:
        """Of that model's fields."""
        raise NotImplementedError

    def given_shapes(self, at: int) -> Shapes:
        """Of the further arrays that come with that model."""
        return {}

    def is_allowed(self, site: Holdings, candidate: Candidate) -> bool:
        """Whether the site's terms cover this. No row may be looked at."""
        raise NotImplementedError

    def part(self, site: Holdings, candidate: Candidate, given: Arrays) -> Sums:
        """The site's part of that model's fields."""
        raise NotImplementedError

    @classmethod
    def about(cls, candidates: Sequence[Candidate], given: Sequence[Arrays], **more: Any) -> Self:
        """The query for these, which are of one kind."""
        first, sets = candidates[0], tuple(format_sets(own.model.sizes) for own in candidates)
        numbers = int(first.numeric.sum()) if isinstance(first, MixtureCandidate) else 0
        return cls(sets, first.model.features, first.kind, numbers, **more)

    @classmethod
    def asked(
        cls, ask: Ask, candidates: Sequence[Candidate], given: Sequence[Arrays] = (), **more: Any
    ) -> list[Sums]:
        """Each candidate's total, in as few trips as their size allows."""
        given, found = given or [{}] * len(candidates), dict[int, Sums]()
        for kind in sorted({own.kind for own in candidates}):
            alike = [at for at, own in enumerate(candidates) if own.kind == kind]
            whole = cls.about([candidates[at] for at in alike], [given[at] for at in alike], **more)
            step = int(np.clip(_VALUES_A_TRIP // whole._most_values, 1, MOST_MODELS))
            for batch in (alike[start : start + step] for start in range(0, len(alike), step)):
                query = cls.about(
                    [candidates[at] for at in batch], [given[at] for at in batch], **more
                )
                sent = _joined([arrays_of(candidates[at]) | given[at] for at in batch])
                found.update(zip(batch, query.totals(ask(query, sent)), strict=True))
        return [found[at] for at in range(len(candidates))]

    @cached_property
    def sizes(self) -> list[Sizes]:
        try:
            return list(map(parse_sets, self.sets))
        except FedkrError:
            raise BadMessage(_MISFIT) from None

    def cells(self, at: int) -> int:
        return math.prod(self.sizes[at])

    def fields(self, shape: Shape) -> list[Field]:
        shapes = _joined_shapes(self._all_shapes)
        # With a last axis of 1, fixed point treats a list's numbers alike, however many they are.
        return [
            Field(name, own if len(own) > 1 else (*own, 1), counts=name in self.whole)
            for name, own in shapes.items()
        ]

    def totals(self, values: Values) -> list[Sums]:
        """Each model's."""
        return _cut(values, self._all_shapes)

    def check(self, site: Holdings) -> None:
        if self.kind not in site.permits.model_kinds:
            raise BadMessage(NOT_ANSWERED)
        for candidate, _ in self._models(site):
            if candidate.offsets and Disclosure.OFFSETS not in site.permits:
                raise BadMessage(NOT_ANSWERED)
            if not (
                0 <= candidate.resample <= site.permits.run.stability
                and self.is_allowed(site, candidate)
            ):
                raise BadMessage(NOT_ANSWERED)

    def measure(self, site: Holdings) -> Values:
        found = _joined([self.part(site, *own) for own in self._models(site)])
        heard = len(site.sample.x) >= site.floor
        values = {}
        for field in self.fields(Shape(0, None)):
            own = found[field.name].reshape(field.shape) if heard else np.zeros(field.shape)
            values[field.name] = np.rint(own).astype(np.int64) if field.counts else own
        return values

    def model_shapes(self, at: int) -> Shapes:
        """Of the arrays that make that model."""
        lines, width = sum(self.sizes[at]), self.numbers
        shapes: Shapes = {"centres": (lines, self.features), **dict.fromkeys(_FLAGS, ())}
        if self.kind in AGGREGATORS:
            return shapes
        matrices = (1 if self.kind == "tied" else lines, width, width)
        return shapes | {
            "weights": (lines,),
            "covariances": (lines, width) if self.kind == "diag" else matrices,
        }

    def candidate(self, sizes: Sizes, origins: Array, arrays: Arrays) -> Candidate:
        """From arrays of the `model_shapes`."""
        floats = {name: own.astype(np.float64) for name, own in arrays.items()}
        grain = 2.0 ** float(np.clip(floats["grain"], *GRAINS))
        floats["centres"] *= grain
        found: Candidate
        if self.kind in AGGREGATORS:
            found = k_means_of(Model(floats["centres"], sizes, self.kind), origins)
        else:
            found = read_mixture(Model(floats["centres"], sizes), origins, floats)
            found = replace(found, tied=self.kind == "tied")  # one cluster's matrix can be either
        if found.kind != self.kind or found.model.cells * self.features > MAX_LISTED_VALUES:
            raise BadMessage(_MISFIT)
        offsets, resample = bool(floats["offsets"]), int(floats["resample"])
        return replace(found, offsets=offsets, resample=resample, grain=grain)

    @cached_property
    def _all_shapes(self) -> list[Shapes]:
        return [self.shapes(at) for at in range(len(self.sets))]

    @property
    def _most_values(self) -> int:
        """That one model takes, down and up."""
        each = (self.model_shapes(at) | own for at, own in enumerate(self._all_shapes))
        return max(sum(map(math.prod, own.values())) for own in each)

    def _models(self, site: Holdings) -> Iterator[tuple[Candidate, Arrays]]:
        count, arrays = len(self.sets), site.received
        if not 0 < count <= MOST_MODELS or self.features != len(site.origins):
            raise BadMessage(_MISFIT)
        if "centres" not in arrays:
            if self.sizes != [site.model.sizes]:
                raise BadMessage(_MISFIT)
            arrays = arrays | {"centres": site.model.vectors}
        elif site.round:
            raise BadMessage(_MISFIT)
        arrays = dict.fromkeys(_FLAGS, np.zeros(count)) | arrays
        each = [self.model_shapes(at) | self.given_shapes(at) for at in range(count)]
        if any(np.shape(arrays.get(name, 0)) != own for name, own in _joined_shapes(each).items()):
            raise BadMessage(_MISFIT)
        for sizes, own in zip(self.sizes, _cut(arrays, each), strict=True):
            yield self.candidate(sizes, site.origins, own), own


def read_mixture(model: Model, origins: Array, arrays: Arrays) -> MixtureCandidate:
    try:
        return MixtureCandidate.of(model, origins, arrays)
    except ValueError as error:
        raise BadMessage(str(error)) from None


def arrays_of(candidate: Candidate) -> Arrays:
    """As `AboutModels.model_shapes` has them."""
    vectors, grain = candidate.model.vectors, candidate.grain
    flags = int(candidate.offsets), candidate.resample, round(math.log2(grain or 1))
    centres = np.rint(vectors / grain).astype(np.int64) if grain else vectors
    return (
        candidate.arrays()
        | dict(zip(_FLAGS, map(np.array, flags), strict=True))
        | {"centres": centres}
    )


def _joined(parts: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([np.atleast_1d(own[name]) for own in parts]) for name in parts[0]}


def _joined_shapes(each: Sequence[Shapes]) -> Shapes:
    return {
        name: (sum((own[name] or (1,))[0] for own in each), *first[1:])
        for name, first in each[0].items()
    }


def _cut(arrays: Arrays, each: Sequence[Shapes]) -> list[Arrays]:
    parts: list[Arrays] = [{} for _ in each]
    for name in each[0]:
        flat, start = np.ravel(arrays[name]), 0
        for part, shapes in zip(parts, each, strict=True):
            end = start + math.prod(shapes[name])
            part[name], start = flat[start:end].reshape(shapes[name]), end
    return parts
