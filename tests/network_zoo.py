"""Reaction networks for tests and benchmarks, and exact values that need no list of states."""

import math
from collections import Counter

import numpy as np

from ssepld import Reactions


def gene(**more):
    reactions = {"0 -> M": 2, "M -> M + P": 3, "M -> 0": 1, "P -> 0": 0.5}
    return Reactions(reactions, {"M": 2, "P": 12}, **{"jumps": {"M -> M + P": 1}} | more)


def schlogl(V):
    reactions = {"0 <-> X": (0.75 * V, 3.25), "2 X <-> 3 X": (3.5 / V, 1 / V**2)}
    return Reactions(reactions, {"X": V}, state={"X": 1 / V}, parameters={"V": V})


def brusselator(V):
    reactions = {"0 -> X": V, "X -> Y": 1.5, "2 X + Y -> 3 X": 1 / V**2, "X -> 0": 1}
    return Reactions(reactions, {"X": V, "Y": V}, {"2 X + Y -> 3 X": 1}, parameters={"V": V})


#: A model, s, ψ and the mean rate, from Riccati's equation and from truncated generators.
REFERENCE = [
    (gene, -0.2, 3.956073, 64.994),
    (gene, 0.1, -0.4441703, 3.2854),
    (gene, 1, -1.309479, 0.26312),
    (lambda: schlogl(20), -0.5, 0.8660905, 2.1454),
    (lambda: schlogl(20), 0.5, -0.2009656, 0.33114),
    (lambda: schlogl(100), 0.05, -0.02059048, 0.36921),
    (lambda: schlogl(100), -0.5, 1.032021, 2.1147),
    (lambda: brusselator(5), -0.05, 0.4165702, 9.253),
    (lambda: brusselator(5), 0.1, -0.6245663, 5.1968),
]


class FirstOrder:
    """An open network in which molecules act independently.

    A channel is (reactant or None, list of products, constant, increment). The weight z of all that
    descends from one molecule obeys Riccati's equation, and ψ is that of the molecules supplied.
    """

    def __init__(self, channels, weights):
        self.channels, self.weights = channels, np.array(weights, float)

    def _change(self, z, s):
        change, psi = -s * self.weights * z, 0.0
        for reactant, products, k, a in self.channels:
            after = k * np.exp(-s * a) * np.prod(z[products])
            if reactant is None:
                psi += after - k
            else:
                change[reactant] += after - k * z[reactant]
        return change, psi

    def _psi(self, s):
        """Newton's method climbs from z = 0 to the least root, if there is one."""
        z, nudges = np.zeros(len(self.weights)), 1e-20j * np.eye(len(self.weights))
        for _ in range(200):
            slopes = np.array([self._change(z + nudge, s)[0].imag for nudge in nudges]).T / 1e-20
            if np.linalg.eigvals(slopes).real.max() >= 0:
                return math.inf
            z = z - (step := np.linalg.solve(slopes, self._change(z, s)[0]))
            if np.abs(step).max() < 1e-14 * z.max():
                break
        return self._change(z, s)[1]

    def exact(self, s):
        """Give ψ and the mean rate."""
        near = [self._psi(s * (1 + 1e-4 * k)) for k in (-2, -1, 1, 2)]
        return self._psi(s), -(near[0] - 8 * near[1] + 8 * near[2] - near[3]) / (12e-4 * s)

    def model(self, initial):
        def side(molecules):
            return " + ".join(f"{n} X{i}" for i, n in Counter(molecules).items())

        reactions = {
            f"r{r}: {side([] if reactant is None else [reactant])} -> {side(products)}": k
            for r, (reactant, products, k, _) in enumerate(self.channels)
        }
        return Reactions(
            reactions,
            {f"X{i}": n for i, n in enumerate(initial)},
            jumps={f"r{r}": channel[3] for r, channel in enumerate(self.channels)},
            state={f"X{i}": weight for i, weight in enumerate(self.weights)},
        )
