"""The matrix product of a strip of rows with the factors, in the registers of this processor.

BLAS first copies the rows into its own layout, which for 20 vectors takes a third of its time,
and it can't pick rows. These read them where they lie.

    factors  padded protocentroids × padded features  float32, as layout.py makes them
    scores   padded protocentroids × WIDTH            float32; a row of the strip in each lane
"""

from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.lanes import LLVM_VECTOR, N_LANES, broadcast, typed_intrinsic


def instruction_set() -> str:
    """The one that numba compiles for, which also keys its cache."""
    config: Any = numba.config
    features = config.CPU_FEATURES
    features = binding.get_host_cpu_features().flatten() if features is None else features
    known = {"+avx512f": "AVX-512", "+avx": "AVX2", "+sse2": "SSE"}
    return next((name for flag, name in known.items() if flag in features.split(",")), "NEON")


# Values in a register; rows to a block of sums, which fills three quarters of the registers;
# and protocentroids to a block of whole strips.
_SHAPES = {"AVX-512": (16, 8, 6), "AVX2": (8, 4, 3), "SSE": (4, 4, 1), "NEON": (4, 8, 3)}
_LANES, _ROWS, _ACROSS = _SHAPES[instruction_set()]
_ALONG = 3  # protocentroids to a block of rows
FACTOR_BLOCK = 6  # the factors are padded to a multiple, which suits every block
DOTS_AT_ONCE = 4  # protocentroids that `dots` takes
_REGISTER, _WORD = ir.VectorType(ir.FloatType(), _LANES), ir.IntType(32)
MIN_FEATURES_ALONG = 16  # for `multiply_along_rows` and `dots`


def suits_along(vectors: int, features: int) -> bool:
    """Along rows each score ends in a sum over a register. Across them the rows are transposed."""
    in_cache = vectors <= 32 or vectors * features <= 2**17
    return features >= max(MIN_FEATURES_ALONG, vectors) and in_cache


def addition_depth(features: int, along: bool) -> int:
    """The most that a term of a product passes through. `dots` goes along."""
    return features // _LANES + _LANES.bit_length() if along else features


class _Emitter:
    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder, self.whole = builder, context.get_value_type(types.intp)
        self.args = [
            context.make_array(kind)(context, builder, arg) if hasattr(kind, "ndim") else arg
            for kind, arg in zip(signature.args, args, strict=True)
        ]

    def plus(self, index: Any, step: int) -> Any:
        return self.builder.add(index, self.whole(step))

    def width(self, matrix: Any) -> Any:
        return self.builder.extract_value(matrix.shape, 1)

    def line(self, matrix: Any, index: Any) -> Any:
        return self.builder.gep(matrix.data, [self.builder.mul(index, self.width(matrix))])

    def item(self, array: Any, index: Any) -> Any:
        return self.builder.load(self.builder.gep(array.data, [index]))

    def place(self, line: Any, at: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(line, [at]), kind.as_pointer())

    def totals(self, count: int, kind: Any) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, kind(None)) for _ in range(count)]

    def add_product(self, total: Any, a: Any, b: Any) -> None:
        builder, fused = self.builder, ["contract"]
        builder.store(
            builder.fadd(builder.load(total), builder.fmul(a, b, "", fused), "", fused), total
        )

    def prefetch(self, line: Any, at: Any) -> None:
        byte = ir.IntType(8)
        hint = ir.FunctionType(ir.VoidType(), [byte.as_pointer(), _WORD, _WORD, _WORD])
        call = self.builder.module.declare_intrinsic("llvm.prefetch", [byte.as_pointer()], hint)
        self.builder.call(call, [self.place(line, at, byte), _WORD(0), _WORD(2), _WORD(1)])

    def dots(
        self, rows: list[Any], vectors: list[Any], features: Any, ahead: list[Any]
    ) -> list[Any]:
        """Each vector times each row, in that order. The rows `ahead` are fetched meanwhile."""
        builder, lanes = self.builder, self.whole(_LANES)
        totals = self.totals(len(rows) * len(vectors), _REGISTER)

        def step(at: Any, kept: Any = None) -> None:
            parts = [builder.load(self.place(v, at, _REGISTER), align=4) for v in vectors]
            if kept is not None:
                parts = [builder.select(kept, part, _REGISTER(None)) for part in parts]
            for r, row in enumerate(rows):
                values = builder.load(self.place(row, at, _REGISTER), align=4)
                for total, part in zip(totals[r :: len(rows)], parts, strict=True):
                    self.add_product(total, values, part)

        with cgutils.for_range(builder, builder.udiv(features, lanes)) as loop:
            step(at := builder.mul(loop.index, lanes))
            for row in ahead:
                self.prefetch(row, at)
        left = builder.trunc(builder.urem(features, lanes), _WORD)
        with builder.if_then(builder.icmp_unsigned("!=", left, _WORD(0))):
            # The last register overlaps the one before, so nothing past a row is read.
            numbers = ir.VectorType(_WORD, _LANES)
            from_end = numbers(list(range(_LANES))[::-1])
            kept = builder.icmp_unsigned("<", from_end, broadcast(builder, left, numbers))
            step(builder.sub(features, lanes), kept)
        return self._lane_sums([builder.load(total) for total in totals])

    def _lane_sums(self, registers: list[Any]) -> list[Any]:
        """Adding neighbours folds two registers into one, so all the sums share the work."""
        builder, count, numbers = self.builder, len(registers), ir.VectorType(_WORD, _LANES)
        sides = [numbers(list(range(side, 2 * _LANES, 2))) for side in (0, 1)]
        for _ in range(_LANES.bit_length() - 1):
            pairs = zip(registers[::2], [*registers[1::2], registers[-1]], strict=False)
            registers = [
                builder.fadd(*(builder.shuffle_vector(a, b, side) for side in sides))
                for a, b in pairs
            ]
        places = (divmod(at, _LANES) for at in range(count))
        return [builder.extract_element(registers[own], _WORD(lane)) for own, lane in places]

    def store_all(self, values: list[Any], line: Any, at: Any) -> None:
        kind = ir.VectorType(ir.FloatType(), len(values))
        joined = kind(None)
        for lane, value in enumerate(values):
            joined = self.builder.insert_element(joined, value, _WORD(lane))
        self.builder.store(joined, self.place(line, at, kind), align=4)


