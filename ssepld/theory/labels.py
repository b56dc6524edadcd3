"""Lay exact answers out as a dataset, over the bias as the user gave it."""

from __future__ import annotations

import copy
from typing import Any

import xarray as xr

from ssepld import checks
from ssepld.models.base import Model, read_bias, require_model
from ssepld.results.schema import label, provenance, with_model

_NAMES = {
    "gap": "spectral gap",
    "symmetric_gap": "spectral gap among modes with the symmetries of the model",
    "p_ave": "probability at intermediate times, p_ave",
    "p_end": "probability at the final time, p_end",
    "occupancy_ave": "mean occupancy at intermediate times",
    "occupancy_end": "mean occupancy at the final time",
    "bond": "greatest bond dimension of the matrix product state",
    "mean_ave": "mean under p_ave",
    "mean_end": "mean under p_end",
}


class Bias:
    """A ``lam`` or ``s`` argument, and the dataset that lies over it."""

    def __init__(self, model: Model, lam: Any, s: Any) -> None:
        self.model = require_model(model)
        self.name, self.given, self.s = read_bias(model, lam, s)
        self.is_sequence = checks.is_sequence(s if lam is None else lam)

    def first(self, count: int) -> Bias:
        """Give the same argument, cut short."""
        short = copy.copy(self)
        short.given, short.s = self.given[:count], self.s[:count]
        return short

    def dataset(self, kind: str, variables: Any, coords: Any = (), **attrs: Any) -> xr.Dataset:
        bias = {"s": (self.name, self.s), self.name: self.given}
        dataset = xr.Dataset(variables, bias | dict(coords), provenance(kind, self.model, **attrs))
        if not self.is_sequence:
            dataset = dataset.squeeze(self.name)
        return labelled(with_model(dataset, self.model))


def labelled(dataset: xr.Dataset) -> xr.Dataset:
    """Give every variable its long name. The errors of an exact answer are no standard errors."""
    dataset = label(dataset, _NAMES)
    for attrs in (each.attrs for each in dataset.data_vars.values()):
        attrs["long_name"] = attrs["long_name"].replace("standard error", "error")
    return dataset
