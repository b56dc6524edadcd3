"""The exact probability that *A* is beyond a value at a finite time.

A listed process makes a Poisson number of steps, each of which jumps or stays (uniformisation).
Given that number, the tail follows from a recursion in which nothing is ever subtracted. So a
chance of 10⁻¹⁰⁰ has as many digits as one of ½, provided that the Poisson series goes on until its
remainder is small beside the answer.

Counts
    The total is followed beside the state, in units of the increments.
Time integrals
    The tail is a polynomial in the level, between any two rates of the states. Its coefficients
    obey the recursion of Sericola (*Occupation times in Markov processes*, 2000).
Counts without a cap
    The list is cut off, and grows until the chance of leaving it is small beside the answer.
Linear diffusions
    If *A* is linear too, it is Gaussian.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy import linalg, sparse, special, stats

from ssepld import checks
from ssepld.errors import SolverError
from ssepld.models.base import Floats, Ints, Model
from ssepld.models.counting import Counting
from ssepld.models.diffusing import Diffusing
from ssepld.models.event import Event
from ssepld.models.functions.on_rows import probe_states
from ssepld.models.jumping import MAX_STATES, Jumping, JumpTable, search_outwards
from ssepld.models.jumps.span import ROUNDING, foregone, oriented
from ssepld.models.stepping import Stepping, StepTable
from ssepld.theory import symmetry

#: What is left out may be this share of the answer.
_PRECISION = 1e-8
#: Below this, terms of the answer may have underflowed.
_SMALLEST = 1e-280
#: Products in all, which take about a minute, and numbers in memory at once.
_MOST_WORK, _MOST_NUMBERS = 2e10, 3e7
#: One call of NumPy costs as much as so many products.
_CALL = 5e3
#: The increments must be multiples of a unit that is at least this share of the least of them.
_FINEST_UNIT = 1000
#: States in the first list of a model without a cap, which then doubles.
_FIRST_STATES = 32
#: Coefficients of a linear system that are this small beside the others are rounding errors.
_NEGLIGIBLE = 1e-9

#: For each number of steps: the tail at each level, and the work that it took.
Terms = Iterator[tuple[Floats, float]]


def _refusal(cause: str) -> SolverError:
    return SolverError(f"No exact tail: {cause}. Use ssepld.tail, which estimates it.")


def _in_units(increments: Floats) -> tuple[Ints, float]:
    """Write the increments as whole multiples of one unit."""
    sizes = np.unique(np.abs(increments[increments != 0]))
    if not len(sizes):
        return np.zeros(len(increments), np.int64), 1.0
    ratios = (Fraction(x).limit_denominator(_FINEST_UNIT) for x in sizes[:100] / sizes[0])
    unit = sizes[0] / min(math.lcm(*(ratio.denominator for ratio in ratios)), _FINEST_UNIT)
    whole = np.rint(increments / unit)
    if np.abs(whole).max() > _MOST_NUMBERS or not np.allclose(whole * unit, increments, 1e-12, 0):
        raise _refusal("the increments of A are not multiples of one unit, or of too fine a one")
    return whole.astype(np.int64), float(unit)


class _Steps:
    """A table as steps that come at a constant rate. A target of −1 lies outside the list."""

    def __init__(self, table: JumpTable, t_obs: float) -> None:
        self.table, self.t_obs, self.n = table, t_obs, len(table.states)
        escape = np.bincount(table.source, table.rate, self.n)
        self.speed = 1.0 if isinstance(table, StepTable) else max(escape.max(), 1 / t_obs)
        self._stay = 0 * escape if isinstance(table, StepTable) else 1 - escape / self.speed
        outside = table.target < 0
        self._leaving = np.bincount(table.source, table.rate * outside, self.n) / self.speed
        self.matrix = self._jumps(~outside) + sparse.diags_array(self._stay)

    def _jumps(self, chosen: np.ndarray) -> sparse.csr_array:
        table, chosen = self.table, chosen & (self.table.target >= 0)
        ends = table.source[chosen], table.target[chosen]
        return sparse.csr_array((table.rate[chosen] / self.speed, ends), (self.n, self.n))

    def counts(self, levels: Floats) -> Terms:
        """Follow the chances of each state and total. Totals that cannot fall are capped."""
        table = self.table
        whole, unit = _in_units(table.increment)
        drift = self.t_obs * table.state_rate[0]
        cuts = np.ceil((levels - drift - ROUNDING * (np.abs(levels) + abs(drift))) / unit)
        moves = {int(a): self._jumps(whole == a).T.tocsr() for a in np.unique(whole)}
        low, high = min([0, *moves]), max([0, *moves])
        joint, least = table.initial[:, None], 0
        while True:
            tails = np.append(joint.sum(axis=0)[::-1].cumsum()[::-1], 0.0)
            width = joint.shape[1]
            work = width * (len(table.rate) + (2 + len(moves)) * self.n) + _CALL * (4 + len(moves))
            yield tails[np.clip(cuts - least, 0, width).astype(int)], work
            if self.n * (width + high - low) > _MOST_NUMBERS:
                raise _refusal("there are too many pairs of a state and a total")
            after = np.zeros((self.n, width + high - low))
            after[:, -low : width - low] = self._stay[:, None] * joint
            for a, matrix in moves.items():
                after[:, a - low : a - low + width] += matrix @ joint
            joint, least = after, least + low
            if low == 0 and joint.shape[1] > (kept := int(max(cuts.max(), 0)) + 1):
                joint[:, kept - 1] += joint[:, kept:].sum(axis=1)
                joint = joint[:, :kept]
            elif high == 0 and (dropped := int(min(cuts.min(), 0)) - least) > 0:
                joint, least = joint[:, dropped:], least + dropped

    def integrals(self, levels: Floats) -> Terms:
        """Give Sericola's polynomials. ``b[h, k]`` belongs to the stretch above ``rates[h]``."""
        own, start = self.table.state_rate, self.table.initial
        rates, wanted = np.unique(own), levels / self.t_obs
        for rate in rates:  # a level that one state just meets has an atom
            wanted = np.where(np.abs(wanted - rate) <= ROUNDING * abs(rate), rate, wanted)
        if (m := len(rates) - 1) * self.n > _MOST_NUMBERS / 100:
            raise _refusal("the states have too many different rates of A")
        stretch = np.clip(np.searchsorted(rates, wanted) - 1, 0, m - 1)
        x = np.clip((wanted - rates[stretch]) / np.diff(rates)[stretch], 0, 1)
        lower, upper = rates[:-1, None], rates[1:, None]
        is_above = own >= upper
        far = np.where(is_above, own - lower, upper - own)
        carried, fresh = np.where(is_above, own - upper, lower - own) / far, (upper - lower) / far
        inside, b = np.ones(self.n), 1.0 * is_above[:, None, :]
        for n in itertools.count():
            bernstein = stats.binom.pmf(np.arange(n + 1), n, x[:, None])
            tails = np.where(
                wanted <= rates[0], start @ inside, ((b @ start)[stretch] * bernstein).sum(1)
            )
            work = m * (n + 1) * (len(self.table.rate) + 10 * self.n + _CALL) + 30 * _CALL
            yield np.where(wanted > rates[-1], 0.0, tails), work
            if 3 * b.size > _MOST_NUMBERS:
                raise _refusal("there are too many states, rates of A and jumps")
            inside = self.matrix @ inside
            moved = fresh[:, None] * (b.reshape(-1, self.n) @ self.matrix.T).reshape(b.shape)
            rising, falling = np.empty((2, m, n + 2, self.n))
            for h in range(m):
                rising[h, 0] = rising[h - 1, -1] if h else inside
                for k in range(n + 1):
                    rising[h, k + 1] = carried[h] * rising[h, k] + moved[h, k]
            for h in reversed(range(m)):
                falling[h, -1] = falling[h + 1, 0] if h + 1 < m else 0.0
                for k in reversed(range(n + 1)):
                    falling[h, k] = carried[h] * falling[h, k + 1] + moved[h, k]
            b = np.where(is_above[:, None], rising, falling)

    def tail(self, levels: Floats) -> tuple[Floats, float]:
        """Give the tail over the paths that stay in the list, and the chance of any other."""
        table, mean = self.table, self.speed * self.t_obs
        if np.ptp(table.state_rate) and table.increment.any():
            raise _refusal("A has both jumps and a time integral")
        too_long = _refusal(f"t_obs={self.t_obs:g} holds too many jumps for a list of this size")
        if mean * (len(table.rate) + _CALL) > _MOST_WORK:
            raise too_long
        terms = self.integrals(levels) if np.ptp(table.state_rate) else self.counts(levels)
        total, law, gone, lost, spent = 0 * levels, table.initial, 0.0, 0.0, 0.0
        for n, (tails, work) in enumerate(terms):
            if (spent := spent + work) > _MOST_WORK:
                break
            if isinstance(table, StepTable):
                if n == round(mean):
                    return tails, 0.0
                continue
            chance = math.exp(special.xlogy(n, mean) - mean - math.lgamma(n + 1))
            total, lost = total + chance * tails, lost + chance * gone
            if special.pdtrc(n, mean) <= _PRECISION * max(total.min(), lost, _SMALLEST):
                return total, lost
            gone, law = gone + float(law @ self._leaving), law @ self.matrix
        raise too_long


