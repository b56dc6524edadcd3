"""A few clones, one step at a time: how they evolve, are weighed, and are selected."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.errors import InputError
from ssepld.plots import _data, _style
from ssepld.plots._style import BLUE, FAINT, GREY, ORANGE
from ssepld.results.description import described

PHASES = ("evolve", "weigh", "select")
_STEPS_REMEDY = "Give the output of ssepld.widgets.record_steps."
#: With more clones than this, labels take turns between two rows or columns.
_ROOMY = 16


def growing_tree(steps: xr.Dataset, step: int) -> Any:
    """Draw every clone up to one step, and pick out the ancestors of those now alive."""
    parents = steps["parent"].sel(rule=steps["selection"].item()).values
    n_steps, n_clones = parents.shape
    alive, live, dead = np.arange(n_clones), list[Any](), list[Any]()
    for when in range(step, 0, -1):
        for child, parent in enumerate(parents[when - 1]):
            (live if child in alive else dead).append((when - 1, parent, when, child))
        alive = np.unique(parents[when - 1][alive])
    axes = (_style.axis("generation"), _style.axis("clone"))
    nodes = np.mgrid[: step + 1, :n_clones].reshape(2, -1)
    layers = [
        _style.branches(axes, dead, FAINT, "died out", line_width=1.2),
        _style.points(axes, nodes[0], nodes[1], np.nan, color=FAINT, size=5)[1],
        _style.branches(axes, live, BLUE, "ancestral lines", line_width=2.2),
        _style.points(axes, step, np.arange(n_clones), np.nan, size=8)[1],
    ]
    title = f"Founders left: {len(alive)} of {n_clones}"
    limits = {"xlim": (-0.4, n_steps + 0.4), "ylim": (-0.7, n_clones - 0.3)}
    return _style.panel(axes, layers, title, show_grid=False, **limits)


def over_steps(steps: xr.Dataset, step: int | None, draw: Any) -> Any:
    _data.dataset("steps", steps, "parent", "point", "weight", remedy=_STEPS_REMEDY)
    if step is not None:
        return draw(checks.integer("step", step, 1, steps.sizes["step"]))
    return _data.frames(steps, ["step"], lambda now: draw(now["step"].item()))


def clones_in(steps: xr.Dataset, step: int, phase: str, moment: int = -1) -> Any:
    """Draw the clones in one phase of a step. While they evolve, ``moment`` says how far."""
    if not (model := described(steps)).has_places:
        raise InputError(
            f"steps is of a model whose state is {model.kind}, so it has no row of sites to draw. "
            "Use number_line or family_tree."
        )
    now, evolving = steps.sel(step=step), phase == "evolve"
    states, weights = now["configuration"].values, now["weight"].values
    earlier = states
    if evolving:
        motion = now["motion"].values
        states, earlier = motion[moment], motion[max(moment % len(motion) - 1, 0)]
    (n_clones, n_sites), clones = states.shape, np.arange(len(states))
    copies = np.bincount(now["parent"].sel(rule=steps["selection"].item()), minlength=n_clones)
    dying = (copies == 0) & (phase == "select")
    filled, size = states != 0, 8 if n_clones <= _ROOMY else 6
    axes, layers = (_style.axis("site"), _style.axis("clone")), []
    for shown, look in (
        (~filled, {"color": FAINT, "size": 3}),
        (filled & dying[:, None], {"color": FAINT, "size": size}),
        (filled & ~dying[:, None], {"size": size}),
        (filled & (states != earlier), {"color": ORANGE, "size": size + 1}),
    ):
        rows, sites = np.nonzero(shown)
        layers.append(_style.points(axes, sites, rows, np.nan, tools=[], **look)[1])
    struck = [(-0.5, clone, n_sites - 0.5, clone) for clone in clones[dying]]
    layers.append(_style.branches(axes, struck, ORANGE, line_width=2))
    texts, title = {
        "evolve": ([""] * n_clones, "Evolve: particles hop"),
        "weigh": (
            [f"{weight:.2f}" for weight in weights / weights.mean()],
            "Clones and their weights",
        ),
        "select": (
            [f"×{count}" if count else "dies" for count in copies],
            "Select: some clones die",
        ),
    }[phase]
    crowded = n_clones > _ROOMY
    table = (n_sites * (1.1 + 0.24 * crowded * (clones % 2)), clones, texts)
    labels = hv.Labels(table, list(axes), "text")
    layers.append(_style.styled(labels, text_color=ORANGE, text_font_size=f"{9 - crowded}pt"))
    limits = {"xlim": (-0.8, (1.25 + 0.24 * crowded) * n_sites), "ylim": (-0.7, n_clones - 0.3)}
    frame = {"xticks": _style.ticks(range(n_sites), 6), "show_grid": False, **limits}
    return _style.panel(axes, layers, title, **frame)


def population(steps: xr.Dataset, *, step: int | None = None) -> Any:
    """Plot every clone as a row of sites, just before a selection, beside its weight Υ.

    The weights are in units of their mean. The arguments are those of :func:`number_line`.
    """
    return over_steps(steps, step, lambda at: clones_in(steps, at, "weigh"))


def one_selection(now: xr.Dataset, selected: bool = True) -> Any:
    """Draw the weights end to end, and once they are ``selected`` the points that choose."""
    weights, n_clones = now["weight"].values, now.sizes["clone"]
    edges = np.append(0, weights.cumsum()) / weights.sum() * n_clones
    middles, clones = (edges[1:] + edges[:-1]) / 2, np.arange(n_clones)
    axes = (_style.axis("place", "weights end to end, in units of their mean"), _style.axis("row"))
    bars = hv.Rectangles(
        (edges[:-1], np.full(n_clones, -0.5), edges[1:], np.full(n_clones, 0.5), clones, weights),
        [*axes, "to", "top"],
        ["clone", _style.axis("weight", "weight Υ")],
    )
    fill = {"color": "#C5DCEC", "line_color": GREY, "line_width": 1}
    layers = [_style.styled(bars, hover_tooltips=["clone", "weight"], **fill)]

    def write(row: float, texts: Any, color: str) -> Any:
        room, crowded = np.diff(edges) > n_clones / 40, n_clones > _ROOMY
        rows = row + crowded * 0.2 * (-1) ** np.arange(room.sum())
        labels = hv.Labels((middles[room], rows, np.asarray(texts)[room]), list(axes), "text")
        return _style.styled(labels, text_color=color, text_font_size=f"{9 - crowded}pt")

    layers.append(write(0, clones.astype(str), _style.INK))
    lost = {}
    for method, side, shade, marker in (
        ("eq", 1, BLUE, "inverted_triangle"),
        ("iid", -1, ORANGE, "triangle"),
    ):
        chosen = now.sel(rule=method)
        copies = np.bincount(chosen["parent"], minlength=n_clones)
        lost[method] = np.count_nonzero(copies == 0)
        look = {"color": shade, "marker": marker, "size": 11}
        places = chosen["point"].values[: n_clones * selected] * n_clones
        layers += [
            _style.points(axes, places, 0.72 * side, np.nan, 0, f"[{method}] points", **look)[1],
            write(1.3 * side, copies.astype(str) if selected else [""] * n_clones, shade),
        ]
    title = f"Step {now['step'].item()}: [eq] deletes {lost['eq']}, [iid] deletes {lost['iid']}"
    title = title if selected else "The weights, laid end to end"
    ticks = [(1.3, "copies"), (0, "clone"), (-1.3, "copies")]
    frame = {"yticks": ticks, "ylim": (-1.8, 1.8), "labelled": ["x"], "show_grid": False}
    return _style.panel(axes, layers, title, **frame)


def number_line(steps: xr.Dataset, *, step: int | None = None) -> Any:
    """Plot a selection: the weights laid end to end, and the points that choose the survivors.

    A clone is copied once for each point on its stretch. The equally spaced points of [eq] are
    above, and the independent points of [iid], on the same weights, are below.

    Parameters
    ----------
    steps
        The output of ``widgets.record_steps``.
    step
        One step to draw, from 1, instead of a slider over all of them.

    Examples
    --------
    >>> from ssepld.widgets import record_steps
    >>> from ssepld.plots import family_tree
    >>> steps = record_steps(n_steps=3, seed=1)
    >>> (number_line(steps) + family_tree(steps)).keys()[0][0]
    'HoloMap'
    """
    return over_steps(steps, step, lambda at: one_selection(steps.sel(step=at)))
