"""The runs that count at one bias, and the checks on them.

Their mean is unbiased, and its standard error holds if their scatter is small. So a population
grows until it is. A fault that three such growths leave is one that more time would not mend.
"""

from __future__ import annotations

import dataclasses
import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.models.discretised import COARSENING, Discretised
from ssepld.tails import settings
from ssepld.tails.guidance import Trial
from ssepld.tails.ladder import Rung
from ssepld.tails.look_ahead import LookAhead
from ssepld.tails.runs import Estimate, Plan, Runs, Sample


class Fault(Enum):
    """Why an answer has not converged, the gravest first."""

    UNSEEN = "no clone came near it, so it may be impossible"
    HEAVY = (
        "the increments of A have a tail that is heavier than exponential, so one rare jump may "
        "outweigh all that any bias finds"
    )
    LOST = (
        "the runs differ by orders of magnitude, since no guide was found that suits this time and "
        "this bias"
    )
    GAP = (
        "the biased trajectories fall on either side of it and hardly ever near it, as in a "
        "stretch where the rate function is not convex"
    )
    COLLAPSED = "single clones took over the population, as when A has a heavy tail"
    REFUTED = "runs with another bias or guide found far more, so these have missed trajectories"
    SCATTERED = "a few runs carry the mean, so the truth may be far higher"
    DISAGREEING = "two guides disagree"
    UNSTABLE = "the step of time leaves too large an error"
    UNFINISHED = "too few runs have finished"
    IMPRECISE = "the error is above the tolerance"


#: The faults that a larger population may mend.
_OF_POPULATION = (Fault.COLLAPSED, Fault.REFUTED, Fault.SCATTERED, Fault.DISAGREEING)


class Answer(NamedTuple):
    log_p: float = math.nan
    #: One standard error, relative to the probability.
    error: float = math.nan
    fault: Fault | None = Fault.UNFINISHED
    s: float = math.nan
    n_clones: int = 0
    n_runs: int = 0
    step: float = math.nan


