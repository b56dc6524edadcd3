"""A diffusion whose drift and current are linear, and whose integrand is quadratic.

With constant noise its ideal guide is Gaussian: ln h = b·y + ½·yᵀHy. Asking for a constant local
growth rate gives Riccati's equation for H, and a linear one for b. The guide of any diffusion
begins from the nearest such system.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats

#: Rates that are smaller than the largest by this factor cannot be told from 0.
_NEUTRAL = 1e-7


class Gaussian(NamedTuple):
    """The biased process of a linear system, in its own scaled coordinates."""

    slope: Floats
    curvature: Floats
    psi: float
    mean_rate: float
    #: Of p_ave.
    mean: Floats
    covariance: Floats
    #: Whether p_end = p_ave/h has a finite sum. If not, the end of a path outweighs all the rest.
    normalisable: bool


@dataclass(frozen=True)
class LinearSystem:
    """In the coordinates y = (x − centre)/widths."""

    centre: Floats
    widths: Floats
    #: The drift is force + jacobian·y, and D is the covariance of the noise.
    force: Floats
    jacobian: Floats
    D: Floats
    #: The integrand is g0 + g1·y + ½·yᵀ·g2·y, and the current is c0 + c1·y.
    g0: float
    g1: Floats
    g2: Floats
    c0: Floats
    c1: Floats
    #: Its rows span directions along which h must not change.
    free: Floats

    @cached_property
    def _held(self) -> Floats:
        """An orthonormal basis of the directions that are not free, and that something feels."""
        from scipy.linalg import null_space, orth

        basis = null_space(self.free) if len(self.free) else np.eye(len(self.centre))
        parts = self.jacobian, self.c1, np.vstack([self.g2, self.g1])
        felt = np.vstack([part / (np.abs(part).max() or 1.0) for part in parts]) @ basis
        return basis @ orth(felt.T, _NEUTRAL**1.5) if felt.size else basis

    @cached_property
    def slowest_rate(self) -> float:
        """The least rate of decay without bias. It is 0 unless every mode that is held decays."""
        rates = -np.linalg.eigvals(self._held.T @ self.jacobian @ self._held)
        least = rates.real.min(initial=np.inf)
        return float(least) if least > _NEUTRAL * np.abs(rates).max(initial=0) else 0.0

    def _curvature(self, s: float) -> Floats | None:
        from scipy.linalg import matrix_balance, schur

        held, tilt, n = self._held, -s * self.c1, self._held.shape[1]
        if not n:
            return np.zeros_like(self.D)
        drift = self.jacobian + self.D @ tilt
        cost = self.jacobian.T @ tilt + tilt.T @ drift - s * self.g2
        drift, noise, cost = (held.T @ each @ held for each in (drift, self.D, cost))
        hamiltonian = np.block([[drift, noise], [-cost, -drift.T]])
        balanced, (scales, _) = matrix_balance(hamiltonian, permute=False, separate=True)
        margin = _NEUTRAL * np.abs(balanced).max()
        _, vectors, stable = schur(balanced, sort=lambda real, imaginary: real < -margin)
        if stable != n:
            return None
        vectors = scales[:, None] * vectors[:, :n]
        curvature = np.linalg.solve(vectors[:n].T, vectors[n:].T)
        return held @ (curvature + curvature.T) @ held.T / 2

    def biased(self, s: float) -> Gaussian | None:
        """Give the process at bias s, or None if no Gaussian guide holds it."""
        try:
            curvature = self._curvature(s)
            return None if curvature is None else self._complete(s, curvature)
        except np.linalg.LinAlgError:
            return None

    def _complete(self, s: float, curvature: Floats) -> Gaussian:
        from scipy.linalg import solve_continuous_lyapunov

        held, push = self._held, curvature - s * self.c1
        steered = self.jacobian + self.D @ push
        inner = held.T @ steered @ held
        source = s * self.g1 - push.T @ self.force + s * steered.T @ self.c0
        slope = held @ np.linalg.solve(inner.T, held.T @ source)
        level = slope - s * self.c0
        velocity = self.force + self.D @ level
        psi = (self.force + velocity) @ level / 2 + (self.D * push).sum() / 2 - s * self.g0
        mean, covariance = -held @ np.linalg.solve(inner, held.T @ velocity), 0 * self.D
        if inner.size:
            covariance = held @ solve_continuous_lyapunov(inner, -held.T @ self.D @ held) @ held.T
        rate = self.g0 + (self.g1 + self.g2 @ mean / 2) @ mean + (self.D * self.c1).sum() / 2
        rate += (self.c0 + self.c1 @ mean) @ (velocity + steered @ mean)
        rate += ((self.g2 / 2 + self.c1.T @ steered) * covariance).sum()
        normalisable = np.linalg.eigvals(covariance @ curvature).real.min() > _NEUTRAL - 1
        return Gaussian(slope, curvature, psi, float(rate), mean, covariance, bool(normalisable))
