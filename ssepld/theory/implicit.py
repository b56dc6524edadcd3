"""Follow a large, stiff chain through a long time, in steps that may each hold countless jumps.

(1 − Mt/k)⁻ᵏ tends to e^(Mt), with an error that is a series in 1/k however large M is. So we take
ever more steps, and extrapolate. Each step is a solve with `ssepld.models.chain.elimination`, which
is accurate entry by entry. The error is least if ln Z hardly grows, so its mean growth is taken off
the diagonal of M.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ssepld.models.base import Floats
from ssepld.models.chain import graph
from ssepld.models.chain.elimination import Elimination
from ssepld.theory import jets
from ssepld.theory.evolution import Evolution, Unsettled
from ssepld.theory.generator import ROUNDING, Tilted
from ssepld.theory.perron import LongTime

_FEWEST_STEPS, _MOST_STEPS = 8, 4096
#: Estimates that one extrapolation uses. More would amplify rounding errors.
_ORDER = 6
#: Two successive extrapolations must agree to this share.
_TOLERANCE = 1e-8
#: From this many steps on, extrapolations that come no closer are held apart by rounding.
_MANY_STEPS = 512
#: A step's length times the error of ψ must stay below this.
_RESOLUTION = 1e-5

#: Gives the errors that do not matter, from the jet of ln Z.
Floors = Callable[[Floats], Floats]


def _fastest_growth(tilted: Tilted) -> tuple[float, float, LongTime | None]:
    """Give the top eigenvalue and its error, and the long-time limit if there is one."""
    table, s = tilted.table, tilted.s
    classes = graph.communicating_classes(tilted.n, table.source, table.target)
    if not classes.any():
        limit = LongTime(tilted)
        return limit.psi, limit.psi_error, limit
    if s == 0:
        return 0.0, 0.0, None
    sizes = np.bincount(classes)
    found = [(psi, ROUNDING * abs(psi)) for psi in tilted.diagonal[sizes[classes] == 1]]
    # To the states of one class, leaving it is one more cost of being there.
    leak = tilted.per_state(table.rate * (classes[table.source] != classes[table.target]))
    leaky = dataclasses.replace(table, state_rate=table.state_rate + leak / s)
    for each in np.flatnonzero(sizes > 1):
        limit = LongTime(Tilted(graph.among(leaky, np.flatnonzero(classes == each)), s))
        found.append((limit.psi, limit.psi_error))
    return *max(found), None


class Implicit:
    """Implicit steps under one tilted generator. Raises RuntimeError if that is out of reach."""

    def __init__(self, evolution: Evolution) -> None:
        self._evolution, tilted = evolution, evolution.tilted
        self._elimination = Elimination(tilted.n, tilted.source, tilted.target)
        self._top, self._top_error, self._limit = _fastest_growth(tilted)

    def _follow(self, law: Floats, end: Floats, time: float, steps: int, rate: Floats) -> Floats:
        """Give ln Z after so many steps, with the jet ``rate`` taken off the diagonal."""
        evolution, duration = self._evolution, time / steps
        excess = evolution.row_sums - rate[:, None]
        times = self._elimination.times(evolution.tilted.off_diagonal, 1 / duration - excess[0])
        _, first, second = evolution.matrices
        law, total = law[:, :, 0], time * rate
        for _ in range(steps):
            p0 = times.in_each(law[0] / duration)
            p1 = times.in_each(law[1] / duration + first @ p0 - rate[1] * p0)
            p2 = times.in_each(law[2] / duration + first @ p1 - rate[1] * p1 + second @ p0)
            law, mass = jets.normalised(new := np.array([p0, p1, p2]))
            law = evolution.watched(law)
            gained = duration * jets.times(new, excess).sum(axis=1)
            is_precise = duration * (p0 @ np.abs(excess[0])) < 1
            total = total + jets.log(mass, gained if is_precise else None)
        return total + jets.weighted(law[:, :, None], end)[1][:, 0]

    def log_z(self, law: Floats, end: Floats, time: float, floors: Floors) -> Floats:
        """Give the jet of ln Z, with the final state weighted by the exponential of ``end``.

        An order that does not converge is NaN.
        """
        if time * self._top_error > _RESOLUTION * _FEWEST_STEPS:
            return self._beyond(law, end, time, floors)
        rate = np.array([self._top if abs(self._top) * time > 1 else 0.0, 0.0, 0.0])
        for _ in range(3):
            old, rough = (
                rate[:2].copy(),
                self._follow(law, end, time, self._fewest(rate, time), rate),
            )
            rate[:2] = rough[:2] / time
            if (np.abs(rate[:2] - old) * time <= [0.1, math.sqrt(abs(rough[2]))]).all():
                break
        steps, settled = self._fewest(rate, time), np.zeros(3, bool)
        row: list[Floats] = []
        result, change = np.full(3, np.nan), np.full(3, np.inf)
        while steps <= _MOST_STEPS and not settled.all():
            above, row = row, [self._follow(law, end, time, steps, rate)]
            for order, coarse in enumerate(above[: _ORDER - 1], 1):
                row.append(row[-1] + (row[-1] - coarse) / (2**order - 1))
            if len(above) > 1:
                before, change = change, np.abs(row[-1] - above[-1])
                agreed = ~settled & (change <= _TOLERANCE * np.abs(row[-1]) + floors(row[-1]))
                result[agreed], settled = row[-1][agreed], settled | agreed
                if steps >= _MANY_STEPS and not (change < before / 2)[~settled].any():
                    break
            steps *= 2
        if not settled[:2].all():
            raise Unsettled
        return result

    def _fewest(self, rate: Floats, time: float) -> int:
        """A step must be short beside the growth of any state, however rare it still is."""
        if not (ahead := 4 * (self._top - rate[0]) * time) < _MOST_STEPS / 4:
            raise Unsettled
        return max(_FEWEST_STEPS, math.ceil(ahead))

    def _beyond(self, law: Floats, end: Floats, time: float, floors: Floors) -> Floats:
        """Go on at the long-time rates, if an earlier time has reached them."""
        if self._limit is None:
            raise Unsettled
        early = 0.1 * _RESOLUTION / self._top_error
        rates = np.array(self._limit.cumulants()) * [1, 1, 0.5]
        total = self.log_z(law, end, early, floors)
        arrived = np.abs(total - early * rates) <= 1e-4 * np.abs(total)
        if not arrived[:2].all():
            raise Unsettled
        return np.where(arrived, total + (time - early) * rates, np.nan)
