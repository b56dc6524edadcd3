"""h and the cumulants of a diffusion.

A grid loses the paths that reach its edges, so its h falls towards them for no reason of the
model's, and where h is tiny it may be mere rounding. So it is solved for on two grids that share
their nodes and differ in their extent, and is believed where the two agree on the slope of ln h.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import linalg

from ssepld.compiled.blas import one_thread
from ssepld.errors import SolverError
from ssepld.models.base import Floats, Rows, Runaway
from ssepld.models.diffusing import Diffusing
from ssepld.models.diffusion.features.ideal import Knots, gaussian_steering, spline_steering
from ssepld.models.driven.drive import Drive, Quality, evenly_drawn, tallied
from ssepld.models.functions.on_rows import probe_states
from ssepld.models.steerable import FittedSteering
from ssepld.theory import perturbation
from ssepld.theory.diffusions import grid, riccati
from ssepld.theory.diffusions.stencils import REACH, Axis, nodes_of

#: By the number of axes: the shares of its length that the two grids add at each end of the one
#: that sufficed for ψ. If they cannot be solved, as where a function fails, the next two are tried.
_EXTENTS = {1: [(0.5, 0.75), (0.0, 0.2), (-0.05, 0.0)], 2: [(0.12, 0.2), (-0.05, 0.0)]}
#: Slopes of ln h agree if they differ by this share of themselves, or of one in the grid's length.
_AGREEING = 2e-3
#: The share of p_ave that may lie where they do not.
_UNCOVERED = 1e-3
#: States that are drawn from p_ave.
_DRAWN = 16_384
#: The weights of the nodes around a knot that lies halfway between two.
_HALFWAY = np.array([3, -25, 150, 150, -25, 3]) / 256
#: The second grid for the cumulants has this many times the nodes, and is wider by this share.
_FINER, _WIDER = 1.2, 0.15


def _require_finite(model: Diffusing, s: float) -> None:
    if runaway := model.runaway(s):
        raise Runaway(f"At s={s:g}, {runaway.cause}", runaway.remedy, runaway.psi)


def _drive(
    s: float, method: str, steering: FittedSteering, typical: Rows, quality: Quality, **more: Any
) -> Drive:
    log_h = steering.features.log_h(steering.theta)
    return Drive(s, method, log_h, steering, *tallied(typical), steering.jump_rate, quality, **more)


@one_thread()
def by_riccati(model: Diffusing, s: float) -> Drive:
    _require_finite(model, s)
    psi, mean, _, psi_err, mean_err = map(float, riccati.answer_at(model, s))
    quality = Quality.ideal(psi, psi_err, mean, mean_err)
    return _drive(s, "riccati", *gaussian_steering(model, s), quality)


def _extended(axes: Sequence[Axis], limits: Floats, share: float) -> list[Axis]:
    """Add nodes at both ends of each open axis, but none beyond a limit."""
    wider = list(axes)
    for i, (axis, (floor, ceiling)) in enumerate(zip(axes, limits, strict=True)):
        if axis.nodes > 1 and not axis.periodic:
            room = np.array([axis.low - floor, ceiling - axis.high]) / axis.spacing
            wanted = np.where(room < 1, 0, round(share * axis.nodes))
            below, above = np.minimum(wanted, np.floor(room)).astype(int).tolist()
            ends = axis.low - below * axis.spacing, axis.high + above * axis.spacing
            wider[i] = Axis(*ends, False, axis.nodes + below + above)
    return wider


def _log_h(top: grid.Top, axes: Sequence[Axis]) -> Floats:
    """Give ln h by node, or NaN where h is not positive."""
    h = top.h / top.h[np.abs(top.h * top.end).argmax()]
    return np.log(np.where(h > 0, h, np.nan)).reshape([axis.nodes for axis in axes])


def _agreeing(one: Floats, other: Floats, axes: Sequence[Axis]) -> Any:
    sound = np.isfinite(one - other)
    for i, axis in enumerate(axes):
        if axis.nodes > 1:
            slope, misfit = (np.gradient(each, axis=i) for each in (other, one - other))
            sound &= np.abs(misfit) <= _AGREEING * (np.abs(slope) + 1 / axis.nodes)
            if not axis.periodic:  # both grids may end at one limit, and be wrong alike
                sound.swapaxes(0, i)[: 2 * REACH] = sound.swapaxes(0, i)[-2 * REACH :] = False
    return sound


class _Covered:
    """Says whether h is known at the node that is nearest to each row."""

    def __init__(self, axes: Sequence[Axis], sound: Any) -> None:
        self._axes, self._sound = axes, np.pad(sound, 1)

    def __call__(self, rows: Rows) -> Any:
        places = []
        for axis, x in zip(self._axes, rows.view(np.float64).T, strict=False):
            node = np.floor((x - axis.low) / axis.spacing) if axis.nodes > 1 else 0 * x
            node = node % axis.nodes if axis.periodic else np.clip(node, -1, axis.nodes)
            places.append(node.astype(np.int64) + 1)
        return self._sound[tuple(places)]


def _on_knots(log_h: Floats, sound: Any, axes: Sequence[Axis]) -> tuple[list[Knots], Floats]:
    """Keep the range in which h is known. Within it, a value that is missing takes the nearest."""
    nearest = ndimage.distance_transform_edt(np.isnan(log_h), return_indices=True)[1]
    log_h, knots = log_h[tuple(nearest)], []
    for i, axis in enumerate(axes):
        if axis.nodes > 1 and axis.periodic:
            log_h = ndimage.correlate1d(log_h, _HALFWAY, i, mode="wrap")
            knots.append(Knots(i, axis.low, axis.high, axis.nodes))
        elif axis.nodes > 1:
            first, last = np.nonzero(sound)[i].min(), np.nonzero(sound)[i].max()
            log_h = log_h.take(np.arange(first, last + 1), i)
            knots.append(Knots(i, axis.places[first], axis.places[last], last - first))
    return knots, log_h.squeeze()


def _drawn(model: Diffusing, axes: Sequence[Axis], p_ave: Floats) -> Rows:
    """Give nodes as often as p_ave asks. Coordinates that do not matter are the initial ones."""
    nodes, initial = nodes_of(axes)[evenly_drawn(p_ave, _DRAWN)], probe_states(model)[:1]
    matters = [axis.nodes > 1 for axis in axes]
    return np.where(matters, nodes, initial.view(np.float64)).view(np.uint64)


def _compared(
    model: Diffusing, s: float, narrow: Sequence[Axis], wide: Sequence[Axis]
) -> tuple[Floats, Any, Floats]:
    """Give, on the nodes of the narrow grid: ln h, whether it is known, and p_ave."""
    first = grid.top_of(model, s, narrow)
    second = first if wide == narrow else grid.top_of(model, s, wide)
    offsets = (round((n.low - w.low) / (n.spacing or 1)) for n, w in zip(narrow, wide, strict=True))
    shared = tuple(slice(at, at + axis.nodes) for at, axis in zip(offsets, narrow, strict=True))
    log_h, p_ave = _log_h(second, wide)[shared], np.maximum(first.h * first.end, 0)
    return log_h, _agreeing(_log_h(first, narrow), log_h, narrow), p_ave


@one_thread()
@np.errstate(all="ignore")
def by_grid(model: Diffusing, s: float, tick: Callable[[], None]) -> Drive:
    _require_finite(model, s)
    found = grid.resolved(model, s, tick)
    psi, mean, _, psi_err, mean_err = map(float, found.answer)
    for shares in _EXTENTS.get(sum(axis.nodes > 1 for axis in found.axes), [(0.0, 0.0)]):
        tick()
        narrow, wide = (_extended(found.axes, found.limits, share) for share in shares)
        with contextlib.suppress(linalg.ArpackError, RuntimeError):
            log_h, sound, p_ave = _compared(model, s, narrow, wide)
            if p_ave @ ~sound.ravel() <= _UNCOVERED:
                break
    else:
        raise SolverError(
            f"At s={s:g} the grid gives ψ, but its edges distort the eigenvector where the process "
            "goes. Use method='fit', or ssepld.estimate."
        )
    typical = _drawn(model, narrow, p_ave)
    steering = spline_steering(model, s, *_on_knots(log_h, sound, narrow), typical)
    quality = Quality(psi, psi_err, mean, mean_err)
    return _drive(s, "grid", steering, typical, quality, covers=_Covered(narrow, sound))


@one_thread()
@np.errstate(all="ignore")
def cumulants(model: Diffusing, s: float, order: int) -> Floats:
    """Give the cumulant rates, and as their errors the change on a finer and wider grid."""
    _require_finite(model, s)
    found, values = grid.resolved(model, s), []
    finer = [
        axis._replace(nodes=math.floor(_FINER * axis.nodes))
        for axis in _extended(found.axes, found.limits, _WIDER)
    ]
    for axes in (found.axes, finer):
        top = grid.top_of(model, s, axes)
        series = perturbation.taylor([-top.slope, top.square], top.h, top.end, top.excess, order)
        values.append(series * perturbation.factorials(order))
    return np.array([values[1], 2 * np.abs(values[1] - values[0]) + grid.ROUNDING * abs(values[1])])
