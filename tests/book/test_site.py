"""Read the built book in a browser: offline, and from a sub-path as on GitHub Pages."""

import functools
import http.server
import importlib
import inspect
import re
import shutil
import threading
from pathlib import Path
from urllib.parse import unquote, urldefrag

import nbformat
import pytest
from playwright.sync_api import sync_playwright
from support import require

import ssepld
from ssepld.book.notebooks import notebook_of

pytestmark = pytest.mark.slow

BOOK = Path(__file__).parents[2] / "book"
SITE = BOOK / "_build" / "html"
SUB_PATH = "/courses/ssepld/"
PAGES = sorted(
    page.relative_to(BOOK).with_suffix("").as_posix()
    for page in BOOK.rglob("*.md")
    if page.relative_to(BOOK).parts[0] not in ("_build", "data")
)
QUIET = ["background-networking", "component-update", "sync", "quic"]

# Bokeh draws inside shadow roots. An empty frame is one colour; a drawn one has many.
DRAWN = """() => {
    const inside = (node, selector) => [...node.querySelectorAll("*")].flatMap(child => [
        ...(child.matches(selector) ? [child] : []),
        ...(child.shadowRoot ? inside(child.shadowRoot, selector) : [])]);
    const painted = canvas => {
        if (!canvas.width || !canvas.height) return false;
        const image = canvas.getContext("2d")?.getImageData(0, 0, canvas.width, canvas.height);
        const pixels = new Uint32Array(image?.data.buffer ?? 0), colours = new Set();
        for (let i = 0; i < pixels.length && colours.size < 10; i++) colours.add(pixels[i]);
        return colours.size >= 10;
    };
    return [...document.querySelectorAll("article [data-root-id]")].every(root => {
        const figures = inside(root, ".bk-Figure");
        return figures.length && figures.every(f => inside(f.shadowRoot, "canvas").some(painted));
    });
}"""
TYPESET = """() => [...document.querySelectorAll("article .math")]
    .every(formula => formula.querySelector("mjx-container"))"""
# Gives the pictures, plots and sliders that reach beyond the screen or beyond their column.
TOO_WIDE = """() => {
    const inside = node => [...node.querySelectorAll("*")].flatMap(
        child => [child, ...(child.shadowRoot ? inside(child.shadowRoot) : [])]);
    const article = document.querySelector("article");
    const edge = Math.min(innerWidth, article.getBoundingClientRect().right) + 1;
    return [document.body, ...inside(article).filter(e => e.matches("img, canvas, .noUi-base"))]
        .filter(e => e == document.body ? e.scrollWidth > innerWidth
                                        : e.getBoundingClientRect().right > edge)
        .map(e => e.tagName);
}"""
# MathJax shows a syntax error as such, and an unknown command in red.
BAD_MATHS = 'mjx-merror, mjx-mtext[style*="red"]'


class UnderSubPath(http.server.SimpleHTTPRequestHandler):
    def translate_path(self, path):
        return super().translate_path(path.removeprefix(SUB_PATH))

    def log_message(self, *args):
        pass


@pytest.fixture(scope="module")
def site():
    require((SITE / "index.html").exists(), "the built book (run `jupyter-book build -W book`)")
    handler = functools.partial(UnderSubPath, directory=SITE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}{SUB_PATH}"
        server.shutdown()


@pytest.fixture(scope="module")
def browser(site):
    chromium = shutil.which("chromium")
    require(chromium, "chromium")
    with sync_playwright() as playwright:
        flags = [f"--disable-{name}" for name in QUIET]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def visit(browser, site):
    """Give a function that opens a page, with its folds, and lists what goes wrong there."""
    tab, faults = browser.new_page(viewport={"width": 1400, "height": 900}), []

    def block(route):
        faults.append(f"asked for {route.request.url}")
        route.abort()

    tab.route(re.compile(f"^(?!{re.escape(site)})"), block)
    tab.on("pageerror", lambda error: faults.append(f"script error: {error}"))
    tab.on("response", lambda r: faults.append(f"{r.status} {r.url}") if r.status >= 400 else None)

    def open_page(name):
        tab.goto(f"{site}{name}.html")
        tab.locator("article details").evaluate_all("folds => folds.forEach(f => f.open = true)")
        assert not faults
        tab.wait_for_function(DRAWN, polling=200)
        return tab, faults

    yield open_page
    tab.close()


