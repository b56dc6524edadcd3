"""Results with counters: label the dataset of each point, and join the points.

A point is computed for a copy of the model, whose *A* is a weighted sum of counters. Its dataset
then speaks of the user's model again: ``mean_rate`` is that of its own *A*, and each bias is a
coordinate ``s_<counter>``. What belongs to the weighted sum stays, as ``joint_s`` and
``joint_rate``, since the lines and the diagnosis are about that sum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ssepld.models.biases import Biases, BiasPoint
from ssepld.models.counters import JOINT_BIAS, WithCounters, tallied_by
from ssepld.names import COUNTER_DIMS, COUNTER_NAMES, bias_on
from ssepld.results.points import join
from ssepld.results.schema import label, provenance, with_mark, with_scaled

#: Records of *A* along the lines, apart from its increment.
_OF_THE_SUM = ("lagged_rate", "line_total", "trajectory_total")
_SUFFIXES = ("", "_err", "_bias")


def label_point(data: xr.Dataset, point: BiasPoint) -> xr.Dataset:
    """Turn the dataset of ``point.model`` at ``point.s`` into that of the user's model.

    Its ``counter_rate`` and ``counter_covariance``, with any ``_err`` and ``_bias``, go in the
    order of `tallied_by`, over `COUNTER_DIMS`.
    """
    if not (names := tallied_by(point.model)):
        return data.assign_coords(point.coords)
    assert isinstance(point.model, WithCounters)
    origin, data = point.model.origin, data.drop_vars(JOINT_BIAS, errors="ignore")
    if "counter_rate" not in data:  # the point has no answer
        data["counter_rate"] = data["psi"].expand_dims(counter=len(names), axis=-1) * np.nan
    data = data.assign_coords({dim: list(names) for dim in COUNTER_DIMS if dim in data.dims})
    prefix = bias_on("")
    notes = {n: f"bias on {n.removeprefix(prefix)}" for n in point.coords if n.startswith(prefix)}
    if notes:
        scalings = origin.description.scalings
        scaled = [name + suffix for name in scalings for suffix in _SUFFIXES]
        data = with_scaled(_of_own_observable(data.drop_vars(scaled, errors="ignore")), scalings)
    data = data.assign_coords(point.coords)
    data = data.assign_attrs(provenance(str(data.attrs.get("kind", "")), origin))
    data = with_mark(data, origin) if "model_id" in data else data
    for name, variable in data.variables.items():
        if variable.attrs.get("long_name") == name:  # it was labelled without these names
            del variable.attrs["long_name"]
    return label(data, COUNTER_NAMES | notes)


def _of_own_observable(data: xr.Dataset) -> xr.Dataset:
    renamed = {"s": "joint_s"} | {f"mean_rate{x}": f"joint_rate{x}" for x in _SUFFIXES}
    renamed = {old: new for old, new in renamed.items() if old in data.variables}
    data = data.rename(renamed).copy()
    for name in renamed.values():
        data[name].attrs.clear()
    sources = {"mean_rate": "counter_rate"}
    sources |= {"variance_rate": "counter_covariance"} if "variance_rate" in data else {}
    data = data.drop_vars([f"variance_rate{x}" for x in _SUFFIXES], errors="ignore")
    first = dict.fromkeys(COUNTER_DIMS, 0)
    for name, source in sources.items():
        for suffix in _SUFFIXES:
            if source + suffix in data:
                own = data.variables[source + suffix].isel(first, missing_dims="ignore")
                data[name + suffix] = own.dims, own.values
    increment = data.attrs.get("increment", "increment")
    for name in {*_OF_THE_SUM, increment, f"{increment}_living"} & {*data.data_vars}:
        data[name].attrs["long_name"] = f"{data[name].attrs.get('long_name', name)} (weighted sum)"
    return data


def join_biases(datasets: Sequence[xr.Dataset], biases: Biases) -> xr.Dataset:
    """Label and join the datasets of the first points, or of all.

    The first axis ends with the last point that is given. The rest of its row is NaN.
    """
    points = [label_point(*pair) for pair in zip(datasets, biases.points, strict=False)]
    axes = dict(biases.axes)
    for name in list(axes)[:1]:
        row = len(biases.points) // len(axes[name])
        axes[name] = axes[name][: math.ceil(len(points) / row)]
        for point in biases.points[len(points) : row * len(axes[name])]:
            blank = {key: _blank(each) for key, each in points[-1].items()}
            points.append(points[-1].assign(blank).assign_coords(joint_s=point.s))
    return label(join(points, axes))


def _blank(values: xr.DataArray) -> xr.DataArray:
    return xr.zeros_like(values) if values.dtype == bool else xr.full_like(values, np.nan, float)
