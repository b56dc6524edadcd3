"""Lay a scan out as a dataset. Several sizes share the union of their biases, padded with NaN."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ssepld import analysis
from ssepld.analysis.frame import making_room
from ssepld.models.description import Scaling
from ssepld.results.points import join
from ssepld.results.schema import label, provenance, with_mark, with_model, with_scaled
from ssepld.scanning.curve import Point
from ssepld.scanning.span import Span

_NAMES = {
    "method": "what gave the point: an exact method, or estimate",
    "converged": "whether the point met its tolerance and passed its checks",
    "rate_function": "rate function I",
    "scaled_rate_function": "scaled rate function L·I",
    "supported": "whether the data support the rate function at this bias",
    "peak": "kind of the variance's peak: found, edge, kink, several, infinite, none or unresolved",
    "s_peak": "bias s at the variance's peak",
    "lam_peak": "scaled bias λ at the variance's peak",
    "variance_peak": "height of the variance's peak",
    "susceptibility_peak": "height of the susceptibility's peak",
}
_PEAK = ("s_peak", "s_peak_err", "variance_peak", "variance_peak_err")
#: What the peak's place and height are values of.
_PEAK_OF = {"s": "s_peak", "variance_rate": "variance_peak"}


def _rate_function(curve: xr.Dataset, dim: str, is_sound: list[bool]) -> dict[str, Any]:
    """Give the Legendre transform at the sound points, and NaN at the others."""
    names = ["rate_function", *["scaled_rate_function"] * ("phi" in curve)]
    columns = {name + end: np.full(len(is_sound), np.nan) for name in names for end in ("", "_err")}
    columns["supported"] = np.zeros(len(is_sound), bool)
    if any(is_sound):
        transform = analysis.rate_function(curve.isel({dim: np.flatnonzero(is_sound)}))
        for name, column in columns.items():
            column[is_sound] = transform[name].values
    return {name: (dim, column) for name, column in columns.items()}


def _one_size(span: Span, attrs: dict[str, Any]) -> xr.Dataset:
    model, dim, points = span.model, span.name, sorted(span.points)
    columns = dict(zip(Point._fields, map(np.array, zip(*points, strict=True)), strict=True))
    coords = {"s": (dim, columns.pop("s")), dim: [span.as_given(point.s) for point in points]}
    named = {name: (dim, columns.pop(name)) for name in ("method", "converged")}
    curve = xr.Dataset({n: (dim, x) for n, x in columns.items()}, coords, provenance("scan", model))
    curve = making_room(with_mark(with_model(curve, model), model), _NAMES).assign(named)
    curve = curve.assign(_rate_function(curve, dim, [point.is_sound for point in points]))
    finding = span.finding()
    curve = curve.assign(dict(zip(_PEAK, finding[2:], strict=True)) | {"peak": finding.kind})
    scalings = {
        f"{name}_peak": Scaling(_PEAK_OF[each.of], each.factor)
        for name, each in model.description.scalings.items()
        if each.of in _PEAK_OF
    }
    return with_scaled(curve, scalings).assign_attrs(attrs)


def as_dataset(spans: Sequence[Span], sizes: list[int] | None, attrs: dict[str, Any]) -> xr.Dataset:
    """Give all that has been found. Any ``sizes`` are the values of the dimension L."""
    begun = [number for number, span in enumerate(spans) if span.points]
    curves = [_one_size(spans[number], attrs) for number in begun]
    dataset = curves[0]
    if sizes is not None:
        dataset = join(curves, {"L": [sizes[number] for number in begun]})
        dataset["method"] = dataset["method"].fillna("").astype(str)
        for name in ("converged", "supported"):
            dataset[name] = dataset[name].fillna(0).astype(bool)
    dataset = label(dataset, _NAMES)
    for each in dataset.data_vars.values():  # an exact method's errors are bounds
        each.attrs["long_name"] = each.attrs["long_name"].replace("standard error", "error")
    return dataset
