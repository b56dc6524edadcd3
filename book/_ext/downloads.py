"""A Sphinx extension that offers each executed page as a notebook that runs by itself.

The theme's own download is the page as Sphinx reads it, whose text Jupyter cannot show.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

from ssepld.book.notebooks import notebook_of


def _offer(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: nodes.document | None
) -> None:
    if "kernelspec" in app.env.metadata.get(page, {}):
        context["ipynb_source"] = f"{page}.ipynb"


def _write(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: nodes.document | None
) -> None:
    if "ipynb_source" in context:
        target = Path(app.outdir) / "_sources" / context["ipynb_source"]
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(notebook_of(Path(app.env.doc2path(page))), encoding="utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("html-page-context", _offer)  # before the theme makes its buttons
    app.connect("html-page-context", _write, priority=900)  # after it has copied its own file
    return {"parallel_read_safe": True, "parallel_write_safe": True}
