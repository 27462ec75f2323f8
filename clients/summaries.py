"""Summing up a client's rows as means and counts, none from fewer rows than its floor."""

from dataclasses import dataclass

import numpy as np

from clients.floor import rows_that_count
from fedkr.core.lloyd import Updater
from fedkr.core.model import Codes, Model
from fedkr.core.search.rows import Rows
from fedkr.limits import Sizes
from fedkr.protocol.body import Body
from fedkr.protocol.codecs.base import Codec
from fedkr.protocol.summary import write_summary

_ITERATIONS = 10


@dataclass(frozen=True)
class Summariser:
    rows: Rows
    floor: int
    codec: Codec

    def kmeans(self, sizes: Sizes, rng: np.random.Generator) -> Body:
        from fedkr.core.starts.restarts import fit_model  # later rounds do without the kernels

        fit = fit_model(self.rows, self._capped(sizes), "sum", rng, max_iter=_ITERATIONS)
        return self.step(fit.model, fit.codes)

    def seed_and_step(self, sizes: Sizes, aggregator: str, rng: np.random.Generator) -> Body:
        from fedkr.core.starts.deepening import rescue
        from fedkr.core.starts.restarts import start_model

        model = start_model(self.rows, self._capped(sizes), aggregator, rng)
        model = rescue(self.rows, model, 0.0, rng)
        return self.step(model, self.rows.assign(model))

    def step(self, model: Model, codes: Codes, held: Model | None = None) -> Body:
        """Update the model once. Protocentroids with too few rows, or none, are left out."""
        rows, weights = self.rows, rows_that_count(model, codes, self.floor)
        if not weights.any() and held is None and model.cells > 1 and rows.count >= self.floor:
            # One mean of all the rows is better than silence.
            model = Model.of([rows.origin[None]])
            return self.step(model, rows.assign(model))
        if weights.any():
            model = Updater(rows, model, weights).update(model, codes)
        inertia = float((rows.distances(model, codes) * weights).sum())
        return write_summary(self.codec, model, codes[:, weights > 0], inertia, held)

    def _capped(self, sizes: Sizes) -> Sizes:
        """So that clusters can reach the floor."""
        return tuple(min(size, max(1, self.rows.count // self.floor)) for size in sizes)
