"""Write a plot to PNG, SVG or PDF through Matplotlib, which needs no browser.

The plot's Bokeh options, the user's own included, are translated for HoloViews' Matplotlib backend,
which then draws each panel on axes that are laid out here.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import holoviews as hv

from ssepld import checks
from ssepld.errors import FileError, InputError
from ssepld.plots._style import GREY, HEIGHT, INK, WIDTH, legend_columns
from ssepld.results.files import replacing, writable_path

_FORMATS = (".png", ".svg", ".pdf")
_PIXELS_PER_INCH = 110
_POINTS_PER_PIXEL = 72 / _PIXELS_PER_INCH
_LOOK: Any = {
    "font.size": 8.5,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
_RENAMED = {
    "line_dash": "linestyle",
    "line_color": "edgecolor",
    "fill_color": "facecolor",
    "text_color": "color",
}
_MARKERS = {
    "circle": "o",
    "square": "s",
    "triangle": "^",
    "diamond": "D",
    "inverted_triangle": "v",
    "x": "x",
}
_SCREEN_ONLY = (
    "hooks",
    "fontscale",
    "fontsize",
    "show_grid",
    "legend_position",
    "legend_cols",
    "colorbar",
)
_MATHS = {
    "𝒳": r"$\mathcal{X}$",
    "p_ave": r"$p_\mathrm{ave}$",
    "p_end": r"$p_\mathrm{end}$",
    "λ_c": r"$\lambda_c$",
    "n_c": "$n_c$",
    "t_obs": r"$t_\mathrm{obs}$",
}


def export(
    plot: Any,
    path: str | os.PathLike[str],
    *,
    dpi: float = 200,
    at: Mapping[str, Any] | None = None,
) -> Path:
    """Write a plot, or a composition made with ``+`` and ``*``, to a file.

    Parameters
    ----------
    plot
        A HoloViews object. Options such as ``title``, ``xlim``, ``width`` and ``color`` carry over.
    path
        The file, whose ending chooses the format: ``.png``, ``.svg`` or ``.pdf``.
    dpi
        Dots per inch, for a PNG.
    at
        For a plot with sliders, where to set them, as in ``{"lam": 50}``. The frames that are left
        are drawn side by side.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    if not isinstance(plot, hv.core.Dimensioned) or isinstance(plot, hv.DynamicMap):
        raise InputError(f"plot is a {type(plot).__name__}. Give a plot from ssepld.plots.")
    target, dpi = writable_path("path", path), checks.integer("dpi", dpi, 10, 2400)
    ending = Path(path).suffix.lower()
    if ending not in _FORMATS:
        raise InputError(f"path={str(path)!r} has no known format. End it in .png, .svg or .pdf.")
    try:
        with replacing(target) as draft:
            write(plot, draft, ending[1:], dpi, at or {})
    except OSError as error:
        raise FileError(f"path={str(path)!r} could not be written: {error}.") from error
    return target


def write(plot: Any, file: Any, kind: str, dpi: float, at: Mapping[str, Any]) -> None:
    import matplotlib

    with matplotlib.rc_context(_LOOK):
        draw(plot, at).savefig(file, format=kind, dpi=dpi)


def draw(plot: Any, at: Mapping[str, Any]) -> Any:
    """Give a Matplotlib figure of the plot, with a panel for each part and frame."""
    from holoviews.plotting.mpl import MPLRenderer
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    sliders = {dim.name for part in plot.traverse(specs=[hv.HoloMap]) for dim in part.kdims}
    for name in set(at) - sliders:
        raise InputError(f"at names {name!r}, which is not a slider. There are: {sorted(sliders)}.")
    panels = _panels(plot, at)
    columns = min(len(panels), getattr(plot, "_max_cols", 2 if len(panels) == 4 else 3))
    rows = -(-len(panels) // columns)
    width, height = (
        max(_setting(panel, name) or usual for panel in panels) / _PIXELS_PER_INCH
        for name, usual in (("width", WIDTH), ("height", HEIGHT))
    )
    figure = Figure((columns * width, rows * height), layout="constrained")
    FigureCanvasAgg(figure)
    for place, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, place)
        translated = _translate(panel)
        drawer = MPLRenderer.plotting_class(translated)
        drawer(translated, fig=figure, axis=axes, **_frame(panel, drawer)).initialize_plot()
    for axes, panel in zip(figure.axes, panels, strict=True):
        _finish(axes, panel)
    return figure


def _panels(plot: Any, at: Mapping[str, Any]) -> list[Any]:
    if isinstance(plot, hv.HoloMap):
        names = [dim.name for dim in plot.kdims]
        kept = [
            frame
            for key, frame in plot.data.items()
            if all(at.get(name, value) == value for name, value in zip(names, key, strict=True))
        ]
        if not kept:
            raise InputError(f"at={dict(at)} is not a frame. Choose from {plot.keys()}.")
        return [panel for frame in kept for panel in _panels(frame, at)]
    if isinstance(plot, hv.Layout | hv.NdLayout | hv.GridSpace):
        return [panel for part in plot.values() for panel in _panels(part, at)]
    return [plot]


