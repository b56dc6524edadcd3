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
from numpy.typing import NDArray

from ssepld.analysis.relaxation import memory_of
from ssepld.cloning import population
from ssepld.cloning.bundle import Bundle
from ssepld.cloning.problem import Problem, Record, Recording
from ssepld.cloning.workers import Workers
from ssepld.estimation.evidence import Measured, PhaseEstimate
from ssepld.estimation.goal import Goal
from ssepld.estimation.schemes import RunAll, Scheme
from ssepld.estimation.settings import SearchSettings
from ssepld.models.base import Floats, Rows
from ssepld.models.jumping import Jumping

#: Keeps the random streams of these runs apart from those of the stages.
_FIRST_RUN = -(1 << 40)
#: Intervals whose states are held, and then measured at once.
_BLOCK = 64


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
    own: Sequence[Record], typical: Sequence[Record], goal: Goal, settings: SearchSettings
) -> int | None:
    """Count the intervals that a start lasts. A quarter of the tolerance is negligible."""
    (growth, rate), (usual_growth, usual_rate) = _series(own), _series(typical)
    level, first, remembered = usual_rate.mean(), 0.0, 0
    for start in 2 ** np.arange(rate.shape[1].bit_length()) - 1:
        window = slice(start, 2 * start + 1)
        ours, theirs = rate[:, window].mean(axis=1), usual_rate[:, window].mean(axis=1)
        noise = max(ours.std(ddof=1), theirs.std(ddof=1)) / math.sqrt(len(ours))
        first = max(first, distance := abs(ours.mean() - level))
        if distance > max(
            settings.significant * noise, settings.remainder * first, goal.room(level) / 4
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
        goal: Goal,
        workers: Workers,
        run_all: RunAll,
        affordable: Callable[[float], bool],
        settings: SearchSettings,
    ) -> None:
        """``affordable`` is asked about a batch's seconds."""
        self.settings, self._goal, self._workers = settings, goal, workers
        self.scheme, self._run_all, self._affordable = scheme, run_all, affordable
        #: The longest interval that the weights have been seen to allow.
        self.longest = scheme.dt
        self.complete = True
        self._whole_steps = scheme.template.model.description.whole_steps

    def _lengths(self, dt: float, n_schemes: Callable[[], int]) -> Iterator[tuple[int, float]]:
        settings, intervals = self.settings, self.settings.trial_intervals
        while True:
            yield intervals, dt
            length = 4 * intervals * dt
            dt = self._whole_steps(min(length / settings.trial_intervals, self.longest))
            intervals = 1 << math.ceil(math.log2(length / dt) - 1e-9)
            seconds = self.scheme.pose(settings.trial_clones, intervals, dt, 0, Recording()).seconds
            if intervals > settings.most_trial_intervals or not self._affordable(
                settings.trial_runs * n_schemes() * seconds
            ):
                self.complete = False
                return

    def _pose(
        self, schemes: Sequence[Scheme], intervals: int, dt: float, recording: Recording
    ) -> list[Problem]:
        clones, runs = self.settings.trial_clones, self.settings.trial_runs
        return [
            scheme.pose(clones, intervals, dt, _FIRST_RUN + runs * i + run, recording)
            for i, scheme in enumerate(schemes)
            for run in range(runs)
        ]

    def _watch(self, states: Rows) -> Floats:
        """Give the functions of the state in which a slow mode may show."""
        model = self.scheme.template.model
        seen = [
            model.observable(name).measure(states) for name in model.description.slow_observables
        ]
        seen += [model.escape_rates(states)] if isinstance(model, Jumping) else []
        return np.column_stack([*seen, self._goal.order_parameters(states)])

    def _lines(self, bundle: Bundle) -> NDArray[np.float32]:
        """Run, and give the increments and all that is watched, by kind, run, line and interval."""
        problem, n = bundle.problems[0], len(bundle.rows)
        parents, blocks = np.empty((problem.n_intervals, n), np.int32), []
        totals = population.totals(problem, bundle.rows)
        for first in range(0, problem.n_intervals, _BLOCK):
            rows = np.empty(
                (min(_BLOCK, problem.n_intervals - first), *bundle.rows.shape), np.uint64
            )
            for i in range(len(rows)):
                next(bundle)
                rows[i], parents[first + i] = bundle.rows, bundle.parents
            flat = rows.reshape(len(rows) * n, -1)
            after = population.totals(problem, flat).reshape(len(rows), n, -1)
            before = np.concatenate([totals[None], after[:-1]])
            gains = after - np.take_along_axis(before, parents[first:][: len(rows), :, None], 1)
            watched = self._watch(flat[:, : problem.model.n_words].copy())
            blocks.append(np.dstack([gains, watched.reshape(len(rows), n, -1)]).astype(np.float32))
            totals = after[-1]
        values, ancestors = np.concatenate(blocks), np.arange(n)
        for interval in reversed(range(len(values))):
            values[interval], ancestors = values[interval, ancestors], parents[interval, ancestors]
        return values.T.reshape(values.shape[2], len(bundle.problems), -1, len(values))

    def along_lines(self) -> float:
        """Give the slowest decay of a correlation."""
        scheme, settings = self.scheme, self.settings
        for intervals, dt in self._lengths(scheme.dt, lambda: 2):  # watching costs as much again
            bundle = Bundle(self._pose([scheme], intervals, dt, Recording()), self._workers)
            lines = self._lines(bundle)[..., intervals // 8 :]
            steps = float(memory_of(each.astype(float) for each in lines)[0])
            ess = np.array([bundle.history(run)["ess"] for run in range(settings.trial_runs)])
            variance = float(np.log(settings.trial_clones / ess).mean())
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
        self, extremes: Sequence[tuple[str, Rows]]
    ) -> tuple[float, tuple[PhaseEstimate, ...]]:
        """Give the time in which these starts are forgotten, and those that never were."""
        template, waiting, tau = self.scheme.template, list(extremes), 0.0
        # The scheme's own interval may suit only its quiet phase.
        first_dt = min(self.scheme.dt, template.model.default_dt(template.s))
        for intervals, dt in self._lengths(first_dt, lambda: len(waiting) + 1):
            schemes = [self.scheme, *(self.scheme.starting_from(rows) for _, rows in waiting)]
            records = self._run_all(self._pose(schemes, intervals, dt, Recording(lags=(1,))))
            runs = self.settings.trial_runs
            typical, *others = (records[i : i + runs] for i in range(0, len(records), runs))
            counts = [_forgotten_after(own, typical, self._goal, self.settings) for own in others]
            lasted = max((intervals if count is None else count for count in counts), default=0)
            tau = max(tau, lasted * dt / self.settings.taus_to_forget)
            left = [i for i, count in enumerate(counts) if count is None]
            lingering = tuple(_late_estimate(waiting[i][0], others[i], dt) for i in left)
            if not (waiting := [waiting[i] for i in left]):
                break
        return tau, lingering


def measure_timing(
    trials: Trials, extremes: Sequence[tuple[str, Rows]], fitted: Sequence[float]
) -> Timing:
    """Give the longest time scale that shows, in the trials or in the ``fitted`` guides' own τ."""
    settings, memory = trials.settings, trials.along_lines()
    forgetting, lingering = trials.from_extremes(extremes)
    tau = max(
        memory, forgetting, min(max(fitted), settings.fits_apart * min(fitted)) if fitted else 0.0
    )
    dt = float(np.clip(tau / settings.intervals_per_tau, trials.scheme.dt, trials.longest))
    return Timing(tau, dt, lingering, trials.complete)