@functools.cache
def anchors(file):
    return set(re.findall(r'\bid="([^"]+)"', file.read_text(encoding="utf-8")))


def leads_somewhere(link, site):
    address, fragment = urldefrag(link)
    file = SITE / unquote(address.removeprefix(site))
    if not (address.startswith(site) and file.is_file()):
        return False
    return not fragment or unquote(fragment) in anchors(file)


@pytest.mark.parametrize("name", PAGES)
def test_page_has_its_plots_maths_and_links(visit, site, name):
    tab, faults = visit(name)
    tab.wait_for_function(TYPESET, polling=200)
    assert not tab.locator(BAD_MATHS).all_text_contents()
    links = tab.evaluate("[...document.links].filter(a => a.host == location.host).map(String)")
    assert links
    assert not [link for link in set(links) if not leads_somewhere(link, site)]
    # A plot that fell back to its text form has no canvas to be found blank.
    texts = tab.locator(".cell_output .text_plain").all_inner_texts()
    assert not [text for text in texts if re.match(r":[A-Z]\w+", text)]
    if re.match(r"course/\d", name):
        for expected in ("[data-root-id]", ".math", "details .cell_output", "img", "#project"):
            assert tab.locator(f"article {expected}").count(), expected
    assert not tab.evaluate(TOO_WIDE)
    tab.set_viewport_size({"width": 390, "height": 840})
    tab.wait_for_function(f"!({TOO_WIDE})().length && ({DRAWN})()", polling=200)
    assert not faults


@pytest.mark.parametrize("name", [name for name in PAGES if re.match(r"course/\d|paper/", name)])
def test_the_download_has_the_very_code_that_the_build_ran(site, name):
    """The build runs each page in an empty folder, and in CI from an installed wheel."""
    download = SITE / "_sources" / f"{name}.ipynb"
    assert download.read_text(encoding="utf-8") == notebook_of(BOOK / f"{name}.md")
    assert f"_sources/{name}.ipynb" in (SITE / f"{name}.html").read_text(encoding="utf-8")
    offered, ran = (
        [cell.source.strip() for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        for path in (download, SITE.parent / "jupyter_execute" / f"{name}.ipynb")
    )
    assert offered == ran


@pytest.mark.parametrize(("name", "shown"), [("index", "50"), ("course/4_ssep", "60")])
def test_a_slider_opens_on_the_telling_frame(visit, name, shown):
    tab, _ = visit(name)
    titles = tab.evaluate(
        "[...Bokeh.documents[0].all_models].filter(m => m.type == 'Title').map(m => m.text)"
    )
    assert any(title.startswith(f"λ = {shown},") for title in titles)


def test_a_slider_redraws_its_plot_without_a_kernel(visit):
    tab, faults = visit("course/4_ssep")
    plot = tab.locator("article [data-root-id]").first
    canvas = plot.locator("canvas").first.element_handle()
    before = canvas.evaluate("canvas => canvas.toDataURL()")
    plot.get_by_role("slider").press("Home")
    tab.wait_for_function("([canvas, old]) => canvas.toDataURL() != old", arg=[canvas, before])
    assert tab.evaluate(DRAWN)
    assert not faults


@pytest.mark.parametrize("part", ["", ".analysis", ".theory", ".plots", ".widgets", ".errors"])
def test_the_reference_documents_every_public_name(site, part):
    module = importlib.import_module(f"ssepld{part}")
    names = getattr(module, "__all__", None) or [
        name for name, value in vars(module).items() if inspect.getmodule(value) is module
    ]
    # A name that is also at the top level is documented there.
    wanted = {f"{'ssepld' if n in ssepld.__all__ else module.__name__}.{n}" for n in names}
    assert wanted
    assert not wanted - anchors(SITE / "manual" / "api.html")
