"""A client of the `exact` strategy."""

from clients.floor import rows_that_count
from clients.task import Task
from fedkr.core.statistics import RowSums, count_rows
from fedkr.protocol.body import Body
from fedkr.protocol.precision import residual_step
from fedkr.protocol.residuals import Residuals, set_of_round, write_residuals


class ExactTask(Task):
    def update(self) -> Body:
        rows, model, codes = self.rows, self.model, self.codes
        which = set_of_round(model, self.round) if model.multiplies else None
        weights = rows_that_count(model, codes, self.floor, which)
        counts = count_rows(model.sizes, codes, weights)
        if which is not None:
            sums, pairs = rows.product_terms(model, codes, which, weights)
        else:
            statistics = RowSums(rows, len(model.vectors), weights).statistics(model, codes, counts)
            sums, pairs = statistics.residuals, statistics.pairs
        part = Residuals(sums, counts, count_rows(model.sizes, codes) - counts, pairs)
        step = residual_step(self.inertia, model)
        return write_residuals(self.codec, model, self.round, part, step)
