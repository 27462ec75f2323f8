"""The client's half of a user's own strategy."""

from collections.abc import Mapping
from functools import cached_property

from numpy.typing import ArrayLike

from clients.task import Task
from fedkr.core.model import Array
from fedkr.errors import FedkrError
from fedkr.protocol.arrays import Arrays, read_arrays, write_arrays
from fedkr.protocol.body import Body


class ArrayTask(Task):
    """A task that replies with named arrays. A subclass writes `reply`.

    It can read `x`, `labels`, `codes`, `model`, `received`, `options`, `floor`, `round` and
    `rng()`. A client with fewer rows than its floor is not asked.

    >>> class CountRows(ArrayTask):
    ...     def reply(self):
    ...         return {"counts": numpy.bincount(self.labels, minlength=self.model.cells)}
    """

    def reply(self) -> Mapping[str, ArrayLike]:
        raise FedkrError(f"{type(self).__name__} has no method `reply`. Write one.")

    @cached_property
    def x(self) -> Array:
        """The client's rows, scaled, as rows × features."""
        return self.rows.take(slice(None))

    @cached_property
    def labels(self) -> Array:
        """Each row's cell."""
        return self.model.labels(self.codes)

    @cached_property
    def received(self) -> Arrays:
        """What the strategy's `send` gave for this round."""
        return read_arrays(self.codec, self.request.arrays, {})

    def update(self) -> Body:
        if self.rows.count < self.floor:
            return {}
        return write_arrays(self.codec, self.reply(), self.model, self.inertia / self.rows.count)
