"""A Numba compiler whose code gives Python's values, or raises.

It works on Numba's own form of the function, so it needs no source text. Before types are known,
one pass puts a checked step in place of each operation in which Numba could differ. After that,
another gives back to Numba the steps that turned out not to be on plain numbers.
"""

from __future__ import annotations

import functools
import linecache
import math
import operator
from typing import Any

import numba
import numpy as np
from numba.core import compiler, compiler_machinery, ir, ir_utils, typed_passes, untyped_passes
from numba.extending import is_jitted

from ssepld.models.functions import arithmetic, guards, stopping
from ssepld.models.functions.arithmetic import STEPS, Step, is_scalar
from ssepld.models.functions.flow import Flow, among, reads
from ssepld.models.functions.identity import in_library

_ROUNDING = (round, math.floor, math.ceil, math.trunc, divmod)
_MATH = [value for value in vars(math).values() if callable(value)]
_INTEGERS = [getattr(np, f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)]


def _sum(items: Any, start: Any = 0) -> Any:
    total = start
    for item in items:
        total = total + item
    return total


def _is_long(value: Any) -> bool:
    return type(value) is int and not -(2**63) <= value < 2**63


def _is_helper(value: Any) -> bool:
    return is_jitted(value) and not in_library(value.py_func.__module__)