@typed_intrinsic
def prefetch(typing: Any, x: Any, row: Any) -> Any:
    """Ask for the start of a row that will soon be read."""

    def emit(context: Any, *given: Any) -> Any:
        e = _Emitter(context, *given)
        e.prefetch(e.line(*e.args), e.whole(0))
        return context.get_dummy_value()

    return types.none(x, types.intp), emit


@typed_intrinsic
def _along(
    typing: Any, x: Any, ids: Any, lane: Any, factors: Any, first: Any, ahead: Any, scores: Any
) -> Any:
    def emit(context: Any, *given: Any) -> Any:
        e = _Emitter(context, *given)
        x, ids, lane, factors, first, ahead, scores = e.args
        rows = [e.line(x, e.item(ids, e.plus(lane, r))) for r in range(_ROWS)]
        vectors = [e.line(factors, e.plus(first, c)) for c in range(_ALONG)]
        later = [e.line(x, e.item(ids, e.plus(ahead, r))) for r in range(_ROWS // 4)]
        sums = e.dots(rows, vectors, e.width(x), later)
        for c in range(_ALONG):
            e.store_all(sums[c * _ROWS :][:_ROWS], e.line(scores, e.plus(first, c)), lane)
        return context.get_dummy_value()

    return types.none(x, ids, types.intp, factors, types.intp, types.intp, scores), emit


@typed_intrinsic
def row_dot_products(
    typing: Any, x: Any, row: Any, ahead: Any, factors: Any, ids: Any, out: Any
) -> Any:
    """Fill `out` with one row of `x` times the TOGETHER factors in `ids`."""

    def emit(context: Any, *given: Any) -> Any:
        e = _Emitter(context, *given)
        x, row, ahead, factors, ids, out = e.args
        vectors = [e.line(factors, e.item(ids, e.whole(c))) for c in range(DOTS_AT_ONCE)]
        sums = e.dots([e.line(x, row)], vectors, e.width(x), [e.line(x, ahead)])
        e.store_all(sums, out.data, e.whole(0))
        return context.get_dummy_value()

    return types.none(x, types.intp, types.intp, factors, ids, out), emit


@typed_intrinsic
def _across(typing: Any, columns: Any, factors: Any, first: Any, scores: Any) -> Any:
    def emit(context: Any, builder: Any, *given: Any) -> Any:
        e = _Emitter(context, builder, *given)
        columns, factors, first, scores = e.args
        lines, start = [e.plus(first, c) for c in range(_ACROSS)], e.whole(0)
        totals, vectors = e.totals(_ACROSS, LLVM_VECTOR), [e.line(factors, line) for line in lines]
        with cgutils.for_range(builder, builder.extract_value(columns.shape, 0)) as loop:
            values = builder.load(e.place(e.line(columns, loop.index), start, LLVM_VECTOR), align=4)
            for total, vector in zip(totals, vectors, strict=True):
                factor = builder.load(builder.gep(vector, [loop.index]))
                e.add_product(total, values, broadcast(builder, factor, LLVM_VECTOR))
        for total, line in zip(totals, lines, strict=True):
            builder.store(
                builder.load(total), e.place(e.line(scores, line), start, LLVM_VECTOR), align=4
            )
        return context.get_dummy_value()

    return types.none(columns, factors, types.intp, scores), emit


@kernel(allocates=False)
def multiply_along_rows(x: Array, ids: Array, factors: Array, count: int, scores: Array) -> None:
    """Score the first WIDTH of `ids` (2 × WIDTH rows of `x`), with the first `count` factors."""
    for lane in range(0, N_LANES, _ROWS):
        for first in range(0, count, _ALONG):
            ahead = lane + _ROWS + min(first // _ALONG, 3) * (_ROWS // 4)
            _along(x, ids, lane, factors, first, ahead, scores)


@kernel(allocates=False)
def multiply_across_rows(columns: Array, factors: Array, count: int, scores: Array) -> None:
    """Score `columns` (features × WIDTH) with the first `count` factors."""
    for first in range(0, count, _ACROSS):
        _across(columns, factors, first, scores)
