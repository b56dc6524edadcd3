"""One run of the algorithm, described completely and immutably."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld.compiled.streams import derive_key
from ssepld.models.base import Dynamics, Floats, Guide, Model, Observable, Steering
from ssepld.models.counters import tallied_by

#: What a finished run hands back: plain arrays by name.
Record = dict[str, NDArray[Any]]

SELECTIONS = ("eq", "iid")
STEERED = "steered"
MAX_INTERVALS = 10**7
#: Steering fades in this many steps, because each strength needs tables of its own.
_STRENGTHS = 16


@dataclass(frozen=True)
class Recording:
    """What to keep of a run beyond its estimates. Nothing here changes those estimates."""

    #: Functions of the state, to measure along the lines, in the living sample or by look-back.
    observables: Mapping[str, Observable] = field(default_factory=dict)
    #: Whether to keep the weight Υ of each interval as well.
    weight: bool = False
    #: Final clones to follow back in time.
    n_lines: int = 0
    #: How many of the last intervals the lines cover.
    window: int = 0
    #: Lines whose configuration is kept every ``frame_dt``.
    n_paths: int = 0
    frame_dt: float = 0.0
    #: Living clones to sample, and how many times.
    n_living: int = 0
    n_samples: int = 0
    #: Lags of the fixed-lag estimator, in intervals.
    lags: tuple[int, ...] = ()
    #: Intervals in a block of `ssepld.cloning.look_back`, or 0 for none.
    look_back: int = 0


def count_intervals(t_obs: float, dt: float) -> int:
    """Count the intervals in a run. Rounding error in ``t_obs / dt`` does not add one."""
    return max(1, math.ceil(min(t_obs / dt, 1e30) * (1 - 1e-12)))


def regular_times(t_obs: float, step: float) -> Floats:
    """Give 0, step, 2·step, ... and ``t_obs``, rounded so that equal times compare equal."""
    times = np.arange(count_intervals(t_obs, step) + 1, dtype=np.float64) * step
    times[:-1] = np.round(times[:-1], 12 - math.ceil(math.log10(t_obs)))
    times[-1] = t_obs
    return times


@dataclass(frozen=True)
class Problem:
    """Everything that determines the result of one run."""

    model: Model
    s: float
    n_clones: int
    t_obs: float
    dt: float
    selection: str
    dynamics: str
    seed: int
    run: int
    guide: Guide | None = None
    recording: Recording = field(default_factory=Recording)
    #: Aim at the long-time limit alone: start from the guide's typical states and never fade it.
    stationary: bool = False

    @property
    def steering(self) -> Steering | None:
        """What steers the rates. Steered dynamics without it are the model's default ones."""
        return self.guide.steering if self.guide and self.dynamics == STEERED else None

    @cached_property
    def counters(self) -> tuple[str, ...]:
        return tallied_by(self.model)

    @cached_property
    def n_intervals(self) -> int:
        return count_intervals(self.t_obs, self.dt)

    @cached_property
    def key(self) -> int:
        """The root of this run's random streams. Any two points of a sweep are independent."""
        model = (self.model.name, *(str(value) for value in self.model.parameters.values()))
        sizes = (self.n_clones, self.t_obs, self.dt)
        return derive_key(self.seed, self.run, self.s, self.selection, *sizes, *model)

    @cached_property
    def shared_key(self) -> int:
        """The root of the dynamics' streams.

        Stationary runs of one kind share it, so that one call can evolve them all. They are
        independent because each has slots of its own, from `first_slot`.
        """
        return derive_key(self.seed, self.s, self.t_obs, self.dt) if self.stationary else self.key

    @property
    def first_slot(self) -> int:
        return self.key >> 3 if self.stationary else 0

    def stream(self, purpose: str, interval: int = 0) -> int:
        """Give the key of the random numbers for one purpose in one interval."""
        return derive_key(self.shared_key if purpose == "dynamics" else self.key, purpose, interval)

    def duration(self, interval: int) -> float:
        """Give the length of an interval. Only the last can be shorter than ``dt``."""
        return self.dt if interval + 1 < self.n_intervals else self.t_obs - interval * self.dt

    def guide_strength(self, interval: int) -> float:
        """Give the power to which h is raised at the end of an interval.

        The factors of h telescope whatever these powers are, provided that the last is 0. Fading
        the guide in and out spares the population two abrupt, wasteful selections.
        """
        return self._faded(interval + 1, self.guide.relaxation_time) if self.guide else 0.0

    def _faded(self, done: int, fade: float) -> float:
        if self.stationary:
            return 1.0
        if done in (0, self.n_intervals):
            return 0.0
        if not 0 < fade < math.inf:
            return 1.0
        time = done * self.dt
        return math.expm1(-time / fade) * math.expm1((time - self.t_obs) / fade)

    def _dynamics(self, strength: float = 1.0) -> Dynamics:
        if self.steering:
            return self.steering.dynamics(self.model, self.s, strength)
        name = self.model.dynamics_names[0] if self.dynamics == STEERED else self.dynamics
        return self.model.dynamics(name, self.s)

    def schedule(self) -> Callable[[int], Dynamics]:
        """Give a function from an interval to its dynamics. Steering fades as a guide does."""
        at_level = cache(lambda level: self._dynamics(level / _STRENGTHS))
        if not (fade := self.steering.relaxation_time if self.steering else 0.0):
            return lambda interval: at_level(_STRENGTHS)
        return lambda i: at_level(
            round((self._faded(i, fade) + self._faded(i + 1, fade)) / 2 * _STRENGTHS)
        )

    @cached_property
    def clone_seconds(self) -> float:
        """Rough cost of one clone for one interval."""
        cost = self._dynamics().cost * min(self.dt, self.t_obs) + 2e-8
        if self.steering:
            return cost + self.steering.setup_seconds
        return cost + (1e-7 * self.model.n_words**2 if self.guide else 0)

    @property
    def seconds(self) -> float:
        """Rough cost of the whole run on one core."""
        return self.n_intervals * (self.n_clones * self.clone_seconds + 5e-5)
