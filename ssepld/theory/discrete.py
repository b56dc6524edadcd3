"""The long-time limit in discrete time.

There ψ = ln ρ, for the top eigenvalue ρ of the tilted matrix Tᵢⱼ = Pᵢⱼ·e^(−s·aᵢⱼ). A process in
continuous time that makes the same steps at rate 1 has the tilted generator T − 1. So it has the
same eigenvectors, and the eigenvalue ρ − 1. It also has no period, which spares its solvers one.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ssepld.models.jumping import JumpTable
from ssepld.theory.generator import Tilted
from ssepld.theory.perron import LongTime

#: Below this, ρ has lost digits in ρ − 1.
_SMALL = 1e-2
#: Below this it has lost all of them, and tells only in which direction to go.
_LOST = 1e-12


class Steps:
    """The long-time limit of a table of steps, with the attributes of `LongTime`."""

    def __init__(self, table: JumpTable, s: float) -> None:
        #: Added to every increment, which multiplies T by a constant, to keep ρ from being small.
        self.offset = 0.0
        while True:
            shifted = dataclasses.replace(table, increment=table.increment + self.offset)
            self.at_rate_one = limit = LongTime(Tilted(shifted, s, checked=not self.offset))
            if (rho := 1 + limit.psi) > _SMALL:
                break
            self.offset += math.log(max(rho, _LOST)) / s
        self.table, self.tilted, self.rho = table, limit.tilted, rho
        self.psi = math.log1p(limit.psi) + s * self.offset
        self.log_h, self.log_ave, self.log_end = limit.log_h, limit.log_ave, limit.log_end
        self.p_ave, self.p_end = limit.p_ave, limit.p_end
        self.require_vectors = limit.require_vectors

    def cumulants(self) -> tuple[float, float, float]:
        """Give ψ, −ψ′ and ψ″. Centred increments do not feel that the steps' number is random."""
        limit, increment = self.at_rate_one, self.table.increment
        if np.ptp(increment) == 0:
            return self.psi, float(increment[0]), 0.0
        mean = limit.cumulants(self.offset)[1] / self.rho
        return self.psi, mean, limit.cumulants(mean + self.offset)[2] / self.rho
