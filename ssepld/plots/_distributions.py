"""Histograms that show what is sampled beside what is wanted."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ssepld.analysis.frame import require_runs
from ssepld.errors import InputError
from ssepld.plots import _data, _style, _theory
from ssepld.plots._style import BLUE, GREEN, GREY, INK, ORANGE, PINK
from ssepld.results.description import described, usual_name
from ssepld.results.sameness import difference_in_kind


def _outline(centres: Any, widths: Any, heights: Any) -> tuple[Any, Any]:
    """Give the corners of a histogram."""
    corners = np.column_stack([centres - widths / 2, centres + widths / 2]).ravel()
    return corners, np.repeat(heights, 2)


def _bell(x: Any, mean: float, std: float) -> Any:
    if not std > 0:
        return np.full_like(x, np.nan)
    return np.exp(-(((x - mean) / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi))


def _histogram(point: xr.Dataset, name: str) -> tuple[Any, Any]:
    point = point.isel(value=np.isfinite(point["p_ave"].values))
    widths = point["width"].values
    heights = point[name].values / (1 if described(point).has_densities else widths)
    return _outline(point["value"].values, widths, heights)


def _binned(exact: xr.Dataset, name: str, edges: Any) -> Any:
    """Give the exact probability of each bin."""
    exact = exact.isel(value=np.isfinite(exact[name].values))
    values, shares = exact["value"].values, exact[name].values
    if not described(exact).has_densities:
        return np.histogram(values, edges, weights=shares)[0]
    # Each point of a grid stands for a cell, which an edge may cut.
    shares = shares * exact["width"].values if "width" in exact.coords else shares
    return np.diff(np.interp(edges, values, np.cumsum(shares) - shares / 2))


def _shared(one: tuple[Any, Any], other: tuple[Any, Any]) -> tuple[Any, Any, float]:
    """Give the outline of the lower of two histograms, whose bins may differ, and its area."""
    edges = np.union1d(one[0], other[0])
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    lower = np.minimum(*(np.interp(middles, *each, left=0, right=0) for each in (one, other)))
    return *_outline(middles, widths, lower), float(lower @ widths)


def overlap_panel(
    point: xr.Dataset,
    truth: xr.Dataset | None,
    exact: xr.Dataset | None = None,
    brief: bool = False,
) -> Any:
    """Draw one point's distributions. A ``brief`` panel has only the clones and their ancestors."""
    axes = (
        _style.axis("value", point.attrs["observable_long_name"]),
        _style.axis("density", "probability density"),
    )
    point = point.isel(value=np.isfinite(point["p_ave"].values))
    guided = np.isfinite(point["p_living"]).all() and (point["p_living"] != point["p_end"]).any()
    ave, living = _histogram(point, "p_ave"), _histogram(point, "p_living" if guided else "p_end")
    wanted = ave if truth is None else _histogram(truth, "p_ave")
    x, lower, share = _shared(wanted, living)
    layers = [_style.band(axes, x, 0, lower, GREY, alpha=0.35, label="" if brief else "overlap")]
    if truth is not None:
        layers.append(_style.line(axes, *wanted, GREEN, "true p_ave", line_width=4))
    title = f"overlap{'' if truth is None else ' with the truth'} {share:.0%}"
    if brief:
        layers += [
            _style.line(axes, *ave, BLUE, "ancestors"),
            _style.line(axes, *living, ORANGE, "living clones"),
        ]
        return _style.panel(axes, layers, title.capitalize(), legend_cols=2, ylim=(0, None))
    fine, dots = np.linspace(ave[0][0], ave[0][-1], 150), []
    dashed: Any = {"line_width": 1.2, "line_dash": "dashed"}
    for name, shade in (("ave", BLUE), ("end", ORANGE)):
        gaussian = _bell(fine, float(point[f"mean_{name}"]), float(point[f"std_{name}"]))
        layers += [
            _style.line(axes, *_histogram(point, f"p_{name}"), shade, f"p_{name}"),
            _style.line(axes, fine, gaussian, shade, **dashed),
        ]
        if exact is not None:
            known, edges = (
                _data.matching("exact", exact, point, "value"),
                np.append(ave[0][::2], ave[0][-1]),
            )
            binned = _binned(known, f"p_{name}", edges)
            places = point["value"], np.where(binned > 0, binned / np.diff(edges), np.nan), np.nan
            dots.append(_style.points(axes, *places, 0, "exact", color=INK, size=4)[1])
    if guided:
        layers.append(_style.line(axes, *living, PINK, "guided clones"))
    key = _style.line(axes, fine[:2], [np.nan] * 2, GREY, "Gaussian fits", **dashed)
    return _style.panel(
        axes, [*layers, key, *dots], f"{_data.heading(point)}: {title}", ylim=(0, None)
    )


