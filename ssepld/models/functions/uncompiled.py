"""Prepare any callable to run in Python, with no trace of Numba's own arithmetic in its helpers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from ssepld.errors import InputError
from ssepld.models.functions import decorated
from ssepld.models.functions.identity import in_library
from ssepld.models.functions.rewriting import checked
from ssepld.models.functions.source import freeze, inverts, is_users, names_in, rebuild

#: Only a real ufunc has these, so a helper that is asked for them keeps its decorator.
_OF_UFUNCS = {"reduce", "reduceat", "accumulate", "outer", "at"}


class _Helper:
    """A helper that was compiled for speed. It is compiled with checks, or else runs in Python."""

    def __init__(self, original: Any, plain: Callable[..., Any]) -> None:
        self._plain = plain
        try:
            names = decorated.python_of(original).__code__
            self._source: Any = freeze("helper", original, names.co_varnames[: names.co_argcount])
        except InputError:
            self._source = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @functools.cached_property
    def _compiled(self) -> Any:
        return checked(self._source.map_functions(checked))

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        given = [*arguments, *named.values()]
        if self._source is None or any(isinstance(each, list | dict) for each in given):
            return self._plain(*arguments, **named)
        arrays = [(a, a.copy()) for a in given if isinstance(a, np.ndarray) and a.flags.writeable]
        try:
            return self._compiled(*arguments, **named)
        except NumbaError:
            self._source = None
        except Exception:  # Python decides, and must find the arrays as they were
            for array, before in arrays:
                array[...] = before
        return self._plain(*arguments, **named)


class _Walk:
    def __init__(self) -> None:
        self.found = False
        #: Whether some code has a ``~``, which suits only NumPy's truth values.
        self.inverts = False
        self._copies: dict[Any, Any] = {}

    def _function(self, function: FunctionType) -> Any:
        if function not in self._copies:
            self._copies[function] = lambda *a, **k: self._copies[function](*a, **k)  # recursion
            names = frozenset(names_in(function.__code__))
            self.inverts |= inverts(function.__code__)
            outer, self.found = self.found, False
            try:
                copy = rebuild(function, lambda _, value: self.visit(value, names))
            except ValueError:  # from an empty cell
                copy = function
            copy.__kwdefaults__ = function.__kwdefaults__
            self._copies[function] = copy if self.found else function
            self.found |= outer
        self.found |= self._copies[function] is not function
        return self._copies[function]

    def visit(self, value: Any, names: frozenset[str] = frozenset()) -> Any:
        if is_users(plain := decorated.python_of(value)):
            if plain is value:
                return self._function(plain)
            if not (hasattr(value, "reduce") and names & _OF_UFUNCS):
                self.found = True
                return _Helper(value, decorated.restore(value, self._function(plain)))
        elif isinstance(value, functools.partial):
            return functools.partial(self.visit(value.func), *value.args, **value.keywords)
        elif isinstance(value, MethodType):
            return MethodType(self.visit(value.__func__), value.__self__)
        elif isinstance(value, ModuleType) and not in_library(value.__name__):
            own = {name: vars(value)[name] for name in names & {*vars(value)}}
            new = {name: self.visit(member, names - {name}) for name, member in own.items()}
            if any(new[name] is not own[name] for name in own):
                vars(copy := ModuleType(f"{value.__name__} (copy)")).update(new)
                return copy
        return value


class Uncompiled:
    """A callable, and what was learnt on the way through it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        walk = _Walk()
        if not isinstance(function, type) and is_users(call := type(function).__call__):
            function = MethodType(call, function)
        #: Itself, or a copy if Numba has compiled some part of it.
        self.function: Callable[..., Any] = walk.visit(function)
        self.has_compiled_parts, self.inverts = walk.found, walk.inverts
