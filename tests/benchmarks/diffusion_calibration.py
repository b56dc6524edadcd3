"""Do the error bars of `estimate` hold for diffusions? Random cases against exact values.

About 10 minutes, on one thread. Arguments: the seed from which the cases are drawn, and their
number. Only the defaults are stored. After tuning on any seed, change the default to an unused one.

Each case is in units of its own, drawn from six decades of time and of length. The minute that it
is allowed is one of CPU time, so other work on the machine changes no outcome.
"""

import functools
import math
import sys
import time

import harness  # isort: skip
import diffusion_zoo as zoo
import numpy as np

import ssepld
from ssepld.estimation import search
from ssepld.models.diffusion import Diffusion

SEED, N_CASES, RTOL, MAX_TIME = 7300, 66, 0.02, 60


def ring(rng, T, L):
    force, depth, second = rng.uniform(0, 2), rng.uniform(0.3, 2), rng.uniform(-0.5, 0.5)

    def drift(x):
        return L / T * (force - depth * (math.sin(x / L) + second * math.sin(2 * x / L)))

    noise, period = rng.uniform(0.4, 1.3) * L / T**0.5, zoo.TURN * L
    if rng.random() < 0.3:
        return Diffusion(drift, noise, 0.0, lambda x: (1 + math.cos(x / L)) / T, period=period), 2
    return Diffusion(drift, noise, 0.0, current=1 / L, period=period), 3


def _barrier(rng, height):
    """Give the noise at which a barrier is from 1 to 15 kT."""
    return math.sqrt(2 * height / rng.uniform(1, 15))


def wells(rng, T, L):
    tilt, kind = rng.uniform(-0.06, 0.06), rng.integers(3)

    def drift(x):
        return L / T * (x / L - (x / L) ** 3 + tilt)

    integrand = (
        lambda x: x / (L * T),
        lambda x: (x / L) ** 2 / T,
        lambda x: (1.5 + math.tanh(3 * x / L)) / T,
    )[kind]
    start = L * rng.choice([-1.0, 0.0, 1.0])
    return Diffusion(drift, _barrier(rng, 0.25) * L / T**0.5, start, integrand), 2


def three_wells(rng, T, L):
    """A cosine, held by a spring. Its barriers are about 1.6."""
    spring, phase = rng.uniform(0.06, 0.12), rng.uniform(0, zoo.TURN)

    def drift(x):
        return -L / T * (math.sin(x / L + phase) + spring * x / L)

    noise = _barrier(rng, 1.6) * L / T**0.5
    return Diffusion(drift, noise, 0.0, lambda x: (2 + math.tanh(x / (4 * L))) / T), 2


def wells_in_a_plane(rng, T, L):
    """A double well, whose second coordinate bends the valley and stirs it."""
    bend, stir, noise = rng.uniform(0, 0.6), rng.uniform(-0.5, 0.5), _barrier(rng, 0.25)

    def drift(state):
        x, y = state[0] / L, state[1] / L
        off = y - bend * x * x
        down = x - x**3 + 2 * bend * x * off
        return L / T * (down - stir * off), L / T * (-off - stir * down)

    def integrand(state):
        return (state[0] + 0.3 * state[1]) / (L * T)

    return Diffusion(drift, noise * L / T**0.5, [L, 0.0], integrand), 1


def varying_noise(rng, T, L):
    a, b, scale = rng.uniform(0.3, 0.8), rng.uniform(0.2, 0.8), L / T**0.5
    match rng.integers(4):
        case 0:  # a ratchet that is driven by its temperature
            functions = (
                (lambda x: -L / T * math.sin(x / L)),
                (lambda x: scale * (1 + b * math.sin(x / L + 3 * a))),
            )
            return Diffusion(*functions, 0.0, current=1 / L, period=zoo.TURN * L), 3
        case 1:  # logistic growth
            functions = (lambda x: x * (1 - x / L) / T), (lambda x: 0.7 * a * x / T**0.5)
            return Diffusion(*functions, L, lambda x: x / (L * T)), 0.7
        case 2:  # a square-root process
            functions = (
                (lambda x: (L - x) / T),
                (lambda x: 0.7 * a * scale * math.sqrt(max(x / L, 0.0))),
            )
            return Diffusion(*functions, L, lambda x: x / (L * T)), 1
    functions = (
        (lambda x: -(x + x**3 / L**2) / T),
        (lambda x: scale * math.sqrt(a + b * (x / L) ** 2)),
    )
    return Diffusion(*functions, 0.0, lambda x: (x / L) ** 2 / T), 2


