"""Starts, edge lists, absorbing states and untidy tables, as users bring them."""

import hashlib
import io
import json

import numpy as np
import pandas as pd
import pytest
from model_support import tilted_generator
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import expm
from support import assert_agrees

import ssepld
from ssepld import MarkovChain
from ssepld.errors import InputError, SolverError

NAMES = ["open", "closed", "blocked"]
RATES = np.array([[0, 1.5, 0], [3.5, 0, 2], [0.75, 2.5, 0]])
TABLE = pd.DataFrame(RATES, NAMES, NAMES)
#: Two states that exchange, a dead end, and a busy state that nothing leads to.
LEAKY = np.array([[0, 2, 0, 0], [1, 0, 0.4, 0], [0, 0, 0, 0], [50, 0, 0, 0]])
DOT = {"source": [0, 0, 1, 1], "target": [1, 1, 0, 0], "rate": [0.9, 0.2, 0.1, 0.8]}
QUIET = {"seed": 1, "threads": 1, "progress": False}


def definition(chain):
    return chain.description.definition


def test_definitions_are_those_that_old_checkpoints_hold():
    expected = {"from": [0, 1], "to": [1, 0], "rates": [1.0, 3.0], "jumps": [1.0, 1.0]}
    chain = MarkovChain([[0, 1], [3, 0]], name="switch", parameters={"koff": 3})
    assert definition(chain) == json.dumps(expected | {"state": [0.0, 0.0]})
    source, target = np.nonzero(1 - np.eye(9))
    digest = hashlib.sha256(np.r_[source, target, np.ones(144), np.zeros(9)].tobytes()).hexdigest()
    assert definition(MarkovChain(1 - np.eye(9))) == json.dumps({"n_jumps": 72, "sha256": digest})


@pytest.mark.parametrize("rates", [RATES, 1 - np.eye(9)])
def test_the_start_and_the_observables_are_part_of_the_definition(rates):
    options = [{}, {"initial": 0}, {"initial": 1}]
    options += [
        {"observables": {name: {0: value}}} for name, value in zip("aab", [1, 2, 1], strict=True)
    ]
    assert len({definition(MarkovChain(rates, **each)) for each in options}) == 6


@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        ("closed", [0, 1, 0]),
        (2, [0, 0, 1]),
        ([0.3333, 0.3333, 0.3333], [1 / 3] * 3),
        ({"blocked": 0.25, "open": 0.75}, [0.75, 0, 0.25]),
        (pd.Series([0.5, 0.3, 0.2], NAMES[::-1]), [0.2, 0.3, 0.5]),
    ],
)
def test_forms_of_initial(initial, expected):
    assert_allclose(MarkovChain(TABLE, initial=initial).jump_table().initial, expected)


