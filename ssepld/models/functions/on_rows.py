"""Users' own functions of a configuration, as observables and as guides.

Such a function takes one configuration, a flat array in the state's own type, and returns one
number. Whole numbers come as ``int64``, however the model packs them.
"""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from ssepld.compiled.jit import kernel
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.base import Floats, Model, Observable, Rows
from ssepld.models.functions.compiling import CannotCompile, Compiled, caller, compile_function
from ssepld.models.functions.identity import identify
from ssepld.models.functions.interpreting import Sampling, as_real, describe, interpret, show
from ssepld.models.functions.source import Source, freeze
from ssepld.models.functions.uncompiled import Uncompiled

_PROBES = 16
#: Sites unpacked at once, which bounds the memory on a large lattice.
_BLOCK_SITES = 1 << 20
#: Calls that are compared with Python from the start, two in each batch.
_FIRST_COMPARED = 200
#: After those, one in so many is. Python can be a thousand times slower.
_COMPARED_ONE_IN = 100_000

_WHOLE, _REAL = (types.Array(kind, 1, "C") for kind in (types.int64, types.float64))
_ask_whole, _ask_real = caller(types.float64, _WHOLE), caller(types.float64, _REAL)
#: A function in Python may reach parallel code, which can abort if two threads enter it at once.
_one_at_a_time = threading.RLock()


def function_name(function: Callable[..., Any]) -> str:
    """Give the name under which a dataset holds a function's values."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "custom"


def probe_states(model: Model) -> Rows:
    """Give a few fixed states on which to try a function before any work is done."""
    rows = np.zeros((_PROBES, model.n_words), np.uint64)
    model.start(rows, np.arange(_PROBES), 0)
    return rows


@kernel
def _fill_from_whole(address: int, configurations: Any, values: Floats, at: Any) -> None:
    for i in range(len(values)):
        at[0] = i
        values[i] = _ask_whole(address, configurations[i])


@kernel
def _fill_from_real(address: int, configurations: Any, values: Floats, at: Any) -> None:
    for i in range(len(values)):
        at[0] = i
        values[i] = _ask_real(address, configurations[i])


class OnRows:
    """Applies a function of one configuration to many rows, and insists on finite values."""

    def __init__(
        self, argument: str, model: Model, function: Callable[..., Any], fast: bool = False
    ) -> None:
        """It is compiled if it must be ``fast``, or if its author has compiled some of it."""
        self.identity, self.model = identify(function), model
        self.culprit = f"{argument}={function_name(function)}"
        self._python = Uncompiled(function)
        self._source: Source | None = None
        self._sampling = Sampling(_FIRST_COMPARED, _COMPARED_ONE_IN)
        probes = probe_states(model)
        if fast or self._python.has_compiled_parts:
            self._try_to_compile(function, self._configurations(probes))
        try:
            self(probes)
        except InputError as error:
            if error.__cause__ is None:
                raise
            raise InputError(
                f"{self.culprit} failed on a trial configuration. {error} It must take one "
                "array, with an entry per site, and return one number."
            ) from error.__cause__
        if fast and self._source is None:
            warnings.warn(
                f"{self.culprit} cannot be compiled by Numba, so it runs in Python, far more "
                "slowly. Write it with loops and simple NumPy calls.",
                SsepldWarning,
                stacklevel=2,
            )

    def _try_to_compile(self, function: Callable[..., Any], sites: Any) -> None:
        if sites.ndim != 2 or sites.dtype not in (np.int64, np.float64):
            return
        self._kind = _WHOLE if sites.dtype == np.int64 else _REAL
        try:
            self._source = freeze(self.culprit, function, ("configuration",))
        except InputError:
            return
        for pure in (True, False):  # it may write to its copy of the configuration
            self._pure = pure
            with contextlib.suppress(CannotCompile):
                self._compiled()
                return
        self._source = None

    def _compiled(self) -> Compiled:
        """Look it up each time, since an address would not hold on another rank."""
        assert self._source is not None
        kind = self._kind.copy(readonly=self._pure)
        return compile_function(
            self._source, (kind,), types.float64, label=self.culprit, pure=self._pure
        )

    def _configurations(self, rows: Rows) -> Any:
        sites = self.model.configurations(rows)
        return sites.astype(np.int64 if sites.dtype.kind in "biu" else sites.dtype, "C")

    def _in_python(self, sites: Any) -> float:
        function = self._python.function
        if self._python.inverts:
            return as_real(interpret(lambda: function(sites)))
        try:
            return as_real(interpret(function, sites))
        except ZeroDivisionError:  # the function may count on NumPy's 0/0, which is NaN
            with np.errstate(divide="raise"):
                return as_real(interpret(lambda: function(sites)))

    def _fill(self, rows: Rows, values: Floats) -> None:
        sites, at = self._configurations(rows), np.zeros(1, np.int64)
        try:
            if self._source is None:
                with _one_at_a_time:
                    for at[0], each in enumerate(sites):
                        values[at[0]] = self._in_python(each)
                return
            compiled = self._compiled()
            for at[0] in self._sampling.choose(len(rows), len(rows), 2):
                compiled.compare(sites[at[0]])
            fill = _fill_from_whole if sites.dtype == np.int64 else _fill_from_real
            fill(compiled.address, sites, values, at)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.culprit} raised {describe(error)}, for the configuration "
                f"{show(self._configurations(rows[at])[0])}. Make it work in every state."
            ) from error

    def on_plain_arrays(self, rows: Rows) -> Floats:
        """Give the values to the last bit as older releases found them, if they did."""
        try:
            with _one_at_a_time, np.errstate(all="ignore"):
                return np.array(list(map(self._python.function, self._configurations(rows))), float)
        except Exception:
            return self(rows)

    def __call__(self, rows: Rows) -> Floats:
        values = np.empty(len(rows))
        size = max(1, _BLOCK_SITES // (64 * self.model.n_words))
        for first in range(0, len(rows), size):
            self._fill(rows[first : first + size], values[first : first + size])
        if not np.isfinite(values).all():
            bad = np.flatnonzero(~np.isfinite(values))[0]
            raise InputError(
                f"{self.culprit} gave {values[bad]} for the configuration "
                f"{self.model.configurations(rows[bad : bad + 1])[0]}. Make it finite everywhere."
            )
        return values


def as_observable(model: Model, wanted: str | Callable[..., Any]) -> Observable:
    """Look up one of the model's observables by name, or wrap a user's function."""
    if isinstance(wanted, str):
        return model.observable(wanted)
    if not callable(wanted):
        raise InputError(f"observe={wanted!r} is neither a name nor a function. Give one of them.")
    return Observable(function_name(wanted), OnRows("observe", model, wanted))
