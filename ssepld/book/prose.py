"""Carry computed numbers into the prose of a page, and give its own plots the library's look."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import holoviews as hv
from IPython.display import HTML, Markdown, display
from pandas import DataFrame

from ssepld.plots import _style

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def say(text: str) -> None:
    """Show a paragraph of Markdown."""
    display(Markdown(textwrap.dedent(text).strip()))


def scientific(value: float, digits: int = 1) -> str:
    """Write a number as prose does, with so many significant digits.

    >>> scientific(2.1e-16), scientific(1e5)
    ('2 × 10⁻¹⁶', '10⁵')
    """
    mantissa, power = f"{float(value):.{digits - 1}e}".split("e")
    raised = str(int(power)).translate(_RAISED)
    return f"10{raised}" if mantissa == "1" else f"{mantissa} × 10{raised}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> HTML:
    """Lay out rows of ready-formatted cells as a table."""
    frame = DataFrame([[str(cell) for cell in row] for row in rows], columns=list(header))
    return HTML(frame.to_html(index=False, border=0, justify="left"))


def look(plot: Any, title: str = "", **more: Any) -> Any:
    """Frame an overlay, or a slider over overlays, as `ssepld.plots` frames its own.

    Layers without a colour of their own take the library's colours in turn.

    >>> plot = look(hv.Curve([0, 1]).opts(color="black") * hv.Curve([1, 0]))
    >>> [layer.opts.get().kwargs["color"] for layer in plot.values()[-2:]]
    ['black', '#0072B2']
    """

    def framed(overlay: hv.Overlay) -> hv.Overlay:
        colours, layers = cycle(_style.COLOURS), []
        for layer in overlay:
            own = layer.opts.get(defaults=False).kwargs.get("color")
            layers.append(layer.opts(color=own or next(colours), clone=True))
        return _style.panel((layers[0].kdims[0], layers[0].vdims[0]), layers, title, **more)

    return plot.map(framed, hv.Overlay)
