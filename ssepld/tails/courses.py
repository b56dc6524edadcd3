"""A course is one way to run at one bias: an interval, and a guide for each time.

The ideal guide is the weight that a clone can still expect, h = ⟨exp(−sA) from now to the end⟩.
Long before the end that is the guide of a long run, and at the end it is 1. It has its full
strength from the start, where it also favours the initial states that have a future.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ssepld.cloning.problem import STEERED, Problem, Recording
from ssepld.compiled.jit import kernel
from ssepld.compiled.streams import derive_key, next_uniform, open_stream
from ssepld.models.base import Dynamics, Floats, Guide, Ints, Model, Rows, Steering, row_keys
from ssepld.models.discretised import Discretised
from ssepld.models.jumping import Jumping
from ssepld.models.steerable import FittedSteering

#: Steering fades in this many steps, because each strength needs tables of its own.
_STRENGTHS = 32
#: Initial states that are drawn for each clone, which takes one of them in proportion to h.
_CANDIDATES = 16
#: States of a fit that are offered as initial ones too.
_OFFERED = 256


@kernel
def uniforms(slots: Ints, key: np.uint64) -> Floats:
    """Draw one number in (0, 1) for each slot."""
    drawn = np.empty(len(slots))
    for i in range(len(slots)):
        drawn[i], _ = next_uniform(open_stream(key, np.uint64(slots[i])))
    return drawn


def pick(log_weights: Floats, slots: Ints, key: int) -> tuple[Ints, float]:
    """Choose a place for each slot in proportion to the weights. Gives ln of their sum too."""
    running = np.cumsum(np.exp(log_weights - log_weights.max()))
    places = np.searchsorted(running, uniforms(slots, np.uint64(key)) * running[-1])
    return places, float(log_weights.max() + np.log(running[-1]))


@dataclass(frozen=True, eq=False)
class Course:
    """The model's own tilted dynamics, with no guide."""

    model: Model
    s: float
    t_obs: float
    dt: float

    @property
    def name(self) -> str:
        """What datasets call its guide."""
        return "none"

    @property
    def key(self) -> int:
        """Tells it from every other course of the same call."""
        return derive_key(self.name, self.s, self.dt)

    def with_interval(self, dt: float) -> Self:
        """Give it with equal intervals that are no longer than ``dt``, as far as steps allow."""
        dt = self.t_obs / math.ceil(self.t_obs / dt * (1 - 1e-9))
        return dataclasses.replace(self, dt=self.model.description.whole_steps(dt))

    def in_steps(self, refinement: int, coarse: bool) -> Self:
        """See `Discretised.in_steps`. With exact dynamics it is a copy, with no tables yet."""
        model = self.model
        stepped = model.in_steps(refinement, coarse) if isinstance(model, Discretised) else model
        return dataclasses.replace(self, model=stepped)

    def _posed(self, n_clones: int, seed: int, run: int) -> dict[str, Any]:
        # Lines that go back one interval bring every final clone's total, from every rank.
        sizes = {"n_clones": n_clones, "t_obs": self.t_obs, "dt": self.dt, "selection": "eq"}
        recording = Recording(n_lines=n_clones, window=1)
        return dict(model=self.model, s=self.s, seed=seed, run=run, recording=recording, **sizes)

    def pose(self, n_clones: int, seed: int, run: int) -> Problem:
        return Problem(dynamics=self.model.dynamics_names[0], **self._posed(n_clones, seed, run))


@dataclass(frozen=True, eq=False)
class GuidedCourse(Course, Steering):
    """A course whose guide depends on the time that is ``left``."""

    def log_h(self, rows: Rows, left: float) -> Floats | float:
        """Give ln h. With no time left it is 0 for every clone that can have reached the level."""
        raise NotImplementedError

    def steered(self, left: float, duration: float) -> Dynamics:
        """Give the dynamics of an interval that begins with so much time left."""
        raise NotImplementedError

    def dynamics(self, model: Model, s: float, strength: float = 1.0) -> Dynamics:
        return self.steered(self.t_obs, self.dt)

    @cached_property
    def _tables(self) -> dict[float, Dynamics]:
        return {}

    def remembered(self, stage: float, make: Callable[[], Dynamics]) -> Dynamics:
        """Make the dynamics of one stage once, for all the runs."""
        if stage not in self._tables:
            self._tables[stage] = make()
        return self._tables[stage]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tables"}

    def pose(self, n_clones: int, seed: int, run: int) -> Problem:
        guide = Guide(self.name, _level, steering=self)
        return _Timed(dynamics=STEERED, guide=guide, **self._posed(n_clones, seed, run))


