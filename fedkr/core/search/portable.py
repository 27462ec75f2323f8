"""A back end in whole-array operations that NumPy and torch share. It compiles nothing."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fedkr.core.model import Array, Codes, Model
from fedkr.core.search.plan import plan_search, search_blocks
from fedkr.core.search.rows import Rows, members


class PortableRows(Rows):
    """Runs on NumPy. A subclass moves the arrays to another device.

    The rows go there once. After that only models, codes and sums cross.
    """

    chunk_values = 2**18
    has_float64 = True

    def put(self, values: Array) -> Any:
        return values

    def get(self, values: Any) -> Array:
        return values

    def cast(self, values: Any, wide: bool) -> Any:
        return values.astype(np.float64 if wide else np.float32)

    def search(self, model: Model) -> Codes:
        return search_blocks(self, model, self._nearest)

    def distances(self, model: Model, codes: Codes) -> Array:
        out, vectors = np.empty(self.count), self._floats(model.vectors)
        for span in self._spans(self.features):
            parts = self._parts(model, vectors, codes[:, span])
            gap = self._centred(span) - (_combined(model, parts) - self._frame[3])
            out[span] = self.get((gap * gap).sum(1))
        return out

    def move(self, sums: Array, weights: Array, which: Array, old: Codes, new: Codes) -> None:
        # A product with a table of signs, since a GPU's scattered adds come in no fixed order.
        lines, total = self.put(np.arange(len(sums), dtype=np.int32))[:, None], 0
        for span in self._spans(self.features + len(sums), len(which)):
            signs: Any = 0
            for into, out_of in zip(self.put(new[:, span]), self.put(old[:, span]), strict=True):
                signs = signs + self.cast(lines == into, True) - self.cast(lines == out_of, True)
            signs = signs * self._floats(weights[which[span]])
            total = total + signs @ self._centred(self.put(which[span]))
        if len(which):
            sums += self.get(total)

    def product_terms(
        self, model: Model, codes: Codes, which: int, weights: Array
    ) -> tuple[Array, Array]:
        vectors, above, below = self._floats(model.vectors), 0, 0
        lines = self.put(np.arange(model.sizes[which], dtype=np.int32))[:, None]
        for span in self._spans(self.features + len(lines)):
            parts = self._parts(model, vectors, codes[:, span])
            own, rest = parts.pop(which), _combined(model, parts)
            shares = self.cast(lines == self.put(codes[which, span]), True) * self._floats(
                weights[span]
            )
            residuals = self._centred(span) - (own * rest - self._frame[3])
            above, below = above + shares @ (rest * residuals), below + shares @ (rest * rest)
        return self.get(above).astype(np.float64), self.get(below).astype(np.float64)

    def _nearest(self, model: Model) -> Array:
        unit = float(self.radii.max(initial=0)) or 1.0
        radii = self.radii / unit
        plan, cells = plan_search(model, self.origin, unit), np.empty(self.count, np.int64)
        factors, table = (self.put(part.astype(np.float32)) for part in (plan.factors, plan.table))
        slack, heads, tails = (
            plan.slack(radii, radii),
            self.put(plan.heads),
            self.put(plan.tails),
        )
        for span in self._spans(self.features + model.cells):
            scores = self.cast(self._centred(span) / unit, False) @ factors.T
            scores = scores[:, heads].sum(1)[:, :, None] + (
                scores[:, tails].sum(1)[:, None] + table
            )
            scores = scores.reshape(len(scores), -1)
            best = scores.argmin(1)
            lowest = scores[self.put(np.arange(len(scores))), best]
            close = scores <= (lowest + self.put(slack[span].astype(np.float32)))[:, None]
            cells[span] = self.get(best)
            doubtful = np.flatnonzero(self.get(close.sum(1)) > 1)
            for row, rivals in zip(
                doubtful + span.start, self.get(close[self.put(doubtful)]), strict=True
            ):
                rivals = np.flatnonzero(rivals)  # near ties are measured, in float64
                gaps = model.compose(model.codes(rivals)) - self.take(slice(row, row + 1))
                cells[row] = rivals[(gaps * gaps).sum(axis=1).argmin()]
        return cells

    @cached_property
    def _frame(self) -> tuple[Any, Any, Any, Any]:
        """On the device: the data, the shift and gain that centre it, and the origin."""
        data, shift, gain = self.raw, self.shift + self.origin / self.gain, self.gain
        if not self.has_float64:  # centre first, while there are still digits to spare
            data = np.empty(self.raw.shape, np.float32)
            for span in self._spans(self.features):
                data[span] = self.take(span) - self.origin
            shift, gain = np.zeros(1), np.ones(1)
        return self.put(data), self._floats(shift), self._floats(gain), self._floats(self.origin)

    def _centred(self, which: Any) -> Any:
        data, shift, gain, _ = self._frame
        return (data[which] - shift) * gain

    def _parts(self, model: Model, vectors: Any, codes: Codes) -> list[Any]:
        return [vectors[lines] for lines in self.put(members(model, codes))]

    def _floats(self, values: Array) -> Any:
        return self.put(values.astype(np.float64 if self.has_float64 else np.float32))

    def _spans(self, width: int, count: int | None = None) -> Iterator[slice]:
        step, count = max(1, self.chunk_values // width), self.count if count is None else count
        return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _combined(model: Model, parts: list[Any]) -> Any:
    total = parts[0]
    for part in parts[1:]:
        total = total * part if model.multiplies else total + part
    return total
