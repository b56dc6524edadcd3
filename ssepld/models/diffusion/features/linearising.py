"""Find the linear system that is nearest to a diffusion, over some states."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ssepld.models.base import Floats
from ssepld.models.diffusion.kernels.equation import Equation
from ssepld.models.linear_system import LinearSystem

#: Differences reach this many widths. For a cubic force that gives the line of least squares.
_REACH = math.sqrt(3)
#: A system is the equation itself if they differ by no more than this share, ...
_EXACT = 1e-9
#: ... out to each of these multiples of the widths.
_DISTANCES = 0.1, 1.0, 4.0, 30.0, 1e3, 1e5


def slopes(function: Callable[[Floats], Floats], centre: Floats, reach: Floats) -> Floats:
    """Give the change of each value, by row, per ``reach`` of each coordinate, by column."""
    moves = np.diag(reach)
    return (function(centre + moves) - function(centre - moves)).T / 2


def _second_differences(equation: Equation, centre: Floats, reach: Floats) -> Floats:
    moves, g = np.diag(reach), equation.integrand
    if "integrand" not in equation.fields:
        return 0 * moves
    level, ends = g(centre[None])[0], g(centre + moves) + g(centre - moves)
    both = np.array([g(centre + move + moves) + g(centre - move - moves) for move in moves])
    bends = (both - ends - ends[:, None] + 2 * level) / 2
    np.fill_diagonal(bends, ends - 2 * level)
    return np.where(np.abs(bends) > 1e-13 * np.abs(ends).max(), bends, 0.0)


@np.errstate(all="ignore")
def linearised(
    equation: Equation, centre: Floats, widths: Floats, free: Floats
) -> LinearSystem | None:
    """``free`` has a row for each direction that h must not depend on."""
    scale = np.where(widths > 0, widths, np.where(centre != 0, np.abs(centre), 1.0))
    here, reach = centre[None], _REACH * scale
    sigma = equation.noise(here)[0] / scale[:, None]
    parts = (
        equation.drift(here)[0] / scale,
        slopes(equation.drift, centre, reach) / (_REACH * scale[:, None]),
        sigma @ sigma.T,
        equation.integrand(here)[0],
        slopes(equation.integrand, centre, reach) / _REACH,
        _second_differences(equation, centre, reach) / _REACH**2,
        equation.current(here)[0] * scale,
        slopes(equation.current, centre, reach) * scale[:, None] / _REACH,
    )
    if not all(np.isfinite(part).all() for part in parts):
        return None
    free = free / scale
    return LinearSystem(centre, scale, *parts, free / np.linalg.norm(free, axis=1, keepdims=True))


@np.errstate(all="ignore")
def is_exact(equation: Equation, system: LinearSystem, known: Floats) -> bool:
    """Hold a system against the equation, in some ``known`` states and far beyond them."""
    random, scale = np.random.default_rng(0), system.widths
    groups = [distance * random.normal(size=(32, equation.size)) for distance in _DISTANCES]
    for y in [(known - system.centre) / scale, *groups]:
        states, size = system.centre + scale * y, 1 + np.abs(y).max()
        g = system.g0 + y @ system.g1 + ((y @ system.g2) * y).sum(axis=1) / 2
        noise = equation.values("noise", states)
        pairs = (
            (equation.drift(states) / scale, system.force + y @ system.jacobian.T),
            (equation.current(states) * scale, system.c0 + y @ system.c1.T),
            (equation.integrand(states), g),
            (noise, equation.values("noise", system.centre[None])),
        )
        for true, linear in pairs:
            room = (_EXACT + 1e-13 * size) * np.abs(true).max()
            if not (np.isfinite(true).all() and np.abs(true - linear).max() <= room):
                return False
    return True
