"""Time the explorer in real JupyterLab, from the mouse to the picture.

`python tests/benchmarks/explorer.py --screenshot` remakes book/_static/explorer.png instead.
"""

import re
import statistics
import sys
import tempfile
from pathlib import Path

import harness

import ssepld

sys.path.insert(0, str(Path(__file__).parents[1] / "widgets"))
import browser

SCREENSHOT = harness.RESULTS.parents[1] / "_static" / "explorer.png"
NEW_BIASES = (12, 44, 25, 62, 5, 36, 70, 18, 55)
SEEDS = (2, 3, 4)

# The clock is the page's own. It starts at the event that moves the slider, and stops two
# animation frames after the page has the new kymograph and its status line.
WATCH = """([lam, final]) => {
    const kymographs = KYMOGRAPHS, status = document.querySelector('.ssepld-status');
    window.took = new Promise((resolve, reject) => addEventListener('mousedown', event => {
        const seconds = () => (performance.now() - event.timeStamp) / 1000;
        let first = null;
        const look = () => {
            const text = status.textContent, here = text.includes(`λ = ${lam}:`);
            if (first === null && here && kymographs()[0]?.title.startsWith(`λ = ${lam},`)) {
                first = NaN;
                requestAnimationFrame(() => requestAnimationFrame(() => first = seconds()));
            }
            if (first > 0 && !(final && text.includes('Sharpening'))) resolve([first, seconds()]);
            else if (seconds() > 60) reject(new Error(`${kymographs()[0]?.title} | ${text}`));
            else setTimeout(look, 15);
        };
        look();
    }, {once: true, capture: true}));
}""".replace("KYMOGRAPHS", browser.KYMOGRAPHS)


def move(widget, lam, final=False):
    """Click the slider's track at λ; give the seconds to the first picture, and to the last."""
    widget.locator(".noUi-state-tap").wait_for(state="detached")  # a gliding slider ignores clicks
    track = widget.locator(".ssepld-bias .noUi-base").bounding_box()
    widget.page.evaluate(WATCH, [lam, final])
    widget.page.mouse.click(track["x"] + track["width"] * (lam + 20) / 100, track["y"] + 2)
    return widget.page.evaluate("window.took")


# Notes each k that the status line shows for a bias, with the seconds since the mouse went down.
LISTEN = """lam => {
    const status = document.querySelector('.ssepld-status');
    addEventListener('mousedown', event => {
        const heard = window.heard = [];
        new MutationObserver(() => {
            const found = status.textContent.match(`λ = ${lam}: k = .*?\\\\(([+−][0-9.]+)%`);
            const seconds = (performance.now() - event.timeStamp) / 1000;
            if (found) heard.push([seconds, Number(found[1].replace('−', '-')) / 100]);
        }).observe(status, {childList: true, subtree: true, characterData: true});
    }, {once: true, capture: true});
}"""


def steered(widget, L, biases):
    """Give, for each new bias, the seconds from which k stays within 1% of the exact value."""
    readout = widget.locator(".widget-slider", has_text="sites L").locator(".widget-readout")
    readout.fill(str(L))
    widget.page.keyboard.press("Enter")
    move(widget, 1, final=True)  # warms the kernels for this length
    seconds = []
    for lam in biases:
        widget.page.evaluate(LISTEN, lam)
        move(widget, lam, final=True)
        heard = widget.page.evaluate("window.heard")
        wrong = max((i for i, (_, error) in enumerate(heard) if abs(error) > 0.01), default=-1)
        seconds.append(round(heard[wrong + 1][0], 2) if wrong + 1 < len(heard) else None)
    return {"biases": biases, "seconds": seconds}


def measure(widget):
    move(widget, 30, final=True)  # warms the guided kernels
    firsts = []
    for lam in NEW_BIASES:  # each move interrupts the work on the one before
        firsts.append(move(widget, lam)[0])
        widget.page.wait_for_timeout(700)
    widget.get_by_role("button", name="More").click()
    exact, seconds, errors = float(ssepld.exact(ssepld.SSEP(50), lam=50).k), [], []
    for seed in SEEDS:
        move(widget, 0)
        widget.get_by_label("seed").fill(str(seed))
        widget.page.keyboard.press("Enter")
        widget.page.wait_for_timeout(300)
        seconds.append(move(widget, 50, final=True)[1])
        errors.append(
            float(re.search(r"k = ([\d.]+)", browser.settled(widget, "k"))[1]) / exact - 1
        )
    move(widget, 0)
    revisit = round(move(widget, 50, final=True)[1], 3)
    widget.get_by_label("steering").select_option("on")
    return {
        "steered": {
            50: steered(widget, 50, (47, 23, 66, -8, 33)),
            200: steered(widget, 200, (47, 23, 66)),
        },
        "L": 50,
        "moves": len(firsts),
        "first_picture_median_seconds": round(statistics.median(firsts), 3),
        "first_picture_longest_seconds": round(max(firsts), 3),
        "revisit_seconds": revisit,
        "settle_lam": 50,
        "settle_seeds": SEEDS,
        "settle_seconds": [round(each, 2) for each in seconds],
        "settle_relative_errors": [round(each, 4) for each in errors],
    }


def photograph(widget):
    for guide, biases in (("auto", (-10, 10, 20, 30, 40, 70)), ("none", (20, 30, 70, 50))):
        widget.get_by_label("guide").select_option(guide)
        for lam in biases:
            move(widget, lam, final=True)
    browser.settled(widget, "λ = 50:")
    widget.page.mouse.move(0, 0)
    widget.page.wait_for_timeout(500)
    SCREENSHOT.parent.mkdir(exist_ok=True)
    box = widget.bounding_box()
    margin = {"x": -8, "y": -4, "width": 12, "height": 6}
    widget.page.screenshot(path=SCREENSHOT, clip={key: box[key] + margin[key] for key in box})


if __name__ == "__main__":
    picture = sys.argv[1:] == ["--screenshot"]
    with (
        tempfile.TemporaryDirectory() as home,
        browser.jupyterlab(home) as address,
        browser.chromium() as chromium,
    ):
        page = browser.new_page(chromium, *((1560, 820, 1.5) if picture else ()))
        browser.open_notebook(page, address("lab/tree/quick_start.ipynb"))
        explorer = browser.run_cell(page, 0).locator(".ssepld")
        browser.settled(explorer, "λ = 50:")
        if picture:
            photograph(explorer)
        else:
            harness.store("explorer", measure(explorer))
