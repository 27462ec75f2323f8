"""A client of the `exact` strategy."""

import numpy as np

from clients.floor import rows_that_count
from clients.task import Task
from fedkr.core.model import Array
from fedkr.core.pieces import cut_into_pieces
from fedkr.protocol.body import Body
from fedkr.protocol.pieces import write_pieces
from fedkr.protocol.precision import residual_step
from fedkr.protocol.residuals import Residuals, set_of_round, write_residuals


class ExactTask(Task):
    def update(self) -> Body:
        if self.request.pieces is None:
            return self._residuals(np.zeros(self.rows.count, bool))
        pieces, described = cut_into_pieces(
            self.rows, self.model, self.codes, self.floor, self.request.pieces, self.rng()
        )
        return self._residuals(described) | write_pieces(self.codec, pieces, self.inertia)

    def _residuals(self, described: Array) -> Body:
        """The server can subtract the `described` rows, so the others keep the floor alone."""
        rows, model, codes = self.rows, self.model, self.codes
        which = set_of_round(model, self.round) if model.multiplies else None
        weights = described + rows_that_count(model, codes, self.floor, which, ~described)
        part = Residuals.of(rows, model, codes, self.round, weights)
        step = residual_step(self.inertia, model)
        return write_residuals(self.codec, model, self.round, part, step)
