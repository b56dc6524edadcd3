"""Put the stored results of Part 2 into words, and beside the paper's and the exact ones."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ssepld import analysis, theory
from ssepld.book.printed import Fit
from ssepld.book.prose import scientific
from ssepld.errors import ConvergenceWarning
from ssepld.models.ssep import SSEP
from ssepld.results.text import with_error

_SYMBOLS = {"L": "L", "lam": "λ", "n_clones": "n_c", "t_obs": "t_obs", "dt": "Δt"}
_SPACE = "\N{NO-BREAK SPACE}"
#: With fewer runs, the scatter between them is too rough to print as an error.
_FEWEST_RUNS = 4
#: A longer list of values is given by its ends.
_MOST_LISTED = 6

Table = tuple[list[str], list[list[Any]]]


def means(runs: xr.Dataset) -> xr.Dataset:
    """Average every stored number over the runs, with its standard error if they are enough."""
    count = runs.count("run")
    enough = count.where(count >= _FEWEST_RUNS)
    errors = (((runs - runs.mean("run")) ** 2).sum("run") / (enough * (enough - 1))) ** 0.5
    found = runs.mean("run").assign({f"{name}_err": errors[name] for name in errors})
    return found.assign(n_runs=count["seed"]).assign_attrs(runs.attrs, kind="summary")


def long_time(runs: xr.Dataset) -> xr.Dataset:
    """Average the runs with their transients left out: the plateau of φ, and the fixed-lag k."""
    phi, k = runs["phi_plateau"], runs["k_lagged"]
    return means(runs.assign(phi=phi, k=k, psi=phi / runs["L"], mean_rate=k * runs["L"]))


def power(value: float) -> str:
    """Write 1000 as 10³, and leave alone what is smaller or no power of ten."""
    exponent = np.log10(max(value, 1))
    return f"{value:g}" if exponent < 3 or exponent % 1 else scientific(value)


def repeats(data: xr.Dataset) -> str:
    """Give the fewest and the most runs at any point that was run."""
    counts = np.ravel(data["seed"].count("run"))
    low, high = counts[counts > 0].min(), counts.max()
    return f"{low}" if low == high else f"{low} to {high}"


def _listed(values: Any) -> str:
    if len(values) > _MOST_LISTED:
        return f"{len(values)} values from {power(values[0])} to {power(values[-1])}"
    return ", ".join(map(power, values))


def parameters(data: xr.Dataset) -> str:
    """List the values of each parameter at which there are runs."""
    made = data["seed"].notnull()
    values = {n: np.unique(data[n].where(made)) for n in _SYMBOLS if n in data.coords}
    listed = {_SYMBOLS[name]: _listed(x[np.isfinite(x)]) for name, x in values.items()}
    listed["R"] = repeats(data)
    return "; ".join(f"{symbol}{_SPACE}={_SPACE}{text}" for symbol, text in listed.items())


def measured(data: xr.Dataset, name: str = "k") -> str:
    """Write one value, with its standard error if it has one."""
    value, error = float(data[name]), float(data.get(f"{name}_err", np.nan))
    return with_error(value, error) if np.isfinite(error) else f"{value:#.4g}"


def exact_k(L: int, lam: float) -> float:
    return float(theory.exact(SSEP(int(L)), float(lam))["k"])


def fitted(runs: xr.Dataset, over: str) -> xr.Dataset:
    """Fit k∞ + A/x to the three largest sizes, or to both if there are two.

    The limit and the amplitude have errors only if each of those sizes has one.
    """
    found = means(runs)
    # So few points cannot establish the law, and the pages say so.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = analysis.extrapolate(found, over, start=float(runs[over][-3:].min()))
    fewest = found["n_runs"].isel({over: slice(-3, None)}).min(over)
    errors = ("limit_err", "amplitude_err")
    return fit.assign({name: fit[name].where(fewest >= _FEWEST_RUNS) for name in errors})


def fit_table(runs: xr.Dataset, over: str, theirs: Mapping[tuple[int, str], Fit]) -> Table:
    """Repeat the paper's fits to the three largest sizes: first without the last, then with it."""
    rows = []
    for (L, selection), fit in theirs.items():
        case = runs.sel(L=L, selection=selection)
        two, three = fitted(case.isel({over: [-3, -2]}), over), fitted(case, over)
        rows.append(
            [
                f"{L}{_SPACE}[{selection}]",
                f"{fit.amplitude:g}",
                measured(two, "amplitude"),
                f"{fit.limit:.4f}",
                measured(two, "limit"),
                f"{fit.limit_with_third:.4f}",
                measured(three, "limit"),
                f"{exact_k(L, float(runs['lam'])):.4f}",
            ]
        )
    pairs = [f"{what}, {who}" for what in ("A", "k∞(2)", "k∞(3)") for who in ("paper", "ours")]
    return ["L", *pairs, "Exact"], rows


def size_table(runs: xr.Dataset, over: str) -> Table:
    """List the means that the fits go through, each with its number of runs."""
    found, sizes = means(runs), runs[over].values[-3:]

    def cell(point: xr.Dataset) -> str:
        return f"{measured(point)} (R{_SPACE}={_SPACE}{int(point['n_runs'])})"

    rows = [
        [f"{L} [{how}]", *(cell(found.sel({"L": L, "selection": how, over: x})) for x in sizes)]
        for L in runs["L"].values
        for how in ("iid", "eq")
    ]
    return ["L", *(f"{_SYMBOLS[over]} = {power(x)}" for x in sizes)], rows
