"""A network of large counts, in which rates are smooth functions and a guide is a slope.

At counts x, a guide with the slopes p makes weights grow at the rate

    H(x, p) = Σ w(x)·(e^(p·ν − sa) − 1) − s·g·x,

where a channel changes the counts by ν. The slopes that make H least are those under which the
counts do not drift. So L(x) = min H is the growth rate of trajectories that stay at x, and each
peak of L is a phase. For first-order reactions the peak gives ψ and the ideal guide exactly.
Otherwise it is a first guess, from which a fit starts and around which states are listed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats, Rows
from ssepld.models.jumps.tilt import MAX_TILT
from ssepld.models.reactions.kernels.network import Network

#: A count below this is as good as none, even beside a rate that grows as the cube of the largest.
_LEAST = 1e-40
#: Climbs and flows end at this count, beyond which a float no longer resolves one molecule well.
LARGEST = 1e13
#: Newton's steps at most. Each changes a logarithm by up to the second number.
_STEPS, _STRIDE = 100, 1.5
#: Halvings of a step that does not climb.
_HALVINGS = 8
#: A peak is found once no count moves by more than this share, a small part of √n for any n.
_SETTLED = 1e-5
#: Holds a slope that is free, as along a conserved number, or would be infinite. It is this share
#: of the curvature, so it matters only beside channels that are as much faster than others.
_TETHER = 1e-12
#: Steps of the rate equations. Each may multiply a count by about the second number.
_FLOW_STEPS, _FLOW_FACTOR = 300, 1.5


def _solve(matrix: Floats, right: Floats) -> Floats:
    """Solve a symmetric positive system whose rows differ widely in size."""
    scale = 1 / np.sqrt(np.diag(matrix) + 1e-300)
    scaled = matrix * scale * scale[:, None] + _TETHER * np.eye(len(scale))
    return (scale * np.linalg.solve(scaled, (scale * right.T).T).T).T


def _least(weights: Floats, vectors: Floats, pull: Floats | float, z: Floats) -> Floats:
    """Go from z to the least of Σ weights·e^(vectors·z) − pull·z."""
    tether = _TETHER * (weights @ vectors**2)
    for _ in range(_STEPS):
        terms = weights * np.exp(np.minimum(vectors @ z, 200.0))
        curvature = (vectors.T * terms) @ vectors + np.diag(tether)
        step = _solve(curvature, pull - terms @ vectors - tether * z)
        size = np.abs(vectors @ step)[weights > 0].max(initial=0.0)
        z = z + step * (_STRIDE / max(size, _STRIDE))
        if not size > _SETTLED:
            break
    return z


class Point(NamedTuple):
    """Counts, the slopes that hold the process there, and what follows from them."""

    x: Floats
    slopes: Floats
    #: L(x), and its gradient with respect to ln x.
    growth: float
    gradient: Floats
    #: By channel: the plain and the steered rate, and ∂ ln w/∂ ln x.
    rates: Floats
    steered: Floats
    orders: Floats


class MeanField:
    """The part of a network that can still change, once it is in the state ``origin``."""

    def __init__(self, network: Network, s: float, origin: Rows) -> None:
        from scipy.linalg import null_space

        self.network, self.origin = network, origin
        self.channels = np.flatnonzero(network.able_to_fire(origin[0]))
        change = network.change[self.channels]
        self.species = network.active[change[:, network.active].any(axis=0)]
        self.change = change[:, self.species].astype(float)
        self.first = origin[0, self.species].astype(float)
        self._tilts = np.minimum(-s * network.increment[self.channels], MAX_TILT)
        self._costs = s * network.weight[self.species]
        self._fixed_cost = s * network.state_rates(origin)[0] - self._costs @ self.first
        self._laws = null_space(self.change) if self.change.size else np.zeros((0, 0))
        self._orders = network.needs[self.channels][:, self.species].astype(float)
        self.by_function = np.isin(self.channels, list(network.functions))
        self._constants = network.constant[self.channels]
        for i in np.setdiff1d(np.flatnonzero(network.needs.any(axis=0)), self.species):
            needs = network.needs[self.channels, i].tolist()
            self._constants = self._constants * [
                float(math.perm(int(origin[0, i]), n)) for n in needs
            ]

    def whole(self, x: Floats) -> Floats:
        """Give the counts of all species."""
        counts = self.origin[0].astype(float)
        counts[self.species] = x
        return counts

    def _interpolated(self, x: Floats) -> tuple[Floats, Floats]:
        """Give rates and their gradients, from the corners of the simplex of states around x."""
        order, n = np.argsort(-(x % 1), kind="stable"), len(x)
        corners = np.tile(self.whole(np.floor(x)), (n + 1, 1))
        corners[1:, self.species[order]] += np.tri(n)
        rates = self.network.rates(corners.astype(np.uint64))[:, self.channels]
        shares = -np.diff(np.concatenate([[1.0], x[order] % 1, [0.0]]))
        return shares @ rates, np.diff(rates, axis=0)[np.argsort(order)].T

    def rates(self, x: Floats) -> tuple[Floats, Floats]:
        """Give w and ∂ ln w/∂ ln x. Mass action is averaged over Poisson's law, which gives kxⁿ."""
        rates, orders = self._constants * np.exp(self._orders @ np.log(x)), self._orders
        if self.by_function.any():
            between, gradient = self._interpolated(x)
            rates = np.where(self.by_function, between, rates)
            relative = gradient * x / np.maximum(between, 1e-300)[:, None]
            orders = np.where(self.by_function[:, None], relative * (between > 0)[:, None], orders)
        return rates, orders

    def conserving(self, x: Floats) -> Floats:
        """Scale counts so that each conserved number has its value."""
        x, laws = np.maximum(x, _LEAST), self._laws
        if laws.size:
            x = x * np.exp(laws @ _least(x, laws, self.first @ laws, np.zeros(laws.shape[1])))
        return np.clip(x, _LEAST, 100 * LARGEST)

    def at(self, x: Floats, slopes: Floats | None = None) -> Point:
        """Find the slopes that hold the process at x, starting from these."""
        rates, orders = self.rates(x)
        guess = np.zeros(len(x)) if slopes is None else slopes
        slopes = _least(rates * np.exp(self._tilts), self.change, 0.0, guess)
        return self._steered(x, slopes, rates, orders)

    def _steered(self, x: Floats, slopes: Floats, rates: Floats, orders: Floats) -> Point:
        gains = np.minimum(self.change @ slopes + self._tilts, 200.0)
        excess = rates * np.expm1(gains)
        growth = float(excess.sum() - self._costs @ x - self._fixed_cost)
        gradient = excess @ orders - self._costs * x
        return Point(x, slopes, growth, gradient, rates, rates * np.exp(gains), orders)

    def _uphill(self, at: Point) -> Floats:
        """Give Newton's step in ln x, turned round in the directions in which L is convex."""
        coupling = (self.change.T * at.steered) @ at.orders
        holding = coupling.T @ _solve((self.change.T * at.steered) @ self.change, coupling)
        direct = (at.orders.T * (at.steered - at.rates)) @ at.orders - np.diag(self._costs * at.x)
        scale = 1 / np.sqrt(
            np.diag(holding) + np.abs(np.diag(direct)) + np.abs(at.gradient) + 1e-300
        )
        free, gradient = np.eye(len(at.x)), scale * at.gradient
        if self._laws.size:
            across = self._laws * (scale * at.x)[:, None]
            free = np.linalg.qr(across, "complete")[0][:, across.shape[1] :]
            direct -= np.diag(across @ np.linalg.lstsq(across, gradient, rcond=None)[0] / scale)
        values, vectors = np.linalg.eigh(
            free.T @ ((direct - holding) * scale * scale[:, None]) @ free
        )
        vectors = free @ vectors
        return scale * (vectors @ (gradient @ vectors / (np.abs(values) + _TETHER)))

    def climb(self, x: Floats) -> Point:
        """Go up L to a peak, or until a count reaches `LARGEST`."""
        at = self.at(self.conserving(x))
        for _ in range(_STEPS if len(x) else 0):
            step = self._uphill(at)
            step[(at.x <= _LEAST) & (step < 0)] = 0.0
            size = np.abs(step).max()
            if not size > _SETTLED or at.x.max() > LARGEST:
                break
            shorter = (step * _STRIDE / max(size, _STRIDE) / 2**k for k in range(_HALVINGS))
            for trial in (np.clip(step, -_STRIDE, _STRIDE), *shorter):
                if (
                    new := self.at(self.conserving(at.x * np.exp(trial)), at.slopes)
                ).growth > at.growth:
                    at = new
                    break
            else:
                break
        return at

    def _jacobian(self, at: Point) -> Floats:
        return (self.change.T * at.steered) @ at.orders / at.x

    def relaxation_time(self, at: Point) -> float:
        """Give the slowest time scale of the steered rate equations, or 0 if they have none."""
        rates = np.sort(np.abs(np.linalg.eigvals(self._jacobian(at))))[self._laws.shape[1] :]
        rates = rates[rates > _TETHER * rates.max(initial=0.0)]
        return 1 / float(rates[0]) if len(rates) else 0.0

    def flow(self, x: Floats) -> Iterator[tuple[Point, Floats]]:
        """Follow the tilted rate equations roughly, unguided. Gives each point and its drift."""
        x, step = self.conserving(x), 0.0
        for _ in range(_FLOW_STEPS if len(x) else 0):
            at = self._steered(x, np.zeros(len(x)), *self.rates(x))
            drift, jacobian = at.steered @ self.change, self._jacobian(at)
            yield at, drift
            speed, growth = np.abs(drift / (x + 1)).max(), np.linalg.eigvals(jacobian).real.max()
            if (
                x.max() > LARGEST
                or not (np.abs(drift) > _TETHER * at.steered @ np.abs(self.change)).any()
            ):
                return
            # Implicit steps bear stiffness, but one that is too long turns growth into decay.
            step = min(4 * step or 0.1 / speed, 0.5 / max(growth, 1e-300))
            for _ in range(_STEPS):
                moved = x + np.linalg.solve(np.eye(len(x)) / step - jacobian, drift)
                if (np.abs(np.log(np.maximum(moved + 1, 1e-9) / (x + 1))) < _FLOW_FACTOR / 2).all():
                    break
                step /= 2
            x = self.conserving(np.maximum(moved, x / 100))

    def can_reach(self, x: Floats) -> bool:
        """Say whether channels that are open on the way add up to the large counts of x."""
        from scipy.optimize import linprog

        large = x > math.sqrt(x.max()) + 2 * self.first
        halfway = np.where(large, x / 2, np.clip(x, 0.5, self.first + 0.5))
        change = self.change[self.rates(halfway)[0] > 0]
        if not (len(change) and large.any()):
            return bool(len(change))
        return linprog(np.zeros(len(change)), -change.T, -1.0 * large).status == 0
