"""Read what the book has stored: the numbers of long runs, summaries, and benchmarks."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ssepld.errors import FileError
from ssepld.models.ssep import SSEP
from ssepld.results.description import ATTRIBUTE, Record, as_text
from ssepld.results.schema import label, provenance
from ssepld.results.store import load

#: The paper's standard test case.
_USUAL = {"n_clones": 10**5, "t_obs": 10**4, "dt": 10, "selection": "eq", "dynamics": "vector"}


def shipped(name: str) -> Path:
    """Find a file or folder of the repository: inside the package in a wheel, or else beside it."""
    package = Path(__file__).resolve().parents[1]
    for path in (package / "shipped" / name, package.parent / name):
        if path.exists():
            return path
    raise FileError(f"{name} is missing from this installation. Reinstall ssepld.")


def stored(name: str) -> xr.Dataset:
    """Read a summary that ``book/make_data.py`` wrote."""
    return load(shipped(f"book/data/paper/{name}.nc"))


def benchmark(name: str) -> dict[str, Any]:
    """Read the figures that ``tests/benchmarks/<name>.py`` stored."""
    text = shipped(f"book/data/benchmarks/{name}.json").read_text(encoding="utf-8")
    return dict(json.loads(text))


def ledger(name: str) -> pd.DataFrame:
    """Read the lines of ``runs`` or ``estimates``. Two machines may have made the same one."""
    lines = pd.read_csv(shipped(f"book/data/paper/{name}.csv"))
    return lines.drop_duplicates(list(lines.columns[: lines.columns.get_loc("seed") + 1]))


def _grid(kind: str, lines: pd.DataFrame, choices: dict[str, Any], last: list[str]) -> xr.Dataset:
    """Make a dimension of each parameter that is given as a list, or as None for all its values."""
    for name, values in choices.items():
        lines = lines if values is None else lines[lines[name].isin(np.atleast_1d(values))]
    dims = [name for name, values in choices.items() if values is None or np.ndim(values)]
    fixed = {name: value for name, value in choices.items() if name not in dims}
    data = lines.drop(columns=list(fixed)).set_index(dims + last).sort_index().to_xarray()
    data = data.reindex({dim: sorted(choices[dim]) for dim in dims if choices[dim] is not None})
    data = data.assign_coords(fixed)
    L = data["L"]
    data = data.assign_coords(N=L // 2, s=data["lam"] / L**2)
    data = data.assign(psi=data["phi"] / L, mean_rate=data["k"] * L)
    records = [Record.of(SSEP(int(size)).description) for size in np.ravel(L)]
    return data.assign_attrs(provenance(kind) | {"model": "SSEP", ATTRIBUTE: as_text(records)})


def runs(L: Any, lam: Any, **others: Any) -> xr.Dataset:
    """Give the stored runs of the half-filled SSEP, over ``run``. A missing one is NaN.

    The other parameters are those of `ssepld.run`, and default to the paper's standard case. Beside
    ``phi`` and ``k``, some runs have averages that leave the transients out: ``phi_plateau``,
    ``k_plateau``, the fixed-lag ``k_lagged``, and the plateau ``rho1`` of |δρ₁|².
    """
    lines = ledger("runs").assign(run=lambda lines: lines["seed"] - 1)
    return label(_grid("run", lines, {"L": L, "lam": lam} | _USUAL | others, ["run"]))


def estimates() -> xr.Dataset:
    """Give the stored results of `ssepld.estimate`, over L and λ."""
    data = _grid("estimate", ledger("estimates"), {"L": None, "lam": None}, [])
    L = data["L"]
    return label(data.assign(psi_err=data["phi_err"] / L, mean_rate_err=data["k_err"] * L))
