"""How biased trajectories depend on time: transients at their ends, and memory in between."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.plots import _data, _style

_MOST_POINTS = 1500


def _noisy_line(
    axes: _style.Axes, point: xr.Dataset, name: str, index: int, label: str
) -> list[Any]:
    """Draw a long series inside a band of one standard error."""
    point = point.isel({point[name].dims[0]: np.isfinite(point[name].values)})
    every = slice(None, None, -max(1, -(-point[name].size // _MOST_POINTS)))  # keeps the last
    x, y, error = (
        values.values[every][::-1]
        for values in (point[axes[0].name], point[name], _data.error_of(point, name))
    )
    shade = _style.colour(index)
    return [
        _style.band(axes, x, y - error, y + error, shade),
        _style.line(axes, x, y, shade, label, line_width=1.5),
    ]


def transients(
    result: xr.Dataset, observable: str | None = None, *, last: float | None = None, **options: Any
) -> Any:
    """Plot the biased mean ⟨F_t⟩_s against time, with its plateau and the fitted transients.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep``, or the output of ``analysis.transients``.
    observable
        A recorded observable. The default is the increment, ``"hops"`` for the SSEP.
    last
        If given, show only this much of the end, against the time left, t_obs − t.
    **options
        Keywords of ``analysis.transients``.

    Examples
    --------
    >>> import ssepld
    >>> result = ssepld.run(ssepld.SSEP(8), 30, n_clones=200, t_obs=100, dt=1, n_runs=4, seed=1)
    >>> [layer.label for layer in transients(result, "rho1") if layer.label]
    ['cloning', 'fit', 'plateau']
    """
    found = _data.analysed(result, "transients", "time_left", observable, **options)
    reach = np.inf if last is None else checks.positive("last", last)
    axes = (
        _style.axis("time") if last is None else _style.axis("time_left", "time left"),
        _style.axis("mean", f"⟨{found.attrs['observable_long_name']}⟩"),
    )

    def draw(point: xr.Dataset) -> Any:
        point = point.isel(time=(point["time_left"] <= reach).values & np.isfinite(point["mean"]))
        x, level = point[axes[0].name].values, [float(point["plateau"])] * 2
        fit = _noisy_line(axes, point[["fit"]], "fit", 1, "fit")[1]
        ends = [x.min(), x.max()] if x.size else [0, 0]
        layers = [
            *_noisy_line(axes, point, "mean", 0, "cloning"),
            _style.styled(fit, line_width=2),
            _style.line(axes, ends, level, _style.INK, "plateau", line_dash="dashed", line_width=1),
        ]
        tau = float(point["tau_transient"].fillna(point["tau"]))  # that of the fit, if there is one
        title = _data.heading(point) + (f": τ ≈ {tau:.3g}" if np.isfinite(tau) else "")
        return _style.panel(axes, layers, title)

    return _data.frames(found, _data.other_dims(found["mean"], "time"), draw)


def autocorrelation(
    result: xr.Dataset,
    observable: str | Sequence[str] | None = None,
    *,
    max_delay: float | None = None,
    **options: Any,
) -> Any:
    """Plot the normalised autocorrelation C_F(t, t′) against the delay t′ − t.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep``, or the output of ``analysis.autocorrelation``.
    observable
        A recorded observable, or a list of them. The default is the increment.
    max_delay
        The longest delay to show.
    **options
        Keywords of ``analysis.autocorrelation``.

    Examples
    --------
    >>> import ssepld
    >>> result = ssepld.run(ssepld.SSEP(8), 30, n_clones=200, t_obs=100, dt=1, n_runs=4, seed=1)
    >>> [layer.label for layer in autocorrelation(result, ["hops", "rho1"]) if layer.label]
    ['hops in one interval', '|δρ₁|²']
    """
    names = checks.each("observable", observable, lambda _, name: name)
    found = [_data.analysed(result, "autocorrelation", "correlation", n, **options) for n in names]
    reach = np.inf if max_delay is None else checks.positive("max_delay", max_delay)
    axes = (_style.axis("delay", "delay t′ − t"), _style.axis("correlation", "autocorrelation C"))
    dims = _data.other_dims(found[0]["correlation"], "delay")

    def draw(point: xr.Dataset) -> Any:
        layers = []
        for index, data in enumerate(found):
            part = data.sel({dim: point[dim].item() for dim in dims})
            part = part.isel(delay=np.abs(part["delay"].values) <= reach)
            label = data.attrs["observable_long_name"]
            layers += _noisy_line(axes, part, "correlation", index, label)
        return _style.panel(axes, layers, _data.heading(point))

    return _data.frames(found[0], dims, draw)
