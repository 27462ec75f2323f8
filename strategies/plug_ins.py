"""The server's half of a user's own strategy."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from flwr.serverapp import Grid
from numpy.typing import ArrayLike

from fedkr.core.model import Model
from fedkr.errors import FedkrError, PlugInError
from fedkr.notes import note
from fedkr.protocol.body import Body
from fedkr.protocol.matrices import Matrices
from fedkr.protocol.named_arrays import (
    Arrays,
    ReplyShapes,
    get_packed_arrays,
    read_arrays,
    write_arrays,
)
from fedkr.queries.base import Clipping
from fedkr.queries.plug_in_arrays import REPLY_PREFIX, RowArrays, TotalArrays
from fedkr.queries.request import Request
from fedkr.randomness import random_stream
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from strategies.aggregation.base import QueryResult
from strategies.algorithm import Update
from strategies.flower_adapter import ClusteringStrategy
from strategies.server.site import Site

T = TypeVar("T")
_TRIAL_ROWS = 64


class PlugInStrategy(ClusteringStrategy[Update]):
    """What both kinds share. They get the start, codecs, scores, faults and checkpoints here."""

    task: ClassVar[Any]
    round_loss = None  # which way its own objective improves is not known
    aggregators: ClassVar[tuple[str, ...]] = ("sum", "product")  # those that it can update
    compare_sets: ClassVar[int] = 1  # among how many sets `compare` shares out a budget

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        several = len(self.sizes) > 1 or settings.auto_sets
        if settings.aggregator not in self.aggregators and several:
            raise FedkrError(
                f"{type(self).__name__} can't update a {settings.aggregator}. "
                f"Pass --aggregator {self.aggregators[0]}."
            )

    def send(self) -> Mapping[str, ArrayLike]:
        """Arrays that go down beside the model, as the task's `received`, and are saved with it."""
        return {}

    def request(self, round: int) -> Request:
        try:
            sent = self._own_code(self.send)
            arrays = write_arrays(self.codec, sent, self.model, self.state.mean_inertia)
        except FedkrError as error:
            raise PlugInError(f"{type(self).__name__}.send: {error}") from None
        self.state.model_arrays = read_arrays(self.codec, arrays, {})
        by_cell = [
            own for own in self.state.model_arrays.values() if own.shape[:1] == (self.model.cells,)
        ]
        if by_cell and round == 1 and not self.task.overrides_assignment:
            note(
                f"{type(self).__name__} has further arrays for its clusters, but its task has no "
                "assign_rows, so the scores and predict go by the nearest centroid."
            )
        units_count = self.codec.is_coarse and self.settings.scale != "standard"
        if units_count and round == 1 and self.task.overrides_assignment:
            note(
                f"--codec {self.settings.codec} rounds all columns alike, which suits distances, "
                f"but {type(self).__name__} assigns rows by a rule of its own. If the columns "
                "differ much in scale, pass --scale standard or --codec float32."
            )
        return Request(round, arrays=arrays)

    def loss_names(self, round: int) -> tuple[str, ...]:
        return ("inertia", "objective") if self.task.overrides_objective else ("inertia",)

    def saved_model(self) -> SavedModel | None:
        if (saved := super().saved_model()) and self.task.overrides_assignment:
            about = {"strategy": type(self).__name__, "options": self.options.to_config()}
            saved = replace(saved, details=saved.details | {"assignment": about})
        return saved

    def _run_step(self, step: Callable[[Any], Sequence[ArrayLike]], given: Any) -> Matrices:
        found, wanted = self._own_code(step, given), [own.shape for own in self.model.sets]
        try:
            sets = [np.asarray(vectors, np.float64) for vectors in found]
        except (TypeError, ValueError):
            sets = []
        if (shapes := [v.shape for v in sets]) != wanted or not all(
            np.isfinite(v).all() for v in sets
        ):
            raise FedkrError(
                f"{type(self).__name__}.step gave no model in round {self.last_broadcast.round}. It must "
                f"return a list of finite arrays, one for each set, of shapes {wanted}, "
                f"and gave {'NaN or infinity' if shapes == wanted else shapes or repr(found)[:40]}."
            )
        return sets

    def _own_code(self, method: Callable[..., T], *given: Any) -> T:
        """A program gets the plug-in's error as it is, and the command line one line about it."""
        try:
            return method(*given)
        except Exception as error:
            vars(error)["in_plug_in"] = str(PlugInError.from_exception(type(self), error))
            raise


class ArrayStrategy(PlugInStrategy[Arrays | None]):
    """A strategy that reads each site's own arrays. A subclass sets `task` and writes `step`.

    >>> class StandStill(ArrayStrategy):
    ...     task = clients.ArrayTask
    ...
    ...     def step(self, replies):
    ...         return self.model.sets
    """

    @abstractmethod
    def step(self, replies: list[Arrays]) -> Sequence[ArrayLike]:
        """The next protocentroids, one array for each set. The replies come in a fixed order."""

    def reply_shapes(self) -> ReplyShapes:
        """A reply that lacks one of these arrays, or has another shape, is left out and named."""
        return {}

    def read_site_reply(self, body: Body, site: Site) -> Arrays | None:
        if not site.can_send:
            return None
        return read_arrays(self.codec, get_packed_arrays(body), self._own_code(self.reply_shapes))

    def combine(self, round: int, updates: Iterator[Arrays | None]) -> Matrices:
        replies = [reply for reply in updates if reply is not None]
        return self._run_step(self.step, replies) if replies else self.model.sets


