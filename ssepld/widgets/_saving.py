"""The part of the explorer from which a result leaves it: as code, as a file, or as a picture."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import holoviews as hv
import ipywidgets as w
import xarray as xr

from ssepld import plots
from ssepld.errors import InputError, SsepldError
from ssepld.results.files import as_path
from ssepld.results.store import save
from ssepld.widgets._controls import button, row
from ssepld.widgets._live import explain, note

_PICTURES = (".png", ".svg", ".pdf")
_OTHER_KINDS = (".jpg", ".jpeg", ".gif", ".eps", ".ps", ".tif", ".tiff", ".webp", ".html")
_COPY = (
    '<button class="jupyter-button" style="width:64px" '
    'onclick="navigator.clipboard.writeText(this.previousSibling.textContent)">Copy</button>'
)


def save_by_ending(result: xr.Dataset, shown: Sequence[Any], path: str | os.PathLike[str]) -> None:
    ending = Path(path if isinstance(path, str | os.PathLike) else "").suffix.lower()
    if ending in _OTHER_KINDS:
        raise InputError(
            f"path={str(path)!r} asks for a format that cannot be written. End it in .nc for the "
            "data, in .csv for a table, or in .png, .svg or .pdf for the picture."
        )
    if ending not in _PICTURES:
        save(result, path)
    elif shown:
        plots.export(hv.Layout(shown), path)
    else:
        raise InputError("The plots are of an earlier setting. Wait for the new ones.")


class Saving(w.VBox):
    def __init__(self, write: Callable[[Path], None]) -> None:
        self._write = write
        self._warned: Path | None = None
        self._code, self.report = w.HTML(), w.HTML()
        hint = "End in .nc or .csv for the data, or in .png, .svg or .pdf for the picture"
        self.file = w.Text("explorer.nc", layout={"width": "220px"}, tooltip=hint)
        super().__init__([self._code, row(self.file, button("Save", self._clicked), self.report)])

    def offer(self, call: str) -> None:
        self.report.value = ""
        self._code.value = f'<div class="ssepld-call"><code>{html.escape(call)}</code>{_COPY}</div>'

    def _clicked(self) -> None:
        try:
            path = as_path("file", self.file.value)
            if path.is_file() and path != self._warned:
                self._warned = path
                self.report.value = note(f"{path.name} exists. Save again to replace it.", "bad")
                return
            self._write(self.file.value)
            self._warned, self.report.value = None, note(f"Saved {path}", "good")
        except (SsepldError, OSError) as error:
            self.report.value = explain(error)
