"""A driven lattice or network, which can say where it jumps and how fast."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld import checks
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.base import Floats, Rows, require
from ssepld.models.counting import Counting
from ssepld.models.drivable import Confining, Limiting, Packing
from ssepld.models.driven.steered import Reweighted, SteeredOriginal
from ssepld.models.jumping import MAX_STATES, Exits, Jumping, JumpTable, StateIndex, fastest

#: Where h is right, E is ψ. It may miss by this share of the plain and the driven escape rate.
_MISFIT = 1e-3
#: Stationary states among which the slow ones are sought.
_SEARCHED = 16


class Jumps(NamedTuple):
    """The jumps out of one configuration, with an entry or a row for each."""

    #: The configurations that they lead to.
    targets: Any
    rates: Floats
    original_rates: Floats
    #: What they add to *A*.
    increments: Floats


class DrivenJumps(SteeredOriginal, Jumping):
    original: Jumping

    def _rates(self, rows: Rows) -> tuple[Exits, Floats]:
        """Give the original's jumps, and their driven rates."""
        drive, plain = self.drive, self.original.exits(rows)
        gains = drive.log_h(plain.reached) - drive.log_h(rows)[plain.source]
        if isinstance(drive.steering, Limiting):
            gains = drive.steering.limited(plain, gains, drive.s)
        return plain, plain.rate * np.exp(gains - drive.s * plain.increment)

    def growth(self, rows: Rows) -> Floats:
        plain, rates = self._rates(rows)
        return np.bincount(plain.source, rates - plain.rate, len(rows)) - self.s * plain.state_rate

    def jumps(self, configuration: Any) -> Jumps:
        """Give the jumps out of one configuration, with their rates here and in the original.

        A configuration is one value for each site, or the counts of a network as a list or a
        dictionary. If the model is exact, but its h is not so there, a warning says that.
        """
        instead = "Record a trajectory with ssepld.run"
        row = require(self.original, Packing, "read a configuration", instead).row_of(configuration)
        try:
            is_known = np.isfinite(self.drive.log_h(row[None])[0])
        except InputError:  # a list of states lacks it
            is_known = False
        if not is_known:
            raise InputError(
                f"configuration={configuration!r} is out of the driven process's reach, so it has "
                "no rates there. Give one that the process can visit."
            )
        plain, rates = self._rates(row[None])
        misfit = abs(self.growth(row[None])[0] - self.quality.psi)
        if self.is_exact and not misfit <= _MISFIT * (plain.escape[0] + rates.sum()):
            checks.warn(
                "These rates are not the exact ones: the driven process so seldom comes to this "
                f"configuration that method={self.method!r} has not resolved h there.",
                SsepldWarning,
            )
        return Jumps(self.configurations(plain.reached), rates, plain.rate, plain.increment)

    def exits(self, rows: Rows, most: int | None = None) -> Exits:
        plain, rates = self._rates(rows)
        escape, kept = np.bincount(plain.source, rates, len(rows)), np.flatnonzero(rates)
        kept = kept[fastest(plain.source[kept], rates[kept], most)]
        jumps = plain.source[kept], plain.reached[kept], rates[kept], plain.increment[kept]
        return Exits(*jumps, escape.astype(float), plain.state_rate)

    def jump_table(self, most: int = MAX_STATES) -> JumpTable:
        self.original.jump_table(most)  # it knows best when to give up
        return super().jump_table(most)

    def initial_states(self, most: int) -> tuple[Rows, Floats]:
        if len(self.drive.states) > most:
            raise self.too_many_states(most)
        return self.drive.states.copy(), self.drive.chances.copy()

    def log_initial(self, row: Rows) -> float:
        place = StateIndex(self.drive.states).find(row[None])
        chance = 0.0 if place is None else self.drive.chances[place[0]]
        return math.log(chance) if chance else -math.inf

    def slow_states(self, s: float) -> Rows:
        rows = self.drive.states[np.argsort(-self.drive.chances, kind="stable")[:_SEARCHED]]
        exits = self.exits(rows, 0)
        return rows[np.argsort(exits.escape + s * exits.state_rate, kind="stable")]

    def _reweighted(self, s: float) -> Reweighted:
        """Refuse a bias that would press the process against the end of its list of states."""
        steering, total = self.drive.steering, self.s + s
        if s and isinstance(steering, Confining) and isinstance(self.original, Counting):
            haunts = self.original.haunts(total)
            beyond = (np.isinf(steering.log_h(rows)).any() for rows in haunts.phases[:1])
            if haunts.runaway or any(beyond):
                raise InputError(
                    f"s={s:g} takes the driven process beyond the counts for which h was found. "
                    f"Use the original model at s={total:g}, which has the same biased paths."
                )
        return super()._reweighted(s)
