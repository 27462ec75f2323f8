"""Multiply a strip of rows with the factors, in the registers of this processor.

BLAS first copies the rows into its own layout, which for 20 vectors takes a third of its time,
and it can't pick rows. These kernels read the rows where they lie.

The product has two forms. *Along* the rows, a register holds neighbouring features of one row, and
each score ends in a sum over a register. *Across* the rows, a register holds one feature of
several rows, so the rows must be transposed first. Both take these float32 arrays:

    factors  (n_padded_protocentroids, n_padded_features)  as score_layout.py makes them
    scores   (n_padded_protocentroids, N_LANES)            filled; a lane is a row of the strip

lanes.py explains intrinsics.
"""

from typing import Any, NamedTuple

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.lanes import LLVM_VECTOR, N_LANES, broadcast, typed_intrinsic


def instruction_set() -> str:
    """Return the name of the instruction set that numba compiles for, which also keys its cache."""
    config: Any = numba.config
    cpu_features = config.CPU_FEATURES
    if cpu_features is None:
        cpu_features = binding.get_host_cpu_features().flatten()
    flags = cpu_features.split(",")
    for flag, name in {"+avx512f": "AVX-512", "+avx": "AVX2", "+sse2": "SSE"}.items():
        if flag in flags:
            return name
    return "NEON"


class _BlockSizes(NamedTuple):
    """A block of the product is sized so that its running sums stay in the registers."""

    register_values: int  # float32 values in a register
    rows_along: int  # rows in a block along the rows, whose sums fill 3/4 of the registers
    factors_across: int  # protocentroids in a block across the rows, which takes a whole strip


_BLOCK_SIZES = {
    "AVX-512": _BlockSizes(register_values=16, rows_along=8, factors_across=6),
    "AVX2": _BlockSizes(register_values=8, rows_along=4, factors_across=3),
    "SSE": _BlockSizes(register_values=4, rows_along=4, factors_across=1),
    "NEON": _BlockSizes(register_values=4, rows_along=8, factors_across=3),
}
_REGISTER_VALUES, _ROWS_ALONG, _FACTORS_ACROSS = _BLOCK_SIZES[instruction_set()]
_FACTORS_ALONG = 3  # protocentroids in a block along the rows, on every instruction set
FACTOR_BLOCK = 6  # the factors are padded to a multiple of this, which every block's size divides
DOTS_AT_ONCE = 4  # protocentroids in a call of `row_dot_products`, which share each load of the row

# A product along the rows reads whole registers, and the widest holds this many features.
MIN_FEATURES_ALONG = 16
# Along the rows, the factors are read again for each block of rows, so they should stay in the
# cache. They count as doing so if they are within either limit.
_MAX_CACHED_FACTORS = 32
_MAX_CACHED_VALUES = 2**17

_REGISTER = ir.VectorType(ir.FloatType(), _REGISTER_VALUES)
_INT32 = ir.IntType(32)
_INT32_REGISTER = ir.VectorType(_INT32, _REGISTER_VALUES)


def suits_along(n_factors: int, n_features: int) -> bool:
    """Return whether to multiply along the rows, and not across them, for factors of this shape."""
    stays_in_cache = (
        n_factors <= _MAX_CACHED_FACTORS or n_factors * n_features <= _MAX_CACHED_VALUES
    )
    return n_features >= max(MIN_FEATURES_ALONG, n_factors) and stays_in_cache


def addition_depth(n_features: int, along_rows: bool) -> int:
    """Return the most additions that a term of a dot product passes through, to bound its error.

    `row_dot_products` always goes along the rows.
    """
    if along_rows:
        return n_features // _REGISTER_VALUES + _REGISTER_VALUES.bit_length()
    return n_features


