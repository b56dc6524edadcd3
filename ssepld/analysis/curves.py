"""What follows from ψ as a function of the bias: its curvature and its Legendre transform."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.analysis import jackknife
from ssepld.analysis.averages import summary
from ssepld.analysis.frame import (
    each_point,
    finish,
    parameters,
    require_dataset,
    require_runs,
    warn,
)
from ssepld.analysis.point import Point
from ssepld.analysis.relaxation import find_plateau
from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.results.description import described, joint_biases, usual_name
from ssepld.results.tidying import require_one_curve

_TAUS_SUMMED = 5
_LINES = 128
_ERRORS_ALLOWED = 4
_SLOPE_TOLERANCE = 0.03

_NAMES = {
    "rate_function": "rate function I",
    "scaled_rate_function": "scaled rate function L·I",
    "supported": "whether the data support the rate function at this bias",
}


def as_means(result: xr.Dataset) -> xr.Dataset:
    """Average over runs, unless the dataset already holds one value for each point."""
    return summary(result) if _has_runs(result) else result


def _has_runs(result: xr.Dataset) -> bool:
    return "run" in result.variables or "run" in result.dims


def error_of(means: xr.Dataset, name: str) -> xr.DataArray:
    """Give the standard error of a variable. It is 0 if that is exact, and NaN if it was lost."""
    is_exact = means.attrs.get("kind") in ("exact", "mft", "exact_distributions")
    return means.get(f"{name}_err", xr.full_like(means[name], 0 if is_exact else np.nan, float))


def _bias_dim(result: xr.Dataset) -> str | None:
    names = usual_name(result, "s"), "s"
    return next((dim for dim in names if dim in result.dims and dim in result.coords), None)


def _remedy(means: xr.Dataset) -> str:
    """Advise on bad points, in the arguments of the function that made them."""
    if "converged" in means:
        return "Estimate them again, with a larger max_time or another seed."
    return "Raise n_clones and t_obs, or use guide='auto'."


def susceptibility(result: xr.Dataset, *, method: str = "auto") -> xr.Dataset:
    """Give the variance per unit time ψ″, and for the SSEP χ = ψ″/L and 𝒳 = χ/L² = −dk/dλ.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep``. For differences, also a curve from ``estimate``,
        :func:`plateau` or :func:`fixed_lag`.
    method
        ``"differences"`` differentiates the mean rate along the bias, to second order in the
        spacing; its error leaves out that of the spacing. ``"fluctuations"`` needs one bias only:
        it sums the increment's autocovariance along the lines, to delays of ±5τ, and is noisier.
        ``"auto"`` takes differences if there are several biases. An estimate that did not converge
        is not used, and gives NaN with a warning.

    Returns
    -------
    xarray.Dataset
        ``variance_rate``, ``chi`` and ``susceptibility``, each with its ``_err``.

    Examples
    --------
    >>> from ssepld import SSEP, exact
    >>> curve = exact(SSEP(L=12), lam=[19, 20, 21])
    >>> round(float(susceptibility(curve).susceptibility.sel(lam=20)), 2)
    0.01
    """
    method = checks.choice("method", method, ["auto", "differences", "fluctuations"])
    dim = _bias_dim(result := require_dataset(result))
    several = dim is not None and result.sizes[dim] > 1
    if method == "fluctuations" or (method == "auto" and not several):
        output = each_point("susceptibility", result, _from_fluctuations, _NAMES)
        return output.assign_attrs(method="fluctuations")
    means = as_means(result)
    if not several or "mean_rate" not in means or "s" not in means.coords:
        raise InputError(
            "result has no mean_rate at several biases to differentiate. Run with a list of "
            "biases, or use method='fluctuations'."
        )
    require_one_curve(means, str(dim))
    rates = means["mean_rate"]
    if "converged" in means and (failed := (means["converged"] == 0) & rates.notnull()).any():
        rates = rates.where(~failed)
        warn(
            f"The susceptibility is left out at {int(failed.sum())} of {failed.size} points, which "
            f"did not converge, and the differences pass over them. {_remedy(means)}"
        )
    values, errors = xr.apply_ufunc(
        _slope,
        *(each.variable for each in (means["s"], -rates, error_of(means, "mean_rate"))),
        input_core_dims=[[dim]] * 3,
        output_core_dims=[[dim]] * 2,
        vectorize=True,
        keep_attrs=False,
    )
    variables = {"variance_rate": values, "variance_rate_err": errors}
    output = xr.Dataset(variables, parameters(means), {"method": "differences"})
    return finish("susceptibility", output.transpose(*means["mean_rate"].dims), result, _NAMES)


def _slope(x: Floats, y: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Differentiate independent values, in any order, across any that are missing."""
    slope, error = np.full((2, len(x)), np.nan)
    at = np.flatnonzero(np.isfinite(y))
    at = at[np.argsort(x[at])]
    if len(at) > 1:
        stencil = np.gradient(np.eye(len(at)), x[at], axis=0, edge_order=2 if len(at) > 2 else 1)
        slope[at] = stencil @ y[at]
        error[at] = np.sqrt(np.where(stencil == 0, 0, (stencil * errors[at]) ** 2).sum(axis=1))
    return slope, error


