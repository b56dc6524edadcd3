"""Join the datasets of single points into a grid, and take a grid apart again.

Points may differ in their times, sites or lags. A grid holds the union, padded with NaN.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ssepld.names import RECORD_DIMS
from ssepld.results.description import ATTRIBUTE, all_records, as_text


def _different_coords(slabs: Sequence[xr.Dataset]) -> list[Any]:
    """Name the coordinates, apart from indexes, whose values are not the same in all."""
    values: dict[Any, list[xr.Variable]] = {}
    for slab in slabs:
        for name in slab.coords:
            if name not in slab.dims:
                values.setdefault(name, []).append(slab.variables[name])
    return [name for name, (first, *rest) in values.items() if not all(map(first.equals, rest))]


def concatenate(slabs: Sequence[xr.Dataset], dim: str) -> xr.Dataset:
    """Stack datasets along one dimension, and keep whatever differs between them."""
    # An unfinished point has no times, and a run that was dealt out whole has no ranks.
    known = {d: slab[d].variable for slab in slabs for d in RECORD_DIMS if d in slab.coords}
    names = [slab["site_name"].variable for slab in slabs if "site_name" in slab.coords]
    if is_named := bool(names) and all(names[0].equals(each) for each in names):
        known |= {"site_name": names[0]}
    slabs = [slab if is_named else slab.drop_vars("site_name", errors="ignore") for slab in slabs]
    slabs = [slab.assign_coords({d: known[d] for d in known if d not in slab}) for slab in slabs]
    # xarray's own search for them stops at one that only the first has, as after Ctrl-C.
    different = _different_coords(slabs)
    lacking = [{name: np.nan for name in different if name not in slab} for slab in slabs]
    joined = xr.concat(
        [slab.assign_coords(more) for slab, more in zip(slabs, lacking, strict=True)],
        dim,
        data_vars="all",
        coords=different,
        compat="equals",
        join="outer",
        combine_attrs="drop_conflicts",
    )
    if records := [record for slab in slabs for record in all_records(slab)]:
        joined.attrs[ATTRIBUTE] = as_text(records)
    return joined


def join(points: Sequence[xr.Dataset], axes: Mapping[str, Sequence[Any]]) -> xr.Dataset:
    """Stack points, given in row-major order of ``axes``, into one dataset."""
    if not axes:
        return points[0]
    (name, values), *rest = axes.items()
    size = len(points) // len(values)
    slabs = [
        join(points[i * size : (i + 1) * size], dict(rest)).drop_vars(name, errors="ignore")
        for i in range(len(values))
    ]
    grid = concatenate(slabs, name)
    attrs = points[0][name].attrs if name in points[0].coords else {}
    return grid.assign_coords({name: (name, list(values), attrs)})


def parameter_dims(dataset: xr.Dataset) -> list[str]:
    """Name the dimensions of a ``run`` or ``sweep`` result that range over parameters."""
    return [str(dim) for dim in dataset["psi"].dims if dim != "run"]


def trim(point: xr.Dataset) -> xr.Dataset:
    """Drop the padding from one point of a grid."""
    for dim in RECORD_DIMS:
        if dim in point.dims:
            point = point.dropna(dim, how="all")
    return point


def map_points(function: Callable[[xr.Dataset], xr.Dataset], dataset: xr.Dataset) -> xr.Dataset:
    """Apply ``function`` to each point of a result, without padding, and join what it returns."""
    dims = parameter_dims(dataset)
    places = itertools.product(*(range(dataset.sizes[dim]) for dim in dims))
    results = [function(trim(dataset.isel(dict(zip(dims, at, strict=True))))) for at in places]
    return join(results, {dim: dataset[dim].values.tolist() for dim in dims})
