"""How an estimate approaches its limit as the population or the observation time grows."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ssepld import analysis, checks
from ssepld.analysis.frame import making_room
from ssepld.errors import InputError
from ssepld.plots import _curves, _data, _style, _theory
from ssepld.results.text import with_error

_SIZES = ("n_clones", "t_obs", "dt")


def _swept(data: xr.Dataset, over: str | None) -> str:
    present = [name for name in _SIZES if name in data.dims]
    if not present:
        raise InputError(
            "data has one value of each of n_clones, t_obs and dt. "
            "Give a result of ssepld.sweep over one of them."
        )
    return checks.choice("over", over or data.attrs.get("over", present[0]), present)


def _means(data: xr.Dataset, over: str, quantity: str, fit: bool) -> xr.Dataset:
    if _data.is_output(data, "limit"):
        return data if fit else data[["mean", "mean_err"]]
    if fit and over != "dt":
        return analysis.extrapolate(data, over, quantity=quantity)
    means = _curves.measured(data, quantity)
    means = making_room(means, ["mean"])
    return means.assign(mean=means[quantity], mean_err=_data.error_of(means, quantity))


def _fitted(axes: _style.Axes, part: xr.Dataset, index: int, alone: bool) -> list[Any]:
    """Draw limit + amplitude/x, from the first point that the fit used."""
    sizes = part[axes[0].name].values
    used = sizes[part["used"].values == 1]
    x = np.geomspace(used.min(), 2 * sizes.max(), 60) if used.size else used
    limit, shade = float(part["limit"]), _style.colour(index)
    label = f"fit → {with_error(limit, float(part['limit_err']))}" if alone else "fit"
    y = limit + float(part["amplitude"]) / x
    return [_style.line(axes, x, y, shade, label, line_width=1.5, line_dash="dashed")]


def convergence(
    data: _data.Datasets,
    over: str | None = None,
    *,
    quantity: str | None = None,
    fit: bool = True,
    exact: bool | xr.Dataset = False,
    slider: str | None = None,
) -> Any:
    """Plot an estimate against n_clones, t_obs or dt, with the fit limit + amplitude/x.

    Parameters
    ----------
    data
        A result of ``sweep``, the output of ``analysis.extrapolate``, or a dict that labels
        several, such as ``{"plain": ..., "guided": ...}``.
    over
        ``"n_clones"``, ``"t_obs"`` or ``"dt"``. The default is the first that was swept.
    quantity
        The default is ``"k"`` for the SSEP, and otherwise ``"mean_rate"``.
    fit
        Whether to draw the fit. Without it, the points are joined. There is none along ``dt``.
    exact
        True to draw a built-in model's long-time value, or a dataset from ``exact``.
    slider
        A dimension to put on a slider. Every other one gives a series for each value.

    Examples
    --------
    >>> import ssepld
    >>> grid = ssepld.sweep(ssepld.SSEP(8), [10, 30], n_clones=[4, 16], t_obs=20, n_runs=2, seed=1)
    >>> convergence(grid, fit=False, exact=True, slider="lam").keys()
    [10.0, 30.0]
    """
    given = _data.labelled("data", data)
    first = next(iter(given.values()))
    name = _curves.default_quantity(given, quantity or first.attrs.get("quantity"))
    along, show_exact = _swept(first, over), _theory.wanted("exact", exact)
    sets = {
        label: _means(item, _swept(item, along), name, fit).sortby(along)
        for label, item in given.items()
    }
    axes = (_style.axis(along), _style.axis(name))

    def draw(present: dict[str, xr.Dataset], place: dict[str, Any]) -> Any:
        series = list(_data.series(present, "mean", along))
        sizes = np.concatenate([part[along] for _, part in series])
        span = np.array([sizes.min() / 1.5, sizes.max() * 2])
        layers, truths = [], list[tuple[int, xr.DataArray]]()
        for index, (label, part) in enumerate(series):
            x, y = part[along], part["mean"]
            if _data.is_output(part, "limit"):
                layers += _fitted(axes, part, index, len(series) == 1)
            else:
                layers.append(_style.line(axes, x, y, _style.colour(index), alpha=0.4, tools=[]))
            layers += _style.points(axes, x, y, part["mean_err"], index, label or "cloning")
            if show_exact:
                truth = _theory.exact_answer(exact, part, name)[name]
                if not any(np.array_equal(truth, earlier) for _, earlier in truths):
                    truths.append((index, truth))
        for index, truth in truths:
            level = (truth[along], truth) if along in truth.dims else (span, [float(truth)] * 2)
            shade = _style.colour(index) if len(truths) > 1 else _style.SLATE
            layers.insert(0, _style.line(axes, level[0], level[1], shade, "exact", line_width=1.5))
        ticks = _style.ticks(sizes, 6)
        shared = [_data.heading(part) for _, part in series]
        title = shared[0] if len(set(shared)) == 1 else _data.describe(series[0][1], list(place))
        return _style.panel(axes, layers, title, logx=True, xlim=tuple(span), xticks=ticks)

    free = _data.other_dims(next(iter(sets.values()))["mean"], along)
    return _data.with_slider(sets, slider, free, draw)
