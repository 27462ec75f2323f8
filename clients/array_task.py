"""The client's half of a user's own strategy."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from clients.task import Task
from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.numpy_rows import NumpyRows
from fedkr.errors import FedkrError, PlugInError
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.named_arrays import Arrays, ReplyShapes, validate_arrays, write_arrays

_ROUNDED = " If the codec has rounded an array that must be exact, send it as Exact(array)."


class ArrayTask(Task):
    """A task that replies with named arrays. A subclass writes `reply`.

    It can read `x`, `labels`, `codes`, `model`, `received`, `options`, `floor`, `round` and
    `rng()`. A client with fewer rows than its floor is not asked.

    >>> class CountRows(ArrayTask):
    ...     def reply(self):
    ...         return {"counts": numpy.bincount(self.labels, minlength=self.model.cells)}
    """

    drops_small_clusters = False
    overrides_assignment: ClassVar[bool] = False
    overrides_objective: ClassVar[bool] = False
    _hint, _assigning = "", False

    def __init_subclass__(cls) -> None:
        cls.overrides_assignment = cls.assign_rows is not ArrayTask.assign_rows
        cls.overrides_objective = cls.total_objective is not ArrayTask.total_objective

    def reply(self) -> Mapping[str, ArrayLike]:
        """What the site tells the server this round: arrays or numbers, by name."""
        raise FedkrError("it has no method `reply`. Write one.")

    def assign_rows(self) -> ArrayLike:
        """Optional: each row's cell, in place of the nearest. Scores and `predict` then use it."""
        return self.model.labels(self.nearest_codes)

    def total_objective(self) -> float:
        """Optional: the method's own objective, summed over the rows, for rounds.csv."""
        return self.inertia

    @cached_property
    def floor(self) -> int:
        """The site's --min-cluster-size, under the name by which plug-ins know it."""
        return self.min_cluster_size

    @classmethod
    def from_rows(
        cls,
        x: Array,
        model: Model,
        received: Arrays,
        options: Any,
        seed_key: tuple[int, str, int] = (0, "", 1),
        nearest: Codes | None = None,
    ) -> Self:
        """A task that knows nothing but the rows `x` and its own copy of the broadcast."""
        task = cls.__new__(cls)
        task.x, task.model = np.array(x, np.float64), model.replace(model.vectors.copy())
        task.received = {name: values.copy() for name, values in received.items()}
        task.options, task.min_cluster_size, task.seed_key, task.round = (
            options,
            1,
            seed_key,
            seed_key[-1],
        )
        task.nearest_codes = NumpyRows(x).assign(model) if nearest is None else nearest.copy()
        return task

    @cached_property
    def x(self) -> Array:
        """The client's rows, scaled, as rows × features."""
        return self.rows.take(slice(None))

    @cached_property
    def labels(self) -> Array:
        """Each row's cell."""
        return self.model.labels(self.codes)

    @cached_property
    def codes(self) -> Codes:
        if not (self.overrides_assignment and len(self.x)):
            return self.nearest_codes
        with self._own_code():
            if self._assigning:
                raise FedkrError("assign_rows can't read labels or codes, which follow from it.")
            self._assigning = True
            try:
                cells, most = np.asarray(self.assign_rows()), self.model.cells
            finally:
                self._assigning = False
            whole = cells.shape == self.x.shape[:1] and cells.dtype.kind in "iu"
            if not (whole and 0 <= cells.min() <= cells.max() < most):
                raise FedkrError(f"assign_rows must give each row a whole number under {most}.")
        return self.model.codes(cells.astype(np.int64))

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        return ("inertia", "objective") if self.overrides_objective else ("inertia",)

    def total_loss(self, name: str) -> float:
        if name == "inertia":
            return self.inertia
        if len(self.x) < self.min_cluster_size:
            return 0.0
        with self._own_code():
            total = np.asarray(self.total_objective(), np.float64)
            if total.shape or not np.isfinite(total):
                raise FedkrError("total_objective must give one finite number, for all the rows.")
            return float(total)

    def check_request(self) -> None:
        if not self.n_set_matrices:
            raise BadMessage("it holds no model")
        self._mind(self.codec)

    def dry_run_reply(self, shapes: ReplyShapes, codec: Codec) -> Arrays:
        """For the server, which tries a task on made-up rows."""
        self._mind(codec)
        self.labels  # noqa: B018 (this runs the plug-in's assignment)
        if self.overrides_objective:
            self.total_loss("objective")
        return self.reply_arrays(shapes)

    def _mind(self, codec: Codec) -> None:
        if any(own.ndim > 1 for own in self.received.values()) and codec.is_coarse:
            self._hint = _ROUNDED

    def reply_arrays(self, shapes: ReplyShapes) -> Arrays:
        """The reply, which must have these `shapes`. It is empty under the site's floor."""
        if len(self.x) < self.min_cluster_size:
            return {}
        with self._own_code():
            found = validate_arrays(self.reply(), shapes)
            return {name: np.array(found[name], np.float64) for name in shapes}

    def default_reply(self) -> Body:
        return self.reply_body({})

    def reply_body(self, shapes: ReplyShapes) -> Body:
        """The reply as an open run sends it."""
        if self.rows.count < self.min_cluster_size:
            return {}
        spread = self.steering_inertia / self.rows.count
        with self._own_code():
            validate_arrays(found := self.reply(), shapes)
            told = {name: found[name] for name in shapes} or found
            return write_arrays(self.codec, told, self.model, spread)

    @contextmanager
    def _own_code(self) -> Iterator[None]:
        try:
            yield
        except PlugInError:
            raise
        except (Exception, SystemExit) as error:
            raise PlugInError.from_exception(type(self), error, self._hint) from error


class RowTask(ArrayTask):
    """An `ArrayTask` whose reply is a sum of one part for each row. It runs under --epsilon too.

    There `reply` is called for one row at a time, and the site clips each part and adds the noise.
    A part that fails, or is not finite, counts as zero.

    >>> class SumRows(RowTask):
    ...     def reply(self):
    ...         members = numpy.eye(self.model.cells)[self.labels]
    ...         return {"sums": members.T @ self.x, "counts": members.sum(axis=0)}
    """

    row_by_row: ClassVar[bool] = True
