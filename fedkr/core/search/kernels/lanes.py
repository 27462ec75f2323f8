"""Give kernels a vector of float32 values that stays in registers.

numba's own vectoriser turns a running minimum into masked stores, which is several times
slower. LLVM lowers these operations to whatever vector unit the machine has.

Each of the vector's N_LANES values is a *lane*. A contiguous array is read and written in *groups*
of N_LANES values, so in a matrix that is N_LANES wide, group i is row i.

A function under `typed_intrinsic` is called from a kernel without its first argument. numba runs it
while compiling, on the arguments' types, to get a signature and a function that emits the code.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

N_LANES = 32  # values in a vector; more share each load, and take more registers
LLVM_VECTOR = ir.VectorType(ir.FloatType(), N_LANES)
typed_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic  # numba's, with types for mypy


class _LanesType(types.Type):
    """numba knows a vector of lanes by this type."""

    def __init__(self) -> None:
        super().__init__("Lanes")


def _lanes_data_model(manager: Any, numba_type: Any) -> Any:
    """Tell numba to hold the lanes as one LLVM vector."""
    return models.PrimitiveModel(manager, numba_type, LLVM_VECTOR)


register_model(_LanesType)(_lanes_data_model)
LANES_TYPE = _LanesType()


@typed_intrinsic
def load(typing_context: Any, array: Any, group: Any) -> Any:
    """Return one group of a contiguous float32 array, as lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_group_address(context, builder, signature, args), align=4)

    return LANES_TYPE(array, types.intp), emit


@typed_intrinsic
def store(typing_context: Any, array: Any, group: Any, lanes: Any) -> Any:
    """Write the lanes into one group of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _, _, lanes = args
        builder.store(lanes, _group_address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, LANES_TYPE), emit


@typed_intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """Return lanes that all hold `value`, as a float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return broadcast(builder, args[0], LLVM_VECTOR)

    return LANES_TYPE(types.float32), emit


@typed_intrinsic
def add(typing_context: Any, left: Any, right: Any) -> Any:
    """Add two vectors, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*args)

    return LANES_TYPE(LANES_TYPE, LANES_TYPE), emit


@typed_intrinsic
def if_less(typing_context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in each lane where `left` < `right`, and `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, then, otherwise = args
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return LANES_TYPE(LANES_TYPE, LANES_TYPE, LANES_TYPE, LANES_TYPE), emit


@typed_intrinsic
def lowest_lane(typing_context: Any, lanes: Any) -> Any:
    """Return the lowest value in any lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        int32 = ir.IntType(32)
        lowest = args[0]
        # Each turn halves the vector, and keeps the lower of each two values.
        while (half := lowest.type.count // 2) > 0:
            indices_type = ir.VectorType(int32, half)
            left = builder.shuffle_vector(lowest, lowest, indices_type(list(range(half))))
            right = builder.shuffle_vector(
                lowest, lowest, indices_type(list(range(half, 2 * half)))
            )
            lowest = builder.select(builder.fcmp_ordered("<", left, right), left, right)
        return builder.extract_element(lowest, int32(0))

    return types.float32(LANES_TYPE), emit


def broadcast(builder: Any, value: Any, vector_type: Any) -> Any:
    """Emit a vector of that LLVM type with `value` in every lane."""
    int32 = ir.IntType(32)
    in_first_lane = builder.insert_element(vector_type(None), value, int32(0))
    all_zeros = ir.VectorType(int32, vector_type.count)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_zeros)


def vector_address(
    context: Any, builder: Any, array_type: Any, array: Any, group: Any, vector_type: Any
) -> Any:
    """Emit the address of one group of an array, where each group is one `vector_type`."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, vector_type.as_pointer()), [group])


def _group_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit the address for an intrinsic whose first arguments are an array and a group."""
    return vector_address(context, builder, signature.args[0], args[0], args[1], LLVM_VECTOR)
