"""The Bethe ansatz for the activity of the SSEP on a ring.

The tilted generator is an XXZ spin chain of anisotropy Δ = eˢ. Its top eigenvalue follows from N
real roots y₁ < … < y_N, placed symmetrically about 0, which solve

    L·θ(y_j) = Σ_{l≠j} sign(j − l)·f(|y_j − y_l|).

The phases θ and f are hyperbolic for s > 0, where cosh η = eˢ, and trigonometric for s < 0, where
cos γ = eˢ. For s > 0 neighbouring roots lie more than η apart, and above λ_c the excess is
exponentially small. So the unknowns are the logarithms of these excesses, called gaps here, and
double precision is enough for any ring.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Model
from ssepld.theory.solver import Question, Report, Row, Solver, as_finite_row

MAX_BIAS = 100.0
#: For analytic F, Im F(x + iε)/ε is F′(x) to rounding error, with no difference taken.
_EPSILON = 1e-30
#: A smaller gap matters only through its logarithm, which is kept apart.
_SMALLEST_GAP = 1e-200

Numbers = NDArray[Any]


def _bose(x: Numbers) -> Numbers:
    """Give 1/(e²ˣ − 1) without overflow."""
    return -np.exp(-2 * x) / np.expm1(-2 * x)


class _Hyperbolic:
    """The phases for s > 0. ``f`` takes the distance between two roots, less ``spacing``."""

    def __init__(self, s: complex) -> None:
        self.spacing = self.eta = np.arcsinh(np.sqrt(np.expm1(2 * s)))

    def theta(self, y: Numbers) -> Numbers:
        """Give ln[cosh(y + η/2) / cosh(y − η/2)] for y > 0."""
        return np.log1p(-np.expm1(self.eta) * np.expm1(-2 * y) / (1 + np.exp(self.eta - 2 * y)))

    def theta_slope(self, y: Numbers) -> Numbers:
        return np.tanh(y + self.eta / 2) - np.tanh(y - self.eta / 2)

    def f(self, excess: Numbers) -> Numbers:
        """Give ln[sinh(excess + 2η) / sinh(excess)]."""
        return 2 * self.eta + np.log1p(-np.expm1(-4 * self.eta) * _bose(excess))

    def f_slope(self, excess: Numbers) -> Numbers:
        return 2 * (_bose(excess + 2 * self.eta) - _bose(excess))

    def psi(self, y: Numbers, gaps: Numbers) -> Any:
        """Give −tanh η·Σ θ′(y_j), telescoped so that nothing cancels at strong bias."""
        upper, lower = np.tanh(y + self.eta / 2), np.tanh(y - self.eta / 2)
        inside = np.sum(np.tanh(gaps) * (1 - lower[1:] * upper[:-1]))
        return np.tanh(self.eta) * (inside - 2 * upper[-1])


class _Trigonometric:
    """The phases for s < 0, which are those above at η = iγ."""

    spacing = 0.0

    def __init__(self, s: complex) -> None:
        self.tan = np.sqrt(np.expm1(-2 * s))
        self.tan_half = np.sqrt(np.tanh(-s / 2))

    def theta(self, y: Numbers) -> Numbers:
        return 2 * np.arctan(self.tan_half * np.tanh(y))

    def theta_slope(self, y: Numbers) -> Numbers:
        return 2 * self.tan_half / (np.cosh(y) ** 2 + (self.tan_half * np.sinh(y)) ** 2)

    def f(self, excess: Numbers) -> Numbers:
        return 2 * np.arctan(self.tan / np.tanh(excess))

    def f_slope(self, excess: Numbers) -> Numbers:
        return -2 * self.tan / (np.sinh(excess) ** 2 + (self.tan * np.cosh(excess)) ** 2)

    def psi(self, y: Numbers, gaps: Numbers) -> Any:
        return self.tan * np.sum(self.theta_slope(y))


def _phases(s: complex) -> _Hyperbolic | _Trigonometric:
    return _Hyperbolic(s) if s.real > 0 else _Trigonometric(s)


class _Ring:
    """The equations of the positive roots, for 2 ≤ N ≤ L/2. ``u`` holds ln of the distinct gaps."""

    def __init__(self, L: int, N: int) -> None:
        from scipy.linalg import eigvalsh_tridiagonal

        self.L, self.N, self.n = L, N, N // 2
        self.positive = np.arange(N - self.n, N)
        self.mirror = np.minimum(np.arange(N - 1), np.arange(N - 1)[::-1])
        self.sign = np.sign(self.positive[:, None] - np.arange(N))
        self.gap_below = self.sign[:, :-1] > 0
        # As s → 0, tanh y tends to the zeros of a Jacobi polynomial. Its values can overflow, so
        # they are found as the eigenvalues of its recurrence.
        k, twice = np.arange(1, N), L - 2 * N
        couplings = np.sqrt(k * (k + twice) / ((2 * k + twice) ** 2 - 1))
        zeros = eigvalsh_tridiagonal(np.zeros(N), couplings)
        self.unbiased = np.log(np.diff(np.arctanh(zeros)))[: self.n]

    def _place(self, u: Numbers, spacing: Any) -> tuple[Numbers, Numbers, Numbers]:
        """Give the roots, their gaps, and each positive root's excess distance to every root."""
        gaps = np.exp(u)[self.mirror] + _SMALLEST_GAP
        y = np.concatenate([[0], np.cumsum(gaps + spacing)])
        y -= y[-1] / 2
        j, row = self.positive, np.arange(self.n)
        excess = self.sign * (y[j, None] - y) - spacing
        excess[row, j] = 1  # any finite value: its sign is 0
        excess[row, j - 1] = gaps[j - 1]
        excess[row[:-1], j[:-1] + 1] = gaps[j[:-1]]
        return y, gaps, excess

    def _residual(self, u: Numbers, s: complex) -> Numbers:
        phases, j = _phases(s), self.positive
        y, gaps, excess = self._place(u, phases.spacing)
        # What f = −ln(gap) + … loses by the floor under the gaps.
        lost = np.append(np.log(gaps) - u[self.mirror], 0)
        scattering = np.sum(self.sign * phases.f(excess), axis=1) + lost[j - 1] - lost[j]
        return self.L * phases.theta(y[j]) - scattering

    def _jacobian(self, u: Floats, s: float) -> Floats:
        phases = _phases(s)
        y, gaps, excess = self._place(u, phases.spacing)
        # Widening a gap moves the roots on either side by ±½, and parts every pair that spans it.
        drive = self.L * phases.theta_slope(y[self.positive])[:, None] / 2
        slope = phases.f_slope(excess)
        below = np.cumsum(slope, axis=1)[:, :-1]
        above = np.cumsum(slope[:, ::-1], axis=1)[:, -2::-1]
        by_gap = np.where(self.gap_below, drive - below, above - drive) * gaps
        folded = by_gap[:, : self.n].copy()
        folded[:, : self.N - 1 - self.n] += by_gap[:, : self.n - 1 : -1]
        return folded

    def solve(self, s: float, u: Floats) -> Floats:
        """Find the roots by Newton's method from ``u``."""
        for _ in range(200):
            step = np.linalg.solve(self._jacobian(u, s), -self._residual(u, s))
            if np.all(np.abs(step) <= 1e-9 * (1 + np.abs(u))):
                return u + step
            if s > 0:  # the equations are linear in the logarithm of a tiny gap, not of a wide one
                u = np.minimum(u + step, np.maximum(u, self.unbiased - 3) + 1)
            else:
                u = u + step / max(1, 2 * np.abs(step).max())
        raise SolverError(
            f"The Bethe equations did not converge for L={self.L} at s={s:g}. "
            "Try a smaller ring or a weaker bias, or use mft for the limit of large rings."
        )

    def psi(self, u: Numbers, s: complex) -> Any:
        phases = _phases(s)
        return phases.psi(*self._place(u, phases.spacing)[:2])

    def slopes(self, u: Floats, s: float) -> tuple[Floats, float]:
        """Give du/ds and dψ/ds at a solution, by implicit differentiation."""
        shifted = complex(s, _EPSILON)
        pull = self._residual(u.astype(complex), shifted).imag / _EPSILON
        tangent = np.linalg.solve(self._jacobian(u, s), -pull)
        return tangent, self.psi(u + 1j * _EPSILON * tangent, shifted).imag / _EPSILON

    @functools.cached_property
    def weak_bias(self) -> Chebyshev:
        """ψ/s as a polynomial on |λ| ≤ 1, exact to rounding because ψ is analytic far beyond."""

        def ratio(values: Floats) -> Numbers:
            return np.array([self.psi(self.solve(s, self.unbiased), s) / s for s in values])

        return Chebyshev.interpolate(ratio, 11, domain=[-(self.L**-2), self.L**-2])


