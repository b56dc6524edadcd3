"""The model behind `Simulator`. A row holds the bytes of the user's array."""

from __future__ import annotations

import dataclasses
import inspect
import json
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.arguments import read_names, read_parameter
from ssepld.models.base import Dynamics, Ints, Model, Observable, Rows
from ssepld.models.description import Description, Geometry
from ssepld.models.functions.identity import identify
from ssepld.models.functions.on_rows import OnRows
from ssepld.models.functions.source import freeze
from ssepld.models.simulator import audit
from ssepld.models.simulator.calls import Calls, Schedule, States, draw_states
from ssepld.models.simulator.generator import open_streams, trial_streams
from ssepld.models.simulator.kernels import SimulatorDynamics, Watch
from ssepld.models.simulator.outside import Outside
from ssepld.models.simulator.probe import can_stop_early, limited, run_probe, unsound_duration
from ssepld.models.simulator.steps import NotRepeatable, find_clock

_ARGUMENTS = {"initial": ("rng",), "advance": ("state", "dt", "rng"), "observable": ("state",)}
_TAKEN = frozenset({"increment", "occupancy"})
#: Clones in the probe, which give the spread of A to 10%, and those that are looked at closely.
_PROBE_CLONES, _INSPECTED = 48, 4
#: Rough seconds of a line, of a draw or an entry, and of a clone: in Python, and compiled. Costs
#: are counted and not timed, since `estimate` sizes its runs by them and must be repeatable.
_SECONDS = ((8e-7, 3e-8, 3e-6), (2e-9, 5e-9, 4e-8))


def _check_signature(role: str, function: Any) -> None:
    usage = f"Write it as `def {role}({', '.join(_ARGUMENTS[role])}):`."
    if not callable(function):
        raise InputError(f"{role}={function!r:.60} is not a function. {usage}")
    try:
        signature = inspect.signature(function)
        signature.bind(*_ARGUMENTS[role])
    except ValueError:  # a function of an extension may not tell
        return
    except TypeError:
        raise InputError(f"{role} takes the arguments {signature}. {usage}") from None


def _private(role: str, function: Any) -> Any:
    """Give a copy that keeps today's constants, if one can be made that does the same."""
    outside = Outside(function)
    try:
        intact = outside.assigns or outside.intricate
        return function if intact else freeze(role, function, _ARGUMENTS[role]).function
    except InputError:
        return function


def _compiled(calls: Calls) -> tuple[Calls, str]:
    """Give calls of the compiled ``advance``, or else these and the reason."""
    if Outside(calls.advance).assigns:
        return calls, "it assigns to a variable outside itself"
    try:
        source = freeze("advance", calls.advance, _ARGUMENTS["advance"])
    except InputError:
        return calls, "it is not a plain function of numbers and arrays"
    try:
        compiled = dataclasses.replace(calls, source=source)
        compiled.address  # noqa: B018
    except InputError as error:
        lines = str(error).partition("Numba says:\n")[2].splitlines() or [str(error)]
        return calls, f"Numba says: {re.sub(r' at 0x[0-9a-f]+', '', lines[0]).strip(' .:'):.160}"
    return dataclasses.replace(compiled, advance=source.function), ""


