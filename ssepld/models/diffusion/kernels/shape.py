"""The shape of a guide: ln h is a quadratic form, plus cubic splines on lines and planes.

A spline has equal cells, and four of its coefficients act in each. It closes on itself along a
periodic coordinate. Along any other it ends with no curvature, and goes on as a straight line.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled import jit
from ssepld.models.base import Floats, Ints

#: The first two coefficients multiply the linear and the quadratic part.
LINEAR, QUADRATIC, FIRST_SPLINE = range(3)
#: The columns of `Shape.axes`.
COORDINATE, CELLS, KNOTS = range(3)

# Nothing here allocates, so reference counting is off.
kernel: Any = jit.kernel(error_model="numpy", _nrt=False)


class Shape(NamedTuple):
    #: For each axis: its coordinate, its cells, and its coefficients, which are as many if it is
    #: periodic and otherwise three more.
    axes: Ints
    #: For each axis: where it begins, and its cells per unit length.
    spans: Floats
    #: The axis of each line, or the two of each plane, and then its first coefficient.
    lines: Ints
    planes: Ints
    #: With y = x − centre, the other parts are slope·y and ½·yᵀHy. H is given by its entries.
    centre: Floats
    slope: Floats
    entries: Ints
    curvature: Floats


class Relief(NamedTuple):
    """What a guide is like at the states of a block."""

    log_h: Floats
    gradient: Floats
    #: The splines' second derivatives: one for each line, then three for each plane.
    bends: Floats


def empty_relief(shape: Shape, lanes: int) -> Relief:
    n_bends = len(shape.lines) + 3 * len(shape.planes)
    return Relief(np.empty(lanes), np.empty((len(shape.centre), lanes)), np.empty((n_bends, lanes)))


@jit.inlined
def _folded(four: Any, first: bool, last: bool) -> Any:
    """Replace a coefficient beyond the end by its straight continuation."""
    a, b, c, d = four
    if first:
        return 0.0, b + 2 * a, c - a, d
    if last:
        return a, b - d, c + 2 * d, 0.0
    return a, b, c, d


@jit.inlined
def basis(shape: Shape, axis: int, x: float) -> Any:
    """Give the four coefficients that act at x, with their weights in a value, slope and bend."""
    cells, knots, scale = shape.axes[axis, CELLS], shape.axes[axis, KNOTS], shape.spans[axis, 1]
    place = (x - shape.spans[axis, 0]) * scale
    inside = min(place, float(cells)) if place > 0 else 0.0  # also for NaN
    cell = min(int(inside), cells - 1)
    t, beyond = inside - cell, (place - inside) / scale
    u, ends = 1 - t, knots > cells
    first, last = ends and cell == 0, ends and cell == cells - 1
    v = u * u * u / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - u * u * (1 - u / 2), t * t * t / 6
    d = -u * u / 2, t * (1.5 * t - 2), u * (2 - 1.5 * u), t * t / 2
    v, d = _folded(v, first, last), _folded(d, first, last)
    b = _folded((u, 3 * t - 2, 3 * u - 2, t), first, last)
    d, square = (d[0] * scale, d[1] * scale, d[2] * scale, d[3] * scale), scale * scale
    v = v[0] + beyond * d[0], v[1] + beyond * d[1], v[2] + beyond * d[2], v[3] + beyond * d[3]
    j, k, m = cell + 1, cell + 2, cell + 3
    places = cell, j - knots * (j >= knots), k - knots * (k >= knots), m - knots * (m >= knots)
    return places, v, d, (b[0] * square, b[1] * square, b[2] * square, b[3] * square)


@kernel
def _add_splines(shape: Shape, theta: Floats, x: Floats, relief: Relief) -> None:
    log_h, gradient, bends = relief
    for n in range(len(shape.lines)):
        axis, first = shape.lines[n, 0], shape.lines[n, 1]
        i = shape.axes[axis, COORDINATE]
        for lane in range(len(log_h)):
            places, values, slopes, curves = basis(shape, axis, x[i, lane])
            height = slope = bend = 0.0
            for k in range(4):
                c = theta[first + places[k]]
                height, slope = height + c * values[k], slope + c * slopes[k]
                bend += c * curves[k]
            log_h[lane] += height
            gradient[i, lane] += slope
            bends[n, lane] = bend
    for n in range(len(shape.planes)):
        one, other, first = shape.planes[n, 0], shape.planes[n, 1], shape.planes[n, 2]
        i, j = shape.axes[one, COORDINATE], shape.axes[other, COORDINATE]
        at, width = len(shape.lines) + 3 * n, shape.axes[other, KNOTS]
        for lane in range(len(log_h)):
            rows, p, dp, ddp = basis(shape, one, x[i, lane])
            columns, q, dq, ddq = basis(shape, other, x[j, lane])
            f = f_i = f_j = f_ii = f_ij = f_jj = 0.0
            for k in range(4):
                height = slope = bend = 0.0
                for m in range(4):
                    c = theta[first + rows[k] * width + columns[m]]
                    height, slope, bend = height + c * q[m], slope + c * dq[m], bend + c * ddq[m]
                f, f_i, f_ii = f + p[k] * height, f_i + dp[k] * height, f_ii + ddp[k] * height
                f_j, f_ij, f_jj = f_j + p[k] * slope, f_ij + dp[k] * slope, f_jj + p[k] * bend
            log_h[lane] += f
            gradient[i, lane] += f_i
            gradient[j, lane] += f_j
            bends[at, lane], bends[at + 1, lane], bends[at + 2, lane] = f_ii, f_ij, f_jj


@kernel
def find_relief(shape: Shape, theta: Floats, x: Floats, relief: Relief) -> None:
    """Evaluate the guide on a block."""
    log_h, gradient, lanes = relief.log_h, relief.gradient, x.shape[1]
    for i in range(len(x)):
        for lane in range(lanes):
            gradient[i, lane] = 0.0
    for n in range(len(shape.curvature)):
        i, j = shape.entries[n, 0], shape.entries[n, 1]
        factor, centre = theta[QUADRATIC] * shape.curvature[n], shape.centre[j]
        for lane in range(lanes):
            gradient[i, lane] += factor * (x[j, lane] - centre)
    for lane in range(lanes):
        log_h[lane] = 0.0
    for i in range(len(x)):
        slope, centre = theta[LINEAR] * shape.slope[i], shape.centre[i]
        for lane in range(lanes):
            log_h[lane] += (slope + gradient[i, lane] / 2) * (x[i, lane] - centre)
            gradient[i, lane] += slope
    _add_splines(shape, theta, x, relief)


@kernel
def tabulate_splines(
    shape: Shape, x: Floats, velocity: Floats, spreads: Floats, values: Floats, drift: Floats
) -> None:
    """Add up each spline feature f and its drift, velocity·∇f + ½·D:∇∇f, by state and feature.

    ``spreads`` holds what multiplies each of `Relief.bends` in the second term.
    """
    for lane in range(x.shape[1]):
        for n in range(len(shape.lines)):
            axis, first = shape.lines[n, 0], shape.lines[n, 1]
            i = shape.axes[axis, COORDINATE]
            places, p, dp, ddp = basis(shape, axis, x[i, lane])
            for k in range(4):
                change = velocity[i, lane] * dp[k] + spreads[n, lane] * ddp[k]
                values[lane, first + places[k]] += p[k]
                drift[lane, first + places[k]] += change
        for n in range(len(shape.planes)):
            one, other, first = shape.planes[n, 0], shape.planes[n, 1], shape.planes[n, 2]
            i, j = shape.axes[one, COORDINATE], shape.axes[other, COORDINATE]
            at, width = len(shape.lines) + 3 * n, shape.axes[other, KNOTS]
            rows, p, dp, ddp = basis(shape, one, x[i, lane])
            columns, q, dq, ddq = basis(shape, other, x[j, lane])
            for k in range(4):
                along = velocity[i, lane] * dp[k] + spreads[at, lane] * ddp[k]
                across = velocity[j, lane] * p[k] + spreads[at + 1, lane] * dp[k]
                for m in range(4):
                    change = along * q[m] + across * dq[m] + spreads[at + 2, lane] * p[k] * ddq[m]
                    values[lane, first + rows[k] * width + columns[m]] += p[k] * q[m]
                    drift[lane, first + rows[k] * width + columns[m]] += change
