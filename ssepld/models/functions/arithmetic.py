"""Machine code for arithmetic that gives Python's value, or raises.

Numba's integers wrap at 64 bits, and its functions return NaN where Python's raise. Here each such
operation is followed by a test, which costs one branch that is never taken. If it fails, the code
raises `Unsure`, and the caller can ask Python.

An ``int64`` stands for Python's integer. NumPy's other types keep NumPy's rules: ``uint32`` and
``uint64`` wrap, as hashes need, and an overflow of any other is refused.
"""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype, from_dtype

#: From here on, a float cannot tell neighbouring integers apart.
EXACT = 2.0**53
#: A sum of huge numbers that shrinks by more than this has lost digits that Python's would keep.
_CANCELLED = 1e-3

_OVERFLOWING = {operator.add: "add", operator.sub: "sub", operator.mul: "mul"}
_BITWISE = {operator.and_: "and_", operator.or_: "or_", operator.xor: "xor"}
_SHIFTS = (operator.lshift, operator.rshift)
_DIVISIONS = (operator.floordiv, operator.mod)
COMPARISONS = (operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge)
BINARY = (*_OVERFLOWING, *_BITWISE, *_SHIFTS, *_DIVISIONS, *COMPARISONS)
BINARY += (operator.pow, operator.truediv)
_WRAPPING = (types.uint32, types.uint64)
_WORD, _REAL = ir.IntType(64), ir.DoubleType()


class Unsure(ArithmeticError):
    """Compiled code cannot tell what Python would give."""


class Step(NamedTuple):
    """One operation in a user's function, and what is known of it before types are."""

    operation: Any
    #: The line that it stands in, for messages.
    place: str
    #: For each operand, its value if it is a constant of Python's own, and else None.
    constants: tuple[Any, ...] = (None, None)
    #: Its result is only ever used as a real number, so a power need not be an integer.
    real: bool = False
    #: An operand may be such a power.
    rounded: bool = False
    #: Its operands come out of arrays, so truth values among them are NumPy's.
    from_arrays: bool = False
    #: The operator as it was written, if that was such as ``+=``.
    in_place: Any = None


#: Compiled code names a step by its place in this list.
STEPS: list[Step] = []


def is_scalar(kind: Any) -> bool:
    return isinstance(kind, types.Integer | types.Boolean | types.Float)