def _level(rows: Rows) -> Floats:
    return np.zeros(len(rows))


class _Leg(Dynamics):
    """One interval, whose weight includes h at its end over h at its start."""

    def __init__(self, course: GuidedCourse, before: float, after: float) -> None:
        self._course, self._before, self._after = course, before, after
        self._steered = course.steered(before, before - after)
        self.cost = self._steered.cost

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        before = self._course.log_h(rows, self._before)
        self._steered.advance(rows, slots, key, duration, log_weights, increments)
        log_weights[: len(rows)] += self._course.log_h(rows, self._after) - before


class _Timed(Problem):
    """A problem whose dynamics bring their own guide, which changes from interval to interval."""

    @cached_property
    def counters(self) -> tuple[str, ...]:
        return ()

    def guide_strength(self, interval: int) -> float:
        return 0.0

    def schedule(self) -> Callable[[int], Dynamics]:
        course, last = self.steering, self.n_intervals
        assert isinstance(course, GuidedCourse)

        def left(done: int) -> float:
            return self.t_obs - done * self.dt if done < last else 0.0

        return lambda interval: _Leg(course, left(interval), left(interval + 1))


@dataclass(frozen=True, eq=False)
class Fading(GuidedCourse):
    """A fitted guide, raised to a power that falls to 0 over the last relaxation time."""

    steering: FittedSteering
    #: States in which the fit ended.
    typical: Rows
    #: The power at the start, and the rate at which it would rise with the time that is left. If
    #: that is negative, the power rises ever faster, as where clones can run away.
    power: float
    rate: float

    @property
    def name(self) -> str:
        return "auto"

    @cached_property
    def key(self) -> int:
        shape = self.steering.theta.tobytes().hex()
        return derive_key(self.name, self.s, self.dt, self.power, self.rate, shape)

    @property
    def setup_seconds(self) -> float:  # type: ignore[override]
        return 2 * self.steering.setup_seconds

    def _share(self, left: float) -> float:
        rate = self.rate or 1e-9 / self.t_obs
        return math.expm1(-rate * left) / math.expm1(-rate * self.t_obs)

    @cached_property
    def _fitted(self) -> Callable[[Rows], Floats]:
        return self.steering.features.log_h(self.steering.theta)

    def log_h(self, rows: Rows, left: float) -> Floats | float:
        return self.power * self._share(left) * self._fitted(rows) if left else 0.0

    def steered(self, left: float, duration: float) -> Dynamics:
        strength = self.power * round(_STRENGTHS * self._share(left - duration / 2)) / _STRENGTHS
        return self.remembered(
            strength, lambda: self.steering.dynamics(self.model, self.s, strength)
        )

    @cached_property
    def _offered(self) -> tuple[Rows, Floats]:
        """States with a future that few draws would find, and ln of their initial chances."""
        if not isinstance(model := self.model, Jumping):
            return self.typical[:0], np.zeros(0)
        rows = np.concatenate([self.typical[-_OFFERED:], model.slow_states(self.s)])
        rows = np.unique(rows, axis=0)
        log_p = np.array([model.log_initial(row) for row in rows])
        return rows[np.isfinite(log_p)], log_p[np.isfinite(log_p)]

    def start(self, model: Model, rows: Rows, slots: Ints, key: int) -> Floats:
        """Choose among the offered states and some drawn ones, by their chances times h.

        The sum of those weights is an unbiased estimate of the mean of h, and is the clone's own.
        """
        (offered, log_p), n_words = self._offered, model.n_words
        total, drawn = np.full(len(rows), -np.inf), np.zeros((len(rows), n_words), np.uint64)
        if len(offered):
            places, total[:] = pick(log_p + self.log_h(offered, self.t_obs), slots, key)
            rows[:, :n_words] = offered[places]
        for candidate in range(_CANDIDATES):
            model.start(drawn, slots, derive_key(key, "state", candidate))
            fresh = np.flatnonzero(~np.isin(row_keys(drawn), row_keys(offered)))
            if not len(fresh):
                continue
            log_weight = self.log_h(drawn[fresh], self.t_obs) - np.log(_CANDIDATES)
            total[fresh] = np.logaddexp(total[fresh], log_weight)
            chance = uniforms(slots[fresh], np.uint64(derive_key(key, "choice", candidate)))
            taken = fresh[chance <= np.exp(log_weight - total[fresh])]
            rows[taken, :n_words] = drawn[taken]
        return -total
