"""Fit the automatic guide on short pilot runs, starting from theory.

The tilted generator W is symmetric, so its top eigenvector maximises ⟨h|W|h⟩/⟨h|h⟩. That quotient
is the mean, over states drawn from h², of the *local growth rate* (Wh)(C)/h(C), which is constant
for the ideal h. Each round of the fit

1. moves pilot rings towards h² by Metropolis steps, which take a particle to any hole and so relax
   far faster than the dynamics would;
2. takes a Newton step, D·δθ = Cov(features, local growth rate), where D is the mean of
   ½ Σ rate·Δfeature·Δfeature over the hops of the process that h would steer.

The same two matrices give the slowest relaxation time among the features, as the largest
eigenvalue of D⁻¹·Cov(features). The fit is a means of selection only: however poor it is, it
cannot change what a run converges to.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssepld.compiled.streams import derive_key
from ssepld.models.base import Floats, Guide, Ints, Rows, round_interval
from ssepld.models.ssep import bits
from ssepld.models.ssep.guide import N_SHAPE, Features, LogGuide

_PILOTS = 512
_SAMPLED_HOPS = 8192
_MOST_ROUNDS = 80
#: Rounds in a row whose steps must be short, and how many of the last of them are averaged.
_CALM_ROUNDS = 8
_AVERAGED_ROUNDS = 4
#: Longest step, as the standard deviation of the change in ln h.
_TRUST = 0.5
_CACHED = 64
#: Variance that the guide may add to the log-weights in one interval.
_WEIGHT_VARIANCE = 1.2

_fitted: OrderedDict[tuple[int, int, float], Guide] = OrderedDict()


def fit_guide(L: int, N: int, s: float, tick: Callable[[], None]) -> Guide | None:
    """Give the guide for one ring and bias. It is the same for every seed, so it is remembered."""
    if min(N, L - N) < 2:
        return None  # the escape rate is the same in every state: there is nothing to steer
    guide = _fitted.get((L, N, s))
    if guide is None:
        guide = _fitted[L, N, s] = _fit(L, N, s, tick)
        if len(_fitted) > _CACHED:
            _fitted.popitem(last=False)
    return guide


def _fit(L: int, N: int, s: float, tick: Callable[[], None]) -> Guide:
    features = Features(L, N)
    pilots = _Pilots(L, N, clustered=s * L**2 > _critical_bias(L, N), tick=tick)
    coefficients = _theory(features, s)
    pilots.relax(features.combine(coefficients), 3 * L)
    history: list[tuple[Floats, float, float]] = []
    states, calm = [], 0
    while calm < _CALM_ROUNDS and len(history) < _MOST_ROUNDS:
        pilots.relax(features.combine(coefficients), L // 2 + 4)
        moments = _measure(features, coefficients, pilots, s)
        step, cut_short = _newton_step(moments)
        coefficients, calm = coefficients + step, 0 if cut_short else calm + 1
        history.append((coefficients, _relaxation_time(moments), moments.noise))
        states.append(pilots.rows.copy())
    coefficients, tau, noise = (
        np.mean(part, axis=0) for part in zip(*history[-_AVERAGED_ROUNDS:], strict=True)
    )
    return Guide(
        "auto",
        features.combine(coefficients),
        # At very strong bias the pilots are frozen and show no time scale. None is below a hop's.
        relaxation_time=max(float(tau), 0.3 * math.exp(min(s, 0))),
        dt=round_interval(min(10.0, _WEIGHT_VARIANCE / max(noise, 1e-9))),
        typical_states=np.concatenate(states[-_AVERAGED_ROUNDS:]),
    )


def _critical_bias(L: int, N: int) -> float:
    return math.pi**2 * L**2 / (2 * N * (L - N))


def _theory(features: Features, s: float) -> Floats:
    """Give the first guess: Gaussian theory for the stable modes, plus a pull towards a cluster."""
    L, N = features.L, features.N
    modes = distances = np.arange(1, L // 2 + 1)
    # λ/(n²λ_c), with the lattice's own form of n² and of s.
    drive = (
        -math.expm1(-s) * L**2 / _critical_bias(L, N) / (L / np.pi * np.sin(np.pi * modes / L)) ** 2
    )
    drive = np.maximum(drive, -4 * N * (L - N) / L**2 / np.sin(np.pi * modes / L) ** 2)
    a = (1 - np.sqrt(1 - np.minimum(drive, 0.9))) * L**2 / (2 * N * (L - N))
    couplings = 2 / L * (a * np.cos(2 * np.pi * np.outer(distances, modes) / L)).sum(axis=1)
    if s * L**2 > _critical_bias(L, N):
        # Taking a particle one site away from a cluster costs a factor exp(−η), with cosh η = eˢ.
        eta, mix = math.acosh(math.exp(s)), _critical_bias(L, N) / (s * L**2)
        couplings = mix * couplings - math.sqrt(1 - mix) * eta / min(N, L - N) * distances
    at_knots = (couplings - couplings[-1])[features.knots[:-1].astype(int) - 1]
    return np.concatenate([at_knots, np.zeros(N_SHAPE)])


class _Pilots:
    """Independent rings, kept distributed as h²."""

    def __init__(self, L: int, N: int, clustered: bool, tick: Callable[[], None]) -> None:
        self.L, self.N, self.tick = L, N, tick
        self.rng = np.random.default_rng(derive_key("pilots", L, N))
        #: Each ring's sites: first those of its particles, then those of its holes.
        self.sites = np.tile(np.arange(L), (_PILOTS, 1))
        if not clustered:
            self.rng.permuted(self.sites, axis=1, out=self.sites)
        self.rows = bits.pack(np.argsort(self.sites, axis=1) < N)
        self.site_bits = bits.pack(np.eye(L, dtype=np.uint8))

    def relax(self, log_h: LogGuide, steps: int) -> None:
        everyone, current = np.arange(_PILOTS), log_h(self.rows)
        for _ in range(steps):
            self.tick()
            particle = self.rng.integers(0, self.N, _PILOTS)
            hole = self.rng.integers(self.N, self.L, _PILOTS)
            old, new = self.sites[everyone, particle], self.sites[everyone, hole]
            rows = self.rows ^ self.site_bits[old] ^ self.site_bits[new]
            proposed = log_h(rows)
            taken = np.flatnonzero(2 * (current - proposed) < self.rng.exponential(size=_PILOTS))
            self.rows[taken], current[taken] = rows[taken], proposed[taken]
            self.sites[taken, particle[taken]] = new[taken]
            self.sites[taken, hole[taken]] = old[taken]

    def neighbours(self) -> tuple[Ints, Rows]:
        """List every possible hop, as the ring that it starts from and the state it reaches."""
        sites = bits.unpack(self.rows, self.L)
        ring, bond = np.nonzero(sites != np.roll(sites, -1, axis=1))
        return ring, self.rows[ring] ^ self.site_bits[bond] ^ self.site_bits[(bond + 1) % self.L]


@dataclass(frozen=True)
class _Moments:
    covariance: Floats
    dirichlet: Floats
    gradient: Floats
    #: Rate at which the unsteered hops add variance to ln h.
    noise: float


def _measure(features: Features, coefficients: Floats, pilots: _Pilots, s: float) -> _Moments:
    # einsum rather than BLAS, whose sums depend on its number of threads.
    here = features.measure(pilots.rows)
    ring, reached = pilots.neighbours()
    log_h = features.combine(coefficients)
    gains = _in_blocks(log_h, reached, pilots.tick) - log_h(pilots.rows)[ring]
    rates = np.exp(gains - s)
    growth = np.bincount(ring, rates - 1, _PILOTS)
    some = np.sort(pilots.rng.permutation(len(ring))[:_SAMPLED_HOPS])
    steps = _in_blocks(features.measure, reached[some], pilots.tick) - here[:, ring[some]]
    hops_per_ring = len(ring) / _PILOTS
    here -= here.mean(axis=1, keepdims=True)
    return _Moments(
        covariance=np.einsum("fr,gr->fg", here, here) / _PILOTS,
        dirichlet=np.einsum("fh,gh->fg", steps * rates[some], steps)
        * hops_per_ring
        / len(some)
        / 2,
        gradient=np.einsum("fr,r->f", here, growth) / _PILOTS,
        noise=float((rates * gains**2).mean() * hops_per_ring),
    )


def _in_blocks(function: Callable[[Rows], Floats], rows: Rows, tick: Callable[[], None]) -> Floats:
    blocks = []
    for first in range(0, len(rows), 1024):
        tick()
        blocks.append(function(rows[first : first + 1024]))
    return np.concatenate(blocks, axis=-1)


def _whitening(dirichlet: Floats) -> Floats:
    """Give combinations of features for which D is the identity, leaving out redundant ones."""
    scale = np.sqrt(np.diag(dirichlet))
    scale = np.where(scale > 1e-7 * scale.max(), scale, np.inf)
    values, vectors = np.linalg.eigh(dirichlet / np.outer(scale, scale))
    kept = values > 1e-4
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def _newton_step(moments: _Moments) -> tuple[Floats, bool]:
    """Give a damped change of coefficients, and whether it was cut to let the pilots keep up."""
    basis = _whitening(moments.dirichlet)
    step = 0.7 * basis @ (basis.T @ moments.gradient)
    spread = math.sqrt(max(float(step @ moments.covariance @ step), 0.0))
    return step * _TRUST / max(spread, _TRUST), spread > _TRUST


def _relaxation_time(moments: _Moments) -> float:
    basis = _whitening(moments.dirichlet)
    return float(np.linalg.eigvalsh(basis.T @ moments.covariance @ basis).max())
