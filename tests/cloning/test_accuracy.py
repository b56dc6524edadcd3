"""Runs against the exact finite-time values, which they must reach as the population grows."""

import numpy as np
import pytest
from support import assert_agrees, one_in, reference, reference_row

import ssepld

SHORT = reference("finite_time").query("t_obs == 1 or (t_obs == 10 and L == 12)")
CASES = [tuple(row) for row in SHORT[["L", "N", "lam", "t_obs"]].itertuples(index=False)]


def check(L, N, lam, t_obs, resolution=0.002, **options):
    exact = reference_row("finite_time", L=L, N=N, lam=lam, t_obs=t_obs)
    options = {"n_clones": 40_000, "n_runs": 16, "seed": 0, "n_lines": 0} | options
    result = ssepld.run(ssepld.SSEP(L, N), lam, t_obs=t_obs, progress=False, **options)
    assert_agrees(result.phi, exact.phi, resolution)
    assert_agrees(result.k, exact.k, resolution)


@pytest.mark.parametrize("selection", ["eq", "iid"])
@pytest.mark.parametrize("dynamics", ["vector", "bkl"])
@pytest.mark.parametrize("case", one_in(2, CASES), ids=str)
def test_every_method_gives_the_finite_time_values(case, dynamics, selection):
    dt = 0.3 if case[3] == 1 else 3  # neither divides t_obs
    n_clones = 250_000 if case[2] == 50 else 40_000  # the noisiest bias needs more for 0.2%
    check(*case, dynamics=dynamics, selection=selection, dt=dt, n_clones=n_clones)


def test_a_long_run_with_the_default_interval():
    check(15, 4, 28, 100, n_clones=30_000)


@pytest.mark.parametrize("s", [0.04, -0.04])
def test_weak_bias_counts_hops_and_is_as_exact(s):
    model = ssepld.SSEP(14, 6)
    result = ssepld.run(model, s=s, n_clones=20_000, t_obs=35, n_runs=16, seed=0, n_lines=0)
    exact = ssepld.exact(model, s=s, t_obs=35)
    assert_agrees(result.phi, float(exact.phi), 0.0005)
    assert_agrees(result.k, float(exact.k), 0.0005)


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", ["vector", "bkl"])
@pytest.mark.parametrize(("s", "t_obs"), [(3.0, 4), (10.0, 3), (-3.0, 0.2), (-10.0, 2e-4)])
def test_extreme_bias_with_the_default_interval(s, t_obs, dynamics):
    model = ssepld.SSEP(8)
    result = ssepld.run(
        model, s=s, n_clones=5000, t_obs=t_obs, n_runs=16, seed=0, dynamics=dynamics
    )
    assert_agrees(result.psi, float(ssepld.exact(model, s=s, t_obs=t_obs).psi), 0.002)


def clustering(sites):
    return 0.4 * np.sum(sites * np.roll(sites, 1))


def misleading(sites):
    """Prefers spread-out particles, and one particular site: wrong on both counts."""
    return 0.7 * sites[0] - 0.3 * np.sum(sites * np.roll(sites, 1))


@pytest.mark.parametrize("guide", ["auto", clustering, misleading])
@pytest.mark.parametrize("case", [(12, 6, 50, 10), (15, 4, -10, 10), (8, 4, 28, 1)], ids=str)
def test_a_guide_does_not_change_the_answer(case, guide):
    check(*case, guide=guide, dt=case[3] / 4, resolution=0.003)


def test_a_guided_long_run():
    check(12, 6, 50, 100, guide="auto", n_clones=10_000, resolution=0.004)


@pytest.mark.slow
def test_the_guide_removes_the_population_bias():
    exact = float(ssepld.exact(ssepld.SSEP(50), 50).phi)
    options = {"n_clones": 200, "t_obs": 5000, "n_runs": 8, "seed": 0, "n_lines": 0}
    plain, guided = (ssepld.run(ssepld.SSEP(50), 50, guide=g, **options) for g in (None, "auto"))
    assert abs(guided.phi.mean() - exact) < abs(plain.phi.mean() - exact) / 4
