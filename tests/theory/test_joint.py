"""`exact` under joint biases, against dense matrices that are built from the channels."""

import itertools
import math

import numpy as np
import pytest
from counter_zoo import CASES, Listed, both_ways, network, pushers
from hypothesis import given, settings
from hypothesis import strategies as st

import ssepld
from ssepld.errors import InputError, Interrupted, SsepldWarning

COMPILED = ("open_asep", "pushing", "chemostats")
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name in COMPILED)) for name in CASES]


def check(found, listed, s, t_obs=None):
    names = found.counter.values.tolist()
    means, covariance = listed.moments(s, names, t_obs, h=2e-4)
    assert float(found.psi) == pytest.approx(listed.psi(s, t_obs), rel=1e-8)
    np.testing.assert_allclose(found.counter_rate, means, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.counter_covariance, covariance, rtol=1e-4, atol=1e-4)
    assert found.mean_rate == found.counter_rate[0]
    assert found.variance_rate == found.counter_covariance[0, 0]
    if "counter_rate_err" in found:
        assert (abs(found.counter_rate - means) <= found.counter_rate_err + 1e-6).all()
        assert (found.counter_covariance_err < 1e-2 * found.counter_covariance.max()).all()


@pytest.mark.parametrize("t_obs", [None, 3])
@pytest.mark.parametrize("name", NAMES)
def test_psi_and_every_counters_moments(name, t_obs):
    make, s = CASES[name]
    check(ssepld.exact(make().model, s=s, t_obs=t_obs), make(), s, t_obs)


@pytest.mark.slow
def test_matrix_product_states_take_joint_biases():
    make, s = CASES["open_asep"]
    check(ssepld.exact(make().model, s=s, method="mps", rtol=1e-9), make(), s)


@pytest.mark.full
def test_matrix_product_states_find_reverses_at_other_sites():
    make, s = CASES["pushing"]
    check(ssepld.exact(make().model, s=s, method="mps", rtol=1e-9), make(), s)


def test_a_driven_network_obeys_the_symmetry_and_the_uncertainty_relation():
    listed, biases = network(), np.linspace(-0.5, 1.5, 9)
    found = ssepld.exact(listed.model, s={"entropy": biases})
    np.testing.assert_allclose(found.psi, found.psi[::-1].values, atol=1e-12)
    typical = found.sel(s_entropy=0)
    entropy, current = (typical.counter_rate.sel(counter=x) for x in ("entropy", "current"))
    noise = typical.counter_covariance.sel(counter="current", other_counter="current")
    assert 2 < float(entropy * noise / current**2) < 100

    grid = ssepld.exact(listed.model, s={"current": [-0.4, 0, 0.7], "activity": [-0.2, 0.3]})
    assert grid.psi.dims == ("s_current", "s_activity")
    wanted = [
        [listed.psi({"current": x, "activity": y}) for y in grid.s_activity.values]
        for x in grid.s_current.values
    ]
    np.testing.assert_allclose(grid.psi, wanted, rtol=1e-10)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.floats(-1, 2))
def test_the_entropy_of_shuffled_parallel_channels_is_symmetric(seed, s):
    """A current that differs from channel to channel tells the pairs, in any order."""
    random = np.random.default_rng(seed)
    ends = np.array([[0, 1], [0, 1], [1, 2], [2, 0], [2, 0], [1, 1]])
    (source, target), rates = np.vstack([ends, ends[:, ::-1]]).T, random.uniform(0.2, 3, 12)
    current, order = np.outer([1, -1], np.arange(1, 7)).ravel(), random.permutation(12)
    entropy = np.log(rates / np.roll(rates, 6))
    edges = source[order], target[order], rates[order]
    found = ssepld.exact(ssepld.MarkovChain.from_edges(*edges, current[order]), s={"entropy": s})
    by_hand = ssepld.exact(ssepld.MarkovChain.from_edges(*edges, entropy[order]), s=1 - s)
    assert float(found.psi) == pytest.approx(float(by_hand.psi), abs=1e-10)


