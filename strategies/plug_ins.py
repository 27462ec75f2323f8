"""These base classes are the server's half of a user's own strategy.

An `ArrayStrategy` reads each site's reply, and a `TotalStrategy` only their sum.
docs/plug-ins.md is the guide to both.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from flwr.serverapp import Grid
from numpy.typing import ArrayLike

from fedkr.core.model import Array, Model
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

# The number of made-up rows on which the server tries a task. More find its faults and its longest
# part more surely, and take longer.
_N_MADE_UP_ROWS = 64
# Their distances from their centroids rise evenly between these multiples of a typical one, and are
# then cut off at 1. So about half of them lie at the full distance.
_MADE_UP_DISTANCE_RANGE = (0.1, 2)
# An error quotes this many characters of what a step returned in place of a model.
_MAX_QUOTED_CHARACTERS = 40


class PlugInStrategy(ClusteringStrategy[Update]):
    """Both kinds of plug-in get the start, codecs, scores, faults and checkpoints from here."""

    # The class of the clients' task.
    task: ClassVar[Any]
    # The aggregators whose models the plug-in's step can update.
    aggregators: ClassVar[tuple[str, ...]] = ("sum", "product")
    # Among how many sets `compare` shares out a budget.
    compare_sets: ClassVar[int] = 1
    # Which way the plug-in's own objective improves is not known.
    round_loss = None

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        may_have_several_sets = len(self.sizes) > 1 or settings.auto_sets
        if settings.aggregator not in self.aggregators and may_have_several_sets:
            raise FedkrError(
                f"{type(self).__name__} can't update a {settings.aggregator}. "
                f"Pass --aggregator {self.aggregators[0]}."
            )

    def send(self) -> Mapping[str, ArrayLike]:
        """Return any arrays that go down beside the model, and are saved with it.

        The task reads them as `received`.
        """
        return {}

    def request(self, round: int) -> Request:
        """Put the arrays of `send` into the round's request."""
        try:
            arrays = self._call_plug_in(self.send)
            packed_arrays = write_arrays(self.codec, arrays, self.model, self.state.mean_inertia)
        except FedkrError as error:
            raise PlugInError(f"{type(self).__name__}.send: {error}") from None

        # The model file gets the arrays as the sites decode them.
        self.state.model_arrays = read_arrays(self.codec, packed_arrays, {})
        if round == 1:
            self._warn_about_assignment()
        return Request(round, arrays=packed_arrays)

    def loss_names(self, round: int) -> tuple[str, ...]:
        """Have the sites report the inertia, and the task's own objective if it has one."""
        return ("inertia", "objective") if self.task.overrides_objective else ("inertia",)

    def saved_model(self) -> SavedModel | None:
        """Give the last broadcast for the model file, which names a plug-in that assigns rows."""
        saved = super().saved_model()
        if saved and self.task.overrides_assignment:
            assignment = {"strategy": type(self).__name__, "options": self.options.to_config()}
            saved = replace(saved, details=saved.details | {"assignment": assignment})
        return saved

    def _warn_about_assignment(self) -> None:
        """Tell the user where the way in which rows get their cells may not be what is meant."""
        name = type(self).__name__
        has_arrays_by_cell = any(
            array.shape[:1] == (self.model.cells,) for array in self.state.model_arrays.values()
        )
        if has_arrays_by_cell and not self.task.overrides_assignment:
            note(
                f"{name} has further arrays for its clusters, but its task has no "
                "assign_rows, so the scores and predict go by the nearest centroid."
            )

        rounds_unlike_columns_alike = self.codec.is_coarse and self.settings.scale != "standard"
        if rounds_unlike_columns_alike and self.task.overrides_assignment:
            note(
                f"--codec {self.settings.codec} rounds all columns alike, which suits distances, "
                f"but {name} assigns rows by a rule of its own. If the columns "
                "differ much in scale, pass --scale standard or --codec float32."
            )

    def _run_step(self, step: Callable[[Any], Sequence[ArrayLike]], argument: Any) -> Matrices:
        """Call the plug-in's step, and refuse anything but finite sets of the model's shapes."""
        returned = self._call_plug_in(step, argument)
        expected_shapes = [vectors.shape for vectors in self.model.sets]
        try:
            sets = [np.asarray(vectors, np.float64) for vectors in returned]
        except (TypeError, ValueError):
            sets = []

        shapes = [vectors.shape for vectors in sets]
        if shapes != expected_shapes:
            fault = str(shapes) if shapes else repr(returned)[:_MAX_QUOTED_CHARACTERS]
        elif not all(np.isfinite(vectors).all() for vectors in sets):
            fault = "NaN or infinity"
        else:
            return sets
        raise FedkrError(
            f"{type(self).__name__}.step gave no model in round {self.last_broadcast.round}. "
            "It must return a list of finite arrays, one for each set, of shapes "
            f"{expected_shapes}, and gave {fault}."
        )

    def _call_plug_in(self, method: Callable[..., T], *arguments: Any) -> T:
        """Call one of the user's methods, and mark any error as coming from the user's code.

        A program gets the error as it is, and the command line prints one line about it.
        """
        try:
            return method(*arguments)
        except Exception as error:
            vars(error)["in_plug_in"] = str(PlugInError.from_exception(type(self), error))
            raise


