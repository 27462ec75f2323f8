"""A matrix product of long rows with up to a few hundred vectors.

BLAS first copies the rows into its own layout, which for 20 vectors takes a third of its time.
This reads them where they lie.
"""

from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from fedkr.core.model import Array
from fedkr.core.search.kernels.jit import kernel
from fedkr.core.search.kernels.lanes import broadcast, typed

ROWS = 4  # by 24 columns, a block's sums fill twelve of AVX2's sixteen registers
_VECTOR, _WORD = ir.VectorType(ir.FloatType(), 8), ir.IntType(32)


def beats_blas(vectors: int, features: int) -> bool:
    """Wider products, and wider registers, are better left to BLAS."""
    return _has_avx2_only() and features >= 256 and vectors <= 128 and vectors * features <= 2**17


@cache
def _has_avx2_only() -> bool:
    features = binding.get_host_cpu_features()
    return bool(features.get("avx2") and features.get("fma") and not features.get("avx512f"))


def pack(vectors: Array) -> tuple[Array, Array]:
    """Panels of 24 or 16 vectors, each as features × width and all in one array; and the widths."""
    eights = max(2, -(-len(vectors) // 8))
    narrow = -eights % 3
    widths = np.array([24] * ((eights - 2 * narrow) // 3) + [16] * narrow)
    padded = np.zeros((8 * eights, vectors.shape[1]), np.float32)
    padded[: len(vectors)] = vectors
    room = np.empty(padded.size + 16, np.float32)
    aligned = room[-room.ctypes.data % 64 // 4 :][: padded.size]
    parts = [part.T.ravel() for part in np.split(padded, np.cumsum(widths)[:-1])]
    return np.concatenate(parts, out=aligned), widths


def _emit_block(context: Any, builder: Any, signature: Any, args: Any, parts: int) -> Any:
    x, panel, out = (
        context.make_array(signature.args[i])(context, builder, args[i]) for i in range(3)
    )
    whole, features = args[3].type, builder.extract_value(x.shape, 1)
    starts = [builder.mul(builder.add(args[3], whole(r)), features) for r in range(ROWS)]
    totals = [cgutils.alloca_once_value(builder, _VECTOR([0.0] * 8)) for _ in range(ROWS * parts)]
    pointer = ir.IntType(8).as_pointer()
    hint = ir.FunctionType(ir.VoidType(), [pointer, _WORD, _WORD, _WORD])
    prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], hint)

    def line(array: Any, index: Any) -> Any:
        return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [index])

    with cgutils.for_range(builder, features) as loop:
        # Fetch the next block's rows meanwhile. A hint past the end does no harm.
        ahead = builder.gep(x.data, [builder.add(args[4], builder.mul(loop.index, args[5]))])
        builder.call(prefetch, [builder.bitcast(ahead, pointer), _WORD(0), _WORD(2), _WORD(1)])
        at = builder.mul(loop.index, whole(parts))
        columns = [
            builder.load(line(panel, builder.add(at, whole(c))), align=4) for c in range(parts)
        ]
        for r in range(ROWS):
            value = builder.load(builder.gep(x.data, [builder.add(starts[r], loop.index)]))
            for total, column in zip(totals[r * parts :], columns, strict=False):
                term = builder.fmul(broadcast(builder, value, _VECTOR), column, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for index, total in enumerate(totals):
        builder.store(
            builder.load(total), line(out, whole(index // parts * 3 + index % parts)), align=4
        )
    return context.get_dummy_value()


def _block_of(width: int) -> Any:
    @typed
    def block(
        typing: Any, rows: Any, panel: Any, out: Any, first: Any, ahead: Any, pace: Any
    ) -> Any:
        signature = types.none(rows, panel, out, types.intp, types.intp, types.intp)
        return signature, partial(_emit_block, parts=width // 8)

    return block


_wide, _narrow = _block_of(24), _block_of(16)


@kernel()
def multiply(packed: Array, widths: Array, rows: Array, out: Array) -> None:
    """out[:, : len(rows)] = vectors @ rows.T, for at least ROWS contiguous float32 rows.

    packed  padded vectors * features  flat, and `widths` (panels), as `pack` made them
    rows    rows × features
    out     vectors × padded rows
    """
    sums, features = np.empty((ROWS, 24), np.float32), rows.shape[1]
    pace = -(-ROWS // len(widths))
    for start in range(0, len(rows), ROWS):
        first, done = min(start, len(rows) - ROWS), 0
        for p in range(len(widths)):
            panel, ahead = packed[done * features :], (first + ROWS + p * pace) * features
            if widths[p] == 24:
                _wide(rows, panel, sums, first, ahead, pace)
            else:
                _narrow(rows, panel, sums, first, ahead, pace)
            for c in range(min(widths[p], len(out) - done)):
                for r in range(ROWS):
                    out[done + c, first + r] = sums[r, c]
            done += widths[p]
