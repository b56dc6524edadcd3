"""What running on many ranks costs: who sends clones to whom, and how the time scales."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from bokeh.palettes import interp_palette

from ssepld import checks
from ssepld.errors import InputError, NotRecordedError
from ssepld.plots import _data, _style


def communication(result: xr.Dataset, quantity: str | None = None, *, run: int = 0) -> Any:
    """Plot what each rank sent to each other rank. The diagonal, which is not sent, is blank.

    Parameters
    ----------
    result
        A result of one population spread over a cluster, or any dataset with a variable over the
        dimensions ``rank`` and ``to_rank``.
    quantity
        That variable. The default is the one that counts clones.
    run
        Which run to draw.

    Examples
    --------
    >>> sent = xr.Dataset({"clones_sent": (("rank", "to_rank"), [[90, 4], [6, 88]])})
    >>> communication(sent).range("clones_sent")
    (np.float64(4.0), np.float64(6.0))
    """
    result = _data.dataset("result", result)
    variables = result.data_vars
    pairs = [str(name) for name, item in variables.items() if {"rank", "to_rank"} <= {*item.dims}]
    if not pairs:
        raise NotRecordedError(
            "result has no record of communication. Run one population on a cluster, with cluster=."
        )
    usual = next((name for name in pairs if "clones" in name), pairs[0])
    name = checks.choice("quantity", quantity or usual, pairs)
    chosen = _data.choose(result[[name]], run=run)
    dims = _data.other_dims(chosen[name], "rank", "to_rank")
    label = result[name].attrs.get("long_name", name.replace("_", " "))

    def draw(point: xr.Dataset) -> Any:
        matrix = point[name].dropna("rank", how="all").dropna("to_rank", how="all")
        sent = matrix.transpose("rank", "to_rank").values.astype(float)
        np.fill_diagonal(sent, np.nan)
        ranks, edge = np.arange(len(sent)), len(sent) - 0.5
        axes = [_style.axis("to_rank", "receiving rank"), _style.axis("rank", "sending rank")]
        image = hv.Image(
            (ranks, ranks, sent),
            axes,
            _style.axis(name, label),
            bounds=(-0.5, -0.5, edge, edge),
            datatype=["grid"],
        )
        ticks = _style.ticks(ranks)
        options = _style.frame_options(
            ": ".join(filter(None, [_data.describe(point, dims), label])),
            cmap=list(interp_palette(tuple(_style.SHADES), 64)),
            clim=(0, np.nanmax(sent, initial=1)),
            max_width=440,
        )
        return _style.styled(
            image, colorbar=True, clabel="", tools=["hover"], xticks=ticks, yticks=ticks, **options
        )

    return _data.frames(chosen, dims, draw)


def scaling(
    data: _data.Datasets,
    quantity: str = "efficiency",
    *,
    over: str = "ranks",
    logy: bool = False,
) -> Any:
    """Plot an efficiency, a time or a count against the number of ranks or threads.

    Parameters
    ----------
    data
        A dataset with ``quantity`` along ``over``, or a dict that labels several. Any other
        dimension gives a series for each value. If it has a boolean ``projected``, those values are
        drawn as hollow points on a dashed line, since they were not measured.
    quantity
        The variable to plot. Its ``long_name`` labels the axis.
    over
        The dimension along the logarithmic horizontal axis.
    logy
        Whether the vertical axis is logarithmic too.

    Examples
    --------
    >>> times = xr.Dataset({"seconds": ("ranks", [8.0, 4.2, 2.3])}, {"ranks": [1, 2, 4]})
    >>> len(scaling(times, "seconds").values()[-1])
    3
    """
    sets = _data.labelled("data", data)
    for item in sets.values():
        checks.choice("quantity", quantity, map(str, item.data_vars))
        checks.choice("over", over, map(str, item[quantity].dims))
        if not np.issubdtype(item[over].dtype, np.number) or (item[over] <= 0).any():
            raise InputError(f"over={over!r} is not a count. Give it coordinates above 0.")
    first = next(iter(sets.values()))
    axes = tuple(_style.axis(n, first[n].attrs.get("long_name")) for n in (over, quantity))
    layers, counts = [], set[float]()
    for index, (label, part) in enumerate(_data.series(sets, quantity, over)):
        part = part.sortby(over).dropna(over, subset=[quantity])
        x, y, error = (
            part[over].values,
            part[quantity].values,
            _data.error_of(part, quantity).values,
        )
        guessed = np.broadcast_to(part.get("projected", False), x.shape).astype(bool)
        real, shade = ~guessed, _style.colour(index)
        counts.update(x.tolist())
        if guessed.any():
            hollow = {"fill_color": "white"}
            layers.append(_style.line(axes, x, y, shade, "projected", line_dash="dashed", tools=[]))
            text = "" if real.any() else label
            layers += _style.points(axes, x[guessed], y[guessed], np.nan, index, text, **hollow)
        if real.any():
            layers.append(_style.line(axes, x[real], y[real], shade, tools=[]))
            layers += _style.points(axes, x[real], y[real], error[real], index, label)
    ticks = _style.ticks(list(counts), 12)
    limits: dict[str, Any] = {} if logy else {"ylim": (0, None)}
    return _style.panel(axes, layers, logx=True, logy=logy, xticks=ticks, **limits)
