"""What all analyses share: checking the input, visiting each point, and labelling the output."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.analysis.point import Point
from ssepld.errors import ConvergenceWarning, InputError
from ssepld.models.description import Scaling
from ssepld.names import COUNTER_DIMS, COUNTER_NAMES, RECORD_DIMS
from ssepld.results.description import described, one_bias
from ssepld.results.points import map_points, parameter_dims
from ssepld.results.schema import label, provenance, with_scaled
from ssepld.results.tidying import separate_runs, tidy

_NAMES = {
    "tau": "relaxation time τ",
    "burn_in": "time dropped at each end",
    "chi": "bare susceptibility χ = ψ″/L",
    "k_by_lag": "activity k at each lag",
}


def require_dataset(result: Any) -> xr.Dataset:
    """Give the dataset in a tidy form. Every analysis works on that, and not on its argument."""
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"result is a {type(result).__name__}, not a Dataset. Give the whole result of "
            "ssepld.run; open a file with ssepld.load."
        )
    return tidy(result)


def require_runs(result: Any) -> xr.Dataset:
    """Refuse anything but a result of ``run`` or ``sweep`` in which some run finished."""
    result = require_dataset(result)
    variables = result.variables
    if "psi" not in variables or not ("run" in variables or "run" in result.dims):
        raise InputError(
            f"result (of kind {result.attrs.get('kind', 'unknown')!r}) does not hold separate "
            "runs. Give what ssepld.run or ssepld.sweep returned, not averaged over runs."
        )
    if lost := [
        name for name in (one_bias(result), "dt", "t_obs", "n_clones") if name not in variables
    ]:
        raise InputError(
            f"result has lost the parameter {lost[0]}, as it does in a mean over parameters. "
            "Select points with sel, without drop=True."
        )
    if not np.isfinite(variables["psi"].values).any():
        raise InputError("result holds no finished run. Select a point that has one.")
    return separate_runs(result)


def each_point(
    kind: str, result: Any, analyse: Callable[[Point], xr.Dataset], names: Mapping[str, str]
) -> xr.Dataset:
    """Analyse every point of a result. A point with no finished run is left as NaN."""
    result = require_runs(result)

    @functools.cache
    def blank() -> xr.Dataset:
        psi = result["psi"]
        place = zip(psi.dims, np.argwhere(np.isfinite(psi.values))[0], strict=True)
        finished = analyse(Point(result.isel({dim: at for dim, at in place if dim != "run"})))
        return xr.full_like(finished, np.nan, float)

    def visit(data: xr.Dataset) -> xr.Dataset:
        finished = np.isfinite(data["psi"].values).any()
        return (analyse(Point(data)) if finished else blank()).assign_coords(parameters(data))

    if {"value", *names, *_NAMES} & {*result.coords}:
        result = making_room(result, blank().variables)
    joined = map_points(visit, result) if parameter_dims(result) else visit(result)
    if one_bias(result) != "s":  # the lines are of the weighted sum
        for own, of_sum in (("mean_rate", "joint_rate"), ("variance_rate", "joint_variance")):
            found = [name for name in map(str, joined.data_vars) if name.startswith(own)]
            joined = joined.rename({name: name.replace(own, of_sum) for name in found})
    return finish(kind, joined, result, names)


def making_room(result: xr.Dataset, outputs: Iterable[Any]) -> xr.Dataset:
    """Rename a model's parameter that has the name of an output: ``tau`` to ``model_tau``."""
    taken = {*outputs} & {*parameters(result)}
    return result.rename({name: f"model_{name}" for name in taken})


def parameters(result: xr.Dataset) -> dict[Any, xr.Variable]:
    """Give the coordinates that are parameters, rather than axes of a record."""
    axes = {"run", "run_seed", "lines_from", *RECORD_DIMS, *(COUNTER_DIMS & result.sizes.keys())}
    found = {name: result.variables[name] for name in result.coords if name not in axes}
    return {name: each.copy() for name, each in found.items() if axes.isdisjoint(each.dims)}


def finish(
    kind: str, output: xr.Dataset, source: xr.Dataset, names: Mapping[str, str]
) -> xr.Dataset:
    """Add the model's scaled quantities, the labels, and the provenance of the source."""
    if scalings := described(source).factors(output):
        per_site = scalings["k"].factor
        scalings["k_by_lag"] = Scaling("mean_rate_by_lag", per_site)
        scalings["chi"] = Scaling("variance_rate", per_site)
        output = with_scaled(output, scalings)
    if "model_id" in source:
        ids = source.variables["model_id"]
        for dim in {*ids.dims} - {*output.dims}:
            ids = ids.reduce(np.fmax.reduce, [dim], keep_attrs=True)
        output = output.assign(model_id=ids)
    output.attrs = provenance(kind) | source.attrs | {"kind": kind} | output.attrs
    return label(output, {**COUNTER_NAMES, **_NAMES, **names})


def warn(message: str) -> None:
    """Give a ConvergenceWarning that points at the user's own line."""
    checks.warn(message, ConvergenceWarning)
