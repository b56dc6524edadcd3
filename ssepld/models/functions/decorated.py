"""Undo Numba's decorators on a user's helpers.

A helper that Numba has compiled keeps the constants that it saw first, has Numba's arithmetic, and
may start threads of its own. So its Python function is taken out, and what the decorator added is
put back as plain Python: declared types, and loops over arrays. Options such as ``parallel`` and
``fastmath`` are dropped.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import numpy as np
from numba import types
from numba.extending import is_jitted, overload
from numba.np.numpy_support import as_dtype
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc

from ssepld.models.functions.interpreting import as_state


def python_of(value: Any) -> Any:
    """Give the function under a Numba decorator. Any other value stays as it is."""
    if is_jitted(value):
        return value.py_func
    return inspect.unwrap(value) if isinstance(value, DUFunc | GUFunc) else value


def declared_types(value: Any) -> list[tuple[Any, ...]]:
    """Give each signature that a decorator was given, as the arguments and then the result."""
    if is_jitted(value) and not getattr(value, "_can_compile", True):
        return [(*each.args, each.return_type) for each in value.nopython_signatures]
    if isinstance(value, DUFunc | GUFunc) and getattr(value, "_frozen", False):
        return [tuple(map(np.dtype, each.replace("->", ""))) for each in value.types]
    return []


def _define(text: str, **scope: Any) -> Any:
    """Numba needs functions with fixed numbers of arguments, so they are written as text."""
    exec(text, scope := scope | {"__name__": __name__, "np": np})
    return scope["function"]


def _unchanged(value: Any) -> Any:
    return value


def _as_float(value: Any) -> float:
    return float(value)


def _converter(name: str, declared: Sequence[Any]) -> Callable[[Any], Any]:
    """Numba would cut a number down to its declared type in silence."""
    if not all(isinstance(each, np.dtype | types.Number | types.Boolean) for each in declared):
        return _unchanged
    kinds = [each if isinstance(each, np.dtype) else as_dtype(each) for each in declared]
    if all(each.kind == "f" for each in kinds):
        return _as_float
    if not all(each.kind in "biu" for each in kinds):
        return _unchanged
    widest = max(kinds, key=lambda each: (each.itemsize, each.kind == "i"))
    declared_type = widest.type
    used_type: Any = {"b1": bool, "u4": np.uint32, "u8": np.uint64}.get(widest.str[1:], int)
    message = f"{name} is declared with the type {widest}, which would change this value"

    def convert(value: Any) -> Any:
        converted = declared_type(value)
        if converted != value:
            raise ValueError(message)
        return used_type(converted)

    return convert


def _with_types(plain: FunctionType, signatures: Sequence[Sequence[Any]]) -> Any:
    names = plain.__code__.co_varnames[: plain.__code__.co_argcount]
    if not signatures or len(signatures[0]) != len(names) + 1:
        return plain
    converters = {
        f"_as_{i}": _converter(plain.__name__, each)
        for i, each in enumerate(zip(*signatures, strict=True))
    }
    given = ", ".join(f"_as_{i}({name})" for i, name in enumerate(names))
    text = f"def function({', '.join(names)}): return _as_{len(names)}(_plain({given}))"
    function = _define(text, _plain=plain, **converters)
    function.__defaults__ = plain.__defaults__
    return function


def elementwise(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Apply a function of numbers to numbers or to arrays, as ``vectorize`` does."""
    if not any(isinstance(each, np.ndarray | list | tuple) for each in arguments):
        return function(*arguments)
    arrays = np.broadcast_arrays(*arguments)
    columns = [a.ravel().tolist() if a.dtype == np.int64 else a.ravel() for a in arrays]
    return np.array(list(map(function, *columns))).reshape(arrays[0].shape)


