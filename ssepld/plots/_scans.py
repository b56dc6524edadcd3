"""What a curve from `scan` adds to a plot: a line through its points, its peak, and log axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from ssepld.plots import _style

#: The bias gets a logarithmic axis if a peak lies within this share of the range from 0.
_CROWDED = 0.05
#: The quantity then gets one too if it is positive, and spans more than this factor.
_SPAN = 100.0


def is_scan(part: xr.Dataset) -> bool:
    return part.attrs.get("kind") == "scan"


def _place(part: xr.Dataset, bias: str) -> float:
    """Give the place of a series's peak, or NaN."""
    return float(part.get(f"{bias}_peak", np.nan)) if is_scan(part) else np.nan


def joined_points(
    axes: _style.Axes, x: Any, y: Any, error: Any, index: int, label: str
) -> list[Any]:
    line = _style.line(axes, x, y.where(np.isfinite(y)), _style.colour(index), line_width=1.2)
    return [line, *_style.points(axes, x, y, error, index, label, size=4)]


def scales(parts: Sequence[xr.Dataset], bias: str, name: str) -> dict[str, bool]:
    """Choose logarithmic axes, if linear ones would squeeze the peaks against 0."""
    x, y = (np.concatenate([np.ravel(part[each]) for part in parts]) for each in (bias, name))
    places = np.array([_place(part, bias) for part in parts])
    if (x < 0).any() or not ((places > 0) & (places < _CROWDED * x.max(initial=0))).any():
        return {}
    return {"logx": True, "logy": bool(0 < _SPAN * np.nanmin(y) < np.nanmax(y))}


def peaks(axes: _style.Axes, parts: Sequence[xr.Dataset], bias: str, name: str) -> list[Any]:
    """Ring each curve at its peak. A place that has no height, such as a kink, gets a rule."""
    rings, layers = [], []
    for index, part in enumerate(parts):
        place, x = _place(part, bias), np.ravel(part[bias])
        if not (len(x) and x[0] <= place <= x[-1]):
            continue
        if part["variance_peak"].notnull():
            rings.append((place, np.interp(place, x, np.ravel(part[name]))))
        else:
            layers.append(_style.rule(axes[0], place, color=_style.colour(index)))
    if layers:  # one entry in the legend serves them all
        layers.append(_style.rule(axes[0], [], "transition"))
    if rings:
        look = {"size": 12, "fill_alpha": 0, "color": _style.INK, "line_width": 1.5}
        layers.append(_style.styled(hv.Scatter(rings, *axes, label="peak of ψ″"), **look))
    return layers
