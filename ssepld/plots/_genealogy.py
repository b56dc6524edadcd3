"""Who descends from whom: one selection on the number line, and the tree that selections grow."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.errors import InputError
from ssepld.plots import _data, _style
from ssepld.plots._style import BLUE, FAINT, GREY, ORANGE

_LINES_REMEDY = "Record the genealogy with n_lines above 0."
_STEPS_REMEDY = "Give the output of ssepld.widgets.record_steps."


def _branches(axes: _style.Axes, ends: Any, color: str, label: str = "", **more: Any) -> Any:
    """Draw straight branches, one for each row (t₀, place₀, t₁, place₁)."""
    dims = [*axes, "until", "to"]
    segments = hv.Segments(tuple(np.reshape(ends, (-1, 4)).astype(float).T), dims, label=label)
    return _style.styled(segments, color=color, show_legend=bool(label), **more)


def _surviving_tree(point: xr.Dataset, n_lines: int, last: float) -> Any:
    """Draw the recorded lines in an order in which they do not cross."""
    record = point["line_slot"].dropna("line", how="all").dropna("time", how="all")
    record = record.isel(time=record["time"].values >= float(point["t_obs"]) - last)
    if not record.size:
        raise InputError(f"result has no lines there at {_data.heading(point)}. Select others.")
    slots, times = record.values, record["time"].values
    slots = slots[np.unique(np.linspace(0, len(slots) - 1, n_lines).round().astype(int))]
    slots = slots[np.lexsort(slots.T[::-1])]
    # An ancestor sits at the mean place of its descendants.
    places, order = np.empty(slots.shape), np.arange(len(slots))
    for step, column in enumerate(slots.T):
        family = np.unique(column, return_inverse=True)[1]
        places[:, step] = (np.bincount(family, order) / np.bincount(family))[family]
    ends = []
    for row in places:
        moves = np.flatnonzero(np.diff(row))
        bends = np.unique([0, *moves, *(moves + 1), len(row) - 1])
        corners = np.column_stack([times[bends], row[bends]])
        ends.append(np.hstack([corners[:-1], corners[1:]]))
    axes = (_style.axis("time"), _style.axis("place", "final clones"))
    tree = _branches(
        axes, np.unique(np.vstack(ends), axis=0), BLUE, line_width=1.3, tools=["hover"]
    )
    roots = len(np.unique(slots[:, 0]))
    title = f"{_data.heading(point)}: {len(slots)} clones, {roots} ancestor{'s' * (roots > 1)}"
    return _style.panel(axes, [tree], title, show_grid=False)


def _growing_tree(steps: xr.Dataset, step: int) -> Any:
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
        _branches(axes, dead, FAINT, "died out", line_width=1.2),
        _style.points(axes, nodes[0], nodes[1], np.nan, color=FAINT, size=5)[1],
        _branches(axes, live, BLUE, "ancestral lines", line_width=2.2),
        _style.points(axes, step, np.arange(n_clones), np.nan, size=8)[1],
    ]
    title = f"Founders with descendants: {len(alive)} of {n_clones}"
    limits = {"xlim": (-0.4, n_steps + 0.4), "ylim": (-0.7, n_clones - 0.3)}
    return _style.panel(axes, layers, title, show_grid=False, **limits)


def family_tree(
    result: xr.Dataset,
    *,
    run: int = 0,
    n_lines: int = 64,
    last: float | None = None,
    step: int | None = None,
) -> Any:
    """Plot the ancestral lines of the final clones, which merge as they go back in time.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep``. Or the output of ``widgets.record_steps``, whose tree
        grows along a slider, and includes the branches that died out.
    run
        Which run to draw.
    n_lines
        The most lines to draw.
    last
        If given, show only this much time at the end.
    step
        For recorded steps, one step to draw instead of the slider.

    Examples
    --------
    >>> import ssepld
    >>> result = ssepld.run(ssepld.SSEP(8), [0, 30], n_clones=20, t_obs=50, dt=1, seed=1)
    >>> family_tree(result).keys()
    [0.0, 30.0]
    """
    if "parent" in _data.dataset("result", result):
        return _over_steps(result, step, lambda at: _growing_tree(result, at))
    chosen = _data.record("result", result, "line_slot", "line", "time", remedy=_LINES_REMEDY)
    chosen, most = _data.choose(chosen[["line_slot"]], run=run), checks.integer("n_lines", n_lines)
    reach = np.inf if last is None else checks.positive("last", last)
    dims = _data.other_dims(chosen["line_slot"], "line", "time")
    return _data.frames(chosen, dims, lambda point: _surviving_tree(point, most, reach))


def ancestors(result: xr.Dataset) -> Any:
    """Plot the number of distinct ancestors of the final clones against time, one line a run.

    Examples
    --------
    >>> import ssepld
    >>> result = ssepld.run(ssepld.SSEP(8), 0, n_clones=20, t_obs=50, seed=1)
    >>> ancestors(result).values()[-1]["ancestors"]  # without bias, no line dies
    array([20., 20., 20., 20., 20.])
    """
    chosen = _data.record("result", result, "ancestors", "time", remedy=_LINES_REMEDY)[
        ["ancestors"]
    ]
    axes = (_style.axis("time"), _style.axis("ancestors", "distinct ancestors"))

    def draw(point: xr.Dataset) -> Any:
        counts = point["ancestors"].dropna("time", how="all")
        rows = np.atleast_2d(counts.values)
        layers = [_style.line(axes, counts["time"], row, BLUE, alpha=0.7) for row in rows]
        limits = (0.8, 1.5 * float(point["n_clones"]))
        return _style.panel(axes, layers, _data.heading(point), logy=True, ylim=limits)

    return _data.frames(chosen, _data.other_dims(chosen["ancestors"], "run", "time"), draw)


def _over_steps(steps: xr.Dataset, step: int | None, draw: Any) -> Any:
    _data.dataset("steps", steps, "parent", "point", "weight", remedy=_STEPS_REMEDY)
    if step is not None:
        return draw(checks.integer("step", step, 1, steps.sizes["step"]))
    return _data.frames(steps, ["step"], lambda now: draw(now["step"].item()))


def population(steps: xr.Dataset, *, step: int | None = None) -> Any:
    """Plot every clone as a row of sites, just before a selection, beside its weight Υ.

    The weights are in units of their mean. The arguments are those of :func:`number_line`.
    """

    def draw(at: int) -> Any:
        now = steps.sel(step=at)
        states, weights = now["configuration"].values, now["weight"].values
        n_clones, n_sites = states.shape
        axes = (_style.axis("site"), _style.axis("clone"))
        layers = []
        for filled, look in ((False, {"color": FAINT, "size": 3}), (True, {"size": 8})):
            clones, sites = np.nonzero((states != 0) == filled)
            layers.append(_style.points(axes, sites, clones, np.nan, tools=[], **look)[1])
        texts = [f"{weight:.2f}" for weight in weights / weights.mean()]
        table = (np.full(n_clones, 1.1 * n_sites), np.arange(n_clones), texts)
        labels = hv.Labels(table, list(axes), "text")
        layers.append(_style.styled(labels, text_color=ORANGE, text_font_size="9pt"))
        limits = {"xlim": (-0.8, 1.25 * n_sites), "ylim": (-0.7, n_clones - 0.3)}
        frame = {"xticks": _style.ticks(range(n_sites), 6), "show_grid": False, **limits}
        return _style.panel(axes, layers, "Clones and their weights", **frame)

    return _over_steps(steps, step, draw)


def _one_selection(now: xr.Dataset) -> Any:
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
        room = np.diff(edges) > n_clones / 45
        table = (middles[room], np.full(room.sum(), row), np.asarray(texts)[room])
        labels = hv.Labels(table, list(axes), "text")
        return _style.styled(labels, text_color=color, text_font_size="9pt")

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
        places = chosen["point"] * n_clones
        layers += [
            _style.points(axes, places, 0.72 * side, np.nan, 0, f"[{method}] points", **look)[1],
            write(1.3 * side, copies.astype(str), shade),
        ]
    title = f"Step {now['step'].item()}: [eq] deletes {lost['eq']}, [iid] deletes {lost['iid']}"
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
    >>> steps = record_steps(n_steps=3, seed=1)
    >>> (number_line(steps) + family_tree(steps)).keys()[0][0]
    'HoloMap'
    """
    return _over_steps(steps, step, lambda at: _one_selection(steps.sel(step=at)))
