"""The widgets, driven from Python as a user's clicks would drive them."""

import asyncio
import threading

import ipywidgets as w
import numpy as np
import pytest
import xarray as xr

import ssepld
from ssepld import widgets
from ssepld.errors import InputError
from ssepld.widgets import _stages
from ssepld.widgets._canvas import Canvas
from ssepld.widgets._worker import Worker

SMALL = {"L": 10, "n_clones": 120, "t_obs": 150, "dt": 2, "n_runs": 2}
ENDLESS = {"L": 50, "n_clones": 10_000, "t_obs": 100_000, "guide": None}


@pytest.fixture
def opened():
    """Open widgets, close them afterwards, and check that no thread is left."""
    made = []
    yield lambda make=ssepld.explore, **settings: made.append(make(**settings)) or made[-1]
    for widget in made:
        widget.close()
        assert widget._worker.join(20)


def parts(widget):
    yield widget
    for child in getattr(widget, "children", ()):
        yield from parts(child)


def click(widget, text):
    (button,) = [x for x in parts(widget) if isinstance(x, w.Button) and x.description == text]
    button.click()


def status(widget):
    return widget._status.value


def is_faded(widget):
    return any("ssepld-stale" in canvas._dom_classes for canvas in widget._canvases)


def test_the_call_and_the_file_reproduce_the_result(opened, tmp_path):
    explorer = opened(lam=19.7, density=0.33, selection="iid", seed=7, **SMALL)
    result = explorer.wait()
    assert (result.lam, result.N, result.n_clones, result.attrs["guide"]) == (19.7, 3, 120, "auto")
    xr.testing.assert_identical(eval(explorer.call), result)
    explorer.save(tmp_path / "shown.nc")
    xr.testing.assert_equal(ssepld.load(tmp_path / "shown.nc"), result)
    assert f"exact {ssepld.exact(ssepld.SSEP(10, 3), lam=19.7).k:.4f}" in status(explorer)


def test_the_save_button_asks_before_it_replaces_a_file(opened, tmp_path):
    explorer = opened(**SMALL)
    explorer.wait()
    (old := tmp_path / "<b>.nc").write_text("precious")
    explorer._saving.file.value = str(old)
    click(explorer, "Save")
    assert old.read_text() == "precious"
    assert "&lt;b&gt;.nc exists" in explorer._saving.report.value
    click(explorer, "Save")
    assert ssepld.load(old).L == 10
    explorer._saving.file.value = str(tmp_path / "missing" / "a.nc")
    click(explorer, "Save")
    assert "cannot be written" in explorer._saving.report.value


@pytest.mark.slow
def test_the_last_setting_wins_and_a_visited_one_is_not_run_again(opened, monkeypatch):
    explorer = opened(lam=5, **SMALL)
    first = explorer.wait()
    for lam in range(6, 30):
        explorer.set(lam=lam)
    assert is_faded(explorer)
    assert "k =" not in status(explorer)
    assert explorer.wait().lam == 29
    assert not is_faded(explorer)
    monkeypatch.setattr(_stages, "run", None)
    explorer.set(lam=5, observable="hops")
    assert explorer.wait() is first
    kymograph, overlap, activity = (canvas._drawer.state for canvas in explorer._canvases)
    assert kymograph.title.text == "λ = 5, L = 10"
    assert overlap.xaxis.axis_label == "hops in one interval"
    assert overlap.x_range.end > 15
    marked = {x for r in activity.renderers[4:] for x in r.data_source.data.get("lam", ())}
    assert {5, 29} <= marked


def test_a_quick_picture_comes_first_and_stop_keeps_it(opened):
    explorer = opened(lam=30, **ENDLESS)
    while explorer.result is None:
        with pytest.raises(TimeoutError):
            explorer.wait(0.05)
    assert "Sharpening" in status(explorer)
    click(explorer, "Stop")
    assert explorer.wait(120).n_clones <= 200
    assert "Stopped" in status(explorer)
    click(explorer, "Run")
    assert "Working" in status(explorer)


def test_presets_move_the_bias_alone(opened):
    explorer = opened(density=0.2, **SMALL)
    before = explorer.settings
    click(explorer, "λ = 30")
    assert explorer.settings == before | {"lam": 30}


@pytest.mark.slow
def test_a_typed_bias_stays_and_stretches_the_axis_only_meanwhile(opened):
    explorer = opened(lam=150.3, **SMALL)
    assert explorer.wait().lam == 150.3 and explorer._bias.slider.max == 80
    assert explorer._canvases[2]._drawer.state.x_range.end > 150
    explorer._bias.slider.value = 10
    assert explorer.wait().lam == 10
    assert explorer._canvases[2]._drawer.state.x_range.end < 90


