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

import numpy as np

from ssepld.models.base import Dynamics, Floats, Model, Rows
from ssepld.models.drivable import Freezing
from ssepld.models.ssep.kernels import bits, shape
from ssepld.models.ssep.kernels.observables import density_modes
from ssepld.models.ssep.kernels.shape import MODES, N_SHAPE
from ssepld.models.ssep.kernels.start import scatter_particles
from ssepld.models.ssep.kernels.steered import Field, SteeredDynamics
from ssepld.models.ssep.kernels.tally import with_counters
from ssepld.models.ssep.kernels.unfrozen import Unfrozen
from ssepld.models.steerable import (
    FeatureSettings,
    FitOther,
    FittedSteering,
    Start,
    Survey,
)

#: Evenly spaced knots in each variant, and closer ones near contact.
_EVEN_KNOTS = (10, 13)
_NEAR_KNOTS = (2, 3, 4, 6, 9, 14, 21, 32, 48, 72)
#: A ring longer than this starts from the guide of one with a third of its length, where a
#: relaxation costs 1/27 as much.
_WARM_START_ABOVE = 100
#: That ring must still have this many particles and holes.
_FEWEST_PARTICLES = 4
#: And a cluster's edge, which is about 1/√s wide, must still span a few of its sites.
_STRONGEST_WARM_START = 0.1
#: Its guide is nearly right already, and the pilots are so few that a step is mostly noise. So the
#: fit takes this share of each step, and a round may change τ by this factor.
_WARM_DAMPING = 0.2
_WARM_RELAXATION_STEP = 1.2
#: Theory gives τ to about this factor, so a round that changes it by more shows only noise.
_RELAXATION_STEP = 2.0
#: Rings in a start from theory.
_FIRST_STATES = 64
#: Half of τ is about as long as a frozen field still pushes the right way. Once a cluster has
#: formed, its rare moves earn huge weights beyond the second, or with sharp edges the first.
_INTERVAL = 0.55
_CLUSTER_INTERVAL = 1.5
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


class PairsAndShape(Freezing):
    """The features for one ring: first those of the pairs, then those of the shape."""

    def __init__(
        self,
        L: int,
        N: int,
        variant: int,
        make: Callable[[int, int], Model],
        factors: Floats | None = None,
    ) -> None:
        """``make`` gives the model of any other L and N. ``factors`` are for `with_counters`."""
        self._factors = factors
        self.L, self.N, self._make, self._knots = L, N, make, _knots(L, variant)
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

    def steered(self, theta: Floats, s: float, jump_rate: float) -> Dynamics:
        L, N = self.L, self.N
        if min(N, L - N) <= _SMALL_CLUSTER and s > _SMALL_CLUSTER_BIAS:
            theta = np.zeros_like(theta)
        bends = shape.bends_of(self._coupling(theta)[None], L, smooth=s < _SHARP_EDGES)
        field = Field(self._ring, bends, theta[-N_SHAPE:].copy(), s)
        return with_counters(SteeredDynamics(field), self._factors)

    def unfrozen(self, theta: Floats, jump_rate: float) -> Unfrozen:
        return Unfrozen(self._ring, self._coupling(theta), theta[-N_SHAPE:].copy(), jump_rate)

    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        L, n_pairs = self.L, len(self._basis)
        couplings = np.pad(self._basis, ((0, N_SHAPE), (0, 0)))
        values = _sums(self._ring, couplings, np.eye(self.size, N_SHAPE, -n_pairs), rows).T
        drift, mobility = np.zeros((len(rows), self.size)), np.zeros(self.size)
        bends, totals = shape.bends_of(self._basis, L, smooth=False), np.zeros((3, len(rows)))
        modes = density_modes(rows, L, MODES).view(float)
        shape.survey(self._ring, bends, theta, s, rows, modes, weights, drift, mobility, totals)
        return Survey(values, drift, mobility, *totals)

    def held(self, s: float) -> list[int]:
        return [] if s >= _CUBE_FROM * self._critical_s else [_CUBE]

    def settings(self, s: float) -> FeatureSettings:
        """These features hold the slow modes and forbid no hop, so the fit's τ can be relied on."""
        clustered = _CLUSTER_INTERVAL if s > self._critical_s else math.inf
        return FeatureSettings(
            fewest_pilots=16,  # every ring informs every one of these few features
            perturbed_share=0.0,
            longest_pilot_interval=math.inf,
            shortest_interval=_INTERVAL,
            longest_interval=_INTERVAL if s > _SHARP_EDGES else clustered,
            measure_relaxation=False,
            first_softening=0.0,
            second_softening=0.0,
            population_thrift=3.0,
            lean_start=True,
            selection_saving=5.0,  # the vector kernel then needs only a few more clones
        )

    def starts(self, s: float, key: int, fit_other: FitOther) -> list[Start]:
        """Theory knows the one phase, so one start is enough."""
        if shorter := self._shorter_ring(s):
            guess = self._enlarged(*fit_other(*shorter))
            return [Start("theory", *guess, _WARM_RELAXATION_STEP, _WARM_DAMPING)]
        return [Start("theory", *self._from_theory(s), _RELAXATION_STEP)]

    def _from_theory(self, s: float) -> tuple[Floats, Rows, float]:
        """Take Gaussian theory for the stable modes, and add a pull towards a cluster."""
        L, N, modes = self.L, self.N, self._distances
        # λ/(n²λ_c), with the lattice's own form of n² and of s.
        sines = np.sin(np.pi * modes / L) ** 2
        drive = -math.expm1(-s) / self._critical_s / ((L / np.pi) ** 2 * sines)
        drive = np.maximum(drive, -4 * N * (L - N) / L**2 / sines)
        a = (1 - np.sqrt(1 - np.minimum(drive, 0.9))) * L**2 / (2 * N * (L - N))
        waves = np.cos(2 * np.pi * np.outer(self._distances, modes) / L)
        coupling = 2 / L * (a * waves).sum(axis=1)
        states = np.zeros((_FIRST_STATES, len(bits.words_of(L))), np.uint64)
        if s > self._critical_s:
            # Taking a particle one site from a cluster costs a factor exp(−η), with cosh η = eˢ.
            eta, mix = math.acosh(math.exp(s)), self._critical_s / s
            coupling = mix * coupling - math.sqrt(1 - mix) * eta / min(N, L - N) * self._distances
            states[:], tau = bits.pack(np.arange(L)[None] < N), 0.5 + 0.5 / s
        else:
            scatter_particles(states, np.arange(len(states)), np.uint64(0), L, N)
            tau = L**2 / (8 * math.pi**2) * math.exp(min(s, 0)) / math.sqrt(1 - min(drive[0], 0.7))
        return self._theta(coupling, np.zeros(N_SHAPE)), states, tau

    def _shorter_ring(self, s: float) -> tuple[Model, float] | None:
        """Give a ring and a bias at the same λ, whose guide is a better first guess than theory."""
        L, N = self.L, self.N
        for shorter in (L // 3, L // 2) if L > _WARM_START_ABOVE else ():
            fewer, stronger = round(N * shorter / L), s * (L / shorter) ** 2
            resolved = abs(stronger) <= _STRONGEST_WARM_START
            if resolved and min(fewer, shorter - fewer) >= _FEWEST_PARTICLES:
                return self._make(shorter, fewer), stronger
        return None

    def _enlarged(self, small: FittedSteering, states: Rows) -> tuple[Floats, Rows, float]:
        """At fixed λ, ln h is L times a function of the profile, and time scales as L²."""
        assert isinstance(small.features, PairsAndShape)
        L, N, shorter = self.L, self.N, small.features.L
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
