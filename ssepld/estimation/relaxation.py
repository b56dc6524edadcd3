"""How long the guided process takes to relax, measured on small trial runs.

Correlations along ancestral lines show the time scales that a typical run meets. They miss a rare
state in which the process lingers. So runs also start from each extreme state, and go on until
they have either joined the typical ones or been outgrown by them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ssepld.analysis.relaxation import memory_of
from ssepld.cloning.problem import Record, Recording
from ssepld.estimation.arms import Arm, RunAll
from ssepld.estimation.evidence import Measured, Sighting
from ssepld.models.base import Floats, Rows

_RUNS, _CLONES, _FIRST_INTERVALS = 6, 8, 64
#: Relaxation times that a trial must last for its lines to show τ.
_LONG_ENOUGH = 16
#: A start is forgotten once its mean rate has come this much of the way, which takes about 3τ, or
#: once it has fallen behind by this much in ln Z, which leaves it as small a weight.
_REMAINDER, _DEFICIT, _TAUS_TO_FORGET = 0.05, 3.0, 3.0
#: Standard errors beyond which a difference is not noise.
_SIGNIFICANT = 4.0
#: A longer interval saves time in Python. It may spread the log-weights by this variance, and
#: take a clone so many seconds.
_VARIANCE, _INTERVAL_SECONDS = 0.1, 0.005
#: Intervals that a trial, and a relaxation time, should have if the weights allow no fewer.
_TRIAL_INTERVALS, _INTERVALS_PER_TAU = 256, 4
_MOST_INTERVALS = 1 << 18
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


def measure_timing(
    arm: Arm,
    extremes: Sequence[tuple[str, Rows]],
    rtol: float,
    run_all: RunAll,
    affordable: Callable[[float], bool],
) -> Timing:
    """Lengthen the trials until all time scales show, or the next is not affordable."""
    model, guide = arm.template.model, arm.template.guide
    watched = {name: model.observable(name) for name in (*model.slow_observables, "escape_rate")}
    tau = guide.relaxation_time if guide else 0.0
    waiting, dt, intervals = list(extremes), arm.dt, _FIRST_INTERVALS
    while True:
        lines = Recording(watched, n_lines=_CLONES, window=intervals, lags=(1,))
        cases = [(arm, lines)]
        cases += [(arm.starting_from(rows), Recording(lags=(1,))) for _, rows in waiting]
        problems = [
            each.pose(_CLONES, intervals, dt, _FIRST_RUN + _RUNS * i + run, recording)
            for i, (each, recording) in enumerate(cases)
            for run in range(_RUNS)
        ]
        records = run_all(problems)
        typical, *others = (records[i : i + _RUNS] for i in range(0, len(records), _RUNS))
        names = (model.increment_name, *watched)
        along_lines = (np.array([run[name] for run in typical], float) for name in names)
        memory = dt * float(memory_of(each[..., intervals // 8 :] for each in along_lines)[0])
        forgotten = [_forgotten_after(own, typical, rtol / 4) for own in others]
        times = [dt * (intervals if n is None else n) / _TAUS_TO_FORGET for n in forgotten]
        tau = max(tau, memory, *times)
        left = [i for i, n in enumerate(forgotten) if n is None]
        lingering = tuple(_sighting(waiting[i][0], others[i], dt) for i in left)
        waiting = [waiting[i] for i in left]

        variance = float(np.mean([np.log(_CLONES / run["ess"]) for run in typical]))
        allowed = min(_VARIANCE / max(variance, 1e-9), _INTERVAL_SECONDS / arm.clone_seconds(dt))
        longest = max(arm.dt, dt * allowed)
        complete = not waiting and intervals * dt >= _LONG_ENOUGH * memory
        length = intervals * dt * 4
        next_dt = float(np.clip(length / _TRIAL_INTERVALS, arm.dt, longest))
        next_intervals = 1 << math.ceil(math.log2(length / next_dt) - 1e-9)
        runs = _RUNS * (len(waiting) + 2)  # the lines are replayed, which costs as much again
        seconds = runs * arm.pose(_CLONES, next_intervals, next_dt, 0, Recording()).seconds
        if complete or next_intervals > _MOST_INTERVALS or not affordable(seconds):
            best_dt = float(np.clip(tau / _INTERVALS_PER_TAU, arm.dt, longest))
            return Timing(tau, best_dt, lingering, complete)
        dt, intervals = next_dt, next_intervals
