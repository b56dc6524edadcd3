"""Curves along the bias: the free energy, its derivatives, and the rate function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ssepld import analysis
from ssepld.errors import InputError
from ssepld.plots import _data, _scans, _style, _theory
from ssepld.results.description import described, usual_name
from ssepld.results.tidying import require_one_model

_SSEP_ONLY = ("phi", "k", "chi", "susceptibility")
_THEORIES = ("exact", "mft", "exact_distributions")

#: Gives the x and y of a theory's curve, for the model of one series.
Trace = Callable[[xr.Dataset], tuple[Any, Any]]


def measured(data: xr.Dataset, quantity: str) -> xr.Dataset:
    """Give a dataset that holds ``quantity`` and its error, with the runs averaged."""
    known = described(data)
    is_chi = known.is_diffusive and quantity == "chi"
    plain = "variance_rate" if is_chi else known.scalings.get(quantity, quantity)
    if "run" not in data.dims and "line" not in data.dims:
        data = _theory.with_chi(data, data)
        if data.attrs.get("observable") == quantity and "plateau" in data:
            level = data[["plateau", "plateau_err", *{"model_id"} & {*data}]]
            return level.rename(plateau=quantity, plateau_err=f"{quantity}_err")
    elif plain in ("psi", "mean_rate"):
        data = analysis.summary(data)
    elif plain == "variance_rate":
        data = analysis.susceptibility(data)
    elif f"{quantity}_living" in data or quantity not in _SSEP_ONLY:
        return measured(analysis.transients(data, quantity), quantity)
    remedy = "phi, k, chi and susceptibility are the SSEP's; every model has psi and mean_rate."
    return _data.dataset("data", data, quantity, remedy=remedy)


def shared_name(sets: dict[str, xr.Dataset], quantity: str) -> str:
    """Give the scaled version of a quantity, if all the datasets' models have the same."""
    names = {usual_name(data, quantity) for data in sets.values()}
    return names.pop() if len(names) == 1 else quantity


def default_quantity(sets: dict[str, xr.Dataset], quantity: Any) -> str:
    if quantity is None:
        return shared_name(sets, "mean_rate")
    if not isinstance(quantity, str):
        raise InputError(f"quantity={quantity!r} is not a name. Give one name, such as 'k'.")
    return quantity


def _along_bias(data: xr.Dataset) -> xr.Dataset:
    """Make the bias a sorted dimension called ``bias``."""
    name = _data.bias_name(data)
    _data.dataset("data", data, name, remedy="Give a result of run, estimate, exact or mft.")
    given = next((dim for dim in (name, "s") if dim in data.dims), None)
    if given is None:
        return data.expand_dims("bias")
    require_one_model(data, given)
    return data.sortby(given).rename_dims({given: "bias"})


def _series(sets: dict[str, xr.Dataset], y: str, x: str) -> list[tuple[str, xr.Dataset]]:
    """Give each curve with its label. A scan's is without the biases that only other sizes have."""
    return [
        (label, part.dropna("bias", subset=[y, x]) if _scans.is_scan(part) else part)
        for label, part in _data.series(sets, y, "bias")
    ]


def _fine_grid(sets: dict[str, xr.Dataset], name: str) -> Any:
    values = np.concatenate([np.ravel(data[name]) for data in sets.values()])
    low, high = np.nanmin(values), np.nanmax(values)
    if low == high:
        low, high = min(low, 0), max(high, 0) + (high == 0)
    return np.linspace(low, high, 121)


def _draw(
    axes: _style.Axes,
    series: list[tuple[str, xr.Dataset]],
    trace: Callable[[xr.Dataset], tuple[Any, Any, Any]],
    exact: Trace | None,
    mft: Trace | None,
) -> list[Any]:
    """Draw each series as points, or as a line if it is a theory, over the requested theories."""
    marks, models = [], dict[tuple[Any, ...], tuple[int, xr.Dataset]]()
    for index, (label, part) in enumerate(series):
        x, y, error = trace(part)
        kind = part.attrs.get("kind")
        if kind in _THEORIES:
            dash = "dashed" if kind == "mft" else "solid"
            label = label or ("MFT" if kind == "mft" else "exact")
            marks.append(_style.line(axes, x, y, _style.colour(index), label, line_dash=dash))
        elif kind == "scan":
            marks += _scans.joined_points(axes, x, y, error, index, label or "scan")
        else:
            marks += _style.points(axes, x, y, error, index, label or "cloning")
        models.setdefault(_theory.model_key(part), (index, part))
    under, seen = [], list[Any]()
    for index, part in models.values():
        if exact:
            shade = _style.colour(index) if len(models) > 1 else _style.SLATE
            under.append(_style.line(axes, *exact(part), shade, "exact", line_width=1.5))
        if mft:
            x, y = mft(part)
            if not any(np.array_equal(y, earlier) for earlier in seen):
                seen.append(y)
                under.append(_style.line(axes, x, y, _style.GREY, "MFT", line_dash="dashed"))
    return under + marks


