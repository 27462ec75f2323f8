"""A back end in NumPy alone. It compiles nothing."""

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.blocks import heads_and_tails, search_blocks
from fedkr.core.search.rows import Rows, protocentroid_indices

_ROUNDING = 8 * float(np.finfo(np.float64).eps)  # for each term of a score


class NumpyRows(Rows):
    def search_exactly(self, model: Model) -> Codes:
        return search_blocks(self, model, self._nearest)

    def distances(self, model: Model, codes: Codes) -> Array:
        out = np.empty(self.count)
        for span in self.spans():
            gap = self.take(span) - model.compose(codes[:, span])
            out[span] = (gap * gap).sum(axis=1)
        return out

    def residual_sums(self, model: Model, codes: Codes, weights: Array) -> tuple[Array, Array]:
        sums, lines = np.zeros(model.vectors.shape), np.arange(len(model.vectors))[:, None, None]
        for span in self.spans(self.features + len(sums) * len(codes)):
            shares = (lines == protocentroid_indices(model, codes[:, span])).sum(axis=1) * weights[
                span
            ]
            sums += shares @ (self.take(span) - model.compose(codes[:, span]))
        return sums, self.distances(model, codes)

    def transfer_between_sums(
        self, sums: Array, weights: Array, which: Array, old: Codes, new: Codes
    ) -> None:
        lines = np.arange(len(sums))[:, None, None]
        for span in self.spans(self.features + len(sums) * len(new), len(which)):
            signs = (lines == new[:, span]).sum(axis=1) - (lines == old[:, span]).sum(axis=1)
            sums += (signs * weights[which[span]]) @ (self.take(which[span]) - self.origin)

    def product_terms(
        self, model: Model, codes: Codes, which: int, weights: Array
    ) -> tuple[Array, Array]:
        above, below = np.zeros((2, *model.sets[which].shape))
        for span in self.spans(self.features + len(above)):
            own, rest = codes[which, span], model.compose(codes[:, span], skip=which)
            shares = (np.arange(len(above))[:, None] == own) * weights[span]
            above += shares @ (rest * (self.take(span) - model.sets[which][own] * rest))
            below += shares @ (rest * rest)
        return above, below

    def _nearest(self, model: Model) -> Array:
        (centre, vectors), (heads, tails) = (
            model.centre_and_deviations(),
            heads_and_tails(model.sizes),
        )
        left, right = vectors[heads].sum(axis=0), vectors[tails].sum(axis=0)
        table = 2 * left @ right.T + (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1)
        reach = len(model.sizes) * np.linalg.norm(vectors, axis=1).max()
        cells, terms = np.empty(self.count, np.int64), self.features + len(model.sizes)
        for span in self.spans(self.features + model.cells):
            own = (x := self.take(span) - centre) @ (-2 * vectors.T)
            scores = own[:, heads].sum(axis=1)[:, :, None] + own[:, tails].sum(axis=1)[:, None]
            scores = (scores + table).reshape(len(x), -1)
            slack = _ROUNDING * terms * reach * (np.linalg.norm(x, axis=1) + reach)
            close = scores <= (scores.min(axis=1) + slack)[:, None]
            cells[span] = scores.argmin(axis=1)
            for at in np.flatnonzero(close.sum(axis=1) > 1):  # near ties are measured
                row, rivals = span.start + at, np.flatnonzero(close[at])
                gaps = model.compose(model.codes(rivals)) - self.take(slice(row, row + 1))
                cells[row] = rivals[(gaps * gaps).sum(axis=1).argmin()]
        return cells