class Emitter:
    """Writes the code of one step."""

    def __init__(self, context: Any, builder: Any, step: Step) -> None:
        self.context, self.builder, self.step = context, builder, step

    def unsure_if(self, condition: Any, why: str, kind: type[Exception] = Unsure) -> None:
        with cgutils.if_unlikely(self.builder, condition):
            message = f"{why} in {self.step.place}"
            self.context.call_conv.return_user_exc(self.builder, kind, (message,))

    def refuse_if(self, condition: Any, why: str) -> None:
        """Raise an error that Python is not asked about, because its answer is no better."""
        with cgutils.if_unlikely(self.builder, condition):
            python = self.context.get_python_api(self.builder)
            lock = python.gil_ensure()
            message = f"{why} in {self.step.place}".encode("ascii", "replace").decode()
            python.err_set_string("PyExc_ValueError", message)
            python.gil_release(lock)
            self.context.call_conv.return_exc(self.builder)

    def cast(self, value: Any, kind: Any, wanted: Any) -> Any:
        return self.context.cast(self.builder, value, kind, wanted)

    def plain(self, operation: Any, kinds: Any, values: Any, result: Any) -> Any:
        """Do what Numba does."""
        function = self.context.typing_context.resolve_value_type(operation)
        signature = function.get_call_type(self.context.typing_context, tuple(kinds), {})
        values = list(map(self.cast, values, kinds, signature.args))
        value = self.context.get_function(function, signature)(self.builder, values)
        return self.cast(value, signature.return_type, result)

    def size(self, value: Any, kind: Any) -> Any:
        fabs = self.builder.module.declare_intrinsic("llvm.fabs", [_REAL])
        return self.builder.call(fabs, [self.cast(value, kind, types.float64)])

    def reaches(self, value: Any, kind: Any, limit: float) -> Any:
        """NaN reaches every limit."""
        return self.builder.fcmp_unordered(">=", self.size(value, kind), _REAL(limit))

    def negative(self, value: Any) -> Any:
        return self.builder.icmp_signed("<", value, _WORD(0))

    def word(self, value: Any, kind: Any) -> Any:
        return self.cast(value, kind, types.int64)

    def outside(self, word: Any, kind: Any) -> Any:
        """Say whether a signed word lies outside the range of a type."""
        if kind == types.uint64:
            return self.negative(word)
        back = self.word(self.cast(word, types.int64, kind), kind)
        return self.builder.icmp_signed("!=", back, word)

    def _exactly(self, name: str, a: Any, b: Any, signed: bool, wraps: bool) -> Any:
        if wraps:
            return getattr(self.builder, name)(a, b)
        pair = getattr(self.builder, f"{'s' if signed else 'u'}{name}_with_overflow")(a, b)
        self.unsure_if(self.builder.extract_value(pair, 1), "an integer outgrows 64 bits")
        return self.builder.extract_value(pair, 0)

    def _power(self, a: Any, b: Any, signed: bool, wraps: bool) -> Any:
        builder = self.builder
        if signed:
            self.unsure_if(self.negative(b), "an integer is raised to a negative power")
        total, base, left = (cgutils.alloca_once_value(builder, v) for v in (_WORD(1), a, b))
        body, onward, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(body)
        builder.position_at_end(body)
        factor, bits = builder.load(base), builder.load(left)
        used = builder.select(builder.trunc(bits, ir.IntType(1)), factor, _WORD(1))
        builder.store(self._exactly("mul", builder.load(total), used, signed, wraps), total)
        builder.store(bits := builder.lshr(bits, _WORD(1)), left)
        builder.cbranch(cgutils.is_null(builder, bits), end, onward)
        builder.position_at_end(onward)
        builder.store(self._exactly("mul", factor, factor, signed, wraps), base)
        builder.branch(body)
        builder.position_at_end(end)
        return builder.load(total)

    def _shift(self, a: Any, b: Any, signed: bool, wraps: bool) -> Any:
        builder = self.builder
        self.unsure_if(builder.icmp_unsigned(">", b, _WORD(63)), "a shift is not within 0 to 63")
        right = builder.ashr if signed else builder.lshr
        if self.step.operation is operator.rshift:
            return right(a, b)
        value = builder.shl(a, b)
        if not wraps:
            lost = builder.icmp_signed("!=", right(value, b), a)
            self.unsure_if(lost, "an integer outgrows 64 bits")
        return value

    def whole(self, kinds: Any, values: Any, result: Any) -> Any:
        """Combine two integers."""
        builder, operation, constants = self.builder, self.step.operation, self.step.constants
        signed, wraps = result not in _WRAPPING, result in _WRAPPING
        a, b = words = list(map(self.word, values, kinds))
        if result.bitwidth < 64 or not signed:
            limits = np.iinfo(as_dtype(result))
            if any(c is not None and not limits.min <= c <= limits.max for c in constants):
                self.unsure_if(cgutils.true_bit, f"a constant does not fit into {result}")
        for word, kind, constant in zip(words, kinds, constants, strict=True):
            if kind == types.uint64 if signed else getattr(kind, "signed", False):
                self.unsure_if(self.negative(word), "signed and unsigned 64-bit integers meet")
                wraps &= constant is not None
        if operation in _OVERFLOWING:
            value = self._exactly(_OVERFLOWING[operation], a, b, signed, wraps)
        elif operation in _BITWISE:
            value = getattr(builder, _BITWISE[operation])(a, b)
        elif operation in _SHIFTS:
            value = self._shift(a, b, signed, wraps)
        elif operation is operator.pow:
            value = self._power(a, b, signed, wraps)
        else:
            self.unsure_if(cgutils.is_null(builder, b), "division by zero", ZeroDivisionError)
            if signed and operation is operator.floordiv:
                lowest = builder.icmp_signed("==", a, _WORD(-(2**63)))
                self.unsure_if(lowest, "an integer outgrows 64 bits")
            wide = types.int64 if signed else types.uint64
            value = self.plain(operation, (wide, wide), words, wide)
        if signed and result != types.int64:
            self.refuse_if(self.outside(value, result), f"NumPy's {result} overflows")
        return self.cast(value, types.int64, result)

    def real(self, kinds: Any, values: Any, result: Any) -> Any:
        """Combine two numbers into a float."""
        builder, operation = self.builder, self.step.operation
        wanted = [result, result]
        if operation is operator.pow and kinds[1] == types.int64 and result == types.float64:
            wanted[1] = types.int64
        a, b = values = list(map(self.cast, values, kinds, wanted))
        if operation in (*_DIVISIONS, operator.truediv):
            zero = builder.fcmp_ordered("==", b, b.type(0))
            self.unsure_if(zero, "division by zero", ZeroDivisionError)
        if operation in _DIVISIONS:
            self.unsure_if(self.reaches(a, result, EXACT), "a huge number is divided")
        power = self.step.constants[1] if operation is operator.pow else None
        if type(power) is int and 1 <= power <= 8:  # Numba's loop is ten times slower
            value = functools.reduce(builder.fmul, [a] * power)
        else:
            value = self.plain(operation, wanted, values, result)
        if operation is operator.pow or self.step.rounded:
            self.unsure_if(self.reaches(value, result, np.inf), "there is no finite real value")
        if self.step.rounded and operation in (operator.add, operator.sub):
            least = builder.fmul(self.size(a, result), _REAL(_CANCELLED))
            shrunk = builder.fcmp_ordered("<", self.size(value, result), least)
            lost = builder.and_(self.reaches(a, result, EXACT), shrunk)
            self.unsure_if(lost, "huge powers cancel")
        return value

    def compare(self, kinds: Any, values: Any) -> Any:
        """Compare two numbers. Numba takes unlike ones as floats, and Python does not round."""
        common = _common(self.step, kinds)
        if common == types.float32:
            values, kinds = [*map(self.cast, values, kinds, [common] * 2)], [common] * 2
        elif kinds[0] != kinds[1] and {*kinds} & {types.float64, types.uint64}:
            a, b = map(self.cast, values, kinds, [types.float64] * 2)
            tied = self.builder.fcmp_ordered("==", a, b)
            huge = self.reaches(a, types.float64, EXACT)
            self.unsure_if(self.builder.and_(tied, huge), "huge numbers are compared")
        return self.plain(self.step.operation, kinds, values, types.boolean)


