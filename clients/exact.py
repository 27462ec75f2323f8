"""A client of the `exact` strategy."""

from clients.task import Task
from fedkr.core.statistics import Tally, count_rows
from fedkr.protocol.body import Body
from fedkr.protocol.precision import residual_step
from fedkr.protocol.residuals import Residuals, set_of_round, write_residuals


class ExactTask(Task):
    def update(self) -> Body:
        rows, model, codes = self.rows, self.model, self.codes
        which = set_of_round(model, self.round) if model.multiplies else None
        weights = self.rows_that_count(model, codes, which)
        counts = count_rows(model.sizes, codes, weights)
        if which is not None:
            sums, pairs = rows.product_terms(model, codes, which, weights)
        else:
            statistics = Tally(rows, len(model.vectors), weights).statistics(model, codes, counts)
            sums, pairs = statistics.residuals, statistics.pairs
        part = Residuals(sums, counts, count_rows(model.sizes, codes) - counts, pairs)
        step = residual_step(self.inertia, model)
        return write_residuals(self.codec, model, self.round, part, step)