def matrix_noise(rng, T, L):
    """Two noises, each of whose strength depends on the other coordinate."""
    a, b, turn = rng.uniform(0.1, 0.4), rng.uniform(-0.4, 0.4), rng.uniform(0.3, 1)
    scale = rng.uniform(0.6, 1) * L / T**0.5

    def drift(state):
        x, y = state[0] / L, state[1] / L
        damping = 1 + 0.3 * (x * x + y * y)
        return L / T * (-damping * x - turn * y), L / T * (turn * x - damping * y)

    def noise(x):
        first, second = 1 + a * math.tanh(x[1] / L), 1 + a * math.sin(x[0] / L)
        return (scale * first, 0.0), (scale * b, scale * second)

    return Diffusion(drift, noise, [0.0, 0.0], current=lambda x: (-x[1] / L**2, x[0] / L**2)), 0.6


def inertia(rng, T, L):
    friction, force, V = rng.uniform(0.5, 2.5), rng.uniform(0.2, 1.5), L / T
    periodic = rng.random() < 0.5
    temperature = rng.uniform(0.4, 1) if periodic else 0.25 / rng.uniform(1, 8)
    noise = 0.0, math.sqrt(2 * friction * temperature) * V / T**0.5

    def on_a_ring(x):
        return x[1], (V * (force - math.sin(x[0] / L)) - friction * x[1]) / T

    def in_wells(x):
        return x[1], (V * (x[0] / L - (x[0] / L) ** 3) - friction * x[1]) / T

    if periodic:
        return Diffusion(
            on_a_ring, noise, [0, 0], current=(1 / L, 0), period=(zoo.TURN * L, None)
        ), 1
    return Diffusion(in_wells, noise, [L, 0], lambda x: x[0] / (L * T)), 1


def linear(rng, T, L):
    """A sparse random network, with noises of different strengths. Some are mixed, and some 0."""
    n = (
        round(math.exp(rng.uniform(math.log(2), math.log(30))))
        if rng.random() < 0.6
        else int(rng.choice([60, 100]))
    )
    links = rng.normal(size=(n, n)) * (rng.random((n, n)) < 2 / n) * 0.5 * (1 - np.eye(n))
    matrix = links - np.diag(rng.uniform(0.5, 1.5, n) + 0.7 * abs(links).sum(axis=1))
    noise = rng.uniform(0.5, 1.5, n) * ((rng.random(n) < 0.85) | (np.arange(n) == 0))
    if n <= 10 and rng.random() < 0.5:
        noise = np.diag(noise) + 0.3 * rng.normal(size=(n, n))
    observed = (
        {"weights": rng.uniform(0, 1, n) / (L * L * T)},
        {"weights": rng.uniform(0, 0.3, n) / (L * L * T), "linear": rng.normal(size=n) / (L * T)},
        {"area": (links - links.T + np.eye(n, k=1) / 4 - np.eye(n, k=-1) / 4) / L**2},
    )[rng.integers(3)]
    return zoo.linear_system(matrix / T, noise * L / T**0.5, **observed), 0.7


FAMILIES = [
    *(ring, wells, varying_noise, inertia, linear, three_wells),
    *(wells, varying_noise, linear, matrix_noise, wells_in_a_plane),
]


def case(seed, index):
    """For a linear system, a bias at which ψ is infinite, or nearly so, is drawn again."""
    rng, family = np.random.default_rng([seed, index]), FAMILIES[index % len(FAMILIES)]
    model, greatest = family(rng, *(10 ** rng.uniform(-3, 3, 2)))
    model, psi = model if isinstance(model, tuple) else (model, lambda s: 0)
    while True:
        s = float(f"{rng.choice([-1, 1]) * greatest * 20 ** rng.uniform(-1, 0):.3g}")
        if math.isfinite(psi(1.2 * s)):
            return {"family": family.__name__.replace("_", " ")}, model, s


if __name__ == "__main__":
    search.working_time = time.process_time
    ssepld.estimate = functools.partial(ssepld.estimate, threads=1)
    seed, n_cases = map(int, sys.argv[1:] or (SEED, N_CASES))
    cases = (case(seed, index) for index in range(n_cases))
    figures = harness.calibrate(cases, ("psi", "mean_rate"), RTOL, MAX_TIME, seed)
    if not sys.argv[1:]:
        harness.store("diffusion_calibration", figures)
