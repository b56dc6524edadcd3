"""Plots show the numbers that they were given, in both backends."""

import holoviews as hv
import numpy as np
import pytest
from bokeh.models import HoverTool, Plot
from plots import gallery
from support import reference_row

import ssepld
from ssepld import analysis, plots, widgets
from ssepld.errors import InputError, NotRecordedError


def layer(plot, label):
    (found,) = [each for each in plot if each.label == label]
    return found


def title(plot):
    return hv.render(plot).title.text


@pytest.mark.parametrize("name", gallery.EXAMPLES)
def test_every_plot_renders_and_exports(name, tmp_path, caplog):
    plot = gallery.EXAMPLES[name]()
    last = plot.last if isinstance(plot, hv.HoloMap) else plot
    figure = hv.render(last)
    assert "ssepld" in figure.tags, "the shared look was not applied"
    assert figure.xaxis[0].axis_label not in ("", "x")
    assert all(legend in figure.below for legend in figure.legend), "a legend covers the data"
    assert name == "growing_tree" or figure.select(HoverTool)
    drawing = plots.export(last, tmp_path / "plot.svg").read_text()
    assert drawing.count("<path") > 10
    assert hv.Cycle().values[0] not in drawing, "a default colour has replaced ours"
    assert not [record for record in caplog.records if record.name.startswith("param")]


def test_kymograph_is_the_recorded_trajectory():
    result = gallery.recorded()
    frames = plots.kymograph(result, run=2)
    assert frames.keys() == [0, 10, 25, 40]
    expected = result.trajectory.sel(lam=25, run=2, path=0)
    np.testing.assert_array_equal(frames[25].data["occupancy"], expected.T)
    np.testing.assert_array_equal(frames[25].data["time"], expected.frame)


@pytest.mark.parametrize("first", range(12))
def test_centring_brings_a_cluster_to_the_middle(first):
    result = gallery.one()[["trajectory"]].copy(deep=True)
    result.trajectory[:] = np.roll(np.arange(12) < 4, first)
    image = plots.kymograph(result, centre=True).data["occupancy"]
    assert np.flatnonzero(image[:, 0]).tolist() == [4, 5, 6, 7]


def test_kymographs_of_a_grid_lose_their_padding():
    grid = ssepld.sweep(L=[6, 9], lam=5, n_clones=5, t_obs=[4, 6.5], frame_dt=1, seed=1)
    shapes = {key: x.data["occupancy"].shape for key, x in plots.kymograph(grid).items()}
    assert shapes == {(6, 4): (6, 5), (6, 6.5): (6, 7), (9, 4): (9, 5), (9, 6.5): (9, 7)}


def test_curve_shows_the_means_their_errors_and_both_theories():
    result = gallery.sizes().sel(L=12)
    plot = plots.curve(result, "k", exact=True, mft=True)
    np.testing.assert_allclose(layer(plot, "cloning")["k"], result.k.mean("run"))
    np.testing.assert_allclose(layer(plot, "cloning")["error"], result.k.std("run", ddof=1) / 2)
    exact = layer(plot, "exact")
    truth = reference_row("diagonalisation", L=12, N=6, lam=28).k
    assert np.interp(28, exact["lam"], exact["k"]) == pytest.approx(truth, rel=1e-6)
    assert layer(plot, "MFT")["k"][0] == 0.5
    assert layer(plot, "λ_c")["lam"] == pytest.approx(2 * np.pi**2)


def test_exact_chi_is_in_the_units_of_the_measured_one():
    plot = plots.curve(gallery.recorded(), "chi", exact=True)
    expected = ssepld.exact(gallery.RING, lam=0).variance_rate / 12
    assert layer(plot, "exact")["chi"][0] == pytest.approx(float(expected))


def test_a_bias_given_as_s_is_drawn_against_lam():
    result = ssepld.run(ssepld.SSEP(10), s=[0.2, 0.1], n_clones=10, t_obs=5, seed=1)
    np.testing.assert_allclose(layer(plots.curve(result), "cloning")["lam"], [10, 20])


def test_the_shaded_area_is_the_overlap():
    found = analysis.distributions(gallery.one(), "hops")
    plot = plots.overlap(found)
    shaded = layer(plot, "overlap")
    assert np.trapezoid(shaded["upper"], shaded["value"]) == pytest.approx(float(found.overlap))
    for name in ("ave", "end"):
        outline = layer(plot, f"p_{name}")
        mean = np.trapezoid(outline["density"] * outline["value"], outline["value"])
        assert mean == pytest.approx(float(found[f"mean_{name}"]), rel=1e-3)


