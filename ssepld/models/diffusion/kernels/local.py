"""What a diffusion is like at the states of a block: its velocity, and its local growth rate.

The process is dx = F dt + σ dW, with D = σσᵀ, and A adds g dt + c∘dx. With the push
p = ∇ln h − s·c, steering makes the drift F + D·p. Apart from h at its ends, a path then has the
weight exp ∫E dt, where

    E = F·p + ½·pᵀDp + ½·D:∇p − s·g.

For the ideal h, E is the constant ψ. So the better the guide, the less the step matters to ψ.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import types

from ssepld.models.base import Floats, Ints
from ssepld.models.diffusion.kernels.fields import BLOCK, STATE
from ssepld.models.diffusion.kernels.shape import (
    COORDINATE,
    QUADRATIC,
    Relief,
    Shape,
    find_relief,
    kernel,
)
from ssepld.models.functions.compiling import caller

#: The columns of `Code.pattern`.
ROW, COLUMN, VALUE = range(3)
#: Differences of c reach this share of a step's noise. So a jump in c is met, and is not skipped.
_STENCIL = 0.25
#: Their multiples of that reach, and their weights, which make them exact to fourth order.
_DIFFERENCES = ((1.0, 2 / 3), (-1.0, -2 / 3), (2.0, -1 / 12), (-2.0, 1 / 12))

fill = caller(types.none, BLOCK, BLOCK, STATE)


class Code(NamedTuple):
    """An equation as the kernels see it. An address is 0 where it has no such function."""

    drift: int
    noise: int
    integrand: int
    current: int
    #: The entries of σ, column by column: the row, the column, and which of the values it takes.
    pattern: Ints
    #: Whether σ has no entries off its diagonal.
    diagonal: bool
    #: Whether the current varies, in more than one dimension.
    may_curl: bool
    #: D, if it is constant.
    covariance: Floats
    #: 0 for a coordinate that has none.
    periods: Floats


class Steer(NamedTuple):
    """A guide at one bias."""

    shape: Shape
    theta: Floats
    s: float
    #: D:∇c, or NaN if it must be measured in each state.
    divergence: float
    #: D:H for the quadratic part, if D is constant.
    trace: float


class Local(NamedTuple):
    """The values at a block's states, and room to work them out."""

    velocity: Floats
    noise: Floats
    integrand: Floats
    current: Floats
    growth: Floats
    #: σᵀp.
    thrust: Floats
    #: For each of `Relief.bends`, its factor in ½·D:∇∇ln h. A last row holds ½·D:H.
    spreads: Floats
    probe: Floats
    probed: Floats
    state: Floats


@kernel
def wrap(periods: Floats, x: Floats) -> None:
    for i in range(len(x)):
        period = periods[i]
        if period > 0:
            for lane in range(x.shape[1]):
                turned = x[i, lane] - period * np.floor(x[i, lane] / period)
                x[i, lane] = 0.0 if turned < 0 or turned >= period else turned


@kernel
def _add_covariance(
    code: Code, noise: Floats, i: int, j: int, factor: float, out: Floats, row: int
) -> None:
    """Add a multiple of D[i, j] to a row."""
    if code.noise == 0:
        for lane in range(out.shape[1]):
            out[row, lane] += factor * code.covariance[i, j]
    elif not code.diagonal:
        columns = len(noise) // len(code.periods)
        for k in range(columns):
            for lane in range(out.shape[1]):
                out[row, lane] += (
                    factor * noise[i * columns + k, lane] * noise[j * columns + k, lane]
                )
    elif i == j:
        value = code.pattern[i, VALUE]
        for lane in range(out.shape[1]):
            out[row, lane] += factor * noise[value, lane] * noise[value, lane]


