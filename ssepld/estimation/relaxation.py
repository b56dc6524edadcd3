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
from ssepld.estimation.evidence import Measured, PhaseEstimate
from ssepld.estimation.schemes import RunAll, Scheme
from ssepld.estimation.settings import SearchSettings
from ssepld.models.base import Floats, Observable, Rows
from ssepld.models.jumping import Jumping

#: Keeps the random streams of these runs apart from those of the stages.
_FIRST_RUN = -(1 << 40)


class Timing(NamedTuple):
    relaxation_time: float
    dt: float
    #: Starts that were neither forgotten nor outgrown when the trials had to stop.
    lingering: tuple[PhaseEstimate, ...] = ()
    complete: bool = True
    #: Why it is not complete, and the remedy, if more is known than that time ran out.
    fault: tuple[str, str] | None = None


def _series(records: Sequence[Record]) -> tuple[Floats, Floats]:
    """Give the growth and the mean rate, by run and interval."""
    growth = np.array([run["log_growth"][:-1] for run in records])
    return growth, np.array([run["lagged_rate"][0, :-1] for run in records])


def _forgotten_after(
    own: Sequence[Record], typical: Sequence[Record], room: float, settings: SearchSettings
) -> int | None:
    """Count the intervals that a start lasts. A share ``room`` of the rate is negligible."""
    (growth, rate), (usual_growth, usual_rate) = _series(own), _series(typical)
    level, first, remembered = usual_rate.mean(), 0.0, 0
    for start in 2 ** np.arange(rate.shape[1].bit_length()) - 1:
        window = slice(start, 2 * start + 1)
        ours, theirs = rate[:, window].mean(axis=1), usual_rate[:, window].mean(axis=1)
        noise = max(ours.std(ddof=1), theirs.std(ddof=1)) / math.sqrt(len(ours))
        first = max(first, distance := abs(ours.mean() - level))
        if distance > max(
            settings.significant * noise, settings.remainder * first, room * abs(level)
        ):
            remembered = window.stop
        deficit = Measured.of((usual_growth - growth)[:, : window.stop].sum(axis=1))
        if deficit.value - 2 * deficit.error > settings.deficit:
            return remembered
    return remembered if remembered < rate.shape[1] else None


def _late_estimate(origin: str, records: Sequence[Record], dt: float) -> PhaseEstimate:
    growth, rate = (values[:, values.shape[1] // 2 :].mean(axis=1) for values in _series(records))
    return PhaseEstimate(origin, Measured.of(growth / dt), Measured.of(rate))


class Trials:
    """Small runs of one scheme. While time allows, each batch is four times longer."""

    def __init__(
        self,
        scheme: Scheme,
        run_all: RunAll,
        affordable: Callable[[float], bool],
        settings: SearchSettings,
    ) -> None:
        self._settings = settings
        self._scheme, self._run_all, self._affordable = scheme, run_all, affordable
        #: The longest interval that the weights have been seen to allow.
        self.longest = scheme.dt
        self.complete = True
        self._whole_steps = scheme.template.model.description.whole_steps

    def _lengths(self, dt: float, n_schemes: Callable[[], int]) -> Iterator[tuple[int, float]]:
        settings, intervals = self._settings, self._settings.trial_intervals
        while True:
            yield intervals, dt
            length = 4 * intervals * dt
            dt = self._whole_steps(min(length / settings.trial_intervals, self.longest))
            intervals = 1 << math.ceil(math.log2(length / dt) - 1e-9)
            seconds = self._scheme.pose(
                settings.trial_clones, intervals, dt, 0, Recording()
            ).seconds
            if intervals > settings.most_trial_intervals or not self._affordable(
                settings.trial_runs * n_schemes() * seconds
            ):
                self.complete = False
                return

    def _run(
        self, schemes: Sequence[Scheme], intervals: int, dt: float, recording: Recording
    ) -> list[list[Record]]:
        clones, runs = self._settings.trial_clones, self._settings.trial_runs
        problems = [
            scheme.pose(clones, intervals, dt, _FIRST_RUN + runs * i + run, recording)
            for i, scheme in enumerate(schemes)
            for run in range(runs)
        ]
        records = self._run_all(problems)
        return [records[i : i + runs] for i in range(0, len(records), runs)]

    def along_lines(self) -> float:
        """Give the slowest decay of a correlation."""
        scheme, model, settings = self._scheme, self._scheme.template.model, self._settings
        watched = {name: model.observable(name) for name in model.description.slow_observables}
        if isinstance(model, Jumping):
            watched["escape_rate"] = Observable("escape rate", model.escape_rates)
        for intervals, dt in self._lengths(scheme.dt, lambda: 2):  # the replay costs as much again
            (runs,) = self._run(
                [scheme], intervals, dt, Recording(watched, False, settings.trial_clones, intervals)
            )
            lines = (
                np.array([r[n] for r in runs], float)
                for n in (model.description.increment_name, *watched)
            )
            steps = float(memory_of(each[..., intervals // 8 :] for each in lines)[0])
            variance = float(np.mean([np.log(settings.trial_clones / run["ess"]) for run in runs]))
            room = min(
                settings.interval_variance / max(variance, 1e-9),
                settings.interval_seconds / scheme.clone_seconds(dt),
            )
            self.longest = float(
                np.clip(dt * room, scheme.dt, settings.most_lengthening * scheme.dt)
            )
            if intervals >= settings.trial_length * steps:
                break
        return steps * dt if steps > settings.resolved else 0.0

    def from_extremes(
        self, extremes: Sequence[tuple[str, Rows]], room: float
    ) -> tuple[float, tuple[PhaseEstimate, ...]]:
        """Give the time in which these starts are forgotten, and those that never were."""
        template, waiting, tau = self._scheme.template, list(extremes), 0.0
        # The scheme's own interval may suit only its quiet phase.
        first_dt = min(self._scheme.dt, template.model.default_dt(template.s))
        for intervals, dt in self._lengths(first_dt, lambda: len(waiting) + 1):
            schemes = [self._scheme, *(self._scheme.starting_from(rows) for _, rows in waiting)]
            typical, *others = self._run(schemes, intervals, dt, Recording(lags=(1,)))
            counts = [_forgotten_after(own, typical, room, self._settings) for own in others]
            lasted = max((intervals if count is None else count for count in counts), default=0)
            tau = max(tau, lasted * dt / self._settings.taus_to_forget)
            left = [i for i, count in enumerate(counts) if count is None]
            lingering = tuple(_late_estimate(waiting[i][0], others[i], dt) for i in left)
            if not (waiting := [waiting[i] for i in left]):
                break
        return tau, lingering


def measure_timing(
    scheme: Scheme,
    extremes: Sequence[tuple[str, Rows]],
    fitted: Sequence[float],
    rtol: float,
    run_all: RunAll,
    affordable: Callable[[float], bool],
    settings: SearchSettings,
) -> Timing:
    """Give the longest time scale that shows, in the trials or in the ``fitted`` guides' own τ.

    ``affordable`` is asked about a batch's seconds.
    """
    trials = Trials(scheme, run_all, affordable, settings)
    memory = trials.along_lines()
    forgetting, lingering = trials.from_extremes(extremes, rtol / 4)
    tau = max(
        memory, forgetting, min(max(fitted), settings.fits_apart * min(fitted)) if fitted else 0.0
    )
    dt = float(np.clip(tau / settings.intervals_per_tau, scheme.dt, trials.longest))
    return Timing(tau, dt, lingering, trials.complete)
