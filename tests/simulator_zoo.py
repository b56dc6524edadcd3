"""Simulators as their owners write them, with what is known of them in closed form."""

import math
import warnings

import numpy as np

from ssepld.errors import SsepldWarning
from ssepld.models.simulator import Simulator


def in_python(initial, advance, **more):
    """Make a simulator that Numba cannot take, which spares a test the compilation."""

    class Wrapped:
        def __call__(self, state, dt, rng):
            return advance(state, dt, rng)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "advance runs in Python", SsepldWarning)
        return Simulator(initial, Wrapped(), **more)


def equilibrium(rng):
    return rng.normal()


def origin(rng):
    return 0.0


STEP = 0.1
KEPT = math.exp(-STEP)


def relax(x, dt, rng):
    """An Ornstein–Uhlenbeck process of unit variance, seen every STEP, with A = Σ x·STEP."""
    area = 0.0
    for _ in range(int(dt / STEP)):
        x[0] = KEPT * x[0] + np.sqrt(1 - KEPT**2) * rng.normal()
        area += x[0] * STEP
    return area


def relax_exactly(s, t_obs):
    """Give ψ, the mean rate and the biased mean of x after each step. All is Gaussian."""
    steps = np.arange(round(t_obs / STEP))
    with_a = STEP * (KEPT ** abs(steps[:, None] - steps)).sum(axis=1)
    variance = STEP * with_a.sum()
    return s**2 * variance / 2 / t_obs, -s * variance / t_obs, -s * with_a


RATES = np.array([1.0, 3.0])


def switch(state, dt, rng):
    """Two states, by Gillespie's method. A is the time spent in the second."""
    spent = 0.0
    while True:
        wait = -math.log(1 - rng.random()) / RATES[state[0]]
        spent += state[0] * min(wait, dt)
        if wait >= dt:
            return spent
        dt -= wait
        state[0] = 1 - state[0]


def either(rng):
    return [int(rng.random() < 0.25)]


def leap(x, dt, rng):
    """Brownian motion, exactly and in one draw. A is the distance."""
    distance = math.sqrt(dt) * rng.normal()
    x += distance
    return distance


def pulse(period):
    """Count events of rate 1 + sin(2πt/period), by thinning. The state is the clock."""

    def advance(clock, dt, rng):
        end, count = clock[0] + dt, 0
        t = clock[0] + rng.exponential(0.5)
        while t < end:
            count += 2 * rng.random() < 1 + math.sin(2 * math.pi * t / period)
            t += rng.exponential(0.5)
        clock[0] = end
        return count

    return advance