def _cut_off(model: Counting, most: int) -> JumpTable:
    """List the states nearest to the start. A jump to any other has the target −1."""
    first, chances = model.initial_states(most)
    pieces = [
        (rows, out.state_rate, out.source, target, out.rate, out.increment)
        for rows, out, target in search_outwards(model.lumped_exits, first, most)
    ]
    states, *columns = map(np.concatenate, zip(*pieces, strict=True))
    return JumpTable(states, np.pad(chances, (0, len(states) - len(first))), *columns)


def _tables(model: Model) -> Iterator[JumpTable]:
    """Give the model's list, or ever longer parts of it."""
    if isinstance(model, Counting):
        for doublings in range((MAX_STATES // _FIRST_STATES).bit_length()):
            yield _cut_off(model, _FIRST_STATES << doublings)
    elif isinstance(model, Stepping | Jumping):
        try:
            table = model.step_table() if isinstance(model, Stepping) else model.jump_table()
        except SolverError as error:
            raise _refusal(f"{model!r} has too many states to list") from error
        yield symmetry.merged(table, symmetry.orbits(model, table))
    else:
        raise _refusal(f"{model.name} cannot list its states and jumps")


def _listed(event: Event) -> Floats:
    for each in _tables(event.model):
        table, tails = oriented(each, event.sign), np.full(len(event.values), np.nan)
        if (table.target >= 0).all():
            tails = foregone(table, event.t_obs, event.levels)
        if not (wanted := np.isnan(tails)).any():
            return tails
        tails[wanted], lost = _Steps(table, event.t_obs).tail(event.levels[wanted])
        if lost > _PRECISION * max(least := tails[wanted].min(), _SMALLEST):
            continue
        if least < _SMALLEST:
            value = np.array(event.values)[wanted][tails[wanted].argmin()]
            raise _refusal(f"at {event.side}={value:g} it is below {_SMALLEST:g}, and may be 0")
        return np.minimum(tails, 1.0)
    raise _refusal("the counts spread over too many states")


def _gaussian(model: Diffusing, t_obs: float) -> tuple[float, float]:
    """Give the mean and the variance of *A*, which joins the coordinates beside a constant 1."""
    system = model.linear_system()
    if system is None or any(
        np.abs(curved).max() > _NEGLIGIBLE * np.abs(straight).max()
        for curved, straight in ((system.g2, system.g1), (system.c1, system.c0))
    ):
        raise _refusal(
            "a diffusion needs constant noise and current, and a linear drift and integrand"
        )
    n = len(system.centre)
    feeds = np.vstack([np.eye(n), system.c0, np.zeros(n)])
    drift = feeds @ np.column_stack([system.jacobian, np.zeros(n), system.force])
    drift[n] += [*system.g1, 0.0, system.g0]
    noise = feeds @ system.D @ feeds.T
    # Van Loan's block exponential holds for a short time, which is then doubled.
    doublings = max(0, math.ceil(math.log2(1 + 4 * t_obs * np.abs(system.jacobian).sum(1).max())))
    block = linalg.expm(np.block([[drift, noise], [0 * drift, -drift.T]]) * t_obs / 2**doublings)
    flow = block[: n + 2, : n + 2]
    covariance = block[: n + 2, n + 2 :] @ flow.T
    for _ in range(doublings):
        flow, covariance = flow @ flow, covariance + flow @ covariance @ flow.T
    start = (model.configurations(probe_states(model)[:1])[0] - system.centre) / system.widths
    mean, variance = float(flow[n] @ [*start, 0.0, 1.0]), float(covariance[n, n])
    if not (math.isfinite(mean) and 0 < variance < math.inf):
        raise _refusal("the variance of A is 0 or beyond the range of numbers")
    return mean, variance


@checks.known_keywords
def log_tail(event: Event) -> Floats:
    """Give the logarithm of the probability, for each of the event's values."""
    if isinstance(event.model, Diffusing):
        mean, variance = _gaussian(event.model, event.t_obs)
        return special.log_ndtr((event.sign * mean - event.levels) / math.sqrt(variance))
    with np.errstate(divide="ignore"):
        return np.log(_listed(event))
