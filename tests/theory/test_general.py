"""Diagonalisation of any model, against closed forms and plain dense algebra."""

from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eig, expm
from scipy.special import logsumexp
from scipy.stats import poisson, skellam

from ssepld.errors import InputError, SolverError
from ssepld.models.chain import MarkovChain
from ssepld.models.jumping import JumpTable
from ssepld.models.lattice.standard.constrained import East
from ssepld.models.ssep import SSEP
from ssepld.theory import exact, exact_distributions, exact_guide, perron, spectral_gap, spectrum

CUMULANTS = ["psi", "mean_rate", "variance_rate"]


class Tabulated(MarkovChain):
    """A model with any jump table at all, and the sites of the model `like`."""

    def __init__(self, table, like=None):
        super().__init__(np.roll(np.eye(len(table.states)), 1, axis=1))
        self.jump_table = lambda: table
        if like:
            self.configurations = like.configurations


def random_model(seed, n=5):
    """A cycle, with parallel jumps and self-jumps on top, and no detailed balance."""
    rng = np.random.default_rng(seed)
    source = np.r_[np.arange(n), 0, 0, rng.integers(n, size=2 * n)]
    target = np.r_[np.roll(np.arange(n), -1), 0, 1, rng.integers(n, size=2 * n)]
    rate, increment = rng.uniform(0.2, 3, len(source)), rng.normal(size=len(source))
    states, initial = np.arange(n, dtype=np.uint64)[:, None], rng.dirichlet(np.ones(n))
    return Tabulated(
        JumpTable(states, initial, rng.normal(size=n), source, target, rate, increment)
    )


def dense(model, s):
    table = model.jump_table()
    matrix = np.diag(-s * table.state_rate)
    np.add.at(matrix, (table.source, table.target), table.rate * np.exp(-s * table.increment))
    np.add.at(matrix, (table.source, table.source), -table.rate)
    return matrix


def differenced(psi, s, h=2e-3):
    a, b, c, d, e = (psi(s + i * h) for i in range(-2, 3))
    return c, (8 * (b - d) - a + e) / (12 * h), (16 * (b + d) - a - e - 30 * c) / (12 * h**2)


def top(model, s):
    return np.linalg.eigvals(dense(model, s)).real.max()


def line(n):
    """A walker between two walls. A is its displacement, so h grows exponentially with position."""
    up = sparse.eye_array(n, k=1)
    return MarkovChain(up + up.T, jumps=up - up.T)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.integers(0, 1000), st.floats(-1.5, 1.5), st.floats(0.01, 8))
def test_random_models_match_dense_algebra(seed, s, time):
    model = random_model(seed)
    expected = differenced(lambda s: top(model, s), s)
    assert_allclose(exact(model, s=s)[CUMULANTS].to_dataarray(), expected, rtol=1e-5, atol=1e-7)

    start, psi = model.jump_table().initial, expected[0]
    expected = differenced(
        lambda s: (
            psi + np.log(sum(start @ expm(time * (dense(model, s) - psi * np.eye(5))))) / time
        ),
        s,
    )
    result = exact(model, s=s, t_obs=time)
    assert_allclose(result[CUMULANTS].to_dataarray(), expected, rtol=1e-5, atol=1e-7)

    values, left, right = eig(dense(model, s), left=True)
    *_, second, first = np.argsort(values.real)
    p, h = np.abs(left[:, first]), np.abs(right[:, first])
    result = exact_distributions(model, "state", s=s)
    assert_allclose(result.p_end, p / p.sum(), rtol=1e-7)
    assert_allclose(result.p_ave, p * h / (p @ h), rtol=1e-7)
    assert spectral_gap(model, s=s).gap == pytest.approx((values[first] - values[second]).real)
    log_h = exact_guide(model, s=s).log_h(model.jump_table().states)
    assert np.ptp(log_h - np.log(h)) < 1e-7


