"""Models outside the SSEP, written as a user would write them, for tests and for calibration."""

import itertools
import math

import numpy as np

import ssepld


def _flip(state, site, move):
    state[site] = 1 - state[site]


def _swap(state, site, move):
    right = (site + 1) % len(state)
    state[site], state[right] = state[right], state[site]


def _anything(state, site, value):
    return 1.0


def facilitated(L, c, left=1.0, right=1.0, soft=0.0, excited=1):
    """Spins that flip beside an excited one: FA, or East with ``right=0``.

    ``soft`` lets any spin flip. ``excited`` is the value that stands for an excitation.
    """

    def initial(state, site, value):
        if site == 0:
            return 1.0 * (value == excited)
        return c if value == excited else 1 - c

    def rate(state, site, move):
        helpers = left * (state[site - 1] == excited) + right * (state[(site + 1) % L] == excited)
        return (helpers + soft) * (1 - c if state[site] == excited else c)

    labels = {"c": c, "right": right, "soft": soft, "excited": excited}
    rules = {"initial": initial, "rate": rate, "jump": _flip, "reach": 1}
    return ssepld.LatticeModel(L, **rules, parameters=labels, name="Facilitated")


def crowded_gas(L, N, drive):
    """Particles that hop fast only while a site beside the bond is empty."""

    def rate(state, site, move):
        here, there = state[site], state[(site + 1) % L]
        room = 2.05 - state[site - 1] - state[(site + 2) % L]
        return room * (drive if here else 1.0) * (here != there)

    start = [1] * N + [0] * (L - N)
    rules = {"initial": start, "rate": rate, "jump": _swap, "reach": 2}
    return ssepld.LatticeModel(L, **rules, parameters={"N": N, "drive": drive}, name="CrowdedGas")


def ising(L, coupling, field, flips=False):
    """Glauber dynamics, biased by the time integral of the number of up spins, or by flips."""

    def rate(state, site, move):
        near = 2 * (state[site - 1] + state[(site + 1) % L]) - 2
        return 1 / (1 + math.exp(2 * (2 * state[site] - 1) * (coupling * near + field)))

    def integrand(state, site):
        return 1.0 * state[site]

    rules = {"initial": _anything, "rate": rate, "jump": _flip, "reach": 1}
    rules |= {} if flips else {"integrand": integrand}
    labels = {"coupling": coupling, "field": field}
    return ssepld.LatticeModel(L, **rules, parameters=labels, name="Ising")


def clock(L, n_values, coupling, drive):
    """Rotors that prefer to agree with their neighbours, and are driven round."""

    def rate(state, site, move):
        new = (state[site] + 1 - 2 * move) % n_values
        before = (state[site - 1] == state[site]) + (state[(site + 1) % L] == state[site])
        after = (state[site - 1] == new) + (state[(site + 1) % L] == new)
        return math.exp(coupling * (after - before) / 2 + drive * (1 - 2 * move))

    def jump(state, site, move):
        state[site] = (state[site] + 1 - 2 * move) % n_values

    rules = {"initial": _anything, "rate": rate, "jump": jump, "n_moves": 2, "reach": 1}
    labels = {"q": n_values, "coupling": coupling, "drive": drive}
    return ssepld.LatticeModel(L, **rules, n_values=n_values, parameters=labels, name="Clock")


def zero_range(L, N, b, backwards):
    """Particles leave a site of n at the rate 1 + b/n, so they condense. A is the current."""

    def rate(state, site, move):
        return (1 + b / state[site]) * (backwards if move else 1.0) if state[site] else 0.0

    def jump(state, site, move):
        state[site] -= 1
        state[(site + 1 - 2 * move) % L] += 1

    def increment(state, site, move):
        return 1.0 - 2 * move

    start = np.bincount(np.arange(N) % L, minlength=L)
    rules = {"initial": start, "rate": rate, "jump": jump, "increment": increment, "reach": 1}
    labels = {"N": N, "b": b, "backwards": backwards}
    return ssepld.LatticeModel(
        L, **rules, n_moves=2, n_values=N + 1, parameters=labels, name="ZeroRange"
    )


def reactor(volume, feed, autocatalysis, n_values):
    """One site of molecules. With ``autocatalysis`` it is Schlögl's model, which is bistable."""

    def rate(state, site, move):
        x = state[0] / volume
        if move:
            return volume * (x + autocatalysis * x**3 / 5.5)
        return volume * (feed + autocatalysis * x**2) * (state[0] < n_values - 1)

    def jump(state, site, move):
        state[0] += 1 - 2 * move

    labels = {"volume": volume, "feed": feed, "autocatalysis": autocatalysis}
    rules = {"initial": [round(feed * volume)], "rate": rate, "jump": jump, "n_moves": 2}
    return ssepld.LatticeModel(1, **rules, n_values=n_values, parameters=labels, name="Reactor")


