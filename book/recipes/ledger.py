"""Keep the few numbers of every finished run, as one line of a CSV file under version control.

Lines are only ever added, so git merges the work of several machines by keeping them all.
"""

from __future__ import annotations

import csv
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from recipes.plan import Job, Point, Target
from ssepld import analysis

_FILES = {Point: "runs.csv", Target: "estimates.csv"}
_NUMBERS = {
    Point: ("phi", "k", "phi_plateau", "k_plateau", "k_lagged", "rho1", "rho1_halfway"),
    Target: ("phi", "phi_err", "k", "k_err", "converged", "n_clones"),
}


def numbers_of(point: Point | Target, result: xr.Dataset) -> dict[str, Any]:
    """Reduce a result to what its line keeps."""
    if isinstance(point, Target):
        return {name: result[name].item() for name in _NUMBERS[Target]}
    found = {"phi": result["phi"], "k": result["k"]}
    if point.is_observed:
        with warnings.catch_warnings(action="ignore"):  # the pages compare with exact values
            flat, mode = analysis.plateau(result), analysis.transients(result, "rho1")
            found["k_lagged"] = analysis.fixed_lag(result)["k"]
        found |= {"phi_plateau": flat["phi"], "k_plateau": flat["k"], "rho1": mode["plateau"]}
        found["rho1_halfway"] = mode["mean"].sel(time=point.t_obs / 2)
    return {name: value.item() for name, value in found.items()}


def add(folder: Path, job: Job, numbers: dict[str, Any], cpu_seconds: float) -> None:
    point, seed = job
    line = vars(point) | {"seed": seed}
    line |= {n: f"{numbers[n]:.8g}" if n in numbers else "" for n in _NUMBERS[type(point)]}
    line["cpu_seconds"] = f"{cpu_seconds:.3g}"
    with (folder / _FILES[type(point)]).open("a", newline="", encoding="utf-8") as file:
        rows = [line.values()] if file.tell() else [line, line.values()]
        csv.writer(file, lineterminator="\n").writerows(rows)


def has(folder: Path, job: Job) -> bool:
    point, seed = job
    path, start = folder / _FILES[type(point)], ",".join(map(str, [*vars(point).values(), seed]))
    return path.exists() and f"\n{start}," in path.read_text(encoding="utf-8")
