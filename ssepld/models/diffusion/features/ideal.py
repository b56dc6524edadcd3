"""Guides that a solver has found, in the shape that the kernels steer by."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats, Model, Rows
from ssepld.models.diffusion.features.family import Guided, Splines
from ssepld.models.diffusion.features.layout import Layout
from ssepld.models.diffusion.kernels.shape import FIRST_SPLINE
from ssepld.models.steerable import FittedSteering

#: States that are drawn from a Gaussian: at most, and at least. Between, their numbers in all.
_MOST_DRAWN, _FEWEST_DRAWN, _NUMBERS = 16_384, 256, 1 << 21


class Knots(NamedTuple):
    """Evenly spaced points along one coordinate. Round a circle, the last is left out."""

    coordinate: int
    low: float
    high: float
    cells: int


class _Given(Splines):
    @classmethod
    def steering(
        cls, model: Guided, s: float, layout: Layout, theta: Floats, states: Floats
    ) -> FittedSteering:
        """Choose the step that suits these states."""
        features = cls(model, 0, layout, model.equation.periods)
        step = features._step_for(theta, s, states)
        return FittedSteering(features._with(layout._replace(step=step)), 0, theta, 1 / step, 0.0)


def _flat(model: Guided, s: float) -> Layout:
    prospects = model.prospects(s)
    step = min(prospects.rough_step, model.longest_step)
    return Layout.flat(model.n_words, step, prospects.divergence_of_current)


def gaussian_steering(model: Model, s: float) -> tuple[FittedSteering, Rows]:
    """Give the ideal steering of a linear system that has one, and states drawn from p_ave."""
    assert isinstance(model, Guided)
    prospects, equation = model.prospects(s), model.equation
    system, gaussian = prospects.exact_system, prospects.gaussian
    assert system is not None and gaussian is not None
    pairs = int(np.clip(_NUMBERS // equation.size, _FEWEST_DRAWN, _MOST_DRAWN)) // 2
    deviates = np.random.default_rng(0).normal(size=(pairs, equation.size))
    deviates /= np.sqrt(np.mean(deviates**2, axis=0))
    variances, modes = np.linalg.eigh(gaussian.covariance)
    spread = (deviates * np.sqrt(np.maximum(variances, 0))) @ modes.T
    states = system.centre + system.widths * (gaussian.mean + np.concatenate([spread, -spread]))
    alone = prospects.free[np.count_nonzero(prospects.free, axis=1) == 1].any(axis=0)
    states = equation.wrapped(np.where(alone & ~spread.any(axis=0), equation.initial, states))
    layout = _flat(model, s).with_quadratic(system, gaussian, exact=True)
    steering = _Given.steering(model, s, layout, np.ones(FIRST_SPLINE), states)
    return steering, np.ascontiguousarray(states).view(np.uint64)


def _coefficients(values: Floats, periodic: bool) -> Floats:
    """Give the cubic spline through values at its knots, along the first axis.

    The value at a knot is (c₀ + 4c₁ + c₂)/6, for the three coefficients that act there.
    """
    from scipy.linalg import solve_banded, solve_circulant

    n = len(values)
    if periodic:
        return solve_circulant(np.bincount(-np.arange(3) % n, [1, 4, 1], n) / 6, values)
    bands = np.tile(np.array([[1.0], [4.0], [1.0]]) / 6, n)
    bands[1, [0, -1]], bands[0, 1], bands[2, -2] = 1.0, 0.0, 0.0  # an end has no curvature
    # The kernels replace the coefficient beyond each end by its straight continuation.
    return np.pad(solve_banded((1, 1), bands, values), [(1, 1)] + [(0, 0)] * (values.ndim - 1))


def spline_steering(
    model: Model, s: float, knots: Sequence[Knots], log_h: Floats, typical: Rows
) -> FittedSteering:
    """Give the steering whose ln h has these values, on a line or a plane of knots."""
    assert isinstance(model, Guided)
    layout, sides = _flat(model, s), np.ravel(knots).astype(float)
    for axis, each in enumerate(knots):
        periodic = bool(model.equation.periods[each.coordinate])
        log_h = _coefficients(log_h.swapaxes(0, axis), periodic).swapaxes(0, axis)
    if len(knots) == 1:
        layout = layout._replace(lines=np.append(sides, 0.0)[None])
    elif knots:
        layout = layout._replace(planes=sides[None])
    theta = np.append(np.zeros(FIRST_SPLINE), log_h.ravel() if knots else [])
    assert math.isfinite(theta.sum())
    return _Given.steering(model, s, layout, theta, typical.view(np.float64))
