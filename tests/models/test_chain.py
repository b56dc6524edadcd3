import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from model_support import advanced, assert_replays, assert_weights_are_exact, started
from scipy import sparse, stats

from ssepld.errors import InputError
from ssepld.models.chain import MarkovChain

RATES = np.array([[0, 2, 0.5], [0.1, 0, 3], [1, 0, 0]])
GENERATOR = RATES - np.diag(RATES.sum(1))
JUMPS = np.array([[0, 1, -0.5], [-1, 0, 2], [0.3, 0, 0]])
DRIVEN = MarkovChain(RATES, JUMPS, state=[0.5, -1, 2])


@pytest.mark.parametrize("s", [-0.2, 0.3])
def test_weights_are_exact_without_detailed_balance(s):
    assert_weights_are_exact(DRIVEN, s, 1.0)


def test_clones_replay():
    assert_replays(DRIVEN, 0.1)


def test_no_bias_means_no_weight():
    assert not advanced(DRIVEN, 0.0, 5.0, 100)[1].any()


def test_every_form_of_a_chain_has_one_definition():
    forms = [
        MarkovChain(GENERATOR, JUMPS, state=lambda i: (0.5, -1, 2)[i]),
        MarkovChain(RATES.tolist(), JUMPS.tolist(), (0.5, -1, 2)),
        MarkovChain(sparse.coo_matrix(GENERATOR), sparse.csc_matrix(JUMPS), [0.5, -1, 2]),
        MarkovChain(sparse.csr_array(RATES), sparse.lil_array(JUMPS), [0.5, -1, 2]),
    ]
    assert {chain.description.definition for chain in forms} == {DRIVEN.description.definition}
    assert json.loads(DRIVEN.description.definition)["rates"] == [2, 0.5, 0.1, 3, 1]


def test_a_large_chain_is_identified_by_a_hash_of_everything():
    rates = 1 - np.eye(20)
    chains = [MarkovChain(rates), MarkovChain(2 * rates), MarkovChain(rates, 2)]
    chains.append(MarkovChain(rates, 1, state=np.arange(20)))
    assert len({chain.description.definition for chain in chains}) == 4
    assert len(chains[0].description.definition) < 200


def test_jumps_count_unless_a_function_of_the_state_is_given():
    assert (MarkovChain(RATES).jump_table().increment == 1).all()
    assert not MarkovChain(RATES, state=[0, 0, 1]).jump_table().increment.any()


def test_a_chain_does_not_follow_its_arguments():
    rates, state = sparse.csr_array(RATES), np.ones(3)
    chain = MarkovChain(rates, state=state)
    rates.data[:], state[:] = 7, 7
    assert (
        chain.description.definition == MarkovChain(RATES, state=np.ones(3)).description.definition
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, -1], [1, 0]],), r"rates\[0, 1\]=-1 is negative"),
        (([[0, 1], [np.nan, 0]],), r"rates\[1, 0\]=nan is not finite"),
        (([[np.inf, 1], [1, 0]],), "not finite"),
        (([[0, 1e308, 1e308], [1, 0, 0], [1, 0, 0]],), "overflow"),
        ((GENERATOR.T,), "transposed"),
        ((sparse.csr_array(GENERATOR.T),), "transposed"),
        (([[0.9, 0.1], [0.5, 0.5]],), "transition probabilities.*DiscreteChain"),
        (([[-1, 1], [2, 0]],), r"rates\[1, 1\]=0, but"),
        (([[0, 1, 2], [1, 0, 2]],), "square"),
        (([1, 2],), "square"),
        ((None,), "square"),
        (([[0]],), "at least two"),
        (([[0, 1], [1]],), "equal length"),
        (([[0, 1j], [1, 0]],), "real numbers"),
        (([[0, 1], [0, 0]],), "reducible.*from state 1 to state 0"),
        ((np.zeros((2, 2)),), "reducible"),
        ((np.kron(np.eye(2), RATES),), "reducible"),
        ((RATES, np.ones((2, 2))), "jumps has shape"),
        ((RATES, np.full((3, 3), np.inf)), "jumps.*not finite"),
        ((RATES, None, [1, 2]), "state has shape"),
        ((RATES, None, [1, np.nan, 2]), r"state\[1\]=nan"),
        ((RATES, None, lambda i: 1 / i), "state raised"),
    ],
)
def test_bad_matrices_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        MarkovChain(*arguments)


@given(arrays(float, (4, 4), elements=st.floats(-30, 30)))
def test_the_start_is_stationary_for_rates_of_any_size(logs):
    rates = np.exp(logs) * (1 - np.eye(4))
    initial = MarkovChain(rates).jump_table().initial
    np.testing.assert_allclose(initial @ rates, initial * rates.sum(1), rtol=1e-12)


@pytest.mark.parametrize(("n", "up"), [(400, 0.01), (400, 100), (3000, 0.5), (3000, 1.001)])
def test_long_queues_start_from_the_geometric_law(n, up):
    rates = sparse.diags_array([np.full(n - 1, up), np.ones(n - 1)], offsets=[1, -1])
    logs = np.arange(n) * np.log(up)
    law = np.exp(logs - logs.max())
    initial = MarkovChain(rates).jump_table().initial
    np.testing.assert_allclose(initial, law / law.sum(), rtol=1e-6, atol=1e-14)


def test_a_large_random_graph_starts_from_its_stationary_law():
    n, random = 20_000, np.random.default_rng(0)
    targets = np.r_[(np.arange(n) + 1) % n, random.integers(n, size=3 * n)]
    rates = sparse.csr_array((random.uniform(1, 2, 4 * n), (np.tile(np.arange(n), 4), targets)))
    rates.setdiag(0)
    initial = MarkovChain(rates).jump_table().initial
    np.testing.assert_allclose(initial @ rates, initial * rates.sum(1), rtol=1e-7)


def test_initial_states_and_observables():
    rows = started(DRIVEN, 50_000)
    occupancy = DRIVEN.observable("occupancy").measure(rows)
    expected = 50_000 * DRIVEN.jump_table().initial
    assert stats.chisquare(occupancy.sum(0), expected).pvalue > 1e-3
    assert (DRIVEN.observable("state").measure(rows) == occupancy.argmax(1)).all()
    assert np.allclose(DRIVEN.observable("escape_rate").measure(rows), occupancy @ RATES.sum(1))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("s", [0, 0.5, -3, 40])
def test_the_default_interval_follows_the_rates(scale, s):
    chain = MarkovChain(RATES * scale)
    dt = chain.default_dt(s)
    assert 1e-3 < dt * scale < 10
    assert advanced(chain, s, dt, 2000)[1].std() < 1.3
    assert 1e-9 < chain.dynamics("bkl", s).cost * dt < 1e-6


def test_extreme_biases_are_refused_or_finite():
    with pytest.raises(InputError, match="s=-800 is too large"):
        MarkovChain(RATES).dynamics("bkl", -800)
    with pytest.raises(InputError, match="too large"):
        MarkovChain(RATES, state=[0, 1e10, 1]).default_dt(1e300)
    rows, log_weights, increments = advanced(MarkovChain(RATES), 800, 2.0, 10)
    assert np.allclose(log_weights, -2 * RATES.sum(1)[rows[:, 0]])
    assert not increments.any()


def test_an_endless_interval_is_an_error():
    with pytest.raises(InputError, match="smaller dt"):
        advanced(MarkovChain(RATES), -29, 10.0, 1)
