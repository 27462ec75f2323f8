"""Lower bounds as whole numbers of 16 bits, WIDTH to a line, for use inside kernels.

They take half the memory of float32, and one instruction lowers a register of them. A comparison
gives *marks*: a number with a bit for each lane.
"""

from typing import Any

from llvmlite import ir
from numba import types

from fedkr.core.search.kernels.lanes import (
    LANES_TYPE,
    LLVM_VECTOR,
    N_LANES,
    broadcast,
    typed_intrinsic,
    vector_address,
)

MAX_BOUND = 2**16 - 1
_SHORT = ir.IntType(16)
_SHORTS = ir.VectorType(_SHORT, N_LANES)


def _intrinsic(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(builder.module.declare_intrinsic(name, (), kind), args)


@typed_intrinsic
def lower_by(typing: Any, bounds: Any, line: Any, amounts: Any) -> Any:
    """Take that line of `amounts` from that line of `bounds`, down to 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place, less = (
            vector_address(context, builder, signature.args[at], args[at], args[1], _SHORTS)
            for at in (0, 2)
        )
        both = builder.load(place, align=2), builder.load(less, align=2)
        builder.store(_intrinsic(builder, f"llvm.usub.sat.v{N_LANES}i16", *both), place, align=2)
        return context.get_dummy_value()

    return types.none(bounds, types.intp, amounts), emit


@typed_intrinsic
def raise_to_roots(typing: Any, bounds: Any, line: Any, squares: Any, fresh: Any) -> Any:
    """Raise that line to the `squares`' roots, rounded down. A `fresh` one is just replaced."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero, top = LLVM_VECTOR(None), LLVM_VECTOR([float(MAX_BOUND)] * N_LANES)
        positive = builder.select(builder.fcmp_ordered(">", args[2], zero), args[2], zero)
        roots = _intrinsic(builder, f"llvm.sqrt.v{N_LANES}f32", positive)
        roots = builder.select(builder.fcmp_ordered("<", roots, top), roots, top)
        new = builder.trunc(builder.fptosi(roots, ir.VectorType(ir.IntType(32), N_LANES)), _SHORTS)
        place = vector_address(context, builder, signature.args[0], args[0], args[1], _SHORTS)
        old = builder.select(args[3], _SHORTS(None), builder.load(place, align=2))
        builder.store(
            builder.select(builder.icmp_unsigned(">", new, old), new, old), place, align=2
        )
        return context.get_dummy_value()

    return types.none(bounds, types.intp, LANES_TYPE, types.boolean), emit


@typed_intrinsic
def mask_at_most(typing: Any, bounds: Any, line: Any, limit: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = vector_address(context, builder, signature.args[0], args[0], args[1], _SHORTS)
        limits = broadcast(builder, builder.trunc(args[2], _SHORT), _SHORTS)
        within = builder.icmp_unsigned("<=", builder.load(place, align=2), limits)
        return builder.zext(builder.bitcast(within, ir.IntType(N_LANES)), args[1].type)

    return types.intp(bounds, types.intp, types.intp), emit


@typed_intrinsic
def count_set_bits(typing: Any, marks: Any) -> Any:
    return types.intp(types.intp), lambda context, builder, signature, args: builder.ctpop(args[0])


@typed_intrinsic
def first_set_bit(typing: Any, marks: Any) -> Any:
    """Its lane. There must be one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.intp(types.intp), emit