def _options(item: Any) -> dict[str, Any]:
    """Give the Bokeh options that were set on an object."""
    return dict(item.opts.get(backend="bokeh", defaults=False).kwargs)


def _setting(panel: Any, name: str) -> Any:
    """Give an option of a panel, or else of its first layer that has it."""
    return next((found[name] for found in panel.traverse(_options) if name in found), None)


def _frame(panel: Any, drawer: Any) -> dict[str, Any]:
    names = ("xlim", "ylim", "logx", "logy", "xticks", "yticks", "title", "padding")
    frame = {name: _setting(panel, name) for name in names}
    frame |= {"aspect": "auto", "sublabel_format": "", "show_legend": False}
    return {k: value for k, value in frame.items() if value is not None and k in drawer.param}


def _translate(item: Any) -> Any:
    if not isinstance(item, hv.Element):
        layers = item.traverse(specs=[hv.Element])
        # Matplotlib cannot put an empty layer on a logarithmic axis.
        filled = [x for x in layers if not isinstance(x, hv.Dataset) or len(x)] or layers[:1]
        return hv.Overlay([_translate(layer) for layer in filled])
    options = {}
    for name, value in _options(item).items():
        if name == "line_width":
            options["linewidth"] = value * _POINTS_PER_PIXEL
        elif name == "size":
            options["s"] = (value * _POINTS_PER_PIXEL) ** 2
        elif name == "marker":
            options[name] = _MARKERS.get(value, "o")
        elif name == "line_color" and isinstance(item, hv.Curve):
            options["color"] = value
        elif name not in _SCREEN_ONLY:
            options[_RENAMED.get(name, name)] = value
    if options.get("fill_alpha") == 0:
        options |= {"facecolor": "none", "edgecolor": options.pop("color", INK)}
    if isinstance(item, hv.ErrorBars):
        options |= {"edgecolor": options.get("color", INK), "capsize": 0}
    if "color" in options and (isinstance(item, hv.Rectangles) or "facecolor" in options):
        options = {"facecolor": options["color"], "edgecolor": options.pop("color"), **options}
    if isinstance(item, hv.Area):  # either colour, if left unset, would bring in a default one
        shade = options.get("color", GREY)
        options |= {"linewidth": 0, "color": shade, "facecolor": shade}
    if isinstance(item, hv.Scatter) and "facecolor" in options:
        options |= {"color": options.pop("facecolor"), "edgecolors": options.pop("edgecolor", INK)}
    groups = hv.Store.options("matplotlib")[type(item).name].groups.values()
    allowed = {keyword for group in groups for keyword in group.allowed_keywords}
    kept = {name: value for name, value in options.items() if name in allowed}
    return item.opts(clone=True, backend="matplotlib", **kept)


def _typeset(text: str) -> str:
    """Set our own symbols as mathematics, and leave all other text as it is."""
    symbols = rf"(?<!\w)({'|'.join(_MATHS)})(?!\w)"
    return re.sub(symbols, lambda found: _MATHS[found[1]], text.replace("$", r"\$"))


def _legend_entries(panel: Any) -> dict[str, Any]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    entries: dict[str, Any] = {}
    for layer in panel.traverse(specs=[hv.Element]):
        look = _options(layer)
        if not (layer.label and look.get("show_legend", True)) or layer is panel:
            continue
        color = look.get("color") if isinstance(look.get("color"), str) else INK
        if isinstance(layer, hv.Area | hv.Histogram):
            sample: Any = Patch(facecolor=color, alpha=look.get("alpha"))
        elif isinstance(layer, hv.Scatter | hv.Points):
            marker, face = _MARKERS.get(look.get("marker", ""), "o"), look.get("fill_color", color)
            sample = Line2D([], [], color=color, ls="", marker=marker, ms=4.5, mfc=face)
        else:
            sample = Line2D([], [], color=color, ls=look.get("line_dash", "solid"), lw=1.3)
        entries.setdefault(_typeset(layer.label), sample)
    return entries


def _finish(axes: Any, panel: Any) -> None:
    """Give the axes the look that they have on screen."""
    title = _typeset(axes.get_title())
    axes.set_title("")
    axes.set_title(title, loc="left", fontsize=9.5)
    dimensions = panel.traverse(specs=[hv.Element])[0].dimensions()
    for name, side, dimension in zip("xy", (axes.xaxis, axes.yaxis), dimensions, strict=False):
        text = _setting(panel, f"{name}label") or dimension.pprint_label
        shown = name in (_setting(panel, "labelled") or "xy")
        side.set_label_text(_typeset(text) if shown else "", fontsize=9.5)
        if _setting(panel, f"{name}ticks"):
            side.minorticks_off()
    if _setting(panel, "colorbar") and axes.images:
        axes.figure.colorbar(axes.images[0], ax=axes)
    axes.set_aspect("auto")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    if _setting(panel, "show_grid"):
        axes.grid(color=GREY, alpha=0.15)
    if entries := _legend_entries(panel):
        room = 0.7 * axes.figure.get_figwidth() * _PIXELS_PER_INCH / axes.get_gridspec().ncols
        columns = legend_columns((re.sub(r"\$.*\$", "xx", text) for text in entries), room)
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.8}
        axes.legend(entries.values(), entries, ncols=columns, frameon=False, **below)
