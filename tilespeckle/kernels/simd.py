"""A vector of 16 numbers as a numba type.

LLVM auto-vectorises a loop only if it can rule out aliasing and reorder sums, and otherwise silently emits scalar code.
Kernels that use this type are always vectorised; LLVM lowers it to AVX-512, AVX2, SSE or NEON. Every lane performs the
same IEEE operations, so a pixel's value never depends on its lane.

Vectors support ``+ - * /``, comparisons and ``abs``, with scalars broadcast. Comparisons return masks, which support
``& |``. A comparison with NaN is false, so ``v > 0`` tests for a valid pixel.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

LANES = 16
IntrinsicDefinition = tuple[object, Callable[..., object]] | None  # a signature and its code generator
Vec = Any  # a vector or a mask, in the annotations of kernels

_INT32 = ir.IntType(32)
_LLVM_ELEMENT_TYPES = {
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
    types.int32: _INT32,
    types.boolean: ir.IntType(1),
}


class Vector(types.Type):
    def __init__(self, element_type: Any) -> None:
        self.element_type = element_type
        super().__init__(name=f"Vector({element_type})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Vector) -> None:
        super().__init__(manager, vector_type, _to_llvm_type(vector_type))


FLOATS = Vector(types.float32)
DOUBLES = Vector(types.float64)
INTEGERS = Vector(types.int32)
MASK = Vector(types.boolean)


def _to_llvm_type(vector_type: Vector) -> Any:
    return ir.VectorType(_LLVM_ELEMENT_TYPES[vector_type.element_type], LANES)


def _find_vector_type(*operand_types: Any) -> Vector | None:
    """Return the vector type of all non-scalar ``operand_types``, or None if they do not have exactly one."""
    candidates = {operand_type for operand_type in operand_types if not isinstance(operand_type, types.Number)}
    if len(candidates) != 1:
        return None
    candidate = candidates.pop()
    return candidate if isinstance(candidate, Vector) else None


def _emit_broadcast(
    context: BaseContext, builder: ir.IRBuilder, value: Any, value_type: Any, vector_type: Vector
) -> Any:
    """Return ``value`` as a vector of ``vector_type``. A scalar is copied to every lane."""
    if isinstance(value_type, Vector):
        return value
    undefined = ir.Constant(_to_llvm_type(vector_type), ir.Undefined)
    element = context.cast(builder, value, value_type, vector_type.element_type)
    in_first_lane = builder.insert_element(undefined, element, _INT32(0))
    return builder.shuffle_vector(in_first_lane, undefined, ir.Constant(_to_llvm_type(INTEGERS), None))


def _broadcast_arguments(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
    """Return all ``arguments`` as vectors of their common type."""
    vector_type = _find_vector_type(*signature.args)
    assert vector_type is not None
    return [
        _emit_broadcast(context, builder, argument, argument_type, vector_type)
        for argument, argument_type in zip(arguments, signature.args, strict=True)
    ]


def get_register_lanes(context: BaseContext) -> int:
    """Return the number of float32 values in one register of the target CPU of ``context``."""
    features = context.codegen().magic_tuple()[2].split(",")
    if "+avx512f" in features:
        return 16
    if "+avx" in features:
        return 8
    return 4


@intrinsic
def has_wide_registers(typing_context: object) -> IntrinsicDefinition:
    """Return whether a vector fits in one register. It is a compile-time constant, so branching on it is free."""

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
        return context.get_constant(types.boolean, get_register_lanes(context) == LANES)

    return types.boolean(), emit_code


def call_llvm(builder: ir.IRBuilder, name: str, *arguments: Any) -> Any:
    """Emit a call to the LLVM intrinsic ``name``, whose ``arguments`` and result are vectors of one type."""
    vector_type = arguments[0].type
    function_type = ir.FunctionType(vector_type, [vector_type] * len(arguments))
    full_name = f"llvm.{name}.v{vector_type.count}{vector_type.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, full_name), arguments)


def _register_operator(function: Any, emit_operation: Callable[..., Any], result_type: Vector | None = None) -> None:
    """Define the binary operator ``function`` for vectors. ``result_type`` defaults to the type of the operands."""

    def infer_result_type(left: Any, right: Any) -> Vector | None:
        vector_type = _find_vector_type(left, right)
        if vector_type is None:
            return None
        return result_type or vector_type

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
        return emit_operation(builder, *_broadcast_arguments(context, builder, signature, arguments))

    type_callable(function)(lambda context: infer_result_type)
    for operand_types in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *operand_types)(emit_code)


def _make_arithmetic_emitter(float_instruction: str, integer_instruction: str) -> Callable[..., Any]:
    def emit_operation(builder: ir.IRBuilder, left: Any, right: Any) -> Any:
        is_integer = isinstance(left.type.element, ir.IntType)
        return getattr(builder, integer_instruction if is_integer else float_instruction)(left, right)

    return emit_operation


def _make_comparison_emitter(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


for _name, _instructions in {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", ""),
    "and": ("", "and_"),
    "or": ("", "or_"),
    "lshift": ("", "shl"),
    "rshift": ("", "ashr"),
}.items():
    for _method in (f"__{_name}__", f"__i{_name}__"):
        _register_operator(getattr(operator, _method), _make_arithmetic_emitter(*_instructions))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _register_operator(getattr(operator, _name), _make_comparison_emitter(_symbol), MASK)


@type_callable(abs)
def _infer_abs_type(context: BaseContext) -> Any:
    return lambda value: value if isinstance(value, Vector) else None


@lower_builtin(abs, Vector)
def _emit_abs(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
    return call_llvm(builder, "fabs", *arguments)


def emit_vector_pointer(
    context: BaseContext, builder: ir.IRBuilder, array_type: Any, array_value: Any, row: Any, column: Any
) -> Any:
    """Return a pointer to the 16 elements of a 2-D array from (``row``, ``column``). Honours NUMBA_BOUNDSCHECK."""
    array = context.make_array(array_type)(context, builder, array_value)
    if numba.config.BOUNDSCHECK:
        for index in (column, builder.add(column, column.type(LANES - 1))):
            cgutils.get_item_pointer(context, builder, array_type, array, [row, index], boundscheck=True)
            with builder.if_then(builder.icmp_signed("<", builder.or_(row, index), row.type(0))):
                context.call_conv.return_user_exc(builder, IndexError, ("negative index",))
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, [row, column])
    return builder.bitcast(pointer, _to_llvm_type(Vector(array_type.dtype)).as_pointer())


def _is_plane(array_type: Any) -> bool:
    return isinstance(array_type, types.Array) and array_type.ndim == 2 and array_type.layout == "C"


@intrinsic
def load(typing_context: object, array: types.Type, row: types.Type, column: types.Type) -> IntrinsicDefinition:
    """Return ``array[row, column:column + 16]`` of a contiguous 2-D array."""
    if not _is_plane(array):
        return None

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
        return builder.load(emit_vector_pointer(context, builder, array, *arguments), align=1)

    return Vector(array.dtype)(array, types.intp, types.intp), emit_code


@intrinsic
def store(
    typing_context: object, array: types.Type, row: types.Type, column: types.Type, vector: types.Type
) -> IntrinsicDefinition:
    """Write ``vector`` to ``array[row, column:column + 16]`` of a contiguous 2-D array."""
    if not _is_plane(array) or vector != Vector(array.dtype):
        return None

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> None:
        builder.store(arguments[3], emit_vector_pointer(context, builder, array, *arguments[:3]), align=1)

    return types.void(array, types.intp, types.intp, vector), emit_code


@intrinsic
def prefetch(typing_context: object, array: types.Type, row: types.Type, column: types.Type) -> IntrinsicDefinition:
    """Prefetch ``array[row, column]`` into the L2 cache. Nothing is read, so the indices may be out of bounds."""
    if not _is_plane(array):
        return None

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> None:
        plane = context.make_array(array)(context, builder, arguments[0])
        pointer = cgutils.get_item_pointer(context, builder, array, plane, arguments[1:])
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        read_access = _INT32(0)
        l2_locality = _INT32(2)
        data_cache = _INT32(1)
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), read_access, l2_locality, data_cache])

    return types.void(array, types.intp, types.intp), emit_code


@intrinsic
def lookup(typing_context: object, table: types.Type, indices: types.Type) -> IntrinsicDefinition:
    """Return ``table[indices]`` of a 1-D table. ``indices`` is a float vector with integer values."""

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        result = ir.Constant(_to_llvm_type(signature.return_type), ir.Undefined)
        check_bounds = bool(numba.config.BOUNDSCHECK)
        for lane in map(_INT32, range(LANES)):
            index = builder.fptosi(builder.extract_element(arguments[1], lane), cgutils.intp_t)
            pointer = cgutils.get_item_pointer(context, builder, table, array, [index], boundscheck=check_bounds)
            result = builder.insert_element(result, builder.load(pointer), lane)
        return result

    return Vector(table.dtype)(table, FLOATS), emit_code


@intrinsic
def full(typing_context: object, scalar: types.Type) -> IntrinsicDefinition:
    """Return a float32 vector with ``scalar`` in every lane."""

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
        return _emit_broadcast(context, builder, arguments[0], scalar, FLOATS)

    return FLOATS(scalar), emit_code


@intrinsic
def where(typing_context: object, mask: types.Type, if_true: types.Type, if_false: types.Type) -> IntrinsicDefinition:
    """Return ``if_true`` in the lanes where ``mask`` is set, and ``if_false`` in the others."""
    vector_type = _find_vector_type(if_true, if_false) or FLOATS

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
        true_vector = _emit_broadcast(context, builder, arguments[1], if_true, vector_type)
        false_vector = _emit_broadcast(context, builder, arguments[2], if_false, vector_type)
        return builder.select(arguments[0], true_vector, false_vector)

    return vector_type(MASK, if_true, if_false), emit_code


@intrinsic
def every(typing_context: object, mask: types.Type) -> IntrinsicDefinition:
    """Return whether all lanes of ``mask`` are set. A fast path that it selects must be bit-identical to the other."""

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(LANES))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return types.boolean(MASK), emit_code


@intrinsic
def sum_first_eight_lanes(typing_context: object, vector: types.Type) -> IntrinsicDefinition:
    """Return the pairwise sum of the first eight lanes of ``vector``. The compiler omits work on the other lanes."""

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
        def extract_lanes(source: Any, first: int, count: int) -> Any:
            indices = ir.Constant(ir.VectorType(_INT32, count), list(range(first, first + count)))
            return builder.shuffle_vector(source, source, indices)

        sums = arguments[0]
        for half in (4, 2, 1):
            sums = builder.fadd(extract_lanes(sums, 0, half), extract_lanes(sums, half, half))
        return builder.extract_element(sums, _INT32(0))

    return types.float32(FLOATS), emit_code


def _define_elementwise(emit_operation: Callable[..., Any], arity: int, result_type: Vector | None = None) -> Any:
    """Return an intrinsic of ``arity`` vectors of one type, with scalars broadcast."""

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> Any:
        return emit_operation(builder, *_broadcast_arguments(context, builder, signature, arguments))

    def get_definition(*argument_types: Any) -> IntrinsicDefinition:
        vector_type = _find_vector_type(*argument_types)
        if vector_type is None:
            return None
        return (result_type or vector_type)(*argument_types), emit_code

    definitions_by_arity = {
        1: lambda typing_context, a: get_definition(a),
        2: lambda typing_context, a, b: get_definition(a, b),
        3: lambda typing_context, a, b, c: get_definition(a, b, c),
    }
    return intrinsic(definitions_by_arity[arity])


def _define_conversion(instruction: str, result_type: Vector) -> Any:
    def emit_conversion(builder: ir.IRBuilder, value: Any) -> Any:
        return getattr(builder, instruction)(value, _to_llvm_type(result_type))

    return _define_elementwise(emit_conversion, 1, result_type)


# As on x86, minimum and maximum return their second argument if either is NaN.
minimum = _define_elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), 2)
maximum = _define_elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), 2)
muladd = _define_elementwise(lambda builder, a, b, c: call_llvm(builder, "fmuladd", a, b, c), 3)
sqrt = _define_elementwise(lambda builder, a: call_llvm(builder, "sqrt", a), 1)
floor = _define_elementwise(lambda builder, a: call_llvm(builder, "floor", a), 1)
widen = _define_conversion("fpext", DOUBLES)
narrow = _define_conversion("fptrunc", FLOATS)
to_float = _define_conversion("sitofp", FLOATS)
to_bits = _define_conversion("bitcast", INTEGERS)
from_bits = _define_conversion("bitcast", FLOATS)
