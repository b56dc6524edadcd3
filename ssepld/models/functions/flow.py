"""What can be told of a function's variables from Numba's untyped code."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from types import ModuleType
from typing import Any

import numpy as np
from numba.core import ir

from ssepld.models.functions.arithmetic import COMPARISONS

#: They turn an integer into a float, and a small relative error stays small.
_TAKE_REALS = (float, math.exp, math.log, math.log10, math.sqrt, np.exp, np.log, np.sqrt)
#: They give a real number's worth if their operands are that.
_PASS_REALS = (operator.add, operator.sub, operator.mul, operator.neg, abs, min, max)
_LOGICAL = (operator.and_, operator.or_, operator.xor, operator.invert)
_INDEXING = ("getitem", "static_getitem")
UNKNOWN = object()


def among(value: Any, candidates: Any) -> bool:
    """As ``in``, for values that may be arrays."""
    return any(value is candidate for candidate in candidates)


class Flow:
    """Where each variable comes from, and what becomes of it."""

    def __init__(self, blocks: dict[int, Any], returns_real: bool) -> None:
        self.blocks, self._returns_real = blocks, returns_real
        self._origins: dict[str, list[Any]] = defaultdict(list)
        self.uses: dict[str, list[Any]] = defaultdict(list)
        for block in blocks.values():
            for statement in block.body:
                if isinstance(statement, ir.Assign):
                    self._origins[statement.target.name].append(statement.value)
                for variable in reads(statement):
                    self.uses[variable.name].append(statement)
        #: Variables that are only ever used as real numbers.
        self.real = set(self._origins)
        while whole := {
            name for name in self.real if not all(self._as_real(name, s) for s in self.uses[name])
        }:
            self.real -= whole

    def _origin(self, variable: Any) -> Any:
        seen = set()
        while isinstance(variable, ir.Var) and variable.name not in seen:
            seen.add(variable.name)
            origins = self._origins[variable.name]
            variable = origins[0] if len(origins) == 1 else None
        return variable

    def value(self, variable: Any) -> Any:
        """Give the constant that a variable always holds, or `UNKNOWN`."""
        origin = self._origin(variable)
        if isinstance(origin, ir.Const | ir.Global | ir.FreeVar):
            return origin.value
        if isinstance(origin, ir.Expr) and origin.op == "getattr":
            owner = self.value(origin.value)
            if isinstance(owner, ModuleType):
                return getattr(owner, origin.attr, UNKNOWN)
        return UNKNOWN

    def operation(self, value: Any) -> tuple[Any, list[Any]]:
        """Give the operator or function that an expression applies, and its operands."""
        kind = value.op if isinstance(value, ir.Expr) else None
        if kind in ("binop", "inplace_binop"):
            return value.fn if kind == "binop" else value.immutable_fn, [value.lhs, value.rhs]
        if kind == "unary":
            return value.fn, [value.value]
        if kind == "call" and not (value.kws or value.vararg):
            function = self.value(value.func)
            return operator.pow if function is pow else function, list(value.args)
        return UNKNOWN, []

    def _as_real(self, name: str, statement: Any) -> bool:
        if isinstance(statement, ir.Return):
            return self._returns_real
        if not isinstance(statement, ir.Assign):
            return False
        value, onward = statement.value, statement.target.name in self.real
        if isinstance(value, ir.Var) or getattr(value, "op", None) == "cast":
            return onward
        operation, operands = self.operation(value)
        if operation is operator.pow:
            return onward and operands[-1].name != name
        if operation is operator.truediv or among(operation, _TAKE_REALS):
            return True
        return onward and among(operation, _PASS_REALS)

    def downstream(self, names: set[str]) -> set[str]:
        """Give these variables, and those that they pass their rounding on to."""
        found, waiting = set(names), list(names)
        while waiting:
            for statement in self.uses[waiting.pop()]:
                if isinstance(statement, ir.Assign) and statement.target.name in self.real - found:
                    found.add(statement.target.name)
                    waiting.append(statement.target.name)
        return found

    def _is_numpys(self, variable: Any) -> bool:
        origin = self._origin(variable)
        if getattr(origin, "op", None) in _INDEXING:
            return self._is_numpys(origin.value)
        return isinstance(self.value(variable), np.ndarray | np.generic)

    def from_array(self, variable: Any) -> bool:
        """Say whether a variable, if it is a truth value, is surely one of NumPy's."""
        origin = self._origin(variable)
        if getattr(origin, "op", None) in _INDEXING:
            return True
        operation, operands = self.operation(origin)
        if among(operation, COMPARISONS):
            return any(map(self._is_numpys, operands))
        if isinstance(operation, np.ufunc):
            return True
        return among(operation, _LOGICAL) and any(map(self.from_array, operands))

    def needs_array(self, variable: Any) -> bool:
        """Say whether operators make a variable out of some array's entry."""
        origin = self._origin(variable)
        parts = self.operation(origin)[1] if getattr(origin, "op", "call") != "call" else []
        return self.from_array(variable) or any(map(self.needs_array, parts))

    def surely_set(self) -> dict[int, set[str]]:
        """Give, for each block, the variables that are set on every path to it."""
        entering = {label: set(self._origins) for label in self.blocks}
        entering[min(self.blocks)] = set()
        waiting = list(self.blocks)
        while waiting:
            block = self.blocks[label := waiting.pop()]
            leaving = entering[label] | {s.target.name for s in block.find_insts(ir.Assign)}
            for target in block.terminator.get_targets():
                if not entering[target] <= leaving:
                    entering[target] &= leaving
                    waiting.append(target)
        return entering


def reads(statement: Any) -> list[Any]:
    """Give the variables whose values a statement needs."""
    if not isinstance(statement, ir.Assign):
        return [] if isinstance(statement, ir.Del) else list(statement.list_vars())
    value = statement.value
    if isinstance(value, ir.Var):
        return [value]
    return list(value.list_vars()) if isinstance(value, ir.Inst) else []
