"""Exact answers from a list of all the states of a small model."""

from __future__ import annotations

import numpy as np

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Model, require
from ssepld.models.capped import pressure_on, warn_of_pressure
from ssepld.models.jumping import Jumping
from ssepld.theory import perron, spectrum, symmetry
from ssepld.theory.finite_time import Propagator
from ssepld.theory.generator import Tilted

_UNLISTED = "list its states and jumps", "Use ssepld.estimate, which needs no list"


class Listing:
    """A model's jump table, with the smaller one in which symmetric states are merged."""

    def __init__(self, model: Model) -> None:
        self.table = require(model, Jumping, *_UNLISTED, SolverError).jump_table()
        self.orbit = symmetry.orbits(model, self.table)
        self._merged = symmetry.merged(self.table, self.orbit)

    def tilted(self, s: float) -> Tilted:
        """Give the tilted generator on the orbits."""
        return Tilted(self._merged, s)

    def long_time(self, s: float) -> perron.LongTime:
        """Solve for the long-time limit on the orbits."""
        return perron.LongTime(self.tilted(s))

    def share(self, log_probability: Floats) -> Floats:
        """Share each orbit's probability equally among its states, in logarithms."""
        return (log_probability - np.log(np.bincount(self.orbit)))[self.orbit]

    def symmetric_gap(self, solution: perron.LongTime) -> float:
        """Give the gap to the slowest mode that has the symmetries of the model."""
        return spectrum.gap(solution.tilted, solution.psi, solution.log_h, solution.log_ave)

    def gap(self, solution: perron.LongTime) -> float:
        """Give the gap to the slowest mode of all."""
        whole = Tilted(self.table, solution.tilted.s)
        log_h, log_ave = solution.log_h[self.orbit], self.share(solution.log_ave)
        return spectrum.gap(whole, solution.psi, log_h, log_ave)


def refusal(model: Model, finite_time: bool) -> str:
    """Say why this solver cannot take a problem, or give '' if it can try."""
    return "" if isinstance(model, Jumping) else "needs a model that can list its states and jumps"


def solve(model: Model, biases: list[float], times: list[float] | None) -> Floats:
    """Give ψ, −ψ′ and ψ″ by bias, and by time if there are any."""
    listing = Listing(model)
    if times is not None:
        return np.array([list(map(Propagator(listing.tilted(s)).cumulants, times)) for s in biases])
    answers, pressures = [], []
    for s in biases:
        answers.append((solution := listing.long_time(s)).cumulants())
        p_ave = np.exp(listing.share(solution.log_ave))
        pressures.append((s, pressure_on(model, listing.table.states, p_ave, s)))
    warn_of_pressure(pressures)
    return np.array(answers)
