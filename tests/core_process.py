"""A process with a real-valued state, which offers the core of a model and nothing more."""

import math

import numpy as np

from ssepld import checks
from ssepld.compiled.jit import kernel
from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Dynamics, Model, Observable
from ssepld.models.description import Description


@kernel
def _normals(slots, key):
    """Give two independent normal deviates from each slot's stream."""
    pairs = np.empty((2, len(slots)))
    for i in range(len(slots)):
        u, stream = next_uniform(open_stream(key, np.uint64(slots[i])))
        v, _ = next_uniform(stream)
        radius, angle = math.sqrt(-2 * math.log(u)), 2 * math.pi * v
        pairs[:, i] = radius * math.cos(angle), radius * math.sin(angle)
    return pairs


class _ExactSteps(Dynamics):
    """The new position and the area under the path are jointly Gaussian, for any duration."""

    cost = 1e-7

    def __init__(self, s):
        self.s = s

    def advance(self, rows, slots, key, duration, log_weights, increments):
        x, (first, second) = rows.view(np.float64)[:, 0], _normals(slots, np.uint64(key))
        lost, spread = -math.expm1(-duration), math.sqrt(-math.expm1(-2 * duration))
        shared = lost**2 / spread if duration else 0.0
        own = math.sqrt(max(0.0, 2 * duration - 2 * lost - lost**2 - shared**2))
        increments[: len(x)] = area = lost * x + shared * first + own * second
        log_weights[: len(x)] = -self.s * area
        x += spread * first - lost * x


class OrnsteinUhlenbeck(Model):
    """dx = −x dt + √2 dW from equilibrium, with A = ∫x dt. So ψ = s² at long times."""

    n_words = 1
    dynamics_names = ("exact",)
    description = Description("OrnsteinUhlenbeck", "test", slow_observables=("x",))

    def start(self, rows, slots, key):
        rows.view(np.float64)[:, 0] = _normals(slots, np.uint64(key))[0]

    def dynamics(self, name, s):
        return _ExactSteps(s)

    def default_dt(self, s):
        return 0.5 / max(1.0, abs(s))

    def configurations(self, rows):
        return rows[:, :1].copy().view(np.float64)

    def observable(self, name):
        checks.choice("observe", name, ["x"])
        return Observable("position", lambda rows: self.configurations(rows)[:, 0])

    @staticmethod
    def psi(s, t):
        """Give ln Z/t at a finite time. The mean rate is −2ψ/s."""
        return s**2 * (1 + math.expm1(-t) / t)
