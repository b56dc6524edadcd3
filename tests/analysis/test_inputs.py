"""Grids, selections, files, interrupted batches, tiny runs and bad input."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ssepld
from ssepld import SSEP, analysis
from ssepld.errors import ConvergenceWarning, InputError, NotRecordedError


def figures(result):
    return analysis.diagnose(result).figures


def fluctuations(result):
    return analysis.susceptibility(result, method="fluctuations")


ANALYSES = [
    analysis.summary,
    analysis.plateau,
    analysis.fixed_lag,
    analysis.transients,
    analysis.distributions,
    analysis.autocorrelation,
    analysis.structure_factor,
    analysis.density_profile,
    analysis.rate_function,
    fluctuations,
    figures,
]
OPTIONS = {"t_obs": 121, "n_runs": 3, "observe": "occupancy", "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def grid():
    return ssepld.sweep(L=[6, 9], lam=5, dt=[0.3, 2], n_clones=[30, 50], threads=1, **OPTIONS)


@pytest.fixture(scope="module")
def point():
    return ssepld.run(SSEP(6), lam=5, dt=2, n_clones=30, threads=1, **OPTIONS)


def assert_same(found, expected):
    found = found.reindex_like(expected)
    for name in expected.data_vars:
        np.testing.assert_allclose(found[name], expected[name], 1e-6, 1e-12, err_msg=name)


@pytest.mark.parametrize("function", ANALYSES)
def test_a_grid_and_a_file_give_what_the_point_gives(function, grid, point, tmp_path):
    expected, place = function(point), {"L": 6, "dt": 2, "n_clones": 30}
    whole = function(grid)
    assert_same(whole.sel(place), expected)
    assert_same(function(grid.sel(place)), expected)
    assert whole.attrs["seed"] == "1" and whole.attrs["kind"] != "run"
    assert all(whole[name].attrs["long_name"] != name for name in whole.data_vars)
    ssepld.save(whole, tmp_path / "output.nc")
    xr.testing.assert_equal(ssepld.load(tmp_path / "output.nc"), whole)
    ssepld.save(point, tmp_path / "run.nc")
    assert_same(function(ssepld.load(tmp_path / "run.nc")), expected)


@pytest.mark.parametrize("function", ANALYSES)
def test_unfinished_runs_and_points_are_left_out(function, point):
    assert_same(function(point.where(point.run != 0)), function(point.isel(run=[1, 2])))
    assert_same(function(point.where(point.run == 1)), function(point.isel(run=1)))


@pytest.mark.parametrize("function", ANALYSES)
def test_an_interrupted_grid(function, clone):
    result = clone(SSEP(6), [5, 10], n_clones=30, **OPTIONS)
    partial = result.where(result.lam == 5)
    assert_same(function(partial).sel(lam=5), function(result.sel(lam=5)))
    main = next(iter(function(partial).data_vars))
    assert function(partial)[main].sel(lam=10).isnull().all()


def test_thinned_lines(point):
    records = [
        name
        for name in point.data_vars
        if "line" in point[name].dims and "time" in point[name].dims
    ]
    thinned = point.assign({name: point[name].where(point.time > 60) for name in records})
    np.testing.assert_allclose(
        analysis.transients(thinned)["mean"], analysis.transients(point)["mean"][30:]
    )
    assert analysis.plateau(thinned, burn_in=10).psi == analysis.plateau(point, burn_in=10).psi


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ssepld.errors.SsepldWarning", "error::RuntimeWarning")
@settings(derandomize=True, max_examples=15, deadline=None)
@example(N=0, lam=5, n_clones=5, t_obs=20, n_runs=2)
@example(N=3, lam=5, n_clones=1, t_obs=0.5, n_runs=1)
@given(
    N=st.integers(0, 6),
    lam=st.sampled_from([-20, 0, 5, 300]),
    n_clones=st.integers(1, 20),
    t_obs=st.sampled_from([0.5, 1, 1.5, 2, 3, 4.5, 20]),
    n_runs=st.integers(1, 2),
)
def test_the_smallest_runs_can_be_analysed(clone, N, lam, t_obs, **options):
    result = clone(SSEP(6, N), lam, t_obs=t_obs, dt=1, observe="occupancy", **options)
    for function in ANALYSES:
        if function is not analysis.fixed_lag or "lag" in result.dims:
            function(result)
    found = analysis.distributions(result, "rho1")
    np.testing.assert_allclose([found.p_ave.sum(), found.p_end.sum()], 1)
    assert float(analysis.density_profile(result).profile.sum()) == pytest.approx(N)
    assert "nan" not in str(analysis.diagnose(result))


def test_one_run_has_no_error_where_none_can_be_measured(point):
    single = point.isel(run=0)
    assert np.isnan(analysis.summary(single).k_err)
    assert analysis.transients(single).mean_err.isnull().all()


def test_a_run_with_no_plateau_warns(clone):
    with pytest.warns(ConvergenceWarning, match="Raise t_obs"):
        analysis.plateau(clone(SSEP(50), 28, n_clones=200, t_obs=150, n_runs=2))


def test_what_was_not_recorded_names_its_option(clone):
    plain = clone(SSEP(6), 5, n_clones=10, t_obs=100)
    for call, option in [
        (lambda: analysis.transients(plain, "escape_rate"), "observe='escape_rate'"),
        (lambda: analysis.fixed_lag(plain), "observe='hops'"),
        (lambda: analysis.density_profile(plain), "observe='occupancy'"),
        (lambda: analysis.plateau(clone(SSEP(6), 5, n_clones=9, t_obs=9, n_lines=0)), "observe="),
    ]:
        with pytest.raises(NotRecordedError, match=option):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: analysis.summary(r.k), "not a Dataset"),
        (lambda r: analysis.plateau(r.mean("run")), "separate runs"),
        (lambda r: analysis.diagnose(ssepld.exact(SSEP(6), 5)), "separate runs"),
        (lambda r: analysis.plateau(r.isel(time=slice(None, None, 2))), "consecutive"),
        (lambda r: analysis.plateau(r.isel(line=0)), "dimension 'line'"),
        (lambda r: analysis.plateau(r, burn_in=70), "burn_in=70"),
        (lambda r: analysis.plateau(r, burn_in=-1), "burn_in=-1"),
        (lambda r: analysis.transients(r, "occupancy"), "each site"),
        (lambda r: analysis.transients(r, len), "not a name"),
        (lambda r: analysis.distributions(r, "rho1", window=2), "only to"),
        (lambda r: analysis.distributions(r, window=2), "multiple of dt"),
        (lambda r: analysis.distributions(r, window=500), "longer than"),
        (lambda r: analysis.distributions(r, bins=[2, 1]), "rising"),
        (lambda r: analysis.autocorrelation(r, at="middle"), "at="),
        (lambda r: analysis.autocorrelation(r, at=1e4), "at="),
        (lambda r: analysis.susceptibility(r, method="differences"), "several biases"),
        (lambda r: analysis.extrapolate(r), "varies neither"),
    ],
)
def test_bad_input(point, call, message):
    with pytest.raises(InputError, match=message):
        call(point)
