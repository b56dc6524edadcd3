import itertools
import pickle
import subprocess
import sys
from types import ModuleType

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_support import advanced, assert_replays, assert_weights_are_exact, psi, started
from scipy import stats
from support import assert_agrees, reference_row

from ssepld.errors import InputError, SolverError
from ssepld.models.lattice import LatticeModel
from ssepld.models.lattice.kernels import rules, tree
from ssepld.models.lattice.standard.asep import ASEP
from ssepld.models.lattice.standard.constrained import East


def flip(state, site, move):
    state[site] = 1 - state[site]


def clock():
    """Three values, two moves, increments that are not whole, and an integrand."""

    def rate(state, site, move):
        return (1.5 if move else 0.4) + (state[site - 1] == state[site])

    def jump(state, site, move):
        state[site] = (state[site] + 1 + move) % 3

    return LatticeModel(
        4,
        initial=lambda state, site, value: 1 + value + state[0],
        rate=rate,
        jump=jump,
        increment=lambda state, site, move: 0.7 * move - 0.1 * state[site],
        integrand=lambda state, site: state[site] == state[site - 1],
        n_moves=2,
        n_values=3,
        reach=1,
    )


MODELS = {
    "current": lambda: ASEP(6, 3, p=2, q=0.5),
    "activity": lambda: ASEP(10, 2, p=2, q=0.5, observable="activity"),
    "east": lambda: East(6, 0.3),
    "clock": clock,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("s", [-0.15, 0.3])
def test_weights_are_exact(name, s):
    assert_weights_are_exact(MODELS[name](), s, 1.0)


@pytest.mark.parametrize("name", MODELS)
def test_clones_replay_and_have_no_weight_without_bias(name):
    assert_replays(MODELS[name](), -0.1)
    assert not advanced(MODELS[name](), 0.0, 5.0, 100)[1].any()


@pytest.mark.parametrize("name", MODELS)
def test_initial_states_follow_the_table(name):
    model = MODELS[name]()
    table, drawn = model.jump_table(), started(model, 50_000)[:, 0]
    counts = (drawn == table.states).sum(1)
    assert stats.chisquare(counts, 50_000 * table.initial).pvalue > 1e-3


def test_the_table_is_the_definition():
    model, expected = clock(), set()
    for state, site, move in itertools.product(np.ndindex(3, 3, 3, 3), range(4), range(2)):
        after = (*state[:site], (state[site] + 1 + move) % 3, *state[site + 1 :])
        rate = (0.4, 1.5)[move] + (state[site - 1] == state[site])
        expected.add((state, after, rate, 0.7 * move - 0.1 * state[site]))
    table = model.jump_table()
    sites = model.configurations(table.states)
    ends = [map(tuple, sites[end].tolist()) for end in (table.source, table.target)]
    assert set(zip(*ends, table.rate, table.increment, strict=True)) == expected
    assert (table.state_rate == (sites == np.roll(sites, 1, 1)).sum(1)).all()
    escape = model.observable("escape_rate").measure(table.states)
    assert np.allclose(escape, np.bincount(table.source, table.rate))


@pytest.mark.parametrize("name", ["current", "east"])
def test_shipped_models_start_from_their_stationary_state(name):
    table = MODELS[name]().jump_table()
    flow = table.initial[table.source] * table.rate
    assert np.allclose(np.bincount(table.source, flow), np.bincount(table.target, flow))
    assert len(table.states) == {"current": 20, "east": 63}[name]


def test_the_current_obeys_gallavotti_cohen():
    model = MODELS["current"]()
    assert psi(model, -0.4) == pytest.approx(psi(model, np.log(4) + 0.4), rel=1e-10)


def test_equal_rates_give_the_ssep():
    exact = reference_row("diagonalisation", L=8, N=4, lam=10).phi
    assert 8 * psi(ASEP(8, p=1, q=1, observable="activity"), 10 / 64) == pytest.approx(exact)


def test_a_ring_of_several_words_carries_the_exact_current():
    model = ASEP(130, 3, p=2, q=0.5)
    rows, _, current = advanced(model, 0.0, 50.0, 2000)
    assert_agrees(current / 50, 1.5 * 3 * 127 / 129, 0.003)
    sites = model.configurations(rows)
    assert (sites.sum(1) == 3).all()
    rho1 = np.abs(np.fft.fft(sites)[:, 1]) ** 2 / 130
    assert np.allclose(model.observable("rho1").measure(rows), rho1)


def test_frozen_and_absorbed_clones_come_to_rest():
    full = ASEP(3, 3, p=2, q=0.5)
    assert not np.any(advanced(full, 1.0, 1e9, 3)[1:])
    assert 0 < full.default_dt(1.0) < np.inf
    assert len(full.jump_table().source) == 0

    def rate(state, site, move):  # a fast decay must leave no rounding in the slow one's weight
        return state[site] * (1e15 if site else 0.1)

    decay = LatticeModel(3, initial=[1, 1, 1], rate=rate, jump=flip, reach=0)
    rows, log_weights, flips = advanced(decay, 0.2, 1e9, 20_000)
    assert not rows[:, 0].any() and (flips == 3).all()
    assert_agrees(np.exp(log_weights), np.exp(-0.6), 0.003)
    assert 0 < decay.default_dt(0.0) < 1e3


@pytest.mark.parametrize("s", [0, 0.3, -2, 1000])
def test_the_default_interval_keeps_weights_even(s):
    model = East(40, 0.3)
    dt = model.default_dt(s)
    assert 1e-2 < dt < 100
    assert advanced(model, s, dt, 500)[1].std() < 1.3


def test_too_much_is_refused():
    with pytest.raises(InputError, match=r"s=800 is too large.*increment -1"):
        MODELS["current"]().dynamics("bkl", 800)
    with pytest.raises(InputError, match="s=-800 is too large"):
        MODELS["east"]().dynamics("bkl", -800)
    with pytest.raises(SolverError, match="too many"):
        East(1000, 0.3).jump_table()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ASEP(2), "L=2"),
        (lambda: ASEP(5, 6), "N=6"),
        (lambda: ASEP(5, q=-1), "q=-1"),
        (lambda: ASEP(5, p=0), "p=0"),
        (lambda: ASEP(5, observable="curent"), "Did you mean 'current'"),
        (lambda: East(5, 1), "c=1"),
        (lambda: East(5, 0.3).observable("excitation"), "Did you mean 'excitations'"),
    ],
)
def test_bad_arguments_are_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()