class _Rewriter:
    """Builds the checked body of each block."""

    def __init__(self, state: Any, returns_real: bool) -> None:
        self.blocks, self.name = state.func_ir.blocks, state.func_id.func_name
        self.flow = flow = Flow(self.blocks, returns_real)
        #: What stood in each step's place, by the variable through which the step is called.
        self.originals: dict[str, Any] = state.metadata.setdefault("originals", {})
        inexact = {
            statement.target.name
            for block in self.blocks.values()
            for statement in block.find_insts(ir.Assign)
            if (operation := flow.operation(statement.value)[0]) is operator.pow
            or _is_helper(operation)
            or _is_long(flow.value(statement.value))
        }
        self.rounded = flow.downstream(inexact & flow.real)
        self.body: list[Any] = []
        self.scope, self.loc = self.blocks[min(self.blocks)].scope, state.func_ir.loc

    def hold(self, value: Any, temporary: bool = True) -> Any:
        """Numba fuses a temporary array into the next expression, and nothing else can see it."""
        name = ir_utils.mk_unique_var("$" * temporary + "checked")
        variable = ir.Var(self.scope, name, self.loc)
        self.body.append(ir.Assign(value, variable, self.loc))
        return variable

    def call(self, function: Any, *operands: Any) -> Any:
        callee = self.hold(ir.Global("checked", function, self.loc))
        return ir.Expr.call(callee, list(operands), (), self.loc)

    def step(self, function: Any, operation: Any, operands: Any, was: Any, **known: Any) -> Any:
        line = linecache.getline(self.loc.filename, self.loc.line or 0).strip()
        place = f"`{line}`" if line else f"line {self.loc.line} of {self.name}"
        STEPS.append(Step(operation, place, **known))
        call = self.call(function, self.hold(ir.Const(len(STEPS) - 1, self.loc)), *operands)
        self.originals[call.func.name] = was
        return call

    def guarded(self, guard: Any, variable: Any, **known: Any) -> Any:
        return self.step(guards.unary, guard, [variable], variable, **known)

    def look(self, guard: Any, first: Any, second: Any, **known: Any) -> None:
        self.hold(self.step(guards.pair, guard, [first, second], None, **known))

    def constant(self, value: Any, name: str) -> Any:
        """An integer of over 63 bits is sound as a real number, or as a ``uint64``."""
        flow, number = self.flow, self.flow.value(value)
        users = [flow.operation(getattr(use, "value", None))[0] for use in flow.uses[name]]
        if 0 < number < 2**64 and all(among(u, (np.uint64, *arithmetic.BINARY)) for u in users):
            return value
        if name in flow.real and abs(number) < 2**1023:
            return ir.Const(float(number), self.loc)
        return self.guarded(guards.too_long, self.hold(ir.Const(0, self.loc)))

    def expression(self, value: Any, name: str) -> Any:
        flow = self.flow
        held = flow.value(value)
        if _is_long(held) and not isinstance(value, ir.Var):
            return self.constant(value, name)
        if _is_helper(held) and isinstance(value, ir.Global):  # such as an inner function
            return ir.Global(value.name, checked(held.py_func), self.loc)
        operation, operands = flow.operation(value)
        is_numpys = flow.needs_array if operation is operator.invert else flow.from_array
        known = {"from_arrays": all(map(is_numpys, operands))}
        if among(operation, arithmetic.BINARY) and len(operands) == 2:
            constants = [c if type(c) in (int, float) else None for c in map(flow.value, operands)]
            rounded = any(operand.name in self.rounded for operand in operands)
            if operation is operator.pow and (constants[1] is None or constants[1] < 0):
                operands[1] = self.hold(operands[1], temporary=False)
                self.look(guards.raisable, *operands)
            return self.step(
                arithmetic.binary,
                operation,
                operands,
                value,
                constants=tuple(constants),
                in_place=value.fn if value.op == "inplace_binop" else None,
                real=name in flow.real,
                rounded=rounded,
                **known,
            )
        if among(operation, guards.OPERATIONS) and len(operands) == 1:
            return self.step(guards.unary, operation, operands, value, **known)
        if operation is sum or _is_helper(operation):
            function = _sum if operation is sum else operation.py_func
            return self.call(checked(function, name in flow.real), *operands)
        return self.library_call(value, operation, operands)

    def library_call(self, value: Any, function: Any, operands: list[Any]) -> Any:
        def guard_operands(guard: Any) -> None:
            value.args = [self.hold(self.guarded(guard, operand)) for operand in operands]

        if function is round and len(operands) == 2:
            self.look(guards.roundable, *operands)
        elif function is np.power and len(operands) == 2:
            value.args = [operands[0], self.hold(operands[1], temporary=False)]
            self.look(guards.raisable, *value.args, from_arrays=True)
        elif among(function, (min, max)) and len(operands) == 1:
            self.look(guards.all_ordered, *operands, *operands)
        elif among(function, (min, max)):
            guard_operands(guards.ordered)
        elif among(function, _ROUNDING):
            guard_operands(guards.countable)
        elif among(function, _INTEGERS):
            guard_operands(guards.convertible)
        elif among(function, _MATH):
            guard_operands(guards.widened)
            return self.guarded(guards.finite, self.hold(value))
        return value

    def flags(self, entering: dict[int, set[str]]) -> dict[str, Any]:
        """Give a variable that says "it is set" to each variable that may be read before it is."""
        doubtful = set()
        for label, block in self.blocks.items():
            known = set(entering[label])
            for statement in block.body:
                doubtful |= {variable.name for variable in reads(statement)} - known
                if isinstance(statement, ir.Assign):
                    known.add(statement.target.name)
        return {
            name: self.scope.redefine(f"{name}_is_set", self.loc)
            for name in sorted(doubtful)
            if not name.startswith("$")
        }

    def run(self) -> None:
        flags = self.flags(self.flow.surely_set())
        # Whatever the order of the labels, every cycle has an edge that does not go up.
        loops = {t for n, b in self.blocks.items() for t in b.terminator.get_targets() if t <= n}
        handlers = {
            block.terminator.truebr
            for block in self.blocks.values()
            if isinstance(block.terminator, ir.Branch)
            and "exception_check" in block.terminator.cond.name
        }
        for label, block in self.blocks.items():
            self.body, self.loc = [], block.loc
            if label == min(self.blocks):
                for flag in flags.values():
                    self.body.append(ir.Assign(ir.Const(False, self.loc), flag, self.loc))
            if label in handlers:
                self.hold(self.guarded(guards.caught, self.hold(ir.Const(0, self.loc))))
            if label in loops:
                self.hold(self.call(stopping.turn))
            for statement in block.body:
                self.loc = statement.loc
                for name in sorted({variable.name for variable in reads(statement)} & {*flags}):
                    shown = name.partition(".")[0]
                    self.hold(self.guarded(guards.is_set, flags[name], constants=(shown,)))
                if isinstance(statement, ir.SetItem | ir.StaticSetItem):
                    self.look(guards.storable, statement.target, statement.value)
                if not isinstance(statement, ir.Assign):
                    self.body.append(statement)
                    continue
                value = self.expression(statement.value, name := statement.target.name)
                self.body.append(ir.Assign(value, statement.target, self.loc))
                if name in flags:
                    self.body.append(ir.Assign(ir.Const(True, self.loc), flags[name], self.loc))
            block.body = self.body


