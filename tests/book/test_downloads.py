"""Every page makes a notebook that Jupyter can show, and that needs only the package."""

import ast
import re
import sys
from pathlib import Path

import nbformat
import pytest

from ssepld.book.notebooks import notebook_of

BOOK = Path(__file__).parents[2] / "book"
PAGES = sorted([*BOOK.glob("course/*.md"), *BOOK.glob("paper/*.md")])
INSTALLED = {"ssepld", "holoviews", "numpy", "scipy", "xarray", *sys.stdlib_module_names}
MYST = re.compile(r"```\{|:::|\{[\w:]+\}`|^\([\w-]+\)=|\]\([^)]*\.(md|svg|png)\b|\]\(#", re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.stem}")
def test_a_notebook_stands_alone(page):
    notebook = nbformat.reads(notebook_of(page), 4)
    nbformat.validate(notebook)
    text, code = (
        "\n".join(cell.source for cell in notebook.cells if cell.cell_type == kind)
        for kind in ("markdown", "code")
    )
    assert text.startswith("# ") and not MYST.search(text)
    assert text.count("](data:image/") == page.read_text(encoding="utf-8").count("```{image}")
    for neighbour in re.findall(r"\]\((\w+)\.ipynb\)", text):
        assert (page.parent / f"{neighbour}.md").exists()
    nodes = list(ast.walk(ast.parse(code)))  # which also refuses magics, such as %run
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    assert {module.partition(".")[0] for module in modules} <= INSTALLED


def test_solutions_are_folded_and_citations_lead_to_their_source():
    cells = nbformat.reads(notebook_of(BOOK / "course" / "3_cloning.md"), 4).cells
    at = next(i for i, cell in enumerate(cells) if cell.source.startswith("def evolve"))
    assert cells[at].metadata.jupyter.source_hidden and not cells[at + 2].metadata
    assert cells[at - 1].source.endswith("</details>")
    link = "[Giardinà et al. (2006)](https://arxiv.org/abs/cond-mat/0511248)"
    assert any(link in cell.source for cell in cells)
