"""The points of one call of ``estimate``: their order, checkpoint, warnings and dataset."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from ssepld.cloning.matching import describe_model, functions_of
from ssepld.entry.estimator import Estimator, Outcome, Report
from ssepld.errors import ConvergenceWarning, SsepldWarning
from ssepld.estimation import advice
from ssepld.estimation.checkpoint import SearchCheckpoint
from ssepld.estimation.findings import Findings
from ssepld.estimation.goal import Goal
from ssepld.estimation.neighbours import outside_in
from ssepld.models.base import Guide, Model
from ssepld.models.biases import Biases, BiasPoint, naming
from ssepld.models.capped import warn_of_pressure
from ssepld.models.counters import tallied_by
from ssepld.results.joint import join_biases

#: The coordinate of a point that is given by its mean rate.
TARGET = "target_rate"


def _goal_at(point: BiasPoint, goal: Goal) -> Goal:
    biased = zip(tallied_by(point.model), point.by_counter.tolist(), strict=False)
    weights = {name: bias / point.s for name, bias in biased if bias and point.s}
    return dataclasses.replace(goal, weights=weights)


class Curve:
    def __init__(
        self, biases: Biases, goal: Goal, estimator: Callable[[Model, Goal], Estimator]
    ) -> None:
        self._biases, self._points = biases, biases.points
        self._outcomes = [Outcome(target=point.coords.get(TARGET)) for point in self._points]
        self._is_sought = TARGET in self._points[0].coords
        #: One for each model, of which a joint bias has one for each point.
        self._estimators: dict[int, Estimator] = {}
        for point in self._points:
            if id(point.model) not in self._estimators:
                self._estimators[id(point.model)] = estimator(point.model, _goal_at(point, goal))
            if not self._is_sought:
                with naming(point):
                    self._estimator(point).findings_at(point.s)

    def _estimator(self, point: BiasPoint) -> Estimator:
        return self._estimators[id(point.model)]

    def findings(self) -> list[Findings]:
        return [x for each in self._estimators.values() for x in each.findings.values()]

    def checkpoint(self, path: Path, model: Model, own: Guide | None) -> SearchCheckpoint:
        """Take up what a file holds. ``model`` and ``own`` are the user's."""
        first = self._estimator(self._points[0])
        call = describe_model(model) | {"seed": first.seed, "guide": first.guide_label}
        call["s"] = None if self._is_sought else [point.s for point in self._points]
        is_joint = self._points[0].coords.keys().isdisjoint(["s", "lam", TARGET])
        call["joint biases"] = [dict(point.coords) for point in self._points] if is_joint else None
        call["observe"] = sorted(first.goal.observables)
        call["functions"] = functions_of(model, own, first.goal.observables)
        return SearchCheckpoint(path, call, self.findings, first.findings_at)

    def run(self, report: Report) -> None:
        order = list(range(len(self._points)))
        if len(self._estimators) == 1:
            order = outside_in([point.coords.get(TARGET, point.s) for point in self._points])
        for done, index in enumerate(order):
            point, outcome = self._points[index], self._outcomes[index]

            def shown(fraction: float, done: int = done) -> None:
                report((done + fraction) / len(order))

            with naming(point):
                if self._is_sought:
                    self._estimator(point).seek(outcome, shown)
                else:
                    self._estimator(point).search(outcome, point.s, shown)

    def dataset(self) -> xr.Dataset:
        """Join the points that have begun."""
        begun = [
            pair for pair in zip(self._points, self._outcomes, strict=True) if pair[1].searches
        ]
        biases = self._biases
        if len(self._estimators) == 1:
            points = [point for point, _ in begun]
            axes = {name: [point.coords[name] for point in points] for name in biases.axes}
            biases = Biases(points, axes)
        return join_biases([self._estimator(p).dataset(outcome) for p, outcome in begun], biases)

    def warn(self) -> None:
        searches = [outcome.searches[-1] for outcome in self._outcomes]
        warn_of_pressure([(each.findings.fits.s, each.findings.pressure) for each in searches])
        note = next(filter(None, map(advice.absorbing_note, searches)), "")
        for point, outcome in zip(self._points, self._outcomes, strict=True):
            where = str(point).replace(TARGET, "mean_rate")
            if text := self._estimator(point).warning(outcome, where):
                warnings.warn(f"{text} {note}".strip(), ConvergenceWarning, stacklevel=4)
                note = ""
        if note:
            warnings.warn(note, SsepldWarning, stacklevel=4)
