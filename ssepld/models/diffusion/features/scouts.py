"""Scouts: unbiased walkers that find the scales of a diffusion, and its wells.

They begin with a tiny step, and lengthen it for as long as they can. Then they are heated so that
they cross barriers, and cooled again. Their random numbers are fixed, so a model always gives the
same landscape.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.compiled.streams import derive_key
from ssepld.models.base import Floats
from ssepld.models.diffusion.features.pace import accurate_step, stable_step, stepped
from ssepld.models.diffusion.kernels.equation import Equation
from ssepld.models.diffusion.kernels.heun import Steps

#: The range of steps that is tried.
SHORTEST, LONGEST = 2.0**-100, 2.0**100
SCOUTS = 64
#: Steps between two choices of the step, and such rounds in one spell: some 60 relaxation times.
_ROUND, _SPELL = 32, 12
#: The last rounds of a spell, whose states are kept.
_KEPT = 4
#: Factors on the noise. The last brings a barrier of 100 kT down to 3.
_HEATS = 2.0, 3.5, 6.0
#: Scouts that spread by this factor in one more spell are running away.
_ESCAPING = 1e3
#: A well has at least so many scouts. It is parted from the others by a gap of this many of its
#: standard deviations, and of this many of theirs.
_FEWEST, _OWN_GAP, _OTHER_GAP = 8, 2.0, 0.4
_MOST_WELLS = 8


class Landscape(NamedTuple):
    #: States of the scouts in each well. The first are those that were never heated.
    wells: list[Floats]
    hot: Floats
    #: Infinite if the motion has no time scale, as for a free particle.
    step: float
    #: Whether the scouts ran away.
    escapes: bool = False


def middle(equation: Equation, states: Floats) -> Floats:
    """Give the mean state, which on a circle is the mean direction."""
    turning = equation.periods > 0
    per_turn = 2 * np.pi / np.where(turning, equation.periods, 1)
    angles = np.angle(np.exp(1j * per_turn * states).mean(axis=0))
    return np.where(turning, equation.wrapped(angles / per_turn), states.mean(axis=0))


def widths(equation: Equation, states: Floats) -> Floats:
    """Give the standard deviation of each coordinate, or 0 if it is only rounding."""
    centre = middle(equation, states)
    spread = equation.apart(states, centre).std(axis=0)
    return np.where(spread > 1e-12 * np.abs(centre), spread, 0.0)


def _first_step(equation: Equation) -> float:
    """Lengthen the step from the initial state until something limits it."""
    start, step = np.tile(equation.initial, (SCOUTS // 4, 1)), SHORTEST
    while step < LONGEST:
        states = stepped(equation, None, start, Steps(step, 0, 4), 0)[0]
        if not np.isfinite(states).all():
            return step / 16
        if (limit := stable_step(equation, None, states, step)) < 16 * step:
            return max(min(limit, 4 * step), step / 16)
        step *= 16
    return math.inf


def _wander(
    equation: Equation, states: Floats, step: float, heat: float, name: str
) -> tuple[Floats, float]:
    """Walk for one spell. Gives the states of its last rounds, the latest first, and the step."""
    seen = [states] * _KEPT
    for number in range(_SPELL):
        steps, key = Steps(step, 0, _ROUND, 1, heat), derive_key("scouts", name, heat, number)
        moved = stepped(equation, None, states, steps, key)[0]
        sound = (np.abs(moved) < LONGEST).all(axis=1)
        moved = np.where(np.expand_dims(sound, 1), moved, states)
        limit = stable_step(equation, None, moved, step, heat) if sound.mean() > 0.8 else 0.0
        if limit > step / 8:
            seen.append(states := moved)
        step = min(2 * step, max(limit, step / 4))
    return np.concatenate(seen[: -_KEPT - 1 : -1]), step


def _split(equation: Equation, states: Floats) -> list[Floats] | None:
    """Part some states at their clearest gap along one coordinate, if they have one."""
    n = len(states)
    if n < 2 * _FEWEST:
        return None
    places = equation.apart(states, middle(equation, states))
    for i in np.flatnonzero(equation.periods).tolist():  # a circle is opened at its widest gap
        ring = np.sort(places[:, i])
        start = ring[np.diff(ring, prepend=ring[-1] - equation.periods[i]).argmax()]
        places[:, i] = (places[:, i] - start) % equation.periods[i]
    ordered = np.sort(places, axis=0)
    cuts = _FEWEST + np.diff(ordered, axis=0)[_FEWEST - 1 : n - _FEWEST].argmax(axis=0)
    best, below = 1.0, None
    for i, cut in enumerate(cuts):
        narrow, wide = sorted([ordered[:cut, i].std(), ordered[cut:, i].std()])
        gap, needed = (
            ordered[cut, i] - ordered[cut - 1, i],
            max(_OWN_GAP * narrow, _OTHER_GAP * wide),
        )
        if narrow > 0 and gap > best * needed:
            best, below = gap / needed, places[:, i] < ordered[cut, i]
    return None if below is None else [states[below], states[~below]]


def _wells(equation: Equation, states: Floats) -> list[Floats]:
    waiting, wells = [states], list[Floats]()
    while waiting and len(waiting) + len(wells) < _MOST_WELLS:
        if parts := _split(equation, group := waiting.pop(0)):
            waiting += parts
        else:
            wells.append(group)
    return wells + waiting


def lie_together(equation: Equation, one: Floats, other: Floats) -> bool:
    """Say whether two groups of states have much the same middle."""
    distance = np.abs(equation.apart(middle(equation, one), middle(equation, other)))
    return bool((distance <= np.maximum(widths(equation, one), widths(equation, other))).all())


@np.errstate(all="ignore")
def explore(equation: Equation) -> Landscape:
    start = np.tile(equation.initial, (SCOUTS, 1))
    if math.isinf(first := _first_step(equation)):
        return Landscape([start], start, first)
    early, step = _wander(equation, start, first, 1.0, "leaving")
    home, step = _wander(equation, early[:SCOUTS], step, 1.0, "home")
    near = stepped(equation, None, start, Steps(first, 0, 8), 0)[0]
    reach = [np.abs(each - equation.initial).max(axis=0) for each in (near, early, home)]
    exploded = (reach[2] > _ESCAPING**4 * reach[0]) & (reach[0] > 0)
    if (((reach[2] > _ESCAPING * reach[1]) | exploded) & (equation.periods == 0)).any():
        return Landscape([np.where(np.isfinite(near), near, start)], start, first, escapes=True)
    step = min(accurate_step(equation, None, home, step), 4 * step)
    hot, cooled = [], []
    for heat in _HEATS:
        states, short = _wander(equation, home[:SCOUTS], step / heat, heat, "heating")
        back = _wander(equation, states[:SCOUTS], short, 1.0, "cooling")[0]
        # Those that the heat has freed for good do not come back.
        if (np.abs(back - equation.initial).max(axis=0) <= _ESCAPING * reach[2]).all():
            hot.append(states)
            cooled.append(back)
    wells = _wells(equation, home)
    for well in _wells(equation, np.concatenate([home, *cooled])):
        if not any(lie_together(equation, well, known) for known in wells):
            wells.append(well)
    return Landscape(wells, np.concatenate([home, *hot]), step)
