"""Who descends from whom: the tree that selections grow."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.errors import InputError
from ssepld.plots import _data, _style
from ssepld.plots._steps import growing_tree, over_steps
from ssepld.plots._style import BLUE

_LINES_REMEDY = "Record the genealogy with n_lines above 0."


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
    tree = _style.branches(
        axes, np.unique(np.vstack(ends), axis=0), BLUE, line_width=1.3, tools=["hover"]
    )
    roots = len(np.unique(slots[:, 0]))
    title = f"{_data.heading(point)}: {len(slots)} clones, {roots} ancestor{'s' * (roots > 1)}"
    return _style.panel(axes, [tree], title, show_grid=False)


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
    if _data.is_output(_data.dataset("result", result), "parent"):
        return over_steps(result, step, lambda at: growing_tree(result, at))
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
