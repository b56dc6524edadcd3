"""A scheme is one way to run the search's problems: a guide, and states from which to start."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Protocol

from ssepld.cloning.problem import STEERED, Problem, Record, Recording
from ssepld.estimation.settings import SearchSettings
from ssepld.guides.fitted import Fitted
from ssepld.models.base import Guide, Model, Rows
from ssepld.models.discretised import Discretised


class Runner(Protocol):
    """What a search needs of the threads or the cluster that do its work."""

    #: Threads in this process, and in all processes together.
    threads: int
    cores: int

    def run(
        self,
        problems: Sequence[Problem],
        report: Callable[[float], None],
        deliver: Callable[[int, Record], None],
    ) -> None:
        """Run every problem. See `ssepld.cloning.batch.run_batch` for the two callbacks."""


#: Runs some problems to the end, and gives their records in order.
RunAll = Callable[[Sequence[Problem]], list[Record]]


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A problem that aims at the long-time limit, and still lacks its sizes."""

    template: Problem

    @classmethod
    def steered(cls, model: Model, s: float, seed: int, fitted: Fitted) -> Scheme:
        problem = Problem(model, s, 1, 1.0, fitted.dt, "eq", STEERED, seed, 0, fitted.guide)
        return cls(dataclasses.replace(problem, stationary=True))

    @classmethod
    def cheapest(
        cls,
        model: Model,
        s: float,
        seed: int,
        fitted: Fitted,
        worthwhile: float,
        settings: SearchSettings,
    ) -> Scheme:
        """Steer, unless the guide is so gentle that selection can do its work at far less cost."""
        steered, variance = (
            cls.steered(model, s, seed, fitted),
            fitted.noise * fitted.steering.relaxation_time,
        )
        if (
            math.isinf(worthwhile)
            or variance > settings.gentle_variance
            or fitted.gain > settings.gentle_gain
        ):
            return steered
        plain = cls.unsteered(model, s, seed, fitted.guide).template
        selected = cls(dataclasses.replace(plain, dt=fitted.dt))
        saving = steered.clone_seconds(fitted.dt) / selected.clone_seconds(fitted.dt)
        return selected if saving > worthwhile else steered

    @classmethod
    def unsteered(cls, model: Model, s: float, seed: int, guide: Guide | None) -> Scheme:
        dt, dynamics = model.default_dt(s), model.dynamics_names[0]
        return cls(Problem(model, s, 1, 1.0, dt, "eq", dynamics, seed, 0, guide, stationary=True))

    @property
    def dt(self) -> float:
        """An interval that suits it."""
        return self.template.dt

    def starting_from(self, states: Rows | None) -> Scheme:
        assert self.template.guide is not None
        guide = dataclasses.replace(self.template.guide, typical_states=states)
        return Scheme(dataclasses.replace(self.template, guide=guide))

    def in_steps(self, refinement: int, coarse: bool) -> Scheme:
        """See `Discretised.in_steps`. A model with exact dynamics stays as it is."""
        if not isinstance(model := self.template.model, Discretised):
            return self
        return Scheme(dataclasses.replace(self.template, model=model.in_steps(refinement, coarse)))

    def pose(
        self, n_clones: int, intervals: int, dt: float, run: int, recording: Recording
    ) -> Problem:
        return dataclasses.replace(
            self.template,
            n_clones=n_clones,
            t_obs=intervals * dt,
            dt=dt,
            run=run,
            recording=recording,
        )

    def clone_seconds(self, dt: float) -> float:
        """Give the rough cost of one clone for one interval."""
        return self.pose(1, 1, dt, 0, Recording()).clone_seconds
