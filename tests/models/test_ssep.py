import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_agrees, mean_and_error

import ssepld
from ssepld.models.ssep.kernels import bits, vector

LONG_RINGS = [63, 64, 65, 128, 129]


def evolve(model, name, s, n, duration, key=1):
    rows, slots = np.zeros((n, model.n_words + 1), np.uint64), np.arange(n)
    rows[:, -1] = 12345
    model.start(rows, slots, 100 + key)
    log_weights, hops = np.empty((2, n))
    model.dynamics(name, s).advance(rows, slots, key, duration, log_weights, hops)
    assert (rows[:, -1] == 12345).all(), "a kernel wrote behind the state"
    return rows, log_weights, hops


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vector", "bkl"])
@pytest.mark.parametrize("L", [3, *LONG_RINGS, 1024])
def test_unbiased_rings_keep_their_particles_and_hop_at_the_exact_rate(L, name):
    model = ssepld.SSEP(L, L // 3)
    rows, log_weights, hops = evolve(model, name, 0.0, 2_000_000 // L, 1.5)
    assert (np.bitwise_count(rows[:, :-1]).sum(axis=1) == model.N).all()
    assert (model.configurations(rows).sum(axis=1) == model.N).all()
    assert (log_weights == 0).all()
    assert_agrees(hops / 1.5, 2 * model.N * (L - model.N) / (L - 1), 0.0015)


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.03, 0.1, -0.08])
@pytest.mark.parametrize("L", LONG_RINGS)
def test_the_two_dynamics_give_the_same_weights_and_hops(L, s):
    model, results = ssepld.SSEP(L), []
    for key, name in enumerate(model.dynamics_names):
        _, log_weights, hops = evolve(model, name, s, 30_000, 1.0, key)
        results.append([mean_and_error(np.exp(log_weights) * each) for each in (1, hops)])
    for (a, a_error), (b, b_error) in zip(*results, strict=True):
        assert math.hypot(a_error, b_error) < 0.005 * a
        assert abs(a - b) < 4 * math.hypot(a_error, b_error)


@pytest.mark.parametrize("name", ["vector", "bkl"])
@pytest.mark.parametrize("L", [7, 64, 65, 129])
def test_a_particle_crosses_every_seam_like_a_free_walker(L, name):
    model, n = ssepld.SSEP(L, 1), 40_000
    for origin in (L - 1, min(63, L - 2)):
        rows = np.repeat(bits.pack(np.arange(L)[None] == origin), n, axis=0)
        model.dynamics(name, 0.0).advance(rows, np.arange(n), origin, 0.7, *np.empty((2, n)))
        moved = np.clip(
            (model.configurations(rows).argmax(axis=1) - origin + L // 2) % L - L // 2, -3, 3
        )
        steps = np.arange(-30, 31)
        cells = np.clip((steps + L // 2) % L - L // 2, -3, 3) + 3
        expected = np.bincount(cells, stats.skellam.pmf(steps, 0.7, 0.7))
        assert stats.chisquare(np.bincount(moved + 3), n * expected).pvalue > 1e-4


@pytest.mark.parametrize("mean", [0.01, 3.0, 500.0, 1e5])
def test_step_counts_are_poisson(mean):
    steps, order = vector._poisson_steps(
        np.arange(200_000), np.uint64(7), *vector._poisson_table(mean)
    )
    assert sorted(order) == list(range(200_000))
    edges = np.unique(stats.poisson.ppf(np.linspace(0.001, 0.999, 30), mean))
    expected = np.diff([0, *stats.poisson.cdf(edges, mean), 1]) * len(steps)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, steps)), expected).pvalue > 1e-4


def test_initial_states_are_uniform():
    model = ssepld.SSEP(8, 3)
    rows = np.zeros((56_000, 1), np.uint64)
    model.start(rows, np.arange(len(rows)), 3)
    counts = np.unique(rows, return_counts=True)[1]
    assert len(counts) == math.comb(8, 3)
    assert stats.chisquare(counts).pvalue > 1e-4


@given(st.integers(3, 140), st.data(), st.floats(-2, 3), st.sampled_from(["vector", "bkl"]))
def test_a_clone_evolves_the_same_alone_as_in_company(L, data, s, name):
    model = ssepld.SSEP(L, data.draw(st.integers(0, L)))
    rows, log_weights, hops = evolve(model, name, s, 70, 0.5)
    assert (model.configurations(rows).sum(axis=1) == model.N).all()
    slot = np.array([data.draw(st.integers(0, 69))])
    alone, results = np.zeros((1, model.n_words), np.uint64), np.empty((2, 1))
    model.start(alone, slot, 101)
    model.dynamics(name, s).advance(alone, slot, 1, 0.5, *results)
    assert (alone[0] == rows[slot[0], :-1]).all()
    assert results[:, 0].tolist() == [log_weights[slot[0]], hops[slot[0]]]


@pytest.mark.parametrize("L", [9, 64, 130])
def test_observables_match_their_definitions(L):
    model = ssepld.SSEP(L, L // 3)
    rows = evolve(model, "vector", 0.0, 20, 1.0)[0]
    sites = model.configurations(rows).astype(int)
    power = np.abs(np.fft.fft(sites)) ** 2 / L
    for n in (1, 2, L - 1):
        np.testing.assert_allclose(
            model.observable(f"rho{n}").measure(rows), power[:, n], atol=1e-12
        )
    walls = np.abs(np.diff(sites, append=sites[:, :1])).sum(axis=1)
    assert (model.observable("escape_rate").measure(rows) == walls).all()


def test_the_default_interval_shrinks_with_the_bias():
    model = ssepld.SSEP(50)
    assert model.default_dt(0.0) == model.default_dt(20 / 2500) == model.default_dt(50 / 2500) == 10
    assert model.default_dt(-3.0) < model.default_dt(-1.0) < model.default_dt(1.0) < 10
