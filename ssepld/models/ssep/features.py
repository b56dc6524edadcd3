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
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ssepld.models.base import Floats, Rows
from ssepld.models.features import Steering, Survey, TailoredFeatures
from ssepld.models.ssep import bits, shape
from ssepld.models.ssep.observables import density_modes
from ssepld.models.ssep.shape import MODES, N_SHAPE
from ssepld.models.ssep.steered import Field, SteeredDynamics

if TYPE_CHECKING:
    from ssepld.models.ssep.model import SSEP

#: Evenly spaced knots in each variant, and closer ones near contact.
_EVEN_KNOTS = (10, 13)
_NEAR_KNOTS = (2, 3, 4, 6, 9, 14, 21, 32, 48, 72)
#: A ring longer than this rehearses on a third of its length, where a relaxation costs 1/27 as
#: much. That ring must still have enough particles and holes, and a cluster's edge, which is
#: about 1/√s wide, must still span a few of its sites.
_REHEARSE_ABOVE, _FEWEST_PARTICLES, _STRONGEST_REHEARSAL = 100, 4, 0.1
#: Beyond this s, a cluster's edges are only a few sites wide.
_SHARP_EDGES = 0.1
#: A frozen field pins a cluster, and the rare clone that moves all the same earns a huge weight.
#: So few particles, beyond this s, move as a whole too often, and are guided by selection alone.
_SMALL_CLUSTER, _SMALL_CLUSTER_BIAS = 4, 1.0
#: The place of |δρ₁|³ among the features, and the multiple of λ_c from which it is fitted. Where
#: pilots see only small waves its sign is left to chance, and the wrong one makes a wave run away.
_CUBE, _CUBE_FROM = 1 - N_SHAPE, 1.2


def _knots(L: int, variant: int) -> Floats:
    """Give the distances at which J may bend."""
    far, count = L // 2, _EVEN_KNOTS[variant]
    near = [d for d in _NEAR_KNOTS if d < 1.5 * far / count + 2]
    even = np.linspace(0, far, count + 1).round()
    return np.unique(np.clip([1, *near, *even[even > 1.3 * near[-1]], far], 1, far))


def _sums(ring: shape.Ring, couplings: Floats, mixtures: Floats, rows: Rows) -> Floats:
    """Give, for each ring, every coupling's sum over pairs plus that mixture of shapes."""
    sums = np.empty((len(couplings), len(rows)))
    shape.pair_sums(rows, ring.L, bits.words_of(ring.L), couplings, sums)
    shape.add_shape(ring, density_modes(rows, ring.L, MODES).view(float), mixtures, sums)
    return sums


def _log_h(ring: shape.Ring, coupling: Floats, mixture: Floats, rows: Rows) -> Floats:
    return _sums(ring, coupling[None], mixture[None], rows)[0]


