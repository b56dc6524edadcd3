"""Where the particles are: whole trajectories, the mean profile, and its Fourier modes."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from ssepld import checks, theory
from ssepld.errors import InputError
from ssepld.models.description import Geometry
from ssepld.plots import _data, _style, _theory
from ssepld.plots._paths import MOST_FRAMES, sample_paths
from ssepld.results.description import described

_REMEDY = "Record one with frame_dt, as in run(..., frame_dt=t_obs / 400)."
_MOST_SNAPSHOTS, _SNAPSHOT_PIXELS = 100, 300
_ROWS = {"states": "state", "grid": "site, row by row"}


def _centred(states: Any) -> Any:
    """Turn the ring, by the same amount at all times, to bring its densest part to the middle."""
    n_sites = states.shape[1]
    mode = states.sum(axis=0) @ np.exp(2j * np.pi * np.arange(n_sites) / n_sites)
    return np.roll(states, round((n_sites - 1) / 2 - np.angle(mode) / (2 * np.pi) * n_sites), 1)


def _recorded(result: Any, *dims: str) -> xr.Dataset:
    data = _data.record("result", result, "trajectory", *dims, remedy=_REMEDY)
    if "path" not in data.coords:
        raise InputError("result has lost its paths. Select one, and do not average over them.")
    return data


def _paths(result: xr.Dataset, geometry: Geometry, run: int, path: int) -> Any:
    chosen = _data.choose(_recorded(result, "frame")[["trajectory"]], run=run)
    if "site" not in chosen.coords:
        raise InputError("result has lost its sites. Select some, and do not average over them.")
    path = checks.integer("path", path, 0, chosen.sizes.get("path", 1) - 1)
    dims = _data.other_dims(chosen["trajectory"], "path", "frame", "site")
    return _data.frames(chosen, dims, lambda point: sample_paths(point, geometry, path))


def _trajectory(result: Any, run: int, path: int) -> tuple[xr.Dataset, dict[str, Any]]:
    """Give one trajectory, and the shades for its values."""
    data = _recorded(result, "frame", "site")
    if (np.diff(data["site"]) != 1).any():
        raise InputError("result has lost some of its sites. Keep consecutive ones.")
    chosen = _data.choose(data[["trajectory"]], run=run, path=path)
    if chosen["trajectory"].isnull().all():
        raise InputError(f"run={run} did not finish. Choose another.")
    lowest, highest = (float(limit(chosen["trajectory"])) for limit in (np.nanmin, np.nanmax))
    return chosen, {"cmap": _style.SHADES, "clim": (min(lowest, 0), max(highest, 1))}


def kymograph(result: xr.Dataset, *, run: int = 0, path: int = 0, centre: bool = False) -> Any:
    """Plot an ancestral trajectory: time across, sites upwards, and particles dark.

    If the state is real coordinates or counts of species, each is drawn as a line against time.
    Of more than six, the first three are coloured: choose with ``result.isel(site=[0, 7])``.

    Parameters
    ----------
    result
        A result of ``run`` or ``sweep`` with ``frame_dt``. Of more than 2,000 frames, an evenly
        spaced selection is drawn.
    run, path
        Which of the recorded trajectories to draw.
    centre
        Whether to turn the ring so that a cluster lies in the middle, and is not cut by the edge.

    Examples
    --------
    >>> import ssepld
    >>> result = ssepld.run(ssepld.SSEP(8), 30, n_clones=50, t_obs=20, frame_dt=1, seed=1)
    >>> kymograph(result).data["occupancy"].shape
    (8, 21)
    """
    model = described(result := _data.dataset("result", result))
    if centre and (model.kind in _ROWS or not model.has_places):
        raise InputError("centre=True turns a ring, and result is not of one. Leave it out.")
    if model.geometry and not model.has_places:
        return _paths(result, model.geometry, run, path)
    chosen, shades = _trajectory(result, run, path)
    axes = (_style.axis("time"), _style.axis("site", _ROWS.get(model.kind, "site")))

    def draw(point: xr.Dataset) -> Any:
        record = point["trajectory"].dropna("frame", how="all").dropna("site", how="all")
        if not record.size:
            raise InputError(f"run={run} did not finish at {_data.heading(point)}. Choose another.")
        record = record[:: -(-record.sizes["frame"] // MOST_FRAMES)]
        times, sites, states = record["frame"].values, record["site"].values, record.values
        if len(times) > 2 and not np.isclose(times[-1] - times[-2], times[1] - times[0]):
            times, states = times[:-1], states[:-1]  # the last frame is off the grid
        if len(times) > 2 and not np.allclose(np.diff(times), times[1] - times[0], rtol=1e-3):
            raise InputError("result has unevenly spaced frames. Select them with a slice.")
        states = (_centred(states) if centre else states).T
        half = (times[1] - times[0]) / 2 if len(times) > 1 else 0.5
        image = hv.Image(
            (times, sites, states),
            list(axes),
            "occupancy",
            bounds=(times[0] - half, sites[0] - 0.5, times[-1] + half, sites[-1] + 0.5),
            datatype=["grid"],
            rtol=1e-3,
        )
        options = _style.frame_options(_data.heading(point), tools=["hover"], **shades)
        if len(states) < 6:
            options["yticks"] = _style.ticks(sites)
        return _style.styled(image, **options)

    return _data.frames(chosen, _data.other_dims(chosen["trajectory"], "frame", "site"), draw)


def _grid_width(result: xr.Dataset, geometry: Geometry | None, width: Any) -> int:
    n_sites = result.sizes["site"]
    if "L" in result.coords and (result["L"] != n_sites).any():
        raise InputError("result lacks some of its sites, or has several L. Give one whole grid.")
    if width is None:
        if not (geometry and geometry.width):
            raise InputError(
                "result is not known to be on a square grid. Give its width, or use kymograph."
            )
        width = geometry.width
    if n_sites % (width := checks.integer("width", width)):
        raise InputError(f"width={width} does not divide the {n_sites} sites. Give one that does.")
    return width


def _grid_image(sites: Any, name: str, title: str, shades: dict[str, Any]) -> Any:
    height, width = sites.shape
    grid, edges = (
        (np.arange(width), np.arange(height), sites),
        (-0.5, -0.5, width - 0.5, height - 0.5),
    )
    axes = [_style.axis("column"), _style.axis("row")]
    image = hv.Image(grid, axes, name, bounds=edges, datatype=["grid"])
    pixels = _SNAPSHOT_PIXELS / max(sites.shape)
    options = _style.frame_options(
        title,
        frame_width=round(pixels * width),
        frame_height=round(pixels * height),
        xticks=_style.ticks(grid[0]),
        yticks=_style.ticks(grid[1]),
    )
    unsized = {"responsive": False, "height": None, "min_width": None, "invert_yaxis": True}
    return _style.styled(image, **options | unsized | shades)


def snapshots(result: xr.Dataset, *, run: int = 0, path: int = 0, width: int | None = None) -> Any:
    """Plot a trajectory in two dimensions, as frames under a slider for the time.

    Particles are dark. The slider needs no running kernel.

    Parameters
    ----------
    result
        A result of ``run`` with ``frame_dt``. Of more than 100 frames, an evenly spaced selection
        is drawn.
    run, path
        Which of the recorded trajectories to draw.
    width
        Sites in a row. The default is that of the model's `~ssepld.square_grid`.
    """
    chosen, shades = _trajectory(result, run, path)
    width = _grid_width(chosen, described(result).geometry, width)
    chosen = chosen.dropna("frame", how="all")
    chosen = chosen.isel(frame=slice(None, None, -(-chosen.sizes["frame"] // _MOST_SNAPSHOTS)))

    def draw(point: xr.Dataset) -> Any:
        title = f"{_data.heading(point)}, t = {point['time'].item():g}"
        return _grid_image(
            point["trajectory"].values.reshape(-1, width), "occupancy", title, shades
        )

    chosen = chosen.rename(frame="time")
    return _data.frames(chosen, _data.other_dims(chosen["trajectory"], "site"), draw)


def _by_site(point: xr.Dataset, geometry: Geometry) -> Any:
    """Draw the mean occupancy of sites that do not lie along a line."""
    point = point.dropna("site", subset=["profile"])
    means, title = point["profile"].values, _data.heading(point)
    if geometry.width and len(means) == point.coords.get("L", 0):
        shades = {"cmap": "Blues", "clim": (0, means.max() or 1.0), "colorbar": True}
        return _grid_image(
            means.reshape(-1, geometry.width), "density", f"{title}: density", shades
        )
    quantity = "probability" if geometry.kind == "states" else "density"
    axes = (_style.axis("site", _ROWS.get(geometry.kind, "site")), _style.axis("profile", quantity))
    layers = _style.points(axes, point["site"], means, _data.error_of(point, "profile"))
    return _style.panel(axes, layers, title, ylim=(0, None), xticks=_style.ticks(point["site"]))


def density_profile(result: xr.Dataset, *, mft: bool = False, **options: Any) -> Any:
    """Plot the mean density along an open system, or round a ring with its cluster at x = ½.

    A square grid is drawn as a map, and a chain as the probability of each state.

    Parameters
    ----------
    result
        A result that observed ``"occupancy"``, or the output of ``analysis.density_profile`` or of
        ``theory.mft_profile``.
    mft
        Whether to draw the SSEP's optimal profile as L → ∞ as well.
    **options
        Keywords of ``analysis.density_profile``.

    Examples
    --------
    >>> from ssepld.theory import mft_profile
    >>> density_profile(mft_profile([10, 30, 50])).keys()
    [10.0, 30.0, 50.0]
    """
    found = _data.analysed(result, "density_profile", "profile", **options)
    axes = (_style.axis("x", "position x"), _style.axis("profile", "density ρ(x)"))
    is_theory = "site" not in found.dims

    def draw(point: xr.Dataset) -> Any:
        geometry, layers = described(point).geometry or Geometry("line"), []
        if geometry.kind in _ROWS:
            return _by_site(point, geometry)
        if is_theory or mft:
            best = point if is_theory else theory.mft_profile(point["lam"], _theory.density(point))
            look = {"color": _style.BLUE} if is_theory else {"color": _style.GREY}
            layers.append(_style.line(axes, best["x"], best["profile"], label="MFT", **look))
        if not is_theory:
            error = _data.error_of(point, "profile")
            layers += _style.points(axes, point["x"], point["profile"], error, 0, "cloning", size=5)
        top = max(1.0, float(found["profile"].max()))
        return _style.panel(
            axes, layers, _data.heading(point), xlim=(-0.02, 1.02), ylim=(-0.03, 1.03 * top)
        )

    if mft and not is_theory:
        _theory.density(next(_data.slices(found, _data.other_dims(found["profile"], "site"))))
    return _data.frames(found, _data.other_dims(found["profile"], "site", "x"), draw)


def structure_factor(result: xr.Dataset, **options: Any) -> Any:
    """Plot ⟨|δρ_n|²⟩ against the mode number n, on logarithmic axes.

    ``result`` observed ``"occupancy"``, or is the output of ``analysis.structure_factor``, whose
    keywords are the ``options``.
    """
    found = _data.analysed(result, "structure_factor", "structure_factor", **options)
    axes = (_style.axis("mode", "mode n"), _style.axis("power", "structure factor ⟨|δρₙ|²⟩"))

    def draw(point: xr.Dataset) -> Any:
        point = point.isel(mode=point["mode"].values > 0)
        values, error = point["structure_factor"], _data.error_of(point, "structure_factor")
        layers = _style.points(axes, point["mode"], values, error)
        modes = point["mode"].values  # ticks at the first, second, fourth, eighth … of them
        ticks = _style.ticks(modes[2 ** np.arange(len(modes).bit_length()) - 1])
        return _style.panel(axes, layers, _data.heading(point), logx=True, logy=True, xticks=ticks)

    return _data.frames(found, _data.other_dims(found["structure_factor"], "mode"), draw)
