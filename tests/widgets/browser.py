"""Drive real JupyterLab or Voila in Chromium, on loopback only."""

import contextlib
import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import nbformat
import psutil
from playwright.sync_api import expect, sync_playwright

PATIENCE = 180_000  # milliseconds; a busy machine may have kernels to compile
_NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome")
_OFFLINE = [
    *("--disable-background-networking", "--disable-component-update"),
    *("--disable-sync", "--disable-quic", "--no-proxy-server"),
]
_SETTINGS = {
    "@jupyterlab/apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "@jupyterlab/apputils-extension/themes": {"adaptive-theme": True},
}

#: The kymographs that Bokeh holds in the page, as their titles and rows of sites.
KYMOGRAPHS = """() => [...(window.Bokeh?.index?.roots ?? [])]
    .filter(view => view.model.title && view.el.isConnected && view.el.closest('.ssepld'))
    .map(view => [view.model.title.text, view.model.renderers[0].data_source.data.image?.[0]])
    .filter(([title, image]) => image)
    .map(([title, image]) => ({title, shape: image.shape, sites: Array.from(image)}))"""


def find_chromium():
    """Give the browser that SSEPLD_CHROMIUM names, or else one on PATH."""
    named = os.environ.get("SSEPLD_CHROMIUM")
    return next(filter(None, map(shutil.which, [named] if named else _NAMES)), None)


def write_notebook(path, *sources):
    cells = [nbformat.v4.new_code_cell(source) for source in sources]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}), path)


def private_jupyter(home):
    """Give the environment variables that keep Jupyter's own files in `home`."""
    names = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    return {name: str(Path(home) / name.lower()) for name in names}


@contextlib.contextmanager
def _server(home, arguments):
    """Run a server until the block ends; give a function from a path to its address."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    token = secrets.token_hex(16)
    env = os.environ | private_jupyter(home) | {"JUPYTER_TOKEN": token}
    config = Path(env["JUPYTER_CONFIG_DIR"])
    for name, values in _SETTINGS.items():
        path = config / "lab" / "user-settings" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(values))
    options = {
        "ServerApp": {"port_retries": 0},
        "LabApp": {"extension_manager": "readonly", "news_url": None},
    }
    (config / "jupyter_server_config.json").write_text(json.dumps(options))
    command = [sys.executable, "-m", *arguments, "--no-browser", f"--port={port}"]
    log = Path(home) / "server.log"
    with log.open("w") as output:
        process = subprocess.Popen(command, env=env, cwd=home, stdout=output, stderr=output)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        for _ in range(600):
            assert process.poll() is None, log.read_text()
            with contextlib.suppress(OSError):
                direct.open(f"http://127.0.0.1:{port}/api/kernels?token={token}", timeout=5)
                break
            if "Voilà is running" in log.read_text():
                break
            time.sleep(0.1)
        yield lambda path="": f"http://127.0.0.1:{port}/{path}?token={token}"
    finally:
        family = []
        with contextlib.suppress(psutil.Error):
            server = psutil.Process(process.pid)
            family = [server, *server.children(recursive=True)]
        process.terminate()
        for survivor in psutil.wait_procs(family, 5)[1]:
            with contextlib.suppress(psutil.Error):
                survivor.kill()


def jupyterlab(home):
    """Start `ssepld lab` on the folder `home`/notebooks."""
    return _server(home, ["ssepld", "lab", "notebooks", "--allow-root"])


def voila(home, notebook):
    return _server(home, ["voila", str(notebook), "--Voila.ip=127.0.0.1"])


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=_OFFLINE)
        try:
            yield browser
        finally:
            browser.close()


def new_page(browser, width=1366, height=768, scale=1):
    """Open a page whose every request beyond loopback is refused before it leaves."""
    size = {"width": width, "height": height}
    context = browser.new_context(viewport=size, device_scale_factor=scale)
    context.set_default_timeout(PATIENCE)
    context.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.abort())
    return context.new_page()


def open_notebook(page, address):
    page.goto(address)
    page.get_by_text("(ipykernel) | Idle").wait_for()


def run_cell(page, index):
    """Run a code cell of the notebook in front, and give it once it has finished."""
    cell = page.locator(".jp-NotebookPanel:visible .jp-CodeCell").nth(index)
    prompt = cell.locator(".jp-InputPrompt")
    before = prompt.inner_text()
    cell.locator(".cm-content").click()
    page.keyboard.press("Control+Enter")
    expect(prompt).not_to_have_text(before, timeout=PATIENCE)
    expect(prompt).not_to_contain_text("*", timeout=PATIENCE)
    return cell


def drag(widget, *biases):
    """Drag the explorer's slider through these values of λ with the mouse."""
    mouse, handle = widget.page.mouse, widget.locator(".ssepld-bias .noUi-handle")
    handle.hover()
    track = widget.locator(".ssepld-bias .noUi-base").bounding_box()
    low, high = (float(handle.get_attribute(f"aria-value{end}")) for end in ("min", "max"))
    mouse.down()
    for lam in biases:
        mouse.move(track["x"] + track["width"] * (lam - low) / (high - low), track["y"] + 2)
    mouse.up()


def settled(widget, text):
    """Wait until a widget has finished with `text` in its status line, and give that line."""
    status = widget.locator(".ssepld-status")
    expect(status).to_contain_text(text, timeout=PATIENCE)
    expect(widget.get_by_role("button", name="Stop")).to_be_disabled(timeout=PATIENCE)
    return status.inner_text()
