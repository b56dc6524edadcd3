"""Fits to the leading corrections of a finite time and of a finite population.

Both corrections fall as 1/x in the end. Before that, the bias of a small population falls only
about as fast as a logarithm, and a fit in 1/x then gives a limit that looks precise and is wrong.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ssepld import checks
from ssepld.analysis.curves import as_means, error_of
from ssepld.analysis.frame import finish, making_room, parameters, require_dataset, warn
from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.results.description import usual_name
from ssepld.results.tidying import require_one_curve

_SMALLEST_P_VALUE = 0.01
_LARGEST_CORRECTION = 0.1

_NAMES = {
    "fit": "fit, limit + amplitude/x",
    "used": "whether the point is in the fit",
    "amplitude": "amplitude A of the correction A/x",
    "p_value": "chance of a worse fit, if the 1/x law holds",
    "in_regime": "whether the data follow the 1/x law",
}


def extrapolate(
    result: xr.Dataset,
    over: str | None = None,
    *,
    quantity: str | None = None,
    start: float | None = None,
) -> xr.Dataset:
    """Fit y = y∞ + A/x by weighted least squares, with x the number of clones or the time.

    The data are ``in_regime`` if at least three points with errors fit with p > 0.01, if a trend
    among them fits 1/x better than it fits ln x, and if the correction at the largest x is under
    10%. Otherwise there is a warning. A poor fit widens the errors by √(χ²/dof).

    Parameters
    ----------
    result
        A result of ``sweep`` over ``n_clones`` or ``t_obs``, or an analysis of one, such as
        :func:`plateau`. Each of its other parameters gets a fit of its own.
    over
        ``"n_clones"`` or ``"t_obs"``. It is needed only if both vary.
    quantity
        The variable y. The default is ``"k"``, or ``"mean_rate"`` where there is none.
    start
        The smallest x to fit. The default is all of them.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``fit`` and ``used`` along x; ``limit`` (y∞), ``amplitude`` (A), ``p_value`` and
        ``in_regime``.

    Examples
    --------
    >>> from ssepld import SSEP, sweep
    >>> grid = sweep(SSEP(L=8), lam=28, t_obs=[25, 50, 200], n_clones=500, n_runs=8, seed=1)
    >>> round(float(extrapolate(grid).limit), 2)
    0.22
    """
    result = making_room(require_dataset(result), {"mean", "limit", *_NAMES})
    means = as_means(result)
    varied = [dim for dim in ("n_clones", "t_obs") if means.sizes.get(dim, 0) > 1]
    if not varied:
        raise InputError("result varies neither n_clones nor t_obs. Give ssepld.sweep a list.")
    if over is None and len(varied) > 1:
        raise InputError("over is missing, and both vary. Give 'n_clones' or 't_obs'.")
    over = varied[0] if over is None else checks.choice("over", over, varied)
    require_one_curve(means, over, "s")
    known = [str(name) for name in means.data_vars if over in means[name].dims]
    quantity = usual_name(means, "mean_rate") if quantity is None else quantity
    quantity = checks.choice("quantity", quantity, [n for n in known if not n.endswith("_err")])
    x = means[over].values.astype(float)
    used = x >= (0 if start is None else checks.positive("start", start))
    if used.sum() < 2:
        raise InputError(f"start={start} leaves under two points. Give at most {np.sort(x)[-2]:g}.")

    y = means[quantity].variable
    errors = error_of(means, quantity).variable
    freedom = (means["n_runs"].variable - 1 if "n_runs" in means else np.inf) + 0 * y
    doubts: list[str] = []

    def fit(*columns: Floats) -> tuple[float, ...]:
        at = used & np.isfinite(columns[0])
        *figures, doubt = _fit(x[at], *(column[at] for column in columns))
        doubts.extend([doubt] if doubt else [])
        return *figures, not doubt

    names = ("limit", "limit_err", "amplitude", "amplitude_err", "p_value", "in_regime")
    fitted = xr.apply_ufunc(
        fit,
        y,
        errors,
        freedom,
        input_core_dims=[[over]] * 3,
        output_core_dims=[[]] * len(names),
        output_dtypes=[float] * 5 + [bool],
        vectorize=True,
        keep_attrs=False,
    )
    variables = dict(zip(names, fitted, strict=True))
    variables["fit"] = variables["limit"] + variables["amplitude"] / xr.Variable(over, x)
    variables |= {"mean": (y.dims, y.values), "mean_err": (errors.dims, errors.values)}
    variables["used"] = (over, used)
    if doubts:
        share = f" ({len(doubts)} of {fitted[0].size} fits)" if fitted[0].size > 1 else ""
        warn(
            f"{quantity} is not shown to follow the 1/{over} law{share}: {doubts[0]}. Do not rely "
            f"on the limit. Add larger values of {over}, and leave out small ones with start=."
        )
    output = xr.Dataset(variables, parameters(means), {"over": over, "quantity": quantity})
    long_name = y.attrs.get("long_name", quantity)
    labels = {"mean": long_name, "limit": f"{long_name}, as {over} → ∞"}
    return finish("extrapolate", output, result, _NAMES | labels)


def _line(x: Floats, y: Floats, errors: Floats) -> tuple[Floats, Floats, float]:
    """Fit a straight line: give its intercept and slope, their errors, and χ²."""
    scale = np.array([1, np.abs(x).max()])
    design = np.stack([np.ones_like(x), x], axis=1) / scale / errors[:, None]
    solver = np.linalg.pinv(design)
    best = solver @ (y / errors)
    misfit = float(((design @ best - y / errors) ** 2).sum())
    return best / scale, np.linalg.norm(solver, axis=1) / scale, misfit


def _fit(x: Floats, y: Floats, errors: Floats, freedom: Floats) -> tuple[Any, ...]:
    """Give y∞ and A with their errors, the p-value, and any reason to doubt the fit."""
    if len(x) < 2:
        return *[np.nan] * 5, "fewer than two points have finished"
    has_errors, spare = bool(np.isfinite(errors).all()), len(x) - 2
    floor = 1e-9 * (np.abs(y).max() or 1.0)  # exact values are known to their rounding
    errors = np.maximum(errors, floor) if has_errors else np.ones_like(y)
    (limit, amplitude), spread, misfit = _line(1 / x, y, errors)
    reduced, p_value = misfit / spare if spare else np.nan, np.nan
    if has_errors and spare:
        # Errors that are themselves measured make χ²/dof follow Fisher's F.
        p_value = special.fdtrc(spare, min(freedom.sum(), 1e6), reduced)
    trend = abs(amplitude) > 3 * spread[1]
    spread = spread * np.sqrt(np.fmax(reduced, 1) if has_errors else reduced)

    doubt = ""
    if not has_errors:
        doubt = "single runs have no errors to test it with, so raise n_runs"
    elif not spare:
        doubt = "two points fit any law"
    elif p_value < _SMALLEST_P_VALUE:
        doubt = f"the fit is poor (p = {p_value:.1g})"
    elif trend and _line(np.log(x), y, errors)[2] < misfit:
        doubt = "a drift that never ends fits better"
    elif trend and abs(amplitude) / x.max() > _LARGEST_CORRECTION * abs(limit):
        doubt = f"even the last point is over {_LARGEST_CORRECTION:.0%} from the limit"
    return limit, spread[0], amplitude, spread[1], p_value, doubt