def test_the_fit_goes_to_the_extrapolated_limit():
    found = analysis.extrapolate(gallery.populations())
    (fit,) = [each for each in plots.convergence(found) if each.label.startswith("fit")]
    slope, limit = np.polyfit(1 / fit["n_clones"], fit["k"], 1)
    assert (limit, slope) == pytest.approx((float(found.limit), float(found.amplitude)))


def test_the_tree_has_a_root_for_each_ancestor():
    result = ssepld.run(gallery.RING, 25, n_clones=40, t_obs=30, dt=1, seed=1)
    branches = plots.family_tree(result).values()[-1]
    roots = np.unique(branches["place"][branches["time"] == 1])
    assert 1 < len(roots) == result.ancestors[0, 0] < 40
    assert len(np.unique(branches["to"][branches["until"] == 30])) == result.ancestors[0, -1]


@pytest.mark.parametrize("rule", ["eq", "iid"])
def test_each_point_lies_on_the_clone_that_it_selects(rule):
    steps = widgets.record_steps(n_steps=4)
    for step, plot in plots.number_line(steps).items():
        ends = plot.Rectangles.I["to"]
        under = np.searchsorted(ends, layer(plot, f"[{rule}] points")["place"])
        np.testing.assert_array_equal(under, steps.parent.sel(step=step, rule=rule))


def test_direct_sampling_runs_out_as_the_event_gets_rarer():
    mild, rare = (int(title(x).split(": ")[1].split()[0]) for x in gallery.brute_force().values())
    assert mild > 50
    assert rare < 3


def test_side_by_side_plots_keep_their_own_axes():
    both = plots.overlap(gallery.one(), "hops") + plots.overlap(gallery.one(), "rho1")
    ends = sorted(figure.x_range.end for figure in hv.render(both).select({"type": Plot}))
    assert ends[0] < 2 < 10 < ends[1]


def test_a_slider_rescales_the_axes():
    drawer = hv.renderer("bokeh").get_plot(plots.overlap(gallery.recorded()))
    ends = []
    for lam in (0, 40):
        drawer.update((lam,))
        ends.append(drawer.state.y_range.end)
    assert ends[1] > 1.3 * ends[0]


def test_an_overlay_of_two_plots_keeps_the_look():
    both = plots.curve(gallery.recorded()) * plots.curve({"limit": ssepld.mft([0, 20, 40])})
    figure = hv.render(both)
    assert [item.label.value for item in figure.legend[0].items] == ["λ_c", "cloning", "limit"]
    assert figure.legend[0] in figure.below


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: plots.kymograph(gallery.sizes()), NotRecordedError, "frame_dt"),
        (lambda: plots.kymograph(gallery.one(), run=9), InputError, "run=9"),
        (lambda: plots.kymograph(gallery.one().trajectory), InputError, "whole xarray.Dataset"),
        (lambda: plots.family_tree(gallery.sizes()), NotRecordedError, "n_lines"),
        (lambda: plots.overlap(gallery.one(), "rho2"), NotRecordedError, "observe"),
        (lambda: plots.curve(gallery.east(), "k"), NotRecordedError, "mean_rate"),
        (lambda: plots.curve(gallery.east(), mft=True), InputError, "for the SSEP"),
        (lambda: plots.curve(gallery.sizes(), exact="yes"), InputError, "True, False"),
        (lambda: plots.curve(gallery.sizes(), slider="dt"), InputError, "Choose from 'L'"),
        (lambda: plots.convergence(gallery.one()), InputError, "ssepld.sweep"),
        (lambda: plots.communication(gallery.one()), NotRecordedError, "cluster="),
        (lambda: plots.number_line(gallery.one()), NotRecordedError, "record_steps"),
        (lambda: plots.brute_force(gallery.one(), gallery.one()), InputError, "s=0"),
        (lambda: plots.scaling(gallery.made_up_efficiencies(), "speed"), InputError, "efficiency"),
    ],
)
def test_bad_input_names_the_remedy(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_overlap_shows_guided_clones_and_the_truth():
    sizes = {"n_clones": 100, "t_obs": 1000, "n_runs": 2, "seed": 1}
    plain, guided = (ssepld.run(ssepld.SSEP(20), 50, guide=g, **sizes) for g in (None, "auto"))
    labels = {layer.label for layer in plots.overlap(guided, "rho1")}
    assert {"guided clones", "Gaussian fits", "p_ave", "p_end"} <= labels
    assert "true p_ave" in {layer.label for layer in plots.overlap(plain, "rho1", converged=guided)}
    with pytest.raises(InputError, match="another s"):
        plots.overlap(plain, "rho1", converged=ssepld.run(ssepld.SSEP(20), 5, **sizes))
    heights = ssepld.analysis.distributions(guided, "rho1").p_ave.values
    dips = (heights[1:-1] < np.minimum(heights[:-2], heights[2:]) / 2) & (heights[2:] > 0.03)
    assert not dips.any(), "a comb"
