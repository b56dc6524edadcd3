"""The shape of the SSEP's automatic guide: ln h is a weighted sum of features of the ring.

The ideal h is the top eigenvector of the tilted generator. Two kinds of feature describe it well.

Pairs
    Σ_d J(d)·(number of particle pairs at distance d), with J piecewise linear. This is the same as
    Σ_n a_n·|δρ_n|², which Gaussian theory makes exact below λ_c and for λ < 0. At strong bias a J
    that is linear in d holds a compact cluster together in the right way.
Shape
    Above λ_c the ideal ln h grows like |δρ₁| rather than |δρ₁|², and it favours one profile. So
    we add other powers of |δρ₁|, and the next harmonics as seen from the centre of the cluster.

All features are unchanged by moving the cluster round the ring.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssepld.compiled import lanes
from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Rows
from ssepld.models.ssep import bits
from ssepld.models.ssep.observables import density_modes

_MODES = (1, 2, 3)
N_SHAPE = 4
_EVEN_KNOTS = 10


@dataclass(frozen=True)
class Features:
    """The features for one ring."""

    L: int
    N: int

    @cached_property
    def knots(self) -> Floats:
        """Distances at which J may bend: evenly spaced, and closer together near contact."""
        far = self.L // 2
        near = [d for d in (2, 3, 4, 6, 9, 14, 21, 32, 48, 72) if d < 1.5 * far / _EVEN_KNOTS + 2]
        even = np.linspace(0, far, _EVEN_KNOTS + 1).round()
        return np.unique(np.clip([1, *near, *even[even > 1.3 * near[-1]], far], 1, far))

    @cached_property
    def pair_basis(self) -> Floats:
        """One J(d) per row. The last knot has none, because the total number of pairs is fixed."""
        distances = np.arange(1, self.L // 2 + 1)
        peaks = np.eye(len(self.knots))[:-1]
        basis = np.array([np.interp(distances, self.knots, peak) for peak in peaks])
        return basis.reshape(len(peaks), len(distances))

    def _pairs(self, rows: Rows, couplings: Floats) -> Floats:
        sums = np.empty((len(couplings), len(rows)))
        _pair_sums(rows, self.L, bits.words_of(self.L), couplings, sums)
        return sums

    def _shape(self, rows: Rows, mixtures: Floats, sums: Floats) -> Floats:
        equilibrium = self.N * (self.L - self.N) / self.L / (self.L - 1)  # ⟨|δρ_n|²⟩ without bias
        _add_shape(density_modes(rows, self.L, _MODES), equilibrium, mixtures, sums)
        return sums

    def measure(self, rows: Rows) -> Floats:
        """Give each feature of each ring, one feature per row."""
        shape = self._shape(rows, np.eye(N_SHAPE), np.zeros((N_SHAPE, len(rows))))
        return np.concatenate([self._pairs(rows, self.pair_basis), shape])

    def combine(self, coefficients: Floats) -> LogGuide:
        """Give the function ln h = Σ coefficient·feature."""
        couplings = (coefficients[:-N_SHAPE, None] * self.pair_basis).sum(axis=0, keepdims=True)
        return LogGuide(self, couplings, coefficients[None, -N_SHAPE:].copy())


@dataclass(frozen=True)
class LogGuide:
    """ln h, with its coefficients frozen."""

    features: Features
    couplings: Floats
    mixture: Floats

    def __call__(self, rows: Rows) -> Floats:
        sums = self.features._pairs(rows, self.couplings)
        return self.features._shape(rows, self.mixture, sums)[0]


@kernel
def _pair_sums(rows: Rows, L: int, words: Any, couplings: Floats, sums: Floats) -> None:
    """Count the pairs at distance d as the overlap of the ring with itself turned by d sites."""
    n, top = len(rows), bits.top_site(L)
    for first in range(0, n, lanes.WIDTH):
        clones = lanes.lane_numbers(first, n)
        ring = lanes.gather_words(rows, clones, words)
        for which in range(len(couplings)):
            turned, total = ring, clones * 0.0
            for d in range(couplings.shape[1]):
                turned = bits.on_ring(bits.right_neighbours(turned, top), top)
                total += couplings[which, d] * lanes.popcount(ring & turned)
            lanes.scatter(sums[which], clones, total)


@kernel(error_model="numpy")
def _add_shape(modes: Any, equilibrium: float, mixtures: Floats, sums: Floats) -> None:
    for i in range(len(modes)):
        first = modes[i, 0]
        power = first.real**2 + first.imag**2
        # Softened, so that the centre of the cluster has no sway where there is no cluster.
        amplitude = math.sqrt(power + 2 * equilibrium)
        centre = first.conjugate() * (1 / amplitude)
        second = modes[i, 1] * centre * centre
        third = modes[i, 2] * centre * centre * centre
        shape = (amplitude, power * amplitude, second.real, third.real)
        for which in range(len(mixtures)):
            for feature in range(N_SHAPE):
                sums[which, i] += mixtures[which, feature] * shape[feature]
