"""Compile a frozen function so that it gives Python's value, or raises.

The checked code from `rewriting` raises wherever it cannot be sure, as when an integer outgrows 64
bits. The call is then made again in Python, whose value or error stands. That is slow, but rare.
A function that changes its arguments cannot be called twice, so there the error stands as it is.

Whatever the checks do not foresee, `Compiled.compare` can catch.
"""

from __future__ import annotations

import copy
import functools
import re
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, is_jitted

from ssepld.errors import InputError, SsepldWarning
from ssepld.models.functions.guards import NEGATED_TRUTHS
from ssepld.models.functions.interpreting import agree, as_real, describe, interpret, show
from ssepld.models.functions.rewriting import checked
from ssepld.models.functions.source import Source
from ssepld.models.functions.stopping import python_object

#: Calls that go to Python before the user is told: some seconds' worth.
_MANY_CALLS = 500_000

# Kernels hold bare addresses, so compiled functions are kept for the life of the process.
_compiled: dict[tuple[Any, ...], Compiled] = {}
_lock = threading.RLock()


class CannotCompile(InputError):
    """Numba declines a function."""


def _ask_python(ask: Any, signature: Any, context: Any, builder: Any, values: Any) -> Any:
    python, environment = context.get_python_api(builder), context.get_env_manager(builder)
    result = cgutils.alloca_once(builder, context.get_value_type(signature.return_type), zfill=True)
    lock = python.gil_ensure()
    with builder.if_then(cgutils.is_null(builder, python.err_occurred())):
        objects = []
        for kind, value in zip(signature.args, values, strict=True):
            context.nrt.incref(builder, kind, value)
            objects.append(python.from_native_value(kind, value, environment))
        answer = python.call_function_objargs(python_object(context, builder, ask), objects)
        with builder.if_then(cgutils.is_not_null(builder, answer)):
            builder.store(python.to_native_value(signature.return_type, answer).value, result)
        for each in (*objects, answer):
            python.decref(each)
    failed = cgutils.is_not_null(builder, python.err_occurred())
    python.gil_release(lock)
    with cgutils.if_unlikely(builder, failed):
        context.call_conv.return_exc(builder)
    return builder.load(result)


def _call_address(context: Any, builder: Any, address: Any, signature: Any, values: Any) -> Any:
    result, arguments = signature.return_type, signature.args
    code = builder.inttoptr(
        address, context.call_conv.get_function_type(result, arguments).as_pointer()
    )
    status, value = context.call_conv.call_function(builder, code, result, arguments, values)
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return value


def _address(dispatcher: Any) -> int:
    (found,) = dispatcher.overloads.values()
    return found.library.get_pointer_to_function(found.fndesc.llvm_func_name)


