"""Models with counters, each with a list of its channels that owes nothing to the package."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

import ssepld


class Listed(NamedTuple):
    """Channels as (source, target, rate, increments by counter), and rates by state and counter."""

    model: object
    channels: list
    start: np.ndarray
    state_rates: dict
    in_steps: bool = False

    def matrix(self, s):
        n = len(self.start)
        matrix = np.zeros((n, n))
        for i, j, rate, adds in self.channels:
            matrix[i, j] += rate * math.exp(-sum(x * adds.get(name, 0) for name, x in s.items()))
            matrix[i, i] -= rate * (not self.in_steps)
        cost = sum(x * np.array(self.state_rates.get(name, [0] * n)) for name, x in s.items())
        return np.exp(-cost)[:, None] * matrix if self.in_steps else matrix - np.diag(cost)

    def psi(self, s, t_obs=None):
        matrix = self.matrix(s)
        if t_obs is None:
            top = np.linalg.eigvals(matrix).real.max()
            return math.log(top) if self.in_steps else top
        if self.in_steps:
            return math.log((self.start @ np.linalg.matrix_power(matrix, t_obs)).sum()) / t_obs
        return math.log((self.start @ linalg.expm(matrix * t_obs)).sum()) / t_obs

    def moments(self, s, names, t_obs=None, h=1e-3):
        """Give the means and the covariance, by differences that are good to about h²."""

        def psi(*steps):
            moved = dict.fromkeys(names, 0.0) | s
            for name, sign in steps:
                moved[name] += sign * h
            return self.psi(moved, t_obs)

        def curvature(a, b):
            signs = itertools.product((1, -1), repeat=2)
            return sum(x * y * psi((a, x), (b, y)) for x, y in signs) / (4 * h * h)

        means = [(psi((name, -1)) - psi((name, 1))) / (2 * h) for name in names]
        return np.array(means), np.array([[curvature(a, b) for b in names] for a in names])


def both_ways(i, j, there, back, **adds):
    entropy, undone = math.log(there / back), {name: -x for name, x in adds.items()}
    return [
        (i, j, there, {"activity": 1, "entropy": entropy, **adds}),
        (j, i, back, {"activity": 1, "entropy": -entropy, **undone}),
    ]


def unit(n, state):
    return np.eye(n)[state]


@functools.cache
def network():
    """Four states, with a chord and with two parallel channels between 0 and 1."""
    channels = both_ways(0, 1, 2.0, 0.5, A=1, current=1) + both_ways(0, 1, 0.3, 0.9, current=1)
    channels += both_ways(1, 2, 1.5, 0.7) + both_ways(2, 3, 1.1, 0.4) + both_ways(3, 0, 0.8, 0.6)
    channels += both_ways(0, 2, 0.2, 1.3)
    source, target, rate, adds = zip(*channels, strict=True)
    counters = {"current": {(0, 1): 1, (1, 0): -1}, "dwell": {2: 1.0}}
    own = [each.get("A", 0) for each in adds]
    model = ssepld.MarkovChain.from_edges(source, target, rate, own, initial=0, counters=counters)
    return Listed(model, channels, unit(4, 0), {"dwell": unit(4, 2)})


@functools.cache
def steps():
    chances = np.array([[0.5, 0.4, 0.1], [0.2, 0.3, 0.5], [0.6, 0.1, 0.3]])
    stays = np.diag([1.0, 0.0, 2.0])
    channels = [
        (
            i,
            j,
            p,
            {"activity": i != j, "entropy": math.log(p / chances[j, i]), "stays": stays[i, j]},
        )
        for (i, j), p in np.ndenumerate(chances)
    ]
    model = ssepld.DiscreteChain(chances, state=[0, 1, 3], initial=1, counters={"stays": stays})
    return Listed(model, channels, unit(3, 1), {"A": [0, 1, 3]}, in_steps=True)


def _numbered(L, moves, start, state_rates=()):
    states = list(itertools.product((0, 1), repeat=L))
    channels = [
        channel
        for state in states
        for after, there, back, adds in moves(state)
        for channel in both_ways(states.index(state), states.index(after), there, back, **adds)
    ]
    rates = {name: list(map(function, states)) for name, function in dict(state_rates).items()}
    return channels, np.array([start(state) for state in states], float), rates


def _with(state, **values):
    return tuple(values.get(f"at{i}", x) for i, x in enumerate(state))


def _hopped(state, i, j):
    return _with(state, **{f"at{i}": 0, f"at{j}": 1})


@functools.cache
def open_asep(L=3):
    def moves(x):
        share = {"current": 1 / (L + 1)}
        if not x[0]:
            yield _with(x, at0=1), 0.9, 0.2, share
        if x[-1]:
            yield (*x[:-1], 0), 0.7, 0.3, share
        for i in range(L - 1):
            if x[i] > x[i + 1]:
                yield _hopped(x, i, i + 1), 1.0, 0.4, share

    def start(x):
        densities = 0.9 / 1.1 + (0.3 - 0.9 / 1.1) * np.arange(1, L + 1) / (L + 1)
        return np.prod(np.where(x, densities, 1 - densities))

    model = ssepld.OpenASEP(L, p=1, q=0.4, alpha=0.9, gamma=0.2, beta=0.7, delta=0.3)
    return Listed(model, *_numbered(L, moves, start))


def _hop_rate(state, site, move):
    """A particle is undone by a hop at another site, whose rate reads a site further on."""
    step = 1 - 2 * move
    if not state[site] or state[(site + step) % len(state)]:
        return 0.0
    return (0.5 if move else 1.5) * (1.0 + state[(site - step) % len(state)])


def _hop(state, site, move):
    state[site], state[(site + 1 - 2 * move) % len(state)] = 0, 1


def _direction(state, site, move):
    return 1.0 - 2 * move


def _pair(state, site):
    return 1.0 * state[site] * state[(site + 1) % len(state)]


def pushers(L, **more):
    initial = [1, 1, 0, 1] * (L // 4) + [0] * (L % 4)
    more = {"counters": {"current": _direction, "pairs": _pair}, "reach": 2} | more
    return ssepld.LatticeModel(L, initial=initial, rate=_hop_rate, jump=_hop, n_moves=2, **more)


@functools.cache
def pushing(L=6):
    first = (1, 1, 0, 1) * (L // 4) + (0,) * (L % 4)

    def moves(x):
        for i in range(L):
            if x[i] > x[(i + 1) % L] and sum(x) == sum(first):
                rates = 1.5 * (1 + x[i - 1]), 0.5 * (1 + x[(i + 2) % L])
                yield _hopped(x, i, (i + 1) % L), *rates, {"current": 1}

    def pairs(x):
        return sum(x[i] * x[i - 1] for i in range(L))

    channels, start, rates = _numbered(L, moves, lambda x: x == first, {"pairs": pairs})
    kept = sorted({i for i, *_ in channels})
    channels = [(kept.index(i), kept.index(j), *rest) for i, j, *rest in channels]
    return Listed(pushers(L), channels, start[kept], {"pairs": np.array(rates["pairs"])[kept]})


@functools.cache
def chemostats(top=45):
    """One species between two reservoirs, of which one acts in pairs of molecules."""
    channels = []
    for n in range(top):
        channels += both_ways(n, n + 1, 3.0, 0.5 * (n + 1), A=1)
        channels += both_ways(n, n + 1, 0.4 * n, 0.3 * (n + 1) * n) if n else []
    model = ssepld.Reactions(
        {"feed: 0 <-> X": (3, 0.5), "X <-> 2 X": (0.4, 0.3)},
        initial={"X": 2},
        jumps={"feed": (1, -1)},
        counters={"molecules": {"X": 1}},
    )
    return Listed(model, channels, unit(top + 1, 2), {"molecules": np.arange(top + 1)})


#: Each with biases on some of its counters.
CASES = {
    "network": (network, {"current": 0.3, "entropy": 0.2, "dwell": -0.4}),
    "steps": (steps, {"A": 0.2, "entropy": 0.3, "stays": -0.1}),
    "open_asep": (open_asep, {"activity": -0.1, "entropy": 0.3}),
    "pushing": (pushing, {"entropy": 0.25, "pairs": 0.3, "current": -0.1}),
    "chemostats": (chemostats, {"entropy": 0.3, "molecules": 0.1, "A": -0.05}),
}
