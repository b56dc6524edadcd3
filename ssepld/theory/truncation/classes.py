"""The long-time limit of a truncated process, in which not every state need reach every other.

The states fall into classes that communicate, and a trajectory passes through finitely many. So ψ
is the greatest of their own, each with the jumps out of it as ends. An absorbing state is a class,
and so is what is left when a species has died out. Without a bias, the process simply ends up in a
class that it cannot leave.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Ints
from ssepld.models.jumping import JumpTable
from ssepld.theory.generator import Tilted
from ssepld.theory.perron import LongTime
from ssepld.theory.truncation.box import Truncated, with_ends

#: Classes whose ψ or mean rate differ by less than this share have the same.
_TIED = 1e-9


class Limit(NamedTuple):
    """The class that prevails: ψ, −ψ′ and ψ″, and p_ave over all the states."""

    cumulants: Floats
    p_ave: Floats
    members: Ints
    #: On the members alone.
    solution: LongTime


class Classes:
    def __init__(self, truncated: Truncated) -> None:
        self._table, self._lost = table, _ = truncated.table, truncated.lost
        n = len(table.states)
        graph = sparse.csr_array((np.ones(len(table.rate)), (table.source, table.target)), (n, n))
        self._count, self._of = csgraph.connected_components(graph, connection="strong")
        self._stays = self._of[table.source] == self._of[table.target]
        self._ends = self._lost + np.bincount(table.source, table.rate * ~self._stays, n)

    def _limit(self, number: int, s: float) -> Limit:
        table, inside = self._table, self._of == number
        members, place, kept = (
            np.flatnonzero(inside),
            inside.cumsum() - 1,
            inside[table.source] & self._stays,
        )
        own = JumpTable(
            table.states[members],
            np.full(len(members), 1 / len(members)),
            table.state_rate[members],
            place[table.source[kept]],
            place[table.target[kept]],
            table.rate[kept],
            table.increment[kept],
        )
        # A few counts make a grid, which is cheap to factorise and slow to iterate on.
        solution = LongTime(Tilted(with_ends(own, self._ends[members], s), s), factorise=True)
        cumulants, p_ave = np.array(solution.cumulants()), np.zeros(len(inside))
        p_ave[members] = solution.p_ave
        return Limit(cumulants, p_ave, members, solution)

    def _final(self) -> Ints:
        """Give the classes from which no other can be reached, leaving out corners of the box."""
        table, count = self._table, self._count
        sizes, at_walls = np.bincount(self._of), np.bincount(self._of, self._lost > 0)
        source, target = (self._of[ends[~self._stays]] for ends in (table.source, table.target))
        is_real = (2 * at_walls < sizes) | (sizes == sizes.max()) & (sizes > 1)
        is_real &= (sizes > 1) | ~np.isin(np.arange(count), source)
        backwards = sparse.csr_array((np.ones(len(source)), (target, source)), (count, count))
        if not len(real := np.flatnonzero(is_real)):
            return np.setdiff1d(np.arange(count), source)[:1]
        leads_there = np.isfinite(csgraph.dijkstra(backwards, indices=real, min_only=True))
        return np.setdiff1d(real, source[leads_there[target]])

    def _fastest_growing(self, s: float) -> list[Limit]:
        """No class grows faster than the best of its states does, so most need no solving."""
        table = self._table
        excess = np.where(
            self._stays, table.rate * np.expm1(np.minimum(-s * table.increment, 200)), 0
        )
        growth = (
            np.bincount(table.source, excess, len(self._of)) - self._ends - s * table.state_rate
        )
        bounds, best, found = np.full(self._count, -np.inf), -math.inf, []
        np.maximum.at(bounds, self._of, growth)
        sizes, seen = np.bincount(self._of), set()
        rates = np.bincount(self._of, table.state_rate)
        for number in np.argsort(-bounds, kind="stable"):
            if bounds[number] < best - _TIED * abs(best):
                break
            if sizes[number] > 1 or (bounds[number], rates[number]) not in seen:
                seen.add((bounds[number], rates[number]))
                found.append(self._limit(number, s))
                best = max(best, found[-1].cumulants[0])
        return [each for each in found if each.cumulants[0] >= best - _TIED * abs(best)]

    def limit(self, s: float) -> Limit:
        """Solve for the class that prevails. Several may, if they agree on the mean rate."""
        found = self._fastest_growing(s) if s else []
        for number in () if s else self._final():
            found.append(self._limit(number, s))
            if _differ(found[0], found[-1]):
                break
        if others := [each for each in found if _differ(found[0], each)]:
            raise SolverError(
                f"At s={s:g} there is no single long-time limit: chance decides between ends with "
                f"the mean rates {found[0].cumulants[1]:.6g} and {others[0].cumulants[1]:.6g}, "
                "neither of which leads to the other. Give exact a t_obs."
            )
        return found[0]


def _differ(one: Limit, other: Limit) -> bool:
    return not math.isclose(
        one.cumulants[1], other.cumulants[1], rel_tol=_TIED, abs_tol=1e-15 * _TIED
    )