def test_a_number_gives_the_same_as_before_and_reports_only_counters_that_were_given():
    rates = [[0, 1, 2], [3, 0, 1], [1, 1, 0]]
    plain = ssepld.exact(ssepld.MarkovChain(rates), s=[0.1, 0.3])
    counted = ssepld.exact(ssepld.MarkovChain(rates, counters={"home": [1, 0, 0]}), s=[0.1, 0.3])
    assert "counter" not in plain.dims
    assert counted.counter.values.tolist() == ["activity", "entropy", "home"]
    for name in plain.variables:
        np.testing.assert_allclose(counted[name], plain[name], rtol=1e-12)


def test_all_counters_of_the_ssep_are_its_hops():
    found = ssepld.exact(ssepld.SSEP(L=200), s={"hops": 1e-4, "activity": 2e-4, "entropy": 5})
    plain = ssepld.exact(ssepld.SSEP(L=200), s=3e-4)
    assert found.attrs["method"] == "bethe"
    assert float(found.k) == pytest.approx(float(plain.k))
    np.testing.assert_allclose(found.counter_rate, float(plain.mean_rate) * np.array([1, 1, 0]))


def test_slow_exchange_does_not_spoil_the_covariance():
    slow = 1e-11
    rates = [[0, 1, 0, 0], [1, 0, slow, 0], [0, slow, 0, 2], [0, 0, 2, 0]]
    chain = ssepld.MarkovChain(rates, counters={"left": [1, 1, 0, 0]})
    covariance = ssepld.exact(chain, s={"left": 0}).counter_covariance
    # Two states that exchange at the rate slow/2, in which the activity is 1 or 2.
    wanted = np.array([[1, -1], [-1, 1]]) / (2 * slow)
    np.testing.assert_allclose(covariance[::2, ::2], wanted, rtol=1e-6)


def test_ctrl_c_keeps_the_points_that_are_done(monkeypatch):
    monkeypatch.setattr("ssepld.progress._REFRESH_SECONDS", 0)

    def impatient(fraction):
        if fraction > 0.45:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as stop:
        ssepld.exact(network().model, s={"A": [0, 1, 2], "dwell": [0, 1]}, progress=impatient)
    assert np.isfinite(stop.value.partial.psi).values.tolist() == [[True, True], [True, False]]


def edges(*rates, **more):
    return ssepld.MarkovChain.from_edges([0, 0, 1, 1], [1, 1, 0, 0], rates, **more)


@pytest.mark.parametrize(
    ("make", "s", "message"),
    [
        (lambda: edges(1, 2, 3, 4), {"current": 1}, r"'activity'.*'entropy'.*counters=\{'current'"),
        (lambda: edges(1, 2, 3, 4), {"entropi": 1}, "Did you mean 'entropy'"),
        (lambda: edges(1, 2, 3, 4), {"A": 1, "activity": 1}, "one counter"),
        (lambda: edges(1, 2, 3, 4), {}, "s is empty"),
        (lambda: edges(1, 2, 3, 4), {"A": [1, math.nan]}, r"s\['A'\]=nan"),
        (lambda: edges(1, 2, 3, 0), {"entropy": 1}, "state 0 to state 1 never happens"),
        (lambda: edges(1, 0, 0, 4), {"entropy": 1}, "never happens"),
        (lambda: edges(1, 2, 3, 4, counters={"x": [1, 2]}), 0, r"counters\['x'\].*4 edges"),
        (lambda: edges(1, 2, 3, 4, counters={"A": 1}), 0, "model's own"),
        (lambda: edges(1, 2, 3, 4, parameters={"counter": 1}), {"A": 1}, "Rename it"),
        (lambda: ssepld.MarkovChain(np.eye(3)[[1, 2, 0]]), {"entropy": 1}, "0 to state 1 has no"),
        (lambda: ssepld.SSEP(L=8), {"current": 1}, r"ASEP\(L=8, N=4, p=1, q=1\)"),
        (lambda: ssepld.Reactions({"0 -> X": 1}), {"entropy": 1}, "'0 -> X' has no reverse"),
        (lambda: pushers(6, counters={"x": 3}), 0, "Give a function increment"),
    ],
)
def test_mistakes_are_named(make, s, message):
    with pytest.raises(InputError, match=message):
        ssepld.exact(make(), s=s)


