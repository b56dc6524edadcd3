"""Which courses to take at one bias.

A model that can be listed looks ahead. Any other that has features gets the guides of a fit, which
race against each other and against no guide at all. All estimate the same Z without bias, so one
that comes out clearly lower has missed something, however well its runs agree. Of the rest, the
one that is cheapest for its precision wins.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ssepld.cloning.problem import MAX_INTERVALS
from ssepld.cloning.workers import Workers
from ssepld.errors import InputError
from ssepld.guides.fit import Fit
from ssepld.models.base import Floats, Rows
from ssepld.models.steerable import FittedSteering, features_of
from ssepld.tails import settings
from ssepld.tails.courses import Course, Fading
from ssepld.tails.look_ahead import LookAhead, falls_short, floor_of, listing, look_ahead
from ssepld.tails.runs import Runs, Sample


def _seconds(course: Course) -> float:
    return course.pose(settings.TRIAL_CLONES, 0, 0).seconds


class Trial(NamedTuple):
    course: Course
    sample: Sample

    @property
    def cost(self) -> float:
        """Rough seconds for a given precision."""
        variance = math.expm1(min(self.sample.z_scatter**2, 500))
        return _seconds(self.course) * (variance + settings.BASE_VARIANCE)

    def log_z(self, errors: float) -> float:
        """Give ln of the mean Z, moved by so many errors."""
        logs = self.sample.column("log_z")
        mean = np.logaddexp.reduce(logs) - math.log(len(logs))
        return float(mean + errors * self.sample.z_scatter / math.sqrt(len(logs)))

    def holds_for(self, level: float) -> bool:
        return not isinstance(self.course, LookAhead) or falls_short(self.course.floor, level)


class Phase(NamedTuple):
    """What a course needs of a fit."""

    steering: FittedSteering
    states: Rows
    dt: float


class Guidance:
    """Makes courses for one event and tries them."""

    def __init__(self, runs: Runs, hurry: Callable[[], bool]) -> None:
        self._runs, self._hurry, self._event = runs, hurry, runs.event
        self.table = listing(runs.event.model)
        #: The phases of each fit, by the strength of its bias. There are none if it failed.
        self.fits: dict[float, list[Phase]] = {}
        #: Those of a checkpoint, which take the place of a fit when their turn comes.
        self.stored_fits: dict[float, list[Phase]] = {}
        #: Every trial so far. Each is a witness against an estimate that is too low.
        self.trials: list[Trial] = []
        #: The best guide at the latest bias, which scouts carry to the next.
        self._carried: Fading | None = None

    def _bias(self, theta: float) -> float:
        return 0.0 - self._event.sign * theta

    def floor(self, level: float) -> float:
        """Levels with the same floor have the same courses."""
        return floor_of(self.table, self._event, level) if self.table else -math.inf

    def plain(self, theta: float) -> Course:
        model, t_obs, s = self._event.model, self._event.t_obs, self._bias(theta)
        model.dynamics(model.dynamics_names[0], s)  # refuses too strong a bias
        return Course(model, s, t_obs, t_obs).with_interval(model.default_dt(s))

    def _fading(self, phase: Phase, theta: float, power: float) -> Fading:
        model, t_obs, tau = self._event.model, self._event.t_obs, phase.steering.relaxation_time
        dt = min(phase.dt, t_obs / settings.FEWEST_INTERVALS, max(tau / 2, phase.dt / 8))
        rate = 1 / tau if 0 < tau < math.inf else 1 / dt
        guide = phase.steering, phase.states, -power * math.expm1(-rate * t_obs), rate
        return Fading(model, self._bias(theta), t_obs, dt, *guide).with_interval(dt)

    def tried(self, course: Course, n_runs: int, n_clones: int = settings.TRIAL_CLONES) -> Trial:
        if course.t_obs > MAX_INTERVALS * course.dt:
            raise InputError(
                f"At s={course.s:g} a run would take over {MAX_INTERVALS:,} intervals."
            )
        self.trials.append(Trial(course, self._runs.trial(course, n_runs, n_clones)))
        return self.trials[-1]

    def scout(self, theta: float, floor: float) -> Trial:
        """See where a bias leads, by the best course that needs no new fit."""
        course: Course | None = None
        if self.table:
            course = look_ahead(self.table, self._event, self._bias(theta), floor, self._runs.tick)
        if not course and theta and (last := self._carried):
            power = last.power * theta / abs(last.s)  # as in linear response
            course = dataclasses.replace(last, s=self._bias(theta), power=power)
        return self.tried(course or self.plain(theta), settings.SCOUTING_RUNS)

    def _fit(self, theta: float) -> list[Phase]:
        if theta in self.stored_fits:
            self.fits[theta] = self.stored_fits[theta]
        if theta not in self.fits:
            try:
                with Workers(self._runs.runner.threads, self._runs.tick) as workers:
                    found = Fit(self._event.model, self._bias(theta)).run(workers, self._hurry)
            except InputError:  # ψ may be infinite, though Z is finite at this time
                found = []
            best = found[: settings.PHASES]
            self.fits[theta] = [Phase(each.steering, each.states, each.dt) for each in best]
        return self.fits[theta]

    def _fitted(self, theta: float) -> list[Fading]:
        """Give a course for each phase, from a fit at this bias, near it, or as near as can be."""
        if not theta or not features_of(self._event.model):
            return []
        known = [other for other, phases in self.fits.items() if phases]
        near = [x for x in known if 1 / settings.REFIT <= x / theta <= settings.REFIT]
        near.sort(key=lambda other: abs(other - theta))
        for other in [*near, *(share * theta for share in settings.WEAKER_FITS)]:
            if phases := self._fit(other):
                return [self._fading(phase, theta, theta / other) for phase in phases]
        return []

    def _race(self, courses: list[Course], n_clones: int = settings.TRIAL_CLONES) -> list[Trial]:
        """Try the courses. A guide may drive clones where the model fails, and is then left out."""
        trials = []
        for course in courses:
            try:
                trials.append(self.tried(course, settings.RACING_RUNS, n_clones))
            except InputError:
                continue
        return trials

    def _steadied(self, trial: Trial) -> Trial:
        """Shorten the interval while that makes the weights more even, then try more clones."""
        for _ in range(settings.MOST_SHORTENINGS):
            shorter = trial.course.with_interval(trial.course.dt / settings.SHORTENING)
            if trial.sample.evenness > settings.UNEVEN or shorter.dt == trial.course.dt:
                break
            again = (self._race([shorter]) or [trial])[0]
            if again.sample.evenness < settings.MORE_EVEN * trial.sample.evenness:
                break
            trial = again
        if trial.sample.z_scatter > settings.UNSURE_SCATTER:
            return (self._race([trial.course], settings.LARGE_TRIAL_CLONES) or [trial])[0]
        return trial

    def _tuned(self, course: Fading) -> Fading:
        """Find the power and the fading at which selection has least to do.

        A fit gives the guide of a long run. If the time is short, its shape may suit and its
        strength may not.
        """
        from scipy.optimize import minimize

        def moved(by: Floats) -> Fading:
            rate = math.sinh(math.asinh(course.rate * course.t_obs) + by[1]) / course.t_obs
            return dataclasses.replace(course, power=course.power * math.exp(by[0]), rate=rate)

        def loss(by: Floats) -> float:
            try:
                return float(self._runs.trial(moved(by), settings.TUNING_RUNS).column("loss").sum())
            except InputError:
                return math.inf

        simplex = np.vstack([np.zeros(2), np.diag(settings.TUNING_STEPS)])
        options = {"initial_simplex": simplex, "maxfev": settings.TUNING_TRIALS}
        bounds = [(-reach, reach) for reach in settings.TUNING_REACH]
        with np.errstate(invalid="ignore"):
            best = minimize(loss, simplex[0], method="Nelder-Mead", bounds=bounds, options=options)
        return moved(best.x)

    def choose(self, scouted: Trial) -> list[Trial]:
        """Give the best course at a bias, and a second if there is one that can check it."""
        course, theta = scouted.course, scouted.sample.theta
        if isinstance(course, LookAhead) or not (fitted := self._fitted(theta)):
            return [self._steadied((self._race([course]) or [scouted])[0])]
        courses = [course, *fitted]
        if isinstance(course, Fading):
            with contextlib.suppress(InputError):  # only a guide may keep it in bounds
                affordable = settings.SECOND_COURSE * _seconds(fitted[0])
                courses += [plain] if _seconds(plain := self.plain(theta)) < affordable else []
        trials = self._race(courses) or [scouted]
        if guided := _best_guided(trials):
            if _ranked(trials)[0].sample.z_scatter ** 2 > settings.BASE_VARIANCE:
                trials += self._race([self._tuned(guided)])
            self._carried = guided = _best_guided(trials) or guided
            softened = dataclasses.replace(guided, power=settings.SOFTENED * guided.power)
            trials += self._race([softened])
        best, *others = _ranked(trials)
        seconds = [each for each in others[:1] if each.cost < settings.SECOND_COURSE * best.cost]
        return [self._steadied(each) for each in (best, *seconds)]


def _best_guided(trials: list[Trial]) -> Fading | None:
    guided = [each for each in trials if isinstance(each.course, Fading)]
    return cast(Fading, _ranked(guided)[0].course) if guided else None


def _ranked(trials: list[Trial]) -> list[Trial]:
    """Leave out the courses that miss a part of Z, and put the cheapest first."""
    least = max(each.log_z(-settings.DISAGREEING) for each in trials)
    sound = [each for each in trials if each.log_z(settings.DISAGREEING) >= least]
    return sorted(sound, key=lambda each: each.cost)
