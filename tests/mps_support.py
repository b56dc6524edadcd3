"""Random one-dimensional models, written as a user would, and closed forms for long chains."""

import math

import numpy as np
from scipy import optimize, special

import ssepld


def flip(state, site, move):
    state[site] = 1 - state[site]


def swap(state, site, move):
    right = (site + 1) % len(state)
    state[site], state[right] = state[right], state[site]


def turn(n_values):
    def jump(state, site, move):
        state[site] = (state[site] + 1 - 2 * move) % n_values

    return jump


def _bias(rng, low, high, negative=0.3):
    return float(
        f"{(-1 if rng.random() < negative else 1) * low * (high / low) ** rng.random():.3g}"
    )


def _bonds(rng, L, disorder):
    """Give a factor for each bond. Half the time the last is 0, which opens the ring."""
    factors = rng.lognormal(0, disorder, L)
    factors[-1] *= rng.integers(2)
    return factors


# Short chains. Each function gives a model and a bias.


def facilitated(rng, disorder=0.0):
    L = int(rng.integers(10, 15))
    c = 1 / (1 + np.exp(rng.uniform(-1, 1.5) + disorder * rng.normal(size=L)))
    bonds, right = _bonds(rng, L, disorder), rng.choice([0, 0.3, 1])
    wall = float(bonds[-1] == 0 and (right == 0 or rng.random() < 0.5))

    def rate(state, site, move):
        helpers = bonds[site - 1] * state[site - 1] + right * bonds[site] * state[(site + 1) % L]
        return (helpers + wall * (site == 0)) * (1 - c[site] if state[site] else c[site])

    model = ssepld.LatticeModel(L, initial=[1] * L, rate=rate, jump=flip, name="Facilitated")
    return model, _bias(rng, 0.005, 1)


def blockaded(rng):
    """A spin flips only between two empty sites, so neighbours are never both excited."""
    L, up = int(rng.integers(10, 15)), rng.lognormal(0.5, 1)

    def rate(state, site, move):
        free = state[site - 1] + state[(site + 1) % L] == 0
        return free * (1.0 if state[site] else up)

    model = ssepld.LatticeModel(L, initial=[0] * L, rate=rate, jump=flip, name="Blockaded")
    return model, _bias(rng, 0.02, 2)