def overlap(
    result: xr.Dataset,
    observable: str | None = None,
    *,
    exact: xr.Dataset | None = None,
    converged: xr.Dataset | None = None,
    **options: Any,
) -> Any:
    """Plot p_ave and p_end with their Gaussian fits, and shade what the clones share with p_ave.

    Plain clones sample p_end, and reach p_ave only by reweighting it. Guided clones lie nearer, and
    are drawn too. The smaller the shaded area, the more clones are needed. But too few clones miss
    the true p_ave, and so overstate the area: give ``exact`` or ``converged`` to see that.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep``, or the output of ``analysis.distributions``.
    observable
        A recorded observable. The default is the increment, ``"hops"`` for the SSEP.
    exact
        The output of ``theory.exact_distributions``, to draw as dots in the same bins.
    converged
        A run at the same bias that passes its diagnosis. Its p_ave is drawn as the true one.
    **options
        Keywords of ``analysis.distributions``.

    Examples
    --------
    >>> import ssepld
    >>> result = ssepld.run(ssepld.SSEP(8), [0, 30], n_clones=200, t_obs=200, dt=2, seed=1)
    >>> overlap(result, "rho1").keys()
    [0.0, 30.0]
    """
    found = _data.analysed(result, "distributions", "gaussian_ave", observable, **options)
    name = found.attrs["observable"]
    if exact is not None:
        _data.dataset("exact", exact, "p_ave", remedy="Give theory.exact_distributions(...).")
    if converged is not None:
        converged = _data.analysed(converged, "distributions", "gaussian_ave", name, **options)

    def draw(point: xr.Dataset) -> Any:
        truth = (
            None if converged is None else _data.matching("converged", converged, point, "value")
        )
        summed = name in (found.attrs.get("increment"), "weight")
        for key in ("s", "L", "dt")[: 2 + summed] if truth is not None else ():
            if key in point.coords and not np.allclose(truth[key], point[key], 1e-9, 0):  # type: ignore[index]
                raise InputError(f"converged has another {key} than result. Run it with the same.")
        return overlap_panel(point, truth, exact)

    return _data.frames(found, _data.other_dims(found["p_ave"], "value"), draw)


def _rates(result: xr.Dataset, name: str) -> xr.DataArray:
    """Give each recorded trajectory's observable per unit time, scaled as ``name`` is."""
    scaling = described(result).factors(result).get(name)
    rates = result["line_total"].where(result["psi"].notnull()) / result["t_obs"]
    return rates * scaling.factor if scaling else rates


def brute_force(direct: xr.Dataset, cloned: xr.Dataset, *, exact: bool | xr.Dataset = False) -> Any:
    """Plot the trajectories that direct sampling finds, beside those that cloning finds.

    The title counts the direct trajectories that are at least as extreme as the mean cloned one.

    Parameters
    ----------
    direct
        A run without bias, whose clones are then independent. Give it ``n_lines=n_clones``.
    cloned
        Runs of the same model and ``t_obs``, at one bias or several.
    exact
        True to mark the exact biased mean at this ``t_obs``, for a built-in model of L ≤ 20, or a
        dataset from ``exact``.

    Examples
    --------
    >>> import ssepld
    >>> sizes = dict(n_clones=100, n_lines=100, t_obs=20, seed=1)
    >>> direct, cloned = (ssepld.run(ssepld.SSEP(8), lam, **sizes) for lam in (0, [5, 20]))
    >>> brute_force(direct, cloned).keys()
    [5.0, 20.0]
    """
    remedy = "Run it with n_lines above 0."
    direct = require_runs(_data.record("direct", direct, "line_total", "line", remedy=remedy))
    cloned = require_runs(_data.record("cloned", cloned, "line_total", "line", remedy=remedy))
    if np.any(direct["s"] != 0) or np.any(direct["selection"] != "eq"):
        raise InputError("direct is not a direct sample. Run it at s=0, with selection='eq'.")
    if not np.array_equal(direct["t_obs"], cloned["t_obs"]) or direct["t_obs"].ndim:
        raise InputError("direct and cloned differ in t_obs. Give both the same single value.")
    if difference := difference_in_kind(direct, cloned):
        raise InputError(f"direct and cloned differ in {difference}. Run one model for both.")
    show_exact, name = _theory.wanted("exact", exact), usual_name(cloned, "mean_rate")
    label = "activity k of a trajectory" if name == "k" else "observable per unit time"
    axes = (_style.axis(name, label), _style.axis("share", "share of trajectories"))
    plain = _rates(direct, name).values.ravel()
    plain = plain[np.isfinite(plain)]
    both = np.append(plain, _rates(cloned, name))
    low, high = np.nanmin(both), np.nanmax(both)
    # Counts are whole numbers, so bins of any other width would hold unequal numbers of them.
    unit = float(_rates(direct.assign(line_total=1.0), name).min())
    width = (high - low) / 60 or unit
    if np.all(direct["line_total"] % 1 == 0):
        width, low = unit * np.ceil(width / unit), low - unit / 2
    edges = low + width * np.arange(-1, (high - low) // width + 3)

    def histogram(values: Any, shade: str, text: str) -> list[Any]:
        shares = np.histogram(values, edges)[0] / len(values)
        x, y = _outline(edges[:-1] + width / 2, width, shares)
        return [_style.band(axes, x, 0, y, shade), _style.line(axes, x, y, shade, text)]

    def draw(point: xr.Dataset) -> Any:
        rare = _rates(point, name).values.ravel()
        rare = rare[np.isfinite(rare)]
        layers = [*histogram(plain, ORANGE, "direct"), *histogram(rare, BLUE, "cloning")]
        if show_exact:
            truth = _theory.exact_answer(exact, point, name, t_obs=float(point["t_obs"]))
            layers.append(_style.rule(axes[0], truth[name], "exact mean", line_dash="dashed"))
        target = float(point[name].mean())
        hits = np.count_nonzero(plain <= target if point["s"] >= 0 else plain >= target)
        bias = _data.describe(point, [_data.bias_name(point)])
        title = f"{bias}: {hits:,} of {plain.size:,} direct samples get this far"
        return _style.panel(axes, layers, title, ylim=(0, None))

    return _data.frames(cloned, _data.other_dims(cloned["line_total"], "run", "line"), draw)