class _Pass(compiler_machinery.FunctionPass):
    def __init__(self) -> None:
        super().__init__()


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Check(_Pass):
    _name = "ssepld_check"

    def run_pass(self, state: Any) -> bool:
        _Rewriter(state, state.returns_real).run()
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _GiveBack(_Pass):
    """Numba then treats arrays as ever, and fuses their expressions into one loop."""

    _name = "ssepld_give_back"

    def run_pass(self, state: Any) -> bool:
        originals, typing = state.metadata.pop("originals"), state.typingctx
        for block in state.func_ir.blocks.values():
            body = []
            for statement in block.body:
                call: Any = getattr(statement, "value", None)
                if getattr(call, "op", None) == "call" and call.func.name in originals:
                    kinds = state.calltypes[call].args[1:]
                    was = originals[call.func.name]
                    if was is None and _is_idle(state, call, kinds):
                        continue
                    if was is not None and not all(map(is_scalar, kinds)):
                        statement.value = was = _with_operands(was, call.args[1:])
                        if isinstance(was, ir.Expr):
                            function = state.typemap[was.func.name] if was.op == "call" else was.fn
                            state.calltypes[was] = typing.resolve_function_type(function, kinds, {})
                body.append(statement)
            block.body = body
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


def _is_idle(state: Any, call: Any, kinds: Any) -> bool:
    """A look at an array of floats finds nothing, but would keep it from being fused."""
    step = STEPS[state.typemap[call.args[0].name].literal_value]
    real = any(isinstance(getattr(kind, "dtype", kind), numba.types.Float) for kind in kinds)
    return real and step.operation is guards.raisable


def _with_operands(was: Any, operands: list[Any]) -> Any:
    """Rebuild an expression, since its variables have been renamed in the meantime."""
    if isinstance(was, ir.Var):
        return operands[0]
    if was.op == "call":
        return ir.Expr.call(was.func, operands, (), was.loc)
    if was.op == "unary":
        return ir.Expr.unary(was.fn, operands[0], was.loc)
    if was.op == "binop":
        return ir.Expr.binop(was.fn, operands[0], operands[1], was.loc)
    return ir.Expr.inplace_binop(was.fn, was.immutable_fn, operands[0], operands[1], was.loc)


class _Compiler(compiler.CompilerBase):
    returns_real = False

    def define_pipelines(self) -> list[Any]:
        self.state.returns_real = self.returns_real
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Check, untyped_passes.LiteralUnroll)
        passes.add_pass_after(_GiveBack, typed_passes.NopythonTypeInference)
        passes.finalize()
        return [passes]

    def compile_extra(self, func: Any) -> Any:
        """NUMBA_BOUNDSCHECK=0 would overrule us. Numba compiles on one thread at a time."""
        config: Any = numba.config
        setting, config.BOUNDSCHECK = config.BOUNDSCHECK, config.BOUNDSCHECK or None
        try:
            return super().compile_extra(func)
        finally:
            config.BOUNDSCHECK = setting


class _RealCompiler(_Compiler):
    returns_real = True


@functools.cache
def _checked(function: Any, returns_real: bool) -> Any:
    pipeline = _RealCompiler if returns_real else _Compiler
    return numba.njit(function, nogil=True, boundscheck=True, pipeline_class=pipeline)


def checked(function: Any, returns_real: bool = False) -> Any:
    """Give a dispatcher. ``returns_real`` promises that its result is only used as a float."""
    return _checked(function, returns_real)