def _from_fluctuations(point: Point) -> xr.Dataset:
    flat = find_plateau(point)
    values = point.even_lines(point.increment, flat.at, _LINES)
    reach = min(math.ceil(_TAUS_SUMMED * flat.tau[0] / point.dt), len(flat.at) // 4)
    width, centre = 2 * reach + 1, values.mean(dtype=float)
    moments = []
    for run in values:
        deviations = run - centre
        totals = np.pad(deviations.cumsum(axis=1), ((0, 0), (1, 0)))
        around, middle = totals[:, width:] - totals[:, :-width], deviations[:, reach:]
        middle = middle[:, : around.shape[1]]
        moments.append(np.stack([middle * around, middle, around], axis=-1).mean(axis=0))
    product, own, near = flat.mean(np.array(moments)).T
    # Subtracting a measured mean removes its own variance from the covariance at every delay.
    lost = width * np.nan_to_num(jackknife.standard_error(own)) ** 2
    return xr.Dataset(jackknife.estimate("variance_rate", (product - own * near + lost) / point.dt))


def rate_function(result: xr.Dataset) -> xr.Dataset:
    """Give the rate function I(a) = max over s of [−s·a − ψ(s)], at the rates that were sampled.

    A trajectory has the mean rate a with a probability of about exp(−t·I(a)). Each bias gives one
    point, at a = −ψ′(s), and nothing is extrapolated. For the SSEP, L·I = −λk − φ.

    ψ is convex, so the slope of each chord lies between the measured slopes at its ends. Where
    that fails by more than four errors and 3%, the point at the stronger bias is not
    ``supported``, and nor is an estimate that did not converge. It is NaN, with a warning.

    Parameters
    ----------
    result
        A result of ``run``, ``sweep``, ``estimate``, ``exact``, ``mft`` or :func:`plateau`, best
        over a list of biases.

    Returns
    -------
    xarray.Dataset
        Along the bias: ``rate_function`` against ``mean_rate``, ``scaled_rate_function`` against
        ``k``, each with its ``_err``, and ``supported``. ``mft`` gives only the scaled pair.

    Examples
    --------
    >>> from ssepld import SSEP, exact
    >>> rate_function(exact(SSEP(L=12), lam=[0, 10, 20])).scaled_rate_function.values.round(2)
    array([0.  , 0.37, 1.77])
    """
    result = require_dataset(result)
    result = require_runs(result) if _has_runs(result) else result
    means = as_means(result)
    if joint_biases(means):
        raise InputError(
            "result has biases by counter. At the mean rates of the biased counters, their joint "
            "rate function is -result.joint_s * result.joint_rate - result.psi."
        )
    forms = {"rate_function": ("s", "psi", "mean_rate")}
    if described(means).is_diffusive:
        forms["scaled_rate_function"] = ("lam", "phi", "k")
    forms = {name: form for name, form in forms.items() if set(form) <= set(means.variables)}
    if not forms:
        raise InputError(
            "result has no psi and mean_rate. Give a result of run, sweep, estimate, exact or mft."
        )
    supported = _supported(means, *next(iter(forms.values())))
    output = xr.Dataset(coords=parameters(means))
    for name, (bias, psi, rate) in forms.items():
        value = 0.0 - means[bias] * means[rate] - means[psi]
        if "run" in result.dims and {psi, rate} <= set(result.variables):
            each = -result[bias] * result[rate] - result[psi]  # the two errors largely cancel
            squares, count = ((each - value) ** 2).sum("run"), each.count("run")
            error = (squares / (count * (count - 1)).where(count > 1)) ** 0.5
        else:
            error = ((means[bias] * error_of(means, rate)) ** 2 + error_of(means, psi) ** 2) ** 0.5
        columns = {
            rate: means[rate],
            f"{rate}_err": error_of(means, rate),
            name: value.where(supported),
            f"{name}_err": error.where(supported),
        }
        for key, column in columns.items():
            output[key] = (supported.dims, column.transpose(*supported.dims).values)
    output["supported"] = (supported.dims, supported.values)
    if refused := int((~supported & means[psi].notnull()).sum()):
        warn(
            f"The rate function is left out at {refused} of {supported.size} points, which did not "
            f"converge or break the convexity of ψ. {_remedy(means)}"
        )
    return finish("rate_function", output, result, _NAMES)


def _supported(means: xr.Dataset, bias: str, psi: str, rate: str) -> xr.DataArray:
    supported, dim = means[psi].notnull() & means[rate].notnull(), _bias_dim(means)
    if "converged" in means:
        supported = supported & (means["converged"] == 1)
    if dim is None:
        return supported
    require_one_curve(means, dim)
    columns = (means[bias], means[psi], error_of(means, psi), means[rate], error_of(means, rate))
    convex = xr.apply_ufunc(
        _is_convex, *columns, input_core_dims=[[dim]] * 5, output_core_dims=[[dim]], vectorize=True
    )
    return supported & convex


def _is_convex(s: Floats, psi: Floats, psi_err: Floats, rate: Floats, rate_err: Floats) -> Any:
    """Mark the points that agree with their neighbour on the side of zero bias."""
    order = np.argsort(s)
    low, high = order[:-1], order[1:]
    chord = -(psi[high] - psi[low]) / (s[high] - s[low])
    chord_err = np.hypot(psi_err[high], psi_err[low]) / (s[high] - s[low])
    noise = np.hypot(chord_err, np.maximum(rate_err[low], rate_err[high]))
    # With one run the noise is NaN, and so is the allowance: nothing can be refused.
    allowed = _ERRORS_ALLOWED * noise + _SLOPE_TOLERANCE * np.abs(chord) + 1e-9
    broken = np.maximum(chord - rate[low], rate[high] - chord) > allowed
    convex = np.ones(len(s), bool)
    convex[np.where(abs(s[high]) > abs(s[low]), high, low)[broken]] = False
    return convex
