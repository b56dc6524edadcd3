"""Bring a dataset that was joined, sliced or opened lazily back to the form that `run` gives.

Every analysis and plot passes its input through here. What cannot be put right is refused.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ssepld.checks import warn
from ssepld.errors import InputError, SsepldWarning
from ssepld.names import RECORD_DIMS
from ssepld.results import marks
from ssepld.results.description import described, joint_biases, marks_in, one_bias, usual_name

#: The coordinates that a call chooses for any model.
SETTINGS = ("s", "n_clones", "t_obs", "dt", "selection")
_JOIN = "Join the files with ssepld.load([...]), or concatenate along the parameter that differs."
#: Distinct values in a history that two independent runs would not share by chance.
_TELLING_HISTORY = 8


def stacked_dims(data: xr.Dataset) -> list[Any]:
    return [dim for dim in data.dims if dim in data.indexes and data.indexes[dim].nlevels > 1]


def tidy(data: xr.Dataset) -> xr.Dataset:
    """Give a dataset in memory, with plain indexes, and its records in order."""
    data = data.compute()
    if stacked := stacked_dims(data):
        data = data.unstack(stacked)
    if empty := [dim for dim, size in data.sizes.items() if not size]:
        raise InputError(f"result has nothing along {empty[0]!r}. Select at least one value.")
    for dim in RECORD_DIMS:
        index = data.indexes.get(dim)
        if index is not None and not (index.is_monotonic_increasing and index.is_unique):
            if not index.is_unique:
                raise InputError(f"result repeats values of {dim!r}. Join jobs along 'run'.")
            data = data.sortby(dim)
    if "run" in data.dims:
        data = _one_setup(data)
    if len(marks_in(data)) > 1:
        for dim in {*SETTINGS, usual_name(data, "s"), *joint_biases(data)} & {*data.dims}:
            if not _varying(data, dim, described(data).parameters):
                require_one_model(data, dim)
    if "run_seed" in data.coords:
        seeds = dict.fromkeys(
            seed for seed in data["run_seed"].values.ravel() if isinstance(seed, str)
        )
        data = data.assign_attrs(seed=" ".join(filter(None, seeds)))
    return data


def _one_setup(data: xr.Dataset) -> xr.Dataset:
    """Make scalars again of the parameters that a join spread along ``run``."""
    parameters = (*described(data).parameters, usual_name(data, "s"), *SETTINGS)
    parameters += tuple(joint_biases(data))
    for name in [*parameters, *data.coords]:
        if name in ("run", "run_seed") or name not in data.coords or "run" not in data[name].dims:
            continue
        variable = data.variables[name].transpose("run", ...)
        values, known = variable.values, variable.notnull().values
        first = np.take_along_axis(values, known.argmax(axis=0)[None], 0)
        if not (others := values[known & (values != first)]).size:
            data = data.assign_coords({name: (variable.dims[1:], first[0, ...], variable.attrs)})
        elif name in parameters:
            raise InputError(
                f"The runs of result differ in {name} ({first.flat[0]} and {others[0]}), so they "
                f"cannot be averaged. {_JOIN}"
            )
    if "setup_id" in data and "run" in data["setup_id"].dims:
        ids = data.variables["setup_id"].transpose("run", ...).values
        if (np.fmax.reduce(ids) > np.fmin.reduce(ids)).any():
            raise InputError(
                "The runs of result differ in the model, its parameters, the bias, the sizes, the "
                f"guide or the dynamics, though the join kept only the first's labels. {_JOIN}"
            )
    return data


def require_unaveraged(data: xr.Dataset) -> xr.Dataset:
    """Refuse records that are means over several runs."""
    ids = data.get("run_id")
    if ids is not None and ids.dtype == float and not marks.are_intact(ids.values):
        raise InputError(
            "result was averaged over runs, jobs or parameters, so its errors and its histories "
            "are lost. Give the runs as they were; analysis.summary averages them."
        )
    return data


def separate_runs(data: xr.Dataset) -> xr.Dataset:
    """Check a tidy result of `run` or `sweep`, and count each distinct run once."""
    if stray := [dim for dim in data["psi"].dims if dim in RECORD_DIMS]:
        raise InputError(f"result was joined along {stray[0]!r}. Join jobs along 'run'.")
    require_unaveraged(data)
    _check_labels(data)
    unlabelled = [dim for dim in data["psi"].dims if dim not in data.coords]
    data = data.assign_coords({dim: np.arange(data.sizes[dim]) for dim in unlabelled})
    if "increment" not in data.attrs:  # a join or a reduction has dropped the attributes
        recorded = [str(name) for name in data.data_vars if f"{name}_living" in data]
        increment = described(data).increment_name
        data = data.assign_attrs(increment=increment, slow_observables=" ".join(recorded))
    return _without_copies(data) if data.sizes.get("run", 1) > 1 else data


def _check_labels(data: xr.Dataset) -> None:
    if (
        "setup_id" not in data
        or data["setup_id"].dtype != float
        or "n_clones" not in data.variables
    ):
        return
    names = [one_bias(data) if name == "s" else name for name in marks.STATED]
    names = ["setup_id", "n_clones", *(name for name in names if name in data.variables)]
    columns = xr.broadcast(
        *(xr.DataArray(data.variables[name].to_base_variable()) for name in names)
    )
    rows = np.column_stack([column.values.ravel() for column in columns]).astype(float)
    rows = np.unique(rows[np.isfinite(rows[:, 0])], axis=0)
    for setup, n_clones, *stated in rows:
        parameters, clones = marks.labels_in(setup)
        # A lone point may be given another n_clones, to ask what bias that population would have.
        resized = len(rows) > 1 and clones != marks.mark_of([n_clones])
        if resized or parameters not in map(marks.mark_of, (stated, stated[:3])):
            raise InputError(
                "result is labelled with other values of s, n_clones, t_obs, dt or L than some of "
                f"its runs had, or has lost L. {_JOIN} Select without drop=True."
            )


def _copies_among(point: xr.Dataset) -> list[bool]:
    """Mark each run of one point that repeats an earlier one."""
    seen: set[Any] = set()
    copies = []
    labels = point["run_id" if "run_id" in point else "run"].values.tolist()
    values = np.column_stack([point[name] for name in ("psi", "mean_rate") if name in point])
    histories = point.get("log_growth") if "run_id" not in point else None
    for run, (label, numbers) in enumerate(zip(labels, values, strict=True)):
        keys: set[Any] = {(label, numbers.tobytes())} if np.isfinite(numbers[0]) else set()
        if keys and histories is not None:
            history = histories.isel(run=run, missing_dims="ignore").values
            keys |= {history.tobytes()} if len(np.unique(history)) > _TELLING_HISTORY else set()
        copies.append(not seen.isdisjoint(keys))
        seen |= keys
    return copies


def _without_copies(data: xr.Dataset) -> xr.Dataset:
    psi = data["psi"].transpose(..., "run")
    needed = data[[name for name in ("psi", "mean_rate", "run_id", "log_growth") if name in data]]
    places = itertools.product(*map(range, psi.shape[:-1]))
    found = [_copies_among(needed.isel(dict(zip(psi.dims, at, strict=False)))) for at in places]
    copies = xr.Variable(psi.dims, np.reshape(found, psi.shape))
    if not copies.any():
        return data
    warn(
        f"{int(copies.sum())} of the {psi.size} runs repeat others, as jobs with one seed do. Each "
        "is counted once. Give every job its own seed.",
        SsepldWarning,
    )
    estimates = {usual_name(data, name) for name in ("psi", "mean_rate")} | {"psi", "mean_rate"}
    estimates &= {*data.data_vars}
    return data.assign({name: data.variables[name].where(~copies) for name in estimates})


def _varying(data: xr.Dataset, dim: str, names: Iterable[str]) -> list[str]:
    present = {name: data.variables[name] for name in names if name in data.variables}
    return [n for n, each in present.items() if dim in each.dims and (each != each[{dim: 0}]).any()]


def require_one_model(data: xr.Dataset, dim: str, *fixed: str) -> None:
    """Refuse points along ``dim`` that differ in the model, its parameters, or ``fixed``."""
    if varying := _varying(data, dim, (*described(data).parameters, *fixed)):
        raise InputError(
            f"result varies {varying[0]} along with {dim}, so its points are not on one curve. "
            f"Select one value of {varying[0]}."
        )
    if len(marks_in(data)) > 1 and dim in data["model_id"].dims:
        ids = np.rint(data.variables["model_id"].transpose(dim, ...).values)
        if (np.fmax.reduce(ids) > np.fmin.reduce(ids)).any():
            raise InputError(
                f"The points of result along {dim} are of different models, so they are not on "
                "one curve. Keep them apart; a plot takes a dict of datasets."
            )


def require_one_curve(data: xr.Dataset, dim: str, *fixed: str) -> None:
    """Refuse points along ``dim`` that repeat, or that differ in the model or in ``fixed``."""
    if len(np.unique(data[dim])) < data.sizes[dim]:
        raise InputError(f"result repeats a value of {dim}. Join those jobs along 'run'.")
    require_one_model(data, dim, *fixed)
