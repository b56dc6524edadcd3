"""Join the results of several jobs: like runs are pooled, and unlike ones make a grid."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ssepld.errors import InputError
from ssepld.results.points import concatenate, join
from ssepld.results.tidying import separate_runs, tidy

_SHARED = ("kind", "model", "guide", "dynamics")
#: Coordinates that follow from others, or are chosen by default, unless nothing else differs.
_FOLLOWERS = ("s", "N", "dt")


def _check_alike(jobs: Mapping[str, xr.Dataset]) -> None:
    (first_name, first), *others = jobs.items()
    for name, job in others:
        marked = "setup_id" in job and "setup_id" in first
        for key in _SHARED + ("model_definition",) * (not marked):
            if job.attrs.get(key) != first.attrs.get(key):
                raise InputError(
                    f"{first_name} and {name} differ in their {key}, so they cannot be joined. "
                    "Load them one by one."
                )


def _axes(jobs: Sequence[xr.Dataset]) -> dict[str, list[Any]]:
    """Give the scalar parameters that tell the jobs apart, with their values."""
    scalars = [str(n) for n in jobs[0].coords if all(n in j.coords and not j[n].ndim for j in jobs)]
    axes: dict[str, list[Any]] = {}
    for name in sorted(set(scalars) - {"lines_from", "run"}, key=lambda n: (n in _FOLLOWERS, n)):
        apart, further = (
            len({tuple(job[n].item() for n in names) for job in jobs})
            for names in (axes, [*axes, name])
        )
        if further > apart:
            axes[name] = sorted({job[name].item() for job in jobs})
    return axes


def _pool(jobs: Sequence[xr.Dataset]) -> xr.Dataset:
    if "run" not in jobs[0].dims:
        if len(jobs) > 1:
            raise InputError(
                "Several files are of one point, and hold no runs to pool. Leave some out."
            )
        return jobs[0]
    seeded = [
        job
        if "run_seed" in job.coords
        else job.assign_coords(run_seed=("run", [str(job.attrs.get("seed"))] * job.sizes["run"]))
        for job in jobs
    ]
    pooled = tidy(concatenate(seeded, "run"))
    pooled = separate_runs(pooled) if "psi" in pooled else pooled
    return pooled.assign_coords(run=("run", np.arange(pooled.sizes["run"]), jobs[0]["run"].attrs))


def combine(jobs: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Join datasets, which are given under the names of their files."""
    _check_alike(jobs)
    axes, points = _axes(list(jobs.values())), []
    for values in itertools.product(*axes.values()):
        place = dict(zip(axes, values, strict=True))
        here = [job for job in jobs.values() if all(job[n].item() == v for n, v in place.items())]
        if not here:
            where = ", ".join(f"{name}={value}" for name, value in place.items())
            raise InputError(f"No file has {where}, so they make no grid. Run it, or load fewer.")
        points.append(_pool(here))
    joined = join(points, axes)
    if "run_seed" in joined.coords:  # a point with fewer runs is padded, and text has no NaN
        joined = joined.assign_coords(run_seed=joined["run_seed"].fillna("").astype(str))
    return tidy(joined)
