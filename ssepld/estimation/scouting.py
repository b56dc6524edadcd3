"""What the search learns before it measures: the phases that two independent fits find."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ssepld.cloning.workers import Workers
from ssepld.estimation.bounds import sitting_still
from ssepld.estimation.evidence import Measured, Sighting
from ssepld.guides.fit import Fit, by_merit
from ssepld.guides.fitted import Fitted
from ssepld.guides.starts import extreme_states
from ssepld.models.base import Model, Rows
from ssepld.models.features import Landmarks
from ssepld.models.functions import probe_states

#: The first fit's best phases, which the second fit also starts from.
_LEADS = 2


@dataclass
class Scouting:
    """The guides for one model and bias. All are kept, for each is also a phase to rule out."""

    model: Model
    s: float
    seed: int
    #: Empty until both fits have ended.
    fitted: list[Fitted] = field(default_factory=list)
    _fits: list[Fit] = field(default_factory=list)
    _extremes: list[tuple[str, Rows]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._escape = self.model.observable("escape_rate").measure
        #: Whether nothing can ever move.
        self.frozen = not np.any(self._escape(probe_states(self.model)))

    @property
    def found(self) -> list[Fitted]:
        """The guides so far, the best first. It can be read while a fit is under way."""
        return by_merit(self.fitted or [each for fit in self._fits for each in fit.found])

    def run(self, workers: Workers, hurry: Callable[[float], bool]) -> None:
        """Fit twice. ``hurry`` is told the share of the fits' time that may have passed."""
        self._fits = [first := Fit(self.model, self.s)]
        leads = first.run(workers, lambda: hurry(0.5))[:_LEADS]
        self._fits.append(second := Fit(self.model, self.s, 1, self.seed))
        second.run(workers, lambda: hurry(1.0), leads)
        self.fitted = self.found

    def partner(self, leader: Fitted, workers: Workers) -> Fitted:
        """Give the other fit's guide for the same phase, and fit it now if it missed that phase."""
        variant = 1 - leader.steering.variant
        others = [each for each in self.found if each.steering.variant == variant]
        alike = [each for each in others if leader.resembles(each)]
        if alike or not self.extremes():
            return (alike or others)[0]
        self.fitted.append(Fit(self.model, self.s, variant, self.seed).follow(leader, workers))
        return self.fitted[-1]

    def _landmarks(self) -> list[Landmarks]:
        if not self._fits:  # the guides came from a checkpoint
            self._fits = [Fit(self.model, self.s), Fit(self.model, self.s, 1, self.seed)]
        return [landmarks for fit in self._fits if (landmarks := fit.landmarks())]

    def extremes(self) -> list[tuple[str, Rows]]:
        """Give states that runs must be seen to forget. There are none for tailored features."""
        features, found = self.model.features(0), self._landmarks()[:1]
        if not (features and found):
            return []
        if not self._extremes:
            self._extremes = extreme_states(features, self.s, found[0])
            self._extremes.append(("scattered states", found[0].scattered))
        return self._extremes

    def _slow_states(self) -> Rows:
        found = [landmarks.slow for landmarks in self._landmarks()]
        return np.concatenate([self.model.slow_states(self.s), *found])

    def floor(self) -> Sighting:
        """Give the best trajectory that never jumps. ψ cannot be below its growth rate."""
        psi, rate = max(sitting_still(self.model, self.s, row) for row in self._slow_states())
        return Sighting("a slow state", Measured(psi, 0.0), Measured(rate, 0.0))

    def absorbing_state(self) -> Rows | None:
        """Give a state that the process can fall into and never leave, if one has been seen."""
        rows = np.concatenate([self._slow_states(), *(each.states[-64:] for each in self.found)])
        stuck = rows[self._escape(rows) == 0]
        return stuck[0] if len(stuck) and not self.frozen else None

    def is_absorbed(self, fitted: Fitted) -> bool:
        return not (self.frozen or self._escape(fitted.states[-64:]).any())
