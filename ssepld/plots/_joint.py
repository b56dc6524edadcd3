"""Results with biases by counter: a map over two of them, or a curve over one."""

from __future__ import annotations

import itertools
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from ssepld import analysis, checks
from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.names import COUNTER_DIMS, bias_on
from ssepld.plots import _data, _style
from ssepld.results.description import joint_biases

#: Pixels of the shading along each axis. Between the points it is linear, as the contours are.
_PIXELS = 120
#: Contours, at most, and the points up to which each is marked.
_LEVELS, _MOST_MARKED = 12, 60
#: Half the height of a contour's label, and half the width of a letter, as shares of the frame.
_HALF_HEIGHT, _HALF_LETTER = 0.035, 0.011
#: Light enough throughout for dark lines and labels.
_SHADES = ("#F6F8FA", "#C5DCEC", "#7FB5D8", "#4F9BCB")
_TITLES = {
    "psi": "free energy ψ",
    "mean_rate": "mean of A per unit time",
    "variance_rate": "variance of A per unit time",
}


def joint(result: xr.Dataset, quantity: str | tuple[str, str] = "psi") -> Any:
    """Draw a map over two joint biases, with contours, or a curve over one.

    Parameters
    ----------
    result
        A result of ``exact``, ``estimate``, ``run`` or ``sweep`` whose ``s`` was a dictionary.
        Its first two lists are the axes, and any other dimension is a slider. Runs are averaged.
    quantity
        ``"psi"`` or another variable, a counter for its mean, or two for their covariance.

    Examples
    --------
    >>> import ssepld
    >>> chain = ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1])
    >>> grid = ssepld.exact(chain, s={"A": [-1, 0, 1], "activity": [-0.5, 0, 0.5]})
    >>> plot = joint(grid) + joint(grid, "activity")
    """
    data = _data.dataset("result", result, "psi")
    data = analysis.summary(data) if "run" in data.dims else data
    biases = [str(dim) for dim in data["psi"].dims if dim in joint_biases(data)]
    biases = [dim for dim in biases if data.sizes[dim] > 1][:2]
    if not biases:
        raise InputError(
            "result does not range over biases by counter. Give s one or two lists, as in "
            "s={'A': [-1, 0, 1], 'activity': [0, 0.5]}."
        )
    name, place, title = _chosen(data, quantity)
    values, errors = (each.sel(place) for each in (data[name], _data.error_of(data, name)))
    if not np.isfinite(values).any():
        reason = values.attrs.get("withheld", "Choose another quantity.")
        raise InputError(f"quantity={quantity!r} has no finite value in result. {reason}")
    shown = xr.Dataset({"value": values, "error": errors}, attrs=data.attrs).sortby(biases)
    draw = _map if len(biases) == 2 else _curve
    sliders = _data.other_dims(values, *biases)
    return _data.frames(shown, sliders, lambda part: draw(part.transpose(*biases), title))


def _chosen(data: xr.Dataset, quantity: Any) -> tuple[str, dict[str, str], str]:
    """Give the variable, the counters to select from it, and a title."""
    counters = data["counter"].values.tolist() if "counter" in data.dims else []

    def counter(name: Any) -> str:
        return (
            counters[0] if name == "A" and counters else checks.choice("quantity", name, counters)
        )

    if isinstance(quantity, tuple | list) and len(quantity) == 2 and "counter_covariance" in data:
        one, other = pair = list(map(counter, quantity))
        title = f"variance of {one}" if one == other else f"covariance of {one} and {other}"
        place = dict(zip(COUNTER_DIMS, pair, strict=True))
        return "counter_covariance", place, f"{title} per unit time"
    dims = {*data["psi"].dims}
    plain = [str(n) for n, each in data.items() if {*each.dims} == dims and n != "model_id"]
    name = checks.choice(
        "quantity", quantity, dict.fromkeys([*plain, *counters, *["A"] * bool(counters)])
    )
    if name in plain:
        return name, {}, _TITLES.get(name, name)
    return "counter_rate", {"counter": counter(name)}, f"mean {counter(name)} per unit time"


