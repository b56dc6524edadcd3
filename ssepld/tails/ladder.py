"""Which bias to take for each level.

The best one makes the level typical. The mean total rises with θ at the rate of its variance, so
Newton's method climbs towards it, in steps that are short enough to trust what the last one saw.
Once a bias has gone too far, the search narrows in. If the totals jump across the level as θ
rises, it lies in a stretch where the rate function is not convex, and no bias aims at it.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ssepld.errors import InputError
from ssepld.tails import settings
from ssepld.tails.guidance import Guidance, Trial
from ssepld.tails.runs import Sample


@dataclass(eq=False)
class Rung:
    """One bias, with the trials of its courses, the best first."""

    trials: list[Trial]
    floor: float
    #: Whether its courses have been chosen with care.
    chosen: bool = False

    @property
    def sample(self) -> Sample:
        return self.trials[0].sample

    @property
    def theta(self) -> float:
        return self.sample.theta

    @property
    def is_lost(self) -> bool:
        """Whether even its best course cannot be run, so that its bias counts as too strong."""
        return self.chosen and self.sample.z_scatter > settings.HOPELESS_SCATTER

    def merit(self, index: int) -> float:
        """Give its aim at a level, marked down by the scatter of its runs."""
        unsure = max(self.sample.z_scatter / settings.UNSURE_SCATTER, 1.0)
        return float(self.sample.aim[index] / unsure**4)


class Ladder:
    """The biases that have been tried for one event."""

    def __init__(self, guidance: Guidance) -> None:
        self._guidance = guidance
        trial = guidance.tried(guidance.plain(0.0), settings.DIRECT_RUNS)
        #: Sampling without bias, guide or selection.
        self.direct = Rung([trial], -math.inf, chosen=True)
        self.rungs = [self.direct]
        self._levels = trial.sample.event.levels
        #: The weakest bias that the model refused.
        self._refused = math.inf

    def best(self, index: int) -> Rung:
        """Give the chosen rung that aims best at a level."""
        if self.direct.sample.share[index] >= settings.DIRECT_SHARE:
            return self.direct
        level = self._levels[index]
        fit = (each for each in self.rungs if each.chosen and each.trials[0].holds_for(level))
        best = max(fit, key=lambda each: each.merit(index))
        is_poor = best.merit(index) < settings.FAIR_AIM
        return self.direct if is_poor and self._is_within_reach(index) else best

    def _is_within_reach(self, index: int) -> bool:
        """Say whether direct sampling would do for a level, at some cost."""
        return bool(self.direct.sample.counted[index] >= settings.DIRECT_HITS)

    def _is_served(self, index: int) -> bool:
        is_common = self.direct.sample.share[index] >= settings.DIRECT_SHARE
        return is_common or self.best(index).merit(index) >= settings.FAIR_AIM

    def climb(self, index: int) -> None:
        """Add rungs until one aims at this level, or there is no hope of one."""
        if self._is_served(index):
            return
        floor = self._guidance.floor(self._levels[index])
        highest, stalled, narrowings = -math.inf, 0, 0
        steps = settings.FEW_STEPS if self._is_within_reach(index) else settings.MOST_STEPS
        for _ in range(steps):
            theta, narrowing = self._next(index, floor)
            narrowings += narrowing
            if math.isnan(theta) or narrowings > settings.MOST_NARROWINGS:
                break
            try:
                rung = Rung([self._guidance.scout(theta, floor)], floor)
            except InputError:
                if not theta:
                    raise
                self._refused = theta
                continue
            self.rungs.append(rung)
            is_fussy = narrowings <= settings.FUSSY_NARROWINGS
            wanted = settings.GOOD_AIM if is_fussy else settings.FAIR_AIM
            sample = rung.sample
            if (
                sample.aim[index] >= wanted
                or sample.z_scatter > settings.UNSURE_SCATTER
                or sample.evenness < settings.UNSUITED
                or stalled == settings.STALLED_STEPS
            ):
                self._choose(rung)
                if self._is_served(index):
                    return
            top, level = rung.sample.totals.max(), self._levels[index]
            moved = narrowing or top >= level or top - highest > settings.HEADWAY * (level - top)
            stalled = 0 if moved else stalled + 1
            highest = max(highest, top)
            is_blind = not any(np.ptp(each.sample.totals) for each in self.rungs)
            if stalled >= (settings.BLIND_STEPS if is_blind else settings.FUTILE_STEPS):
                break
        own = [each for each in self.rungs if each.floor == floor and each.sample.share[index]]
        if own:
            self._choose(max(own, key=lambda each: each.merit(index)))

    def _choose(self, rung: Rung) -> None:
        if rung.chosen:
            return
        scouted, rung.chosen = rung.sample.totals, True
        rung.trials = self._guidance.choose(rung.trials[0])
        if abs(rung.sample.totals.mean() - scouted.mean()) > rung.sample.totals.std():
            self.rungs = [each for each in self.rungs if each.chosen]  # the scouts were misled

    def _next(self, index: int, floor: float) -> tuple[float, bool]:
        """Give the next bias to try, or NaN, and whether it lies between two that were."""
        level = self._levels[index]
        own = sorted((each for each in self.rungs if each.floor == floor), key=lambda x: x.theta)
        if not own or own[0].theta:
            return 0.0, False
        ceiling = min([self._refused, *(each.theta for each in own if each.is_lost)])
        samples = [each.sample for each in own if each.theta < ceiling]
        short = list(itertools.takewhile(lambda each: each.share[index] <= 0.5, samples))
        if not short:
            return math.nan, False
        low, mean = short[-1].theta, short[-1].totals.mean()
        if beyond := samples[len(short) :]:
            gap, rise = beyond[0].theta - low, beyond[0].totals.mean() - mean
            if gap * rise < settings.CLOSE:
                return math.nan, True
            return float(low + gap * np.clip((level - mean) / rise, 0.2, 0.8)), True
        if (theta := low + _step(short, level)) < (middle := (low + ceiling) / 2):
            return theta, False
        is_close = (middle - low) * max(short[-1].totals.std(), level - mean) <= settings.CLOSE
        return math.nan if is_close else middle, True


def _step(samples: list[Sample], level: float) -> float:
    """Give Newton's step up from the last of these, as far as it can be trusted."""
    theta, totals = samples[-1].theta, samples[-1].totals
    distance, width = level - totals.mean(), float(totals.std())
    if np.ptp(totals) <= 1e-12 * np.abs(totals).max():  # nothing has been seen to vary
        return max(theta, settings.STRIDE / 2 / max(float(distance), 1e-100))
    longest = settings.STRIDE / (totals.max() - totals.mean())
    if len(samples) > 1 and width < settings.STEADY_WIDTH * samples[-2].totals.std():
        longest = max(longest, settings.STEADY_STEP * theta)
    return float(min(max(distance / width**2, settings.SHORTEST_STEP / width), longest))