def test_a_number_is_a_label_where_labels_are_numbers():
    table = pd.DataFrame(RATES, [1, 2, 3], [1, 2, 3])
    source, target = np.nonzero(RATES)
    edges = MarkovChain.from_edges(source + 1, target + 1, RATES[source, target], initial=1)
    assert definition(edges) == definition(MarkovChain(table, initial=1))
    assert definition(edges) == definition(MarkovChain(RATES, initial=0))
    with pytest.raises(InputError, match="initial names the state 0"):
        MarkovChain(table, initial=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": "clossed"}, "Did you mean 'closed'"),
        ({"initial": 3}, "not among the states"),
        ({"initial": -1}, "not among the states"),
        ({"initial": 0.5}, "not among the states"),
        ({"initial": [0.5, 0.6, 0]}, "sums to 1.1"),
        ({"initial": [1.5, -0.5, 0]}, r"initial\['closed'\]=-0.5 is negative"),
        ({"initial": [1, 0]}, "initial has shape"),
        ({"initial": {0: 0.5, "open": 0.5}}, "twice"),
        ({"observables": {"state": [1, 2, 3]}}, "taken"),
        ({"observables": {"x": [1, 2]}}, "has shape"),
        ({"parameters": {"psi": 1}}, "taken"),
        ({"name": 3}, "not text"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        MarkovChain(TABLE, **options)


def test_parallel_channels_keep_their_own_increments():
    dot, s = MarkovChain.from_edges(**DOT, increment=[1, 0, -1, 0]), 0.7
    matrix = [[-1.1, 0.9 * np.exp(-s) + 0.2], [0.1 * np.exp(s) + 0.8, -0.9]]
    assert ssepld.exact(dot, s=0).mean_rate == pytest.approx(0.45 * 0.9 - 0.55 * 0.1)
    assert ssepld.exact(dot, s=s).psi == pytest.approx(np.linalg.eigvals(matrix).max())
    cloned = ssepld.run(dot, s=s, t_obs=10, n_clones=500, n_runs=16, **QUIET)
    assert_agrees(cloned.psi, float(ssepld.exact(dot, s=s, t_obs=10).psi), 0.02)


def test_edges_with_labels_in_any_order():
    edges = TABLE.stack().rename("k").reset_index().sample(frac=1, random_state=0)
    edges = edges[edges.level_0 != edges.level_1]
    options = {"state": {"open": 2}, "initial": "closed"}
    chain = MarkovChain.from_edges(edges.level_0, edges.level_1, edges.k, **options)
    assert definition(chain) == definition(MarkovChain(TABLE.sort_index(), **options))
    pairs = MarkovChain.from_edges([(0, 1), (1, 0)], [(1, 0), (0, 1)], [1, 3], state=lambda x: x[0])
    assert ssepld.exact(pairs, s=0).mean_rate == pytest.approx(0.25)
    with pytest.raises(InputError, match="state has no labels"):
        MarkovChain.from_edges(edges.level_0, edges.level_1, edges.k, state=[2, 0, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": [1, 1, 0]}, "source has 4 entries and target has 3"),
        ({"source": 0}, "not a list"),
        ({"source": [0, np.nan, 1, 1]}, r"source\[1\] is missing"),
        ({"rate": [1, 2]}, "rate has shape"),
        ({"rate": [1, -2, 1, 1]}, "negative"),
        ({"rate": [1, "2,5", 1, 1]}, r"rate\[1\]='2,5' is not a number"),
        ({"increment": np.ma.masked_equal([1, 99, 0, 0], 99)}, r"increment\[1\].*masked"),
        ({"source": [0] * 4, "target": [0] * 4}, "only one state"),
    ],
)
def test_bad_edges_are_explained(change, message):
    with pytest.raises(InputError, match=message):
        MarkovChain.from_edges(**DOT | change)


def test_what_a_mask_hides_is_never_used():
    filled = np.ma.masked_equal(np.where(RATES == 0, 9999, RATES), 9999)
    for rates in (filled, list(filled), np.ma.masked_equal(RATES, 0)):
        assert definition(MarkovChain(rates, filled)) == definition(MarkovChain(RATES, RATES))
    with pytest.raises(InputError, match=r"jumps\[0, 1\].*masked"):
        MarkovChain(RATES, np.ma.masked_equal(RATES, 1.5))
    with pytest.raises(InputError, match=r"state\[2\].*masked"):
        MarkovChain(RATES, state=np.ma.masked_equal([0, 1, -999], -999))


def test_a_mistyped_cell_is_named():
    table = pd.read_csv(io.StringIO(TABLE.to_csv().replace("2.0", '"1,200.5"')), index_col=0)
    with pytest.raises(InputError, match=r"rates\['closed', 'blocked'\]='1,200.5'"):
        MarkovChain(table)
    with pytest.raises(InputError, match=r"jumps\['closed', 'blocked'\]='1,200.5'"):
        MarkovChain(TABLE, table)
    with pytest.raises(InputError, match=r"state\[1\]='n/a'"):
        MarkovChain(RATES, state=[0, "n/a", 1])


def test_repeated_sparse_entries_add_rates_but_never_increments():
    where = DOT["source"], DOT["target"]
    rates, jumps = (sparse.coo_array((x, where)) for x in (DOT["rate"], [1, 0, -1, 0]))
    left_only = sparse.coo_array(([1, -1], ([0, 1], [1, 0])))
    unsummed = sparse.csr_array(([1, 0, -1, 0], [1, 1, 0, 0], [0, 2, 4]))
    for pair in ((rates, jumps), (rates.toarray(), jumps), (rates, left_only), (rates, unsummed)):
        with pytest.raises(InputError, match=r"repeated.*from_edges"):
            MarkovChain(*pair)
    assert ssepld.exact(MarkovChain(rates), s=0).mean_rate == pytest.approx(0.99)


def test_names_parameters_and_observables_reach_the_dataset():
    energy = np.array([0.0, 2, 5])
    forms = [energy, {"closed": 2, "blocked": 5}, lambda i: energy[i], lambda sites: sites @ energy]
    chains = [
        MarkovChain(TABLE, observables={"energy": x}, parameters={"V": -40}, name="channel")
        for x in forms
    ]
    assert len(set(map(definition, chains))) == 1
    cloned = ssepld.run(chains[0], s=0.3, t_obs=20, n_clones=100, observe="energy", **QUIET)
    assert (cloned.model, cloned.V) == ("channel", -40)
    assert set(np.unique(cloned.energy)) == set(energy)


@pytest.mark.parametrize("s", [-0.4, 0.5])
@pytest.mark.parametrize(
    "options",
    [{}, {"guide": "auto"}, {"guide": lambda sites: 0.5 * sites[1]}, {"dynamics": "steered"}],
    ids=["plain", "guided", "own guide", "steered"],
)
def test_absorbing_and_transient_states_at_finite_time(s, options):
    chain = MarkovChain(LEAKY, initial=0)
    table = chain.jump_table()
    assert len(table.states) == 3
    log_z = np.log(expm(4 * tilted_generator(table, s))[0].sum())
    solved = ssepld.exact(chain, s=s, t_obs=4)
    assert solved.psi == pytest.approx(log_z / 4, rel=1e-12)
    cloned = ssepld.run(chain, s=s, t_obs=4, n_clones=2000, n_runs=16, **options, **QUIET)
    assert_agrees(cloned.psi, log_z / 4, 0.01)
    assert_agrees(cloned.mean_rate, float(solved.mean_rate), 0.02)


def test_no_long_time_answer_is_given_for_transient_states():
    with pytest.raises(InputError, match=r"reducible.*initial="):
        MarkovChain(LEAKY)
    chain = MarkovChain(LEAKY, initial=0)
    for solver in (ssepld.exact, ssepld.theory.exact_guide, ssepld.theory.spectral_gap):
        with pytest.raises(SolverError, match="no single long-time limit"):
            solver(chain, s=0.1)
    with pytest.raises(InputError, match="no path leads from state 2 to state 0"):
        ssepld.estimate(chain, s=0.1)
    report = repr(ssepld.check_model(chain))
    assert "no path leads from state 2" in report and "reaches every other" not in report


def test_states_out_of_reach_play_no_part():
    """The other pair would win at this bias."""
    both = MarkovChain(np.kron(np.diag([0.01, 1]), [[0, 1], [3, 0]]), initial=2)
    psi = float(ssepld.exact(MarkovChain([[0, 1], [3, 0]]), s=0.5).psi)
    assert ssepld.exact(both, s=0.5).psi == pytest.approx(psi)
    best = ssepld.estimate(both, s=0.5, rtol=0.02, **QUIET)
    assert best.converged and abs(best.psi - psi) <= 4 * best.psi_err < 0.01
    guide = ssepld.theory.exact_guide(both, s=0.5)
    cloned = ssepld.run(both, s=0.5, t_obs=5, n_runs=16, guide=guide, dynamics="steered", **QUIET)
    assert_agrees(cloned.psi, float(ssepld.exact(both, s=0.5, t_obs=5).psi), 0.01)


def test_a_chain_that_starts_in_a_dead_end():
    chain = MarkovChain(LEAKY, state=[0, 0, 2, 0], initial=2)
    assert ssepld.exact(chain, s=0.5).psi == ssepld.exact(chain, s=0.5, t_obs=3).psi.round(12) == -1
    assert_allclose(ssepld.run(chain, s=0.5, t_obs=3, n_clones=10, **QUIET).psi, -1)
