import random

import numba
import numpy as np
import pytest
from model_support import advanced

from ssepld.errors import InputError
from ssepld.models.chain import MarkovChain
from ssepld.models.conformance import check_model
from ssepld.models.lattice import LatticeModel
from ssepld.models.lattice.standard.asep import ASEP
from ssepld.models.lattice.standard.constrained import East
from ssepld.models.ssep.description.model import SSEP

TABLE = {0: 1.0, 1: 2.0}
FAR = np.array([10**12])


def one(state, site, move):
    return 1.0


def flip(state, site, move):
    state[site] = 1 - state[site]


def spins(L=6, **changes):
    return LatticeModel(L, **{"initial": [0] * L, "rate": one, "jump": flip, "reach": 0} | changes)


def writes(state, site, move):
    state[site] = 0
    return 1.0


def sorts(state, site, move):
    state.sort()
    return 1.0


def forgets(state, site, move):  # noqa: RET503
    if state[site] == 0:
        return 1.0


def adds(state, site, move):
    state[site] += 1


def writes_outside(state, site, move):
    state[site + 10**12] = 1


def writes_by_index(state, site, move):
    state[FAR] = 1


def recurses(state, site, move):
    return recurses(state, site, move)


@numba.njit
def unchecked(state, site):
    return state[site + 10**12]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": lambda n, i, m: 1 - 2 * n[i]}, r"rate\(state, site=\d, move=0\) returned -1"),
        ({"rate": lambda n, i, m: np.nan}, "returned nan"),
        ({"rate": lambda n, i, m: 1 / n[i]}, "ZeroDivisionError"),
        ({"rate": lambda n, i, m: 1 + n[i + 1]}, "site=5.*out of range"),
        ({"rate": lambda n, i, m: unchecked(n, i)}, "out of range"),
        ({"rate": lambda n, i, m: n[FAR][0]}, "out of range"),
        ({"rate": lambda n, i, m: 1 + n[i - 2]}, "reach=0 is too small.*Give reach=2"),
        ({"increment": lambda n, i, m: n[i - 1]}, "reach=0 is too small"),
        ({"integrand": lambda n, i: n[i - 1]}, "reach=0 is too small"),
        ({"increment": lambda n, i, m: np.inf}, "increment.*returned inf"),
        ({"rate": writes}, "rate writes to the state"),
        ({"rate": sorts}, "writes to the state"),
        ({"rate": lambda n, i, m: n.flat[10**12]}, "would crash"),
        ({"rate": forgets}, "in every branch"),
        ({"rate": lambda n, i, m: (1.0, 1.0)}, "one real number"),
        ({"rate": lambda n, i, m: TABLE[n[i]]}, "(?s)cannot compile rate.*TABLE"),
        ({"rate": lambda n, i, m: np.random.default_rng().random()}, "draws random numbers"),
        ({"rate": lambda n, i, m: random.random()}, "draws random numbers"),
        ({"rate": recurses}, "recursive"),
        ({"rate": lambda n, i: 1.0}, r"def rate\(state, site, move\)"),
        ({"rate": 1.0}, "not a plain Python function"),
        ({"rate": lambda n, i, m: 0}, "Nothing can happen"),
        ({"rate": lambda n, i, m: 1 - n[i]}, r"reducible.*from state=\[1 1 1 1 1 1\]"),
        ({"jump": adds}, "jump put the value 2"),
        ({"jump": writes_outside}, "jump.*out of range"),
        ({"jump": writes_by_index}, "jump.*out of range"),
        ({"jump": lambda n, i, m: 1 - n}, "jump returns a value"),
        ({"jump": lambda n, i, m: None}, "as it is"),
        ({"initial": lambda n, i, v: 0}, "every value of site 0"),
        ({"initial": [0, 1]}, "L=6 sites"),
        ({"initial": [0, 0, 0, 0, 0, -1]}, r"initial\[5\]=-1"),
        ({"observables": {"edge": lambda n: n[6]}}, "observable 'edge'.*out of range"),
        ({"observables": {"psi": lambda n: 0}}, "taken"),
        ({"parameters": {"k": 1}}, "taken"),
        ({"parameters": {"a/b": 1}}, "cannot use"),
        ({"parameters": {"field": [1, 2]}}, "not a number"),
    ],
)
def test_mistakes_are_explained(changes, message):
    with pytest.raises(InputError, match=message):
        check_model(spins(**changes))


def test_too_small_a_reach_is_caught_without_a_check():
    with pytest.raises(InputError, match="reach=0 is too small"):
        spins(300, rate=lambda n, i, m: 1 + n[i - 2]).dynamics("bkl", 0.1)


def test_too_small_a_reach_is_caught_when_it_shows_only_late():
    def rate(state, site, move):
        return (state[site] < 200) * (2.0 if state[site - 1] > 100 else 1.0)

    def rate_and_wait(state, site, move):
        return rate(state, site, move) if site == 0 else 1e-9 * rate(state, site, move)

    model = spins(2, rate=rate_and_wait, jump=adds, n_values=201)
    model.dynamics("bkl", 0.0)
    with pytest.raises(InputError, match="reach=0 is too small: a jump further away"):
        advanced(model, 0.0, 1000.0, 1)


def test_a_model_with_a_memory_is_caught():
    class Forgetful(MarkovChain):
        def start(self, rows, slots, key):
            rows[:, 0] = len(rows)

        def default_dt(self, s):
            return 1e-9

    with pytest.raises(InputError, match="not deterministic"):
        check_model(Forgetful(1 - np.eye(40)))


def test_sound_models_pass():
    assert "each of the 64 states" in repr(check_model(spins()))
    assert not check_model(ASEP(6, p=2, q=0.5)).skipped
    assert not check_model(SSEP(6)).skipped
    assert "try a smaller model" in repr(check_model(East(30, 0.3)))