def _common(step: Step, kinds: Any) -> Any:
    """Give the type in which two numbers meet. A constant of Python's takes on the other's."""
    pairs = list(zip(kinds, step.constants, strict=True))
    firm = [kind for kind, constant in pairs if constant is None and kind != types.boolean]
    if any(isinstance(kind, types.Float) for kind in kinds):
        narrow = types.float32 in firm and all(k == types.float32 or k.bitwidth < 32 for k in firm)
        return types.float32 if narrow else types.float64
    if not firm:
        return types.int64
    common = from_dtype(np.result_type(*map(as_dtype, firm)))
    if isinstance(common, types.Float):  # signed and unsigned: an accumulator keeps its type
        return types.uint64 if firm[0] == types.uint64 else types.int64
    return common


def _result(step: Step, kinds: Any) -> Any:
    common, operation = _common(step, kinds), step.operation
    if operation in COMPARISONS or (operation in _BITWISE and {*kinds} == {types.boolean}):
        return types.boolean
    if isinstance(common, types.Float):
        return None if operation in (*_BITWISE, *_SHIFTS) else common
    if operation is operator.pow and step.real and common == types.int64:
        return types.float64
    return types.float64 if operation is operator.truediv else common


@intrinsic(prefer_literal=True)
def binary(typing_context: Any, index: Any, left: Any, right: Any) -> Any:
    """Apply the operator of a step. Anything but two numbers is left to Numba, by `rewriting`."""
    if not isinstance(index, types.IntegerLiteral):
        return None
    step, kinds = STEPS[index.literal_value], (types.unliteral(left), types.unliteral(right))
    kinds = tuple(k.type if isinstance(k, types.Optional) else k for k in kinds)
    if all(map(is_scalar, kinds)):
        result = _result(step, kinds)
    else:
        kinds = left, right
        found = typing_context.resolve_function_type(step.in_place or step.operation, kinds, {})
        result = found and found.return_type

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, values = Emitter(context, builder, step), values[1:]
        if step.operation in COMPARISONS:
            return emit.compare(kinds, values)
        if result == types.boolean:
            return emit.plain(step.operation, kinds, values, result)
        if step.from_arrays and {*kinds} == {types.boolean}:
            emit.unsure_if(builder.and_(*values), "two of NumPy's truth values are combined")
        if isinstance(result, types.Float):
            return emit.real(kinds, values, result)
        return emit.whole(kinds, values, result)

    return None if result is None else (result(index, *kinds), generate)
