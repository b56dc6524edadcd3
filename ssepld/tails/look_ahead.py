"""The course of a model whose jumps can be listed, with a guide that looks ahead to the end.

A target may be hard to reach only because the time is short. A bias on *A* does nothing for the
clones until they are there, and the guide of a long run knows of no deadline. So h is built up
backwards from the end, in rough steps. As with any guide, the weights make up for its errors.

A total can reach a level only if at some time it grows at least as fast as level/t_obs. So each
state is listed twice, before that has happened and after, and h is 0 for a clone that ends before.
Otherwise a rare arrival would leave a gap in the totals that no bias could aim at.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld.compiled.jit import kernel
from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError, SolverError
from ssepld.models.base import Dynamics, Floats, Ints, Model, Observable, Rows
from ssepld.models.capped import Capped, pressure_on
from ssepld.models.chain.kernels import ChainDynamics, SteeredChain, sums, tilt
from ssepld.models.description import Description
from ssepld.models.event import Event
from ssepld.models.jumping import Jumping, JumpTable
from ssepld.models.jumps.span import ROUNDING, oriented
from ssepld.models.jumps.tilt import require_bearable
from ssepld.models.steerable import features_of
from ssepld.models.stepping import Stepping, StepTable
from ssepld.tails.courses import GuidedCourse, pick
from ssepld.tails.settings import FEWEST_INTERVALS

#: States that are listed. Up to here that is quicker than a fit.
_MOST_STATES = 1024
#: The jumps of a model that is a list already, and whose fit would have a value for each state too.
_MOST_JUMPS = 100_000
#: Jumps times steps for one guide, which take a few seconds, and between two chances to cancel.
_MOST_WORK, _WORK_AT_ONCE = 3e8, 3e6
#: h is kept at times left that grow by this factor, from this share of the whole time.
_KNOT_RATIO, _FIRST_KNOT = 17 / 16, 1e-3
#: In discrete time it is kept for each of the last so many steps.
_EVERY_STEP = 256
#: Rough steps between two knots at least. A path of more jumps than steps would seem impossible.
_FEWEST_STEPS = 4
#: h has settled if its logarithm would change by less than this in all the time that remains.
_SETTLED = 0.01
#: Where h is 0, its logarithm is put this far below any other, so that weights stay finite.
_DEAD = 50.0


def listing(model: Model) -> JumpTable | None:
    """Give the model's jumps or steps, if they are few enough to look ahead."""
    features = features_of(model)
    most = _MOST_JUMPS if features and features.complete else _MOST_STATES
    try:
        if isinstance(model, Stepping):
            table: JumpTable = model.step_table()
        elif isinstance(model, Jumping):
            table = model.jump_table(most)
        else:
            return None
    except (SolverError, InputError):  # rules may fail in states that no run comes near
        return None
    return table if len(table.rate) <= _MOST_JUMPS else None


def falls_short(totals: Any, level: float) -> Any:
    """Say whether totals are below a level by more than rounding."""
    return totals < level - 2 * ROUNDING * abs(level)


def floor_of(table: JumpTable, event: Event, level: float) -> float:
    """Give the total that the fastest growth which is too slow for this level would add up to."""
    own = oriented(table, event.sign)
    totals = event.t_obs * (own.increment if isinstance(own, StepTable) else own.state_rate)
    return float(totals.max(initial=-np.inf, where=falls_short(totals, level)))


def _doubled(table: JumpTable, event: Event, floor: float) -> tuple[JumpTable, NDArray[np.bool_]]:
    """List the states before the total has grown fast, then after. Says which are after."""
    own, n = oriented(table, event.sign), len(table.states)
    if isinstance(table, StepTable):
        fast, crossing = np.zeros(n, bool), event.t_obs * own.increment > floor
    else:
        fast = event.t_obs * own.state_rate > floor
        crossing = (own.increment > 0) | fast[table.target]
    if math.isinf(floor) or fast[table.initial > 0].all():
        return table, np.ones(n, bool)
    return type(table)(
        np.tile(table.states, (2, 1)),
        np.concatenate([table.initial * ~fast, table.initial * fast]),
        np.tile(table.state_rate, 2),
        np.concatenate([table.source, n + table.source]),
        np.concatenate([table.target + n * crossing, n + table.target]),
        np.tile(table.rate, 2),
        np.tile(table.increment, 2),
    ), np.arange(2 * n) >= n


class _Numbered(Capped):
    """A model whose state is its place in a table."""

    n_words = 1
    dynamics_names = ("bkl",)

    def __init__(self, model: Model, table: JumpTable) -> None:
        self._model, self.table = model, table

    @property
    def description(self) -> Description:
        return self._model.description

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        with np.errstate(divide="ignore"):
            rows[:, 0] = pick(np.log(self.table.initial), slots, key)[0]

    def dynamics(self, name: str, s: float) -> Dynamics:
        return ChainDynamics(self, self.table, s)

    def default_dt(self, s: float) -> float:
        return self._model.default_dt(s)

    def configurations(self, rows: Rows) -> NDArray[Any]:
        return self._model.configurations(self.table.states[rows[:, 0]])

    def observable(self, name: str) -> Observable:
        own = self._model.observable(name)
        return Observable(own.long_name, lambda rows: own.measure(self.table.states[rows[:, 0]]))

    def pressure(self, rows: Rows, weights: Floats) -> float:
        return pressure_on(self._model, self.table.states[rows[:, 0]], weights)


