"""How long the guided process takes to relax, measured on small trial runs.

Correlations along ancestral lines show the time scales that a typical run meets. They miss a rare
state in which the process lingers. So runs also start from each extreme state, and go on until
they have either joined the typical ones or been outgrown by them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ssepld.analysis.relaxation import memory_of
from ssepld.cloning.problem import Record, Recording
from ssepld.estimation.arms import Arm, RunAll
from ssepld.estimation.evidence import Measured, Sighting
from ssepld.models.base import Floats, Observable, Rows
from ssepld.models.jumping import Jumping

_RUNS, _CLONES, _INTERVALS = 6, 8, 64
#: Relaxation times that a trial must last for its lines to show τ.
_LONG_ENOUGH = 16
#: A decay within less than this share of an interval is too quick to time.
_RESOLVED = 0.5
#: A start is forgotten once its mean rate has come this much of the way, which takes about 3τ, or
#: once it has fallen behind by this much in ln Z, which leaves it as small a weight.
_REMAINDER, _DEFICIT, _TAUS_TO_FORGET = 0.05, 3.0, 3.0
#: A real slow mode shows in both fits, so one's τ counts only up to this multiple of the other's.
_FITS_APART = 3.0
#: Standard errors beyond which a difference is not noise.
_SIGNIFICANT = 4.0
#: A longer interval saves time in Python. It may spread the log-weights by this variance, take a
#: clone so many seconds, and be so many times the fit's own.
_VARIANCE, _INTERVAL_SECONDS, _MOST_LENGTHENING = 0.1, 0.005, 32
#: Intervals in a relaxation time, if the weights allow no fewer; and in the longest trial.
_INTERVALS_PER_TAU, _MOST_INTERVALS = 4, 1 << 18
#: Keeps the random streams of these runs apart from those of the stages.
_FIRST_RUN = -(1 << 40)


class Timing(NamedTuple):
    relaxation_time: float
    dt: float
    #: Starts that were neither forgotten nor outgrown when the trials had to stop.
    lingering: tuple[Sighting, ...] = ()
    complete: bool = True


def _series(records: Sequence[Record]) -> tuple[Floats, Floats]:
    """Give the growth and the mean rate, by run and interval."""
    growth = np.array([run["log_growth"][:-1] for run in records])
    return growth, np.array([run["lagged_rate"][0, :-1] for run in records])


def _forgotten_after(own: Sequence[Record], typical: Sequence[Record], room: float) -> int | None:
    """Count the intervals that a start lasts. A share ``room`` of the rate is negligible."""
    (growth, rate), (usual_growth, usual_rate) = _series(own), _series(typical)
    level, first, remembered = usual_rate.mean(), 0.0, 0
    for start in 2 ** np.arange(rate.shape[1].bit_length()) - 1:
        window = slice(start, 2 * start + 1)
        ours, theirs = rate[:, window].mean(axis=1), usual_rate[:, window].mean(axis=1)
        noise = max(ours.std(ddof=1), theirs.std(ddof=1)) / math.sqrt(len(ours))
        first = max(first, distance := abs(ours.mean() - level))
        if distance > max(_SIGNIFICANT * noise, _REMAINDER * first, room * abs(level)):
            remembered = window.stop
        deficit = Measured.of((usual_growth - growth)[:, : window.stop].sum(axis=1))
        if deficit.value - 2 * deficit.error > _DEFICIT:
            return remembered
    return remembered if remembered < rate.shape[1] else None


def _sighting(origin: str, records: Sequence[Record], dt: float) -> Sighting:
    growth, rate = (values[:, values.shape[1] // 2 :].mean(axis=1) for values in _series(records))
    return Sighting(origin, Measured.of(growth / dt), Measured.of(rate))


class Trials:
    """Small runs of one arm. Each batch lasts four times as long as the last, while time allows."""

    def __init__(self, arm: Arm, run_all: RunAll, affordable: Callable[[float], bool]) -> None:
        self._arm, self._run_all, self._affordable = arm, run_all, affordable
        #: The longest interval that the weights have been seen to allow.
        self.longest = arm.dt
        self.complete = True

    def _lengths(self, dt: float, n_arms: Callable[[], int]) -> Iterator[tuple[int, float]]:
        intervals = _INTERVALS
        while True:
            yield intervals, dt
            length = 4 * intervals * dt
            dt = min(length / _INTERVALS, self.longest)
            intervals = 1 << math.ceil(math.log2(length / dt) - 1e-9)
            seconds = self._arm.pose(_CLONES, intervals, dt, 0, Recording()).seconds
            if intervals > _MOST_INTERVALS or not self._affordable(_RUNS * n_arms() * seconds):
                self.complete = False
                return

    def _run(
        self, arms: Sequence[Arm], intervals: int, dt: float, recording: Recording
    ) -> list[list[Record]]:
        problems = [
            arm.pose(_CLONES, intervals, dt, _FIRST_RUN + _RUNS * i + run, recording)
            for i, arm in enumerate(arms)
            for run in range(_RUNS)
        ]
        records = self._run_all(problems)
        return [records[i : i + _RUNS] for i in range(0, len(records), _RUNS)]

    def along_lines(self) -> float:
        """Give the slowest decay of a correlation."""
        arm, model = self._arm, self._arm.template.model
        watched = {name: model.observable(name) for name in model.description.slow_observables}
        if isinstance(model, Jumping):
            watched["escape_rate"] = Observable("escape rate", model.escape_rates)
        for intervals, dt in self._lengths(arm.dt, lambda: 2):  # the replay costs as much again
            (runs,) = self._run([arm], intervals, dt, Recording(watched, False, _CLONES, intervals))
            lines = (
                np.array([r[n] for r in runs], float)
                for n in (model.description.increment_name, *watched)
            )
            steps = float(memory_of(each[..., intervals // 8 :] for each in lines)[0])
            variance = float(np.mean([np.log(_CLONES / run["ess"]) for run in runs]))
            room = min(_VARIANCE / max(variance, 1e-9), _INTERVAL_SECONDS / arm.clone_seconds(dt))
            self.longest = float(np.clip(dt * room, arm.dt, _MOST_LENGTHENING * arm.dt))
            if intervals >= _LONG_ENOUGH * steps:
                break
        return steps * dt if steps > _RESOLVED else 0.0

    def from_extremes(
        self, extremes: Sequence[tuple[str, Rows]], room: float
    ) -> tuple[float, tuple[Sighting, ...]]:
        """Give the time in which these starts are forgotten, and those that never were."""
        template, waiting, tau = self._arm.template, list(extremes), 0.0
        # The arm's own interval may suit only its quiet phase.
        first_dt = min(self._arm.dt, template.model.default_dt(template.s))
        for intervals, dt in self._lengths(first_dt, lambda: len(waiting) + 1):
            arms = [self._arm, *(self._arm.starting_from(rows) for _, rows in waiting)]
            typical, *others = self._run(arms, intervals, dt, Recording(lags=(1,)))
            counts = [_forgotten_after(own, typical, room) for own in others]
            lasted = max((intervals if count is None else count for count in counts), default=0)
            tau = max(tau, lasted * dt / _TAUS_TO_FORGET)
            left = [i for i, count in enumerate(counts) if count is None]
            lingering = tuple(_sighting(waiting[i][0], others[i], dt) for i in left)
            if not (waiting := [waiting[i] for i in left]):
                break
        return tau, lingering


def measure_timing(
    arm: Arm,
    extremes: Sequence[tuple[str, Rows]],
    fitted: Sequence[float],
    rtol: float,
    run_all: RunAll,
    affordable: Callable[[float], bool],
) -> Timing:
    """Give the longest time scale that shows, in the trials or in the ``fitted`` guides' own τ.

    ``affordable`` is asked about a batch's seconds.
    """
    trials = Trials(arm, run_all, affordable)
    memory = trials.along_lines()
    forgetting, lingering = trials.from_extremes(extremes, rtol / 4)
    tau = max(memory, forgetting, min(max(fitted), _FITS_APART * min(fitted)) if fitted else 0.0)
    dt = float(np.clip(tau / _INTERVALS_PER_TAU, arm.dt, trials.longest))
    return Timing(tau, dt, lingering, trials.complete)