@pytest.mark.parametrize(
    "model", [random_model(1, n=60), SSEP(12)], ids=["irreversible", "reversible"]
)
def test_iterative_solvers_match_direct_ones(model, monkeypatch):
    s = [-1, 0, 0.3, 0.6]
    direct = exact(model, s=s, method="diagonalisation"), spectral_gap(model, s=s)
    monkeypatch.setattr(perron, "factorising_cost", lambda matrix: np.inf)
    monkeypatch.setattr(spectrum, "factorising_cost", lambda matrix: np.inf)
    monkeypatch.setattr(spectrum, "_ALWAYS_DENSE", 0)
    iterative = exact(model, s=s, method="diagonalisation"), spectral_gap(model, s=s)
    for one, other in zip(direct, iterative, strict=True):
        assert_allclose(one.to_dataarray(), other.to_dataarray(), rtol=1e-8)


def test_iterating_finds_an_eigenvector_that_sits_on_one_state(monkeypatch):
    model, s = East(9, 0.3), [2, 10]
    direct = exact(model, s=s)
    monkeypatch.setattr(perron, "factorising_cost", lambda matrix: np.inf)
    assert_allclose(exact(model, s=s).to_dataarray(), direct.to_dataarray(), rtol=1e-8)


def test_a_biased_walker_on_a_ring():
    forward, s = np.roll(np.eye(7), 1, axis=1), np.array([-2, 0, 0.4])
    model = MarkovChain(3 * forward + forward.T, jumps=forward - forward.T)
    right, left = 3 * np.exp(-s), np.exp(s)
    for t_obs in (None, 0.1, 1e6):
        result = exact(model, s=s, t_obs=t_obs)[CUMULANTS].to_dataarray()
        assert_allclose(result, [right + left - 4, right - left, right + left], rtol=1e-12)
    steps = exact_distributions(model, "increment", s=s, dt=2)
    expected = skellam.pmf(steps.value.values, 2 * right[:, None], 2 * left[:, None])
    assert_allclose(steps.p_ave, expected, atol=1e-13)


@pytest.mark.parametrize("field", ["rate", "increment", "state_rate"])
def test_one_defect_breaks_the_symmetry_of_a_ring(field):
    ring = SSEP(6)
    table = ring.jump_table()
    values = getattr(table, field).copy()
    values[5] += 2
    model = Tabulated(replace(table, **{field: values}), like=ring)
    assert exact(model, s=0.5).psi == pytest.approx(top(model, 0.5), rel=1e-11)


def test_a_long_queue_whose_probabilities_underflow():
    n, s = 800, np.array([-0.5, 0, 1])
    rates = sparse.diags_array([np.full(n - 1, 5.0), np.arange(1.0, n)], offsets=[1, -1])
    model = MarkovChain(rates, state=np.arange(n))
    expected = [-5 * s / (1 + s), 5 / (1 + s) ** 2, 10 / (1 + s) ** 3]
    assert_allclose(exact(model, s=s)[CUMULANTS].to_dataarray(), expected, rtol=1e-9)
    assert spectral_gap(model, s=1).gap == pytest.approx(2)


@pytest.mark.parametrize(("s", "t_obs"), [(2, 1e5), (5, 1e7), (20, 1e13)])
def test_weights_that_span_many_orders_at_finite_time(s, t_obs):
    sites = np.arange(60)
    log_z = logsumexp(s * sites) + logsumexp(-s * sites) - 2 * np.log(60)
    assert exact(line(60), s=s, t_obs=t_obs).psi == pytest.approx(log_z / t_obs, rel=1e-6, abs=0)


def test_a_way_out_that_underflows_is_an_error():
    """The far end would take over, but its weight rounds to 0 on the way."""
    up = sparse.eye_array(12, k=1)
    chain = MarkovChain(1e-70 * up + up.T, state=np.arange(12) == 11, initial=0)
    with pytest.raises(SolverError, match="orders of magnitude"):
        exact(chain, s=-3, t_obs=1e5)


def test_stiff_rates_are_solved():
    mild, extreme = (MarkovChain([[0, 1 / x], [x, 0]]) for x in (1e3, 1e8))
    assert exact(extreme, s=1).psi == pytest.approx(1e-8 * np.expm1(-2), rel=1e-12, abs=0)
    assert exact(mild, s=1, t_obs=1e9).psi == pytest.approx(top(mild, 1), rel=1e-8)
    for t_obs in (10, 1e10):
        psi = exact(extreme, s=1, t_obs=t_obs).psi
        assert psi == pytest.approx(1e-8 * np.expm1(-2), rel=1e-8, abs=0)


