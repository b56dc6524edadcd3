"""The tilted generator of a model whose states can all be listed.

Entry (i, j) of the matrix M is the rate of the jumps from i to j, each multiplied by e^(−s·a) for
its increment a. From the diagonal we take the escape rate, and s times the rate at which *A* grows
in that state. Then Z(t) = ⟨e^(−sA)⟩ is p₀·e^(Mt)·1, for the initial distribution p₀.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import sparse

from ssepld.errors import SolverError
from ssepld.models.base import Floats
from ssepld.models.jumping import JumpTable

#: The relative error of a short sum of doubles.
ROUNDING = 4e-16
TOO_SLOW = "the biased process relaxes too slowly to resolve in double precision"
#: What to do instead, by the cause of a refusal.
FOR_SIZE = "Use a smaller model, or ssepld.estimate"
FOR_TIME = "Give a shorter t_obs, or none for the long-time limit"
FOR_PHASES = (
    "Two sets of states that hardly exchange grow almost equally fast here. Move s away from this "
    "value, solve each set alone, or give exact a t_obs"
)
_MAX_EXPONENT = 100.0


class Tilted:
    """M at one bias, kept as its diagonal and the list of jumps that change the state."""

    def __init__(self, table: JumpTable, s: float, checked: bool = True) -> None:
        exponent = -s * table.increment
        if checked and np.abs(exponent).max(initial=0) > _MAX_EXPONENT:
            raise SolverError(
                f"s={s:g} is too strong a bias to solve. "
                f"Keep |s| times the largest increment within {_MAX_EXPONENT:g}."
            )
        self.table, self.s, self.n = table, s, len(table.states)
        #: The tilted rate of every jump of the table.
        self.weight = table.rate * np.exp(exponent)
        moves, excess = table.source != table.target, table.rate * np.expm1(exponent)
        self.source, self.target = table.source[moves], table.target[moves]
        self.off_diagonal = self.weight[moves]
        self.diagonal = self.per_state(np.where(moves, -table.rate, excess)) - s * table.state_rate
        #: M·1, computed so that it keeps its precision as s → 0.
        self.row_sums = self.per_state(excess) - s * table.state_rate

    def further(self, step: float, centre: float = 0.0) -> Tilted:
        """Give M at the bias s + step, where the step feels each increment less ``centre``."""
        table, s = self.table, self.s + step
        increment = table.increment - (centre * step / s if centre else 0.0)
        return Tilted(dataclasses.replace(table, increment=increment), s, checked=False)

    def per_state(self, per_jump: Floats) -> Floats:
        """Add up a quantity over the jumps that leave each state."""
        return np.bincount(self.table.source, per_jump, self.n).astype(float)

    def matrix(self, shift: float = 0.0, log_scale: Floats | None = None) -> sparse.csr_array:
        """Give D⁻¹·M·D − shift, where D = diag(exp(log_scale))."""
        entries = self.off_diagonal
        if log_scale is not None:
            entries = entries * np.exp(log_scale[self.target] - log_scale[self.source])
        moves = sparse.csr_array((entries, (self.source, self.target)), (self.n, self.n))
        return (moves + sparse.diags_array(self.diagonal - shift)).tocsr()

    def derivatives(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Give the first two derivatives of M with respect to −s."""
        table = self.table
        first, second = (
            sparse.csr_array(
                (self.weight * table.increment**order, (table.source, table.target)),
                (self.n, self.n),
            )
            for order in (1, 2)
        )
        return (first + sparse.diags_array(table.state_rate, dtype=float)).tocsr(), second

    def out_of_reach(self, cause: str, advice: str = "") -> SolverError:
        """Give the error for an answer that cannot be trusted."""
        advice = advice or "Try a smaller model" + " or a weaker bias" * (self.s != 0)
        return SolverError(f"No exact answer at s={self.s:g}: {cause}. {advice}.")
