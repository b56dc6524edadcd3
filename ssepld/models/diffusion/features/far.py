"""What lies beyond the scouts, seen along rays.

To hold a path at x takes the force w with σ·w = −F, so its weight grows at about −½|w|² − s·g. If
that rises without bound along a ray, ψ is infinite, however rare the journey there. If it only has
a maximum, that is a phase of which no unbiased walker knows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats, Runaway
from ssepld.models.diffusion.kernels.equation import Equation

#: Distances along a ray, in widths of the scouts.
_RADII = 2.0 ** np.arange(0, 14.1, 0.25)
_FINE_RADII = 2.0 ** np.arange(0, 14.1, 1 / 32)
#: Rays along single coordinates, and towards single scouts, at most.
_AXES, _TOWARDS = 16, 8
#: A gain has no bound if it grows by this factor in each of the last three doublings of the radius.
_UNBOUNDED = 1.2
#: A wall is sought at so many points, and then within one gap between them, so many times.
_POINTS, _ZOOMS = 129, 5
#: It is one if the difficulty of passing has grown by this factor on closer inspection.
_SINGULAR = 1e4
#: A force restores if it has one sign in this share of the far states.
_MOSTLY = 0.9


class Divergence(NamedTuple):
    runaway: Runaway
    #: Roughly the time from which Z itself is infinite.
    horizon: float


def infinite(cause: str, horizon: float) -> Divergence:
    remedy = "Weaken the bias or reverse it, or make the observable bounded"
    return Divergence(Runaway(f"ψ is infinite, because {cause}", remedy, math.inf), horizon)


def _difficulty(equation: Equation, origin: Floats, direction: Floats, radii: Floats) -> Floats:
    """Give a measure that is infinite where the drift is, or where the noise along a ray ends."""
    states = origin + radii[:, None] * direction
    measure = np.abs(equation.drift(states)).max(axis=1)
    if not equation.has_constant_noise:
        pushes = equation.forcing(states, np.tile(direction, (len(radii), 1)))
        if np.isfinite(equation.forcing(origin[None], direction[None])).all():
            measure = np.stack([measure, np.abs(pushes).max(axis=1)])
    return np.where(np.isnan(measure), np.inf, measure).reshape(-1, len(radii))


@np.errstate(all="ignore")
def wall(equation: Equation, origin: Floats, direction: Floats) -> float:
    """Give the multiple of a direction at which the process cannot go on, or infinity."""
    radii, nearest = np.sinh(np.linspace(0, 6, 4 * _POINTS)), math.inf
    for kind, levels in enumerate(_difficulty(equation, origin, direction, radii)):
        peaks = (levels[1:-1] > levels[:-2]) & (levels[1:-1] >= levels[2:])
        for peak in 1 + np.flatnonzero(peaks)[:8]:
            around, close, top = radii, levels, peak
            for _ in range(_ZOOMS):
                ends = around[max(top - 1, 0)], around[min(top + 1, len(around) - 1)]
                around = np.linspace(*ends, _POINTS)
                close = _difficulty(equation, origin, direction, around)[kind]
                top = close.argmax()
            if close[top] > _SINGULAR * levels[peak - 1]:
                nearest = min(nearest, around[max(top - 1, 0)])
                break
    return float(nearest)


@np.errstate(all="ignore")
def holding(equation: Equation, s: float, states: Floats) -> Floats:
    """Give the growth rate of paths that are held in each state, or −∞ if they cannot be."""
    cost = (equation.forcing(states, equation.drift(states)) ** 2).sum(axis=1) / 2
    gain = -cost - s * equation.integrand(states)
    return np.where(np.isnan(gain), -np.inf, gain)


def directions(equation: Equation, offsets: Floats, widths: Floats) -> Floats:
    """Give rays along coordinates, along their diagonal, and towards some scouts."""
    scale = np.where(equation.periods == 0, widths, 0.0)
    axes = np.flatnonzero(scale)
    rays = [np.diag(scale)[axes[:: 1 + len(axes) // (_AXES + 1)]]]
    if len(axes) > 1:
        rays += [scale[None], offsets[:_TOWARDS] * (scale > 0)]
    return np.concatenate([*rays, *(-each for each in rays)])


def _grows(values: Floats) -> bool:
    last = values[-13::4]
    return bool(last[0] > 0 and (last[1:] >= _UNBOUNDED * last[:-1]).all())


@np.errstate(all="ignore")
def along_ray(equation: Equation, s: float, origin: Floats, ray: Floats) -> Divergence | None:
    """Say whether paths that go far along a ray gain without bound."""
    states, rays = origin + _RADII[:, None] * ray, np.tile(ray, (len(_RADII), 1))
    gain, push = holding(equation, s, states), equation.forcing(states, rays)
    reach, against = np.linalg.norm(push, axis=1), equation.forcing(states, equation.drift(states))
    # Holding a path within a fraction of the radius costs something too.
    squeeze = np.nan_to_num(
        20 / (reach * _RADII) ** 2 + np.linalg.norm(against, axis=1) / (reach * _RADII)
    )
    found = None
    if _grows(gain - squeeze):
        journey = np.nan_to_num(reach * _RADII / np.sqrt(gain), nan=np.inf)[-5:]
        horizon = math.inf if journey[-1] > 1.01 * journey[0] else 2 * journey[-1]
        found = infinite("paths gain more from the bias the further out they stay", horizon)
    else:  # the gain of the journey itself, at its best speed, against that of staying near
        carried = (push * against).sum(axis=1) - s * equation.current(states) @ ray
        toll = reach * np.sqrt(2 * np.maximum(-gain, 0.0))
        if s and _grows(carried - (1 + 1e-6) * toll):
            horizon = float(_RADII[-1] * reach[-1] ** 2 / toll[-1]) if toll[-1] else math.inf
            found = infinite("the end of a path gains more the further out it lies", 4 * horizon)
    return found if found and math.isinf(wall(equation, origin, ray)) else None


def reachable(equation: Equation, s: float, origin: Floats, rays: Floats) -> Floats:
    """Give states on the most promising rays, up to any wall, and densely where holding is best."""
    gains = [holding(equation, s, origin + _RADII[:, None] * ray).max() for ray in rays]
    found = [origin[None]]
    for ray in rays[np.argsort(np.negative(gains), kind="stable")[:2]]:
        radii = _FINE_RADII[wall(equation, origin, ray) > _FINE_RADII]
        gain = holding(equation, s, origin + radii[:, None] * ray) if len(radii) else np.zeros(1)
        if top := int(gain.argmax()):
            closer = np.linspace(radii[top - 1], radii[min(top + 1, len(radii) - 1)], _POINTS)
            radii = np.append(radii, closer) if top < len(_FINE_RADII) - 1 else radii[:0]
        found.append(origin + radii[:, None] * ray)
    return np.concatenate(found)


@np.errstate(all="ignore")
def instability(equation: Equation, states: Floats, widths: Floats) -> Floats:
    """Give the rate at which paths slide away from each state, which holding must also pay for."""
    rates, moving = np.zeros(len(states)), np.flatnonzero(widths)
    tried = moving[:: 1 + len(moving) // _AXES]
    for i in tried:
        move = np.where(np.arange(len(widths)) == i, widths / 4, 0.0)
        change = equation.drift(states + move)[:, i] - equation.drift(states - move)[:, i]
        rates += np.maximum(change / (2 * move[i]), 0.0) * len(moving) / len(tried)
    return np.nan_to_num(rates, nan=np.inf)


@np.errstate(all="ignore")
def is_held(equation: Equation, s: float, states: Floats, direction: Floats) -> bool:
    """Say whether the drift or the bias keeps the process from wandering off in a direction.

    Only then may h depend on it. Otherwise ln h could grow along a path for ever, and take a part
    of the growth rate with it.
    """
    states = states[:: 1 + len(states) // 32]
    radii = 10 ** np.random.default_rng(0).uniform(1.5, 3, (len(states), 1))
    ahead, behind = (equation.drift(states + side * radii * direction) for side in (1, -1))
    if not (np.isfinite(ahead).all() and np.isfinite(behind).all()):
        return True  # it has a wall, or a force that overflows
    change = ahead - behind
    felt = np.abs(change) > 1e-5 * (np.abs(ahead) + np.abs(behind) + np.abs(equation.drift(states)))
    if np.abs((np.sign(change) * felt).mean(axis=0)).max() >= 2 * _MOSTLY - 1:
        return True
    for factor, near in ((10, ahead), (-10, behind)):  # as in x − x², which is alike on both sides
        further = equation.drift(states + factor * radii * direction)
        if (~(np.abs(further) <= 3 * np.abs(near))).mean(axis=0).max() >= _MOSTLY:
            return True
    here, still = s * equation.integrand(states).mean(), not (ahead.any() or behind.any())
    for side in (radii, -radii):
        far, further = (s * equation.integrand(states + k * side * direction) for k in (1, 10))
        if not ((far > here) & ((further > far) | still)).all():
            return False
    return True
