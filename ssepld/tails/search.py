"""The search for a whole tail: climb to each level, then measure at the rungs in turn.

The clock only ever cuts work short, so a search that has time to spare depends on its seed alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ssepld.compiled.jit import working_time
from ssepld.estimation.schemes import Runner
from ssepld.models.base import Floats
from ssepld.models.event import Event
from ssepld.models.jumps.span import foregone, oriented
from ssepld.models.steerable import Steerable
from ssepld.tails import settings
from ssepld.tails.guidance import Guidance
from ssepld.tails.heavy import has_heavy_tail
from ssepld.tails.ladder import Ladder, Rung
from ssepld.tails.measurement import Answer, Fault, Measurement
from ssepld.tails.runs import Runs, Sample

#: A trial whose clones count for less than this at a level gives no runs any hope of reaching it.
_WORTH_MEASURING = 0.1
#: The share of the progress bar that climbing takes.
_CLIMBING = 0.5


class _OutOfTime(Exception):
    """The deadline has passed."""


class TailSearch:
    """The search for one event. Its `answers` can be read whenever it stops."""

    def __init__(
        self,
        event: Event,
        rtol: float,
        max_time: float,
        seed: int,
        runner: Runner,
        report: Callable[[float], None],
    ) -> None:
        self.event, self.rtol, self.max_time, self._report = event, rtol, max_time, report
        self._began, self.seconds, self._done = working_time(), 0.0, 0.0
        self.runs = Runs(event, seed, runner, self._tick)
        self.guidance = Guidance(self.runs, lambda: self._elapsed > settings.FIT_SHARE * max_time)
        self.ladder: Ladder | None = None
        self.measurements: list[Measurement] = []
        self.out_of_time = False
        self._climbed: list[int] = []
        self._is_heavy = False
        #: The chance of each level, where the list of jumps shows that it is 0 or 1.
        self._foregone = np.full(len(event.values), np.nan)
        if table := self.guidance.table:
            self._foregone = foregone(oriented(table, event.sign), event.t_obs, event.levels)

    @property
    def _elapsed(self) -> float:
        return working_time() - self._began

    def _tick(self) -> None:
        self._report(max(self._done, self._elapsed / self.max_time))
        if self._elapsed > self.max_time:
            raise _OutOfTime

    def run(self) -> None:
        try:
            self._climb()
            self._measure()
        except _OutOfTime:
            self.out_of_time = True
        finally:
            self.seconds = self._elapsed

    def _climb(self) -> None:
        self.ladder = ladder = Ladder(self.guidance)
        rising = [i for i in np.argsort(self.event.levels).tolist() if np.isnan(self._foregone[i])]
        try:
            self._is_heavy = self._has_heavy_tail(ladder.direct.sample)
            for index in rising:
                # What lies beyond a level that nothing reached is out of reach too.
                if not self._is_heavy and all(map(self._was_reached, self._climbed[-1:])):
                    ladder.climb(index)
                self._climbed.append(index)
                self._done = _CLIMBING * len(self._climbed) / len(rising)
        finally:
            self._assign(ladder, rising)

    def _has_heavy_tail(self, direct: Sample) -> bool:
        """Say whether no bias can be trusted. Only a simulator can draw from any law it likes."""
        needs_bias = direct.share.min() < settings.DIRECT_SHARE
        return (
            needs_bias and not isinstance(self.event.model, Steerable) and has_heavy_tail(self.runs)
        )

    def _was_reached(self, index: int) -> bool:
        return any(trial.sample.share[index] for trial in self.guidance.trials)

    def _assign(self, ladder: Ladder, indices: list[int]) -> None:
        served: dict[Rung, list[int]] = {}
        for index in indices:
            if (rung := ladder.best(index)).sample.counted[index] >= _WORTH_MEASURING:
                served.setdefault(rung, []).append(index)
        trials = self.guidance.trials
        self.measurements = [
            Measurement(self.runs, rung, own, self.rtol, trials) for rung, own in served.items()
        ]

    def _measure(self) -> None:
        """Take the rungs in turn, so that each has an answer before any is made precise."""
        active = self.measurements
        while active:
            for measurement in active:
                measurement.advance()
                over = sum(each.is_over for each in self.measurements) / len(self.measurements)
                self._done = _CLIMBING + (1 - _CLIMBING) * over
            active = [each for each in active if not each.is_over]

    def answers(self) -> list[Answer]:
        """Give an answer for each value of the event."""
        found = [Answer()] * len(self._foregone)
        for index in self._climbed:
            fault = Fault.GAP if self._was_reached(index) else Fault.UNSEEN
            found[index] = Answer(fault=Fault.HEAVY if self._is_heavy else fault)
        for measurement in self.measurements:
            for index, answer in zip(measurement.indices, measurement.answers(), strict=True):
                found[index] = answer
        for index in np.flatnonzero(~np.isnan(self._foregone)).tolist():
            found[index] = Answer(0.0 if self._foregone[index] else -math.inf, 0.0, None)
        return _falling(found, self.event.levels)

    @property
    def direct(self) -> Sample | None:
        return self.ladder.direct.sample if self.ladder else None

    def log_bound(self, index: int) -> float:
        """Bound a tail from above, by the trials whose runs agree and by direct sampling."""
        if not (direct := self.direct):
            return 0.0
        hits, level = direct.share[index] * direct.size, self.event.levels[index]
        bounds = [0.0, math.log((hits + 3 * math.sqrt(hits) + 5) / direct.size)]
        if self.ladder:
            # Beyond a gap, a bias that fell short may have missed the trajectories that matter.
            bounds += [
                rung.sample.log_bound(level)
                for rung in ([] if self._was_reached(index) else self.ladder.rungs)
                if rung.trials[0].holds_for(level) and rung.sample.z_scatter < settings.MOST_SCATTER
            ]
        return min(bounds)


def _falling(answers: list[Answer], levels: Floats) -> list[Answer]:
    """Keep a tail from rising where one bias hands over to the next, and from exceeding 1."""
    answers, ceiling = list(answers), 0.0
    for index in np.argsort(levels):
        if (answer := answers[index]).fault is None:
            ceiling = min(ceiling, answer.log_p)
            answers[index] = answer._replace(log_p=ceiling)
    return answers
