"""Identify a user's function by the code and the constants that it runs with.

Rules, guides and observables are all recognised in this way. A function gets two hashes, over its
code and over everything that it reads from outside, helpers included. One takes the code as
bytecode, which holds for one minor version of Python. The other takes it as a syntax tree, which
holds for all, and exists only if the source is found and still compiles to the code that runs.
"""

from __future__ import annotations

import ast
import contextlib
import dis
import functools
import hashlib
import linecache
import pickle
import sys
import warnings
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from ssepld.models.description import Identity

#: Their contents are known by name alone.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "numba", "scipy", "pandas", "xarray"}
#: Functions and objects that are followed. A large library of the user's would never end.
_MOST_FOLLOWED = 2000
_SPECIAL = ("__call__", "__getitem__", "__getattr__")
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def in_library(module_name: Any) -> bool:
    return str(module_name).partition(".")[0] in _LIBRARIES


def codes_within(code: CodeType) -> Iterator[CodeType]:
    """Give some code, and that of all the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_within(constant)


def _bytecode(value: Any) -> str:
    if isinstance(value, CodeType):
        parts = value.co_code, value.co_exceptiontable, value.co_names, value.co_argcount
        return f"{parts}{value.co_freevars}{_bytecode(value.co_consts)}"
    if isinstance(value, tuple | frozenset):
        items = list(map(_bytecode, value))
        return str(items if isinstance(value, tuple) else sorted(items))
    return repr(value)


def _outline(node: Any) -> Any:
    """Write a tree without positions, hints, docstrings, or the empty fields of newer Pythons."""
    if isinstance(node, list):
        return [_outline(item) for item in node if not _is_remark(item)]
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = {n: v for n, v in ast.iter_fields(node) if v not in (None, []) or n == "value"}
    kept = sorted(fields.keys() - {"annotation", "returns", "kind", "decorator_list"})
    return type(node).__name__, [(name, _outline(fields[name])) for name in kept]


def _is_remark(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _place(node: Any) -> int:
    return int(min(each.lineno for each in [node, *getattr(node, "decorator_list", [])]))


def _fit(node: Any, code: CodeType) -> tuple[int, int]:
    """Count the instructions that lie within a node, and prefer the innermost such node."""
    start, end = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
    places = [(line, column or 0) for line, _, column, _ in code.co_positions() if line and column]
    return sum(start < place < end for place in places), node.col_offset


@functools.lru_cache(256)
def _syntax(code: CodeType, text: str, *place: Any) -> str:
    """Give the outline of the function in ``text`` that compiles to this code, or ''."""
    module, wanted = ast.parse(text), _bytecode(code)
    owner = [top for top in module.body if _place(top) <= code.co_firstlineno <= top.end_lineno]  # type: ignore[operator]
    nodes = [
        node
        for top in owner
        for node in ast.walk(top)
        if isinstance(node, ast.FunctionDef | ast.Lambda) and _place(node) == code.co_firstlineno
    ]
    for body in (module.body, owner):  # a notebook compiles each statement alone
        whole = compile(ast.Module(body, []), "", "exec", dont_inherit=True)
        if nodes and any(_bytecode(each) == wanted for each in codes_within(whole)):
            node = max(nodes, key=lambda node: _fit(node, code))  # lambdas may share a line
            return repr(_outline([node.args, node.body]))
    return ""


def _source(function: FunctionType) -> str:
    text = "".join(linecache.getlines(function.__code__.co_filename, function.__globals__))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _syntax(function.__code__, text, *function.__code__.co_positions())
    except (SyntaxError, ValueError):
        return ""


class _Walk:
    """Writes down all that a value stands for. Code appears as a pair: bytecode and source."""

    def __init__(self) -> None:
        self.record: list[str | tuple[str, str]] = []
        self._seen: dict[int, tuple[int, Any]] = {}

    def _entries(self, entries: Any, names: frozenset[str]) -> None:
        for key, item in entries:
            self.visit(key, names)
            self.visit(item, names)
        self.record.append("end")

    def _function(self, function: FunctionType) -> None:
        codes = list(codes_within(function.__code__))
        steps = (step for code in codes for step in dis.get_instructions(code))
        loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        captured = {name: function.__globals__[name] for name in loaded & {*function.__globals__}}
        for name, cell in zip(codes[0].co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # from an empty cell
                captured[name] = cell.cell_contents
        names = frozenset(name for code in codes for name in code.co_names)
        self.record.append((_bytecode(codes[0]), _source(function)))
        self._entries(sorted(captured.items()), names)
        self.visit([function.__defaults__, function.__kwdefaults__], names)

    def visit(self, value: Any, names: frozenset[str] = frozenset()) -> None:
        """``names`` are the attributes that the code mentions. No others of a module matter."""
        value = value.py_func if is_jitted(value) else value
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, int | float | complex | str | bytes | range | slice):
            self.record.append(repr(value))
        elif isinstance(value, np.ndarray) and value.dtype != object:
            digest = hashlib.sha256(value.tobytes()).hexdigest()
            self.record.append(f"{value.dtype.str}{value.shape}{digest}")
        elif id(value) in self._seen and not isinstance(value, tuple | ModuleType):
            self.record.append(f"again {self._seen[id(value)][0]}")
        elif len(self._seen) < _MOST_FOLLOWED or isinstance(value, tuple | list | Mapping):
            if not isinstance(value, tuple):
                self._seen.setdefault(id(value), (len(self._seen), value))
            self._follow(value, names)

    def _follow(self, value: Any, names: frozenset[str]) -> None:
        owner = (
            value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        )
        if isinstance(value, tuple | list | np.ndarray):
            self._entries(
                zip(getattr(value, "_fields", range(len(value))), value, strict=True), names
            )
        elif isinstance(value, set | frozenset):
            self.visit(sorted(value, key=repr), names)
        elif isinstance(value, Mapping):
            self._entries(value.items(), names)
        elif isinstance(value, functools.partial):
            self.visit([value.func, value.args, value.keywords], names)
        elif isinstance(value, MethodType):
            self.visit([value.__func__, value.__self__], names)
        elif isinstance(value, FunctionType) and not in_library(owner):
            self._function(value)
        elif isinstance(value, ModuleType) and not in_library(owner):
            members = {name: vars(value)[name] for name in names & {*vars(value)}}
            for name, member in sorted(members.items()):
                self._entries([(name, member)], names - {name})
        elif isinstance(value, type) and not in_library(owner):
            members = {n: v for n, v in vars(value).items() if n[:2] != "__" or n in _SPECIAL}
            self.visit([dict(sorted(members.items())), value.__bases__], names)
        else:
            self._other(value, names)

    def _other(self, value: Any, names: frozenset[str]) -> None:
        inner = [getattr(value, name, None) for name in ("__wrapped__", "fget", "pyfunc")]
        wrapped = [each for each in inner if isinstance(each, FunctionType)]
        if wrapped and not in_library(wrapped[0].__module__):
            self.visit(wrapped, names)
        elif not in_library(type(value).__module__):
            slots = {n: getattr(value, n, None) for n in getattr(value, "__slots__", ())}
            self.visit([type(value), slots, getattr(value, "__dict__", None)], names)
        elif isinstance(getattr(value, "__name__", None), str):
            holder = getattr(value, "__self__", None)  # as in `table.get`
            self.visit([value.__name__, None if isinstance(holder, ModuleType) else holder], names)
        elif hasattr(value, "__array__"):
            self.visit([np.asarray(value), list(getattr(value, "index", []))], names)
        else:
            try:
                self.record.append(hashlib.sha256(pickle.dumps(value, 4)).hexdigest())
            except Exception:  # such as a lock or an open file, which hold no constant
                self.record.append(type(value).__name__)


def _digest(parts: list[str]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def identify(function: Any) -> Identity:
    """Give the identity of any callable, with the values that it would read if called now."""
    walk = _Walk()
    walk.visit(function)
    bytecode, source = ([p if isinstance(p, str) else p[i] for p in walk.record] for i in (0, 1))
    return Identity(_digest(source) if all(source) else "", _digest(bytecode), _PYTHON)
