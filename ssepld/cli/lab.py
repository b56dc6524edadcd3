"""``ssepld lab``: open JupyterLab on copies of the example notebooks and of the course."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from ssepld.errors import FileError

_FIRST = "quick_start.ipynb"


def register(commands: Any) -> None:
    summary = "Open JupyterLab on copies of the examples and the course. Your edits are kept."
    parser = commands.add_parser("lab", help=summary, description=summary)
    add = parser.add_argument
    add("folder", nargs="?", default="ssepld-notebooks", help="(default: ./ssepld-notebooks)")
    add("--port", type=int, help="port to listen on (default: the first free one from 8888)")
    add("--no-browser", action="store_true", help="print the address, and open no browser")
    add("--allow-root", action="store_true", help="let JupyterLab run as root, as in a container")
    add("--copy-only", action="store_true", help="copy the notebooks, and start nothing")
    parser.set_defaults(action=_lab)


def _originals() -> dict[str, str]:
    """Give the text of each notebook, under its place in the folder."""
    from ssepld.book.notebooks import notebook_of
    from ssepld.book.store import shipped

    examples, chapters = shipped("notebooks").glob("*.ipynb"), shipped("book/course").glob("*.md")
    found = {path.name: path.read_text(encoding="utf-8") for path in sorted(examples)}
    return found | {f"course/{page.stem}.ipynb": notebook_of(page) for page in sorted(chapters)}


def _copy_missing(folder: Path) -> None:
    from ssepld.results.files import replacing

    originals = _originals()
    try:
        for name, text in originals.items():
            copy = folder / name
            if os.path.lexists(copy):
                print(f"kept   {copy}")
                continue
            copy.parent.mkdir(parents=True, exist_ok=True)
            with replacing(copy) as draft:
                draft.write_bytes(text.encode())
            print(f"copied {copy}")
    except OSError as error:
        raise FileError(
            f"The notebooks cannot be copied to {folder}: {error.strerror}. "
            "Name a folder that you may write to."
        ) from error


def _lab(options: argparse.Namespace) -> int:
    from ssepld import checks
    from ssepld.results.files import as_path

    folder = as_path("folder", options.folder)
    command = [sys.executable, "-P", "-m", "jupyterlab", "--ip=127.0.0.1"]
    command += [f"--ServerApp.root_dir={folder}", f"--LabApp.default_url=/lab/tree/{_FIRST}"]
    if options.port is not None:
        command.append(f"--port={checks.integer('--port', options.port, 1, 65535)}")
    command += ["--no-browser"] * options.no_browser + ["--allow-root"] * options.allow_root
    _copy_missing(folder)
    if options.copy_only:
        return 0
    sys.stdout.flush()
    if os.name == "posix":  # become the server, so that Ctrl-C and signals reach it alone
        os.execv(sys.executable, command)
    return subprocess.call(command)
