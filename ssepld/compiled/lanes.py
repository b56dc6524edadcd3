"""SIMD values for Numba: 32 clones move through a kernel as if they were one number.

A ``Lanes`` value holds one or more 64-bit *words* for each of ``WIDTH`` clones. Python's operators
act on every lane and word, broadcast scalars and single words, and compare to give 0 or 1. The
values are LLVM vectors, which the compiler keeps in registers and splits to suit the CPU: AVX-512,
AVX2, NEON or none. The number of words is part of the type, so a kernel is written once and
compiled for each length of ring.

Nothing here checks bounds, and a shift must be below 64.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

#: Callers leave out an intrinsic's first parameter, which a type checker cannot know.
intrinsic: Any = extending.intrinsic

#: Four AVX-512 registers: enough independent work to hide the latency of each step.
WIDTH = 32

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_INTS = ir.VectorType(_I64, WIDTH)
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)


class Lanes(types.Type):
    """The Numba type of ``words`` × ``WIDTH`` unsigned integers, or floats if ``real``."""

    def __init__(self, words: int = 1, real: bool = False) -> None:
        self.words, self.real = words, real
        super().__init__(f"Lanes({words}, {real})")


def _llvm_type(kind: Lanes) -> ir.Type:
    return ir.ArrayType(_FLOATS if kind.real else _INTS, kind.words)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _llvm_type(kind))


def _vector(builder: Any, scalars: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(scalars[0].type, WIDTH), ir.Undefined)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _I32(lane))
    return vector


def _unpack(context: Any, builder: Any, value: Any, kind: Any, like: Lanes) -> list[Any]:
    """Give a scalar or Lanes as one LLVM vector for each word of ``like``."""
    if not isinstance(kind, Lanes):
        scalar = context.cast(builder, value, kind, types.float64 if like.real else types.uint64)
        return [_vector(builder, [scalar] * WIDTH)] * like.words
    words = cgutils.unpack_tuple(builder, value, kind.words)
    if like.real and not kind.real:
        words = [builder.uitofp(word, _FLOATS) for word in words]
    return words * (like.words // kind.words)


def _common(*kinds: Any) -> Lanes | None:
    """Give the type that operands broadcast to, or None if they are not ours."""
    ours = [kind for kind in kinds if isinstance(kind, Lanes)]
    if not ours or not all(isinstance(kind, Lanes | types.Number) for kind in kinds):
        return None
    real = any(isinstance(kind, types.Float) for kind in kinds) or any(k.real for k in ours)
    return Lanes(max(kind.words for kind in ours), real)


def _define(function: Any, emit: Callable[[Any, bool, Any, Any], Any], compares: bool) -> None:
    """Teach Numba one binary operator, given how to emit it for one word."""

    def typer(a: Any, b: Any) -> Lanes | None:
        kind = _common(a, b)
        return Lanes(kind.words) if kind and compares else kind

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _common(*signature.args)
        assert kind is not None
        a, b = (_unpack(context, builder, args[i], signature.args[i], kind) for i in (0, 1))
        words = [emit(builder, kind.real, x, y) for x, y in zip(a, b, strict=True)]
        return cgutils.pack_array(builder, words)

    type_callable(function)(lambda context: typer)
    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *operands)(lower)


def _arithmetic(instruction: str, builder: Any, real: bool, a: Any, b: Any) -> Any:
    return getattr(builder, "f" * real + instruction)(a, b)


def _comparison(symbol: str, builder: Any, real: bool, a: Any, b: Any) -> Any:
    compare = builder.fcmp_ordered if real else builder.icmp_unsigned
    return builder.zext(compare(symbol, a, b), _INTS)


for _name, _instruction in {
    **{"add": "add", "sub": "sub", "mul": "mul", "lshift": "shl", "rshift": "lshr"},
    **{"and": "and_", "or": "or_", "xor": "xor"},
}.items():
    for _dunder in (f"__{_name}__", f"__i{_name}__"):
        _define(getattr(operator, _dunder), functools.partial(_arithmetic, _instruction), False)
for _function, _symbol in ((operator.lt, "<"), (operator.eq, "=="), (operator.ne, "!=")):
    _define(_function, functools.partial(_comparison, _symbol), True)


def _wordwise(result: Lanes, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Make an intrinsic whose ``emit`` maps its first argument's words to its result's words."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = cgutils.unpack_tuple(builder, args[0], arguments[0].words)
        return cgutils.pack_array(builder, emit(builder, words))

    return result(*arguments), lower


def _call(builder: Any, name: str, result: Any, vector: Any) -> Any:
    kind = ir.FunctionType(result, [_INTS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}i64")
    return builder.call(function, [vector])


@intrinsic
def next_word(typer: Any, x: Any) -> Any:
    """Put word w + 1 in the place of word w, cyclically. This only renames registers."""
    return _wordwise(x, (x,), lambda builder, words: [*words[1:], words[0]])


@intrinsic
def previous_word(typer: Any, x: Any) -> Any:
    """Put word w − 1 in the place of word w, cyclically."""
    return _wordwise(x, (x,), lambda builder, words: [words[-1], *words[:-1]])


@intrinsic
def any_word(typer: Any, x: Any) -> Any:
    """Join each lane's words by bitwise or."""
    return _wordwise(Lanes(), (x,), lambda builder, words: [functools.reduce(builder.or_, words)])


