"""The long-time limit of a process with high barriers, or with rates of very different sizes.

Ordinary linear algebra makes errors in proportion to the fastest rate, which can dwarf both ψ and
the rate of crossing a barrier. Here the tilted generator is never added up. For any guide h it is
the chain of the steered rates q, with the local growth rate E = Σ(q − w) − s·g in each state. So
λ − M is that chain killed at the rate λ − E, which `ssepld.models.chain.elimination` inverts entry
by entry. All that is left of rounding is the error of E, and E is small wherever the bias is weak.

That error is carried through to each answer, by perturbation theory.
"""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats
from ssepld.models.chain.elimination import Elimination, Growing, Times
from ssepld.theory import loops
from ssepld.theory.generator import ROUNDING, TOO_SLOW, Tilted

#: Factorisations in a search for ψ. About ten are usual, but each extends h by only 10¹⁵⁰.
_MOST_SHIFTS = 400
#: Solves with each factorisation, and with the last. They cost little beside it.
_SOLVES, _LAST_SOLVES = 4, 40
#: An entry this much smaller than the largest of its vector is close to underflow.
_SMALL = 1e-150
#: The search takes a better h as its guide if that makes the error of ψ this much smaller.
_WORTH_GUIDING = 0.01


class _Steered:
    """The process as one guide sees it."""

    def __init__(self, tilted: Tilted, log_h: Floats, exponent: Floats | None = None) -> None:
        """``exponent`` is ln(q/w) for each jump, if it is known better than from ``log_h``."""
        table, self.log_h = tilted.table, log_h
        if exponent is None:
            exponent = -tilted.s * table.increment + (log_h[table.target] - log_h[table.source])
        excess, bias = table.rate * np.expm1(exponent), tilted.s * table.state_rate
        self.rate = table.rate * np.exp(exponent)
        self.growth = tilted.per_state(excess) - bias
        #: The error of the growth rate. Its floor keeps every time within range.
        self.noise = ROUNDING * (tilted.per_state(np.abs(excess)) + np.abs(bias))
        self.noise += _SMALL * table.rate.max()


class Moments(NamedTuple):
    """The mean and the variance of *A* per unit time, with their errors."""

    mean: float
    variance: float
    #: The size of the terms that add up to the mean.
    terms: float
    mean_error: float
    variance_error: float


def _between(low: float, high: float, unit: float) -> float:
    """Halve a range: in its orders of magnitude, as long as it spans several."""
    return unit * math.sinh((math.asinh(low / unit) + math.asinh(high / unit)) / 2)


