"""Exact tails that `theory.exact_tail` cannot give, by inverting Z along a line."""

import itertools
import math

import numpy as np
from scipy import integrate, linalg, optimize


def inverted(log_z, value, thetas):
    """Give ln P(A ≥ value), or ln P(A ≤ value) if ``thetas`` are negative, for a smooth density.

    ``log_z(θ)`` is ln⟨exp(θA)⟩ for complex θ. The line meets the saddle between ``thetas``.
    """

    def exponent(theta):
        return log_z(complex(theta)) - theta * value - np.log(complex(theta * np.sign(thetas[0])))

    saddle = optimize.minimize_scalar(
        lambda x: exponent(x).real, bounds=sorted(thetas), options={"xatol": 1e-7}
    ).x
    peak, nudge = exponent(saddle).real, 1e-3 * abs(saddle)
    width = nudge / math.sqrt(2 * (peak - exponent(saddle + 1j * nudge).real))

    def integrand(y):
        return np.exp(exponent(saddle + 1j * y * width) - peak).real

    edges = [0, 2, 4, 8, 16]
    while abs(np.exp(exponent(saddle + 1j * edges[-1] * width) - peak)) > 1e-7:
        edges.append(2 * edges[-1])
    parts = (
        integrate.quad(integrand, *ends, epsabs=1e-6, limit=400)[0]
        for ends in itertools.pairwise(edges)
    )
    return peak + math.log(sum(parts) * width / math.pi)


def squared_area(t):
    """Give ln Z of ∫x² dt for dx = −x dt + dW from 0, and the θ at which it diverges."""

    def log_z(theta):
        omega = np.sqrt(1 - 2 * theta)
        ends = (1 + 1 / omega) / 2 + (1 - 1 / omega) / 2 * np.exp(-2 * omega * t)
        return t * (1 - omega) / 2 - np.log(ends) / 2

    k = optimize.brentq(lambda k: k / math.tan(k * t) + 1, math.pi / 2 / t, 0.999999 * math.pi / t)
    return log_z, (1 + k * k) / 2


def ring_distance(force, depth, noise, t, modes=24):
    """Give ln Z of the distance for dx = (force − depth·sin x) dt + noise dW from 0."""
    k = np.arange(-modes, modes + 1)
    drift = force * np.eye(len(k)) - depth * (np.eye(len(k), k=-1) - np.eye(len(k), k=1)) / 2j

    def log_z(theta):
        slope = 1j * k + theta
        generator = drift * slope + np.diag(noise**2 / 2 * slope**2)
        shift = generator.diagonal().real.max()
        column = linalg.expm((generator - shift * np.eye(len(k))) * t)[:, modes]
        return np.log(column.sum() + 1e-300) + shift * t

    return log_z