@kernel
def find_spreads(code: Code, steer: Steer, local: Local) -> None:
    shape, spreads, noise = steer.shape, local.spreads, local.noise
    for n in range(len(spreads)):
        for lane in range(spreads.shape[1]):
            spreads[n, lane] = steer.trace / 2 if n == len(spreads) - 1 else 0.0
    for n in range(len(shape.lines)):
        i = shape.axes[shape.lines[n, 0], COORDINATE]
        _add_covariance(code, noise, i, i, 0.5, spreads, n)
    for n in range(len(shape.planes)):
        i, j = (
            shape.axes[shape.planes[n, 0], COORDINATE],
            shape.axes[shape.planes[n, 1], COORDINATE],
        )
        at = len(shape.lines) + 3 * n
        _add_covariance(code, noise, i, i, 0.5, spreads, at)
        _add_covariance(code, noise, i, j, 1.0, spreads, at + 1)
        _add_covariance(code, noise, j, j, 0.5, spreads, at + 2)
    for n in range(len(shape.curvature) if code.noise else 0):
        i, j = shape.entries[n, 0], shape.entries[n, 1]
        if i == j or not code.diagonal:
            _add_covariance(code, noise, i, j, shape.curvature[n] / 2, spreads, len(spreads) - 1)


@kernel
def _add_divergence(code: Code, x: Floats, step: float, factor: float, local: Local) -> None:
    """Add a multiple of D:∇c to the growth, from differences along each column of σ."""
    pattern, noise, probe, probed = code.pattern, local.noise, local.probe, local.probed
    reach, lanes, first = _STENCIL * math.sqrt(step), x.shape[1], 0
    while first < len(pattern):
        stop = first + 1
        while stop < len(pattern) and pattern[stop, COLUMN] == pattern[first, COLUMN]:
            stop += 1
        for multiple, weight in _DIFFERENCES:
            for i in range(len(x)):
                for lane in range(lanes):
                    probe[i, lane] = x[i, lane]
            for n in range(first, stop):
                i, value = pattern[n, ROW], pattern[n, VALUE]
                for lane in range(lanes):
                    probe[i, lane] += multiple * reach * noise[value, lane]
            wrap(code.periods, probe)
            fill(code.current, probe, probed, local.state)
            for n in range(first, stop):
                i, value, share = pattern[n, ROW], pattern[n, VALUE], factor * weight / reach
                for lane in range(lanes):
                    local.growth[lane] += share * noise[value, lane] * probed[i, lane]
        first = stop


@kernel
def steer_velocity(code: Code, steer: Steer, x: Floats, relief: Relief, local: Local) -> None:
    """Turn the drift into F + D·p, and begin E with F·p + ½·pᵀDp. σ and c must be known."""
    find_relief(steer.shape, steer.theta, x, relief)
    push, velocity, growth, thrust = relief.gradient, local.velocity, local.growth, local.thrust
    pattern, noise, lanes = code.pattern, local.noise, x.shape[1]
    for i in range(len(x) if code.current else 0):
        for lane in range(lanes):
            push[i, lane] -= steer.s * local.current[i, lane]
    for lane in range(lanes):
        growth[lane] = 0.0
    for i in range(len(x)):
        for lane in range(lanes):
            growth[lane] += velocity[i, lane] * push[i, lane]
    for k in range(len(thrust)):
        for lane in range(lanes):
            thrust[k, lane] = 0.0
    for n in range(len(pattern)):
        i, k, value = pattern[n, ROW], pattern[n, COLUMN], pattern[n, VALUE]
        for lane in range(lanes):
            thrust[k, lane] += noise[value, lane] * push[i, lane]
    for k in range(len(thrust)):
        for lane in range(lanes):
            growth[lane] += thrust[k, lane] * thrust[k, lane] / 2
    for n in range(len(pattern)):
        i, k, value = pattern[n, ROW], pattern[n, COLUMN], pattern[n, VALUE]
        for lane in range(lanes):
            velocity[i, lane] += noise[value, lane] * thrust[k, lane]


@kernel
def finish_growth(
    code: Code, steer: Steer, x: Floats, step: float, relief: Relief, local: Local
) -> None:
    """Add ½·D:∇p − s·g to E. If the noise is constant, the spreads must have been found."""
    growth, spreads, lanes = local.growth, local.spreads, x.shape[1]
    if code.noise:
        find_spreads(code, steer, local)
    for n in range(len(relief.bends)):
        for lane in range(lanes):
            growth[lane] += spreads[n, lane] * relief.bends[n, lane]
    known = 0.0 if math.isnan(steer.divergence) else steer.divergence
    for lane in range(lanes):
        quadratic = steer.theta[QUADRATIC] * spreads[len(spreads) - 1, lane]
        growth[lane] += quadratic - steer.s * (local.integrand[0, lane] + known / 2)
    if math.isnan(steer.divergence) and steer.s:
        _add_divergence(code, x, step, -steer.s / 2, local)