def jammed_gas(rng):
    """A particle hops only if a site beside the bond is empty. Dense states are frozen."""
    L = int(rng.integers(10, 15))
    N, drive = int(rng.integers(L // 2, L - 3)), rng.choice([1, rng.uniform(1, 3)])

    def rate(state, site, move):
        here, there = state[site], state[(site + 1) % L]
        room = state[site - 1] + state[(site + 2) % L] < 2
        return room * (drive if here else 1.0) * (here != there)

    start = [1] * N + [0] * (L - N)
    model = ssepld.LatticeModel(L, initial=start, rate=rate, jump=swap, reach=2, name="JammedGas")
    return model, _bias(rng, 0.02, 1)


def open_exclusion(rng):
    alpha, beta, gamma, delta = rng.uniform(0.1, 1.2, 4) * [1, 1, *rng.integers(2, size=2)]
    q, counted = rng.choice([0, rng.random(), 1]), rng.choice(["current", "activity"])
    model = ssepld.OpenASEP(int(rng.integers(10, 14)), 1, q, alpha, beta, gamma, delta, counted)
    return model, _bias(rng, 0.02, 3 if counted == "current" else 0.7, 0.5)


def driven_gas(rng, disorder=0.0):
    """Particles that attract or repel, driven round a ring. A is the current over one bond."""
    L = int(rng.integers(10, 15))
    N, coupling, back = int(rng.integers(3, L - 2)), rng.normal(0, 1), rng.choice([0, rng.random()])
    bonds = rng.lognormal(0, disorder, L)

    def rate(state, site, move):
        way = state[site] - state[(site + 1) % L]
        pull = way * (state[(site + 2) % L] - state[site - 1])
        return abs(way) * bonds[site] * (1.0 if way > 0 else back) * math.exp(coupling * pull / 2)

    def increment(state, site, move):
        return (2.0 * state[site] - 1) * (site == 0)

    rules = {"rate": rate, "jump": swap, "increment": increment, "name": "DrivenGas"}
    return ssepld.LatticeModel(L, initial=[1] * N + [0] * (L - N), **rules), _bias(rng, 0.1, 4, 0.5)


def random_flips(rng):
    """Every site has its own rates, increments and integrands, by the pattern around it."""
    L = int(rng.integers(10, 14))
    rates, worth = rng.lognormal(0, rng.uniform(0.3, 1.2), (L, 8)), rng.normal(0.5, 1, (2, L, 8))
    sites = np.arange(L)
    near = np.column_stack([sites - 1, (sites + 1) % L])
    near[0, 0], near[-1, 1] = (L - 1, 0) if rng.integers(2) else (0, L - 1)

    def pattern(state, site):
        return 4 * state[near[site, 0]] + 2 * state[site] + state[near[site, 1]]

    rules = {
        "rate": lambda state, site, move: rates[site, pattern(state, site)],
        "increment": lambda state, site, move: worth[0, site, pattern(state, site)],
        "integrand": lambda state, site: worth[1, site, pattern(state, site)],
    }
    model = ssepld.LatticeModel(L, initial=[0] * L, jump=flip, **rules, name="RandomFlips")
    return model, _bias(rng, 0.02, 1, 0.5)


def rotors(rng):
    """Rotors with three values that prefer to agree, and may be driven round."""
    L, coupling, drive = 10, rng.uniform(-1, 1.5), rng.choice([0, rng.random()])
    bonds = coupling * _bonds(rng, L, 0)

    def rate(state, site, move):
        old, new, gain = state[site], (state[site] + 1 - 2 * move) % 3, 0.0
        for other, bond in (
            (state[site - 1], bonds[site - 1]),
            (state[(site + 1) % L], bonds[site]),
        ):
            gain += bond * (1 * (other == new) - 1 * (other == old))
        return math.exp(gain / 2 + drive * (1 - 2 * move))

    rules = {"rate": rate, "jump": turn(3), "n_moves": 2, "n_values": 3, "name": "Rotors"}
    return ssepld.LatticeModel(L, initial=[0] * L, reach=1, **rules), _bias(rng, 0.02, 0.5)


def heaps(rng):
    """A zero-range process. Its rules fail on a full site, which never gains a particle."""
    L, N = int(rng.integers(10, 13)), int(rng.integers(3, 7))
    power, back, bonds = rng.uniform(-0.5, 1), rng.uniform(0.2, 1), _bonds(rng, L, 0.2)

    def rate(state, site, move):
        if state[site] == 0:
            return 0.0
        return bonds[site - move] * state[site] ** power * (back if move else 1.0)

    def jump(state, site, move):
        state[site] -= 1
        state[(site + 1 - 2 * move) % L] += 1

    rules = {"rate": rate, "jump": jump, "n_moves": 2, "n_values": N + 1, "name": "Heaps"}
    return ssepld.LatticeModel(L, initial=[N] + [0] * (L - 1), **rules), _bias(rng, 0.02, 1)


def species(rng):
    """Three kinds of particle that swap at their own rates. Each kind's number is conserved."""
    L = int(rng.integers(10, 12))
    rates, bonds = rng.lognormal(0, 0.5, (3, 3)) * (1 - np.eye(3)), _bonds(rng, L, 0)

    def rate(state, site, move):
        return bonds[site] * rates[state[site], state[(site + 1) % L]]

    rules = {"rate": rate, "jump": swap, "n_values": 3, "reach": 1, "name": "Species"}
    start = rng.permutation([0, 1, 2, *rng.integers(3, size=L - 3)])
    return ssepld.LatticeModel(L, initial=start, **rules), _bias(rng, 0.02, 0.7)


def _pairs(L, rates, start, weights=None):
    def rate(state, site, move):
        return rates[site, 2 * state[site] + state[(site + 1) % L]]

    def jump(state, site, move):
        state[site], state[(site + 1) % L] = 1 - state[site], 1 - state[(site + 1) % L]

    rules = (
        {} if weights is None else {"integrand": lambda state, site: weights[site] * state[site]}
    )
    return ssepld.LatticeModel(
        L, initial=start, rate=rate, jump=jump, reach=1, name="Pairs", **rules
    )


def pairs(rng):
    """Particles hop, and appear and vanish in pairs, so only their parity is conserved."""
    L = int(rng.integers(10, 15))
    rates = _bonds(rng, L, 0)[:, None] * rng.lognormal([-1, 0, 0, 0], 0.6)
    return _pairs(L, rates, rng.integers(2, size=L)), _bias(rng, 0.02, 1)


SHORT = {
    "constrained": [facilitated, blockaded, jammed_gas],
    "driven": [open_exclusion, driven_gas],
    "disordered": [random_flips, lambda r: facilitated(r, 0.5), lambda r: driven_gas(r, 0.4)],
    "many-valued": [rotors, heaps],
    "conserving": [species, pairs],
}


# Long chains. Each function gives a model, a bias, and ψ as a function of the bias.


def mean_rate(psi, s):
    """Give −ψ′ by a five-point difference."""
    h = 1e-3 * abs(s)
    return (8 * (psi(s - h) - psi(s + h)) - psi(s - 2 * h) + psi(s + 2 * h)) / (12 * h)


def _top(matrices):
    return np.linalg.eigvals(matrices).real.max(axis=-1)


def _series(s, log_terms):
    """Sum two series in B, where the first gives s and the second −ψ. They need a small |s|."""
    k = np.arange(1, 5000)
    of_s, of_psi = log_terms(k)
    radius = of_s[-2] - of_s[-1]
    total = lambda x, logs: np.sum(x**k * np.exp(logs + k * radius))  # noqa: E731
    return -total(optimize.brentq(lambda x: total(x, of_s) - s, -0.99, 0.99, xtol=1e-16), of_psi)


def _log_ratio(above, *below):
    return special.gammaln(above + 1) - sum(special.gammaln(x + 1) for x in below)


def tasep_ring(L, N, s):
    """Derrida and Lebowitz, for the number of hops."""
    return _series(
        s,
        lambda k: (
            _log_ratio(k * L - 1, k * N, k * (L - N)),
            _log_ratio(k * L - 2, k * N, k * (L - N) - 1) + math.log(N),
        ),
    )


def tasep_open(L, s):
    """Lazarescu and Mallick, for the current at α = β = 1."""

    def log_terms(k):
        m, common = k * (L + 1), _log_ratio(2 * k, k) - np.log(2 * k)
        return common + _log_ratio(2 * m, m, m + k), common + _log_ratio(
            2 * m - 2, m - 1, m + k - 1
        )

    return _series(s, log_terms)


def _length(rng):
    return int(50 * 4 ** rng.random())


def long_tasep(rng):
    L = _length(rng)
    return ssepld.OpenASEP(L), _bias(rng, 0.002, 0.015, 0.5), lambda s: tasep_open(L, s)


def long_rotors(rng):
    """Independent rotors, each with its own rates. A is their net turning."""
    L, d = _length(rng), int(rng.integers(3, 7))
    rates = rng.lognormal(0, 0.7, (L, d, 2))
    rules = {
        "rate": lambda state, site, move: rates[site, state[site], move],
        "increment": lambda state, site, move: 1.0 - 2 * move,
    }
    model = ssepld.LatticeModel(
        L, initial=[0] * L, jump=turn(d), **rules, n_moves=2, n_values=d, reach=0, name="Rotors"
    )

    def psi(s):
        steps = [
            np.roll(np.eye(d), way, axis=1) * math.exp(-s * way) - np.eye(d) for way in (1, -1)
        ]
        return _top(rates[..., :1] * steps[0] + rates[..., 1:] * steps[1]).sum()

    return model, _bias(rng, 0.05, 1, 0.5), psi


def long_walls(rng):
    """The domain walls of a disordered Glauber chain, which are free fermions of fixed parity."""
    L, cold, counts_walls = _length(rng), rng.uniform(0.2, 0.9), rng.integers(2)
    hops, start = np.append(rng.lognormal(0, 0.3, L - 1), 0), rng.integers(2, size=L)
    weights = rng.uniform(0.5, 1.5, L) if counts_walls else None
    model = _pairs(L, hops[:, None] * [1 - cold, 1, 1, 1 + cold], start, weights)

    def psi(s):
        tilt, pairing = 1 if counts_walls else math.exp(-s), math.sqrt(1 - cold**2)
        own = -cold * (hops + np.roll(hops, 1)) - (s * weights if counts_walls else 0)
        matrix = np.diag(own) + tilt * np.diag(hops[:-1] * (1 + pairing), 1)
        matrix += tilt * np.diag(hops[:-1] * (1 - pairing), -1)
        modes = np.linalg.svd(matrix, compute_uv=False)
        wrong_parity = np.linalg.slogdet(-matrix)[0] != (-1) ** start.sum()
        return (own.sum() + modes.sum()) / 2 - (1 - cold) * hops.sum() - wrong_parity * modes[-1]

    return model, _bias(rng, 0.02, 0.7, 0.5), psi


def long_walker(rng):
    """One particle on a disordered chain or ring, which the bias confines to its best place."""
    L, disorder = _length(rng), rng.uniform(0.1, 0.6)
    rates = _bonds(rng, L, disorder)[:, None] * rng.lognormal(0, disorder / 2, (L, 2))

    def rate(state, site, move):
        return rates[site, state[site]] * (state[site] != state[(site + 1) % L])

    def psi(s):
        sites, matrix = np.arange(L), np.zeros((L, L))
        matrix[sites, (sites + 1) % L], matrix[(sites + 1) % L, sites] = rates[:, 1], rates[:, 0]
        return _top(matrix * math.exp(-s) - np.diag(matrix.sum(axis=1)))

    rules = {"rate": rate, "jump": swap, "reach": 1, "name": "Walker"}
    return ssepld.LatticeModel(L, initial=np.arange(L) == 0, **rules), _bias(rng, 0.05, 1, 0.5), psi


def long_rings(rng):
    """A dilute exclusion process: Bethe's solution if it is symmetric, or else the series."""
    L, N = int(rng.integers(50, 70)), int(rng.integers(2, 7))
    if rng.integers(2):
        return ssepld.ASEP(L, N), _bias(rng, 2e-4, 1.5e-3, 0.5), lambda s: tasep_ring(L, N, s)
    model = ssepld.SSEP(L, N=N)
    return model, _bias(rng, 3, 60) / L**2, lambda s: float(ssepld.exact(model, s=s).psi)


LONG = {
    "driven": [long_tasep],
    "many-valued": [long_rotors],
    "disordered": [long_walls, long_walker],
    "conserving": [long_walls, long_rings],
}
