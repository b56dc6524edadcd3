"""The calls behind the checkpoints of release 0.2 in tests/fixtures. Never change what they do."""

import release_support

import ssepld

GRID = ssepld.square_grid(3)


def _rate(state, site, move):
    return (0.2 + state[GRID[site, 0]] + state[GRID[site, 1]]) * (0.7 if state[site] else 0.3)


def _flip(state, site, move):
    state[site] = 1 - state[site]


def stored_calls():
    """Give the arguments of `run` by name. The chain's leaves t_obs to its default."""
    torus = ssepld.LatticeModel(9, initial=[1] + [0] * 8, rate=_rate, jump=_flip, neighbours=GRID)
    east, steered = ssepld.East(6, 0.4), {"s": 0.3, "t_obs": 30, "dynamics": "steered"}
    calls = {
        "torus": {"model": torus, "s": 0.3, "t_obs": 30, "dynamics": "bkl"},
        "steered_torus": {"model": torus, "guide": release_support.clustering, **steered},
        "exact_guide": {"model": east, "guide": ssepld.theory.exact_guide(east, s=0.3), **steered},
        "chain": {"model": ssepld.MarkovChain([[0, 0.01], [0.03, 0]], state=[0, 0.01]), "s": 0.3},
    }
    return {name: call | release_support.SIZES for name, call in calls.items()}