class ArrayStrategy(PlugInStrategy[Arrays | None]):
    """Derive from this class for a strategy that reads each site's own arrays.

    A subclass sets `task` and writes `step`.

    >>> class StandStill(ArrayStrategy):
    ...     task = clients.ArrayTask
    ...
    ...     def step(self, replies):
    ...         return self.model.sets
    """

    @abstractmethod
    def step(self, replies: list[Arrays]) -> Sequence[ArrayLike]:
        """Return the next protocentroids, as one array of shape (size, n_features) for each set.

        The replies come in a fixed order.
        """

    def reply_shapes(self) -> ReplyShapes:
        """Return the shape of each array that a reply must have, by name.

        This is optional. A reply that lacks one of these arrays, or has another shape, is left out
        and named.
        """
        return {}

    def read_site_reply(self, body: Body, site: Site) -> Arrays | None:
        """Decode a site's arrays, or return None for a site with too few rows to send any."""
        if not site.can_send:
            return None
        packed_arrays = get_packed_arrays(body)
        shapes = self._call_plug_in(self.reply_shapes)
        return read_arrays(self.codec, packed_arrays, shapes)

    def combine(self, round: int, updates: Iterator[Arrays | None]) -> Matrices:
        """Hand the replies to `step`, or keep the model if there are none."""
        replies = [reply for reply in updates if reply is not None]
        if not replies:
            return self.model.sets
        return self._run_step(self.step, replies)


