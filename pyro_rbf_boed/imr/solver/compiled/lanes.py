"""A Numba type for eight doubles that move as one SIMD vector.

Each lane carries its own trajectory. Numba's loop vectoriser gives up on code as branchy as an ODE
solver, so the vectors are explicit; LLVM splits them on processors with narrower registers.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

from ...physics import ops
from ...physics.constants import Groups

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT = ir.IntType(32)

Pointer: TypeAlias = types.CPointer
"""The address of consecutive vectors; ``p[i]`` reads or writes the i-th."""
Lowering: TypeAlias = tuple[Signature, Callable[..., ir.Value]]
"""An intrinsic's signature, and what emits its instructions."""

# Kernels allocate nothing, so they can do without reference counts.
kernel = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


class LanesType(types.Type):
    """The Numba type of a SIMD vector of ``WIDTH`` doubles."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes = LanesType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> ir.Value:
    if kind == lanes:
        return value
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float64), _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, WIDTH)(None))


def _define_operator(instruction: str, *operators: Callable) -> None:
    @intrinsic
    def apply(typing: Context, a: types.Type, b: types.Type) -> Lowering:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            vectors = (_vector(context, builder, *pair) for pair in zip(args, signature.args))
            return getattr(builder, instruction)(*vectors, flags=["contract"])

        return lanes(a, b), emit

    for function in operators:
        overload(function)(lambda a, b: (lambda a, b: apply(a, b)) if lanes in (a, b) else None)


def _define_function(name: str, function: Callable) -> None:
    @intrinsic
    def apply(typing: Context, x: types.Type) -> Lowering:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            kind = ir.FunctionType(_VECTOR, [_VECTOR])
            declared = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
            return builder.call(declared, args)

        return lanes(x), emit

    overload(function)(lambda x: (lambda x: apply(x)) if x == lanes else None)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
_define_function("fabs", abs)
_define_function("sqrt", ops.sqrt)
_define_function("exp", ops.exp)
_define_function("log", ops.log)


@intrinsic
def splat(typing: Context, value: types.Type) -> Lowering:
    """Broadcast a scalar to every lane."""
    return lanes(value), lambda context, builder, _, args: _vector(context, builder, args[0], value)


@intrinsic
def vectors_at(typing: Context, address: types.Type) -> Lowering:
    """A pointer to vectors, from an address aligned to their size."""
    signature = types.CPointer(lanes)(types.intp)
    return signature, lambda context, builder, _, args: builder.inttoptr(args[0], _VECTOR.as_pointer())


@intrinsic
def shift(typing: Context, pointer: types.Type, count: types.Type) -> Lowering:
    """Advance ``pointer`` by ``count`` elements."""
    return pointer(pointer, types.intp), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


@intrinsic
def doubles(typing: Context, pointer: types.Type) -> Lowering:
    """Cast a pointer to vectors to a pointer to doubles: lane ``l`` of vector ``i`` is at ``i * WIDTH + l``."""
    kind = ir.DoubleType().as_pointer()
    return types.CPointer(types.float64)(pointer), lambda c, builder, _, args: builder.bitcast(args[0], kind)


@intrinsic
def load_groups(typing: Context, pointer: types.Type) -> Lowering:
    """The ``Groups`` whose fields lie one after another at ``pointer``."""
    kind = types.NamedUniTuple(lanes, len(Groups._fields), Groups)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        fields = [builder.load(builder.gep(args[0], [_INT(i)])) for i in range(kind.count)]
        return context.make_tuple(builder, kind, fields)

    return kind(pointer), emit


@intrinsic
def call(typing: Context, address: types.Type, pointer: types.Type) -> Lowering:
    """Call the C function ``void f(double *)`` at ``address``."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        kind = ir.FunctionType(ir.VoidType(), [args[1].type])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [args[1]])
        return context.get_dummy_value()

    return types.void(types.intp, pointer), emit
