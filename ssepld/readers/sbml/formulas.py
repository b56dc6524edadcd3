"""Formulas as trees of a few operations, and the function that one stands for.

No text of a file gets into a function. It is put together from the operations listed here, from
floats, and from arguments that are named by their places.
"""

from __future__ import annotations

import ast
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ssepld.errors import InputError
from ssepld.models.reactions import RateLaw

#: Once its functions and rules are written out, which can double a formula at every step.
MOST_NODES, DEEPEST = 3000, 80

MATH = (
    *("exp", "log", "log10", "pow", "fabs", "floor", "ceil", "trunc", "gamma", "sin", "cos", "tan"),
    *("sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh"),
)
_ARITHMETIC = {"plus": ast.Add, "times": ast.Mult, "divide": ast.Div}
_RELATIONS = {"lt": ast.Lt, "le": ast.LtE, "eq": ast.Eq}
_VALUES: dict[str, Callable[..., Any]] = {
    "plus": lambda *terms: functools.reduce(operator.add, terms, 0.0),
    "times": lambda *factors: math.prod(factors),
    "divide": operator.truediv,
    "min": min,
    "max": max,
    **{name: getattr(operator, name) for name in _RELATIONS},
    **{name: getattr(math, name) for name in MATH},
}


@dataclass(frozen=True)
class Amount:
    """The amount of a species. One that never changes may have its value."""

    id: str
    value: float | None = None


@dataclass(frozen=True)
class Size:
    """The size of a compartment."""

    value: float


@dataclass(frozen=True)
class Operation:
    """One of `_VALUES`, or "if" with a condition and two values. True is 1, and false is 0."""

    name: str
    operands: tuple[Formula, ...]
    nodes: int
    depth: int


Formula = float | Amount | Size | Operation


def too_long() -> InputError:
    return InputError(
        f"Written out, it has more than {MOST_NODES:,} parts or {DEEPEST} levels. Simplify it."
    )


def apply(name: str, *operands: Formula) -> Formula:
    """Give an operation or, if its operands are numbers, its value. That is NaN if it has none."""
    if name == "if" and isinstance(operands[0], float):
        return operands[1 if operands[0] else 2]
    if all(isinstance(each, float) for each in operands):
        try:
            return float(_VALUES[name](*operands))
        except (ArithmeticError, ValueError):
            return math.nan
    if name in ("plus", "times"):
        operands = tuple(part for each in operands for part in parts(each, name))
        if len(operands) == 1:
            return operands[0]
    inner = [each for each in operands if isinstance(each, Operation)]
    nodes = 1 + len(operands) + sum(each.nodes - 1 for each in inner)
    depth = 1 + max((each.depth for each in inner), default=0)
    if nodes > MOST_NODES or depth > DEEPEST:
        raise too_long()
    return Operation(name, operands, nodes, depth)


def parts(formula: Formula, name: str) -> tuple[Formula, ...]:
    """Give the terms of a sum or the factors of a product. Anything else is its only part."""
    is_whole = isinstance(formula, Operation) and formula.name == name
    return formula.operands if is_whole and isinstance(formula, Operation) else (formula,)


def leaves(formula: Formula) -> Iterator[Formula]:
    if isinstance(formula, Operation):
        for operand in formula.operands:
            yield from leaves(operand)
    else:
        yield formula


def folded(formula: Formula, amounts: Mapping[str, float] | None = None) -> Formula:
    """Put in every value that is known, and these amounts."""
    if isinstance(formula, Operation):
        return apply(formula.name, *(folded(each, amounts) for each in formula.operands))
    if isinstance(formula, Amount) and formula.value is None:
        return (amounts or {}).get(formula.id, formula)
    return formula if isinstance(formula, float) else float(formula.value or 0)


def _balanced(join: Callable[[ast.expr, ast.expr], ast.expr], items: list[ast.expr]) -> ast.expr:
    """Join by halves, so that a long sum is not a deep tree."""
    half = len(items) // 2
    return join(_balanced(join, items[:half]), _balanced(join, items[half:])) if half else items[0]


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    function: ast.expr = ast.Name(name, ast.Load())
    if name in MATH:
        function = ast.Attribute(ast.Name("math", ast.Load()), name, ast.Load())
    return ast.Call(function, list(arguments), [])


def _tree(formula: Formula, species: tuple[str, ...]) -> ast.expr:
    if isinstance(formula, Amount):
        return _call("float", ast.Name(f"n{species.index(formula.id)}", ast.Load()))
    if not isinstance(formula, Operation):
        return ast.Constant(formula if isinstance(formula, float) else formula.value)
    name, operands = formula.name, [_tree(each, species) for each in formula.operands]
    if name in _ARITHMETIC:
        return _balanced(lambda a, b: ast.BinOp(a, _ARITHMETIC[name](), b), operands)
    if name in _RELATIONS:
        holds = ast.Compare(operands[0], [_RELATIONS[name]()], operands[1:])
        return ast.IfExp(holds, ast.Constant(1.0), ast.Constant(0.0))
    if name == "if":
        return ast.IfExp(
            ast.Compare(operands[0], [ast.NotEq()], [ast.Constant(0.0)]), *operands[1:]
        )
    if name in ("min", "max"):
        return _balanced(functools.partial(_call, name), operands)
    call = _call(name, *operands)
    return _call("float", call) if name in ("floor", "ceil", "trunc") else call


def rate_law(formula: Formula) -> RateLaw:
    """Give the function of the counts that a folded formula stands for."""
    species = tuple(dict.fromkeys(x.id for x in leaves(formula) if isinstance(x, Amount)))
    names = [ast.arg(f"n{i}") for i in range(len(species))]
    arguments = ast.arguments(
        posonlyargs=[], args=names, kwonlyargs=[], kw_defaults=[], defaults=[]
    )
    body = _tree(formula, species)
    tree = ast.fix_missing_locations(ast.Expression(ast.Lambda(arguments, body)))
    function = eval(compile(tree, "<kinetic law>", "eval"), {"math": math, "__name__": "__main__"})
    return RateLaw(function, species, _written(formula))


def _written(formula: Formula) -> str:
    """Give text that is the same in every version of Python, for checkpoints."""
    if isinstance(formula, Operation):
        return f"{formula.name}({', '.join(map(_written, formula.operands))})"
    return formula.id if isinstance(formula, Amount) else repr(formula)
