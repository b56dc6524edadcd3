"""Every analysis, held against the exact answer for a small system."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support import p_value, reference_row

import ssepld
from ssepld import analysis, theory

MODEL = ssepld.SSEP(12)
EXACT = reference_row("diagonalisation", L=12, N=6, lam=28)
EDGES = {
    "escape_rate": [1, 3, 5, 7, 9, 13],
    "rho1": [-0.01, 0.21, 0.43, 0.71, 0.97, 1.5],
    "hops": [-0.5, 1.5, 3.5, 5.5, 7.5, 99],
}


def exact_histograms(name):
    exact = theory.exact_distributions(MODEL, name, lam=28, dt=1 if name == "hops" else None)
    return {
        p: np.histogram(exact.value, EDGES[name], weights=exact[p])[0] for p in ("p_ave", "p_end")
    }


@pytest.fixture(scope="module")
def guided(clone):
    options = {"n_clones": 2000, "t_obs": 200, "dt": 1, "n_runs": 30, "n_lines": 100}
    return clone(MODEL, 28, guide="auto", observe="escape_rate", **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", EDGES)
@pytest.mark.parametrize("method", ["ring", "guided"])
def test_distributions_pass_chi_squared_and_fail_when_swapped(request, method, name):
    result, exact = request.getfixturevalue(method), exact_histograms(name)
    each = [
        analysis.distributions(result.sel(run=run), name, bins=EDGES[name], burn_in=20)
        for run in result.run
    ]
    for which, other in itertools.permutations(exact):
        by_run = np.array([one[which] for one in each])
        assert p_value(by_run, exact[which]) > 1e-3
        assert p_value(by_run, exact[other]) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ring", "guided"])
@pytest.mark.parametrize(("name", "column"), [("rho1", "rho1"), ("escape_rate", "escape")])
def test_means_match_the_reference(request, agrees, method, name, column):
    found = analysis.distributions(request.getfixturevalue(method), name)
    agrees(found, "mean_ave", EXACT[f"{column}_ave"], 0.015)
    agrees(found, "mean_end", EXACT[f"{column}_end"], 0.003)


@pytest.mark.slow
def test_a_guide_moves_the_living_clones_onto_p_ave(ring, guided):
    plain, steered = (analysis.distributions(each, "escape_rate") for each in (ring, guided))
    assert plain.overlap_living == plain.overlap
    assert steered.overlap_living > 0.95 > 0.8 > steered.overlap


@pytest.mark.slow
def test_fits_overlap_and_bound(ring, agrees):
    found = analysis.distributions(ring, "escape_rate")
    exact = theory.exact_distributions(MODEL, "escape_rate", lam=28)
    variances = [
        (exact[f"p_{p}"] * (exact.value - exact[f"mean_{p}"]) ** 2).sum() for p in ("ave", "end")
    ]
    distance = (exact.mean_end - exact.mean_ave) / np.sqrt(sum(variances) / 2)
    np.testing.assert_array_equal(found.value, exact.value)
    agrees(found, "std_ave", variances[0] ** 0.5, 0.01)
    agrees(found, "std_end", variances[1] ** 0.5, 0.01)
    agrees(found, "overlap", np.minimum(exact.p_ave, exact.p_end).sum(), 0.015)
    agrees(found, "clone_bound", np.exp(distance**2), 0.03)
    normal = stats.norm(found.mean_ave, found.std_ave)
    np.testing.assert_allclose(found.gaussian_ave, np.diff(normal.cdf(np.arange(1, 14, 2))))


def test_bias_is_the_mean_of_a_truncated_gaussian(ring):
    found = analysis.distributions(ring.assign_coords(n_clones=10), "hops")
    sigma = float(np.sqrt((found.std_ave**2 + found.std_end**2) / 2))
    cut = float(found.mean_end - found.mean_ave) / sigma - stats.norm.isf(1 / 10)
    assert float(found.bias) == pytest.approx(sigma * stats.truncnorm(cut, np.inf).mean())


def test_a_window_is_a_longer_interval(ring, agrees):
    found = analysis.distributions(ring, "hops", window=5)
    exact = theory.exact_distributions(MODEL, "hops", lam=28, dt=5)
    agrees(found, "mean_ave", exact.mean_ave, 0.015)
    agrees(found, "mean_end", exact.mean_end, 0.01)
    agrees(
        found, "std_end", np.sqrt((exact.p_end * (exact.value - exact.mean_end) ** 2).sum()), 0.02
    )


def test_the_three_estimates_of_k(ring, agrees):
    plain, flat, lagged = (
        f(ring) for f in (analysis.summary, analysis.plateau, analysis.fixed_lag)
    )
    agrees(plain, "k", ssepld.exact(MODEL, 28, t_obs=200).k, 0.01)
    agrees(flat, "k", EXACT.k, 0.015)
    agrees(flat, "phi", EXACT.phi, 0.001)
    agrees(lagged, "k", EXACT.k, 0.003)
    assert lagged.k_by_lag[0] - EXACT.k > 10 * lagged.k_by_lag_err[0]


def test_the_plateau_removes_the_bias_of_a_short_run(clone, agrees):
    result = clone(MODEL, 28, n_clones=2000, t_obs=40.5, dt=1, n_runs=40)
    plain = analysis.summary(result)
    assert plain.k - EXACT.k > 4 * plain.k_err
    agrees(analysis.plateau(result), "k", EXACT.k, 0.015)


@pytest.mark.slow
def test_errors_of_one_run_match_the_scatter_between_runs(clone):
    result = clone(MODEL, 28, n_clones=200, t_obs=1000, dt=2, n_runs=40, observe="hops", n_lines=8)
    scatter = []
    for function in (analysis.plateau, analysis.fixed_lag):
        each = [function(result.sel(run=run)) for run in result.run]
        values, errors = (np.array([one[name] for one in each]) for name in ("k", "k_err"))
        scatter.append(values.std(ddof=1))
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(scatter[-1], rel=0.35)
    assert scatter[1] < scatter[0] / 1.5  # the fixed lag uses the whole population


def test_transients_decay_at_the_spectral_gap(ring, agrees):
    found = analysis.transients(ring, "rho1")
    tau = 1 / float(theory.spectral_gap(MODEL, 28).symmetric_gap)
    agrees(found, "plateau", EXACT.rho1_ave, 0.015)
    agrees(found.isel(time=-1), "mean", EXACT.rho1_end, 0.015)
    agrees(found, "tau_transient", tau, 0.2)
    assert float(found.tau) == pytest.approx(tau, rel=0.15)
    assert (abs(found.fit - found["mean"]) < 4 * found.mean_err)[-20:].all()


def test_without_a_bias_there_is_a_relaxation_time_and_no_transient(clone):
    found = analysis.transients(clone(MODEL, 0, n_clones=64, t_obs=200, dt=0.5, n_runs=8), "rho1")
    tau = 1 / float(theory.spectral_gap(MODEL, 0).symmetric_gap)
    assert float(found.tau) == pytest.approx(tau, rel=0.15)
    assert np.isnan(found.tau_transient)
    assert (found.fit == found.plateau).all()


@pytest.mark.parametrize("at", ["end", "plateau", 10])
def test_autocorrelation_of_two_states(clone, agrees, at):
    chain = ssepld.MarkovChain([[0, 0.3], [0.2, 0]])
    result = clone(chain, s=0, n_clones=400, t_obs=40, dt=1, n_runs=16, observe="state")
    found = analysis.autocorrelation(result, "state", at=at)
    agrees(found, "variance", 0.6 * 0.4, 0.01)
    agrees(found.sel(delay=2), "correlation", np.exp(-1), 0.05)


def test_variance_at_the_end_is_that_of_p_end(ring, agrees):
    exact = theory.exact_distributions(MODEL, "hops", lam=28, dt=1)
    variance = (exact.p_end * (exact.value - exact.mean_end) ** 2).sum()
    agrees(analysis.autocorrelation(ring), "variance", variance, 0.03)


def test_susceptibility_from_fluctuations(ring, agrees):
    found, exact = analysis.susceptibility(ring), ssepld.exact(MODEL, 28)
    agrees(found, "susceptibility", exact.susceptibility, 0.08)
    agrees(found, "chi", exact.susceptibility * 12**2, 0.08)


def test_susceptibility_from_differences(clone, agrees):
    lam = [14, 6, 10]
    result = clone(MODEL, lam, n_clones=1000, t_obs=50, n_runs=24, dt=2, n_lines=0)
    exact = ssepld.exact(MODEL, 10, t_obs=50).susceptibility
    agrees(analysis.susceptibility(result).sel(lam=10), "susceptibility", exact, 0.04)
    curve = ssepld.exact(MODEL, np.linspace(0, 50, 101))
    np.testing.assert_allclose(
        analysis.susceptibility(curve).susceptibility, curve.susceptibility, 2e-3
    )


def test_structure_factor(ring, agrees):
    found = analysis.structure_factor(ring)
    exact = theory.exact_distributions(MODEL, "rho3", lam=28)
    agrees(found.sel(mode=1), "structure_factor", EXACT.rho1_ave, 0.015)
    agrees(found.sel(mode=3), "structure_factor", exact.mean_ave, 0.015)
    from_modes = analysis.structure_factor(ring.drop_vars("occupancy"))
    np.testing.assert_allclose(from_modes.structure_factor, found.structure_factor[:2], 1e-5)


def test_profile_is_centred_on_the_cluster(ring, agrees):
    def near_the_centre(sites):
        phases = 2 * np.pi * np.arange(12) / 12
        centre = np.arctan2((sites * np.sin(phases)).sum(), (sites * np.cos(phases)).sum())
        return (sites * np.cos(phases - np.round(centre * 6 / np.pi) * np.pi / 6)).sum()

    found = analysis.density_profile(ring)
    exact = theory.exact_distributions(MODEL, near_the_centre, lam=28).mean_ave.item()
    assert float(found.profile.sum()) == pytest.approx(6)
    assert float(-found.profile @ np.cos(2 * np.pi * found.x)) == pytest.approx(exact, rel=0.02)
    mirrored = found.profile.values[:0:-1]
    assert (abs(found.profile[1:] - mirrored) <= 6 * found.profile_err[1:]).all()


def test_trajectories_serve_as_well_as_occupancies(clone):
    options = {"n_clones": 50, "t_obs": 100, "dt": 1, "n_lines": 3, "n_paths": 3, "frame_dt": 1}
    result = clone(MODEL, 10, observe="occupancy", **options)
    both = [
        analysis.structure_factor(r, burn_in=20.5) for r in (result, result.drop_vars("occupancy"))
    ]
    np.testing.assert_allclose(both[0].structure_factor, both[1].structure_factor, rtol=0.05)


def test_rate_function_of_a_poisson_process(clone, agrees):
    chain = ssepld.MarkovChain([[0, 2], [2, 0]])
    rates = 2 * np.exp(-np.array([-0.5, 0, 0.5]))
    poisson = rates * np.log(rates / 2) - rates + 2
    exact = analysis.rate_function(ssepld.exact(chain, s=[-0.5, 0, 0.5]))
    np.testing.assert_allclose(exact.rate_function, poisson, atol=1e-9)
    found = analysis.rate_function(
        clone(chain, s=[-0.5, 0, 0.5], n_clones=500, t_obs=100, n_runs=16)
    )
    assert found.supported.all()
    agrees(found.sel(s=0.5), "rate_function", poisson[2], 0.1)


def test_scaled_rate_function():
    found = analysis.rate_function(ssepld.exact(MODEL, [-10, 0, 28]))
    np.testing.assert_allclose(found.scaled_rate_function, 12 * found.rate_function, atol=1e-12)
    assert float(found.scaled_rate_function[-1]) == pytest.approx(-28 * EXACT.k - EXACT.phi)
    limit = analysis.rate_function(ssepld.mft([0, 10, 28, 50]))
    assert limit.supported.all()
    np.testing.assert_allclose(limit.scaled_rate_function[:2], 0, atol=1e-12)


@pytest.mark.slow
def test_other_models(clone, agrees):
    for model, s in ((ssepld.East(6, 0.3), 0.1), (ssepld.ASEP(8, 4, 1, 0.3), -0.3)):
        result = clone(model, s=s, n_clones=500, t_obs=400, n_runs=8, observe="occupancy")
        found = analysis.fixed_lag(result)
        agrees(found, "mean_rate", ssepld.exact(model, s=s).mean_rate, 0.02)
        assert "k" not in found
        assert analysis.diagnose(result).ok


@pytest.mark.slow
def test_a_guide_too_strong_to_undo_leaves_the_final_clones(guided, agrees):
    uneven = guided.living_weight.where(guided.sample_time == 200, 1000 * (guided["sample"] == 0))
    found = analysis.distributions(guided.assign(living_weight=uneven), "escape_rate")
    final = guided.escape_rate_living.isel(sample_time=-1).mean()
    assert float(found.mean_end) == pytest.approx(float(final), rel=1e-5)
    agrees(found, "mean_end", EXACT.escape_end, 0.005)
