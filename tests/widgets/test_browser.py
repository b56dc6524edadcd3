"""The explorer in real JupyterLab and Voila, in Chromium, with no network."""

import importlib.util
import json
import re

import numpy as np
import pytest
from playwright.sync_api import expect
from support import require
from widgets import browser
from widgets.browser import KYMOGRAPHS, PATIENCE, drag, run_cell, settled

pytestmark = pytest.mark.slow

REPORT = """import json, threading, psutil
for thread in threading.enumerate():
    if thread.name == "ssepld-widget":
        thread.join(60)
print(json.dumps({
    "lam": float(first.result.lam),
    "k": float(first.result.k.mean()),
    "working": sum(thread.name == "ssepld-widget" for thread in threading.enumerate()),
    "processes": len(psutil.wait_procs(psutil.Process().children(True), 60)[1]),
}))"""
CELLS = (
    "import ssepld\nfirst = ssepld.explore(t_obs=3000, n_runs=2)\nfirst",
    REPORT,
    "second = ssepld.explore(30, n_clones=100_000, t_obs=100_000, guide=None)\nsecond",
    "second.close()",
)


@pytest.fixture(scope="module")
def chromium():
    require(browser.find_chromium(), "Chromium (on PATH, or named by SSEPLD_CHROMIUM)")
    with browser.chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def lab(chromium, tmp_path_factory):
    """A notebook whose first cell has been run."""
    home = tmp_path_factory.mktemp("lab")
    (home / "notebooks").mkdir()
    browser.write_notebook(home / "notebooks" / "test.ipynb", *CELLS)
    with browser.jupyterlab(home) as address:
        page = browser.new_page(chromium, height=1700)
        browser.open_notebook(page, address("lab/tree/test.ipynb"))
        run_cell(page, 0)
        yield page
        page.close()


def explorer(page, index=0):
    return page.locator(".ssepld").nth(index)


def on_show(page, lam):
    """Give the rows of sites that the page holds for this bias, once it holds them."""
    find = f"({KYMOGRAPHS})().find(each => each.title.startsWith('λ = {lam},'))"
    found = page.wait_for_function(find).json_value()
    return np.reshape(found["sites"], found["shape"])


def clustering(sites):
    """Give the mean size of the first Fourier mode: 0.64 for one block, and 0.13 at random."""
    waves = np.exp(2j * np.pi * np.arange(len(sites)) / len(sites))
    return np.mean(abs(waves @ sites) / sites.sum(axis=0))


def kernel_state(page):
    output = run_cell(page, 1).locator(".jp-OutputArea-output")
    return json.loads(output.inner_text())


def test_the_ring_turns_into_one_cluster(lab):
    widget = explorer(lab)
    settled(widget, "λ = 0:")
    picture = widget.locator(".ssepld-canvas").first
    uniform, before = on_show(lab, 0), picture.screenshot()
    drag(widget, 50)
    line = settled(widget, "λ = 50:")
    clustered = on_show(lab, 50)
    assert picture.screenshot() != before
    assert (clustered.sum(axis=0) == 25).all()
    assert clustering(uniform) < 0.2
    assert clustering(clustered) > 0.45
    assert "exact 0.2183" in line
    assert float(re.search(r"k = ([\d.]+)", line)[1]) == pytest.approx(0.2183, rel=0.05)
    assert kernel_state(lab)["k"] == pytest.approx(0.2183, rel=0.15)


def test_after_a_burst_the_last_value_is_shown(lab):
    drag(explorer(lab), *range(70, -10, -4), 60, 5, 75, 10)
    settled(explorer(lab), "λ = 10:")
    assert clustering(on_show(lab, 10)) < 0.3
    assert kernel_state(lab)["lam"] == 10


@pytest.mark.parametrize(("width", "height"), [(1366, 768), (1920, 1080)])
def test_everything_fits_on_the_screen(lab, width, height):
    widget, tall = explorer(lab), lab.viewport_size
    settled(widget, "k =")
    lab.set_viewport_size({"width": width, "height": height})
    try:
        lab.locator(".jp-CodeCell").first.evaluate("cell => cell.scrollIntoView()")
        expect(widget.locator(".bk-Figure")).to_have_count(3)
        for part in widget.locator(".ssepld-bias, .bk-Figure, .ssepld-status").all():
            expect(part).to_be_in_viewport(ratio=0.99, timeout=PATIENCE)
    finally:
        lab.set_viewport_size(tall)


def test_it_runs_on_mpi_engines(lab):
    require(all(map(importlib.util.find_spec, ("mpi4py", "ipyparallel"))), "MPI")
    widget = explorer(lab)
    drag(widget, 20)
    here = settled(widget, "λ = 20:")
    widget.get_by_role("button", name="More").click()
    widget.get_by_label("run on").select_option("MPI engines")
    assert settled(widget, "Ran on MPI engines").startswith(here)
    widget.get_by_label("run on").select_option("this process")
    widget.get_by_role("button", name="More").click()
    assert kernel_state(lab)["processes"] == 0


def test_two_explorers_and_no_work_left_behind(lab):
    for _ in range(2):  # its run would take hours, unless running the cell again ends it
        run_cell(lab, 2)
        status = explorer(lab, 1).locator(".ssepld-status")
        expect(status).to_contain_text("Sharpening", timeout=PATIENCE)
    explorer(lab).get_by_role("button", name="λ = 0").click()
    settled(explorer(lab), "λ = 0:")
    assert clustering(on_show(lab, 0)) < clustering(on_show(lab, 30))
    run_cell(lab, 3)
    expect(lab.locator(".ssepld")).to_have_count(1)
    assert kernel_state(lab)["working"] == 0


def test_a_reloaded_page_shows_the_current_picture(lab):
    run_cell(lab, 0)  # clears the output that first brought BokehJS
    drag(explorer(lab), 40)
    settled(explorer(lab), "λ = 40:")
    before = on_show(lab, 40)
    lab.keyboard.press("Control+s")
    expect(lab.locator(".lm-TabBar-tab.jp-mod-dirty")).to_have_count(0, timeout=PATIENCE)
    lab.reload()
    lab.wait_for_function(f"({KYMOGRAPHS})()[0]?.title.startsWith('λ = 40,')")
    np.testing.assert_array_equal(on_show(lab, 40), before)


def test_voila(chromium, tmp_path):
    source = "import ssepld\nssepld.explore(L=30, t_obs=1000, n_runs=2)"
    browser.write_notebook(tmp_path / "show.ipynb", source)
    with browser.voila(tmp_path, tmp_path / "show.ipynb") as address:
        page = browser.new_page(chromium)
        page.goto(address())
        settled(explorer(page), "λ = 0:")
        uniform = on_show(page, 0)
        drag(explorer(page), 50)
        settled(explorer(page), "λ = 50:")
        assert clustering(uniform) < 0.25 < 0.45 < clustering(on_show(page, 50))
        page.close()