@given(st.sampled_from([2, 3, 5, 17, 256, 65536]), st.integers(1, 140), st.integers(0, 99))
def test_states_survive_packing(n_values, L, seed):
    state, bits = (
        np.random.default_rng(seed).integers(n_values, size=L),
        rules.bits_per_site(n_values),
    )
    assert (rules.unpack(rules.pack(state, bits)[None], L, bits) == state).all()


@given(st.integers(1, 600), st.floats(2**-53, 1 - 2**-53), st.integers(0, 99))
def test_the_tree_draws_sites_by_their_rates(L, uniform, seed):
    rates = np.random.default_rng(seed).integers(3, size=L) * 1.0
    rates[L // 2] = 1
    sums = tree.empty_tree(L)
    sums.nodes[sums.first_leaf :][:L] = rates
    for site in range(0, L, 8):
        tree.add_up(sums, site)
    site, remainder = tree.draw(sums, uniform)
    assert 0 <= remainder < rates[site]
    assert rates[:site].sum() + remainder == pytest.approx(uniform * rates.sum())


CELL = """
import numpy as np
from ssepld.models.lattice import LatticeModel

field, scale = np.array([1.0, 2.0, 3.0]), 2

def local(site):
    return field[site] if site in {0, 1, 2} else 0.0

def rate(state, site, move, shift=0.5):
    return scale * local(site) + shift

def jump(state, site, move):
    state[site] = 1 - state[site]

def make():
    return LatticeModel(3, initial=[0, 0, 0], rate=rate, jump=jump, reach=0)
"""


def run_cell(source):
    scope = {"__name__": "__main__"}
    exec(source, scope)
    return scope


def first_rates(model):
    return model.jump_table().rate[:3].tolist()


@pytest.mark.parametrize(
    "edit",
    [("3.0]", "4.0]"), ("), 2", "), 3"), ("else 0.0", "else 1.0"), ("0.5", "1"), ("+ sh", "* sh")],
)
def test_the_definition_follows_code_and_constants(edit):
    original = run_cell(CELL)["make"]().description.definition
    assert run_cell("\n\n# moved\n" + CELL)["make"]().description.definition == original
    assert run_cell(CELL.replace(*edit))["make"]().description.definition != original


def test_a_model_ignores_later_cells():
    scope = run_cell(CELL)
    model = scope["make"]()
    scope["field"][0], scope["scale"] = 5, 10
    assert first_rates(model) == [2.5, 4.5, 6.5]
    assert first_rates(scope["make"]()) == [50.5, 20.5, 30.5]


def test_helpers_may_be_compiled_already_and_live_in_a_module():
    mine = ModuleType("mine")
    mine.base, mine.double = 1.0, numba.njit(lambda x: 2 * x)

    def make():
        def rate(state, site, move):
            return mine.double(site) + mine.base

        return LatticeModel(3, initial=[0, 0, 0], rate=rate, jump=flip)

    model, mine.base = make(), 2.0
    assert first_rates(pickle.loads(pickle.dumps(model))) == [1, 3, 5]
    assert make().description.definition != model.description.definition


@pytest.mark.slow
def test_a_model_from_a_cell_works_in_another_process():
    model = run_cell(CELL)["make"]()
    rates = first_rates(model)
    script = CELL + (
        "import pickle, sys\n"
        "model = pickle.load(sys.stdin.buffer)\n"
        "print(model.description == make().description, model.jump_table().rate[:3].tolist())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(model), capture_output=True, check=True
    )
    assert done.stdout.decode().strip() == f"True {rates}"
