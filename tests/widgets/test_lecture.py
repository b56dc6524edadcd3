"""The first minute and the lecture hall, in real JupyterLab at 1280 × 720."""

import json

import pytest
from playwright.sync_api import expect
from support import require
from widgets import browser
from widgets.browser import PATIENCE, run_cell, settled

pytestmark = pytest.mark.slow

CELLS = (
    "import ssepld\nssepld.explore(ssepld.East(10, 0.3), s=0.1, dynamics='steered', n_clones=100)",
    "ssepld.widgets.cloning_steps(n_clones=24)",
    "ssepld.estimate(ssepld.SSEP(60), 50, 0.003, seed=1).converged.item()",
)

# No figure may count on losing its race against the timer with which Panel starts BokehJS.
LATE_TIMER = """const later = setTimeout;
window.setTimeout = (f, ms, ...more) => later(f, f?.name === 'load_or_wait' ? 1e6 : ms, ...more)"""


@pytest.fixture(scope="module")
def hall(tmp_path_factory):
    """The page that `ssepld lab` opens, after one key press."""
    require(browser.find_chromium(), "Chromium (on PATH, or named by SSEPLD_CHROMIUM)")
    home = tmp_path_factory.mktemp("hall")
    (home / "notebooks").mkdir()
    browser.write_notebook(home / "notebooks" / "more.ipynb", *CELLS)
    with browser.jupyterlab(home) as address, browser.chromium() as chromium:
        page = browser.new_page(chromium, 1280, 720)
        page.add_init_script(LATE_TIMER)
        browser.open_notebook(page, address("lab/tree/quick_start.ipynb"))
        expect(page.get_by_role("heading", level=1)).to_be_in_viewport()
        page.keyboard.press("Shift+Enter")
        yield page, address, home / "notebooks"


def assert_on_screen(widget):
    expect(widget.locator(".bk-Figure")).to_have_count(3)
    for part in widget.locator(".ssepld-bias, .bk-Figure, .ssepld-status").all():
        expect(part).to_be_in_viewport(ratio=0.99, timeout=PATIENCE)


def test_one_key_brings_the_cluster_and_it_all_fits(hall):
    widget = hall[0].locator(".ssepld")
    assert "Looks converged" in settled(widget, "λ = 50:")
    assert_on_screen(widget)
    widget.get_by_label("guide").select_option("none")
    assert "Set guide to auto" in settled(widget, "Not reliable")
    assert_on_screen(widget)


def test_every_menu_shows_its_text_and_a_picture_is_saved(hall):
    page, _, folder = hall
    widget = page.locator(".ssepld")
    widget.get_by_label("guide").select_option("none")
    widget.get_by_role("button", name="More").click()
    shown = widget.locator("select").evaluate_all("all => all.map(x => x.selectedOptions[0]?.text)")
    assert [text.replace("\xa0", " ") for text in shown] == [
        *("300", "none", "off", "k", "|δρ₁|²", "4L²", "auto", "4", "[eq]", "this process", "normal")
    ]
    widget.get_by_label("bias λ").fill("90.25")
    page.keyboard.press("Enter")
    settled(widget, "λ = 90.25:")
    widget.locator("input[type=text]").fill("figure.png")
    widget.get_by_role("button", name="Save").click()
    expect(widget).to_contain_text("Saved", timeout=PATIENCE)
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")
    expect(widget.get_by_label("bias λ")).to_have_value("90.25")
    widget.get_by_role("button", name="More").click()


def test_a_saved_notebook_is_small_and_keeps_a_still_picture(hall):
    page, address, folder = hall
    still = page.locator(".ssepld-still img")
    still.wait_for(state="attached")
    expect(still).to_be_hidden()
    page.locator(".jp-CodeCell .cm-content").first.click()
    page.keyboard.press("Control+s")
    expect(page.locator(".lm-TabBar-tab.jp-mod-dirty")).to_have_count(0, timeout=PATIENCE)
    saved = (folder / "quick_start.ipynb").read_text()
    assert len(saved) < 4e6 and json.loads(saved)
    (folder / "copy.ipynb").write_text(saved)  # opens with a new kernel
    browser.open_notebook(page, address("doc/tree/copy.ipynb"))
    front = page.locator(".jp-NotebookPanel:visible")
    expect(front.locator(".ssepld-still img")).to_be_visible(timeout=PATIENCE)
    expect(front.get_by_text("Error displaying widget")).to_be_hidden()


def test_east_play_and_progress(hall):
    page, address, _ = hall
    browser.open_notebook(page, address("doc/tree/more.ipynb"))
    east = run_cell(page, 0).locator(".ssepld")
    assert "exact 0.4899" in settled(east, "s = 0.1:")
    steps = run_cell(page, 1).locator(".ssepld")
    steps.get_by_role("button", name="Play").click()
    for text in ("Step 1, weigh", "Step 1, select", "Step 2, evolve"):
        expect(steps.locator(".ssepld-status")).to_contain_text(text, timeout=PATIENCE)
    steps.get_by_role("button", name="Stop").click()
    expect(steps.locator(".ssepld-status")).to_contain_text("Stopped", timeout=PATIENCE)
    assert run_cell(page, 2).locator(".jp-OutputArea").inner_text().split()[-1:] == ["True"]
    expect(page.locator("progress, .jp-NotebookPanel:visible .progress-bar-danger")).to_have_count(
        0
    )