_ring = functools.lru_cache(maxsize=8)(_Ring)


def cumulants(L: int, N: int, s: float) -> tuple[float, float, float]:
    """Give ψ, −ψ′ and ψ″ for N particles on L sites."""
    N = min(N, L - N)  # holes hop as particles do
    if N == 0:
        return 0.0, 0.0, 0.0
    if abs(s) > MAX_BIAS:
        raise SolverError(f"s={s:g} is too strong a bias to solve. Keep |s| within {MAX_BIAS:g}.")
    if N == 1:
        return 2 * math.expm1(-s), 2 * math.exp(-s), 2 * math.exp(-s)
    ring = _ring(L, N)
    if abs(s) * L**2 < 0.5:  # η = √(2s) is singular at 0, though ψ is not
        g, slope, curvature = (ring.weak_bias.deriv(order)(s) for order in range(3))
        return s * g + 0.0, -g - s * slope, 2 * slope + s * curvature
    u = ring.solve(s, ring.unbiased)
    tangent, slope = ring.slopes(u, s)
    # ψ″ is a fourth-order difference of the analytic ψ′, good to about eight digits.
    h = 2e-4 * min(abs(s), 1)
    a, b, c, d = (
        ring.slopes(ring.solve(s + shift, u + shift * tangent), s + shift)[1]
        for shift in (-2 * h, -h, h, 2 * h)
    )
    return ring.psi(u, s), -slope, (8 * (c - b) - (d - a)) / (12 * h)


class Bethe(Solver):
    @staticmethod
    def refusal(model: Model, question: Question) -> str:
        integrable = model.description.built_in == "SSEP" and question.times is None
        return "" if integrable else "solves only the SSEP, and only without t_obs"

    def at(self, s: float, report: Report) -> Row:
        L, N = (int(self.model.parameters[name]) for name in ("L", "N"))
        return as_finite_row(cumulants(L, N, s))
