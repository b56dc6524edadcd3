"""`exact` for the SSEP: the reference tables, and each method against the other."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import reference
from theory.printed import assert_printed

from ssepld.errors import InputError, SolverError
from ssepld.models.chain import elimination
from ssepld.models.ssep import SSEP
from ssepld.theory import bethe, exact, exact_distributions, perron


def rings(name, slow=()):
    return [
        pytest.param(
            SSEP(*key), rows, id=f"{key[0]}-{key[1]}", marks=[pytest.mark.slow] * (key in slow)
        )
        for key, rows in reference(name).groupby(["L", "N"])
    ]


@pytest.mark.parametrize(("model", "rows"), rings("bethe"))
def test_bethe_table(model, rows):
    result = exact(model, rows.lam)
    assert_printed(result.phi, rows.phi, 10)
    assert_printed(result.k, rows.k, 8)
    assert_printed(result.susceptibility, rows.susceptibility, 5)


@pytest.mark.parametrize(("model", "rows"), rings("diagonalisation", slow=[(20, 10)]))
def test_diagonalisation_table(model, rows):
    for method in ("bethe", "diagonalisation"):
        result = exact(model, rows.lam, method=method)
        assert_printed(result.phi, rows.phi, 10)
        assert_printed(result.k, rows.k, 10)
    for name, column in (("rho1", "rho1"), ("escape_rate", "escape")):
        result = exact_distributions(model, name, rows.lam)
        assert_printed(result.mean_ave, rows[f"{column}_ave"], 10)
        assert_printed(result.mean_end, rows[f"{column}_end"], 10)


@pytest.mark.parametrize(("model", "rows"), rings("finite_time"))
def test_finite_time_table(model, rows):
    result = exact(model, rows.lam.unique(), t_obs=rows.t_obs.unique())
    result = result.sel(lam=xr.DataArray(rows.lam), t_obs=xr.DataArray(rows.t_obs))
    assert_printed(result.phi, rows.phi, 10)
    assert_printed(result.k, rows.k, 10)


@pytest.mark.parametrize(
    ("L", "N"), [(3, 1), (4, 2), (7, 3), (9, 7), (12, 3), (12, 6), (13, 8), (16, 8), (70, 2)]
)
def test_bethe_matches_diagonalisation(L, N):
    weak = np.array([1e-12, 1e-4, 0.499, 0.501, 20]) / L**2
    s = [0, *weak, *-weak, 0.3, 1, 3, 10, -0.3, -1, -10]
    one, other = (exact(SSEP(L, N), s=s, method=m) for m in ("bethe", "diagonalisation"))
    assert_allclose(one.psi, other.psi, rtol=1e-10)
    assert_allclose(one.mean_rate, other.mean_rate, rtol=1e-9)
    assert_allclose(one.variance_rate, other.variance_rate, rtol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(4, 150), st.floats(0, 1), st.floats(-6, 1), st.sampled_from([-1, 1]))
def test_psi_is_convex_and_its_slope_is_the_mean(L, filling, decades, sign):
    s = sign * 10**decades
    result = exact(SSEP(L, 1 + round(filling * (L - 2))), s=[s, s - 1e-4 * s, s + 1e-4 * s])
    psi, mean, variance = (result[x].values for x in ("psi", "mean_rate", "variance_rate"))
    assert mean[0] > 0
    assert variance[0] > 0
    assert (psi[1] - psi[2]) / (2e-4 * s) == pytest.approx(mean[0], rel=1e-5, abs=1e-11)
    assert (mean[1] - mean[2]) / (2e-4 * s) == pytest.approx(variance[0], rel=1e-3)


def test_a_long_ring_has_the_known_limits():
    L = 400
    result = exact(SSEP(L), s=[0, 10, -30])
    assert result.psi[0] == 0
    assert result.mean_rate[0] == pytest.approx(L**2 / (2 * (L - 1)), rel=1e-12)
    # One solid cluster, and free fermions.
    assert result.mean_rate[1] == pytest.approx(2 * np.exp(-20), rel=1e-7)
    assert result.psi[2] == pytest.approx(2 * np.exp(30) / np.sin(np.pi / L), rel=1e-10)


@pytest.mark.parametrize(("L", "N"), [(2048, 300), (2047, 1746), (1500, 251)])
def test_a_long_dilute_ring_has_the_known_limits(L, N):
    result = exact(SSEP(L, N), s=[0, 1, 3])
    assert result.mean_rate[0] == pytest.approx(2 * N * (L - N) / (L - 1), rel=1e-10)
    assert_allclose(result.psi[1:], -2 * np.sqrt(-np.expm1(-2 * result.s[1:])), rtol=1e-10)


@pytest.mark.parametrize("N", [0, 9])
@pytest.mark.parametrize("options", [{}, {"method": "diagonalisation"}, {"t_obs": 5}])
def test_nothing_hops_on_an_empty_or_full_ring(N, options):
    assert not exact(SSEP(9, N), [-5, 0, 5], **options).to_dataarray().any()


@pytest.mark.parametrize("L", [8, 18], ids=["squaring", "stepping"])
def test_finite_time_joins_its_two_limits(L):
    model, s = SSEP(L), 0.2
    result, limit = exact(model, s=s, t_obs=[1e-12, 1e13]), exact(model, s=s)
    equilibrium = L**2 / (2 * (L - 1))
    assert result.psi[0] == pytest.approx(np.expm1(-s) * equilibrium, rel=1e-10)
    for name in ("psi", "mean_rate", "variance_rate"):
        assert result[name][1] == pytest.approx(limit[name].item(), rel=1e-8)
    weak = exact(model, s=[0, 1e-15], t_obs=30)
    assert_allclose(weak.psi, [0, -1e-15 * equilibrium], rtol=1e-10)


def test_the_bias_and_the_time_shape_the_dataset():
    model = SSEP(6)
    point = exact(model, 9, t_obs=2)
    assert not point.sizes
    assert {k: v.item() for k, v in point.coords.items()} == {
        "lam": 9, "s": 0.25, "t_obs": 2, "L": 6, "N": 3,
    }  # fmt: skip
    assert exact(model, [9]).k.dims == ("lam",)
    grid = exact(model, s=[0.25, 1], t_obs=[2])
    assert grid.k.dims == ("s", "t_obs")
    assert grid.lam.values.tolist() == [9, 36]
    assert grid.k[0, 0] == point.k
    assert all(v.attrs["long_name"] != name for name, v in grid.variables.items())
    assert (grid.method, exact(model, 9).method) == ("diagonalisation", "bethe")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Neither"),
        ({"lam": np.nan}, "not finite"),
        ({"lam": 1, "t_obs": 0}, "t_obs"),
        ({"lam": 1, "method": "Bethe"}, "Did you mean"),
        ({"lam": 1, "t_obs": 1, "method": "bethe"}, "without t_obs"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        exact(SSEP(6), **options)


@pytest.mark.parametrize(
    ("L", "options"),
    [
        (50, {"lam": 1, "t_obs": 10}),
        (50, {"lam": 1, "method": "diagonalisation"}),
        (6, {"s": -1000}),
        (6, {"s": 1000, "t_obs": 1}),
        (6, {"s": 1, "t_obs": 1e308}),
    ],
)
def test_out_of_reach(L, options):
    with pytest.raises(SolverError):
        exact(SSEP(L), **options)


def test_a_failed_solve_is_an_error(monkeypatch):
    monkeypatch.setattr(bethe._Ring, "_jacobian", lambda ring, u, s: 1e6 * np.eye(len(u)))
    with pytest.raises(SolverError, match="did not converge"):
        exact(SSEP(10), 28)
    monkeypatch.setattr(elimination, "DENSE_STATES", 0)
    monkeypatch.setattr(perron, "factorising_cost", lambda matrix: np.inf)
    monkeypatch.setattr(perron.linalg, "eigs", lambda m, k, v0, **_: (np.zeros(1), v0[:, None]))
    with pytest.raises(SolverError, match="did not converge"):
        exact(SSEP(10), 28, method="diagonalisation")


def test_importing_loads_no_solver():
    code = "import sys, ssepld.theory; sys.exit('scipy.sparse' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
