"""Turn libSBML's trees into formulas, with the calls of a model's own functions written out."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from ssepld.errors import InputError
from ssepld.readers.sbml.formulas import DEEPEST, MOST_NODES, Formula, apply, too_long

#: Gives what an id stands for.
Scope = Callable[[str], Formula]


def _minus(first: Formula, second: Formula | None = None) -> Formula:
    return apply("times", -1.0, first) if second is None else apply("plus", first, _minus(second))


def _not(condition: Formula) -> Formula:
    return apply("eq", condition, 0.0)


def _all(*conditions: Formula) -> Formula:
    """Later conditions are not evaluated once one fails, since it may be guarding them."""
    result: Formula = 1.0
    for condition in reversed(conditions):
        result = apply("if", condition, result, 0.0)
    return result


def _odd(*conditions: Formula) -> Formula:
    result: Formula = 0.0
    for condition in conditions:
        result = apply("eq", result, _not(condition))
    return result


def _chain(name: str, backward: bool = False) -> Callable[..., Formula]:
    def holds(*operands: Formula) -> Formula:
        pairs = itertools.pairwise(operands[::-1] if backward else operands)
        return _all(*(apply(name, *pair) for pair in pairs))

    return holds


def _piecewise(*operands: Formula) -> Formula:
    result = operands[-1] if len(operands) % 2 else math.nan
    for i in reversed(range(len(operands) // 2)):
        result = apply("if", operands[2 * i + 1], operands[2 * i], result)
    return result


def _quotient(above: Formula, below: Formula) -> Formula:
    return apply("trunc", apply("divide", above, below))


def _log(base: Formula, x: Formula) -> Formula:
    return apply("log10", x) if base == 10 else apply("divide", apply("log", x), apply("log", base))


def _unary(name: str, *, over: bool = False, of_inverse: bool = False) -> Callable[..., Formula]:
    def function(x: Formula) -> Formula:
        value = apply(name, apply("divide", 1.0, x) if of_inverse else x)
        return apply("divide", 1.0, value) if over else value

    return function


_RECIPROCALS = {"SEC": "cos", "CSC": "sin", "COT": "tan", "SECH": "cosh", "CSCH": "sinh"}
_RECIPROCALS["COTH"] = "tanh"
#: By libSBML's name for each type of node.
_MEANINGS: dict[str, Callable[..., Formula]] = {
    "PLUS": functools.partial(apply, "plus"),
    "TIMES": functools.partial(apply, "times"),
    "MINUS": _minus,
    "DIVIDE": lambda above, below: apply("divide", above, below),
    **dict.fromkeys(("POWER", "FUNCTION_POWER"), lambda x, power: apply("pow", x, power)),
    "FUNCTION_ROOT": lambda degree, x: apply("pow", x, apply("divide", 1.0, degree)),
    "FUNCTION_LOG": _log,
    "FUNCTION_LN": _unary("log"),
    "FUNCTION_EXP": _unary("exp"),
    "FUNCTION_ABS": _unary("fabs"),
    "FUNCTION_FLOOR": _unary("floor"),
    "FUNCTION_CEILING": _unary("ceil"),
    "FUNCTION_FACTORIAL": lambda n: apply("gamma", apply("plus", n, 1.0)),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: _minus(a, apply("times", b, _quotient(a, b))),
    "FUNCTION_MIN": lambda first, *others: apply("min", first, first, *others),
    "FUNCTION_MAX": lambda first, *others: apply("max", first, first, *others),
    "FUNCTION_PIECEWISE": _piecewise,
    **{f"FUNCTION_{name.upper()}": _unary(name) for name in _RECIPROCALS.values()},
    **{f"FUNCTION_ARC{name.upper()}": _unary(f"a{name}") for name in _RECIPROCALS.values()},
    **{f"FUNCTION_{key}": _unary(name, over=True) for key, name in _RECIPROCALS.items()},
    **{f"FUNCTION_ARC{k}": _unary(f"a{name}", of_inverse=True) for k, name in _RECIPROCALS.items()},
    "RELATIONAL_EQ": _chain("eq"),
    "RELATIONAL_LT": _chain("lt"),
    "RELATIONAL_LEQ": _chain("le"),
    "RELATIONAL_GT": _chain("lt", backward=True),
    "RELATIONAL_GEQ": _chain("le", backward=True),
    "RELATIONAL_NEQ": lambda a, b: _not(apply("eq", a, b)),
    "LOGICAL_NOT": _not,
    "LOGICAL_AND": _all,
    "LOGICAL_OR": lambda *each: _not(_all(*map(_not, each))),
    "LOGICAL_XOR": _odd,
    "LOGICAL_IMPLIES": lambda a, b: _not(_all(a, _not(b))),
    "CONSTANT_E": lambda: math.e,
    "CONSTANT_PI": lambda: math.pi,
    "CONSTANT_TRUE": lambda: 1.0,
    "CONSTANT_FALSE": lambda: 0.0,
    "NAME_AVOGADRO": lambda: 6.02214179e23,  # as SBML fixes it
}
_REFUSED = {"NAME_TIME": "time", "FUNCTION_DELAY": "a delay", "FUNCTION_RATE_OF": "rateOf"}


@functools.cache
def _types() -> dict[int, str]:
    import libsbml

    names = [*_MEANINGS, *_REFUSED, "NAME", "FUNCTION"]
    return {getattr(libsbml, f"AST_{name}"): name for name in names}


class Translator:
    """Translates the formulas of one model."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self._functions, self._depth, self._steps = functions, 0, 0

    def __call__(self, node: Any, scope: Scope) -> Formula:
        if node is None:
            raise InputError("It has no formula. Give it one.")
        self._steps = self._steps + 1 if self._depth else 0
        if self._depth > DEEPEST or self._steps > 10 * MOST_NODES:
            raise too_long()
        self._depth += 1
        try:
            return self._translate(node, scope)
        finally:
            self._depth -= 1

    def _translate(self, node: Any, scope: Scope) -> Formula:
        if node.isNumber():  # libSBML would round 1.1e2 twice
            if node.isReal() and node.getExponent():
                return float(f"{node.getMantissa():.17f}e{node.getExponent()}")
            return float(node.getValue())
        kind = _types().get(node.getType(), "")
        if kind == "NAME":
            return scope(node.getName())
        if kind in _REFUSED or not kind:
            raise InputError(
                f"It uses {_REFUSED.get(kind) or repr(node.getName())}, but rates may depend only "
                "on the present amounts. Remove that from the model."
            )
        operands = [self(child, scope) for child in _children(node, kind)]
        if kind == "FUNCTION":
            return self._called(node.getName(), operands)
        try:
            return _MEANINGS[kind](*operands)
        except TypeError:
            name = kind.rpartition("_")[2].lower()
            raise InputError(f"It gives {name} {len(operands)} operands. Correct that.") from None

    def _called(self, name: str, operands: list[Formula]) -> Formula:
        if (function := self._functions.get(name)) is None:
            raise InputError(f"It calls {name!r}, which is not defined. Define that function.")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise InputError(f"It gives {name!r} {len(operands)} of its {len(names)} arguments.")
        arguments = dict(zip(names, operands, strict=True))

        def scope(key: str) -> Formula:
            if key not in arguments:
                raise InputError(f"The function {name!r} uses {key!r}. Make that an argument.")
            return arguments[key]

        return self(function.getBody(), scope)


def _children(node: Any, kind: str) -> list[Any]:
    """Give the operands. libSBML holds a long sum or product as nested pairs."""
    children: list[Any] = []
    while True:
        children[:0] = [node.getChild(i) for i in range(node.getNumChildren())]
        if kind not in ("PLUS", "TIMES") or not children or children[0].getType() != node.getType():
            return children
        node = children.pop(0)
