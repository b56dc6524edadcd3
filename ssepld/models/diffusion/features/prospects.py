"""All that is known of a diffusion at one bias before any clone has run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssepld.compiled.blas import one_thread
from ssepld.models.base import Floats, Ints, Runaway, round_interval
from ssepld.models.diffusion.features import far
from ssepld.models.diffusion.features.linearising import is_exact, linearised, slopes
from ssepld.models.diffusion.features.pace import accurate_step, stepped
from ssepld.models.diffusion.features.scouts import (
    LONGEST,
    SCOUTS,
    SHORTEST,
    Landscape,
    lie_together,
    middle,
    widths,
)
from ssepld.models.diffusion.kernels.equation import Equation
from ssepld.models.diffusion.kernels.heun import Steps
from ssepld.models.linear_system import Gaussian, LinearSystem

#: The standard deviation of plain log-weights in the default interval.
_SPREAD = 0.7
#: Steps in that interval: at most, and at least. Without a time scale it always has the most.
_MOST_STEPS, _FEWEST_STEPS = 16, 2
#: Wells that become starts of a fit: the first, and those that the bias favours most.
_MOST_WELLS = 4
#: Further starts, from places that are no wells, and what they are called.
_MOST_PLACES, FAVOURED = 2, "a state that the bias favours"
#: States of each start.
_PILOTS = 256
#: A place is a phase of its own if it is so many widths from every well, in some coordinate.
_DISTANT = 3.0
#: Z is taken to be infinite after so many relaxation times, if a linear system has no finite ψ.
_LINEAR_HORIZON = 3.0


class Phase(NamedTuple):
    origin: str
    states: Floats
    is_well: bool


class Prospects:
    def __init__(self, equation: Equation, landscape: Landscape, s: float) -> None:
        self.equation, self.landscape, self.s = equation, landscape, s

    def _spread(self, duration: float) -> float:
        home = self.landscape.wells[0][: 4 * SCOUTS]
        steps = Steps(duration / _MOST_STEPS, 0, _MOST_STEPS)
        return float(abs(self.s) * stepped(self.equation, None, home, steps, 0)[1].std())

    @cached_property
    @np.errstate(all="ignore")
    def interval(self) -> float:
        """A time in which plain log-weights spread by no more than about 1."""
        duration = _MOST_STEPS * self.landscape.step
        if math.isinf(duration):
            duration = SHORTEST
            while duration < LONGEST and self._spread(duration) < _SPREAD:
                duration *= 16
            duration = duration if duration < LONGEST else 1.0
        while duration > SHORTEST and self._spread(duration) > _SPREAD:
            duration /= 2
        return round_interval(duration)

    @cached_property
    def wells(self) -> list[Floats]:
        """Those of the landscape. Without a time scale, they are where the bias begins to tell."""
        if math.isfinite(self.landscape.step):
            return self.landscape.wells
        start = np.tile(self.equation.initial, (_PILOTS, 1))
        steps = Steps(self.interval / 4, 0, 16)
        moved = stepped(self.equation, None, start, steps, 0)[0]
        return [np.where(np.isfinite(moved), moved, start)]

    @cached_property
    def centre(self) -> Floats:
        return middle(self.equation, self.wells[0])

    @cached_property
    def widths(self) -> Floats:
        return widths(self.equation, self.wells[0])

    @cached_property
    def rough_step(self) -> float:
        """A step that suits the unbiased process."""
        step = self.landscape.step
        return step if math.isfinite(step) else self.interval / _MOST_STEPS

    @cached_property
    def step(self) -> float:
        """The step of plain dynamics, which must also suit the states that selection favours."""
        steps = [self.rough_step, self.interval / _FEWEST_STEPS]
        if self.s and not self.divergence:
            others = (phase.states for phase in self.phases[1:])
            steps += [accurate_step(self.equation, None, each, self.rough_step) for each in others]
        return round_interval(min(steps))

    @cached_property
    @one_thread()
    def free(self) -> Floats:
        """Rows that span the directions in which the process may wander off for good."""
        from scipy.linalg import null_space

        equation, home, moves = self.equation, self.wells[0], np.diag(self.widths)
        held = np.array(
            [
                bool(move.any() and not period and far.is_held(equation, self.s, home, move))
                for move, period in zip(moves, equation.periods, strict=True)
            ]
        )
        free = list(np.eye(equation.size)[~held])
        if held.sum() > 1:  # each may be held by the others, while all wander together
            per_width = 1 / np.where(self.widths > 0, self.widths, np.inf)[:, None]
            changes = (slopes(equation.drift, x, 1e-4 * self.widths) for x in home[:3])
            jacobians = np.nan_to_num(np.vstack([each * per_width for each in changes]))
            for direction in null_space(jacobians[:, held], 1e-7).T @ moves[held]:
                if not self._is_felt(direction):
                    free.append(direction)
        return np.reshape(free, (-1, equation.size))

    def _is_felt(self, direction: Floats) -> bool:
        return far.is_held(self.equation, self.s, self.wells[0], direction)

    @cached_property
    def active(self) -> Ints:
        """The coordinates on which a spline may depend."""
        free = np.abs(self.free) / np.where(self.widths > 0, self.widths, 1.0)
        wanders = (free > 1e-4 * free.max(axis=1, keepdims=True, initial=0)).any(axis=0)
        return np.flatnonzero(((self.equation.periods > 0) | ~wanders) & (self.widths > 0))

    @cached_property
    @one_thread()
    def exact_system(self) -> LinearSystem | None:
        """The linear system that the equation is, if it is one."""
        equation, none = self.equation, np.zeros((0, self.equation.size))
        system = linearised(equation, self.centre, self.widths, none)
        known = np.concatenate([self.wells[0], self.landscape.hot])[::4]
        return system if system and is_exact(equation, system, known) else None

    @cached_property
    @one_thread()
    def gaussian(self) -> Gaussian | None:
        """The biased process, if the equation is linear and has one."""
        found = self.exact_system and self.exact_system.biased(self.s)
        return found if found and found.normalisable else None

    @cached_property
    def _rays(self) -> Floats:
        return far.directions(self.equation, self.wells[0] - self.centre, self.widths)

    @cached_property
    @one_thread()
    def divergence(self) -> far.Divergence | None:
        """Why there is no finite ψ, if that can be seen."""
        if self.gaussian:
            return None
        for ray in self._rays if self.s else ():
            if found := far.along_ray(self.equation, self.s, self.centre, ray):
                return found
        if self.s and self.exact_system and (rate := self.exact_system.slowest_rate):
            cause = "the bias rewards large excursions more than the drift penalises them"
            return far.infinite(cause, _LINEAR_HORIZON / rate)
        if self.landscape.escapes:
            cause = "The process runs away: its drift drives it beyond all bounds"
            return far.Divergence(Runaway(cause, "Check the sign of the drift"), math.inf)
        return None

    def _gaussian_states(self, system: LinearSystem, gaussian: Gaussian) -> Floats:
        variances, modes = np.linalg.eigh(gaussian.covariance)
        deviates = np.random.default_rng(0).normal(size=(_PILOTS, len(modes)))
        y = gaussian.mean + (deviates * np.sqrt(np.maximum(variances, 0))) @ modes.T
        return self.equation.wrapped(system.centre + system.widths * y)

    @cached_property
    @np.errstate(all="ignore")
    def promising(self) -> Floats:
        """States in which a path might be held with more gain than in any well, the best first."""
        equation, s = self.equation, self.s
        if not s or self.gaussian:
            return np.zeros((0, equation.size))
        on_rays = far.reachable(equation, s, self.centre, self._rays)
        states = np.concatenate([self.landscape.hot, on_rays])
        gains = far.holding(equation, s, states)
        in_wells = max(-s * equation.integrand(well).mean() for well in self.wells)
        kept = gains > in_wells
        gains = gains[kept] - far.instability(equation, states[kept], self.widths)
        return states[kept][np.argsort(-gains, kind="stable")]

    def _favoured_places(self) -> Iterator[Floats]:
        """Give states around the best of those that lie in no well, and apart from one another."""
        equation, places, known = self.equation, self.promising, list(self.wells)
        for _ in range(_MOST_PLACES):
            for group in known:
                distance = np.abs(equation.apart(places, middle(equation, group)))
                reach = _DISTANT * widths(equation, group)
                places = places[(distance > reach)[:, self.active].any(axis=1)]
            if not len(places):
                return
            states = equation.wrapped(places[0] + equation.apart(self.wells[0], self.centre))
            known, (floor, ceiling) = [states], self.limits
            sound = np.isfinite(equation.local_rate(states) + equation.drift(states).sum(axis=1))
            sound &= ((floor < states) & (states < ceiling)).all(axis=1)
            if sound.sum() >= SCOUTS // 4:
                yield states[sound]

    @cached_property
    @one_thread()
    def phases(self) -> list[Phase]:
        """Where the biased process may be. The first is where the unbiased one goes."""
        equation, (home, *others) = self.equation, self.wells
        if self.exact_system and self.gaussian:
            states = self._gaussian_states(self.exact_system, self.gaussian)
            return [Phase("the initial state", states, True)]
        others = [each for each in others if not self._differs_only_freely(each)]
        others.sort(key=lambda well: self.s * equation.local_rate(well).mean())
        phases = [Phase("the initial state", home, True)]
        phases += [Phase("another well", well, True) for well in others[: _MOST_WELLS - 1]]
        phases += [Phase(FAVOURED, place, False) for place in self._favoured_places()]
        every = np.linspace(0, 1, _PILOTS, endpoint=False)
        return [
            phase._replace(states=phase.states[(every * len(phase.states)).astype(int)])
            for phase in phases
        ]

    def _differs_only_freely(self, well: Floats) -> bool:
        moved = np.tile(self.centre, (len(well), 1))
        moved[:, self.active] = well[:, self.active]
        return len(self.active) < self.equation.size and lie_together(
            self.equation, moved, self.wells[0]
        )

    def walls(self, i: int) -> tuple[float, float]:
        """Give the limits that a coordinate cannot cross."""
        move = np.where(np.arange(self.equation.size) == i, self.widths, 0.0)
        below, above = (far.wall(self.equation, self.centre, side * move) for side in (-1, 1))
        return self.centre[i] - below * self.widths[i], self.centre[i] + above * self.widths[i]

    @cached_property
    def limits(self) -> Floats:
        """The floor and the ceiling of each coordinate. They are sought only among a few."""
        limits = np.tile([-np.inf, np.inf], (self.equation.size, 1))
        for i in np.flatnonzero((self.equation.periods == 0) & (self.widths > 0))[:8]:
            limits[i] = self.walls(i)
        return limits.T

    @cached_property
    def divergence_of_current(self) -> float:
        """D:∇c, if that is the same everywhere and dear to measure. Otherwise NaN."""
        equation, home = self.equation, self.wells[0][:SCOUTS]
        if "current" not in equation.fields:
            return 0.0
        if equation.n_noises <= 2:
            return math.nan
        wide = self.centre + 10 * equation.apart(home, self.centre)
        states, plain = (
            np.concatenate([home, self.landscape.hot[::8], wide]),
            equation.unsteered(1.0),
        )
        try:
            without, whole = (
                equation.inspect(plain._replace(divergence=each), states, self.rough_step).local
                for each in (0.0, math.nan)
            )
        except Runaway:
            return math.nan
        found = 2 * (without.growth - whole.growth)
        terms = np.abs(whole.growth) + np.sqrt((whole.thrust**2).sum(axis=0) / self.rough_step)
        level = float(found[:SCOUTS].mean())
        same = np.abs(found - level) <= 1e-9 * (terms + terms[:SCOUTS].mean())
        return level if same.all() else math.nan
