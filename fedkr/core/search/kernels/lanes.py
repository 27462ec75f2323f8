"""A vector of float32 values that stays in registers, for use inside kernels.

numba's own vectoriser turns a running minimum into masked stores, which is several times
slower. LLVM lowers these operations to whatever vector unit the machine has.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

N_LANES = 32
LLVM_VECTOR = ir.VectorType(ir.FloatType(), N_LANES)
typed_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, LLVM_VECTOR))
LANES_TYPE = _LanesType()


def broadcast(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def vector_address(
    context: Any, builder: Any, kind: Any, array: Any, line: Any, vector: Any
) -> Any:
    """Of that line, in an `array` of that `kind` whose lines are each one `vector`."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [line])


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return vector_address(context, builder, signature.args[0], args[0], args[1], LLVM_VECTOR)


@typed_intrinsic
def load(typing: Any, array: Any, line: Any) -> Any:
    """One line of a contiguous float32 array whose lines are WIDTH long."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return LANES_TYPE(array, types.intp), emit


@typed_intrinsic
def store(typing: Any, array: Any, line: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, LANES_TYPE), emit


@typed_intrinsic
def splat(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return broadcast(builder, args[0], LLVM_VECTOR)

    return LANES_TYPE(types.float32), emit


@typed_intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    return LANES_TYPE(
        LANES_TYPE, LANES_TYPE
    ), lambda context, builder, signature, args: builder.fadd(*args)


@typed_intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return LANES_TYPE(LANES_TYPE, LANES_TYPE, LANES_TYPE, LANES_TYPE), emit


@typed_intrinsic
def lowest_lane(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        low, word = args[0], ir.IntType(32)
        while (half := low.type.count // 2) > 0:
            sides = (ir.VectorType(word, half)(list(range(at, at + half))) for at in (0, half))
            a, b = (builder.shuffle_vector(low, low, side) for side in sides)
            low = builder.select(builder.fcmp_ordered("<", a, b), a, b)
        return builder.extract_element(low, word(0))

    return types.float32(LANES_TYPE), emit
