"""Pictures and analyses of models whose state is real coordinates, or counts."""

import dataclasses
import warnings

import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from core_process import OrnsteinUhlenbeck
from scipy import stats

import ssepld
from ssepld import analysis, plots, widgets
from ssepld.errors import InputError
from ssepld.models.description import Geometry

OPTIONS = {"seed": 1, "threads": 1, "progress": False, "t_obs": 40, "dt": 0.5, "frame_dt": 0.5}


class Viewed(OrnsteinUhlenbeck):
    """The same process, whose state is shown through a function of its position."""

    def __init__(self, view, *geometry, **more):
        self.view, known = view, OrnsteinUhlenbeck.description
        self.description = dataclasses.replace(known, geometry=Geometry(*geometry, **more))

    def configurations(self, rows):
        return self.view(super().configurations(rows))


def run(model, s=0.5, **options):
    return ssepld.run(model, s=s, **OPTIONS | {"n_clones": 20} | options)


def curves(plot):
    return {layer.label: layer for layer in plot.traverse(specs=[hv.Curve])}


@pytest.fixture(scope="module")
def result():
    sizes = {"n_clones": 2000, "n_runs": 8, "n_lines": 200, "n_paths": 3}
    return run(OrnsteinUhlenbeck(), [0, 0.5], observe="x", **sizes)


def test_a_real_state_is_drawn_as_a_path(result):
    point = result.sel(s=0.5)
    drawn = curves(plots.kymograph(result, run=1, path=2)[0.5])
    assert {*drawn} == {"path 2", "other paths"}
    np.testing.assert_array_equal(drawn["path 2"]["value"], point.trajectory[1, 2, :, 0])
    for same in (point.drop_attrs(), point.isel(site=0), point.transpose("site", ...)):
        assert curves(plots.kymograph(same, run=1, path=2))["path 2"].data.equals(
            drawn["path 2"].data
        )


def test_a_periodic_path_is_not_drawn_across_the_frame():
    found = run(Viewed(lambda x: x, periods=(4.0,)))
    (curve,) = curves(plots.kymograph(found)).values()
    drawn = curve["value"]
    assert np.isnan(drawn).any() and np.nanmax(np.abs(np.diff(drawn))) <= 2
    np.testing.assert_allclose(drawn[np.isfinite(drawn)], found.trajectory[0, 0, :, 0] % 4)


def test_a_few_of_many_coordinates_stand_out():
    found = run(Viewed(lambda x: x + np.arange(300)))
    assert {*curves(plots.kymograph(found))} == {"x₀", "x₁", "x₂", "the other 297"}
    drawn = curves(plots.kymograph(found.isel(site=[7, 120])))
    np.testing.assert_allclose(drawn["x₁₂₀"]["value"] - drawn["x₇"]["value"], 113)


def test_species_keep_their_names(tmp_path):
    model = Viewed(lambda x: (abs(x) * [2, 9]).astype(int), "counts", labels=("M", "P"))
    for s in (0.1, 0.2):
        ssepld.save(run(model, s), tmp_path / f"{s}.nc")
    joined = ssepld.load(tmp_path / "*.nc")
    protein = joined.trajectory.swap_dims(site="site_name").sel(site_name="P", s=0.2)
    for each in (joined, joined.drop_attrs()):
        drawn = curves(plots.kymograph(each)[0.2])
        assert list(drawn) == ["M", "P"]
        np.testing.assert_array_equal(drawn["P"]["value"], protein[0, 0])


def test_a_torus_is_not_a_strip():
    model = Viewed(lambda x: (x > np.arange(-3, 3)).astype(int), "grid", 3)
    found = run(model, 0).assign_coords(L=6)
    means = analysis.density_profile(found, burn_in=1)
    assert (np.diff(means.profile) <= 0).all()  # as they were, and not turned
    np.testing.assert_allclose(
        plots.density_profile(means).data["density"], means.profile.values.reshape(2, 3)
    )
    assert plots.snapshots(found).last.data["occupancy"].shape == (2, 3)
    with pytest.raises(InputError, match="do not lie along a line"):
        analysis.structure_factor(found)
    with pytest.raises(InputError, match="not of one"):
        plots.kymograph(found, centre=True)


def test_p_ave_and_p_end_are_densities(result):
    """At the bias s they are normal with unit variance, about −2s and −s."""
    edges = np.array([-3, -2, -1.5, -1, -0.75, 0, 1.5])
    found = analysis.distributions(result.sel(s=0.5), "x", bins=edges)
    drawn = curves(plots.overlap(found))
    for name, mean in (("p_ave", -1), ("p_end", -0.5)):
        wanted, error = np.diff(stats.norm.cdf(edges, mean)) / np.diff(edges), found[f"{name}_err"]
        assert (error < 0.02).all() and (abs(found[name] - wanted) < 4 * error).all()
        np.testing.assert_allclose(drawn[name]["density"][::2], found[name])
        assert "density" in found[name].long_name
    assert abs(analysis.distributions(result.sel(s=0.5), "x").overlap - 0.8026) < 0.03


def test_an_exact_grid_is_shared_fairly_between_bins(result):
    found = analysis.distributions(result.sel(s=0), "x", bins=np.linspace(-2, 2, 17))
    grid = np.arange(-6, 6, 0.11)
    shares = ("value", 0.11 * stats.norm.pdf(grid))
    exact = xr.Dataset({"p_ave": shares, "p_end": shares}, {"value": grid}, result.attrs)
    dots = plots.overlap(found, exact=exact).values()[-1]
    np.testing.assert_allclose(dots["density"], stats.norm.pdf(dots["value"]), atol=2e-3)


def test_all_else_works_or_says_why_not(result):
    with warnings.catch_warnings(action="ignore"):
        for name in ("curve", "rate_function", "transients", "autocorrelation", "family_tree"):
            assert getattr(plots, name)(result).traverse(len, [hv.Element])
    for function in (plots.density_profile, plots.structure_factor):
        with pytest.raises(InputError, match="no density in space"):
            function(result)
    with pytest.raises(InputError, match="not of one"):
        plots.kymograph(result, centre=True)
    with pytest.raises(InputError, match="no row of sites"):
        plots.population(widgets.record_steps(OrnsteinUhlenbeck(), s=0.5, n_steps=1))


def test_the_explorer_takes_a_model_that_cannot_be_steered():
    with pytest.raises(InputError, match="cannot be steered"):
        ssepld.explore(model=OrnsteinUhlenbeck(), dynamics="steered")
    explorer = ssepld.explore(model=OrnsteinUhlenbeck(), s=1, n_clones=10, n_runs=2)
    try:
        assert not ssepld.diagnose(explorer.wait()).ok  # which would call for a steered run
        assert explorer.settings["guide"] is None
    finally:
        explorer.close()