class Measurement:
    """The work at one rung, for the levels that it serves."""

    def __init__(
        self, runs: Runs, rung: Rung, indices: list[int], rtol: float, witnesses: list[Trial]
    ) -> None:
        self._runs, self._rung, self.indices, self._rtol = runs, rung, indices, rtol
        self._witnesses, self._model = witnesses, runs.event.model
        self._growths, self.is_over = 0, False
        self.s, self.guide = rung.trials[0].course.s, rung.trials[0].course.name
        #: Every plan so far. Each has more runs, more clones or shorter steps than the last.
        self._plans = [self._first_plan()]

    def _first_plan(self) -> Plan:
        samples, own = [trial.sample for trial in self._rung.trials], self.indices
        scatter = np.mean([each.n_clones * each.scatter[own] ** 2 for each in samples], axis=0)
        least = 1 / np.maximum(samples[0].efficiency[own], 1e-12) - 1
        variance = np.maximum(scatter, least).max()  # of one clone
        tolerable = settings.FEWEST_RUNS * (self._rtol / 2) ** 2 / settings.MARGIN
        wanted = variance / min(settings.WANTED_SCATTER**2, tolerable)
        wanted = np.clip(wanted, settings.TRIAL_CLONES, settings.FIRST_CLONES)
        courses = [trial.course for trial in self._rung.trials]
        return Plan(courses, 2 ** round(math.log2(wanted)), settings.FEWEST_RUNS, "count")

    def _with_twin(self, plan: Plan) -> list[Plan]:
        coarse = dataclasses.replace(plan, coarse=True)
        return [plan, coarse] if isinstance(self._model, Discretised) else [plan]

    def advance(self) -> None:
        """Carry out the latest plan, and make the next if there is a fault that it may mend."""
        plan, following = self._plans[-1], None
        try:
            for each in self._with_twin(plan):
                self._runs.make(each)
        except InputError:
            if not isinstance(self._model, Discretised) or plan.refinement >= COARSENING:
                raise
            following = self._refined(plan)  # long steps may be unstable
        if following := following or self._following(plan):
            self._plans.append(following)
        self.is_over = following is None

    def _refined(self, plan: Plan) -> Plan | None:
        finer = dataclasses.replace(plan, refinement=2 * plan.refinement)
        return finer if plan.refinement < settings.MOST_REFINEMENT else None

    def _following(self, plan: Plan) -> Plan | None:
        answers = self._judge(plan)
        faults = {answer.fault for answer in answers}
        if faults.intersection(_OF_POPULATION) and self._growths < settings.MOST_GROWTHS:
            self._growths += 1
            courses = plan.courses
            if Fault.COLLAPSED in faults:
                courses = [course.with_interval(course.dt / 2) for course in courses]
            n_clones = settings.GROWTH * plan.n_clones
            return Plan(courses, n_clones, settings.FEWEST_RUNS, "count", plan.refinement)
        if Fault.UNSTABLE in faults and (finer := self._refined(plan)):
            return finer
        errors = [answer.error for answer in answers if answer.fault is Fault.IMPRECISE]
        if not errors or plan.n_clones * plan.n_runs > settings.MOST_CLONES:
            return None
        factor = min(settings.MARGIN * (2 * max(errors) / self._rtol) ** 2, settings.GROWTH)
        return dataclasses.replace(plan, n_runs=2 * math.ceil(factor * plan.n_runs / 2))

    def _step_errors(self, plan: Plan, fine: Estimate) -> tuple[Floats, Floats]:
        """Give the relative error that the step may leave, and the part that is sure."""
        if not isinstance(self._model, Discretised):
            return 0 * fine.error, 0 * fine.error
        twin = self._runs.so_far(self._with_twin(plan)[1])
        if len(twin.runs) < 2:
            return 0 * fine.error, 0 * fine.error
        coarse, ratio = twin.estimate, COARSENING**self._model.step_order - 1
        with np.errstate(invalid="ignore"):
            change = np.nan_to_num(np.abs(fine.log_p - coarse.log_p), posinf=ratio)
        noise = np.hypot(fine.error, np.minimum(coarse.error, 1.0))
        unstable = np.where(twin.scatter > 2 * settings.MOST_SCATTER, np.inf, change - 2 * noise)
        return np.hypot(change, noise) / ratio, unstable / ratio

    def _is_refuted(self, index: int, own: Estimate) -> bool:
        """Say whether a trial found more than chance allows, if this estimate is the truth."""
        for trial in self._witnesses:
            other = trial.sample.estimate
            excess = other.log_p[index] - own.log_p[index] if trial.sample.share[index] else 0.0
            is_sharp = other.error[index] < settings.SHARP_ERROR
            is_clear = is_sharp and other.errors_above(own)[index] > settings.SHARP_ERRORS
            if excess > math.log(settings.SHARP_FACTOR if is_clear else settings.REFUTING):
                return True
        return False

    def _judge(self, plan: Plan) -> list[Answer]:
        samples = [self._runs.so_far(each) for each in self._with_twin(plan)]
        finished = all(len(each.runs) >= settings.FEWEST_RUNS for each in samples)
        return self._answers(plan, samples[0], finished)

    def _answers(self, plan: Plan, sample: Sample, finished: bool) -> list[Answer]:
        estimate, course = sample.estimate, plan.courses[0]
        step_error, sure = self._step_errors(plan, estimate)
        freaks = sample.freak_share
        error = np.hypot(np.hypot(estimate.error, step_error), min(freaks, 1.0))
        apart = np.zeros(len(error))
        if finished and len(plan.courses) == 2:
            first, second = (self._runs.so_far(plan, slice(i, None, 2)).estimate for i in (0, 1))
            apart = np.abs(first.errors_above(second))
        # Only a guide that looks ahead can be trusted to lead into the gap between two phases.
        needs_aim = bool(course.s) and not isinstance(course, LookAhead)
        step, answers = float(sample.runs[0].get("step", math.nan)), []
        for i in self.indices:
            is_scattered = sample.scatter[i] > settings.MOST_SCATTER
            found = {
                Fault.LOST: is_scattered and sample.z_scatter > settings.HOPELESS_SCATTER,
                Fault.GAP: sample.counted[i] < 1
                or (needs_aim and sample.aim[i] < settings.POOR_AIM),
                Fault.COLLAPSED: freaks > settings.COLLAPSED,
                Fault.REFUTED: self._is_refuted(i, estimate),
                Fault.SCATTERED: is_scattered,
                Fault.DISAGREEING: apart[i] > settings.DISAGREEING,
                Fault.UNSTABLE: sure[i] > settings.STEP_SHARE * self._rtol,
                Fault.UNFINISHED: not finished,
                Fault.IMPRECISE: not 2 * error[i] <= self._rtol,
            }
            fault = next((each for each, is_found in found.items() if is_found), None)
            sizes = sample.n_clones, len(sample.runs)
            answers.append(Answer(estimate.log_p[i], error[i], fault, course.s, *sizes, step))
        return answers

    def _latest(self) -> Plan | None:
        """Give the latest plan that has enough runs to speak."""
        enough = (
            p for p in self._plans[::-1] if len(self._runs.so_far(p).runs) >= settings.RACING_RUNS
        )
        return next(enough, None)

    def answers(self) -> list[Answer]:
        """Give what is known so far, which at first is what the trial saw."""
        if plan := self._latest():
            return self._judge(plan)
        return self._answers(self._plans[0], self._rung.sample, False)

    @property
    def pressure(self) -> tuple[float, float]:
        """The bias, and how hard the clones press against a cap."""
        sample = self._runs.so_far(plan) if (plan := self._latest()) else self._rung.sample
        return self.s, float(sample.column("pressure").mean())