@kernel(allocates=False)
def multiply_along_rows(
    x: Array, row_indices: Array, factors: Array, n_factors: int, scores: Array
) -> None:
    """Score a strip of the float32 rows `x` with the first `n_factors` factors.

    `row_indices` has shape (2 * N_LANES,). Its first half picks the strip, and its second half the
    rows that come next, which are only prefetched.
    """
    for lane in range(0, N_LANES, _ROWS_ALONG):
        for first_factor in range(0, n_factors, _FACTORS_ALONG):
            # The first four blocks of factors each prefetch a quarter of the next block of rows.
            quarter = min(first_factor // _FACTORS_ALONG, 3)
            lane_ahead = lane + _ROWS_ALONG + quarter * (_ROWS_ALONG // 4)
            _block_along(x, row_indices, lane, factors, first_factor, lane_ahead, scores)


@kernel(allocates=False)
def multiply_across_rows(columns: Array, factors: Array, n_factors: int, scores: Array) -> None:
    """Score a transposed strip, of shape (n_features, N_LANES), with the first `n_factors`."""
    for first_factor in range(0, n_factors, _FACTORS_ACROSS):
        _block_across(columns, factors, first_factor, scores)


@typed_intrinsic
def row_dot_products(
    typing_context: Any, x: Any, row: Any, row_ahead: Any, factors: Any, indices: Any, out: Any
) -> Any:
    """Fill `out` with one row of `x` times each of the DOTS_AT_ONCE factors that `indices` picks.

    Row `row_ahead` is prefetched meanwhile.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emitter = _Emitter(context, builder, signature, args)
        x, row, row_ahead, factors, indices, out = emitter.args
        picked_factors = [
            emitter.row(factors, emitter.item(indices, emitter.intp(i)))
            for i in range(DOTS_AT_ONCE)
        ]
        products = emitter.dot_products(
            [emitter.row(x, row)], picked_factors, emitter.width(x), [emitter.row(x, row_ahead)]
        )
        emitter.store_all(products, out.data, emitter.intp(0))
        return context.get_dummy_value()

    return types.none(x, types.intp, types.intp, factors, indices, out), emit


@typed_intrinsic
def prefetch(typing_context: Any, x: Any, row: Any) -> Any:
    """Ask the processor to fetch the start of a row of `x` that will soon be read."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emitter = _Emitter(context, builder, signature, args)
        x, row = emitter.args
        emitter.prefetch(emitter.row(x, row), emitter.intp(0))
        return context.get_dummy_value()

    return types.none(x, types.intp), emit


@typed_intrinsic
def _block_along(
    typing_context: Any,
    x: Any,
    row_indices: Any,
    lane: Any,
    factors: Any,
    first_factor: Any,
    lane_ahead: Any,
    scores: Any,
) -> Any:
    """Score the _ROWS_ALONG rows from `lane` on, with _FACTORS_ALONG factors.

    A quarter as many rows, from `lane_ahead` on, are prefetched meanwhile.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emitter = _Emitter(context, builder, signature, args)
        x, row_indices, lane, factors, first_factor, lane_ahead, scores = emitter.args

        def rows_from(first_lane: Any, n_rows: int) -> list[Any]:
            return [
                emitter.row(x, emitter.item(row_indices, emitter.plus(first_lane, i)))
                for i in range(n_rows)
            ]

        block_rows = rows_from(lane, _ROWS_ALONG)
        block_factors = [
            emitter.row(factors, emitter.plus(first_factor, i)) for i in range(_FACTORS_ALONG)
        ]
        rows_ahead = rows_from(lane_ahead, _ROWS_ALONG // 4)
        products = emitter.dot_products(block_rows, block_factors, emitter.width(x), rows_ahead)
        for i in range(_FACTORS_ALONG):
            factor_scores = emitter.row(scores, emitter.plus(first_factor, i))
            factor_products = products[i * _ROWS_ALONG : (i + 1) * _ROWS_ALONG]
            emitter.store_all(factor_products, factor_scores, lane)
        return context.get_dummy_value()

    return types.none(x, row_indices, types.intp, factors, types.intp, types.intp, scores), emit


@typed_intrinsic
def _block_across(
    typing_context: Any, columns: Any, factors: Any, first_factor: Any, scores: Any
) -> Any:
    """Score a whole transposed strip with the _FACTORS_ACROSS factors from `first_factor` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emitter = _Emitter(context, builder, signature, args)
        columns, factors, first_factor, scores = emitter.args
        factor_indices = [emitter.plus(first_factor, i) for i in range(_FACTORS_ACROSS)]
        totals = emitter.zeroed_totals(_FACTORS_ACROSS, LLVM_VECTOR)
        block_factors = [emitter.row(factors, index) for index in factor_indices]

        def lanes_address(matrix: Any, index: Any) -> Any:
            return emitter.address(emitter.row(matrix, index), emitter.intp(0), LLVM_VECTOR)

        n_features = builder.extract_value(columns.shape, 0)
        with cgutils.for_range(builder, n_features) as loop:
            column = builder.load(lanes_address(columns, loop.index), align=4)
            for total, factor in zip(totals, block_factors, strict=True):
                coefficient = builder.load(builder.gep(factor, [loop.index]))
                emitter.add_product(total, column, broadcast(builder, coefficient, LLVM_VECTOR))

        for total, index in zip(totals, factor_indices, strict=True):
            builder.store(builder.load(total), lanes_address(scores, index), align=4)
        return context.get_dummy_value()

    return types.none(columns, factors, types.intp, scores), emit


class _Emitter:
    """An emitter writes the LLVM instructions that the intrinsics above have in common.

    Its methods run while numba compiles. They take and return LLVM values, except where a type
    hint says `int`. A row of a matrix is passed as the pointer to its first value. `args` has the
    intrinsic's arguments, with each array unpacked so that it has a `data` and a `shape`.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.intp = context.get_value_type(types.intp)
        self.args = []
        for arg_type, arg in zip(signature.args, args, strict=True):
            is_array = hasattr(arg_type, "ndim")
            unpacked = context.make_array(arg_type)(context, builder, arg) if is_array else arg
            self.args.append(unpacked)

    def plus(self, index: Any, step: int) -> Any:
        """Add a constant to an index."""
        return self.builder.add(index, self.intp(step))

    def width(self, matrix: Any) -> Any:
        """Return a matrix's number of columns."""
        return self.builder.extract_value(matrix.shape, 1)

    def row(self, matrix: Any, index: Any) -> Any:
        """Return the pointer to one row of a contiguous matrix."""
        return self.builder.gep(matrix.data, [self.builder.mul(index, self.width(matrix))])

    def item(self, array: Any, index: Any) -> Any:
        """Load one value of a contiguous array."""
        return self.builder.load(self.builder.gep(array.data, [index]))

    def address(self, row: Any, position: Any, value_type: Any) -> Any:
        """Return the address of a position in a row, as a pointer to `value_type`."""
        return self.builder.bitcast(self.builder.gep(row, [position]), value_type.as_pointer())

    def zeroed_totals(self, n_totals: int, vector_type: Any) -> list[Any]:
        """Return that many variables for running sums, each a vector of zeros."""
        return [cgutils.alloca_once_value(self.builder, vector_type(None)) for _ in range(n_totals)]

    def add_product(self, total: Any, left: Any, right: Any) -> None:
        """Add `left` * `right` to a running sum, in one fused instruction where there is one."""
        builder = self.builder
        may_fuse = ["contract"]
        old_total = builder.load(total)
        product = builder.fmul(left, right, "", may_fuse)
        builder.store(builder.fadd(old_total, product, "", may_fuse), total)

    def prefetch(self, row: Any, position: Any) -> None:
        """Ask the processor to fetch the cache line at a position in a row."""
        byte = ir.IntType(8)
        pointer = byte.as_pointer()
        function_type = ir.FunctionType(ir.VoidType(), [pointer, _INT32, _INT32, _INT32])
        function = self.builder.module.declare_intrinsic("llvm.prefetch", [pointer], function_type)
        for_reading = _INT32(0)
        locality = _INT32(2)  # from 0 (use once) to 3 (keep in every cache)
        is_data = _INT32(1)
        address = self.address(row, position, byte)
        self.builder.call(function, [address, for_reading, locality, is_data])

    def dot_products(
        self, rows: list[Any], factors: list[Any], n_features: Any, rows_ahead: list[Any]
    ) -> list[Any]:
        """Return the first factor's dot product with each row, then the second's, and so on.

        The `rows_ahead` are prefetched meanwhile.
        """
        builder = self.builder
        register_values = self.intp(_REGISTER_VALUES)
        totals = self.zeroed_totals(len(rows) * len(factors), _REGISTER)

        def load_register(row: Any, position: Any) -> Any:
            return builder.load(self.address(row, position, _REGISTER), align=4)

        def add_products(position: Any, lane_mask: Any = None) -> None:
            parts = [load_register(factor, position) for factor in factors]
            if lane_mask is not None:
                parts = [builder.select(lane_mask, part, _REGISTER(None)) for part in parts]
            for i, row in enumerate(rows):
                values = load_register(row, position)
                for total, part in zip(totals[i :: len(rows)], parts, strict=True):
                    self.add_product(total, values, part)

        with cgutils.for_range(builder, builder.udiv(n_features, register_values)) as loop:
            position = builder.mul(loop.index, register_values)
            add_products(position)
            for row in rows_ahead:
                self.prefetch(row, position)

        n_left = builder.trunc(builder.urem(n_features, register_values), _INT32)
        with builder.if_then(builder.icmp_unsigned("!=", n_left, _INT32(0))):
            # The last register overlaps the one before, so nothing past a row is read. Only its
            # last `n_left` lanes are new.
            from_end = _INT32_REGISTER(list(reversed(range(_REGISTER_VALUES))))
            limit = broadcast(builder, n_left, _INT32_REGISTER)
            is_new = builder.icmp_unsigned("<", from_end, limit)
            add_products(builder.sub(n_features, register_values), is_new)

        return self._lane_sums([builder.load(total) for total in totals])

    def store_all(self, values: list[Any], row: Any, position: Any) -> None:
        """Write float32 values side by side into a row, with one store."""
        vector_type = ir.VectorType(ir.FloatType(), len(values))
        vector = vector_type(None)
        for lane, value in enumerate(values):
            vector = self.builder.insert_element(vector, value, _INT32(lane))
        self.builder.store(vector, self.address(row, position, vector_type), align=4)

    def _lane_sums(self, registers: list[Any]) -> list[Any]:
        """Return the sum over the lanes of each register.

        Adding neighbouring lanes folds two registers into one, so all the sums share the work.
        """
        builder = self.builder
        n_sums = len(registers)
        even_lanes = _INT32_REGISTER(list(range(0, 2 * _REGISTER_VALUES, 2)))
        odd_lanes = _INT32_REGISTER(list(range(1, 2 * _REGISTER_VALUES, 2)))

        def fold(left: Any, right: Any) -> Any:
            evens = builder.shuffle_vector(left, right, even_lanes)
            odds = builder.shuffle_vector(left, right, odd_lanes)
            return builder.fadd(evens, odds)

        for _ in range(_REGISTER_VALUES.bit_length() - 1):
            partners = [*registers[1::2], registers[-1]]  # an odd one out is paired with itself
            pairs = zip(registers[::2], partners, strict=False)
            registers = [fold(left, right) for left, right in pairs]

        positions = (divmod(i, _REGISTER_VALUES) for i in range(n_sums))
        return [builder.extract_element(registers[i], _INT32(lane)) for i, lane in positions]
