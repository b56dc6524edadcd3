"""The covariance of the counters, from independent runs.

The final clones of one run share most of their past, so their covariance is far too small. The
rest lies between the runs. By the law of total variance, with m a run's mean rates,

    cov(A)/t = mean(covariance among the clones)/t + t·cov(m).
"""

from __future__ import annotations

import numpy as np
import xarray as xr

#: With fewer runs, their scatter is not known to within a factor of two.
FEWEST_RUNS = 8
WITHHELD = (
    f"NaN where fewer than {FEWEST_RUNS} runs have finished: the clones of one run are relatives, "
    "so most of the covariance shows only between runs. Raise n_runs, or use ssepld.estimate."
)


def _parts(data: xr.Dataset) -> tuple[xr.Variable, xr.Variable, xr.Variable]:
    """Give each run's shares within and between the runs, and the number of runs."""
    finished = data.variables["psi"].notnull()
    count, rates = finished.sum("run"), data.variables["counter_rate"].where(finished)
    apart = rates - rates.sum("run") / count.where(count > 0)
    dims = ["other_counter" if dim == "counter" else dim for dim in apart.dims]
    products = apart * xr.Variable(dims, apart.values) * data.variables["t_obs"].to_base_variable()
    between = (products * count / (count - 1).where(count > 1)).where(count >= FEWEST_RUNS)
    if "deleted" in data and "time" in data["deleted"].dims:
        # Clones that selection never touched are independent, and need no second run.
        alone = (data.variables["deleted"].sum(["run", "time"]) == 0) & (count < FEWEST_RUNS)
        clones = data.variables["n_clones"].to_base_variable()
        within = data.variables["clone_covariance"]
        between = between.where(~alone, within / (clones - 1).where(clones >= FEWEST_RUNS))
    return data.variables["clone_covariance"].where(finished), between, count


def with_covariance(data: xr.Dataset) -> xr.Dataset:
    """Add ``counter_covariance`` to runs. Like every estimate, it is meant to be averaged."""
    if "clone_covariance" not in data:
        return data
    within, between, _ = _parts(data)
    total = (within + between).transpose(*data["clone_covariance"].dims)
    note = {"withheld": WITHHELD} if total.isnull().any() else {}
    return data.assign(counter_covariance=(total.dims, total.values, note))


def mean_covariance(data: xr.Dataset) -> dict[str, xr.Variable]:
    """Average it over runs, which may come from several jobs, and give its standard error.

    A few runs can scatter little by chance. So the error is never less than a Gaussian's would be.
    """
    within, between, count = _parts(data)
    total, runs = within + between, count.where(count > 0)
    mean, shared = (each.sum("run", min_count=1) / runs for each in (total, between))
    squares = ((total - mean) ** 2).sum("run") / (runs * (runs - 1)).where(runs > 1)
    clones = data.variables["n_clones"].to_base_variable()
    least = _gaussian(shared) / (runs - 1).where(runs > 1, 1) + _gaussian(mean) / (runs * clones)
    error = np.sqrt(squares.where(squares > least, least)).transpose(*mean.dims)
    note = {"withheld": WITHHELD} if mean.isnull().any() else {}
    return {
        "counter_covariance": xr.Variable(mean.dims, mean.values, note),
        "counter_covariance_err": xr.Variable(mean.dims, error.values),
    }


def _gaussian(covariance: xr.Variable) -> xr.Variable:
    """Give the variance of one sample's product, CᵢᵢCⱼⱼ + Cᵢⱼ²."""
    covariance = covariance.transpose(..., "counter", "other_counter")
    diagonal = np.diagonal(covariance.values, axis1=-2, axis2=-1)
    return covariance**2 + diagonal[..., :, None] * diagonal[..., None, :]