def test_no_menu_is_blank(opened):
    menus = [x for x in parts(opened(L=10, guide=None)) if isinstance(x, w.Dropdown)]
    shown = {menu.description: menu.label for menu in menus}
    assert (shown["guide"], shown["t_obs"], shown["Δt"]) == ("none", "4L²", "auto")
    assert all(menu.index is not None for menu in menus)


def test_a_picture_is_saved_by_its_ending(opened, tmp_path):
    explorer = opened(**SMALL, guide=None)
    explorer.wait()
    explorer._saving.file.value = str(tmp_path / "figure.png")
    click(explorer, "Save")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match=r"\.svg"):
        explorer.save(tmp_path / "figure.jpg")


def layers(explorer, panel):
    return {layer.label: layer for layer in explorer._canvases[panel].plot if layer.label}


def share(explorer):
    return int(explorer._canvases[1]._drawer.state.title.text.split()[-1][:-1])


def test_the_lesson_shows_and_methods_are_kept_apart(opened):
    explorer = opened(lam=50, L=36, n_clones=100, t_obs=2000, n_runs=2, guide=None)
    report = ssepld.diagnose(explorer.wait())
    assert "FAIL  Overlap" in str(report)
    assert "Set guide to auto or steering to on, or raise clones" in status(explorer)
    assert "true p_ave" in layers(explorer, 1) and share(explorer) < 40
    for change in ({"guide": "auto"}, {"dynamics": "steered"}):
        explorer.set(**change)
        explorer.wait()
        assert share(explorer) > 70
    drawn = layers(explorer, 2)
    assert [len(drawn[name]) for name in ("plain", "guided", "steered")] == [1, 1, 1]
    assert drawn["plain"]["k"][0] in drawn["unreliable"]["k"]
    assert drawn["steered"]["k"][0] not in drawn["unreliable"]["k"]
    click(explorer, "Clear")
    explorer.wait()
    drawn = layers(explorer, 2)
    assert len(drawn["steered"]) == 1 and not {"plain", "guided", "unreliable"} & set(drawn)


def test_a_sweep_fills_the_panel_in_each_quantity(opened):
    explorer = opened(**SMALL | {"guide": None})
    click(explorer, "Sweep")
    assert explorer.wait().lam == explorer.settings["lam"] == 80
    for quantity in ("phi", "rate_function"):
        explorer.set(lam=20, quantity=quantity)
        explorer.wait()
        drawn = layers(explorer, 2)
        (x, y), exact = drawn["plain"].array()[:5, :2].T, drawn["exact"].array()
        assert len(drawn["plain"]) == 11
        np.testing.assert_allclose(y, np.interp(x, *exact[exact[:, 0].argsort()].T), atol=0.6)


@pytest.mark.parametrize(
    "model",
    [
        ssepld.OpenASEP(5),
        ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1]),
        ssepld.DiscreteChain([[0.7, 0.3], [0.4, 0.6]], state=[0, 1]),
    ],
    ids=repr,
)
def test_any_model(opened, model):
    explorer = opened(model=model, s=0.2, guide=None, n_clones=100, n_runs=2)
    xr.testing.assert_identical(explorer.wait(), eval(explorer.call))
    assert f"exact {ssepld.exact(model, s=0.2).mean_rate:.4f}" in status(explorer)
    assert "exact" in layers(explorer, 2) and "L" not in explorer.settings


def test_a_given_ring_sets_the_controls(opened):
    settings = opened(model=ssepld.SSEP(300, 90), s=0.0005, dynamics="steered").settings
    assert (settings["L"], settings["density"], settings["lam"]) == (300, 0.3, 45)


@pytest.mark.slow
def test_an_error_is_shown_and_the_widget_goes_on(opened):
    explorer = opened(**SMALL)
    explorer.wait()
    explorer.set(lam=5000)
    with pytest.raises(InputError, match="too strong"):
        explorer.wait()
    assert "too strong a bias" in status(explorer)
    assert is_faded(explorer)
    explorer.set(lam=1)
    assert explorer.wait().lam == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"lam": 80, "L": 6, "density": 0.1, "n_clones": 1, "n_runs": 1},
        {"lam": -20, "L": 7, "density": 0.9, "observable": "escape_rate"},
        {"lam": 80, "dt": 100, "guide": None, "observable": "hops"},
    ],
)
def test_the_ends_of_the_controls_give_a_picture_and_no_warning(opened, settings):
    explorer = opened(**SMALL | settings)
    assert explorer.wait().lam == settings["lam"]
    assert "k =" in status(explorer)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"model": ssepld.East(5, 0.3), "L": 9}, "L is for the SSEP"),
        ({"density": 1}, "between 0 and 1"),
        ({"observable": "rho"}, "rho1"),
        ({"cluster": 2}, "ssepld.Cluster"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, words):
    with pytest.raises(InputError, match=words):
        ssepld.explore(**settings)


