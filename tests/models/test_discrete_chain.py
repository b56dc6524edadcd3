"""Chains in discrete time, against closed forms and powers of the tilted matrix."""

import holoviews as hv
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eig
from scipy.stats import binom
from support import assert_agrees

import ssepld
from ssepld import MarkovChain, plots
from ssepld.errors import InputError, Interrupted, SolverError
from ssepld.models.chain import DiscreteChain
from ssepld.models.jumping import Jumping
from ssepld.theory import exact, exact_distributions, exact_guide, spectral_gap

CUMULANTS = ["psi", "mean_rate", "variance_rate"]
QUIET = {"seed": 1, "threads": 1, "progress": False}
P = np.array([[0.7, 0.2, 0.1], [0, 0.4, 0.6], [0.5, 0.5, 0]])
JUMPS, STATE = np.array([[0.5, 1, -1], [0, 2, 0], [1, -0.5, 0]]), np.array([0, 0.5, 1])
LAZY = DiscreteChain(P, JUMPS, STATE)
SWING = np.array([[0, 0, 0.3, 0.7], [0, 0, 0.9, 0.1], [0.2, 0.8, 0, 0], [0.6, 0.4, 0, 0]])
PERIODIC = DiscreteChain(SWING, state=[1, 2, 4, 3], initial=0)
ABSORBING = DiscreteChain([[0.5, 0.4, 0.1], [0.3, 0.7, 0], [0, 0, 1]], initial=0)
COIN = DiscreteChain([[0.75, 0.25], [0.75, 0.25]], jumps=[[0, 1], [0, 1]])


def differenced(psi, s, h=2e-3):
    a, b, c, d, e = (psi(s + i * h) for i in range(-2, 3))
    return c, (8 * (b - d) - a + e) / (12 * h), (16 * (b + d) - a - e - 30 * c) / (12 * h**2)


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.integers(0, 1000), st.floats(-3, 3), st.integers(1, 60), st.integers(1, 3))
def test_random_chains_match_powers_of_their_matrix(seed, s, steps, period):
    rng, phase = np.random.default_rng(seed), np.arange(6) % period
    weights = rng.random((6, 6)) * (phase == (phase[:, None] + 1) % period)
    matrix, start = weights / weights.sum(axis=1)[:, None], rng.dirichlet(np.ones(6))
    jumps, state = rng.normal(size=(6, 6)), rng.normal(2, size=6)
    chain = DiscreteChain(matrix, jumps, state, start)

    def tilted(s):
        return matrix * np.exp(-s * (jumps + state[:, None]))

    def finite(s):
        scale = tilted(s).max()
        return np.log(
            sum(start @ np.linalg.matrix_power(tilted(s) / scale, steps))
        ) / steps + np.log(scale)

    long = differenced(lambda s: np.log(np.abs(np.linalg.eigvals(tilted(s))).max()), s)
    assert_allclose(exact(chain, s=s)[CUMULANTS].to_dataarray(), long, 1e-5, 1e-7)
    result = exact(chain, s=s, t_obs=steps)[CUMULANTS].to_dataarray()
    assert_allclose(result, differenced(finite, s), 1e-5, 1e-7)

    values, left, right = eig(tilted(s), left=True)
    p, h = (np.abs(each[:, values.real.argmax()]) for each in (left, right))
    result = exact_distributions(chain, "state", s=s)
    assert_allclose([result.p_end, result.p_ave], [p / p.sum(), p * h / (p @ h)], 1e-6)
    assert np.ptp(exact_guide(chain, s=s).log_h(chain.step_table().states) - np.log(h)) < 1e-6
    if period == 1:
        second, first = np.sort(np.abs(values))[-2:]
        assert spectral_gap(chain, s=s).gap == pytest.approx(np.log(first / second))
    else:
        with pytest.raises(SolverError, match="periodic"):
            spectral_gap(chain, s=s)


@pytest.mark.parametrize("t_obs", [None, 1, 7, 10**12])
@pytest.mark.parametrize("offset", [0, 2])
def test_a_coin_at_any_bias(t_obs, offset):
    s = np.array([-20, -1, 1e-14, 0, 3, 30])
    coin = DiscreteChain([[0.75, 0.25], [0.75, 0.25]], np.array([[0, 1], [0, 1]]) + offset)
    heads, tails = 1 / (1 + 3 * np.exp(s)), 1 / (1 + np.exp(-s) / 3)
    expected = [np.log1p(np.expm1(-s) / 4) - offset * s, heads + offset, heads * tails]
    assert_allclose(exact(coin, s=s, t_obs=t_obs)[CUMULANTS].to_dataarray(), expected, 1e-7)


