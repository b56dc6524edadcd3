"""Check a plot's dataset, and cut it into the frames of a slider or the series of a legend."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from ssepld import analysis, checks
from ssepld.errors import InputError, NotRecordedError
from ssepld.plots._style import SYMBOLS, axis
from ssepld.results.description import described, joint_biases, usual_name
from ssepld.results.tidying import require_unaveraged, tidy

Datasets = xr.Dataset | Mapping[str, xr.Dataset]


def dataset(name: str, value: Any, *needed: str, remedy: str = "") -> xr.Dataset:
    """Return ``value`` in a tidy form, having checked that it is a dataset with these variables."""
    if not isinstance(value, xr.Dataset):
        raise InputError(
            f"{name} is a {type(value).__name__}, not a dataset. "
            "Give the whole xarray.Dataset, such as the result of ssepld.run."
        )
    if "s" in needed and joint_biases(value):
        raise InputError(f"{name} has biases by counter, and no one s. Draw it with plots.joint.")
    for variable in needed:
        if variable not in value.variables:
            raise NotRecordedError(f"{name} has no {variable!r}. {remedy}".strip())
    return tidy(value)


def record(name: str, value: Any, variable: str, *dims: str, remedy: str) -> xr.Dataset:
    """Return a dataset that has one record of single runs, over these dimensions."""
    data = require_unaveraged(dataset(name, value, variable, remedy=remedy))
    if lost := [dim for dim in dims if dim not in data[variable].dims or dim not in data.coords]:
        raise InputError(
            f"{name} has lost its dimension {lost[0]!r}. Select it with a slice, and do not "
            "average over it."
        )
    if data[variable].isnull().all():
        raise NotRecordedError(f"{name} has no {variable!r} left. Select more of it.")
    return data.transpose(..., *dims)


def labelled(name: str, value: Any) -> dict[str, xr.Dataset]:
    """Read one dataset, or a mapping from labels to datasets."""
    if isinstance(value, xr.Dataset) or not isinstance(value, Mapping):
        return {"": dataset(name, value)}
    if not value:
        raise InputError(f"{name} is empty. Give at least one dataset.")
    return {str(label): dataset(f"{name}[{label!r}]", item) for label, item in value.items()}


def is_output(data: xr.Dataset, product: str) -> bool:
    """Say whether a dataset holds this product of ours, and not a user's quantity of that name."""
    is_observable = "line" in data[product].dims if product in data else True
    return not (
        is_observable or f"{product}_living" in data or product in described(data).parameters
    )


def analysed(value: Any, function: str, product: str, *args: Any, **options: Any) -> xr.Dataset:
    """Apply an analysis, unless ``value`` is already its output, which holds ``product``."""
    if not is_output(value := dataset("result", value), product):
        return getattr(analysis, function)(value, *args, **options)
    if options or any(arg not in (None, value.attrs.get("observable")) for arg in args):
        raise InputError(
            f"result is already the output of analysis.{function}, so no option can change it. "
            "Give the result of the run instead."
        )
    return value


def error_of(data: xr.Dataset, name: str) -> xr.DataArray:
    """Give the standard error of a variable, or NaN where there is none."""
    return data.get(f"{name}_err", data[name] * np.nan)


def other_dims(variable: xr.DataArray, *used: str) -> list[str]:
    return [str(dim) for dim in variable.dims if dim not in used]


def choose(data: xr.Dataset, **places: Any) -> xr.Dataset:
    """Pick one run, path or the like by position, where the dataset has several."""
    for dim, place in places.items():
        if dim in data.dims:
            data = data.isel({dim: checks.integer(dim, place, 0, data.sizes[dim] - 1)})
    return data


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{int(value):,}" if float(value).is_integer() else f"{value:.4g}"


def describe(point: xr.Dataset, names: Sequence[str]) -> str:
    """Write some of a point's parameters, as in 'λ = 50, L = 80'."""
    values = {n: point[n].item() for n in names if n in point.coords and not point[n].ndim}
    return ", ".join(
        value if isinstance(value, str) else f"{SYMBOLS.get(name, name)} = {_text(value)}"
        for name, value in values.items()
    )


def bias_name(data: xr.Dataset) -> str:
    """Name the bias: λ where the model has it, and otherwise s."""
    return usual_name(data, "s")


def heading(point: xr.Dataset) -> str:
    biases = joint_biases(point) or [bias_name(point)]
    return describe(point, ["driven_s", *biases, *["L"] * described(point).is_lattice])


def slices(data: xr.Dataset, dims: Sequence[str]) -> Iterator[xr.Dataset]:
    """Yield the dataset at every combination of these dimensions."""
    for place in itertools.product(*(range(data.sizes[dim]) for dim in dims)):
        yield data.isel(dict(zip(dims, place, strict=True)))


def frames(data: xr.Dataset, dims: Sequence[str], draw: Callable[[xr.Dataset], Any]) -> Any:
    """Draw the dataset, with a slider for each of these dimensions."""
    if not dims:
        return draw(data)
    data = data.assign_coords({dim: data[dim].values for dim in dims if dim not in data.coords})
    if repeated := [dim for dim in dims if not data.indexes[dim].is_unique]:
        raise InputError(f"result repeats a value of {repeated[0]}. Join those jobs along 'run'.")
    drawn = {tuple(part[d].item() for d in dims): draw(part) for part in slices(data, dims)}
    return hv.HoloMap(drawn, [axis(dim) for dim in dims])


def with_slider(
    sets: Mapping[str, xr.Dataset],
    slider: str | None,
    free: Sequence[str],
    draw: Callable[[dict[str, xr.Dataset], dict[str, Any]], Any],
) -> Any:
    """Call ``draw(sets, place)`` once, or at each value of the dimension that ``slider`` names."""
    if slider is None:
        return draw(dict(sets), {})
    if not free:
        raise InputError(f"slider={slider!r} is not a spare dimension of the data. Leave it out.")
    slider = checks.choice("slider", slider, free)
    values = sorted({v for data in sets.values() if slider in data.dims for v in data[slider].data})
    drawn = {}
    for value in np.array(values).tolist():
        present = {
            label: data.sel({slider: value}) if slider in data.dims else data
            for label, data in sets.items()
            if slider not in data.dims or value in data[slider]
        }
        drawn[value] = draw(present, {slider: value})
    return hv.HoloMap(drawn, axis(slider))


def series(
    sets: Mapping[str, xr.Dataset], name: str, *along: str
) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield each one-dimensional series of a variable, with its label for the legend."""
    for label, data in sets.items():
        dims = other_dims(data[name], *along)
        for part in slices(data, dims):
            yield ", ".join(filter(None, [label, describe(part, dims)])), part


def matching(name: str, reference: xr.Dataset, point: xr.Dataset, *free: str) -> xr.Dataset:
    """Select from a reference the parameters of ``point``, leaving the ``free`` ones."""
    for dim in list(reference.dims):
        if dim not in free and dim in point.coords and not point[dim].ndim:
            value = point[dim].item()
            found = np.flatnonzero(np.isclose(reference[dim].values, value, rtol=1e-9, atol=0))
            if not found.size:
                raise InputError(f"{name} has nothing at {dim}={value:g}. Compute it there too.")
            reference = reference.isel({dim: found[0]})
    return reference