@kernel
def _step_back(
    log_h: Floats, log_stay: Floats, first: Ints, target: Ints, log_jump: Floats, steps: int
) -> Floats:
    """Apply h ← stay·h + Σ jump·h(target), in logarithms, since h may span any range."""
    for _ in range(steps):
        earlier = log_stay + log_h
        for state in range(len(log_h)):
            peak = earlier[state]
            for j in range(first[state], first[state + 1]):
                peak = max(peak, log_jump[j] + log_h[target[j]])
            if peak > -np.inf:
                total = math.exp(earlier[state] - peak)
                for j in range(first[state], first[state + 1]):
                    total += math.exp(log_jump[j] + log_h[target[j]] - peak)
                earlier[state] = peak + math.log(total)
        log_h = earlier
    return log_h


def _knots(t_obs: float, first: float) -> Floats:
    count = math.ceil(math.log(t_obs / first) / math.log(_KNOT_RATIO))
    return np.geomspace(first, t_obs, count + 1)


@np.errstate(divide="ignore", invalid="ignore")
def _look_back(
    table: JumpTable, ends: NDArray[np.bool_], s: float, t_obs: float, tick: Callable[[], None]
) -> tuple[Floats, Floats] | None:
    """Give times left, and ln h at each of them. Gives None if that would take too long."""
    n, in_steps = len(ends), isinstance(table, StepTable)
    jumps = np.searchsorted(table.source, np.arange(n + 1)), table.target
    log_rate = np.log(table.rate) - s * table.increment
    if in_steps:
        near = min(round(t_obs), _EVERY_STEP)
        knots = np.union1d(np.arange(near), np.round(_knots(round(t_obs), near)))
    else:
        require_bearable(s, table.increment)
        loss = sums(table.source, table.rate, n) + s * table.state_rate
        loss -= min(loss.min(), (s * table.state_rate).min())
        speed = 2 * max(loss.max(), sums(table.source, np.exp(log_rate), n).max(), 1 / t_obs)
        knots = np.append(0.0, _knots(t_obs, min(_FIRST_KNOT * t_obs, 1 / speed)))
    guides, work, size = [np.log(1.0 * ends)], 0, n + len(log_rate)
    for left, span in zip(knots[1:], np.diff(knots), strict=True):
        if in_steps:
            steps, log_stay, log_jump = round(span), np.full(n, -np.inf), log_rate
        else:
            steps = max(_FEWEST_STEPS, math.ceil(min(speed * span, _MOST_WORK)))
            log_stay, log_jump = np.log1p(-loss * span / steps), log_rate + math.log(span / steps)
        if (work := work + steps * size) > _MOST_WORK:
            return None
        log_h, at_once = guides[-1], math.ceil(_WORK_AT_ONCE / size)
        for done in range(0, steps, at_once):
            tick()
            log_h = _step_back(log_h, log_stay, *jumps, log_jump, min(at_once, steps - done))
        guides.append(log_h - log_h.max() if log_h.max() > -np.inf else log_h)
        if np.nan_to_num(np.abs(guides[-1] - guides[-2])).max() < _SETTLED * span / (t_obs - left):
            break
    table_of_h = np.array(guides)
    lowest = table_of_h.min(where=np.isfinite(table_of_h), initial=0.0)
    return knots[: len(guides)], np.maximum(table_of_h, lowest - _DEAD)


@dataclass(frozen=True, eq=False)
class LookAhead(GuidedCourse):
    table: JumpTable
    #: It holds for levels above this only: see `floor_of`.
    floor: float
    #: Times left, and ln h at each of them by state. Beyond the last, h has settled.
    knots: Floats
    guides: Floats

    @property
    def name(self) -> str:
        return "look-ahead"

    @property
    def key(self) -> int:
        return derive_key(self.name, self.s, self.dt, self.floor)

    def _knot(self, left: float) -> int:
        """Round the time up, so that no state that has a future seems to have none."""
        return min(int(np.searchsorted(self.knots, left * (1 - 1e-9))), len(self.knots) - 1)

    def log_h(self, rows: Rows, left: float) -> Floats:
        return self.guides[self._knot(left)][rows[:, 0]]

    def steered(self, left: float, duration: float) -> Dynamics:
        knot = self._knot(left - (1 if isinstance(self.table, StepTable) else duration / 2))

        def make() -> Dynamics:
            table, log_h = self.table, self.guides[knot]
            escape = sums(table.source, tilt(table, self.s, log_h).weight, len(log_h))
            jump_rate = float(np.median(np.nan_to_num(escape, posinf=0.0)))
            return SteeredChain(self.model, table, self.s, log_h, jump_rate)

        return self.remembered(knot, make)

    def start(self, model: Model, rows: Rows, slots: Ints, key: int) -> float:
        with np.errstate(divide="ignore"):
            rows[:, 0], log_mean = pick(np.log(self.table.initial) + self.guides[-1], slots, key)
        return -log_mean


def look_ahead(
    table: JumpTable, event: Event, s: float, floor: float, tick: Callable[[], None]
) -> LookAhead | None:
    """Give the course for levels above ``floor``, unless the rates differ too much for one."""
    table, ends = _doubled(table, event, floor)
    if (found := _look_back(table, ends, s, event.t_obs, tick)) is None:
        return None
    t_obs, dt = event.t_obs, event.t_obs / FEWEST_INTERVALS
    if isinstance(table, StepTable):
        dt = min(dt, t_obs / _EVERY_STEP)
    course = LookAhead(_Numbered(event.model, table), s, t_obs, dt, table, floor, *found)
    return course.with_interval(dt)