@pytest.mark.slow
def test_two_reservoirs_on_one_site_stay_apart():
    dot = ssepld.OpenASEP(1, alpha=0.9, gamma=0.1, beta=0.8, delta=0.2)
    entropy = ssepld.exact(dot, s={"A": 0}).counter_rate.sel(counter="entropy")
    assert float(entropy) == pytest.approx(0.35 * math.log(9 * 4))
    with pytest.raises(InputError, match=r"move \d at site 0 of state=.* has no reverse"):
        ssepld.exact(ssepld.OpenASEP(1), s={"entropy": 0.5})


@pytest.mark.slow
def test_a_reverse_that_is_shut_in_some_states_spoils_only_the_entropy():
    shut = ssepld.Reactions({"0 <-> X": (lambda X: 2.0 * (X % 4 < 3), 1)}, initial={"X": 6})
    with pytest.warns(SsepldWarning, match="are NaN"):
        found = ssepld.exact(shut, s={"activity": 0.1}, t_obs=2)
    assert np.isfinite(found.counter_rate).values.tolist() == [True, False]
    runs = ssepld.run(shut, s={"activity": 0.1}, t_obs=2, n_clones=200, seed=1, threads=1)
    assert np.isfinite(runs.counter_rate).values.tolist() == [[True, False]]
    with pytest.raises(InputError, match="'X -> 0' cannot be undone once it fires at X=4"):
        ssepld.exact(shut, s={"entropy": 0.1}, t_obs=2)


def _two_baths(state, site, move):
    """Moves 0 and 1 raise a site by the hot and the cold bath, and 2 and 3 lower it."""
    if not 0 <= state[site] + 1 - 2 * (move // 2) < 3:
        return 0.0
    return (1.0, 0.2, 1.5, 0.9)[move] * (1 + state[site - 1] * (move == 0))


def _climb(state, site, move):
    state[site] += 1 - 2 * (move // 2)


@pytest.mark.slow
@pytest.mark.parametrize("near", [{"reach": 1}, {"neighbours": [[2], [0], [1]]}, {}])
def test_parallel_moves_of_a_lattice_are_paired_in_order(near):
    rules = {"rate": _two_baths, "jump": _climb, "n_moves": 4, "n_values": 3}
    lattice = ssepld.LatticeModel(3, initial=[0, 1, 2], **rules, **near)
    states, channels = list(itertools.product(range(3), repeat=3)), []
    for x, site in itertools.product(states, range(3)):
        if x[site] < 2:
            ends = states.index(x), states.index((*x[:site], x[site] + 1, *x[site + 1 :]))
            channels += both_ways(*ends, 1 + x[site - 1], 1.5) + both_ways(*ends, 0.2, 0.9)
    listed = Listed(lattice, channels, np.eye(27)[states.index((0, 1, 2))], {})
    check(ssepld.exact(lattice, s={"entropy": 0.3}), listed, {"entropy": 0.3})


@pytest.mark.slow
def test_the_asep_has_its_current_and_its_activity_whichever_is_its_own():
    s, models = {"current": 0.2, "activity": -0.1, "entropy": 0.1}, []
    for own in ("current", "activity"):
        models.append(ssepld.exact(ssepld.ASEP(6, p=2, q=0.5, observable=own), s=s))
        assert models[-1].mean_rate == models[-1].counter_rate.sel(counter=own)
    one, other = (each.counter_rate.sel(counter=list(s)).values for each in models)
    np.testing.assert_allclose(one, other)
    assert one[2] == pytest.approx(math.log(4) * one[0])


@pytest.mark.slow
def test_the_entropy_of_counts_without_a_cap_is_symmetric_up_to_one():
    model = CASES["chemostats"][0]().model
    ends = ssepld.exact(model, s={"entropy": [0, 1]}).sel(counter="A", other_counter="entropy")
    np.testing.assert_allclose(ends.psi, 0, atol=1e-9)
    np.testing.assert_allclose(ends.counter_rate, -ends.counter_rate[::-1].values, rtol=1e-5)
    np.testing.assert_allclose(*ends.counter_covariance.values, rtol=1e-4)
    with pytest.warns(SsepldWarning, match="psi is infinite: nothing caps X"):
        assert np.isinf(ssepld.exact(model, s={"entropy": 1.3}, t_obs=[1, 2]).psi).all()
    with pytest.raises(InputError, match="at 1 or below"):
        ssepld.run(model, s={"entropy": 1.3})
