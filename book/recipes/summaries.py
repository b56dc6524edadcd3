"""Reduce whole runs to the small datasets behind the figures that need more than a few numbers.

Every summary has its parameters as coordinates, and the ``seed`` of each run along ``run``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from recipes import plan
from recipes.runs import load_repeats
from ssepld import analysis
from ssepld.results.points import join

_LONGEST_DELAY = 2000
_OBSERVABLES = ["hops", "rho1", "escape_rate", "weight"]


def _trajectory(runs: xr.Dataset) -> xr.Dataset:
    return runs[["trajectory", "k"]]


def _autocorrelation(runs: xr.Dataset, observable: str) -> xr.Dataset:
    return analysis.autocorrelation(runs, observable).sel(delay=slice(_LONGEST_DELAY))


@dataclass(frozen=True)
class Summary:
    """The points of one file, what their runs record, and what is kept of that."""

    points: Sequence[plan.Point]
    #: The parameter that tells the points apart.
    dim: str
    n_runs: int
    recording: Mapping[str, Any]
    reduce: Callable[[xr.Dataset], xr.Dataset]

    @property
    def jobs(self) -> dict[plan.Job, Mapping[str, Any]]:
        return {(p, seed + 1): self.recording for seed in range(self.n_runs) for p in self.points}

    def make(self, folder: Path) -> xr.Dataset:
        parts = [self.reduce(load_repeats(folder, point, self.n_runs)) for point in self.points]
        parts = [part.drop_vars(["lines_from", "run_seed"], errors="ignore") for part in parts]
        joined = join(parts, {self.dim: [getattr(point, self.dim) for point in self.points]})
        joined.attrs.pop("seed", None)
        seeds = list(range(1, self.n_runs + 1))
        return joined.assign(seed=("run", seeds, {"long_name": "seed of the run"}))


_transients = partial(Summary, plan.TRANSIENTS, "L", 8, {"observe": _OBSERVABLES, "n_lines": 2000})
_overlap = partial(Summary, plan.OVERLAP, "L", 1, {"observe": ["hops", "rho1"]})
SUMMARIES = {
    "kymographs": Summary(plan.KYMOGRAPHS, "lam", 1, {"frame_dt": 20}, _trajectory),
    "profiles": Summary(
        plan.PROFILES, "L", 4, {"observe": "occupancy", "n_lines": 4}, analysis.density_profile
    ),
}
for _name in _OBSERVABLES:
    SUMMARIES[f"autocorrelation_{_name}"] = _transients(partial(_autocorrelation, observable=_name))
for _name in ("hops", "rho1"):
    SUMMARIES[f"transients_{_name}"] = _transients(partial(analysis.transients, observable=_name))
    SUMMARIES[f"overlap_{_name}"] = _overlap(partial(analysis.distributions, observable=_name))
