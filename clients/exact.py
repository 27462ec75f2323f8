"""A client of the `exact` strategy."""

from functools import cached_property

from clients.floor import rows_that_count
from clients.task import Task
from fedkr.core.model import Array
from fedkr.core.pieces import cut_into_pieces
from fedkr.protocol.body import Body
from fedkr.protocol.pieces import write_pieces
from fedkr.protocol.precision import residual_step
from fedkr.protocol.residuals import Residuals, only_set, write_residuals


class ExactTask(Task):
    def update(self) -> Body:
        model = self.model
        which = only_set(model, self.round)
        if self.request.pieces is None:
            if which is None:
                return self._residuals(self.counted, self._one_pass[0])
            return self._residuals(rows_that_count(model, self.codes, self.floor, which))
        pieces, described = cut_into_pieces(
            self.rows, model, self.codes, self.floor, self.request.pieces, self.rng()
        )
        # The server can subtract the described rows, so the others keep the floor alone.
        weights = described + rows_that_count(model, self.codes, self.floor, which, ~described)
        return self._residuals(weights) | write_pieces(self.codec, pieces, self.inertia)

    @cached_property
    def distances(self) -> Array:
        if self.takes_part and self.request.pieces is None and not self.model.multiplies:
            return self._one_pass[1]
        return super().distances

    @cached_property
    def _one_pass(self) -> tuple[Array, Array]:
        return self.rows.residuals(self.model, self.codes, self.counted)

    def _residuals(self, weights: Array, sums: Array | None = None) -> Body:
        part = Residuals.of(self.rows, self.model, self.codes, self.round, weights, sums)
        step = residual_step(self.inertia, self.model)
        return write_residuals(self.codec, self.model, self.round, part, step)