def test_closing_ends_the_work_and_frees_every_widget(opened):
    before = set(w.widgets.widget._instances)
    explorer = opened(**ENDLESS)
    explorer.close()
    assert explorer._worker.join(20)
    assert set(w.widgets.widget._instances) == before
    with pytest.raises(InputError, match="closed"):
        explorer.set(lam=1)


def test_a_late_frame_of_a_cancelled_job_is_dropped():
    began, may_end, seen = threading.Event(), threading.Event(), []

    def slow(report):
        began.set()
        may_end.wait()
        yield "stale"

    worker = Worker(lambda: seen.append(worker.news.frame))
    worker.submit(slow)
    began.wait()
    worker.submit(lambda report: iter(["skipped"]))
    worker.submit(lambda report: iter(["current"]))
    may_end.set()
    assert worker.join(20)
    assert set(seen) == {"current"}


@pytest.mark.parametrize("make", [widgets.kymograph, widgets.overlap])
def test_a_plot_alone(opened, make):
    widget = opened(make, lam=12, **SMALL)
    assert widget.wait().lam == 12
    assert len(widget._canvases) == 1


@pytest.mark.parametrize("selection", ["eq", "iid"])
def test_the_recorded_steps_are_those_of_run(selection):
    options = {"n_clones": 12, "dt": 2, "selection": selection, "seed": 3}
    steps = widgets.record_steps(ssepld.SSEP(12), 28, n_steps=6, **options)
    result = ssepld.run(ssepld.SSEP(12), 28, t_obs=12, observe=["weight", "occupancy"], **options)
    slots = np.arange(12)
    for step in range(5, -1, -1):
        slots = steps.parent.sel(rule=selection).values[step, slots]
        line = result.isel(run=0, time=step)
        line = line.sortby(line.line_slot)
        np.testing.assert_array_equal(line.line_slot, slots := np.sort(slots))
        np.testing.assert_allclose(line.weight, steps.weight[step, slots])
        np.testing.assert_array_equal(line.occupancy, steps.configuration[step, slots])


def test_stepping_goes_through_the_phases(opened):
    lesson = opened(widgets.cloning_steps)
    for button in ("Back", *["Next"] * 5):
        click(lesson, button)
    steps = lesson.wait()
    assert "Step 2, select" in status(lesson)
    assert lesson._canvases[2].plot.values()[-1]["generation"].tolist() == [2] * 12
    dying = {*range(12)} - {*steps.parent.sel(step=2, rule="eq").values}
    assert dying and {*lesson._canvases[0].plot.values()[-2]["clone"]} == dying
    np.testing.assert_array_equal(steps.motion[:, -1], steps.configuration)
    np.testing.assert_array_equal(
        steps.motion[1, 0], steps.configuration[0, steps.parent[0, 0].values]
    )


@pytest.mark.slow
def test_the_bias_shrinks_with_the_population_and_with_a_guide(opened):
    k = opened(widgets.population_bias, L=20, lam=40).wait().k
    bias = abs(k / float(ssepld.exact(ssepld.SSEP(20), lam=40).k) - 1)
    plain, guided = bias.sel(guide="none"), bias.sel(guide="auto")
    assert plain[0] > 0.3 > 0.15 > plain[-1]
    assert (guided[:3] < plain[:3] / 2).all()
    assert guided[-1] < 0.03


def test_a_move_between_two_plots_drops_the_rest_of_the_old_picture(opened, monkeypatch):
    drawn, show = [], Canvas.show

    async def lecture():
        explorer = opened(lam=10, guide=None, **SMALL)

        def watched(canvas, *arguments):
            show(canvas, *arguments)
            drawn.append((explorer.settings["lam"], explorer._canvases.index(canvas)))
            if drawn[-1] == (10, 1):
                asyncio.get_running_loop().call_soon(lambda: explorer.set(lam=20))

        monkeypatch.setattr(Canvas, "show", watched)
        while not explorer._button.disabled:
            await asyncio.sleep(0.01)
        return explorer

    explorer = asyncio.run(lecture())
    assert (10, 2) not in drawn and drawn[drawn.index((10, 1)) + 1] == (20, 0)
    assert drawn[-3:] == [(20, 0), (20, 1), (20, 2)]
    assert explorer.result.lam == 20 and not any(canvas.faded for canvas in explorer._canvases)
