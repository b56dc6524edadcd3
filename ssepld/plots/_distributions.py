"""Histograms that show what is sampled beside what is wanted."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ssepld.analysis.frame import require_runs
from ssepld.errors import InputError
from ssepld.plots import _data, _style, _theory
from ssepld.plots._style import BLUE, GREY, INK, ORANGE


def _outline(centres: Any, widths: Any, heights: Any) -> tuple[Any, Any]:
    """Give the corners of a histogram."""
    corners = np.column_stack([centres - widths / 2, centres + widths / 2]).ravel()
    return corners, np.repeat(heights, 2)


def _bell(x: Any, mean: float, std: float) -> Any:
    if not std > 0:
        return np.full_like(x, np.nan)
    return np.exp(-(((x - mean) / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi))


def overlap(
    result: xr.Dataset,
    observable: str | None = None,
    *,
    exact: xr.Dataset | None = None,
    **options: Any,
) -> Any:
    """Plot p_ave and p_end with their Gaussian fits (dashed), and shade where they overlap.

    Plain cloning samples p_end, and reaches p_ave only by reweighting it. The smaller the shaded
    area, ∫ min(p_ave, p_end), the more clones that takes.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep``, or the output of ``analysis.distributions``.
    observable
        A recorded observable. The default is the increment, ``"hops"`` for the SSEP.
    exact
        The output of ``theory.exact_distributions``, to draw as dots in the same bins.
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
    if exact is not None:
        _data.dataset("exact", exact, "p_ave", remedy="Give theory.exact_distributions(...).")
    axes = (
        _style.axis("value", found.attrs["observable_long_name"]),
        _style.axis("density", "probability density"),
    )

    def draw(point: xr.Dataset) -> Any:
        point = point.isel(value=np.isfinite(point["p_ave"].values))
        centres, widths = point["value"].values, point["width"].values
        heights = {name: point[f"p_{name}"].values / widths for name in ("ave", "end")}
        x, shared = _outline(centres, widths, np.minimum(*heights.values()))
        layers = [_style.band(axes, x, 0, shared, GREY, alpha=0.35, label="overlap")]
        fine, truths = np.linspace(x[0], x[-1], 150), []
        for name, shade in (("ave", BLUE), ("end", ORANGE)):
            gaussian = _bell(fine, float(point[f"mean_{name}"]), float(point[f"std_{name}"]))
            layers += [
                _style.line(axes, *_outline(centres, widths, heights[name]), shade, f"p_{name}"),
                _style.line(axes, fine, gaussian, shade, line_width=1.2, line_dash="dashed"),
            ]
            if exact is not None:
                truth = _data.matching("exact", exact, point, "value")
                edges = np.append(centres - widths / 2, centres[-1] + widths[-1] / 2)
                binned = np.histogram(truth["value"], edges, weights=truth[f"p_{name}"])[0]
                dots = centres, np.where(binned > 0, binned / widths, np.nan), np.nan
                truths.append(_style.points(axes, *dots, 0, "exact", color=INK, size=4)[1])
        title = f"{_data.heading(point)}: overlap {float(point['overlap']):.0%}"
        return _style.panel(axes, layers + truths, title, ylim=(0, None))

    return _data.frames(found, _data.other_dims(found["p_ave"], "value"), draw)


def _rates(result: xr.Dataset) -> xr.DataArray:
    """Give each recorded trajectory's observable per unit time, and for the SSEP per site."""
    return (
        result["line_total"].where(result["psi"].notnull())
        / result["t_obs"]
        / (result["L"] if "k" in result else 1)
    )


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
        True to mark the exact biased mean at this ``t_obs``, for an SSEP of L ≤ 20, or a dataset
        from ``exact``.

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
    show_exact, name = _theory.wanted("exact", exact), "k" if "k" in cloned else "mean_rate"
    label = "activity k of a trajectory" if name == "k" else "observable per unit time"
    axes = (_style.axis(name, label), _style.axis("share", "share of trajectories"))
    plain = _rates(direct).values.ravel()
    plain = plain[np.isfinite(plain)]
    both = np.append(plain, _rates(cloned))
    low, high = np.nanmin(both), np.nanmax(both)
    # Counts are whole numbers, so bins of any other width would hold unequal numbers of them.
    unit = float(_rates(direct.assign(line_total=1.0)).min())
    width = (high - low) / 60 or unit
    if np.all(direct["line_total"] % 1 == 0):
        width, low = unit * np.ceil(width / unit), low - unit / 2
    edges = low + width * np.arange(-1, (high - low) // width + 3)

    def histogram(values: Any, shade: str, text: str) -> list[Any]:
        shares = np.histogram(values, edges)[0] / len(values)
        x, y = _outline(edges[:-1] + width / 2, width, shares)
        return [_style.band(axes, x, 0, y, shade), _style.line(axes, x, y, shade, text)]

    def draw(point: xr.Dataset) -> Any:
        rare = _rates(point).values.ravel()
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
