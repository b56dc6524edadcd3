"""Z(t) = p₀·e^(Mt)·1 and the first two cumulants of *A*, at any time.

This module chooses among the methods of `ssepld.theory.evolution` and `ssepld.theory.implicit`, and
checks what they give. Over many jumps, or once a weight has underflowed, it solves again with the
last digits of the rates changed and the smallest weights rounded up. Only what both solves agree on
is kept.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from functools import cached_property

import numpy as np

from ssepld.errors import InputError, SolverError
from ssepld.models.base import Floats
from ssepld.theory import jets, loops
from ssepld.theory.evolution import UNDERFLOW, Evolution, Unsettled
from ssepld.theory.generator import FOR_TIME, ROUNDING, Tilted
from ssepld.theory.implicit import Implicit

#: Rough seconds for which a method is simply used, and beyond which it is not tried.
_QUICK, _BEARABLE = 1.0, 60.0
#: Over fewer jumps than this, rounding errors cannot add up to much.
_FEW_JUMPS = 1e4
#: The two solves must agree to this share.
_AGREEMENT = 1e-6
#: A variance this much smaller than the square of the mean has lost digits beside it.
_NEARLY_SURE = 1e-6
#: An answer of 0 is known only to the rounding of its terms. So many roundings may add up.
_ROUNDINGS = 1e3


class _Solve:
    """One way of writing the problem: as it is, or with the increments of loops cleared."""

    def __init__(self, tilted: Tilted, shifted: bool, again: bool) -> None:
        table = tilted.table
        potential, increment = np.zeros(tilted.n), table.increment
        if shifted:
            potential, increment = loops.cleared(table, loops.round_trips(table))
        noise = again * 2 * ROUNDING * np.random.default_rng(0).uniform(-1, 1, len(table.rate))
        table = dataclasses.replace(table, increment=increment, rate=table.rate * (1 + noise))
        self.evolution = Evolution(Tilted(table, tilted.s), again * UNDERFLOW)
        self._end = np.array([tilted.s * potential, -potential, 0 * potential])
        law = np.zeros((3, tilted.n, 1))
        law[0, :, 0] = table.initial
        self._law, self._start = jets.weighted(law, -self._end)

    @cached_property
    def _implicit(self) -> Implicit:
        return Implicit(self.evolution)

    def _ended(self, law: Floats, total: Floats) -> Floats:
        return (self._start + total + jets.weighted(law, self._end)[1])[:, 0]

    def log_z(self, time: float, patient: bool) -> Floats:
        """Give the jet of ln Z by the first method that suits, or else by a slow one."""
        evolution, law = self.evolution, self._law
        stepping, squaring = evolution.seconds(time)
        if patient and not squaring < min(stepping, _BEARABLE):
            return self._ended(*evolution.by_stepping(law, time, _BEARABLE))
        if patient or squaring < min(stepping, _QUICK):
            return self._ended(*evolution.by_squaring(law, time))
        with contextlib.suppress(Unsettled):
            seconds = 2 * stepping if stepping < _QUICK else _QUICK / 4
            return self._ended(*evolution.by_stepping(law, time, seconds))
        if not evolution.in_steps:
            with contextlib.suppress(RuntimeError):
                return self._start[:, 0] + self._implicit.log_z(law, self._end, time, self.floors)
        raise Unsettled

    def floors(self, total: Floats) -> Floats:
        """Give the errors of this jet of ln Z that are too small to tell from 0."""
        table, s = self.evolution.tilted.table, abs(self.evolution.tilted.s)
        size, flows = np.ptp(self._end[1]), 0.0
        if loops.can_cancel(table):
            # A current at equilibrium is 0 only to the rounding of the flows that make its noise.
            size += np.ptp(table.increment)
            flows = np.nan_to_num(abs(total[2])) / np.ptp(table.increment)
        terms = np.array([s * (size + flows), size + flows, size**2])
        if self.evolution.in_steps:  # each step takes the square of its mean off the variance
            terms[2] += abs(total[1]) * np.abs(table.increment).max() / _ROUNDINGS * 10
        return _ROUNDINGS * ROUNDING * terms + 1e30 * UNDERFLOW


class Propagator:
    """Gives the cumulants under one tilted generator, from the model's initial distribution."""

    def __init__(self, tilted: Tilted) -> None:
        self.tilted = tilted
        self._solves: dict[tuple[bool, bool], _Solve] = {}

    def _solve(self, shifted: bool, again: bool) -> _Solve:
        if (shifted, again) not in self._solves:
            self._solves[shifted, again] = _Solve(self.tilted, shifted, again)
        return self._solves[shifted, again]

    def _checked(self, time: float, shifted: bool, patient: bool) -> Floats:
        """Give the jet of ln Z, with NaN for each order that cannot be trusted."""
        solve = self._solve(shifted, False)
        total = solve.log_z(time, patient)
        if solve.evolution.speed * time < _FEW_JUMPS and not solve.evolution.underflowed:
            return total
        change = np.abs(self._solve(shifted, True).log_z(time, patient) - total)
        allowed = _AGREEMENT * np.abs(total) + solve.floors(total)
        return np.where(change <= allowed, total, np.nan)

    def _centred_variance(self, time: float, mean: float, variance: float) -> float:
        """In discrete time, take the usual increment off every step: that moves no variance."""
        table = self.tilted.table
        if not (centre := table.increment[np.abs(table.increment - mean).argmin()]):
            return variance
        centred = dataclasses.replace(table, increment=table.increment - centre)
        with contextlib.suppress(SolverError):
            return Propagator(Tilted(centred, self.tilted.s)).cumulants(time)[2]
        return math.nan

    def cumulants(self, time: float) -> tuple[float, float, float]:
        """Give ln Z, and the mean and variance of *A* under the bias, each divided by the time.

        The variance is NaN if it alone cannot be trusted.
        """
        tilted, total, cause = self.tilted, np.full(3, np.nan), ""
        with np.errstate(all="ignore"):
            evolution = self._solve(False, False).evolution
            if evolution.in_steps and time % 1:
                raise InputError(f"t_obs={time:g} is not a whole number of steps. Round it.")
            if not evolution.speed * time < 1e100:
                raise tilted.out_of_reach(f"t_obs={time:g} is too long", FOR_TIME)
            tries = [(False, False), (True, False)][: 1 + loops.can_cancel(tilted.table)]
            for shifted, patient in tries:
                try:
                    total = np.where(np.isnan(total), self._checked(time, shifted, patient), total)
                except Unsettled:
                    tries += [(shifted, True)] * (not patient)
                    cause = f"t_obs={time:g} is too long for so many states that relax so slowly"
                except SolverError:  # the shifted increments are too large for this bias
                    pass
                if not np.isnan(total[: 2 if tries[-1][1] else 3]).any():
                    break
        if not np.isfinite(total[:2]).all():
            if not cause and evolution.underflowed and tilted.s:
                cause = "the weights span too many orders of magnitude"
                raise tilted.out_of_reach(cause, "Try a weaker bias, or a shorter t_obs")
            cause = cause or f"rounding errors add up over t_obs={time:g}"
            raise tilted.out_of_reach(cause, FOR_TIME)
        psi, mean, half_variance = total / time
        if evolution.in_steps and not half_variance > _NEARLY_SURE * mean**2:
            half_variance = self._centred_variance(time, mean, 2 * half_variance) / 2
        return psi + 0.0, mean, 2 * np.maximum(half_variance, 0.0)
