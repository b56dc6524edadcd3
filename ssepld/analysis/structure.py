"""What the configurations of a lattice look like under the bias, in the plateau."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.analysis.frame import each_point, require_runs
from ssepld.analysis.jackknife import estimate
from ssepld.analysis.point import Point
from ssepld.analysis.relaxation import Plateau, find_plateau
from ssepld.errors import InputError, NotRecordedError, SsepldWarning
from ssepld.models.base import Floats
from ssepld.results.description import described

_MOST_VALUES = 4_000_000  # in one run; lines have mostly merged, so that more would add little

_NAMES = {
    "structure_factor": "structure factor ⟨|δρₙ|²⟩",
    "mode": "Fourier mode n",
    "profile": "density, centred on the cluster",
    "x": "position x",
}


def _require_sites(result: xr.Dataset) -> str:
    """Give the kind of geometry, and refuse one whose entries are not places to occupy."""
    if not (model := described(result)).has_places:
        raise InputError(
            f"result is of a model whose state is {model.kind}, so it has no density in space. Use "
            "distributions or transients for an observable, or plots.kymograph for its paths."
        )
    return model.kind


def _has_configurations(point: Point) -> bool:
    return "occupancy" in point.data or "trajectory" in point.data


def _average(point: Point, flat: Plateau, function: Callable[[Floats], Floats]) -> Floats:
    """Give replicates of the mean of a function of the sites, which are the last axis."""
    if point.data.sizes.get("site", 0) < 2:
        raise InputError("result has fewer than two sites. Give a run of a lattice model.")
    point.require_all_sites()
    if "occupancy" in point.data:
        most = max(1, _MOST_VALUES // (len(flat.at) * point.data.sizes["site"]))
        sites = point.lines("occupancy", flat.at, most)
    else:
        frames = point.present("trajectory_total", "frame")
        times = point.data["frame"].values[frames]
        inside = frames[(times >= flat.burn_in) & (times <= point.t_obs - flat.burn_in)]
        if not len(inside):
            raise NotRecordedError("result has no frame in the plateau. Run with a lower frame_dt.")
        paths = point.present("trajectory_total", "path")
        sites = point.read("trajectory", path=paths, frame=inside)
    real = np.isfinite(sites[0, 0, 0])
    return flat.mean(np.array([function(run[..., real]).mean(axis=0) for run in sites]))


def _squared_modes(sites: Floats) -> Floats:
    return np.abs(np.fft.rfft(sites.astype(float))[..., 1:]) ** 2 / sites.shape[-1]


def _centred(sites: Floats) -> Floats:
    size = sites.shape[-1]
    places = np.arange(size)
    centre = np.angle(sites @ np.exp(2j * np.pi * places / size)) * size / (2 * np.pi)
    # A centre halfway between two sites goes left and right in turn, to keep the symmetry.
    nudge = 1e-6 * (-1) ** np.arange(centre.shape[-1])
    shift = np.rint(centre - size / 2 + nudge).astype(int)
    return np.take_along_axis(sites, (places + shift[..., None]) % size, axis=-1)


def structure_factor(result: xr.Dataset, *, burn_in: float | None = None) -> xr.Dataset:
    """Give ⟨|δρₙ|²⟩ in the plateau, where δρₙ = Σⱼ nⱼ·exp(−2πi·nj/L)/√L.

    Parameters
    ----------
    result
        With ``observe="occupancy"`` or ``frame_dt=``, it gives every mode from 1 to L/2. Otherwise
        it gives those that a built-in model recorded, as ``"rho1"``, ``"rho2"``, ...
    burn_in
        The time to drop at each end, as in :func:`plateau`.

    Returns
    -------
    xarray.Dataset
        ``structure_factor`` and its ``_err``, over ``mode``.

    Examples
    --------
    >>> from ssepld import SSEP, run
    >>> result = run(SSEP(L=8), lam=0, n_clones=100, t_obs=500, observe="occupancy", seed=1)
    >>> structure_factor(result).structure_factor.values.round(1)
    array([0.3, 0.3, 0.3, 0.3])
    """

    def analyse(point: Point) -> xr.Dataset:
        own = point.data if point.model.built_in else ()  # a user's rho1 may be anything
        names = [str(name) for name in own if re.fullmatch("rho[1-9][0-9]*", str(name))]
        if not (names or _has_configurations(point)):
            raise NotRecordedError("result has no densities. Run it with observe='occupancy'.")
        flat = find_plateau(point, burn_in)
        if _has_configurations(point):
            means = _average(point, flat, _squared_modes)
            modes = list(range(1, means.shape[1] + 1))
        else:
            modes = sorted(int(name[3:]) for name in names)
            series = [point.lines(f"rho{n}", flat.at).mean(axis=1, dtype=float) for n in modes]
            means = flat.mean(np.stack(series, axis=-1))
        return xr.Dataset(estimate("structure_factor", means, "mode"), {"mode": modes})

    kind = _require_sites(result := require_runs(result))
    if kind in ("grid", "states"):
        raise InputError(
            f"result has {'sites on a grid' if kind == 'grid' else 'states'}, which do not lie "
            "along a line, so it has no such modes. Use density_profile, or observe a mode that "
            "you define."
        )
    if kind == "network":
        checks.warn(
            "The modes follow the numbers of the sites. They mean nothing unless the model's "
            "neighbours join the sites in that order.",
            SsepldWarning,
        )
    return each_point("structure_factor", result, analyse, _NAMES)


def _is_turned(kind: str, centre: bool | None) -> bool:
    if centre is None and not kind:
        raise InputError(
            "result no longer says whether its sites form a ring. Give centre=True or centre=False."
        )
    turned = kind == "ring" if centre is None else checks.flag("centre", centre)
    if turned and kind in ("grid", "states"):
        raise InputError("centre=True turns a ring, and result is not of one. Leave it out.")
    return turned


def density_profile(
    result: xr.Dataset, *, burn_in: float | None = None, centre: bool | None = None
) -> xr.Dataset:
    """Give the mean density in the plateau. A ring is first turned to put its cluster at x = ½.

    The centre of a cluster is the phase of δρ₁. Centring also lines up chance fluctuations, so
    even a uniform state shows a bump, of height about 1/√L.

    Parameters
    ----------
    result
        A result with ``observe="occupancy"`` or ``frame_dt=``.
    burn_in
        The time to drop at each end, as in :func:`plateau`.
    centre
        Whether to turn the ring. The default is to, if the model's sites form one.

    Returns
    -------
    xarray.Dataset
        ``profile`` and its ``_err`` over ``site``, with the coordinate ``x`` = site/L. Uncentred,
        ``x`` = (site + 1)/(L + 1), which puts the reservoirs at 0 and 1.

    Examples
    --------
    >>> from ssepld import SSEP, run
    >>> result = run(SSEP(L=12), lam=50, n_clones=200, t_obs=500, observe="occupancy", seed=1)
    >>> density_profile(result).profile.sel(site=[0, 6]).values.round()
    array([0., 1.])
    """

    def analyse(point: Point) -> xr.Dataset:
        if not _has_configurations(point):
            raise NotRecordedError("result has no densities. Run it with observe='occupancy'.")
        means = _average(point, find_plateau(point, burn_in), _centred if turned else np.asarray)
        sites = np.arange(means.shape[1])
        x = sites / len(sites) if turned else (sites + 1) / (len(sites) + 1)
        return xr.Dataset(estimate("profile", means, "site"), {"site": sites, "x": ("site", x)})

    turned = _is_turned(_require_sites(result := require_runs(result)), centre)
    names = _NAMES if turned else _NAMES | {"profile": "density"}
    return each_point("density_profile", result, analyse, names)
