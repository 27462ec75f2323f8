"""Provide the site's half of a plug-in, which is a user's own strategy."""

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

_ROUNDING_HINT = " If the codec has rounded an array that must be exact, send it as Exact(array)."


class ArrayTask(Task):
    """An array task is what a plug-in runs at each site. It replies with named arrays.

    A subclass writes `reply`, and may write `assign_rows` and `total_objective`. They can read:

    - `x`: the site's rows in scaled units, with shape (n_rows, n_features).
    - `labels` and `codes`: each row's cell, and its index in each set.
    - `model`: the broadcast.
    - `received`: the arrays that the strategy's `send` returned.
    - `options` and `round`: the strategy's own options, and the round's number.
    - `rng()`: a generator that is fixed by the seed, the site and the round.
    - `floor`: the site's minimum size, `--min-cluster-size`.

    A site with fewer rows than its `floor` is not asked. Beyond that, keeping the minimum size is
    up to the task. A task must keep nothing between rounds, since a deployed site may be a new
    process for each message.

    >>> class CountRows(ArrayTask):
    ...     def reply(self):
    ...         return {"counts": numpy.bincount(self.labels, minlength=self.model.cells)}
    """

    drops_small_clusters = False
    # Whether the subclass has its own `assign_rows`, and its own `total_objective`.
    overrides_assignment: ClassVar[bool] = False
    overrides_objective: ClassVar[bool] = False

    _plug_in_error_hint = ""  # follows the text of an error in the plug-in's code
    _is_in_assign_rows = False

    def __init_subclass__(cls) -> None:
        cls.overrides_assignment = cls.assign_rows is not ArrayTask.assign_rows
        cls.overrides_objective = cls.total_objective is not ArrayTask.total_objective

    # What a plug-in writes.

    def reply(self) -> Mapping[str, ArrayLike]:
        """Return what the site tells the server this round: finite arrays or numbers, by name.

        Every subclass must write this.
        """
        raise FedkrError("it has no method `reply`. Write one.")

    def assign_rows(self) -> ArrayLike:
        """Return each row's cell, as whole numbers with shape (n_rows,).

        This is optional, and gives the nearest cell by default. `labels`, `codes`, the scores and
        `predict` follow it, so it can't read `labels` or `codes` itself.
        """
        return self.model.labels(self.nearest_codes)

    def total_objective(self) -> float:
        """Return the method's own objective, summed over the rows, for rounds.csv.

        This is optional, and gives the inertia by default.
        """
        return self.inertia

    # What a plug-in reads, beside what every task has.

    @cached_property
    def x(self) -> Array:
        """Return the site's rows in scaled units, with shape (n_rows, n_features)."""
        return self.rows.take(slice(None))

    @cached_property
    def labels(self) -> Array:
        """Return each row's cell, with shape (n_rows,)."""
        return self.model.labels(self.codes)

    @cached_property
    def codes(self) -> Codes:
        """Return each row's index in each set, with shape (n_sets, n_rows)."""
        if not (self.overrides_assignment and len(self.x)):
            return self.nearest_codes
        with self._running_plug_in_code():
            labels = self._call_assign_rows()
        return self.model.codes(labels.astype(np.int64))

    @cached_property
    def floor(self) -> int:
        """Return the site's minimum size: its `--min-cluster-size`, or the run's if higher."""
        return self.min_cluster_size

    # What fedkr calls.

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
        """Make a task that knows nothing but the rows `x` and its own copy of the broadcast.

        `x` is in scaled units, with shape (n_rows, n_features). `seed_key` has the seed, the site's
        name and the round. `nearest` has the codes of the rows' nearest cells, if they are known.
        The task's `floor` is 1.
        """
        task = cls.__new__(cls)
        task.x = np.array(x, np.float64)
        task.model = model.replace(model.vectors.copy())
        task.received = {name: values.copy() for name, values in received.items()}
        task.options = options
        task.min_cluster_size = 1
        task.seed_key = seed_key
        task.round = seed_key[-1]
        task.nearest_codes = NumpyRows(x).assign(model) if nearest is None else nearest.copy()
        return task

    def check_request(self) -> None:
        """Refuse a request that holds no model."""
        if not self.n_set_matrices:
            raise BadMessage("it holds no model")
        self._prepare_rounding_hint(self.codec)

    @cached_property
    def loss_names(self) -> tuple[str, ...]:
        """Name the losses that the site reports: the inertia, and the task's objective if any."""
        return ("inertia", "objective") if self.overrides_objective else ("inertia",)

    def total_loss(self, name: str) -> float:
        """Sum one of `loss_names` over the rows. The objective is 0 with fewer than `floor`."""
        if name == "inertia":
            return self.inertia
        if len(self.x) < self.min_cluster_size:
            return 0.0
        with self._running_plug_in_code():
            total = np.asarray(self.total_objective(), np.float64)
            if total.shape or not np.isfinite(total):
                raise FedkrError("total_objective must give one finite number, for all the rows.")
            return float(total)

    def reply_arrays(self, shapes: ReplyShapes) -> Arrays:
        """Return the arrays of `reply` that `shapes` names, as floats, once they are checked.

        There are none at a site with fewer rows than its `floor`.
        """
        if len(self.x) < self.min_cluster_size:
            return {}
        with self._running_plug_in_code():
            arrays = validate_arrays(self.reply(), shapes)
            return {name: np.array(arrays[name], np.float64) for name in shapes}

    def reply_body(self, shapes: ReplyShapes) -> Body:
        """Pack the arrays of `reply` as an open run sends them: those in `shapes`, or else all.

        There are none at a site with fewer rows than its `floor`.
        """
        if self.rows.count < self.min_cluster_size:
            return {}
        mean_inertia = self.steering_inertia / self.rows.count
        with self._running_plug_in_code():
            arrays = self.reply()
            validate_arrays(arrays, shapes)
            if shapes:
                arrays = {name: arrays[name] for name in shapes}
            return write_arrays(self.codec, arrays, self.model, mean_inertia)

    def default_reply(self) -> Body:
        """Pack all the arrays of `reply`, for a model that comes with no query."""
        return self.reply_body({})

    def dry_run_reply(self, shapes: ReplyShapes, codec: Codec) -> Arrays:
        """Run each of the plug-in's methods, for a server that tries the task on made-up rows."""
        self._prepare_rounding_hint(codec)
        self.labels  # noqa: B018 (this runs the plug-in's assignment)
        if self.overrides_objective:
            self.total_loss("objective")
        return self.reply_arrays(shapes)

    def _call_assign_rows(self) -> Array:
        """Return the cells that the plug-in gives the rows, once they are checked."""
        if self._is_in_assign_rows:
            raise FedkrError("assign_rows can't read labels or codes, which follow from it.")
        self._is_in_assign_rows = True
        try:
            labels = np.asarray(self.assign_rows())
            n_cells = self.model.cells
        finally:
            self._is_in_assign_rows = False

        is_one_integer_a_row = labels.shape == self.x.shape[:1] and labels.dtype.kind in "iu"
        if not (is_one_integer_a_row and 0 <= labels.min() <= labels.max() < n_cells):
            raise FedkrError(f"assign_rows must give each row a whole number under {n_cells}.")
        return labels

    def _prepare_rounding_hint(self, codec: Codec) -> None:
        """Have errors point to `Exact`, if the codec may have rounded an array that came."""
        if any(values.ndim > 1 for values in self.received.values()) and codec.is_coarse:
            self._plug_in_error_hint = _ROUNDING_HINT

    @contextmanager
    def _running_plug_in_code(self) -> Iterator[None]:
        """Turn whatever is raised, an exit too, into a PlugInError that names the line."""
        try:
            yield
        except PlugInError:
            raise
        except (Exception, SystemExit) as error:
            hint = self._plug_in_error_hint
            raise PlugInError.from_exception(type(self), error, hint) from error


class RowTask(ArrayTask):
    """A row task is an `ArrayTask` whose reply is a sum of one part for each row.

    So it runs under `--epsilon` too. There `reply` is called for one row at a time, and the site
    clips each part and adds the noise. A part that fails, or is not finite, counts as zero. A task
    must keep nothing from one row for another, which would void the guarantee.

    >>> class SumRows(RowTask):
    ...     def reply(self):
    ...         members = numpy.eye(self.model.cells)[self.labels]
    ...         return {"sums": members.T @ self.x, "counts": members.sum(axis=0)}
    """

    row_by_row: ClassVar[bool] = True