def test_increments_over_some_steps_are_binomial():
    result = exact_distributions(COIN, "increment", s=0.4, dt=5)
    expected = binom.pmf(result.value, 5, 1 / (1 + 3 * np.exp(0.4)))
    assert_allclose([result.p_ave, result.p_end], [expected, expected], 1e-12)
    assert spectral_gap(COIN, s=0.4).gap == np.inf


def test_a_sure_cycle_has_no_variance():
    cycle = DiscreteChain(np.roll(np.eye(3), 1, axis=1), state=[0.1, 0.2, 0.7], initial=0)
    assert_allclose(exact(cycle, s=2)[CUMULANTS].to_dataarray(), [-2 / 3, 1 / 3, 0], atol=1e-14)
    assert exact(cycle, s=2, t_obs=5).mean_rate == pytest.approx(1.3 / 5)


def test_sticky_states():
    a, b = 1e-20, 3e-20
    chain = DiscreteChain([[1 - a, a], [b, 1 - b]], state=[0, 1])
    expected = [0, 0.25, 2 * a * b / (a + b) ** 3]
    assert_allclose(exact(chain, s=0)[CUMULANTS].to_dataarray(), expected, 1e-9)
    twin = MarkovChain([[0, a], [b, 0]], state=[0, 1])
    for t_obs in (None, 1e19, 1e22):
        one, other = (
            exact(x, s=2e-20, t_obs=t_obs)[CUMULANTS].to_dataarray() for x in (chain, twin)
        )
        assert_allclose(one, other, 1e-9)


def test_what_is_counted():
    law = LAZY.step_table().initial
    assert_allclose(law @ P, law)
    assert exact(DiscreteChain(P), s=0).mean_rate == pytest.approx(1 - law @ P.diagonal())
    assert exact(DiscreteChain(P, np.eye(3)), s=0).mean_rate == pytest.approx(law @ P.diagonal())
    assert exact(DiscreteChain(P, 1), s=0.3).psi == pytest.approx(-0.3)


def test_labels_sparse_matrices_and_edges_give_one_chain():
    names, (source, target) = np.array(list("abc")), np.nonzero(P)
    edges = names[source], names[target], P[source, target], JUMPS[source, target]
    state = pd.Series(STATE, names)[::-1]
    forms = [
        DiscreteChain(sparse.csr_array(P), sparse.coo_array(JUMPS), STATE),
        DiscreteChain(pd.DataFrame(P, names, names).iloc[:, ::-1], JUMPS, state),
        DiscreteChain.from_edges(*edges, state=state),
    ]
    assert {chain.description.definition for chain in forms} == {LAZY.description.definition}
    assert not isinstance(LAZY, Jumping)
    assert "each of the 3 states reaches every other" in repr(ssepld.check_model(LAZY))


@pytest.mark.parametrize("style", ["%.17g", "%.4f", "%.4g"])
@pytest.mark.parametrize("n", [3, 40])
def test_each_class_points_to_the_other(style, n):
    weights = np.random.default_rng(n).random((n, n)) ** 3
    matrix = weights / weights.sum(axis=1)[:, None]
    rounded, generator, rates = (
        np.char.mod(style, x).astype(float)
        for x in (matrix, matrix - np.eye(n), 2 * matrix * (1 - np.eye(n)))
    )
    assert exact(DiscreteChain(rounded), s=0).psi == 0
    for wrong in (rounded, rounded.T):
        with pytest.raises(InputError, match="DiscreteChain"):
            MarkovChain(wrong)
    for wrong in (generator, generator.T, rates):
        with pytest.raises(InputError, match="MarkovChain"):
            DiscreteChain(wrong)
    with pytest.raises(InputError, match="transposed"):
        DiscreteChain(rounded.T)


