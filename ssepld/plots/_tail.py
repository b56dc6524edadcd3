"""A tail on a logarithmic axis, beside the little of it that direct sampling sees."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from ssepld.errors import InputError
from ssepld.plots import _data, _style
from ssepld.results.sameness import difference_in_kind

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_RELATIONS = {"above": "≥", "below": "≤"}


def _along(name: str, value: Any, remedy: str) -> tuple[xr.Dataset, str]:
    """Give a tail in the order of its values, and which side it is."""
    data = _data.dataset(name, value, "log10_probability", remedy=remedy)
    if (side := next((each for each in _RELATIONS if each in data.coords), None)) is None:
        raise InputError(f"{name} has lost its values of above or below. {remedy}")
    return (data if side in data.dims else data.expand_dims(side)).sortby(side), side


def _decades(lowest: float) -> list[tuple[float, str]]:
    """Label powers of ten. The axis is linear in the logarithm, which has no smallest value."""
    least = max(-lowest / 8, 1.0)
    power = 10 ** math.floor(math.log10(least))
    step = next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least)
    powers = range(0, math.floor(lowest) - step, -step)
    return [(p, f"10{str(p).translate(_RAISED)}" if p else "1") for p in powers]


def tail(result: xr.Dataset, *, exact: xr.Dataset | None = None) -> Any:
    """Plot the probabilities of :func:`ssepld.tail`, beside those from direct sampling.

    A dotted line marks one in as many as the direct samples, below which they see nothing. A value
    that did not converge is hollow, and one that has only a bound is a triangle.

    Parameters
    ----------
    result
        A result of ``tail``.
    exact
        A result of ``theory.exact_tail`` for the same model and time, at any values.

    Examples
    --------
    >>> import ssepld
    >>> clock = ssepld.MarkovChain([[0, 1], [1, 0]])
    >>> plot = tail(ssepld.tail(clock, 5, above=[5, 10, 20], seed=1))
    """
    data, side = _along("result", result, remedy := "Give a result of ssepld.tail.")
    _data.dataset("result", data, "direct", "converged", remedy=remedy)
    if exact is not None:
        exact, other = _along("exact", exact, "Give a result of ssepld.theory.exact_tail.")
        if difference := difference_in_kind(data, exact) or "their side" * (other != side):
            raise InputError(f"result and exact differ in {difference}. Compute both alike.")
    relation = f"probability that A {_RELATIONS[side]} a"
    axes = _style.axis(side, "value a"), _style.axis("log10_probability", relation)

    def draw(point: xr.Dataset) -> Any:
        x, y = point[side].values, point["log10_probability"].values
        error, converged = point["log10_probability_err"].values, point["converged"].values == 1
        layers, count = [], float(point["n_direct"].max())
        if exact is not None:
            truth = _data.matching("exact", exact, point, side)
            if not np.allclose(truth["t_obs"], point["t_obs"], 1e-9, 0):
                raise InputError("result and exact differ in t_obs. Compute both alike.")
            curve = truth["log10_probability"].where(np.isfinite)
            layers.append(_style.line(axes, truth[side], curve, _style.SLATE, "exact"))
        seen = point["direct"].where(point["direct"] > 0).values
        hollow = {"fill_color": "white"}
        marks: list[tuple[str, Any, Any, int, dict[str, Any]]] = [
            ("direct sampling", np.log10(seen), np.nan, 1, {"size": 11}),
            ("cloning", np.where(converged, y, np.nan), error, 0, {}),
            ("not converged", np.where(converged, np.nan, y), error, 0, hollow),
            ("upper bound", point["log10_bound"].values, np.nan, 4, {"size": 9}),
        ]
        lowest = -math.log10(max(count, 10))
        if count:
            limit = f"1 in {count:,.0f}"
            ends = [x[0], x[-1]] if len(x) > 1 else x[0] + np.array([-1, 1]) * (abs(x[0]) or 1) / 10
            look = {"line_dash": "dotted", "line_width": 1.5}
            layers.append(_style.line(axes, ends, [lowest] * 2, _style.ORANGE, limit, **look))
        for label, values, errors, index, options in marks:
            if np.isfinite(values).any():
                layers += _style.points(axes, x, values, errors, index, label, **options)
                lowest = min(lowest, values[np.isfinite(values)].min())
        title = f"{data.attrs.get('model', 'Tail')}, t = {float(point['t_obs']):g}"
        limits = 1.06 * lowest, -0.06 * lowest
        ticks = [tick for tick in _decades(lowest) if tick[0] >= limits[0]]
        return _style.panel(axes, layers, title, ylim=limits, yticks=ticks)

    return _data.frames(data, _data.other_dims(data["log10_probability"], side), draw)
