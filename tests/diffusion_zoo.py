"""Diffusions for the tests and the benchmarks."""

import math

import numpy as np

from ssepld.models.diffusion import Diffusion

TURN = 2 * math.pi


def ornstein_uhlenbeck(power=1, rate=1.0, noise=1.0, initial=0.0, **more):
    """A is the integral of x or of x²."""
    integrand = (lambda x: x) if power == 1 else (lambda x: x * x)
    return Diffusion(lambda x: -rate * x, noise, initial, integrand, **more)


def ring(force, depth, noise):
    """A is the distance travelled."""
    return Diffusion(lambda x: force - depth * math.sin(x), noise, 0.0, current=1, period=TURN)


def double_well(tilt, noise, initial=1.0, **more):
    return Diffusion(lambda x: x - x**3 + tilt, noise, initial, lambda x: x, **more)


def beads(n, a, b):
    """A ring of beads that pull one another unequally. A is the entropy produced."""

    def drift(x):
        force = np.empty(n)
        for i in range(n):
            force[i] = -x[i] + a * x[(i + 1) % n] + b * x[i - 1]
        return force

    def current(x):
        weight = np.empty(n)
        for i in range(n):
            weight[i] = (a - b) * (x[(i + 1) % n] - x[i - 1])
        return weight

    return Diffusion(drift, 1.0, np.zeros(n), current=current)


#: The maker, its arguments, s, ψ and the mean rate: from Fourier modes, fine grids and Riccati's
#: equation, by programs that share nothing with this package.
REFERENCE = [
    (ring, (0.5, 1, 0.8), -1, 0.5400811, 1.0238),
    (ring, (0.5, 1, 0.8), 0.5, -0.0138216, 0.0041221),
    (ring, (0.5, 1, 0.8), 2.5, 0.4777184, -0.9715),
    (ring, (1.5, 1, 0.3), -2, 2.576208, 1.4379),
    (double_well, (0.05, 0.3), -0.2, 0.1979842, 0.99436),
    (double_well, (0.05, 0.3), 0.05, 0.04413706, -0.92811),
    (double_well, (0.05, 0.3), 0.5, 0.466674, -0.94859),
    (beads, (40, 0.5, -0.1), -0.1, 0.8568463, 9.7077),
    (beads, (40, 0.5, -0.1), 0.4, -1.688577, 1.3242),
    (beads, (100, 0.5, -0.1), 0.2, -2.872056, 10.317),
]


def _coupled(matrix, noise, weights, linear, area):
    """dx = matrix·x dt + noise dW. A adds (weights·x² + linear·x) dt + (area·x)∘dx."""
    n = len(matrix)
    parts = [(*np.nonzero(each), each[np.nonzero(each)]) for each in (matrix, area)]

    def product(rows, columns, values):
        def apply(x):
            total = np.zeros(n)
            for k in range(len(values)):
                total[rows[k]] += values[k] * x[columns[k]]
            return total

        return apply

    def integrand(x):
        total = 0.0
        for i in range(n):
            total += (weights[i] * x[i] + linear[i]) * x[i]
        return total

    current = product(*(each.copy() for each in parts[1])) if area.any() else None
    return Diffusion(
        product(*(each.copy() for each in parts[0])), noise, np.zeros(n), integrand, current
    )


def linear_system(matrix, noise, weights=0.0, linear=0.0, area=0.0):
    """Give such a model, and a function from s to its ψ that needs nothing of this package."""
    n = len(matrix)
    weights, linear, area = weights + np.zeros(n), linear + np.zeros(n), area + np.zeros((n, n))
    sigma = noise if np.ndim(noise) == 2 else noise * np.eye(n)
    D = sigma @ sigma.T

    def psi(s):
        """Half the difference between two sums of rates, and the work of a constant force."""
        drift = matrix - s * D @ area
        cost = -s * (matrix.T @ area + area.T @ drift) - 2 * s * np.diag(weights)
        hamiltonian = np.block([[drift, D], [-cost, -drift.T]])
        rates = np.abs(np.linalg.eigvals(hamiltonian).real)
        if rates.min() < 1e-7:
            return math.inf
        mean = np.linalg.solve(hamiltonian, np.append(np.zeros(n), -s * linear))[:n]
        return -(rates.sum() / 2 + np.trace(matrix) + s * linear @ mean) / 2

    return _coupled(matrix, noise, weights, linear, area), psi


def stretched_process():
    """x = sinh y, where dy = −y dt + dW and A = ∫y² dt. It is not linear, but has closed forms."""

    def drift(x):
        return x / 2 - math.asinh(x) * math.sqrt(1 + x * x)

    return Diffusion(drift, lambda x: math.sqrt(1 + x * x), 0.0, lambda x: math.asinh(x) ** 2)