def test_bad_input():
    with pytest.raises(InputError, match=r"sums to 0\.99"):
        DiscreteChain([[0.5, 0.5], [1 / 3, 2 / 3 - 1e-5]])
    with pytest.raises(InputError, match=r"probabilities\[0, 1\]=-0.1 is negative"):
        DiscreteChain([[1.1, -0.1], [0.5, 0.5]])
    with pytest.raises(InputError, match="whole number"):
        exact(LAZY, s=0.1, t_obs=2.5)
    with pytest.raises(InputError, match="whole number"):
        exact_distributions(COIN, "increment", s=0.1, dt=0.5)
    with pytest.raises(InputError, match="steps"):
        ssepld.run(LAZY, s=0.1, t_obs=2.5, **QUIET)


@pytest.mark.parametrize(
    "chain", [LAZY, PERIODIC, ABSORBING], ids=["lazy", "periodic", "absorbing"]
)
@pytest.mark.parametrize("way", ["plain", "guided", "steered", "exactly steered"])
@pytest.mark.parametrize(("s", "t_obs"), [(-0.7, 1), (0.6, 13)])
def test_run_matches_the_finite_time_answer(chain, way, s, t_obs):
    options = {"guide": "auto"} if way == "guided" else {}
    options |= {"dynamics": "steered"} if "steered" in way else {}
    if way == "exactly steered":
        options["guide"] = exact_guide(LAZY if chain is ABSORBING else chain, s=s)
    cloned = ssepld.run(chain, s=s, t_obs=t_obs, n_clones=2000, n_runs=16, **options, **QUIET)
    solved = exact(chain, s=s, t_obs=t_obs)
    for name in ("psi", "mean_rate"):
        if np.ptp(cloned[name].values) < 1e-12:  # one step from a sure start has no noise
            assert_allclose(cloned[name], float(solved[name]), atol=1e-12)
        else:
            assert_agrees(cloned[name], float(solved[name]), 0.02)


@pytest.mark.parametrize("options", [{}, {"dynamics": "steered"}], ids=["plain", "steered"])
def test_p_ave_and_p_end(options):
    cloned = ssepld.run(
        LAZY, s=0.8, t_obs=60, dt=2, n_clones=1000, n_runs=24, observe="state", **options, **QUIET
    )
    solved = exact_distributions(LAZY, "state", s=0.8)
    assert abs(solved.mean_ave - solved.mean_end) > 0.1
    middle = cloned.state.sel(time=slice(15, 45))
    assert_agrees(middle.mean(["line", "time"]), float(solved.mean_ave), 0.05)
    assert_agrees(cloned.state.isel(time=-1).mean("line"), float(solved.mean_end), 0.05)


@pytest.mark.parametrize("chain", [LAZY, PERIODIC], ids=["lazy", "periodic"])
def test_estimate(chain):
    best, solved = (
        ssepld.estimate(chain, s=0.6, rtol=0.02, max_time=60, **QUIET),
        exact(chain, s=0.6),
    )
    assert best.converged and best.dt % 1 == 0
    for name in ("psi", "mean_rate"):
        assert abs(best[name] - solved[name]) <= 4 * best[f"{name}_err"] < 0.05


def test_threads_checkpoints_files_and_plots(tmp_path):
    options = QUIET | {"s": 0.6, "t_obs": 300, "n_clones": 3000, "n_runs": 2, "dynamics": "steered"}
    options |= {"observe": "state", "frame_dt": 1}
    whole = ssepld.run(LAZY, **options)
    xr.testing.assert_equal(ssepld.run(LAZY, **options | {"threads": 2}).psi, whole.psi)

    def interrupt(fraction):
        if fraction > 0.2:
            raise KeyboardInterrupt

    options["checkpoint"] = tmp_path / "run.ckpt"
    with pytest.raises((Interrupted, KeyboardInterrupt)):
        ssepld.run(LAZY, **options | {"progress": interrupt})
    with pytest.raises(ssepld.errors.SsepldError, match="checkpoint"):
        ssepld.run(DiscreteChain(P, JUMPS), **options)
    xr.testing.assert_equal(ssepld.run(LAZY, **options).psi, whole.psi)

    ssepld.save(whole, tmp_path / "run.nc")
    loaded = ssepld.load(tmp_path / "run.nc")
    xr.testing.assert_equal(loaded, whole)
    assert (loaded.trajectory.sum("site") == 1).all()
    assert hv.render(plots.kymograph(loaded.isel(run=0)), backend="bokeh").renderers
