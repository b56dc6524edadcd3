"""Sample paths against time, for a state that is a few numbers rather than a row of sites."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ssepld.errors import InputError
from ssepld.models.base import Floats, round_interval
from ssepld.models.description import Geometry
from ssepld.plots import _data, _style

#: More frames than a screen can show.
MOST_FRAMES = 2000
#: With more entries than colours, this many stand out against the rest.
_SINGLED_OUT = 3
#: Points in all the faint lines together. More would slow the page, and add nothing.
_FAINT_POINTS = 40_000
#: Rounding their spacing down makes up to 2.5 times as many.
_FEWEST_TICKS = 4
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _broken(times: Floats, values: Floats, period: float) -> tuple[Floats, Floats]:
    """Keep a periodic coordinate within one period, and lift the pen where it wraps round."""
    if not period:
        return times, values
    if np.nanmax(values) - np.nanmin(values) > period:
        values = values % period
    wraps = np.flatnonzero(np.abs(np.diff(values)) > period / 2) + 1
    return np.insert(times, wraps, times[wraps]), np.insert(values, wraps, np.nan)


def _symbol(is_count: bool, site: int, is_alone: bool) -> str:
    letter = "n" if is_count else "x"
    return letter if is_alone else letter + str(site).translate(_SUBSCRIPTS)


def sample_paths(point: xr.Dataset, geometry: Geometry, path: int) -> Any:
    """Draw each entry of one path. A lone entry has the other recorded paths behind it."""
    record = point["trajectory"]
    record = record.expand_dims([dim for dim in ("path", "site") if dim not in record.dims])
    record = record.transpose("path", "site", "frame").dropna("frame", how="all")
    record = record.dropna("site", how="all")[..., :: max(1, -(-record.shape[2] // MOST_FRAMES))]
    if not record.size or record[path].isnull().all():
        raise InputError(f"That run did not finish at {_data.heading(point)}. Choose another.")
    times, values = record["frame"].values, record.values.astype(float)
    sites, is_count = record["site"].values.tolist(), geometry.kind == "counts"
    names = [_symbol(is_count, site, sites == [0]) for site in sites]
    if "site_name" in record.coords:
        names = [str(name) for name in np.ravel(record["site_name"])]
    periods = [geometry.periods[site] if site < len(geometry.periods) else 0 for site in sites]
    quantity = "count" if is_count else "coordinate"
    if len(sites) == 1:
        quantity = f"count of {names[0]}" if is_count else names[0]
    axes = (_style.axis("time"), _style.axis("value", quantity))
    look: Any = {"line_width": 1.4, "interpolation": "steps-post" if is_count else "linear"}

    shown = len(sites) if len(sites) <= len(_style.COLOURS) else _SINGLED_OUT
    behind = list(zip(values[path, shown:], periods[shown:], strict=True))
    others = f"the other {len(behind)}"
    if len(sites) == 1:
        behind = [(row, periods[0]) for row in np.delete(values[:, 0], path, 0)]
        names, others = [f"path {path}" * bool(behind)], "other paths"
    layers = []
    if behind := [(row, period) for row, period in behind if np.isfinite(row).any()]:
        every = slice(None, None, -(-len(behind) * len(times) // _FAINT_POINTS))
        pieces = [_broken(times[every], row[every], period) for row, period in behind]
        x, y = np.hstack(
            [np.pad(each, ((0, 0), (0, 1)), constant_values=np.nan) for each in pieces]
        )
        faint = look | {"line_width": 0.7, "tools": []}
        layers.append(_style.line(axes, x, y, _style.FAINT, others, **faint))
    for index in range(shown):
        x, y = _broken(times, values[path, index], periods[index])
        layers.append(_style.line(axes, x, y, _style.colour(index), names[index], **look))
    frame = {}
    if is_count:  # no ticks between whole numbers
        low, high = np.nanmin(values), np.nanmax(values)
        step = max(1.0, round_interval((high - low + 1) / _FEWEST_TICKS))
        frame["yticks"] = _style.ticks(step * np.arange(np.ceil(low / step), high // step + 1), 12)
    return _style.panel(axes, layers, _data.heading(point), padding=(0, 0.06), **frame)