class Simulator(Model):
    """Any Markov process that you can simulate, with its state in one array.

    It is cloned by selection, with or without your own ``guide``. ``advance`` is compiled if Numba
    can, and otherwise runs in Python with a warning, so it may call any library.

    Parameters
    ----------
    initial
        ``initial(rng)`` returns a state: an array of any shape, of floats or of integers. A list
        becomes an array, and a number an array of one entry. ``rng`` is a NumPy ``Generator``.
    advance
        ``advance(state, dt, rng)`` changes the array in place, over a time ``dt``, and returns what
        it added to A. It must draw from ``rng`` alone, and keep nothing from call to call. If it
        makes steps of a fixed length, times must be multiples of that. If it ignores ``dt``, one
        call is one unit of time.
    observables
        Named functions ``f(state)`` that give one number. Every run records them, and its diagnosis
        and :func:`estimate` take them for the slow modes. ``"occupancy"`` is the whole state, flat.
    parameters
        Named numbers or strings that label the model's datasets.
    name
        What datasets call the model.

    Examples
    --------
    A fair coin that is tossed once in each unit of time has ψ = ln((1 + e⁻ˢ)/2):

    >>> import ssepld
    >>> def toss(state, dt, rng):
    ...     state[0] = rng.integers(0, 2)
    ...     return state[0]
    >>> coin = Simulator(lambda rng: 0, toss)
    >>> round(float(ssepld.run(coin, s=1, t_obs=100, seed=1).psi.mean()), 2)
    -0.38
    """

    def __init__(
        self,
        initial: Callable[..., Any],
        advance: Callable[..., Any],
        *,
        observables: Mapping[str, Callable[..., float]] | None = None,
        parameters: Mapping[str, int | float | str] | None = None,
        name: str | None = None,
    ) -> None:
        functions = {"initial": initial, "advance": advance}
        for role, function in functions.items():
            _check_signature(role, function)
        if not isinstance(name, str | None):
            raise InputError(f"name={name!r} is not text. Give a string.")
        labels = read_names("parameters", parameters, _TAKEN)
        labels = {key: read_parameter(key, value) for key, value in labels.items()}
        watched = read_names("observables", observables, _TAKEN.union(labels, "N"))
        identities = {role: identify(function) for role, function in functions.items()}
        reason = self._learn(initial, advance)
        calls = self._watch.calls
        self.n_words = -(-calls.size * calls.dtype.itemsize // 8)
        self._observables = {key: self._observable(key, each) for key, each in watched.items()}
        identities |= {f"the observable {key}": identify(each) for key, each in watched.items()}
        self._description = Description(
            name or type(self).__name__,
            "simulator",
            labels,
            Geometry("coordinates"),
            definition=json.dumps({"shape": calls.shape, "type": calls.dtype.name}),
            functions=identities,
            slow_observables=tuple(watched),
            time_step=self._clock.step,
        )
        if self._flaw:
            checks.warn(f"{self._flaw} Until then, run needs dt and t_obs.", SsepldWarning)
        if reason:
            checks.warn(
                f"advance runs in Python, far more slowly than if it were compiled ({reason}). "
                "Threads do not speed it up, but the engines of a Cluster do.",
                SsepldWarning,
            )

    def _learn(self, initial: Any, advance: Any) -> str:
        """Try the functions out. Gives the reason why ``advance`` is not compiled, if it is not."""
        outside = Outside(initial, advance)
        drawn = draw_states(initial, trial_streams("start", _PROBE_CLONES))
        states = drawn.reshape(_PROBE_CLONES, -1)
        plain = Calls(initial, advance, drawn.shape[1:], drawn.dtype, not np.isnan(drawn).any())
        calls, reason = _compiled(plain)
        try:
            self._time(calls, states)
            inspected = self._probe.states[:_INSPECTED], trial_streams("probes", _INSPECTED)
            if calls.source and (
                why := audit.difference_from_python(calls, *inspected, self._brief)
            ):
                calls, reason = plain, why
                self._time(calls, states)
        except NotRepeatable:
            changes = outside.changes(Outside(initial, advance))
            raise audit.not_repeatable("advance", outside, changes) from None
        interval = self._clock.schedule(self._probe.longest)
        changes = audit.check_replay(dataclasses.replace(calls, advance=advance), interval, outside)
        self._audit(calls, *inspected)
        audit.check_noise(calls, self._probe, changes)
        self._judge_time(calls)
        outside.restore(outside.changes(Outside(initial, advance)))
        if not changes:  # what the functions change, they may share
            copy = calls.advance if calls.source else _private("advance", advance)
            calls = dataclasses.replace(calls, initial=_private("initial", initial), advance=copy)
        self._watch = Watch(calls, self._brief, tuple(changes))
        self._watch.check_unchanged()
        return reason

    def _time(self, calls: Calls, states: States) -> None:
        self._clock = find_clock(calls, states[:_INSPECTED])
        self._probe = run_probe(calls, self._clock, states)

    @property
    def _brief(self) -> Schedule:
        """One step, or else one interval."""
        return self._clock.schedule(self._clock.step or self._probe.longest)

    def _audit(self, calls: Calls, states: States, streams: Rows) -> None:
        dt = self._brief.last or self._brief.each
        counts = [audit.trace(calls, *each, dt) for each in zip(states, streams, strict=True)]
        audit.check_whole_numbers(calls, states, self._clock.schedule(self._probe.longest))
        audit.check_motion(calls, self._probe)
        (lines, draws), (line, entry, clone) = np.mean(counts, 0), _SECONDS[bool(calls.source)]
        self._cost = (
            lines * line + (draws + calls.size) * entry
        ) / dt + clone / self._probe.longest

    def _judge_time(self, calls: Calls) -> None:
        clock, probe = self._clock, self._probe
        self._flaw = ""
        if not clock.step and (duration := unsound_duration(calls, clock, probe)):
            self._flaw = (
                f"Answers would depend on dt: one call of advance with dt={duration:.2g} has other "
                "statistics than several shorter calls. If it makes one step of dt, loop over "
                "steps of a fixed h: `for _ in range(round(dt / h)):`. If it draws waiting times, "
                "drop the event that would pass dt, and count A up to dt exactly."
            )
        self._can_stop_early = not self._flaw and can_stop_early(calls, clock, probe)
        self._clock = clock if self._flaw else limited(clock, probe)

    def _observable(self, name: str, function: Any) -> Observable:
        if not callable(function):
            raise InputError(f"observables[{name!r}] is not a function. Give one of the state.")
        measure = OnRows(f"observables[{name!r}]", self, _private("observable", function))
        return Observable(name, measure)

    def __repr__(self) -> str:
        calls, step = self._watch.calls, self._clock.step
        time = f"steps of {step:g}" if step else "continuous time"
        return (
            f"<{self.name} of {calls.dtype}{list(calls.shape)}, {time}, {self.dynamics_names[0]}>"
        )

    @property
    def description(self) -> Description:
        return self._description

    @property
    def dynamics_names(self) -> tuple[str, ...]:
        """Datasets record by this whether ``advance`` was compiled."""
        return ("compiled" if self._watch.calls.source else "python",)

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        calls = self._watch.calls
        if len(rows):
            states = calls.draw(open_streams(slots, np.uint64(key)))
            rows.view(calls.dtype)[:, : calls.size] = states

    def dynamics(self, name: str, s: float) -> Dynamics:
        checks.choice("dynamics", name, self.dynamics_names)
        s = checks.real("s", s)
        return SimulatorDynamics(self._watch, self._clock, s, self._cost, self._can_stop_early)

    def default_dt(self, s: float) -> float:
        if self._flaw:
            raise InputError(f"{self._flaw} Or else use run, and give it dt and t_obs.")
        return self.description.whole_steps(self._probe.interval(s))

    def _flat(self, rows: Rows) -> NDArray[Any]:
        calls = self._watch.calls
        return rows[:, : self.n_words].copy().view(calls.dtype)[:, : calls.size]

    def configurations(self, rows: Rows) -> NDArray[Any]:
        return self._flat(rows).reshape(len(rows), *self._watch.calls.shape)

    def observable(self, name: str) -> Observable:
        known = {"occupancy": Observable("state", self._flat), **self._observables}
        return known[checks.choice("observe", name, known)]
