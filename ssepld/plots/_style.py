"""The look that every plot shares: colours, names on the axes, and the kinds of mark.

Only Bokeh options are set here. The export translates them, so the look is written once.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import holoviews as hv
import numpy as np
from bokeh.models.annotations.legends import Legend
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
COLOURS = (BLUE, ORANGE, GREEN, PINK, "#E69F00", "#56B4E9")
MARKERS = ("circle", "square", "triangle", "diamond", "inverted_triangle")
INK, SLATE, GREY, FAINT = "#24292F", "#5F6B7A", "#7D8590", "#B9C0C8"
SHADES = ["#F6F8FA", "#C5DCEC", "#7FB5D8", "#2F86BD", "#0B4F7E"]

WIDTH, HEIGHT = 560, 350
_NARROWEST, _WIDEST = 330, 680

_AXES = {
    "lam": "bias λ",
    "s": "bias s",
    "psi": "free energy ψ",
    "phi": "free energy φ",
    "k": "activity k",
    "mean_rate": "mean rate −ψ′",
    "variance_rate": "variance rate ψ″",
    "chi": "susceptibility χ",
    "susceptibility": "scaled susceptibility 𝒳",
    "n_clones": "number of clones",
    "t_obs": "observation time",
    "dt": "interval Δt",
    "time": "time t",
    "L": "sites L",
    "N": "particles N",
}
SYMBOLS = {
    "lam": "λ",
    "dt": "Δt",
    "n_clones": "n_c",
    "density": "ρ",
    "phi": "φ",
    "psi": "ψ",
    "driven_s": "driven at s",
}


Axes = tuple[hv.Dimension, hv.Dimension]


def axis(name: str, label: str | None = None) -> hv.Dimension:
    """Give the dimension of a quantity, with its usual label unless another is given."""
    return hv.Dimension(name, label=label or _AXES.get(name, name))


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def styled(element: Any, **options: Any) -> Any:
    return element.opts(backend="bokeh", **{"framewise": True, "axiswise": True, **options})


def line(axes: Axes, x: ArrayLike, y: ArrayLike, color: str, label: str = "", **more: Any) -> Any:
    """Draw a curve."""
    curve = hv.Curve((np.asarray(x, float), np.asarray(y, float)), *axes, label=label)
    return styled(curve, **{"color": color, "line_width": 2, "tools": ["hover"], **more})


def band(axes: Axes, x: ArrayLike, low: ArrayLike, high: ArrayLike, color: str, **more: Any) -> Any:
    """Shade between two curves, where both are known."""
    columns = np.array(np.broadcast_arrays(x, low, high), float)
    known = tuple(columns[:, np.isfinite(columns).all(axis=0)])
    area = hv.Area(known, axes[0], [axes[1], "upper"], label=more.pop("label", ""))
    return styled(area, **{"color": color, "alpha": 0.25, "line_alpha": 0, **more})


def points(
    axes: Axes, x: Any, y: Any, error: Any, index: int = 0, label: str = "", **more: Any
) -> list[Any]:
    """Draw the measurements of series ``index``, with bars of one standard error."""
    columns = np.array(np.broadcast_arrays(*map(np.atleast_1d, (x, y, error))), float)
    columns = columns[:, np.isfinite(columns[1])]
    values = [axes[1], axis("error", "standard error")]
    look = {"color": colour(index), "marker": MARKERS[index % len(MARKERS)], "size": 7, **more}
    bars = hv.ErrorBars(tuple(columns[:, np.isfinite(columns[2])]), axes[0], values)
    dots = hv.Scatter(tuple(columns), axes[0], values, label=label)
    return [
        styled(bars, color=look["color"], line_width=1.5, lower_head=None, upper_head=None),
        styled(dots, **{"tools": ["hover"], **look}),
    ]


def rule(x: hv.Dimension, places: ArrayLike, label: str = "", **more: Any) -> Any:
    """Draw vertical lines, which do not stretch the axes."""
    lines = hv.VLines((np.atleast_1d(np.asarray(places, float)),), x, label=label)
    look = {"color": GREY, "line_width": 1.5, "line_dash": "dotted", "apply_ranges": False}
    return styled(lines, **{**look, "show_legend": bool(label), **more})


def branches(axes: Axes, ends: Any, color: str, label: str = "", **more: Any) -> Any:
    """Draw straight branches, one for each row (t₀, place₀, t₁, place₁)."""
    dims = [*axes, "until", "to"]
    segments = hv.Segments(tuple(np.reshape(ends, (-1, 4)).astype(float).T), dims, label=label)
    return styled(segments, color=color, show_legend=bool(label), **more)


def ticks(values: ArrayLike, most: int = 8) -> list[tuple[float, str]]:
    """Put labelled ticks at some of these values."""
    places = np.unique(values).tolist()
    return [(x, f"{x:,.10g}") for x in places[:: max(1, math.ceil(len(places) / most))]]


def frame_options(title: str = "", **more: Any) -> dict[str, Any]:
    """Give the options of the frame around a plot."""
    return {
        "title": title.replace("{", "{{").replace("}", "}}"),  # HoloViews formats titles
        "responsive": True,
        "min_width": _NARROWEST,
        "max_width": _WIDEST,
        "height": HEIGHT,
        "fontsize": {"title": "10.5pt", "labels": "10.5pt", "ticks": "9pt", "legend": "9.5pt"},
        "active_tools": [],
        "default_tools": ["save", "box_zoom", "reset"],
        "autohide_toolbar": True,
        "shared_axes": False,
        "hooks": [_polish],
        **more,
    }


def legend_columns(labels: Iterable[str], pixels: float) -> int:
    """Give the number of columns in which a legend has the fewest rows that surely fit."""
    widths = sorted((5.8 * len(label) + 38 for label in labels), reverse=True)
    fit = max(1, int(np.count_nonzero(np.cumsum(widths) <= pixels)))
    return math.ceil(len(widths) / math.ceil(len(widths) / fit)) if widths else 0


def panel(axes: Axes, layers: Sequence[Any], title: str = "", **more: Any) -> hv.Overlay:
    """Put layers into one frame, with the legend underneath, where it covers nothing."""
    labels = {layer.label for layer in layers if layer.label}
    columns = legend_columns(labels, _NARROWEST - 25)  # it starts at the vertical axis
    usual = {"show_grid": True, "legend_position": "bottom", "legend_cols": columns}
    options = frame_options(title, **{"padding": (0.03, 0.06), **usual, **more})
    # An overlay loses its own options under `*`, so an empty first layer carries them too.
    carrier = styled(hv.Scatter([], *axes), show_legend=False, **options)
    return styled(hv.Overlay([carrier, *layers]), shared_axes=False, max_width=_WIDEST)


def _polish(plot: Any, element: Any) -> None:
    """Set what HoloViews has no options for."""
    figure = plot.state
    if "ssepld" in figure.tags:
        return
    figure.tags = [*figure.tags, "ssepld"]
    figure.max_width = figure.max_width or _WIDEST  # the one option that `*` does not pass on
    figure.update(outline_line_color=None, min_border_right=18, output_backend="canvas")
    figure.toolbar.logo = None
    figure.title.update(text_font_style="normal", text_color=INK)
    for grid in figure.grid:
        grid.update(grid_line_color=GREY if plot.show_grid else None, grid_line_alpha=0.15)
    for side in figure.axis:
        side.update(axis_label_text_font_style="normal", axis_label_text_color=INK)
        side.update(axis_line_color=GREY, major_tick_line_color=GREY, minor_tick_line_color=None)
        side.update(major_tick_in=0, major_tick_out=4)
    if plot.overlaid and not figure.legend:
        bare: Any = {
            "border_line_color": None,
            "background_fill_alpha": 0,
            "padding": 2,
            "margin": 2,
        }
        figure.add_layout(Legend(label_text_color=INK, spacing=9, click_policy="mute", **bare))