def curve(
    data: _data.Datasets,
    quantity: str | None = None,
    *,
    exact: bool | xr.Dataset = False,
    mft: bool | xr.Dataset = False,
    slider: str | None = None,
) -> Any:
    """Plot a quantity against the bias, with its error bars, and for the SSEP mark λ_c.

    Parameters
    ----------
    data
        A result of ``run``, ``sweep``, ``estimate`` or an analysis, drawn as points, or of
        ``exact`` or ``mft``, drawn as a line. A dict of them is drawn with its keys as labels.
        A result of ``scan`` is drawn as joined points, with each peak marked. If its biases are not
        negative and its peaks lie close to 0, the axis is logarithmic, and leaves out 0 itself.
    quantity
        ``"phi"``, ``"k"``, ``"chi"``, ``"susceptibility"`` (𝒳), ``"psi"``, ``"mean_rate"``,
        ``"variance_rate"``, or a recorded observable such as ``"rho1"``, for its plateau.
        The default is ``"k"`` for the SSEP, and otherwise ``"mean_rate"``.
    exact, mft
        True to draw a built-in model's exact curve, or the SSEP's as L → ∞. Or a dataset of the
        curve. Where each solve takes seconds, the exact curve has 11 points.
    slider
        A dimension to put on a slider. Every other one gives a series for each value.

    Examples
    --------
    >>> import ssepld
    >>> result = ssepld.run(ssepld.SSEP(8), [0, 20], n_clones=50, t_obs=20, n_runs=2, seed=1)
    >>> [layer.label for layer in curve(result, "k", exact=True) if layer.label]
    ['λ_c', 'exact', 'cloning']
    """
    given = _data.labelled("data", data)
    name = default_quantity(given, quantity)
    show_exact, show_mft = _theory.wanted("exact", exact), _theory.wanted("mft", mft)
    sets = {label: _along_bias(measured(item, name)) for label, item in given.items()}
    first = next(iter(sets.values()))
    bias = shared_name(sets, "s")
    is_observable = first.attrs.get("observable") == name
    title = f"⟨{first.attrs['observable_long_name']}⟩" if is_observable else None
    axes, grid = (_style.axis(bias), _style.axis(name, title)), _fine_grid(sets, bias)

    def exact_trace(part: xr.Dataset) -> tuple[Any, Any]:
        biases = _theory.affordable(part, grid[:: 4 if is_observable else 1], part[bias])
        answer = _theory.exact_answer(exact, part, name, (bias, biases))
        return answer[bias], answer[name]

    def mft_trace(part: xr.Dataset) -> tuple[Any, Any]:
        edge = _theory.critical_bias(part) or np.inf  # 𝒳 jumps there
        sides = [x for x in (edge, edge * (1 + 1e-6)) if grid[0] < x < grid[-1]]
        answer = _theory.mft_answer(mft, part, name, np.union1d(grid, sides))
        return answer["lam"], answer[name]

    def draw(present: dict[str, xr.Dataset], place: dict[str, Any]) -> Any:
        series = _series(present, name, bias)
        scales = _scans.scales([part for _, part in series], bias, name)
        if scales:
            series = [(label, part.isel(bias=part[bias].values > 0)) for label, part in series]
        layers = _draw(
            axes,
            series,
            lambda part: (part[bias], part[name], _data.error_of(part, name)),
            exact_trace if show_exact else None,
            mft_trace if show_mft else None,
        )
        edges = {_theory.critical_bias(part) for _, part in series} if bias == "lam" else set()
        if marked := sorted(x for x in edges if x and grid[0] <= x <= grid[-1]):
            layers.insert(0, _style.rule(axes[0], marked, "λ_c"))
        layers += _scans.peaks(axes, [part for _, part in series], bias, name)
        return _style.panel(axes, layers, _data.describe(series[0][1], list(place)), **scales)

    return _data.with_slider(sets, slider, _data.other_dims(first[name], "bias"), draw)


def rate_function(
    data: _data.Datasets,
    *,
    exact: bool | xr.Dataset = False,
    mft: bool | xr.Dataset = False,
    slider: str | None = None,
) -> Any:
    """Plot the rate function, the Legendre transform of ψ, over the range that the data support.

    For the SSEP it is scaled as φ is, and plotted against k. The arguments are those of
    :func:`curve`; ``data`` may also be the output of ``analysis.rate_function``.

    Examples
    --------
    >>> import ssepld
    >>> rate_function(ssepld.exact(ssepld.SSEP(8), lam=[0, 10, 20])).values()[-1].label
    'exact'
    """
    show_exact, show_mft = _theory.wanted("exact", exact), _theory.wanted("mft", mft)
    sets = {}
    for label, item in _data.labelled("data", data).items():
        done = any(
            _data.is_output(item, name) for name in ("rate_function", "scaled_rate_function")
        )
        transform = item if done else analysis.rate_function(item)
        sets[label] = _along_bias(transform).assign_attrs(kind=item.attrs.get("kind", ""))
    scaled = shared_name(sets, "mean_rate") == "k" and shared_name(sets, "s") == "lam"
    x, y = ("k", "scaled_rate_function") if scaled else ("mean_rate", "rate_function")
    axes = (
        _style.axis(x, None if scaled else "observable per unit time a"),
        _style.axis(y, "scaled rate function L·I(k)" if scaled else "rate function I(a)"),
    )
    grid = _fine_grid(sets, bias := "lam" if scaled else "s")

    def trace(part: xr.Dataset) -> tuple[Any, Any, Any]:
        return part[x], part[y].where(part["supported"].astype(bool)), _data.error_of(part, y)

    def exact_trace(part: xr.Dataset) -> tuple[Any, Any]:
        biases = bias, _theory.affordable(part, grid, part[bias])
        return trace(analysis.rate_function(_theory.exact_answer(exact, part, "psi", biases)))[:2]

    def mft_trace(part: xr.Dataset) -> tuple[Any, Any]:
        return trace(analysis.rate_function(_theory.mft_answer(mft, part, "phi", grid)))[:2]

    def draw(present: dict[str, xr.Dataset], place: dict[str, Any]) -> Any:
        series = _series(present, y, x)
        theories = (exact_trace if show_exact else None, mft_trace if show_mft else None)
        layers = _draw(axes, series, trace, *theories)
        return _style.panel(axes, layers, _data.describe(series[0][1], list(place)))

    first = next(iter(sets.values()))
    return _data.with_slider(sets, slider, _data.other_dims(first[y], "bias"), draw)
