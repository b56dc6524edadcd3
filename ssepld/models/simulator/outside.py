"""All that a simulator's functions can reach apart from their arguments, by name.

Whether a clone replays is decided by replaying it. This module says what is to blame if it does
not: a generator or a variable that has changed, or a call that is known to be random.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import hashlib
import itertools
import pickle
import random
from collections import deque
from collections.abc import Callable, Iterator
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from ssepld.models.functions.identity import codes_within, in_library

#: Values that are followed, and entries of one container. A large library would never end.
_MOST_VALUES, _MOST_ENTRIES = 2000, 64
_GENERATORS = random.Random | np.random.RandomState | np.random.Generator | np.random.BitGenerator
_NUMPY, _PYTHON = "np.random", "the random module"
#: Names in code that draw without a generator which could be watched.
_UNWATCHED = {
    **dict.fromkeys(("default_rng", "RandomState", "Random", "seed"), "a generator of its own"),
    **dict.fromkeys(("time", "time_ns", "perf_counter", "monotonic", "now"), "the time"),
    **dict.fromkeys(("urandom", "secrets", "uuid4", "SystemRandom"), "the system's randomness"),
    "getpid": "the number of its process",
}
#: Those of them that, with a fixed seed, would give every clone the same numbers.
_SEEDING = {"default_rng", "RandomState", "Random", "seed"}


def _fingerprint(value: Any) -> Any:
    """Give what tells whether a value has changed, without looking inside its members."""
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray):
        return hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return hash(value.getstate()[1])
    if isinstance(value, np.random.RandomState):
        return pickle.dumps(value.get_state(legacy=False))
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.BitGenerator):
        return repr(value.state)
    if isinstance(value, list | deque | set | dict):
        return len(value), repr([each for each in value if isinstance(each, int | float)][-64:])
    if isinstance(value, functools._lru_cache_wrapper):
        return value.cache_info().currsize
    return repr(value) if isinstance(value, itertools.count) else type(value)


def _refill(container: Any, contents: Any) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(contents)


def is_within(name: str, whole: str) -> bool:
    """Say whether a name is that of ``whole``, or of one of its entries or attributes."""
    return name == whole or name.startswith((f"{whole}[", f"{whole}."))


class Outside:
    """What some functions reach at this moment."""

    def __init__(self, *functions: Any) -> None:
        self.fingerprints: dict[str, Any] = {}
        self.generators: dict[str, Any] = {}
        #: The names and the operations in the user's code.
        self.words: set[str] = set()
        self.operations: set[str] = set()
        #: Whether it assigns to a variable that outlives the call.
        self.assigns = False
        #: Whether it holds anything that `freeze` would slow down, or not copy faithfully.
        self.intricate = False
        self._undo: dict[str, Callable[[], Any]] = {}
        self._seen: dict[int, Any] = {}
        self._visit(_NUMPY, vars(np.random.mtrand)["_rand"], frozenset())
        self._visit(_PYTHON, vars(random)["_inst"], frozenset())
        for function in functions:
            self._visit(
                getattr(function, "__name__", type(function).__name__), function, frozenset()
            )

    def _captured(self, function: FunctionType) -> Iterator[tuple[str, Any, Callable[..., Any]]]:
        codes, scope = list(codes_within(function.__code__)), function.__globals__
        steps = [step for code in codes for step in dis.get_instructions(code)]
        free = function.__code__.co_freevars
        self.operations |= {step.opname for step in steps}
        self.assigns |= any(
            step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and step.argval in free)
            for step in steps
        )
        self.intricate |= bool(function.__kwdefaults__)
        for name in sorted({s.argval for s in steps if s.opname.endswith("_GLOBAL")} & {*scope}):
            yield name, scope[name], functools.partial(scope.__setitem__, name)
        for name, cell in zip(free, function.__closure__ or (), strict=True):
            if cell != CellType():
                yield name, cell.cell_contents, functools.partial(setattr, cell, "cell_contents")

    def _visit(self, name: str, value: Any, names: frozenset[str]) -> None:
        if isinstance(owner := getattr(value, "__self__", None), _GENERATORS):
            value = owner
        if id(value) in self._seen or len(self.fingerprints) > _MOST_VALUES:
            return
        while name in self.fingerprints:
            name += " "
        self.fingerprints[name] = _fingerprint(value)
        if not isinstance(value, int | float | str | ModuleType | None):
            self._seen[id(value)] = value
        if isinstance(value, _GENERATORS):
            self.generators[name] = value
        elif isinstance(value, np.ndarray) and value.flags.writeable:
            self._undo[name] = functools.partial(np.copyto, value, value.copy())
        elif isinstance(value, list | deque | set | dict | tuple):
            if not isinstance(value, tuple):
                self._undo[name] = functools.partial(_refill, value, value.copy())
            entries = value.items() if isinstance(value, dict) else enumerate(value)
            for key, item in list(itertools.islice(entries, _MOST_ENTRIES)):
                self._visit(f"{name}[{key!r}]", item, names)
        else:
            self._look_inside(name, value, names)

    def _look_inside(self, name: str, value: Any, names: frozenset[str]) -> None:
        members: dict[str, Any] = {}
        if is_jitted(value):
            self.intricate = True
            self._visit(name, value.py_func, names)
        elif isinstance(value, functools._lru_cache_wrapper):
            self._undo[name] = value.cache_clear
            self._visit(name, value.__wrapped__, names)
        elif isinstance(value, functools.partial):
            self._visit(name, (value.func, value.args, value.keywords), names)
        elif isinstance(value, MethodType):
            self._visit(type(value.__self__).__name__, value.__self__, names)
            self._visit(name, value.__func__, names)
        elif isinstance(value, FunctionType) and not in_library(value.__module__):
            names = frozenset(n for code in codes_within(value.__code__) for n in code.co_names)
            self.words |= names
            for key, item, assign in self._captured(value):
                self._variable(key, item, assign, names)
            self._visit(f"a default of {name}", (value.__defaults__, value.__kwdefaults__), names)
            members = dict(vars(value))
        elif isinstance(value, ModuleType):
            if not in_library(value.__name__):
                self.intricate = True
                members = {key: vars(value)[key] for key in sorted(names & {*vars(value)})}
        elif isinstance(value, type):
            if not in_library(value.__module__):
                members = {k: v for k, v in vars(value).items() if k[:2] != "__" or k == "__call__"}
        elif not isinstance(value, FunctionType):
            self._visit(type(value).__name__, type(value), names)
            slots = (key for key in getattr(value, "__slots__", ()) if hasattr(value, key))
            members = {key: getattr(value, key) for key in slots} | getattr(value, "__dict__", {})
            if in_library(type(value).__module__) and type(value).__name__ != "SimpleNamespace":
                members = {k: v for k, v in members.items() if k in ("_random_state", "dist")}
            elif isinstance(own := getattr(value, "__dict__", None), dict):
                self._undo[name] = functools.partial(_refill, own, own.copy())
        for key, item in members.items():
            inner = names - {key} if isinstance(item, ModuleType) else names
            self._variable(f"{name}.{key}", item, functools.partial(setattr, value, key), inner)

    def _variable(self, name: str, value: Any, assign: Callable[..., Any], names: Any) -> None:
        while name in self.fingerprints:
            name += " "
        self._visit(name, value, names)
        inner = self._undo.get(name, lambda: None)

        def undo() -> None:
            with contextlib.suppress(AttributeError, TypeError):  # its owner may be frozen
                assign(value)
            inner()

        self._undo[name] = undo

    def changes(self, later: Outside) -> list[str]:
        """Name the values that differ in a later look at the same functions."""
        old = self.fingerprints
        return [name for name, now in later.fingerprints.items() if old.get(name) != now]

    def restore(self, changes: list[str]) -> None:
        """Put back the variables, and empty the caches, to which these changes belong."""
        for name, undo in self._undo.items():
            if any(is_within(each, name) for each in changes):
                undo()

    def generator_marks(self) -> dict[str, Any]:
        """Give values that change whenever a generator is drawn from."""
        return {name: _fingerprint(generator) for name, generator in self.generators.items()}

    @property
    def seeds_itself(self) -> bool:
        return bool(self.words & _SEEDING)

    def blame(self, changes: list[str]) -> str:
        """Say what keeps a clone from replaying, and how to mend that."""
        if drawn := [name.strip() for name in changes if name in self.generators]:
            scipy = _NUMPY in drawn and "rvs" in self.words
            return (
                f"It draws from {' and '.join(drawn)}{', as SciPy does in rvs' * scipy}. Draw from "
                f"the argument rng alone{': give rvs random_state=rng' * scipy}."
            )
        if changes:
            kept = ", ".join(dict.fromkeys(name.strip() for name in changes[:4]))
            return (
                f"It keeps state outside the array, in {kept}. Clones are copied as arrays, so put "
                "whatever must last from call to call into the state."
            )
        hints = [f"{what} ({word})" for word, what in _UNWATCHED.items() if word in self.words]
        if self.intricate and "random" in self.words:
            hints.append("np.random within compiled code")
        return (
            f"It seems to use {' or '.join(hints) or 'randomness or memory within a library'}. "
            "Draw from the argument rng alone, and keep all that changes in the state."
        )
