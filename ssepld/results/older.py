"""Read the model of a dataset that does not describe it. This is the one place that infers.

Releases 0.1 and 0.2 recorded only a model's name and definition, and xarray may drop even those.
What they could simulate is a closed list, so the rules here never need to grow. Only the SSEP had
``lam``, ``phi`` and ``k``, names that no user could take. Only users' lattices and chains had a
definition.
"""

from __future__ import annotations

import contextlib
import json
from typing import Any

import xarray as xr

from ssepld.models.description import Description, Geometry, diffusive

#: The built-in models of those releases, and their parameters. A ring had no ``boundary``.
_BUILT_IN = (
    ("SSEP", "L N"),
    ("ASEP", "L N p q observable"),
    ("OpenASEP", "L p q alpha beta gamma delta observable boundary"),
    *((name, keys) for name in ("East", "FA") for keys in ("L c boundary", "L c")),
)
#: Users' own parameters cannot be told from other coordinates, and show only in ``setup_id``.
_PARAMETERS = sorted({"n_states", *(key for _, keys in _BUILT_IN for key in keys.split())})
_SSEP: dict[str, Any] = {"scalings": diffusive(1), "increment_name": "hops"}


def built_in_models() -> list[Description]:
    """Describe each built-in model, without the values of its parameters or its geometry."""
    return [
        Description(name, "ssep", dict.fromkeys(keys.split(), 0), built_in=name, **_SSEP)
        if name == "SSEP"
        else Description(name, "lattice", dict.fromkeys(keys.split(), 0), built_in=name)
        for name, keys in _BUILT_IN
    ]


def _definition(data: xr.Dataset) -> dict[str, Any]:
    with contextlib.suppress(TypeError, ValueError):
        return dict(json.loads(data.attrs.get("model_definition", "")))
    return {}


def infer(data: xr.Dataset) -> Description:
    """Describe the model as far as can be told. Its geometry is left to `infer_geometry`."""
    name = str(data.attrs.get("model", ""))
    is_scaled = not {"lam", "phi", "k"}.isdisjoint(data.variables)
    parameters = {key: 0 for key in _PARAMETERS if key in data.coords}
    if "model_definition" not in data.attrs:
        has_our_name = name in dict(_BUILT_IN)
        wanted = "SSEP" if is_scaled and not has_our_name else name
        for each in built_in_models():
            if each.name == wanted and {*each.parameters} <= {*parameters}:
                return each
        if is_scaled:  # the macroscopic theory, or an SSEP that has lost L or N
            return Description(name, "", parameters, **_SSEP)
    is_chain = "n_states" in parameters and "L" not in parameters
    return Description(name, "chain" if is_chain else "lattice" * ("L" in parameters), parameters)


def infer_geometry(data: xr.Dataset, family: str) -> Geometry | None:
    """Give the geometry, or None if it cannot be told."""
    definition = _definition(data)
    if family != "lattice":
        return {"ssep": Geometry("ring"), "chain": Geometry("states")}.get(family)
    if "width" in definition:
        return Geometry("grid", int(definition["width"]))
    if "neighbours" in definition:
        return Geometry("network")
    if "boundary" in data.coords and (data["boundary"] == "open").any():
        return Geometry("line")
    return Geometry("ring") if "model" in data.attrs else None