@intrinsic
def popcount(typer: Any, x: Any) -> Any:
    """Count each lane's set bits, over all of its words."""

    def emit(builder: Any, words: list[Any]) -> list[Any]:
        return [functools.reduce(builder.add, [_call(builder, "ctpop", _INTS, w) for w in words])]

    return _wordwise(Lanes(), (x,), emit)


@intrinsic
def reinterpret(typer: Any, x: Any) -> Any:
    """Read the bits of floats as integers, or of integers as floats."""
    target = _INTS if x.real else _FLOATS
    return _wordwise(
        Lanes(x.words, not x.real), (x,), lambda b, words: [b.bitcast(w, target) for w in words]
    )


@intrinsic
def extremes(typer: Any, x: Any) -> Any:
    """Give the least and the greatest of the lanes' integers."""
    result = types.UniTuple(types.int64, 2)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = builder.extract_value(args[0], 0)
        pair = [_call(builder, f"vector.reduce.{end}", _I64, word) for end in ("smin", "smax")]
        return context.make_tuple(builder, result, pair)

    return result(x), lower


@intrinsic
def last_word_differs(typer: Any, like: Any, usual: Any, last: Any) -> Any:
    """Give as many words as ``like`` has: all equal to ``usual``, apart from the ``last``."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (_unpack(context, builder, args[i], signature.args[i], Lanes()) for i in (1, 2))
        return cgutils.pack_array(builder, a * (like.words - 1) + b)

    return Lanes(like.words)(like, usual, last), lower


@intrinsic
def one_hot(typer: Any, like: Any, position: Any) -> Any:
    """Set the bit at ``position``, counted through as many words as ``like`` has."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (at,) = _unpack(context, builder, args[1], position, Lanes())
        words = []
        for word in range(like.words):
            # x86's vector shift gives 0 when out of range, so this select costs nothing there.
            offset = builder.sub(at, _INTS([64 * word] * WIDTH))
            inside = builder.icmp_unsigned("<", offset, _INTS([64] * WIDTH))
            bit = builder.shl(_INTS([1] * WIDTH), offset)
            words.append(builder.select(inside, bit, _INTS([0] * WIDTH)))
        return cgutils.pack_array(builder, words)

    return Lanes(like.words)(like, position), lower


@intrinsic
def where(typer: Any, condition: Any, a: Any, b: Any) -> Any:
    """Choose ``a`` in the lanes where ``condition`` is not 0, and ``b`` in the rest."""
    kind = _common(condition, a, b)
    assert kind is not None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.icmp_signed("!=", builder.extract_value(args[0], 0), _INTS([0] * WIDTH))
        yes, no = (_unpack(context, builder, args[i], signature.args[i], kind) for i in (1, 2))
        words = [builder.select(mask, *pair) for pair in zip(yes, no, strict=True)]
        return cgutils.pack_array(builder, words)

    return kind(condition, a, b), lower


def _addresses(context: Any, builder: Any, signature: Any, args: Any, word: int) -> list[Any]:
    """Point at ``array[index[lane]]``, or at ``array[index[lane], word]``, for every lane."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, args[0])
    index = builder.extract_value(args[1], 0)
    places = [[builder.extract_element(index, _I32(lane)), _I64(word)] for lane in range(WIDTH)]
    return [cgutils.get_item_pointer(context, builder, kind, array, p[: kind.ndim]) for p in places]


@intrinsic
def lane_numbers(typer: Any, first: Any, stop: Any) -> Any:
    """Count up from ``first``. Lanes that would reach ``stop`` repeat the last valid number."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (start,), (end,) = (
            _unpack(context, builder, args[i], signature.args[i], Lanes()) for i in (0, 1)
        )
        numbers = builder.add(start, _INTS(list(range(WIDTH))))
        final = builder.sub(end, _INTS([1] * WIDTH))
        valid = builder.icmp_signed("<", numbers, end)
        return cgutils.pack_array(builder, [builder.select(valid, numbers, final)])

    return Lanes()(first, stop), lower


def _gather(result: Lanes, *arguments: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        columns = (_addresses(context, builder, signature, args, w) for w in range(result.words))
        words = [_vector(builder, [builder.load(p) for p in column]) for column in columns]
        return cgutils.pack_array(builder, words)

    return result(*arguments), lower


@intrinsic
def gather(typer: Any, array: Any, index: Any) -> Any:
    """Load ``array[index]`` from a flat array of 64-bit values."""
    return _gather(Lanes(1, isinstance(array.dtype, types.Float)), array, index)


@intrinsic
def gather_words(typer: Any, rows: Any, index: Any, words: Any) -> Any:
    """Load ``rows[index, :len(words)]``, where ``words`` is a tuple."""
    return _gather(Lanes(len(words)), rows, index, words)


@intrinsic
def scatter(typer: Any, array: Any, index: Any, x: Any) -> Any:
    """Store ``x`` in ``array[index]``, or in the leading words of those rows."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for w, word in enumerate(cgutils.unpack_tuple(builder, args[2], x.words)):
            for lane, pointer in enumerate(_addresses(context, builder, signature, args, w)):
                builder.store(builder.extract_element(word, _I32(lane)), pointer)
        return context.get_dummy_value()

    return types.none(array, index, x), lower