def _axis(bias: Any) -> hv.Dimension:
    return _style.axis(bias, f"bias on {bias.removeprefix(bias_on(''))}")


def _curve(part: xr.Dataset, title: str) -> Any:
    (bias,) = part["value"].dims
    axes, x, y = (_axis(bias), _style.axis("value", title)), part[bias], part["value"]
    if part.attrs.get("kind") == "exact":
        return _style.panel(axes, [_style.line(axes, x, y, _style.BLUE)])
    return _style.panel(axes, _style.points(axes, x, y, part["error"]))


def _map(part: xr.Dataset, title: str) -> Any:
    from matplotlib.colors import LinearSegmentedColormap, to_hex
    from scipy.interpolate import RegularGridInterpolator

    values = part["value"]
    x, y = map(_axis, names := values.dims)
    places = [values[name].values.astype(float) for name in names]
    heights = np.where(np.isfinite(values), values, np.nan)
    low, high = np.array([each[[0, -1]] for each in places]).T
    centres = low + (np.arange(_PIXELS)[:, None] + 0.5) / _PIXELS * (high - low)
    shading = RegularGridInterpolator(places, heights)(tuple(np.meshgrid(*centres.T)))
    ramp = LinearSegmentedColormap.from_list("", _SHADES)(np.linspace(0, 1, 64))
    image = hv.Image(
        (*centres.T, shading), [x, y], hv.Dimension("value", label=title), datatype=["grid"]
    )
    layers = [_style.styled(image, cmap=list(map(to_hex, ramp)), colorbar=True, tools=["hover"])]
    if heights.size <= _MOST_MARKED:
        dots = hv.Scatter(tuple(each.ravel() for each in np.meshgrid(*places)), x, y)
        layers.append(_style.styled(dots, color=_style.SLATE, size=2))
    layers += _contours((x, y), places, heights)
    limits = {"xlim": (low[0], high[0]), "ylim": (low[1], high[1])}
    return _style.panel((x, y), layers, title, show_grid=False, padding=0, **limits)


def _contours(axes: _style.Axes, places: list[Floats], heights: Floats) -> list[Any]:
    from contourpy import contour_generator
    from matplotlib.ticker import MaxNLocator

    if np.isnan(heights).all():
        return []
    least, most = np.nanmin(heights), np.nanmax(heights)
    if most - least <= 1e-12 * max(abs(least), abs(most)):  # contours would follow rounding
        return []
    low, high = np.array([each[[0, -1]] for each in places]).T
    known = np.ma.masked_invalid(heights.T)
    tracer: Any = contour_generator(places[0], places[1], known, line_type="Separate")
    layers, taken = [], list[Floats]()
    for level in MaxNLocator(_LEVELS, steps=[1, 2, 5, 10]).tick_values(least, most):
        for path in tracer.lines(level) if least < level < most else ():
            text = f"{level + 0.0:.6g}".replace("-", "−")
            pairs = itertools.pairwise((path - low) / (high - low))
            dense = np.concatenate([np.linspace(*ends, 2 + _PIXELS // len(path)) for ends in pairs])
            box = np.array([_HALF_LETTER * (len(text) + 1), _HALF_HEIGHT])
            if (at := _place_for_label(dense, box, taken)) is not None:
                taken.append(at)
                dense[(np.abs(dense - at) < box).all(axis=1)] = np.nan
                label = hv.Text(*(low + at * (high - low)), text, fontsize=9, kdims=list(axes))
                layers.append(_style.styled(label, text_color=_style.INK))
            x, y = (low + dense * (high - low)).T
            layers.append(_style.line(axes, x, y, _style.SLATE, line_width=0.9, tools=[]))
    return layers


def _place_for_label(path: Floats, box: Floats, taken: list[Floats]) -> Floats | None:
    """Choose the point of a contour, in a unit frame, with the most room. A stub gets none."""
    room = (np.minimum(path, 1 - path) / box).min(axis=1)
    for other in taken:
        room = np.minimum(room, (np.abs(path - other) / box).max(axis=1) / 2)
    return path[room.argmax()].copy() if room.max() > 1 else None
