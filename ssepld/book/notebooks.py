"""Turn a page of the book into a notebook that needs no other file.

The code cells stay exactly as they are, so building the book has run them. The text loses what
only Sphinx can show: pictures are embedded, solutions fold, and citations link to their source.
"""

from __future__ import annotations

import base64
import posixpath
import re
from pathlib import Path
from typing import Any

import nbformat
from nbformat import v4

from ssepld.book.store import shipped

_FRONT_MATTER = re.compile(r"\A---\n.*?\n---\n", re.S)
_CELL = re.compile(r"^```\{code-cell\}[^\n]*\n(?::tags: \[(.*?)\]\n)?(.*?)\n```$", re.S | re.M)
_IMAGE = re.compile(r"^```\{image\} (\S+)\n:alt: (.*?)\n(?::.*\n)*```$", re.M)
_BOX = re.compile(r"^:::\{(\w+)\} ?([^\n]*)\n(.*?)\n:::$", re.S | re.M)
_LINK = re.compile(r"(?<!!)\[([^\[\]]+)\]\((?!https?:)([^()#]*)(#[^()]*)?\)")
_FOLDED = {"solution", "hide-input", "remove-input", "remove-cell"}
_TYPES = {".svg": "image/svg+xml", ".png": "image/png"}


def _embedded(file: Path, text: str) -> str:
    data = base64.b64encode(file.read_bytes()).decode()
    return f"![{text}](data:{_TYPES[file.suffix]};base64,{data})"


def _box(found: re.Match[str]) -> str:
    kind, title, text = found.groups()
    if kind == "dropdown":
        return f"<details><summary><b>{title}</b></summary>\n\n{text}\n\n</details>"
    return "\n".join(
        f"> {line}" for line in [f"**{title or kind.title()}**", "", *text.split("\n")]
    )


def _citation(found: re.Match[str]) -> str:
    entries = shipped("book/references.bib").read_text(encoding="utf-8")
    entry = entries.partition(f"{{{found[2]},")[2].partition("\n}")[0]
    fields = dict(re.findall(r"(\w+) = \{(.*)\},", entry))
    names = [name.partition(",")[0] for name in fields["author"].split(" and ")]
    who = " and ".join(names) if len(names) < 3 else f"{names[0]} et al."
    text = f"{who} ({fields['year']})" if found[1] == "t" else f"({who}, {fields['year']})"
    return f"[{text}](https://arxiv.org/abs/{fields['eprint']})"


def _link(found: re.Match[str]) -> str:
    """Keep a link to a neighbouring page, which has a notebook too. Any other becomes its text."""
    text, address = found[1], found[2]
    if address.endswith(".md") and not posixpath.dirname(address):
        return f"[{text}]({address.removesuffix('.md')}.ipynb)"
    return text


def _markdown(text: str, folder: Path) -> str:
    text = _LINK.sub(_link, re.sub(r"^\([\w-]+\)=\n", "", text, flags=re.M))
    text = re.sub(r"\{(?:func|class)\}`~?([\w.]+)`", r"`\1`", text)
    text = re.sub(r"\{cite:([tp])\}`(\w+)`", _citation, _BOX.sub(_box, text))
    return _IMAGE.sub(lambda found: _embedded(folder / found[1], found[2]), text).strip()


def notebook_of(page: Path) -> str:
    """Give the text of the notebook for a page that is written in MyST."""
    parts = _CELL.split(_FRONT_MATTER.sub("", page.read_text(encoding="utf-8")))
    cells: list[Any] = []
    for at in range(0, len(parts), 3):
        if text := _markdown(parts[at], page.parent):
            cells.append(v4.new_markdown_cell(text))
        if at + 1 < len(parts):
            folded = _FOLDED.intersection((parts[at + 1] or "").split(", "))
            metadata = {"jupyter": {"source_hidden": True}} if folded else {}
            cells.append(v4.new_code_cell(parts[at + 2], metadata=metadata))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return (
        str(nbformat.writes(v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}))) + "\n"
    )
