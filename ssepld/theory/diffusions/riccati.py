"""Exact answers for a linear diffusion, in any dimension. See `ssepld.models.linear_system`."""

from __future__ import annotations

import numpy as np

from ssepld.errors import SolverError
from ssepld.models.base import Model
from ssepld.models.diffusing import Diffusing
from ssepld.theory.diffusions import biases
from ssepld.theory.solver import Question

#: The system was read off the user's functions, and agrees with them to this share.
_PRECISION = 1e-9
#: Two differences of the mean rate that agree within this share give its derivative.
_AGREEING = 1e-4


def _variance(model: Diffusing, s: float) -> float:
    """Shorten a central difference of the mean rate until it settles."""
    system, found = model.linear_system(), []
    assert system is not None
    for nudge in (abs(s) or 1.0) * 10.0 ** np.arange(6 if not s else -1, -12, -1):
        below, above = system.biased(s - nudge), system.biased(s + nudge)
        if below and above:
            found.append((below.mean_rate - above.mean_rate) / (2 * nudge))
            if len(found) > 1 and abs(found[-1] - found[-2]) <= _AGREEING * abs(found[-1]):
                return float(found[-1] + (found[-1] - found[-2]) / 99)
    return np.nan


def answer_at(model: Diffusing, s: float) -> biases.Answer:
    system = model.linear_system()
    found = system and system.biased(s)
    if not (found and found.normalisable):
        raise SolverError(
            f"At s={s:g} the biased process has no stationary state, for nothing holds it in some "
            "direction. Confine it, or use ssepld.run for a finite time."
        )
    psi, rate, variance = found.psi, found.mean_rate, _variance(model, s)
    room = abs(rate) + abs(s * np.nan_to_num(variance))
    return biases.Answer(
        psi, rate, variance, _PRECISION * (abs(psi) + abs(s) * room), _PRECISION * room
    )


class Riccati(biases.DiffusionSolver):
    @staticmethod
    def refusal(model: Model, question: Question) -> str:
        cause = biases.DiffusionSolver.refusal(model, question)
        if not cause and isinstance(model, Diffusing) and model.linear_system() is None:
            return "needs constant noise, a linear drift and current, and a quadratic integrand"
        return cause

    def confined(self, s: float) -> biases.Answer:
        return answer_at(self.model, s)
