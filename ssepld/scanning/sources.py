"""Give the points of one model: exactly if a solver can answer, and otherwise by `estimate`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssepld import checks
from ssepld.entry.estimate import read_goal
from ssepld.entry.estimator import Estimator
from ssepld.entry.execute import Executor
from ssepld.errors import ConvergenceWarning, InputError, SolverError, SsepldError
from ssepld.estimation.unaided import warn_of_unchecked
from ssepld.models.base import Model
from ssepld.models.capped import warn_of_pressure
from ssepld.models.reducible import require_long_time_limit
from ssepld.scanning.curve import SAMPLED, Curve, Point
from ssepld.theory.methods import METHODS, choose_method, solver_class
from ssepld.theory.solver import Question, Report, Row, Solver, listed

CHOICES = ("auto", "exact", SAMPLED, *METHODS)
#: A solver's tolerance is the cube of the scan's, within these limits. The variance is then still
#: sharp enough to place its peak.
_FINEST, _COARSEST = 1e-7, 1e-4
#: Relative errors allowed for rounding, where a solver states none: of ψ and the mean rate.
_ROUNDING = 1e-10
#: Where it states none for the variance, that has so many times the relative error of the mean
#: rate, within these limits.
_VARIANCE_SLACK, _LEAST, _MOST = 1e3, 1e-6, 1e-2
#: A mean rate that passes through 0 is estimated to rtol times this share of the curve's median.
_NEAR_ZERO = 0.25
#: A bias is at a tie within rtol times this share of a spike.
_TIE = 0.3


class Settings(NamedTuple):
    method: str
    rtol: float
    max_time: float
    seed: int


def _exact_point(s: float, method: str, row: Row) -> Point:
    psi, rate, variance = (float(row[name]) for name in ("psi", "mean_rate", "variance_rate"))
    size = abs(rate) + abs(s * np.nan_to_num(variance))
    psi_err = float(row.get("psi_err", _ROUNDING * (abs(psi) + abs(s * rate))))
    rate_err = float(row.get("mean_rate_err", _ROUNDING * size))
    share = min(max(_VARIANCE_SLACK * rate_err / size, _LEAST), _MOST) if size else _LEAST
    variance_err = float(row.get("variance_rate_err", share * abs(variance)))
    return Point(
        s, method, math.isfinite(psi), psi, psi_err, rate, rate_err, variance, variance_err
    )


class Source:
    def __init__(self, model: Model, settings: Settings, executor: Executor) -> None:
        self._model, self._settings, self._executor = model, settings, executor
        self._solver: Solver | None = None
        self._estimator: Estimator | None = None
        #: Why each failed point did, and the first error among those reasons.
        self._faults: dict[float, str] = {}
        self.error: SsepldError | None = None
        if settings.method == SAMPLED:
            return
        rtol = min(max(settings.rtol**3, _FINEST), _COARSEST)
        question = Question(rtol=rtol, max_time=settings.max_time)
        try:
            named = settings.method if settings.method in METHODS else "auto"
            self._method = choose_method(model, question, named)
            self._solver = solver_class(self._method)(model, question)
        except SolverError:
            if settings.method != "auto":
                raise

    def at(self, s: float, curve: Curve, report: Report) -> Point:
        """Give a further point of a curve. It is not sound if it failed."""
        known = curve.points
        if self._solver is None:
            return self._estimated(s, known, report)
        below = max((point for point in known if point.s < s), default=None)
        above = min((point for point in known if point.s > s), default=None)
        # A solver may take long to fail, so it is not asked between two points that it failed at.
        if not (below and above and below.method == above.method == SAMPLED):
            try:
                return _exact_point(s, self._method, self._solver.at(s, report))
            except SolverError as error:
                self._faults[s], self.error = str(error), self.error or error
        # Sampling cannot tell two phases apart where a solver could not.
        if self._settings.method == "auto" and not curve.is_at_tie(s, self._settings.rtol * _TIE):
            try:
                return self._estimated(s, known, report)
            except InputError as error:
                self._faults.setdefault(s, str(error))
        return Point(s, self._method)

    def _estimated(self, s: float, known: Sequence[Point], report: Report) -> Point:
        _, rtol, max_time, seed = self._settings
        if self._estimator is None:
            require_long_time_limit(self._model)
            goal = read_goal(self._model, rtol)
            self._estimator = Estimator(self._model, goal, max_time, seed, self._executor)
        if rates := [abs(point.mean_rate) for point in known if point.is_sound]:
            atol = rtol * _NEAR_ZERO * float(np.median(rates))
            self._estimator.goal = dataclasses.replace(self._estimator.goal, atol=atol)
        found, self._faults[s] = self._estimator.at(s, report)
        values = (float(found.get(name, math.nan)) for name in Point._fields[3:])
        return Point(s, SAMPLED, bool(found["converged"]), *values)

    def warn(self, points: Sequence[Point]) -> None:
        """Give the warnings of all the points, each once."""
        if self._solver:
            self._solver.warn()
        if self._estimator:
            warn_of_unchecked(self._model)
            warn_of_pressure((s, each.pressure) for s, each in self._estimator.findings.items())
        if failed := sorted(p.s for p in points if not (p.is_sound or p.is_infinite)):
            cause = next(filter(None, map(self._faults.get, failed)), "")
            count = f"{len(failed)} of {len(points)} points of {self._model!r}"
            checks.warn(
                f"{count} did not converge, and take no part in the peak or the rate function: "
                f"s={listed(failed)}. {cause}".strip(),
                ConvergenceWarning,
            )