@overload(elementwise, strict=False)
def _compiled_elementwise(function: Any, arguments: Any) -> Any:
    if not any(isinstance(each, types.Array) for each in arguments):
        return lambda function, arguments: function(*arguments)
    each = range(len(arguments))
    shapes = ", ".join(f"np.shape(arguments[{i}])" for i in each)
    lines = [
        "def function(function, arguments):",
        f"shape, values = np.broadcast_shapes({shapes}), []",
        *(f"a{i} = np.broadcast_to(arguments[{i}], shape)" for i in each),
        "for at in np.ndindex(shape):",
        f"    values.append(function({', '.join(f'a{i}[at]' for i in each)}))",
        "return np.asarray(values).reshape(shape)",
    ]
    return _define("\n    ".join(lines))


def _loop_over_cores(inputs: Any, outputs: Any, dimensions: Sequence[int]) -> Any:
    """``inputs`` and ``outputs`` hold, for each argument, as many entries as it has core axes."""
    first, each = len(inputs), range(len(dimensions))
    lines = [
        "def function(function, inputs, outputs, arguments):",
        f"shape = arguments[{first}].shape[:{dimensions[first] - len(outputs[0])}]",
    ]
    for i, core in enumerate(inputs):
        shape = f"shape + np.shape(arguments[{i}])[{dimensions[i] - len(core)}:]"
        lines.append(f"a{i} = np.broadcast_to(arguments[{i}], {shape})")
    for i, core in enumerate(outputs, first):
        lines.append(f"a{i} = arguments[{i}]" if core else f"a{i} = arguments[{i}][..., None]")
    lines.append(f"for at in np.ndindex(shape): function({', '.join(f'a{i}[at]' for i in each)})")
    return _define("\n    ".join(lines))


def by_cores(function: Any, inputs: Any, outputs: Any, arguments: tuple[Any, ...]) -> Any:
    """Apply a function of arrays, which fills its last arguments, as ``guvectorize`` does."""
    arrays, shapes, sizes = list(map(np.asarray, arguments)), [], dict[int, int]()
    for array, core in zip(arrays, inputs, strict=False):
        shapes.append(array.shape[: array.ndim - len(core)])
        sizes |= dict(zip(core, array.shape[array.ndim - len(core) :], strict=True))
    for core in outputs[len(arrays) - len(inputs) :]:
        arrays.append(np.zeros(np.broadcast_shapes(*shapes) + tuple(sizes[axis] for axis in core)))
    loop = _loop_over_cores(inputs, outputs, [array.ndim for array in arrays])
    loop(lambda *cores: function(*map(as_state, cores)), inputs, outputs, arrays)
    results = [array[()] for array in arrays[len(inputs) :]]
    return results[0] if len(results) == 1 else tuple(results)


@overload(by_cores, strict=False)
def _compiled_by_cores(function: Any, inputs: Any, outputs: Any, arguments: Any) -> Any:
    if len(arguments) != len(inputs) + len(outputs):
        return None
    cores = [[[0] * len(core) for core in side] for side in (inputs, outputs)]
    return _loop_over_cores(cores[0], cores[1], [getattr(each, "ndim", 0) for each in arguments])


#: Numba knows these as they are.
BUILT_IN = (elementwise, by_cores)


def restore(original: Any, plain: FunctionType) -> Any:
    """Give a plain function that does what ``original`` should, from a copy of `python_of` it."""
    if isinstance(original, GUFunc):
        layout = str(vars(original)["gufunc_builder"].signature).replace(" ", "")
        axes = re.findall(r"\w+", layout)
        inputs, outputs = (
            tuple(
                tuple(map(axes.index, re.findall(r"\w+", core)))
                for core in re.findall(r"\(.*?\)", side)
            )
            for side in layout.partition("->")[::2]
        )
        text = f"def function(*given): return _apply(_plain, {inputs}, {outputs}, given)"
        function = _define(text, _apply=by_cores, _plain=plain)
    else:
        function = _with_types(plain, declared_types(original))
    if isinstance(original, DUFunc):
        names = "".join(f"{n}, " for n in plain.__code__.co_varnames[: plain.__code__.co_argcount])
        text = f"def function({names}): return _apply(_plain, ({names}))"
        function = _define(text, _apply=elementwise, _plain=function)
    function.__name__ = plain.__name__
    return function