def _written(signature: Any, write: Any, **options: Any) -> Any:
    """Compile a function whose body is what ``write(context, builder, values)`` generates."""

    @intrinsic
    def body(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return write(context, builder, cgutils.unpack_tuple(builder, values[0]))

        return signature.return_type(arguments), generate

    function = _forwarding(len(signature.args), "inner(({}))", body)
    return numba.njit(signature, nogil=True, **options)(function)


def _or_else(first: Any, second: Any) -> Any:
    """Compile a function that calls one, and the other if that raises."""
    (found,) = first.overloads.values()

    def write(context: Any, builder: Any, values: Any) -> Any:
        context.add_linking_libs([found.library])
        status, value = context.call_internal_no_propagate(
            builder, found.fndesc, found.signature, values
        )
        result = cgutils.alloca_once_value(builder, value)
        with cgutils.if_unlikely(builder, status.is_error):  # by address, so it is not inlined
            address = context.get_constant(types.int64, _address(second))
            builder.store(_call_address(context, builder, address, found.signature, values), result)
        return builder.load(result)

    # Counting references would cost as much as a short rule, and only an array result needs it.
    return _written(
        found.signature, write, _nrt=isinstance(found.signature.return_type, types.Array)
    )


def _forwarding(count: int, call: str, inner: Any) -> Any:
    """Make a function of exactly ``count`` arguments, which stand for the {} in ``call``."""
    names = "".join(f"a{i}, " for i in range(count))
    return eval(f"lambda {names}: {call.format(names)}", {"inner": inner, "__name__": __name__})


class Compiled:
    """A user's function, compiled for one list of argument types."""

    def __init__(
        self, source: Source, arguments: tuple[Any, ...], result: Any, label: str, pure: bool
    ) -> None:
        self.source, self.label, self._pure = source, label, pure
        #: How many calls Python has answered.
        self.calls_in_python = 0
        function, real = source.map_functions(checked), result == types.float64
        if function.__code__.co_argcount != len(arguments):  # as in `def rate(x, p=p)`
            function = _forwarding(len(arguments), "inner({})", checked(function, real))
        dispatcher: Any = checked(function, real)
        self._inner: Any = dispatcher
        if not is_jitted(dispatcher):
            raise InputError(f"{label} must be compiled, but NUMBA_DISABLE_JIT is set. Unset it.")
        before = len(NEGATED_TRUTHS)
        dispatcher.compile(arguments if result is None else result(*arguments))
        self._negates = len(NEGATED_TRUTHS) > before
        found: Any = dispatcher.overloads[arguments]
        #: The Numba type of what it returns.
        self.result = found.signature.return_type
        if pure and getattr(self.result, "dtype", self.result) == types.float64:
            self._ask = self._in_python  # compiled code holds no references of its own
            write = functools.partial(_ask_python, self._ask, found.signature)
            self._asking = _written(found.signature, write)
            dispatcher = _or_else(dispatcher, self._asking)
        dispatcher.disable_compile()
        #: For calls from Python, and from kernels that are not cached.
        self.dispatcher: Any = dispatcher
        #: For calls from cached kernels, through `caller`.
        self.address = _address(dispatcher)

    def _in_python(self, *arguments: Any) -> Any:
        self.calls_in_python += 1
        if self.calls_in_python == _MANY_CALLS:
            self._warn(arguments)
        with np.errstate(all="ignore"):  # as in compiled code
            value = interpret(self.source.function, *arguments)
            if self._negates and not agree(value, self.source.function(*arguments)):
                raise ValueError("Python's integers and NumPy's give it different values")
        if not isinstance(self.result, types.Array):
            return as_real(value)
        array = np.asarray(value).astype(float, "C", "same_kind")
        if array.ndim != self.result.ndim:
            raise TypeError(f"it returns {value!r:.60}, where it otherwise returns an array")
        return np.asfortranarray(array) if self.result.layout == "F" else array

    def _warn(self, arguments: Sequence[Any]) -> None:
        try:
            self._inner.overloads[self._inner.signatures[0]].entry_point(*arguments)
        except Exception as error:
            warnings.warn(
                f"{self.label} often runs in Python, which is right but far slower, because "
                f"{error}. Use floats, as in 2.0**n, or np.uint64 for a hash.",
                SsepldWarning,
                stacklevel=2,
            )

    def _outcome(self, how: Any, arguments: Sequence[Any]) -> list[Any]:
        """Give the value of a call on copies of the arguments, and the arrays as it leaves them."""
        copies = [each if isinstance(each, int) else copy.deepcopy(each) for each in arguments]
        with np.errstate(all="ignore"):
            value = how(*copies)
        return [value, *(c for c in copies if isinstance(c, np.ndarray) and not self._pure)]

    def compare(self, *arguments: Any) -> None:
        """Raise an `InputError` unless Python agrees on these arguments, which stay as they are.

        An error that the compiled function raises is passed on.
        """
        function = self.source.function
        compiled, findings = self._outcome(self.dispatcher, arguments), []
        # A state's entries may be read as Python's integers, or as NumPy's.
        for how in (functools.partial(interpret, function), function):
            try:
                interpreted = self._outcome(how, arguments)
            except Exception as error:
                findings.append(f"raises {describe(error)}")
            else:
                if all(map(agree, compiled, interpreted)):
                    return
                findings.append(f"gives {_show_outcome(interpreted)}")
        names = function.__code__.co_varnames
        given = ", ".join(f"{n}={show(v)}" for n, v in zip(names, arguments, strict=False))
        raise InputError(
            f"{self.label} gives {_show_outcome(compiled)} when it is compiled, but in Python it "
            f"{findings[0]}, with {given}. Write that step with plain floats and loops."
        )


def _show_outcome(outcome: list[Any]) -> str:
    return " and ".join(show(each) for each in outcome if each is not None) or "None"


def compile_function(
    source: Source,
    arguments: tuple[Any, ...],
    result: Any = None,
    *,
    label: str | None = None,
    pure: bool = True,
) -> Compiled:
    """Compile a function, unless its like has been compiled before.

    Parameters
    ----------
    source
        From `freeze`.
    arguments, result
        Numba types. With no ``result``, Numba infers it.
    label
        What messages call the function.
    pure
        False if it changes an argument, or draws from a generator.
    """
    label = label or source.function.__name__
    key = source.identity.bytecode, source.constant_types, arguments, result, label, pure
    with _lock:
        if key not in _compiled:
            try:
                _compiled[key] = Compiled(source, arguments, result, label, pure)
            except InputError:
                raise
            except Exception as error:  # Numba declines in many ways
                raise CannotCompile(_explain(label, error)) from None
        return _compiled[key]


def _explain(label: str, error: Exception) -> str:
    lines = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()
    kept = [line for line in lines if line.strip() and "pipeline" not in line]
    detail = "\n".join(kept if len(kept) <= 14 else kept[:9] + kept[-5:])
    return (
        f"Numba cannot compile {label}. Use numbers, tuples, NumPy arrays, loops and functions "
        "of the same kind, but no lists, dictionaries or objects from outside the function. "
        f"Define them all before the model. Numba says:\n{detail}"
    )


def caller(result: Any, *arguments: Any) -> Any:
    """Make ``call(address, *arguments)``, by which a cached kernel calls a `Compiled` function.

    The types must be exactly those that it was compiled for. Its errors pass through the kernel;
    `interpreting.describe` puts them into words.
    """

    @intrinsic
    def call(typing_context: Any, address: Any, *given: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            passed = []
            for value, kind, wanted in zip(
                cgutils.unpack_tuple(builder, values[1]), given, arguments, strict=True
            ):
                value = context.cast(builder, value, kind, wanted)
                if isinstance(wanted, types.Array) and not isinstance(result, types.Array):
                    # An array without an owner spares the function two atomic reference counts.
                    array = context.make_array(wanted)(context, builder, value)
                    array.meminfo = cgutils.get_null_value(array.meminfo.type)
                    value = array._getvalue()
                passed.append(value)
            return _call_address(context, builder, values[0], result(*arguments), passed)

        return result(types.int64, types.StarArgTuple.from_types(given)), generate

    return call