class PairsAndShape(TailoredFeatures):
    """The features for one ring: first those of the pairs, then those of the shape."""

    def __init__(self, model: SSEP, variant: int) -> None:
        L, N = model.L, model.N
        self.model, self._knots = model, _knots(L, variant)
        self._distances = np.arange(1, L // 2 + 1)
        # The last knot has no feature, because the total number of pairs is fixed.
        peaks = np.eye(len(self._knots))[:-1]
        self._basis = np.array([np.interp(self._distances, self._knots, peak) for peak in peaks])
        self.size = len(peaks) + N_SHAPE
        self.setup_seconds = self.busy_seconds = 4e-7 + 15e-9 * L
        waves = np.exp(-2j * np.pi * np.outer(np.arange(L + 1), MODES) / L) / math.sqrt(L)
        hop = np.diff(waves, axis=0).view(float).T.copy()
        self._ring = shape.Ring(L, N * (L - N) / L / (L - 1), hop)
        self._critical_s = math.pi**2 / (2 * N * (L - N))

    def _coupling(self, theta: Floats) -> Floats:
        return np.interp(self._distances, self._knots, [*theta[:-N_SHAPE], 0.0])

    def _theta(self, coupling: Floats, mixture: Floats) -> Floats:
        at_knots = (coupling - coupling[-1])[self._knots[:-1].astype(int) - 1]
        return np.concatenate([at_knots, mixture])

    def log_h(self, theta: Floats) -> Callable[[Rows], Floats]:
        return partial(_log_h, self._ring, self._coupling(theta), theta[-N_SHAPE:].copy())

    def steered(self, theta: Floats, s: float, pace: float) -> SteeredDynamics:
        L, N = self.model.L, self.model.N
        if min(N, L - N) <= _SMALL_CLUSTER and s > _SMALL_CLUSTER_BIAS:
            theta = np.zeros_like(theta)
        bends = shape.bends_of(self._coupling(theta)[None], L, smooth=s < _SHARP_EDGES)
        return SteeredDynamics(Field(self._ring, bends, theta[-N_SHAPE:].copy(), s))

    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        L, n_pairs = self.model.L, len(self._basis)
        couplings = np.pad(self._basis, ((0, N_SHAPE), (0, 0)))
        values = _sums(self._ring, couplings, np.eye(self.size, N_SHAPE, -n_pairs), rows).T
        drift, mobility = np.zeros((len(rows), self.size)), np.zeros(self.size)
        bends, totals = shape.bends_of(self._basis, L, smooth=False), np.zeros((3, len(rows)))
        modes = density_modes(rows, L, MODES).view(float)
        shape.survey(self._ring, bends, theta, s, rows, modes, weights, drift, mobility, totals)
        return Survey(values, drift, mobility, *totals)

    def free(self, s: float) -> Floats:
        free = np.ones(self.size)
        free[_CUBE] = s >= _CUBE_FROM * self._critical_s
        return free

    def first_guess(self, s: float) -> tuple[Floats, Rows, float]:
        """Take Gaussian theory for the stable modes, and add a pull towards a cluster."""
        L, N, modes = self.model.L, self.model.N, self._distances
        # λ/(n²λ_c), with the lattice's own form of n² and of s.
        sines = np.sin(np.pi * modes / L) ** 2
        drive = -math.expm1(-s) / self._critical_s / ((L / np.pi) ** 2 * sines)
        drive = np.maximum(drive, -4 * N * (L - N) / L**2 / sines)
        a = (1 - np.sqrt(1 - np.minimum(drive, 0.9))) * L**2 / (2 * N * (L - N))
        waves = np.cos(2 * np.pi * np.outer(self._distances, modes) / L)
        coupling = 2 / L * (a * waves).sum(axis=1)
        states = np.zeros((64, self.model.n_words), np.uint64)
        if s > self._critical_s:
            # Taking a particle one site from a cluster costs a factor exp(−η), with cosh η = eˢ.
            eta, mix = math.acosh(math.exp(s)), self._critical_s / s
            coupling = mix * coupling - math.sqrt(1 - mix) * eta / min(N, L - N) * self._distances
            states[:], tau = self.model.slow_states(s), 0.5 + 0.5 / s
        else:
            self.model.start(states, np.arange(len(states)), 0)
            tau = L**2 / (8 * math.pi**2) * math.exp(min(s, 0)) / math.sqrt(1 - min(drive[0], 0.7))
        return self._theta(coupling, np.zeros(N_SHAPE)), states, tau

    def longest_interval(self, s: float) -> float:
        return 0.55 if s > _SHARP_EDGES else 1.5 if s > self._critical_s else math.inf

    def rehearsal(self, s: float) -> tuple[SSEP, float] | None:
        L, N = self.model.L, self.model.N
        for shorter in (L // 3, L // 2) if L > _REHEARSE_ABOVE else ():
            fewer, stronger = round(N * shorter / L), s * (L / shorter) ** 2
            resolved = abs(stronger) <= _STRONGEST_REHEARSAL
            if resolved and min(fewer, shorter - fewer) >= _FEWEST_PARTICLES:
                return type(self.model)(shorter, fewer), stronger
        return None

    def enlarge(self, small: Steering, states: Rows) -> tuple[Floats, Rows, float]:
        """At fixed λ, ln h is L times a function of the profile, and time scales as L²."""
        assert isinstance(small.features, PairsAndShape)
        L, N, shorter = self.model.L, self.model.N, small.features.model.L
        theirs = small.features._coupling(small.theta)
        # Its slope goes on below their first site. A level stretch there would make E very noisy.
        theirs = np.insert(theirs, 0, 2 * theirs[0] - theirs[1])
        coupling = np.interp(self._distances * shorter / L, np.arange(len(theirs)), theirs)
        theta = self._theta(coupling, small.theta[-N_SHAPE:]) * shorter / L
        # Stretch each ring, and stir it locally: the N sites that were fullest nearby are filled.
        random = np.random.default_rng(L)
        sources = np.arange(L) * shorter / L + random.normal(0.0, 1.0, (len(states), L))
        stretched = np.take_along_axis(
            bits.unpack(states, shorter), np.floor(sources).astype(int) % shorter, axis=1
        )
        ranks = np.argsort(np.argsort(random.random(sources.shape) - stretched, axis=1), axis=1)
        return theta, bits.pack(ranks < N), small.relaxation_time * (L / shorter) ** 2
