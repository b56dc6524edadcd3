"""Machine code for the other steps in which Numba and Python part: one number in, one number out.

Some are operations, such as ``-x`` and ``int(x)``. The rest pass a value on unchanged, and raise
if what comes next would not treat it as Python does.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ssepld.models.functions.arithmetic import EXACT, STEPS, Emitter, is_scalar

#: `round(x, n)` scales x by 10ⁿ, which can move it this close to a tie, or past one.
_NEAR_A_TIE = 1e-6
#: Each line in which a ``~`` has been compiled as "not". Python's integers would not read it so.
NEGATED_TRUTHS: list[str] = []


def _negated(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    if isinstance(kind, types.Float):
        return emit.plain(operator.neg, [kind], [value], result)
    emit.step = emit.step._replace(operation=operator.sub, constants=(0, None))
    return emit.whole(
        (types.int64, kind), (emit.context.get_constant(types.int64, 0), value), result
    )


def _absolute(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    if getattr(kind, "signed", False):
        lowest = emit.builder.icmp_signed("==", value, value.type(kind.minval))
        emit.unsure_if(lowest, f"an integer outgrows {kind.bitwidth} bits")
    return emit.plain(abs, [result], [emit.cast(value, kind, result)], result)


def _inverted(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    if kind == types.boolean and not emit.step.from_arrays:
        emit.refuse_if(
            cgutils.true_bit, "~True is -2 in Python and False in NumPy, so write `not` for the ~"
        )
    if kind == types.boolean:
        NEGATED_TRUTHS.append(emit.step.place)
    return emit.builder.not_(value)


def _integer(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    if kind == types.uint64:
        emit.unsure_if(emit.negative(value), "an integer outgrows 64 bits")
    elif isinstance(kind, types.Float):
        countable(emit, value, kind, result)
    return emit.cast(value, kind, result)


def widened(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    """Python's own functions work in double precision."""
    return emit.cast(value, kind, result)


