"""Exact answers from a list of all the states of a small model."""

from __future__ import annotations

import numpy as np

from ssepld import checks
from ssepld.errors import SolverError, SsepldWarning
from ssepld.models.base import Floats, Model, require
from ssepld.models.capped import pressure_on, warn_of_pressure
from ssepld.models.jumping import Jumping, JumpTable
from ssepld.models.stepping import Stepping, StepTable
from ssepld.theory import perron, spectrum, symmetry
from ssepld.theory.discrete import Steps
from ssepld.theory.finite_time import Propagator
from ssepld.theory.generator import Tilted

_UNLISTED = "list its states and jumps", "Use ssepld.estimate, which needs no list"

Limit = perron.LongTime | Steps


def _list(model: Model) -> JumpTable:
    """Give all of a model's jumps, or all of its steps."""
    if isinstance(model, Stepping):
        return model.step_table()
    return require(model, Jumping, *_UNLISTED, SolverError).jump_table()


class Listing:
    """A model's jump table, with the smaller one in which symmetric states are merged."""

    def __init__(self, model: Model) -> None:
        self.table = _list(model)
        self.orbit = symmetry.orbits(model, self.table)
        self._merged = symmetry.merged(self.table, self.orbit)
        self._gap = spectrum.gap_of_steps if isinstance(self.table, StepTable) else spectrum.gap

    def tilted(self, s: float) -> Tilted:
        """Give the tilted generator on the orbits."""
        return Tilted(self._merged, s)

    def limit(self, s: float) -> Limit:
        """Solve for the long-time limit on the orbits. Its vectors may be in doubt."""
        if isinstance(self._merged, StepTable):
            return Steps(self._merged, s)
        return perron.LongTime(self.tilted(s))

    def long_time(self, s: float) -> Limit:
        """Do the same, and refuse unless h, p_ave and p_end can be trusted."""
        (solution := self.limit(s)).require_vectors()
        return solution

    def share(self, log_probability: Floats) -> Floats:
        """Share each orbit's probability equally among its states, in logarithms."""
        return (log_probability - np.log(np.bincount(self.orbit)))[self.orbit]

    def symmetric_gap(self, solution: Limit) -> float:
        """Give the gap to the slowest mode that has the symmetries of the model."""
        tilted = self.tilted(solution.tilted.s)
        return self._gap(tilted, solution.psi, solution.log_h, solution.log_ave)

    def gap(self, solution: Limit) -> float:
        """Give the gap to the slowest mode of all."""
        whole = Tilted(self.table, solution.tilted.s)
        log_h, log_ave = solution.log_h[self.orbit], self.share(solution.log_ave)
        return self._gap(whole, solution.psi, log_h, log_ave)


def refusal(model: Model, finite_time: bool) -> str:
    """Say why this solver cannot take a problem, or give '' if it can try."""
    can_list = isinstance(model, Jumping | Stepping)
    return "" if can_list else "needs a model that can list its states and jumps"


def warn_of_lost_variances(biases: list[float], answers: Floats) -> Floats:
    """Say at which biases the variance is NaN, and hand the answers on."""
    lost = np.isnan(answers[..., 2]).reshape(len(biases), -1).any(axis=1)
    if lost.any():
        some = ", ".join(f"{s:g}" for s in np.array(biases)[lost][:5]) + ", ..." * int(
            lost.sum() > 5
        )
        checks.warn(
            f"variance_rate is NaN at s={some}: the biased process forgets its state too slowly "
            "for double precision to give it. psi and mean_rate are not affected. Differences of "
            "mean_rate between biases give the variance averaged over that range.",
            SsepldWarning,
        )
    return answers


def solve(model: Model, biases: list[float], times: list[float] | None) -> Floats:
    """Give ψ, −ψ′ and ψ″ by bias, and by time if there are any."""
    listing = Listing(model)
    if times is not None:
        by_time = [list(map(Propagator(listing.tilted(s)).cumulants, times)) for s in biases]
        return warn_of_lost_variances(biases, np.array(by_time))
    answers, pressures = [], []
    for s in biases:
        answers.append((solution := listing.limit(s)).cumulants())
        p_ave = np.exp(listing.share(solution.log_ave))
        pressures.append((s, pressure_on(model, listing.table.states, p_ave)))
    warn_of_pressure(pressures)
    return warn_of_lost_variances(biases, np.array(answers))
