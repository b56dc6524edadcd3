"""Decide what a run records, from ``observe=`` and its companions, within bounded memory."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from ssepld import checks
from ssepld.cloning.genealogy import tree_bytes
from ssepld.cloning.memory import value_bytes
from ssepld.cloning.problem import Recording
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.base import Model, Observable
from ssepld.models.functions.on_rows import OnRows, as_observable, function_name
from ssepld.names import is_reserved

# Each pair is (for the diagnosis that every run allows, when the user asks for a record).
_LINES = (64, 1000)
_LIVING = (128, 1000)
_TREE_BYTES = (64e6, 1e9)
_LINE_BYTES = (32e6, 400e6)

_SAMPLES = 100
_LAG_LEVELS = 7
_FEWEST_LINES = 32


class RecordingRequest:
    """The checked recording arguments for one model."""

    def __init__(
        self, model: Model, observe: Any, n_lines: Any, frame_dt: Any, n_paths: Any
    ) -> None:
        self.model = model
        self.n_lines = None if n_lines is None else checks.integer("n_lines", n_lines, 0)
        self.frame_dt = 0.0 if frame_dt is None else checks.positive("frame_dt", frame_dt)
        self.n_paths = checks.integer("n_paths", n_paths)
        if self.n_paths > 1 and not self.frame_dt:
            raise InputError("n_paths has no effect without frame_dt. Give frame_dt as well.")
        wanted = _by_name(observe)
        self.names, self.full = list(wanted), bool(wanted)
        if self.n_lines == 0 and (wanted or self.frame_dt):
            raise InputError("n_lines=0 leaves no line to record along. Raise it, or leave it out.")
        self.weight = False
        self.observables: dict[str, Observable] = {}
        for name, what in (
            {name: name for name in model.description.slow_observables} | wanted
        ).items():
            if what == name == "weight":
                self.weight = True
            elif not what == name == model.description.increment_name:
                _check_free(model, name)
                self.observables[name] = as_observable(model, what)

    def plan(self, n_clones: int, n_intervals: int, selection: str) -> Recording:
        """Fit the request to one run: first by following fewer lines, then over fewer intervals."""
        if self.n_lines == 0:
            return Recording()
        generous = self.full or bool(self.frame_dt) or self.n_lines is not None
        n_paths = min(self.n_paths, n_clones) if self.frame_dt else 0
        window = min(n_intervals, int(_TREE_BYTES[generous] // tree_bytes(n_clones, selection)))
        # Replay holds a state and its place in the tree, as well as the values.
        node = 8 * self.model.n_words + 32 + value_bytes(self.model, [*self.observables.values()])
        nodes = int(_LINE_BYTES[generous] // node)
        if self.n_lines is None:
            n_lines = min(_LINES[self.full], max(_FEWEST_LINES, nodes // max(window, 1)))
            window = min(window, nodes // n_lines)
        else:
            n_lines = self.n_lines
        longest = (n_intervals // 4).bit_length()
        lags = [2**level for level in range(max(0, longest - _LAG_LEVELS), longest)]
        return Recording(
            observables=self.observables,
            weight=self.weight,
            n_lines=max(min(n_lines, n_clones), n_paths),
            window=max(window, 1),
            n_paths=n_paths,
            frame_dt=self.frame_dt,
            n_living=min(_LIVING[self.full], n_clones),
            n_samples=_SAMPLES,
            lags=tuple(lags) if self.full else (),
        )


def _check_free(model: Model, name: str) -> None:
    taken = {*model.parameters, model.description.increment_name, "N"}
    if name in taken or is_reserved(name) or not name.isidentifier():
        raise InputError(
            f"observe cannot use the name {name!r}: it is taken, or not an identifier. "
            "Choose another, as in observe={'my_name': function}."
        )


def state_observables(model: Model, observe: Any) -> dict[str, Observable]:
    """Read ``observe`` for a caller that measures every clone, and only its state."""
    observables = {}
    for name, what in _by_name(observe).items():
        if what in ("weight", model.description.increment_name):
            raise InputError(
                f"observe={what!r} belongs to an interval, and not to a state. Use ssepld.run for "
                "it. The mean of A comes as mean_rate."
            )
        _check_free(model, name)
        if not callable(what):
            observables[name] = as_observable(model, what)
            continue
        with warnings.catch_warnings(action="ignore", category=SsepldWarning):
            measure = OnRows("observe", model, what, fast=True)  # compiled, if that can be done
        observables[name] = Observable(function_name(what), measure)
    return observables


def _by_name(observe: Any) -> dict[str, Any]:
    """Read a name, a function, a list of them, or a mapping from names to them."""
    if isinstance(observe, Mapping):
        return {str(name): what for name, what in observe.items()}
    wanted: dict[str, Any] = {}
    items = [] if observe is None else observe if checks.is_sequence(observe) else [observe]
    for item in items:
        if not (isinstance(item, str) or callable(item)):
            raise InputError(
                f"observe={item!r} is neither a name nor a function. Give one of them."
            )
        name = str(item) if isinstance(item, str) else function_name(item)
        if wanted.setdefault(name, item) != item:
            raise InputError(
                f"observe has two entries called {name!r}. Name them: observe={{'a': f, 'b': g}}."
            )
    return wanted
