"""A still picture beside a widget, hidden while that is alive, for a notebook that was saved."""

from __future__ import annotations

import base64
import io
import secrets
from collections.abc import Sequence
from typing import Any

import holoviews as hv
from IPython.display import display

from ssepld.plots import _export

_DPI = 60
# Without its kernel, a widget's place shows only an error.
_HIDE_ERROR = """<style>.jp-OutputArea:has(.ssepld-still):not(:has(.ssepld))
[data-mime-type="application/vnd.jupyter.widget-view+json"] { display: none; }</style>"""
_CAPTION = "Run this cell to bring the widget to life."


class Still:
    def __init__(self) -> None:
        self._name = f"still-{secrets.token_hex(4)}"
        self._handle: Any = None
        #: For the living widget to hold.
        self.style = f"<style>.{self._name} {{ display: none; }}</style>"

    def _bundle(self, picture: str = "") -> dict[str, str]:
        page = (
            f'<div class="ssepld-still {self._name}">{_HIDE_ERROR}{picture}<p>{_CAPTION}</p></div>'
        )
        return {"text/html": page, "text/plain": _CAPTION}

    def display(self) -> None:
        self._handle = display(self._bundle(), raw=True, display_id=self._name)

    def update(self, plots: Sequence[Any]) -> None:
        if self._handle and plots:
            png = io.BytesIO()
            _export.write(hv.Layout(plots), png, "png", _DPI, {})
            source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
            picture = f'<img alt="The plots that the widget last showed" src="{source}">'
            self._handle.update(self._bundle(picture), raw=True)
