"""Let kernels work on lower bounds of 16 bits each, a group of N_LANES at a time.

Such whole numbers take half the memory of float32, and one instruction lowers a register of them.
A comparison gives a *bit mask*: a number with one bit for each lane. lanes.py explains groups and
intrinsics.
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

MAX_BOUND = 2**16 - 1  # in steps: the most that 16 bits hold
_UINT16 = ir.IntType(16)
_UINT16_VECTOR = ir.VectorType(_UINT16, N_LANES)
_INT32_VECTOR = ir.VectorType(ir.IntType(32), N_LANES)


@typed_intrinsic
def lower_by(typing_context: Any, bounds: Any, group: Any, amounts: Any) -> Any:
    """Subtract one group of `amounts` from the same group of `bounds`, stopping at 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bounds, group, amounts = args
        bounds_type, _, amounts_type = signature.args
        address = _address(context, builder, bounds_type, bounds, group)
        amounts_address = _address(context, builder, amounts_type, amounts, group)
        old = builder.load(address, align=2)
        subtracted = builder.load(amounts_address, align=2)
        new = _call_llvm(builder, f"llvm.usub.sat.v{N_LANES}i16", old, subtracted)
        builder.store(new, address, align=2)
        return context.get_dummy_value()

    return types.none(bounds, types.intp, amounts), emit


@typed_intrinsic
def raise_to_roots(typing_context: Any, bounds: Any, group: Any, squares: Any, replace: Any) -> Any:
    """Raise one group of `bounds` to the square roots of the lanes `squares`, rounded down.

    A bound that is higher already stays, unless `replace` is true.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bounds, group, squares, replace = args
        zeros = LLVM_VECTOR(None)
        ceiling = LLVM_VECTOR([float(MAX_BOUND)] * N_LANES)
        squares = builder.select(builder.fcmp_ordered(">", squares, zeros), squares, zeros)
        roots = _call_llvm(builder, f"llvm.sqrt.v{N_LANES}f32", squares)
        roots = builder.select(builder.fcmp_ordered("<", roots, ceiling), roots, ceiling)
        new = builder.trunc(builder.fptosi(roots, _INT32_VECTOR), _UINT16_VECTOR)

        address = _address(context, builder, signature.args[0], bounds, group)
        old = builder.select(replace, _UINT16_VECTOR(None), builder.load(address, align=2))
        higher = builder.select(builder.icmp_unsigned(">", new, old), new, old)
        builder.store(higher, address, align=2)
        return context.get_dummy_value()

    return types.none(bounds, types.intp, LANES_TYPE, types.boolean), emit


@typed_intrinsic
def mask_at_most(typing_context: Any, bounds: Any, group: Any, limit: Any) -> Any:
    """Return a bit mask of the lanes in one group of `bounds` that are at most `limit`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bounds, group, limit = args
        address = _address(context, builder, signature.args[0], bounds, group)
        limits = broadcast(builder, builder.trunc(limit, _UINT16), _UINT16_VECTOR)
        is_within = builder.icmp_unsigned("<=", builder.load(address, align=2), limits)
        return builder.zext(builder.bitcast(is_within, ir.IntType(N_LANES)), group.type)

    return types.intp(bounds, types.intp, types.intp), emit


@typed_intrinsic
def count_set_bits(typing_context: Any, bit_mask: Any) -> Any:
    """Count the lanes that a bit mask marks."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.intp(types.intp), emit


@typed_intrinsic
def first_set_bit(typing_context: Any, bit_mask: Any) -> Any:
    """Return the first lane that a bit mask marks. There must be one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero_is_undefined = ir.IntType(1)(1)
        return builder.cttz(args[0], zero_is_undefined)

    return types.intp(types.intp), emit


def _address(context: Any, builder: Any, array_type: Any, array: Any, group: Any) -> Any:
    """Emit the address of one group of a uint16 array."""
    return vector_address(context, builder, array_type, array, group, _UINT16_VECTOR)


def _call_llvm(builder: Any, name: str, *args: Any) -> Any:
    """Emit a call of one of LLVM's own functions, whose result has its first argument's type."""
    function_type = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(builder.module.declare_intrinsic(name, (), function_type), args)
