"""Users' own functions of a configuration, as observables and as guides.

Such a function takes one configuration, a flat array in the state's own type, and returns one
number. Whole numbers come as ``int64``, however the model packs them.
"""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ssepld.errors import InputError, SsepldWarning
from ssepld.models.base import Floats, Model, Observable, Rows
from ssepld.models.functions.identity import identify
from ssepld.models.functions.source import recompiled

_PROBES = 16
_BLOCK = 4096  # configurations unpacked at once


def function_name(function: Callable[..., Any]) -> str:
    """Give the name under which a dataset holds a function's values."""
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "custom"


def probe_states(model: Model) -> Rows:
    """Give a few fixed states on which to try a function before any work is done."""
    rows = np.zeros((_PROBES, model.n_words), np.uint64)
    model.start(rows, np.arange(_PROBES), 0)
    return rows


def fingerprint(model: Model, measure: Callable[[Rows], Any]) -> str:
    """Hash the values of any function on a few states. Release 0.1 knew it by nothing else."""
    values = np.asarray(measure(probe_states(model)), np.float32)
    return hashlib.blake2b(values.tobytes(), digest_size=6).hexdigest()


def _fill(function: Any, configurations: Any, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = function(configurations[i])


class OnRows:
    """Applies a function of one configuration to many rows, and insists on finite values."""

    def __init__(self, argument: str, model: Model, function: Callable[..., Any]) -> None:
        self.identity = identify(function)
        self.model, self.function, self.fill = model, recompiled(function), _fill
        self.culprit = f"{argument}={function_name(function)}"
        try:
            self(probe_states(model))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.culprit} failed on a trial configuration ({error!r}). It must take one "
                "array, with an entry per site, and return one number."
            ) from error

    def compile(self) -> None:
        """Switch to a Numba version of the function, or warn that there is none."""
        plain = self.function
        try:
            self.function = numba.njit(getattr(plain, "py_func", plain), boundscheck=True)
            self.fill = numba.njit(_fill, nogil=True)
            self(probe_states(self.model))
        except Exception:  # Numba declines in many ways, and the plain function is known to work
            self.function, self.fill = plain, _fill
            warnings.warn(
                f"{self.culprit} cannot be compiled by Numba, so it runs in Python, far more "
                "slowly. Write it with loops and simple NumPy calls.",
                SsepldWarning,
                stacklevel=2,
            )

    def __call__(self, rows: Rows) -> Floats:
        values = np.empty(len(rows))
        for first in range(0, len(rows), _BLOCK):
            block = slice(first, first + _BLOCK)
            sites = self.model.configurations(rows[block])
            sites = sites.astype(np.int64 if sites.dtype.kind in "biu" else sites.dtype)
            self.fill(self.function, sites, values[block])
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