class Metastable:
    """ψ, h and p_ave by inverse iteration, with a shift that comes down to ψ from above."""

    def __init__(self, tilted: Tilted, guess: tuple[Floats, Floats, float] | None = None) -> None:
        """``guess`` holds rough values of ln h, p_ave and ψ. Raises RuntimeError on failure."""
        self.tilted, self._moves = tilted, tilted.table.source != tilted.table.target
        self._elimination = Elimination(tilted.n, tilted.source, tilted.target)
        self._shifts = iter(range(_MOST_SHIFTS))
        plain = _Steered(tilted, np.zeros(tilted.n))
        self.log_h, self.p_ave, self.psi = guess or (plain.log_h, np.ones(tilted.n), math.inf)
        guides, self.psi_error = [plain], math.inf
        while True:
            usable = (
                x for x in [*guides, _Steered(tilted, self.log_h)] if x.noise.max() < math.inf
            )
            best = min(usable, key=lambda each: self.p_ave @ each.noise)
            if self.p_ave @ best.noise >= _WORTH_GUIDING * self.psi_error:
                break
            guides = [each for each in guides if each is not best]
            is_first = math.isinf(self.psi_error)
            while not self._search(best):
                best = _Steered(tilted, self.log_h)
            if is_first and loops.can_cancel(table := tilted.table):
                x, cleared = loops.cleared(table, self.p_ave[table.source] * self.rate)
                guides.append(_Steered(tilted, -tilted.s * x, -tilted.s * cleared))

    def _search(self, steered: _Steered) -> bool:
        """Find ψ and its vectors. Gives False if h has left the range that this guide can hold.

        The elimination succeeds exactly if the shift is above ψ. Each success also bounds ψ on both
        sides (Collatz–Wielandt). Where those bounds close in slowly, we bisect as well.
        """
        growth, rate = steered.growth, steered.rate[self._moves]
        low, high = float(growth.min()), float(growth.max())
        h, p = np.ones(len(growth)), self.p_ave / self.p_ave.sum() + _SMALL
        noise = margin = float(p @ steered.noise)
        shift = min(high, max(low, self.psi + 1e4 * noise)) + margin
        for _ in self._shifts:
            try:
                times = self._elimination.times(rate, shift - growth)
                h, p, drop = self._iterate(times, h, p, _SOLVES)
            except Growing:
                margin *= 4 if shift >= high else 1
                low, shift = min(shift, high), high + margin
                continue
            noise = float(p * h @ steered.noise / (p @ h)) + ROUNDING * abs(shift)
            if close := drop.min() <= 100 * max(noise, margin):
                h, p, drop = self._iterate(times, h, p, _LAST_SOLVES)
            self.log_h, self.p_ave = steered.log_h + np.log(h), p * h / (p @ h)
            self.psi = float(np.clip(shift - self.p_ave @ drop, growth.min(), growth.max()))
            if h.min() < _SMALL:
                return False
            noise = float(self.p_ave @ steered.noise) + ROUNDING * abs(shift)
            if close and drop.max() <= 200 * noise:
                table, self.psi_error = (
                    self.tilted.table,
                    noise + float(self.p_ave @ drop) * ROUNDING,
                )
                self.rate = steered.rate * (h[table.target] / h[table.source])
                self._doubt = steered.noise + noise + np.abs(drop - self.p_ave @ drop)
                return True
            margin = 4 * noise + 16 * ROUNDING * drop.min()
            before, high, low = shift - low, shift - drop.min(), max(low, shift - drop.max())
            slow = high - low > max(0.1 * before, 100 * noise)
            shift = _between(low, high, 4 * noise) if slow else high + margin
        raise RuntimeError(TOO_SLOW)

    @staticmethod
    def _iterate(times: Times, h: Floats, p: Floats, most: int) -> tuple[Floats, Floats, Floats]:
        """Improve both vectors. Also gives, for each state, the shift less (M·h)ᵢ/hᵢ."""
        for _ in range(most):
            new_h, new_p = times.from_each(h), times.in_each(p)
            if not (np.isfinite(new_h).all() and np.isfinite(new_p).all()):
                raise Growing
            drop, old_p = h / new_h, p
            h, p = np.maximum(new_h / new_h.max(), _SMALL**2), new_p / new_p.sum()
            settled = np.ptp(drop) <= 1e-14 * drop.min() and np.allclose(p, old_p, 1e-14, 1e-300)
            if settled or h.min() < _SMALL:
                break
        return h, p, drop

    @cached_property
    def _until_return(self) -> tuple[Times, Floats]:
        """Give the times of the biased process until it is in its likeliest state, and the rest."""
        others = 1.0 * (np.arange(self.tilted.n) != np.argmax(self.p_ave))
        rate = self.rate[self._moves] * others[self.tilted.source]
        return self._elimination.times(rate, 1 - others), others

    @cached_property
    def vector_error(self) -> float:
        """Bound the relative error of h and p_ave: the error of E, over the time to forget."""
        try:
            times, others = self._until_return
        except Growing:
            return math.inf
        return float(np.nan_to_num(times.from_each(self._doubt * others).max(), nan=math.inf))

    def excess(self, drift: Floats) -> Floats:
        """Give what a drift adds up to from each state, until the process is in its likeliest."""
        times, others = self._until_return
        return times.from_each(drift * others)

    def moments(self, centre: float) -> Moments:
        """Give the moments with ``centre`` taken off every increment, each in its better form."""
        table = dataclasses.replace(
            self.tilted.table, increment=self.tilted.table.increment - centre
        )
        if math.isinf(self.vector_error):
            flux = self.p_ave[table.source] * self.rate
            terms = float(self.p_ave @ np.abs(table.state_rate) + flux @ np.abs(table.increment))
            return Moments(math.nan, math.nan, terms, math.inf, math.inf)
        tries = [self._moments(table.increment)]
        if loops.can_cancel(table):
            tries.append(
                self._moments(loops.cleared(table, self.p_ave[table.source] * self.rate)[1])
            )
        variance = min(tries, key=lambda each: each.variance_error)
        best = min(tries, key=lambda each: each.terms)
        return best._replace(variance=variance.variance, variance_error=variance.variance_error)

    def _moments(self, increment: Floats) -> Moments:
        (times, others), p, tilted = self._until_return, self.p_ave, self.tilted
        table, flow = tilted.table, self.rate * increment
        drift = table.state_rate + tilted.per_state(flow)
        mean = float(p @ drift)
        size = np.abs(table.state_rate) + tilted.per_state(np.abs(flow))
        # What is to come from each state, and what has been gained on the way to it.
        arriving, arriving_size = (
            np.bincount(table.target, p[table.source] * each, tilted.n).astype(float)
            for each in (flow, abs(flow))
        )
        arriving = (arriving + p * (table.state_rate - mean)) * others
        future, past = times.from_each((drift - mean) * others), times.in_each(arriving)
        past *= others
        direct = float(p @ tilted.per_state(flow * increment))
        terms = float(p @ size)
        slack = ROUNDING * (size + terms) * others
        arriving_slack = (
            ROUNDING * (arriving_size + p * (np.abs(table.state_rate) + terms)) * others
        )
        error = np.abs(past) @ slack + arriving_slack @ (np.abs(future) + times.from_each(slack))
        response = p * (future - p @ future) + past - p * past.sum()
        errors = float(np.abs(response) @ self._doubt), float(2 * error + ROUNDING * direct)
        return Moments(mean, direct + 2 * float(arriving @ future), terms, *errors)
