"""`exact_tail` against closed forms, in relative terms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ssepld
from ssepld.errors import SolverError
from ssepld.theory import exact_tail


def chances(model, t_obs, **values):
    return exact_tail(model, t_obs, **values).probability.values


def near(truth):
    return pytest.approx(truth, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    "model", [ssepld.MarkovChain([[0, 1], [1, 0]]), ssepld.Reactions({"0 -> X": 1})], ids=repr
)
def test_a_poisson_count(model):
    counts = np.array([-1, 0, 3, 40, 150])
    assert chances(model, 5, above=counts) == near(stats.poisson.sf(counts - 1, 5))
    assert chances(model, 5, above=39.5) == near(stats.poisson.sf(39, 5))
    assert chances(model, 200, below=counts) == near(stats.poisson.cdf(counts, 200))


def test_a_current_in_units_that_round():
    forwards = np.roll(np.eye(3), 1, axis=1)
    ring = ssepld.MarkovChain(2 * forwards + forwards.T, jumps=0.1 * (forwards - forwards.T))
    net = np.arange(-120, 120)
    law = stats.skellam.pmf(net, 6, 3)
    assert chances(ring, 3, above=[0, 0.3, 6]) == near([law[net >= n].sum() for n in (0, 3, 60)])
    assert chances(ring, 3, below=-4.1) == near(law[net <= -41].sum())


def test_steps():
    coin = ssepld.DiscreteChain([[0.9, 0.1], [0.9, 0.1]], state=[0, 1])
    heads = np.array([0, 10, 100, 101])
    assert chances(coin, 100, above=heads) == near(stats.binom.sf(heads - 1, 100, 0.1))


def test_the_time_in_an_absorbing_state_has_an_atom():
    model = ssepld.MarkovChain(np.eye(31, k=1), state=np.arange(31) == 30, initial=0)
    times = np.array([1e-30, 0.5, 0.99, 1])
    assert chances(model, 1, above=times) == near(stats.gamma.cdf(1 - times, 30))
    assert chances(model, 1, above=0) == 1
    assert chances(model, 150, below=[0, 10]) == near(stats.gamma.sf([150, 140], 30))


def test_counts_without_a_cap():
    """From none, the number that have died is Poisson."""
    model = ssepld.Reactions({"0 -> X": 4, "X -> 0": 1}, jumps={"X -> 0": 1})
    mean = 4 * (2 + math.expm1(-2))
    assert chances(model, 2, above=[5, 60]) == near(stats.poisson.sf([4, 59], mean))


@given(st.integers(0, 10**6), st.booleans())
def test_the_tail_has_the_mean_of_the_tilted_generator(seed, counted):
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.1, 1, (4, 4)) * (1 - np.eye(4))
    if counted:
        model = ssepld.MarkovChain(rates, rng.integers(0, 3, (4, 4)) * (rates > 0), initial=0)
        mean = chances(model, 1, above=np.arange(1, 40)).sum()
    else:  # the tail is smooth between whole numbers
        model = ssepld.MarkovChain(rates, state=rng.integers(0, 4, 4), initial=0)
        x, weights = np.polynomial.legendre.leggauss(8)
        levels = (np.arange(3)[:, None] + (x + 1) / 2).ravel()
        mean = chances(model, 1, above=levels) @ np.tile(weights, 3) / 2
    assert mean == pytest.approx(float(ssepld.exact(model, s=0, t_obs=1).mean_rate), abs=1e-6)


@pytest.mark.slow
def test_linear_diffusions():
    area = ssepld.Diffusion(lambda x: -x, noise=1, initial=2, integrand=lambda x: x)
    for t in (0.01, 3, 1e4):
        mean, variance = -2 * math.expm1(-t), t + 2 * math.expm1(-t) - math.expm1(-2 * t) / 2
        found = exact_tail(area, t, below=mean - 50 * variance**0.5).log10_probability
        assert found == pytest.approx(stats.norm.logcdf(-50) / math.log(10), rel=1e-6)
    distance = ssepld.Diffusion(0.5, noise=2, initial=0, current=1, period=1)
    assert chances(distance, 4, above=42) == near(stats.norm.sf(10))
    with pytest.raises(SolverError, match="linear drift and integrand"):
        exact_tail(ssepld.Diffusion(lambda x: -x, 1, 0, lambda x: x * x), 1, above=1)


@pytest.mark.parametrize(
    ("model", "t_obs", "cause"),
    [
        (ssepld.MarkovChain([[0, 1], [1, 0]], jumps=1, state=[0, 1]), 1, "both jumps and"),
        (ssepld.MarkovChain([[0, 1], [1, 0]], jumps=[[0, 1], [math.pi, 0]]), 1, "one unit"),
        (ssepld.MarkovChain([[0, 1], [1, 0]]), 1e9, "too many jumps"),
        (ssepld.MarkovChain([[0, 1], [1, 0]]), 1e-40, "below 1e-280"),
        (ssepld.SSEP(40), 1, "too many states"),
    ],
)
def test_a_refusal_says_why(model, t_obs, cause):
    with pytest.raises(SolverError, match=cause):
        exact_tail(model, t_obs, above=10)
