"""Exact answers from a list of all the states of a small model."""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Model, require
from ssepld.models.capped import pressure_on
from ssepld.models.jumping import Jumping, JumpTable
from ssepld.models.stepping import Stepping, StepTable
from ssepld.theory import perron, spectrum, symmetry
from ssepld.theory.discrete import Steps
from ssepld.theory.finite_time import Propagator
from ssepld.theory.generator import Tilted
from ssepld.theory.solver import Question, Report, Row, Solver, as_finite_row

_UNLISTED = "list its states and jumps", "Use ssepld.estimate, which needs no list"
_LOST_VARIANCE = (
    "variance_rate is NaN at s={s}: the biased process forgets its state too slowly for double "
    "precision to give it. psi and mean_rate are not affected. Differences of mean_rate between "
    "biases give the variance averaged over that range."
)
#: States whose occupancies are held at once.
_BATCH = 256

Limit = perron.LongTime | Steps


def list_jumps(model: Model) -> JumpTable:
    """Give all of a model's jumps, or all of its steps."""
    if isinstance(model, Stepping):
        return model.step_table()
    return require(model, Jumping, *_UNLISTED, SolverError).jump_table()


class Listing:
    """A model's jump table, with the smaller one in which symmetric states are merged."""

    def __init__(self, model: Model, table: JumpTable | None = None) -> None:
        self.table = table or list_jumps(model)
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


class Diagonalisation(Solver):
    gives_profiles = True

    def __init__(self, model: Model, question: Question, listing: Listing | None = None) -> None:
        super().__init__(model, question)
        self.listing = listing or Listing(model)

    @staticmethod
    def refusal(model: Model, question: Question) -> str:
        can_list = isinstance(model, Jumping | Stepping)
        return "" if can_list else "needs a model that can list its states and jumps"

    def at(self, s: float, report: Report) -> Row:
        times = self.question.times
        row = self._long_time(s) if times is None else self._finite_times(s, times, report)
        if np.isnan(row["variance_rate"]).any():
            self.remark(s, _LOST_VARIANCE)
        return row

    def _finite_times(self, s: float, times: list[float], report: Report) -> Row:
        propagator, answers = Propagator(self.listing.tilted(s)), list[Any]()
        for time in times:
            if answers:
                report(len(answers) / len(times))
            answers.append(propagator.cumulants(time))
        return as_finite_row(answers)

    def _long_time(self, s: float) -> Row:
        listing, profiles = self.listing, self.question.profiles
        solution, states = (
            (listing.long_time if profiles else listing.limit)(s),
            listing.table.states,
        )
        row, p_ave = as_finite_row(solution.cumulants()), np.exp(listing.share(solution.log_ave))
        self.pressures.append((s, pressure_on(self.model, states, p_ave)))
        if profiles:
            chances = np.array([p_ave, np.exp(listing.share(solution.log_end))])
            measure = self.model.observable("occupancy").measure
            batches = (slice(at, at + _BATCH) for at in range(0, len(states), _BATCH))
            means: Any = sum(chances[:, each] @ measure(states[each]) for each in batches)
            row |= {"occupancy_ave": means[0], "occupancy_end": means[1]}
        return row
