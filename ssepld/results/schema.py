"""What a dataset holds: names, labels and provenance.

A *point* is one choice of parameters. Each parameter is a coordinate of the dataset: a scalar if
it has one value, and a dimension if it was given as a sequence.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numba
import numpy as np
import xarray as xr

from ssepld._version import __version__
from ssepld.models.base import Model
from ssepld.models.description import Scaling
from ssepld.names import LONG_NAMES
from ssepld.results.description import ATTRIBUTE, Record, as_text

FORMAT_VERSION = 1


def label(dataset: xr.Dataset, extra: Mapping[str, str] | None = None) -> xr.Dataset:
    """Give a ``long_name`` to each variable that lacks one; ``x_err`` is named after ``x``."""
    names = {**LONG_NAMES, **(extra or {})}
    for name, variable in dataset.variables.items():
        stem = str(name).removesuffix("_err")
        if name in names:
            variable.attrs.setdefault("long_name", names[str(name)])
        elif stem in names:
            variable.attrs.setdefault("long_name", f"standard error of {names[stem]}")
        else:
            variable.attrs.setdefault("long_name", str(name))
    return dataset


def provenance(kind: str, model: Model | None = None, **more: Any) -> dict[str, Any]:
    """Give the attributes of a dataset made by the function ``kind``. Values must suit netCDF."""
    attrs = {"kind": kind, "ssepld_version": __version__, "format_version": FORMAT_VERSION}
    attrs |= {"numpy_version": np.__version__, "numba_version": numba.__version__}
    if model is not None:
        attrs |= {"model": model.name, ATTRIBUTE: as_text([Record.of(model.description)])}
        if model.description.definition:
            attrs["model_definition"] = model.description.definition
    return attrs | more


def with_model(dataset: xr.Dataset, model: Model) -> xr.Dataset:
    """Add the model's parameters and names, and its scaled versions of the quantities present."""
    names = model.description.geometry.labels
    if names and dataset.sizes.get("site") == len(names):
        note = {"long_name": "name of the species or coordinate"}
        dataset = dataset.assign_coords(site_name=("site", list(names), note))
    return with_scaled(dataset.assign_coords(model.parameters), model.description.scalings)


def with_mark(dataset: xr.Dataset, model: Model) -> xr.Dataset:
    """Add ``model_id`` beside each value of ψ, so that the model shows after any join."""
    psi, mark = dataset.variables["psi"], Record.of(model.description).mark
    ids = xr.Variable(psi.dims, np.full(psi.shape, mark), {"long_name": "mark of the model"})
    return dataset.assign(model_id=ids)


def with_scaled(dataset: xr.Dataset, scalings: Mapping[str, Scaling]) -> xr.Dataset:
    """Add the scaled version of each quantity that is present, and of its error and bias."""
    for name, scaling in scalings.items():
        for suffix in ("", "_err", "_bias"):
            source = scaling.of + suffix
            if source in dataset.variables and name + suffix not in dataset.variables:
                scaled = dataset.variables[source].to_base_variable() * scaling.factor
                add = dataset.assign_coords if source in dataset.coords else dataset.assign
                dataset = add({name + suffix: (scaled.dims, scaled.values)})
    return dataset
