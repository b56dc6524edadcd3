"""Three estimates of the mean rate, from the same runs.

The plain one averages whole trajectories, transients included, and so is off by a term of order
τ/t_obs. The plateau drops the transients. Both follow the final clones, whose lines merge into
one, so more clones do not make them less noisy. The fixed-lag estimate follows every generation
back for a few τ only, where it still has many ancestors.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from ssepld.analysis import jackknife
from ssepld.analysis.frame import each_point, finish, parameters, require_runs, warn
from ssepld.analysis.jackknife import estimate
from ssepld.analysis.point import Point
from ssepld.analysis.relaxation import find_plateau
from ssepld.errors import InputError, NotRecordedError
from ssepld.names import COUNTER_DIMS
from ssepld.results.covariance import mean_covariance

_TAUS_OF_LAG = 4

_NAMES = {
    "n_runs": "number of finished runs",
    "mean_rate_by_lag": "mean of the observable per unit time, at each lag",
    "lag_time": "lag, as a time",
    "chosen_lag": "lag of the estimate, in intervals",
}


def summary(result: xr.Dataset) -> xr.Dataset:
    """Average the estimates of independent runs, and give their standard errors.

    The errors are σ/√R for R runs, and NaN for one. They do not include the bias of a finite
    population or a finite time: see :func:`diagnose`.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep``.

    Returns
    -------
    xarray.Dataset
        ``psi``, ``mean_rate``, ``phi`` and ``k``, each with its ``_err``, and ``n_runs``.
        With counters, also ``counter_rate`` and ``counter_covariance``.

    Examples
    --------
    >>> from ssepld import SSEP, run
    >>> means = summary(run(SSEP(L=8), lam=10, n_clones=200, t_obs=200, n_runs=4, seed=1))
    >>> round(float(means.k), 1), int(means.n_runs)
    (0.4, 4)
    """
    result = require_runs(result)
    runs = result[[name for name in ("psi", "mean_rate", "counter_rate") if name in result]]
    runs = runs if "run" in runs.dims else runs.expand_dims("run")
    output = xr.Dataset(coords=parameters(result))
    count = runs["psi"].variable.count("run")
    for name in runs.data_vars:
        values = runs[name].variable.where(runs["psi"].variable.notnull())
        mean = values.sum("run") / count.where(count > 0)
        squares = ((values - mean) ** 2).sum("run")
        error = (squares / (count * (count - 1)).where(count > 1)) ** 0.5
        output[name], output[f"{name}_err"] = (mean.dims, mean.data), (error.dims, error.data)
    if "clone_covariance" in result and "run" in result.dims:
        output = output.assign(mean_covariance(result))
    output = output.assign_coords(
        {dim: result[dim].variable for dim in COUNTER_DIMS if dim in output.dims}
    )
    output["n_runs"] = (count.dims, count.data)
    return finish("summary", output, result, _NAMES)


def plateau(result: xr.Dataset, *, burn_in: float | None = None) -> xr.Dataset:
    """Estimate the long-time ψ and mean rate, with the transients at both ends dropped.

    The mean rate is the average increment per unit time along the ancestral lines, and ψ is the
    growth rate of the population, both between ``burn_in`` and ``t_obs − burn_in``.

    Parameters
    ----------
    result
        A result of ``run``, or of ``sweep`` with ``observe=``.
    burn_in
        The time to drop at each end. The default is 5τ, but at least 5% and at most a third of the
        recorded time; it warns if that is less than 3τ.

    Returns
    -------
    xarray.Dataset
        ``psi``, ``mean_rate``, ``phi``, ``k`` and ``tau``, each with its ``_err``, and ``burn_in``.

    Examples
    --------
    >>> from ssepld import SSEP, run
    >>> result = run(SSEP(L=8), lam=28, n_clones=200, t_obs=500, n_runs=4, seed=1)
    >>> round(float(plateau(result).k), 1)
    0.2
    """

    def analyse(point: Point) -> xr.Dataset:
        flat = find_plateau(point, burn_in)
        duration = point.durations(point.times[flat.at]).mean()
        increments = point.lines(point.increment, flat.at).mean(axis=1, dtype=float)
        # The growth is known at all times, even where the lines are not.
        every = point.present("log_growth", "time")
        times = point.data["time"].values[every]
        at = point.between(times, flat.burn_in, point.t_obs - flat.burn_in)
        if not len(at):
            raise InputError("result has no time in the plateau. Keep the middle of the run.")
        growth = point.read("log_growth", time=every[at])
        return xr.Dataset(
            estimate("psi", flat.mean(growth) / point.durations(times[at]).mean())
            | estimate("mean_rate", flat.mean(increments) / duration)
            | flat.variables()
        )

    return each_point("plateau", result, analyse, _NAMES)


def fixed_lag(result: xr.Dataset, *, burn_in: float | None = None) -> xr.Dataset:
    """Estimate the long-time mean rate from the ancestors of every generation.

    At a lag of ℓ intervals, each generation reports the mean rate of its ancestors between ℓ and
    2ℓ intervals earlier. A short lag is biased towards p_end, by a term of order exp(−ℓΔt/τ), and
    a long one is noisy. The estimate uses the shortest lag of at least 4τ, and warns if none is.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep`` with ``observe=``.
    burn_in
        The time to drop at the start, as in :func:`plateau`.

    Returns
    -------
    xarray.Dataset
        ``mean_rate`` and ``k`` at ``chosen_lag``; ``mean_rate_by_lag`` and ``k_by_lag`` over
        ``lag``, which ``lag_time`` gives as a time; ``tau`` and ``burn_in``.

    Examples
    --------
    >>> from ssepld import SSEP, run
    >>> result = run(SSEP(L=8), lam=28, n_clones=500, t_obs=500, observe="hops", seed=1)
    >>> round(float(fixed_lag(result).k), 2)
    0.22
    """

    def analyse(point: Point) -> xr.Dataset:
        if "lagged_rate" not in point.data:
            raise NotRecordedError(
                f"result has no lagged rates. Run it with observe={point.increment!r}, "
                "for at least four intervals."
            )
        flat = find_plateau(point, burn_in)
        tau = float(flat.tau[0])
        levels, every = point.present("lagged_rate", "lag"), point.present("log_growth", "time")
        if not len(levels):
            raise NotRecordedError("result has no lagged rate left. Keep more of its times.")
        rates = point.read("lagged_rate", lag=levels, time=every)
        lags = point.data["lag"].values[levels]
        interval = np.ceil(point.data["time"].values[every] / point.dt * (1 - 1e-10)) - 1
        means, errors = np.full((2, len(lags)), np.nan)
        for level, lag in enumerate(lags):
            late = interval // lag * lag * point.dt >= flat.burn_in
            values = rates[:, level, late & np.isfinite(rates[0, level])]
            if values.size:
                n_blocks = jackknife.count_blocks(values.shape[1], max(tau / point.dt, lag / 3))
                replicates = jackknife.over_time(values, n_blocks)
                means[level], errors[level] = replicates[0], jackknife.standard_error(replicates)
        usable = np.flatnonzero(np.isfinite(means))
        long_enough = usable[lags[usable] * point.dt >= _TAUS_OF_LAG * tau]
        if not len(long_enough) and (point.s or not len(usable)):
            warn(
                f"At {point.where()} no lag reaches {_TAUS_OF_LAG} relaxation times, so the "
                f"estimate is biased. Raise t_obs to {max(40 * tau, 2 * point.t_obs):.2g}."
            )
        best = long_enough[0] if len(long_enough) else usable.max(initial=0)
        return xr.Dataset(
            {
                "mean_rate": means[best],
                "mean_rate_err": errors[best],
                "chosen_lag": lags[best],
                "mean_rate_by_lag": ("lag", means),
                "mean_rate_by_lag_err": ("lag", errors),
                **flat.variables(),
            },
            {"lag": lags, "lag_time": ("lag", lags * point.dt)},
        )

    return each_point("fixed_lag", result, analyse, _NAMES)
