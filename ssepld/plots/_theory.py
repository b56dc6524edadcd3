"""Fetch the exact and macroscopic answers that ``exact=`` and ``mft=`` ask a plot to draw."""

from __future__ import annotations

import functools
import inspect
from typing import Any

import numpy as np
import xarray as xr

import ssepld
from ssepld import theory
from ssepld.errors import InputError, SolverError
from ssepld.models.base import Floats, Model
from ssepld.plots import _data
from ssepld.results.description import Record, described, marks_in

_CUMULANTS = ("psi", "mean_rate", "variance_rate")
#: Up to this many sites, a solve takes milliseconds. Beyond, it soon takes seconds.
_QUICK_SITES = 10
#: Points on a curve whose solves are slow.
_FEW_POINTS = 11


def wanted(name: str, request: Any) -> bool:
    """Check an ``exact`` or ``mft`` argument, and say whether it asks for anything."""
    if not (request is None or isinstance(request, bool | np.bool_ | xr.Dataset)):
        raise InputError(
            f"{name} is a {type(request).__name__}. Give True, False or a dataset of the answer."
        )
    return isinstance(request, xr.Dataset) or bool(request)


def _is_ssep(point: xr.Dataset) -> bool:
    return described(point).built_in == "SSEP" and {"L", "N"} <= {*point.coords}


def model_key(point: xr.Dataset) -> tuple[Any, ...]:
    """Give the name of a point's built-in class, if it has one, and its parameters' values."""
    known = described(point)
    present = [name for name in known.parameters if name in point.coords]
    if varying := [name for name in present if len(np.unique(point[name])) > 1]:
        raise InputError(f"data varies {varying[0]} along one curve. Select one value of it.")
    return known.built_in, *((name, point[name].values.flat[0].item()) for name in present)


@functools.lru_cache(maxsize=16)
def _built(key: tuple[Any, ...]) -> Model | None:
    name, *parameters = key
    kind = getattr(ssepld, name) if name in ssepld.__all__ else None
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        return None
    arguments = inspect.signature(kind).parameters
    return kind(**{key: value for key, value in parameters if key in arguments})


def _require_built_in(point: xr.Dataset) -> tuple[Any, ...]:
    """Give the key of a point's model, having checked that it builds that very model."""
    key, known = model_key(point), described(point)
    model = _built(key) if {*known.parameters} <= {*point.coords} else None
    remedy = "Give the answer as a dataset, as in exact=ssepld.exact(model, s=...)."
    if model is None:
        cause = "data no longer says which model made it"
        if known.name and not known.built_in:
            cause = f"data is of your own model {known.name!r}, whose rules it does not hold"
        raise InputError(f"exact=True works only for a built-in model, and {cause}. {remedy}")
    if {*marks_in(point)} - {Record.of(model.description).mark}:
        raise InputError(
            f"data is labelled as {model!r}, but a join has overwritten its parameters. {remedy}"
        )
    return key


def density(point: xr.Dataset) -> float:
    if not _is_ssep(point):
        raise InputError("mft=True works only on results for the SSEP. Leave it out.")
    return float(point["N"] / point["L"])


def critical_bias(point: xr.Dataset) -> float | None:
    """Give λ_c, where the point's model has one."""
    if "lam_c" in point and described(point).is_diffusive:
        return float(point["lam_c"])
    return float(theory.mft(0, density(point))["lam_c"]) if _is_ssep(point) else None


def with_chi(answer: xr.Dataset, point: xr.Dataset) -> xr.Dataset:
    """Add χ = L²𝒳 to an answer."""
    scalings = described(point).factors(point)
    if scalings and "susceptibility" in answer and "chi" not in answer:
        return answer.assign(chi=answer["susceptibility"] * scalings["lam"].factor)
    return answer


def affordable(point: xr.Dataset, fine: Floats, own: Any) -> Floats:
    """Give the fine grid if solves are quick. Or a few biases, with the data's own among them."""
    if _is_ssep(point) or np.max(point.coords.get("L", 0)) <= _QUICK_SITES:
        return fine
    chosen = np.union1d(own, fine[[0, -1]])
    chosen = chosen[np.unique(np.linspace(0, len(chosen) - 1, _FEW_POINTS).round().astype(int))]
    while len(chosen) < _FEW_POINTS:
        widest = np.diff(chosen).argmax()
        chosen = np.insert(chosen, widest + 1, chosen[widest : widest + 2].mean())
    return chosen


@functools.lru_cache(maxsize=64)  # the frames of a slider mostly ask for the same
def _solved(key: Any, quantity: str, bias: str, values: Any, t_obs: float | None) -> xr.Dataset:
    model = _built(key)
    assert model is not None
    scalings = model.description.scalings
    try:
        if quantity in (*_CUMULANTS, *scalings) or (scalings and quantity == "chi"):
            return theory.exact(model, **{bias: values}, t_obs=t_obs)
        return theory.exact_distributions(model, quantity, **{bias: values})
    except SolverError as error:
        raise SolverError(f"exact=True cannot be drawn, so leave it out. {error}") from error


def exact_answer(
    request: Any,
    point: xr.Dataset,
    quantity: str,
    grid: tuple[str, Floats] | None = None,
    t_obs: float | None = None,
) -> xr.Dataset:
    """Give the exact ``quantity`` for a point's model, at its own bias or over a named grid."""
    if isinstance(request, xr.Dataset):
        answer = _data.matching("exact", request, point, *(("lam", "s") if grid else ()))
    else:
        bias = grid[0] if grid else _data.bias_name(point)
        values = tuple(grid[1].tolist()) if grid else float(point[bias])
        answer = _solved(_require_built_in(point), quantity, bias, values, t_obs)
    if "mean_ave" in answer:
        answer = answer[["mean_ave"]].rename(mean_ave=quantity)
    return _data.dataset("exact", with_chi(answer, point), quantity)


def mft_answer(request: Any, point: xr.Dataset, quantity: str, lam: Any) -> xr.Dataset:
    """Give ``quantity`` as L → ∞, in the units of the point's own ring."""
    if isinstance(request, xr.Dataset):
        answer = request
    elif quantity == "rho1":
        profile = theory.mft_profile(lam, density(point))["profile"]
        mode = (profile * np.exp(-2j * np.pi * profile["x"])).mean("x")
        answer = xr.Dataset({"rho1": int(point["L"]) * abs(mode) ** 2})
    else:
        answer = theory.mft(lam, density(point))
    remedy = "The macroscopic theory gives phi, k, chi, susceptibility and rho1."
    return _data.dataset("mft", with_chi(answer, point), quantity, remedy=remedy)
