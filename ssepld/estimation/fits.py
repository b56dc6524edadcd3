"""What the search learns before it measures: the phases that two independent fits find."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssepld.cloning.workers import Workers
from ssepld.estimation.bounds import sitting_still
from ssepld.estimation.evidence import Measured, PhaseEstimate
from ssepld.estimation.goal import Goal
from ssepld.estimation.settings import SearchSettings
from ssepld.guides.coexistence import least_like, twin_of
from ssepld.guides.fit import Fit, by_merit
from ssepld.guides.fitted import Fitted
from ssepld.models.base import Model, Rows
from ssepld.models.functions.on_rows import probe_states
from ssepld.models.jumping import Jumping
from ssepld.models.steerable import FeatureSettings, features_of

#: States of a fit that stand for its phase: about one snapshot of its pilots.
_LATEST = 64
#: The settings that say how much a round of a fit sees.
_EFFORT = ("round_seconds", "most_pilots", "surveyed")


@dataclass
class Fits:
    """The guides for one model and bias. All are kept, for each is also a phase to rule out."""

    model: Model
    s: float
    seed: int
    settings: SearchSettings
    #: Empty until both fits have ended.
    fitted: list[Fitted] = field(default_factory=list)
    #: The fits on either side, if these took their guides from them and made no search.
    lenders: Sequence[Fits] = ()
    _fits: list[Fit] = field(default_factory=list)
    _slow: tuple[int, Any] = (-1, None)

    def __post_init__(self) -> None:
        #: Whether nothing can ever move.
        self.frozen = bool(self._is_stuck(probe_states(self.model)).all())

    @property
    def found(self) -> list[Fitted]:
        """The guides so far, the best first. It can be read while a fit is under way."""
        return by_merit(self.fitted or [each for fit in self._fits for each in fit.found])

    def _fit(self, variant: int, seed: int) -> Fit:
        return Fit(self.model, self.s, variant, seed, self.settings.fit)

    def run(
        self, workers: Workers, hurry: Callable[[float], bool], nearby: Sequence[Fitted] = ()
    ) -> None:
        """Fit twice. ``hurry`` is told the share of the fits' time that may have passed."""
        self._fits = [first := self._fit(0, 0)]
        leads = first.run(workers, lambda: hurry(0.5), (), nearby)[: self.settings.shared_phases]
        self._fits.append(second := self._fit(1, self.seed))
        second.run(workers, lambda: hurry(1.0), leads, nearby)
        self.fitted = self.found

    def adapted(self, guide: Fitted, workers: Workers) -> Fitted | None:
        """Fit a guide of another bias to this one."""
        return next(iter(self._fit(guide.steering.variant, self.seed).adapt(guide, workers)), None)

    def improved(self, guide: Fitted, workers: Workers) -> Fitted:
        """Fit one of these guides again with more pilots, and put the result in its place."""
        usual, more = self.settings.fit, self.settings.refit_effort
        sizes = {name: more * getattr(usual, name) for name in _EFFORT}
        fit = Fit(self.model, self.s, guide.steering.variant, ~self.seed, replace(usual, **sizes))
        better = next(filter(guide.resembles, fit.adapt(guide, workers)), guide)
        self.fitted = [better if each is guide else each for each in self.fitted]
        return better

    def second_guide(self, leader: Fitted, goal: Goal, workers: Workers) -> Fitted:
        """Give the other fit's guide for the same phase, and fit it now if it missed that phase.

        But if a phase grows as fast and differs in an observable, give a guide of that one. Either
        the runs of both then come to agree, or the observable's mean is in doubt.
        """
        variant = 1 - leader.steering.variant
        if goal.observables and (twin := self._twin(leader, variant, goal, workers)):
            return twin
        others = [each for each in self.found if each.steering.variant == variant]
        alike = [each for each in others if leader.resembles(each)]
        if not alike:
            follower = self._fit(variant, self.seed)
            alike = follower.follow([(leader.origin, leader.states)], leader, workers)[:1]
            self.fitted += alike
        return (alike or others)[0]

    def _twin(self, leader: Fitted, variant: int, goal: Goal, workers: Workers) -> Fitted | None:
        """Look among the starts so far, and then from the states least like the leader's."""
        twins = [each for fit in self._fits for each in fit.at_rest] + self.found
        if not (twin := twin_of(leader, twins, goal.order_parameters)):
            features = features_of(self.model, variant)
            met = [features.rare_states(self.s, key) for key in self._keys()] if features else []
            count = self.settings.unlike_starts
            unlike = least_like(
                leader, [r for rows in met for r in rows], goal.order_parameters, count
            )
            fit = self._fit(variant, self.seed)
            fit.follow([("a state unlike the others", rows) for rows in unlike], leader, workers)
            twin = twin_of(leader, fit.at_rest + fit.found, goal.order_parameters)
        if twin and twin not in self.fitted:
            self.fitted.append(twin)
        return twin

    @cached_property
    def family(self) -> FeatureSettings:
        """What the model's features ask of the search."""
        features = features_of(self.model)
        return features.settings(self.s) if features else FeatureSettings()

    def _keys(self) -> list[int]:
        return [self._fit(0, 0).key, self._fit(1, self.seed).key]

    def extremes(self) -> list[tuple[str, Rows]]:
        """Give states that runs must be seen to forget."""
        features = features_of(self.model)
        return features.extreme_states(self.s, self._keys()[0]) if features else []

    def _slow_states(self, model: Jumping) -> Rows:
        """Give the model's own, and those that the fits which have begun have met."""
        if self._slow[0] != len(self._fits) + len(self.lenders):
            self._slow = len(self._fits) + len(self.lenders), self._find_slow_states(model)
        return self._slow[1]

    def _find_slow_states(self, model: Jumping) -> Rows:
        if self.lenders:
            lent = (each._slow_states(model) for each in self.lenders)
            return np.unique(np.concatenate([model.slow_states(self.s), *lent]), axis=0)
        features, keys = features_of(model), self._keys()[: len(self._fits) or None]
        met = (
            [rows for key in keys for rows in features.slow_states(self.s, key)] if features else []
        )
        return np.concatenate([model.slow_states(self.s), *met])

    def floor(self) -> PhaseEstimate | None:
        """Give the best trajectory that never jumps. ψ cannot be below its growth rate."""
        if not isinstance(self.model, Jumping):
            return None
        psi, rate = sitting_still(self.model, self.s, self._slow_states(self.model))
        return PhaseEstimate("a slow state", Measured(psi, 0.0), Measured(rate, 0.0))

    def _is_stuck(self, rows: Rows) -> Any:
        if not isinstance(self.model, Jumping):
            return np.zeros(len(rows), bool)
        return self.model.escape_rates(rows) == 0

    def absorbing_state(self) -> Rows | None:
        """Give a state that the process can fall into and never leave, if one has been seen."""
        if self.frozen or not isinstance(self.model, Jumping):
            return None
        latest = (each.states[-_LATEST:] for each in self.found)
        rows = np.concatenate([self._slow_states(self.model), *latest])
        return next(iter(rows[self._is_stuck(rows)]), None)

    def is_absorbed(self, fitted: Fitted) -> bool:
        return not self.frozen and bool(self._is_stuck(fitted.states[-_LATEST:]).all())