class TotalStrategy(PlugInStrategy[QueryResult]):
    """A strategy that needs only the sum of the replies, and so runs under --secure too.

    With a `clients.RowTask` it also runs under --epsilon. `noise` then has the standard deviation
    of the noise in each array, and is otherwise 0 for each.

    >>> class Means(TotalStrategy):
    ...     task = clients.RowTask
    ...
    ...     def reply_shapes(self):
    ...         return {"sums": self.model.vectors.shape, "counts": (self.model.cells,)}
    ...
    ...     def step(self, total):
    ...         return [total["sums"] / total["counts"].clip(1)[:, None]]
    """

    query_type: ClassVar[type[TotalArrays]] = TotalArrays
    noise: dict[str, float]
    _told_of_failures = False

    def __init_subclass__(cls) -> None:
        by_row = getattr(getattr(cls, "task", None), "row_by_row", False)
        cls.query_type = RowArrays if by_row else TotalArrays

    @abstractmethod
    def reply_shapes(self) -> ReplyShapes:
        """The shape of each array of a reply, by name. A single number has the shape ()."""

    @abstractmethod
    def step(self, total: Arrays) -> Sequence[ArrayLike]:
        """The next protocentroids, one array for each set, from the sum of the replies."""

    def row_bounds(self) -> Mapping[str, float]:
        """Optional, for --epsilon: the Euclidean length of one row's part of an array, at most."""
        return {}

    def begin(self, grid: Grid) -> Matrices:
        model = Model.from_sets(super().begin(grid), self.settings.aggregator)
        rows = self.protection.start.rows_per_protocentroid(model)
        self.protection.site_aggregator.stand_ins.anchor.after_step(model, rows, lacks_sites=False)
        return model.sets

    def request(self, round: int) -> Request:
        request, given = super().request(round), self._own_code(self.reply_shapes)
        try:
            shapes = {name: np.empty(shape, "V0").shape for name, shape in given.items()}
        except (AttributeError, TypeError, ValueError):
            shapes = {}
        if not shapes or not all(isinstance(name, str) and name.isprintable() for name in shapes):
            raise FedkrError(
                f"{type(self).__name__}.reply_shapes must give a dict of names and shapes."
            )
        query = self.query_type(shapes, lambda clipping: self._trial(shapes, clipping))
        if isinstance(query, RowArrays):
            query = replace(query, stated_bounds=dict(self._own_code(self.row_bounds)))
            for name, bound in (query.stated_bounds or {}).items():
                if name not in shapes or not 0 < bound < np.inf:
                    raise FedkrError(
                        f"{type(self).__name__}.row_bounds gives {bound} for {name!r}. "
                        "It needs the names of reply_shapes, and lengths above 0."
                    )
        return replace(request, query=query)

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        found = self.round_total(updates)
        whole = self.active_round.total_result
        noise = whole.noise if whole else {}
        names = [name for name in found if name.startswith(REPLY_PREFIX)]
        self.noise = {name.removeprefix(REPLY_PREFIX): noise.get(name, 0.0) for name in names}
        total = {name.removeprefix(REPLY_PREFIX): found[name] for name in names}
        if not total:
            return self.model.sets
        stepped = Model.from_sets(self._run_step(self.step, total), self.settings.aggregator)
        return self.active_round.damp_step(stepped).sets

    def _trial(self, shapes: ReplyShapes, clipping: Clipping | None) -> list[Arrays]:
        """The task's replies on made-up rows about the centroids. They tell nothing of a site."""
        model, rng = (
            self.model,
            random_stream(self.settings.seed, "trial", self.last_broadcast.round),
        )
        directions = rng.normal(size=(_TRIAL_ROWS, model.features))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        length = clipping.length if clipping else np.sqrt(self.state.mean_inertia)
        x = model.compose(model.codes(rng.integers(model.cells, size=_TRIAL_ROWS)))
        x += directions * length * np.linspace(0.1, 2, _TRIAL_ROWS).clip(0, 1)[:, None]
        parts, failures, key = [], [], (self.settings.seed, "trial", self.last_broadcast.round)
        for rows in np.clip(x, *clipping.box)[:, None] if clipping else [x]:
            task = self.task.from_rows(rows, model, self.state.model_arrays, self.options, key)
            try:
                with np.errstate(all="ignore"):
                    parts.append(task.dry_run_reply(shapes, self.codec))
            except PlugInError as error:
                failures.append(error)
        made_up = "made-up rows" + ", given one at a time" * bool(clipping)
        if not parts:
            raise PlugInError(
                f"The strategy's own code fails on {made_up}: {failures[0]} Correct it."
            )
        if failures and not self._told_of_failures:
            self._told_of_failures = True
            note(
                f"The strategy's own code fails on {len(failures)} of {_TRIAL_ROWS} {made_up}: "
                f"{failures[0]} Each row on which it fails is left out of the run."
            )
        return parts