def countable(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    """It is about to be rounded to an integer."""
    emit.unsure_if(emit.reaches(value, kind, EXACT), "a huge number or NaN is made an integer")
    return emit.cast(value, kind, result)


def convertible(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    """It is about to become one of NumPy's integers."""
    return countable(emit, value, kind, result) if isinstance(kind, types.Float) else value


def finite(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    """It comes from `math`, where Python raises for most values that are not finite."""
    if isinstance(kind, types.Float):
        emit.unsure_if(emit.reaches(value, kind, np.inf), "there is no finite real value")
    return value


def ordered(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    """It goes into `min` or `max`."""
    if isinstance(kind, types.Float):
        emit.unsure_if(emit.builder.fcmp_unordered("uno", value, value), "NaN is compared")
    return value


def is_set(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    """It says whether the variable that the step names has a value."""
    why = f"the variable {emit.step.constants[0]} has no value"
    emit.unsure_if(emit.builder.not_(value), why, UnboundLocalError)
    return value


def caught(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    """It opens an ``except``, for an exception that Python may never have raised."""
    emit.unsure_if(cgutils.true_bit, "an exception is caught")
    return value


def too_long(emit: Emitter, value: Any, kind: Any, result: Any) -> Any:
    """It stands in for a constant."""
    emit.unsure_if(cgutils.true_bit, "an integer outgrows 64 bits")
    return value


OPERATIONS: dict[Any, Callable[..., Any]] = {
    operator.neg: _negated,
    operator.invert: _inverted,
    abs: _absolute,
    int: _integer,
    float: widened,
}


def _result(operation: Any, kind: Any) -> Any:
    if operation is int or (operation in (operator.neg, abs) and kind == types.boolean):
        return types.int64
    if operation is float or (operation in (widened, countable) and kind == types.float32):
        return types.float64
    return None if operation is operator.invert and isinstance(kind, types.Float) else kind


@intrinsic(prefer_literal=True)
def unary(typing_context: Any, index: Any, operand: Any) -> Any:
    """Apply a step to a number. Anything else is left to Numba, by `rewriting`."""
    if not isinstance(index, types.IntegerLiteral):
        return None
    step, kind = STEPS[index.literal_value], types.unliteral(operand)
    kind = kind.type if isinstance(kind, types.Optional) and is_scalar(kind.type) else kind
    if is_scalar(kind):
        result = _result(step.operation, kind)
    elif step.operation in OPERATIONS:
        function = typing_context.resolve_value_type(step.operation)
        found = typing_context.resolve_function_type(function, (kind,), {})
        result = found and found.return_type
    else:
        result = kind = operand

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        write = OPERATIONS.get(step.operation, step.operation)
        return write(Emitter(context, builder, step), values[1], kind, result)

    return None if result is None else (result(index, kind), generate)


def storable(emit: Emitter, kinds: Any, values: Any) -> None:
    """An array is about to take a value."""
    (array, kind), value = kinds, values[1]
    if not (isinstance(array, types.Array) and isinstance(array.dtype, types.Integer)):
        return
    if isinstance(kind, types.Float):
        countable(emit, value, kind, kind)
    if is_scalar(kind) and kind != array.dtype and kind != types.uint64:
        outside = emit.outside(emit.word(value, kind), array.dtype)
        emit.unsure_if(outside, f"a value does not fit into {array.dtype}")


def _any_negative(exponents: Any) -> bool:
    return bool(np.any(np.asarray(exponents) < 0))


def raisable(emit: Emitter, kinds: Any, values: Any) -> None:
    """NumPy is about to take a power, and has no negative ones of integers."""
    arrays = any(isinstance(kind, types.Array) for kind in kinds)
    whole = all(isinstance(getattr(k, "dtype", k), types.Integer | types.Boolean) for k in kinds)
    if whole and (arrays or emit.step.from_arrays):
        test = types.boolean(kinds[1])
        found = emit.context.compile_internal(emit.builder, _any_negative, test, values[1:])
        emit.unsure_if(found, "NumPy's integers are raised to a negative power")


def _any_nan(items: Any) -> bool:
    found = False
    for item in items:
        found |= item != item
    return found


def all_ordered(emit: Emitter, kinds: Any, values: Any) -> None:
    """A collection goes into `min` or `max`."""
    kind, items = kinds[0], values[0]
    if isinstance(kind, types.BaseTuple):
        for item, each in zip(cgutils.unpack_tuple(emit.builder, items), kinds[0], strict=True):
            ordered(emit, item, each, each)
    elif isinstance(kind, types.Array | types.List) and isinstance(kind.dtype, types.Float):
        found = emit.context.compile_internal(emit.builder, _any_nan, types.boolean(kind), [items])
        emit.unsure_if(found, "NaN is compared")


def _near_a_tie(number: float, digits: int) -> bool:
    scaled = abs(number) * 10.0**digits
    return not (scaled < 1 / _NEAR_A_TIE**1.5 and abs(scaled % 1 - 0.5) > _NEAR_A_TIE)


def roundable(emit: Emitter, kinds: Any, values: Any) -> None:
    """A number is about to be rounded to some digits."""
    if all(map(is_scalar, kinds)):
        test = types.boolean(types.float64, types.int64)
        values = list(map(emit.cast, values, kinds, test.args))
        found = emit.context.compile_internal(emit.builder, _near_a_tie, test, values)
        emit.unsure_if(found, "a number is rounded near a tie")


@intrinsic(prefer_literal=True)
def pair(typing_context: Any, index: Any, first: Any, second: Any) -> Any:
    """Apply a step that only looks at two values."""
    if not isinstance(index, types.IntegerLiteral):
        return None
    step = STEPS[index.literal_value]
    kinds = [k if not is_scalar(k) else types.unliteral(k) for k in (first, second)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        step.operation(Emitter(context, builder, step), signature.args[1:], values[1:])
        return context.get_dummy_value()

    return types.none(index, *kinds), generate
