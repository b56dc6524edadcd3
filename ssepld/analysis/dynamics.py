"""How an observable depends on time along the ancestral lines.

A biased trajectory is not stationary. Its start remembers the initial state, and its end has no
future to be selected for. Both transients decay over the relaxation time τ, as do correlations.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.analysis import jackknife
from ssepld.analysis.frame import each_point
from ssepld.analysis.jackknife import estimate
from ssepld.analysis.point import Point
from ssepld.analysis.relaxation import autocovariance, find_plateau
from ssepld.errors import InputError
from ssepld.models.base import Floats

_LINES_IN_PLATEAU = 128

_NAMES = {
    "mean": "mean ⟨F(t)⟩ along the ancestral lines",
    "fit": "plateau with exponential transients",
    "plateau": "plateau of ⟨F(t)⟩",
    "tau_transient": "decay time of the final transient",
    "time_left": "time to the end, t_obs − t",
    "correlation": "autocorrelation C(t, t′)",
    "variance": "variance c(t′), which normalises the autocorrelation",
    "delay": "delay t′ − t",
}


def transients(
    result: xr.Dataset, observable: str | None = None, *, burn_in: float | None = None
) -> xr.Dataset:
    """Give ⟨F(t)⟩ under the bias, with its plateau and the decay of its final transient.

    The transient is fitted as F∞ + B·exp(−(t_obs − t)/``tau_transient``). That time is NaN if no
    transient stands out from the noise. ``tau`` is the decay time of correlations, which is always
    there. Both estimate the inverse spectral gap.

    Parameters
    ----------
    result
        A result of ``run``, or of ``sweep`` with ``observe=``.
    observable
        The name of a recorded observable. The default is the increment, such as ``"hops"``. If the
        last interval is short, its increment is scaled up to a whole interval.
    burn_in
        The time to leave out of the plateau at each end, as in :func:`plateau`.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``fit`` over ``time``, which ``time_left`` counts from the end; ``plateau``,
        ``tau``, ``tau_transient`` and ``burn_in``. Write ``output["mean"]``, since ``output.mean``
        is a method.

    Examples
    --------
    >>> from ssepld import SSEP, run
    >>> result = run(SSEP(L=12), lam=28, n_clones=500, t_obs=500, n_runs=4, seed=1)
    >>> round(float(transients(result, "rho1").plateau), 1)
    0.7
    """

    def analyse(point: Point) -> xr.Dataset:
        name = point.observable(observable)
        flat, values = find_plateau(point, burn_in), point.even_lines(name)
        series, left = values.mean(axis=1, dtype=float), point.t_obs - point.times
        curve, level = jackknife.over_runs(series), flat.mean(series[:, flat.at])
        excess = curve - level[: len(curve), None]
        scale = max(float(flat.tau[0]), point.dt)
        tail = left <= left[-1] + min(4 * scale, left[0] / 2)
        tau = np.array([_decay_time(left[tail], row[tail], scale) for row in excess])
        noise = jackknife.standard_error(excess[:, -1])
        if len(series) == 1:  # the final clones alone: their lines have not merged yet
            spread = values[0, :, -1].std() / np.sqrt(values.shape[1])
            noise = np.hypot(spread, np.nan_to_num(jackknife.standard_error(level)))
        fit = np.full(len(left), level[0])
        if tail.sum() > 2 and left[-1] < point.dt and abs(excess[0, -1]) > 3 * noise:
            for distance in (left, point.times):
                shape = np.exp(-distance / tau[0])
                if shape.max() > 0.01:  # the start may not have been recorded
                    fit += shape * (shape @ excess[0]) / (shape @ shape)
        else:
            tau[:] = np.nan
        return xr.Dataset(
            estimate("mean", curve, "time")
            | {"fit": ("time", fit)}
            | estimate("plateau", level)
            | estimate("tau_transient", tau)
            | flat.variables(),
            {"time": point.times, "time_left": ("time", left)},
            point.naming(name),
        )

    return each_point("transients", result, analyse, _NAMES)


def _decay_time(distance: Floats, excess: Floats, scale: float) -> float:
    """Fit an exponential by least squares. For each decay time, the best amplitude is linear."""
    candidates = scale * np.geomspace(0.1, 10, 1000)
    stride = 1 + len(distance) // 200
    shapes = np.exp((distance.min() - distance[::-stride]) / candidates[:, None])
    explained = (shapes @ excess[::-stride]) ** 2 / (shapes**2).sum(axis=1)
    return float(candidates[explained.argmax()])


def autocorrelation(
    result: xr.Dataset,
    observable: str | None = None,
    *,
    at: str | float = "end",
    burn_in: float | None = None,
) -> xr.Dataset:
    """Give C(t, t′) = [⟨F(t)F(t′)⟩ − ⟨F(t)⟩⟨F(t′)⟩]/c(t′) for t ≤ t′, with c the variance of F(t′).

    Parameters
    ----------
    result
        A result of ``run``, or of ``sweep`` with ``observe=``. The errors need several runs.
    observable
        The name of a recorded observable. The default is the increment, such as ``"hops"``.
    at
        The later time t′. ``"end"`` is the end of the last whole interval, where the lines are
        most varied. ``"plateau"`` averages over all t′ in the plateau. A number picks the nearest
        recorded time; far from the end, each run has few distinct lines, so use many runs.
    burn_in
        For ``at="plateau"``, the time to drop at each end, as in :func:`plateau`.

    Returns
    -------
    xarray.Dataset
        ``correlation`` over ``delay`` = t′ − t, and ``variance``, each with its ``_err``.

    Examples
    --------
    >>> from ssepld import SSEP, run
    >>> result = run(SSEP(L=12), lam=0, n_clones=500, t_obs=20, dt=1, observe="rho1", seed=1)
    >>> autocorrelation(result, "rho1").correlation.sel(delay=[0, 1]).values.round(1)
    array([1. , 0.6])
    """
    when = checks.choice("at", at, ["end", "plateau"]) if isinstance(at, str) else None
    if burn_in is not None and when != "plateau":
        raise InputError("burn_in applies only to at='plateau'. Leave it out.")

    def analyse(point: Point) -> xr.Dataset:
        name = point.observable(observable)
        if when == "plateau":
            values = point.even_lines(name, find_plateau(point, burn_in).at, _LINES_IN_PLATEAU)
            covariance = autocovariance(values, (values.shape[2] + 1) // 2)
        else:
            covariance = _covariance_with(point.lines(name, slice(_place(point, at) + 1)))
        with np.errstate(invalid="ignore", divide="ignore"):  # a constant has no correlation
            correlation = covariance / covariance[:, :1]
        return xr.Dataset(
            estimate("correlation", correlation, "delay") | estimate("variance", covariance[:, 0]),
            {"delay": np.round(np.arange(covariance.shape[1]) * point.dt, 12)},
            point.naming(name) | {"at": when or checks.real("at", at)},
        )

    return each_point("autocorrelation", result, analyse, _NAMES)


def _place(point: Point, at: Any) -> int:
    """Find the whole interval that ends nearest to t′."""
    if isinstance(at, str):
        point.require_end()
    time = point.t_obs if isinstance(at, str) else checks.real("at", at)
    first = point.times[0] - point.durations(point.times[:1])[0]
    if not first <= time <= point.times[-1]:
        raise InputError(f"at={time:g} is not recorded. Give {first:g} to {point.times[-1]:g}.")
    return int(np.where(point.is_whole(point.times), abs(point.times - time), np.inf).argmin())


def _covariance_with(values: Floats) -> Floats:
    """Give replicates of the covariance of the last time with each earlier one, latest first."""
    centre = values.mean(axis=(0, 1), dtype=float)
    moments = []
    for run in values:
        deviations = (run - centre)[:, ::-1]
        moments.append([deviations.mean(axis=0), deviations[:, 0] @ deviations / len(run)])
    means, products = jackknife.over_runs(np.array(moments)).swapaxes(0, 1)
    return products - means * means[:, :1]