class TotalStrategy(PlugInStrategy[QueryResult]):
    """Derive from this class for a strategy that needs only the sum of the replies.

    Such a strategy runs under --secure too, and with a `clients.RowTask` also under --epsilon.
    `noise` then has the standard deviation of the noise in each array, and is otherwise 0 for each.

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
    _has_warned_about_failures = False

    def __init_subclass__(cls) -> None:
        """Pick the query that suits the subclass's task, which decides whether noise is allowed."""
        task = getattr(cls, "task", None)
        is_row_by_row = getattr(task, "row_by_row", False)
        cls.query_type = RowArrays if is_row_by_row else TotalArrays

    @abstractmethod
    def reply_shapes(self) -> ReplyShapes:
        """Return the shape of each array of a reply, by name.

        A single number has the shape ().
        """

    @abstractmethod
    def step(self, total: Arrays) -> Sequence[ArrayLike]:
        """Return the next protocentroids, from the sum of the replies.

        They are one array of shape (size, n_features) for each set.
        """

    def row_bounds(self) -> Mapping[str, float]:
        """Return the greatest Euclidean length of one row's part of an array, by the array's name.

        This is optional, and for --epsilon. The lengths are in scaled units.
        """
        return {}

    def begin(self, grid: Grid) -> Matrices:
        """Find a k-means model for round 1, and keep it to damp steps by if a site is lost."""
        model = Model.from_sets(super().begin(grid), self.settings.aggregator)
        row_counts = self.protection.start.rows_per_protocentroid(model)
        anchor = self.protection.site_aggregator.stand_ins.anchor
        anchor.after_step(model, row_counts, lacks_sites=False)
        return model.sets

    def request(self, round: int) -> Request:
        """Ask for the total of the arrays that `reply_shapes` names."""
        request = super().request(round)
        shapes = self._checked_reply_shapes()
        query = self.query_type(shapes, lambda clipping: self._dry_run_task(shapes, clipping))
        if isinstance(query, RowArrays):
            query = replace(query, stated_bounds=self._checked_row_bounds(shapes))
        return replace(request, query=query)

    def combine(self, round: int, updates: Iterator[QueryResult]) -> Matrices:
        """Hand the sum of the replies to `step`, or keep the model if no step should follow."""
        values = self.round_total(updates)
        total_result = self.active_round.total_result
        noise_sds = total_result.noise if total_result else {}

        # The plug-in gets its own arrays alone, under its own names.
        self.noise = {}
        total = {}
        for field_name, array in values.items():
            if field_name.startswith(REPLY_PREFIX):
                name = field_name.removeprefix(REPLY_PREFIX)
                self.noise[name] = noise_sds.get(field_name, 0.0)
                total[name] = array
        if not total:
            return self.model.sets

        updated = Model.from_sets(self._run_step(self.step, total), self.settings.aggregator)
        return self.active_round.damp_step(updated).sets

    def _checked_reply_shapes(self) -> ReplyShapes:
        """Return the plug-in's `reply_shapes` as tuples, and refuse any that make no sense."""
        returned = self._call_plug_in(self.reply_shapes)
        try:
            # NumPy checks each shape, on an array whose items take no bytes.
            shapes = {name: np.empty(shape, "V0").shape for name, shape in returned.items()}
        except (AttributeError, TypeError, ValueError):
            shapes = {}

        has_good_names = all(isinstance(name, str) and name.isprintable() for name in shapes)
        if not shapes or not has_good_names:
            raise FedkrError(
                f"{type(self).__name__}.reply_shapes must give a dict of names and shapes."
            )
        return shapes

    def _checked_row_bounds(self, shapes: ReplyShapes) -> dict[str, float]:
        """Return the plug-in's `row_bounds`, and refuse an unknown name or a useless length."""
        bounds = dict(self._call_plug_in(self.row_bounds))
        for name, bound in bounds.items():
            if name not in shapes or not 0 < bound < np.inf:
                raise FedkrError(
                    f"{type(self).__name__}.row_bounds gives {bound} for {name!r}. "
                    "It needs the names of reply_shapes, and lengths above 0."
                )
        return bounds

    def _dry_run_task(self, shapes: ReplyShapes, clipping: Clipping | None) -> list[Arrays]:
        """Run the task at the server on made-up rows, and return its replies.

        The rows tell nothing of any site. With a `clipping`, as under --epsilon, they are held to
        its box and given one at a time, so that each reply is one row's part.
        """
        model = self.model
        rng_key = (self.settings.seed, "trial", self.last_broadcast.round)
        rng = random_stream(*rng_key)
        if clipping:
            x = _make_up_rows(model, clipping.length, rng)
            low, high = clipping.box
            batches = list(np.clip(x, low, high)[:, None])
            description = "made-up rows, given one at a time"
        else:
            batches = [_make_up_rows(model, np.sqrt(self.state.mean_inertia), rng)]
            description = "made-up rows"

        replies = []
        failures = []
        for rows in batches:
            task = self.task.from_rows(rows, model, self.state.model_arrays, self.options, rng_key)
            try:
                with np.errstate(all="ignore"):
                    replies.append(task.dry_run_reply(shapes, self.codec))
            except PlugInError as error:
                failures.append(error)

        if not replies:
            raise PlugInError(
                f"The strategy's own code fails on {description}: {failures[0]} Correct it."
            )
        if failures and not self._has_warned_about_failures:
            self._has_warned_about_failures = True
            note(
                f"The strategy's own code fails on {len(failures)} of {_N_MADE_UP_ROWS} "
                f"{description}: {failures[0]} Each row on which it fails is left out of the run."
            )
        return replies


def _make_up_rows(model: Model, max_distance: float, rng: np.random.Generator) -> Array:
    """Draw rows about random centroids, of shape (n_rows, n_features) and in scaled units."""
    directions = rng.normal(size=(_N_MADE_UP_ROWS, model.features))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    distance_shares = np.linspace(*_MADE_UP_DISTANCE_RANGE, _N_MADE_UP_ROWS).clip(0, 1)

    cells = rng.integers(model.cells, size=_N_MADE_UP_ROWS)
    x = model.compose(model.codes(cells))
    x += directions * max_distance * distance_shares[:, None]
    return x