def queues(room, arrivals, services):
    """Queues in a row, each with limited room. A counts the customers who leave the last."""
    L, services = len(services), tuple(services)

    def rate(state, site, move):
        if move:
            return arrivals * (site == 0 and state[0] < room)
        return services[site] * (state[site] > 0 and (site == L - 1 or state[site + 1] < room))

    def jump(state, site, move):
        state[site] += 2 * move - 1
        if move == 0 and site < L - 1:
            state[site + 1] += 1

    def increment(state, site, move):
        return 1.0 * (move == 0 and site == L - 1)

    rules = {"initial": [0] * L, "rate": rate, "jump": jump, "increment": increment, "n_moves": 2}
    labels = {"room": room, "arrivals": arrivals}
    return ssepld.LatticeModel(L, **rules, n_values=room + 1, parameters=labels, name="Queues")


def contact_process(L, spreading):
    """An infection that can die out for good."""

    def rate(state, site, move):
        return 1.0 if state[site] else spreading * (state[site - 1] + state[(site + 1) % L]) / 2

    return ssepld.LatticeModel(L, initial=[1] * L, rate=rate, jump=_flip, reach=1, name="Contact")


def _tangle(rng, n):
    """Give the rates of a random sparse chain that is held together by a cycle."""
    rates = np.zeros((n, n))
    for targets in (np.roll(np.arange(n), 1), *rng.integers(0, n, (2, n))):
        rates[np.arange(n), targets] += rng.lognormal(0, 0.7, n)
    np.fill_diagonal(rates, 0)
    return rates


def chain_with_traps(rng, n, n_traps):
    """A chain with some states that are rarely entered and slowly left."""
    rates = np.pad(_tangle(rng, n), (0, n_traps))
    for trap in range(n, n + n_traps):
        rates[rng.integers(n), trap] = 10 ** rng.uniform(-7, -1)
        rates[trap, rng.integers(n)] = 10 ** rng.uniform(-1.5, 0.3)
    return ssepld.MarkovChain(rates)


def chain_of_groups(rng, sizes):
    """Groups of states with rare jumps between them. Each counts its own jumps at its own worth."""
    edges = np.cumsum([0, *sizes])
    rates, worth = np.zeros((2, edges[-1], edges[-1]))
    for first, stop in itertools.pairwise(edges):
        rates[first:stop, first:stop] = _tangle(rng, stop - first) * rng.lognormal(0, 0.6)
        worth[first:stop] = rng.uniform(0.1, 1.5)
        onward = (stop % edges[-1]) + rng.integers(2)
        rates[rng.integers(first, stop), onward] = 10 ** rng.uniform(-7, -1.5)
    return ssepld.MarkovChain(rates, jumps=worth)


def ssep_on_a_torus(width, N):
    """Each site stands for its bonds to the right and downwards."""
    grid = ssepld.square_grid(width)

    def initial(state, site, value):
        left = N - state.sum()
        return left if value else len(state) - site - left

    def rate(state, site, move):
        return 1.0 * (state[site] != state[grid[site, 2 + move]])

    def jump(state, site, move):
        other = grid[site, 2 + move]
        state[site], state[other] = state[other], state[site]

    rules = {"initial": initial, "rate": rate, "jump": jump, "n_moves": 2, "neighbours": grid}
    return ssepld.LatticeModel(width**2, **rules, parameters={"N": N}, name="SsepTorus")


def south_east(width, c, height=None, neighbours=None):
    """A spin flips if those to its left and above are excited. The corner always is."""
    grid = ssepld.square_grid(width, height, periodic=False)

    def initial(state, site, value):
        return 1.0 * value if site == 0 else c if value else 1 - c

    def rate(state, site, move):
        helpers = 0
        for other in grid[site, :2]:
            helpers += state[other] if other >= 0 else 0
        return helpers * (1 - c if state[site] else c)

    rules = {"initial": initial, "rate": rate, "jump": _flip}
    rules["neighbours"] = grid if neighbours is None else neighbours
    return ssepld.LatticeModel(len(grid), **rules, parameters={"c": c}, name="SouthEast")


def of_reference_row(row):
    """Build the model of a row of reference/other_models.csv."""
    width = int(row.parameters.partition("x")[0]) if "x" in row.parameters else None
    given = {k: float(v) for k, v in (w.split("=") for w in row.parameters.split() if "=" in w)}
    return {
        "East ring": ssepld.East,
        "East open": lambda L, c: ssepld.East(L, c, "open"),
        "FA ring": ssepld.FA,
        "TASEP ring": ssepld.ASEP,
        "ASEP open": ssepld.OpenASEP,
        "SSEP torus": lambda N: ssep_on_a_torus(width, int(N)),
        "South-East open": lambda c: south_east(width, c),
    }[row.model](**given)