def test_a_reducible_model_has_answers_only_at_finite_time():
    one, zeros = np.ones(1), np.zeros(2)
    states = np.arange(2, dtype=np.uint64)[:, None]
    decay = JumpTable(states, np.array([1.0, 0]), zeros, np.array([0]), np.array([1]), one, one)
    z = np.exp(-2) - np.expm1(-2) * np.exp(-0.5)
    assert exact(Tabulated(decay), s=0.5, t_obs=2).psi == pytest.approx(np.log(z) / 2)
    with pytest.raises(SolverError, match="cannot be reached"):
        exact(Tabulated(decay), s=0.5)


def test_gaps_of_the_ssep():
    L = 8
    result = spectral_gap(SSEP(L), [0, 28])
    levels = np.linalg.eigvalsh(dense(SSEP(L), 28 / L**2))
    assert_allclose(result.gap, [2 - 2 * np.cos(2 * np.pi / L), levels[-1] - levels[-2]])
    # The transient of ln Z is a symmetric mode.
    times = np.array([8.0, 10, 12])
    log_z = times * (exact(SSEP(L), 28, t_obs=times).psi - exact(SSEP(L), 28).psi).values
    decay = np.log(np.divide(*np.diff(log_z))) / 2
    assert result.symmetric_gap[1] == pytest.approx(decay, rel=1e-3)
    with pytest.raises(SolverError, match="too slowly"):
        spectral_gap(SSEP(L), s=10)


def test_distribution_of_hops():
    model, s, dt = SSEP(8), 0.4, 3
    result = exact_distributions(model, "hops", s=s, dt=dt)
    assert result.mean_ave == pytest.approx(dt * exact(model, s=s).mean_rate.item(), rel=1e-10)
    # Biasing the last interval a little more gives the generating function of its hops.
    values, vectors = np.linalg.eigh(dense(model, s))
    v, evolve = np.abs(vectors[:, -1]), expm(dt * dense(model, s + 0.3)) / np.exp(dt * values[-1])
    tilt = np.exp(-0.3 * result.value.values)
    assert result.p_ave.values @ tilt == pytest.approx(v @ evolve @ v, rel=1e-10)
    assert result.p_end.values @ tilt == pytest.approx((v @ evolve).sum() / v.sum(), rel=1e-10)

    alone = exact_distributions(SSEP(5, 1), "hops", s=s, dt=dt)
    assert_allclose(alone.p_end, poisson.pmf(alone.value, 2 * dt * np.exp(-s)), rtol=1e-10)
    assert exact_distributions(SSEP(5, 0), "hops", s=s, dt=dt).value.values.tolist() == [0]


def test_distributions_of_functions_of_the_state():
    first_site = exact_distributions(SSEP(9, 3), lambda sites: sites[0], s=10)
    assert_allclose([first_site.p_ave, first_site.p_end], [[2 / 3, 1 / 3]] * 2)
    assert exact_distributions(SSEP(12), "rho1", 28).value.diff("value").min() > 1e-6


@pytest.mark.parametrize(
    ("model", "observable", "dt", "message"),
    [
        (SSEP(6), "hops", None, "Give dt"),
        (SSEP(6), "rho1", 1, "Leave it out"),
        (SSEP(6), "occupancy", None, "every site"),
        (random_model(0), "increment", 1, "whole number"),
    ],
)
def test_distributions_refuse_bad_input(model, observable, dt, message):
    with pytest.raises(InputError, match=message):
        exact_distributions(model, observable, s=0.1, dt=dt)


@pytest.mark.parametrize("model", [SSEP(8), SSEP(66, 2)], ids=["one word", "two words"])
def test_the_guide_is_an_eigenvector_and_survives_pickling(model):
    guide = cloudpickle.loads(cloudpickle.dumps(exact_guide(model, 28)))
    states = model.jump_table().states
    h = np.exp(guide.log_h(np.hstack([states, ~states])))  # rows carry more than the state
    assert_allclose(dense(model, 28 / model.L**2) @ h, exact(model, 28).psi.item() * h, rtol=1e-8)
    assert guide.label != exact_guide(model, 29).label
    assert guide.relaxation_time == 1 / spectral_gap(model, 28).symmetric_gap
    with pytest.raises(InputError, match="made for SSEP"):
        guide.log_h(~states)
    with pytest.raises(InputError, match="one value"):
        exact_guide(model, [28, 29])
