"""The shape of a network's guide.

ln h is a sum of terms in one *coordinate* or two. A coordinate y is a count, or a sum of counts.

line
    θ·y. If molecules act independently, the ideal guide has nothing else.
curve
    Smooth steps at evenly spaced knots. Together they make any parabola between the ends.
edge
    θ/(1 + y), for the last few molecules, each of which matters more than the one before.
pair
    Products of a ramp in each of two coordinates.

The knots span a *frame*, the range of each coordinate in one phase. Beyond the frame only the line
goes on, so one jump changes ln h by a bounded amount. But even bounded factors on the rates can
turn a stable process into one that explodes. So a rising line becomes flat far beyond the frame,
unless it is known to be ideal. Then h is bounded, and leads no clone to infinity.

`term_at` gives the terms from tables, and `_fill_features` what each coefficient multiplies.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled import jit
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.reactions.kernels.rates import Lists, inline, kernel

#: The most that tilt and guide together may add to the logarithm of a rate, so that none overflows.
_MOST_GAIN = 60.0


class Layout(NamedTuple):
    """Which terms a guide has."""

    #: The coordinates, by coordinate and species, and their changes, by channel and coordinate.
    basis: Floats
    moves: Floats
    #: Steps in a curve, or 0 if there are only lines. Ramps in each coordinate of a pair.
    n_steps: int
    n_ramps: int
    pairs: Ints
    #: The coordinates and the pairs that each channel changes.
    moved: Lists
    moved_pairs: Lists

    @classmethod
    def of(
        cls, basis: Any, change: Ints, n_steps: int = 0, n_ramps: int = 0, pairs: Any = ()
    ) -> Layout:
        basis, pairs = np.array(basis, float, order="C"), np.array(pairs, np.int64).reshape(-1, 2)
        moves = np.einsum("ri,ki->rk", change, basis, order="C")
        moved = [np.flatnonzero(each) for each in moves]
        moved_pairs = [np.flatnonzero(each[pairs].any(axis=1)) for each in moves]
        return cls(basis, moves, n_steps, n_ramps, pairs, Lists.of(moved), Lists.of(moved_pairs))

    @property
    def n_features(self) -> int:
        curves = self.n_steps + 1 if self.n_steps else 0
        return len(self.basis) * (1 + curves) + len(self.pairs) * self.n_ramps**2


class Shape(NamedTuple):
    """One guide, as tables."""

    layout: Layout
    #: By coordinate: the first knot, the distance between two, and the length of a ramp.
    low: Floats
    spacing: Floats
    ramp: Floats
    #: The line's slope, and where it becomes flat.
    slope: Floats
    flat: Floats
    edge: Floats
    #: The height of each step, with none at either end, and the sum of those before it.
    steps: Floats
    below: Floats
    #: The value of each pair's term where two ramps end.
    corners: Floats

    @classmethod
    def straight(cls, layout: Layout, slopes: Floats, flat: Any = np.inf) -> Shape:
        """Give a guide of lines alone."""
        lines, none = layout._replace(n_steps=0, n_ramps=0, pairs=layout.pairs[:0]), 0 * slopes
        lines = lines._replace(moved_pairs=Lists.of([[]] * len(layout.moves)))
        return cls.of(lines, none, none, none + flat, slopes)

    @classmethod
    def of(cls, layout: Layout, low: Floats, high: Floats, flat: Floats, theta: Floats) -> Shape:
        """``theta`` has the lines, the edges, the steps and the pairs, in this order."""
        n, n_steps, n_ramps = len(layout.basis), layout.n_steps, layout.n_ramps
        slope, edge, heights, products = np.split(theta, [n, 2 * n, n * (2 + n_steps)])
        spacing = np.maximum(1.0, (high - low) / max(n_steps - 1, 1))
        ramp = np.maximum(1.0, (high - low) / max(n_ramps, 1))
        steps, below = np.zeros((2, n, n_steps + 3))
        steps[:, 1:-2] = heights.reshape(n, n_steps) * spacing[:, None]
        below[:, 1:] = steps[:, :-1].cumsum(axis=1)
        corners = np.zeros((len(layout.pairs), n_ramps + 2, n_ramps + 2))
        corners[:, 1:-1, 1:-1] = products.reshape(len(corners), n_ramps, n_ramps)
        corners = corners.cumsum(1).cumsum(2) * ramp[layout.pairs].min(axis=1)[:, None, None]
        flat = np.where(slope > 0, flat, np.inf)
        return cls(layout, low, spacing, ramp, slope, flat, edge, steps, below, corners)


@inline
def term_at(shape: Shape, k: Any, y: float) -> float:
    """Give the line, the edge and the curve of one coordinate."""
    value = shape.slope[k] * min(y, shape.flat[k])
    if shape.layout.n_steps:
        place = min(max((y - shape.low[k]) / shape.spacing[k] + 1, 0.0), shape.layout.n_steps + 1.0)
        i = np.uint32(place)
        u = place - i
        value += shape.edge[k] / (1 + abs(y)) + shape.below[k, i]
        value += shape.steps[k, i] * (1 - (1 - u) ** 2 / 2) + shape.steps[k, i + 1] * u**2 / 2
    return value


@inline
def _along_ramps(shape: Shape, k: Any, y: float) -> float:
    return min(max((y - shape.low[k]) / shape.ramp[k], 0.0), float(shape.layout.n_ramps))


@inline
def _pair_at(shape: Shape, pair: Any, first: float, second: float) -> float:
    a = _along_ramps(shape, shape.layout.pairs[pair, 0], first)
    b = _along_ramps(shape, shape.layout.pairs[pair, 1], second)
    i, j, table = np.uint32(a), np.uint32(b), shape.corners
    near = table[pair, i, j] + (b - j) * (table[pair, i, j + 1] - table[pair, i, j])
    far = table[pair, i + 1, j] + (b - j) * (table[pair, i + 1, j + 1] - table[pair, i + 1, j])
    return near + (a - i) * (far - near)


@inline
def fill_terms(shape: Shape, y: Floats, terms: Floats) -> None:
    """Fill in the terms of ln h: one for each coordinate, then one for each pair."""
    pairs = shape.layout.pairs
    for k in range(len(y)):
        terms[k] = term_at(shape, k, y[k])
    for pair in range(len(pairs)):
        terms[len(y) + pair] = _pair_at(shape, pair, y[pairs[pair, 0]], y[pairs[pair, 1]])


@inline
def gain_of(shape: Shape, y: Floats, terms: Floats, r: Any, tilt: float) -> float:
    """Give the logarithm of the factor on a channel's rate: its ``tilt``, plus Δ ln h."""
    layout, gain = shape.layout, tilt
    for j in range(layout.moved.first[r], layout.moved.first[r + 1]):
        k = layout.moved.entries[j]
        gain += term_at(shape, k, y[k] + layout.moves[r, k]) - terms[k]
    for j in range(layout.moved_pairs.first[r], layout.moved_pairs.first[r + 1]):
        pair = layout.moved_pairs.entries[j]
        a, b = layout.pairs[pair, 0], layout.pairs[pair, 1]
        gain += _pair_at(shape, pair, y[a] + layout.moves[r, a], y[b] + layout.moves[r, b])
        gain -= terms[len(y) + pair]
    return min(gain, _MOST_GAIN)


@inline
def fill_coordinates(layout: Layout, rows: Rows, row: int, y: Floats) -> None:
    for k in range(len(y)):
        y[k] = 0.0
        for i in range(layout.basis.shape[1]):
            y[k] += layout.basis[k, i] * rows[row, i]


@kernel
def _fill_log_h(shape: Shape, rows: Rows, y: Floats, terms: Floats, values: Floats) -> None:
    for row in range(len(rows)):
        fill_coordinates(shape.layout, rows, row, y)
        fill_terms(shape, y, terms)
        values[row] = 0.0
        for term in terms:
            values[row] += term


def log_h(shape: Shape, rows: Rows) -> Floats:
    n, values = len(shape.low), np.empty(len(rows))
    terms = np.empty(n + len(shape.corners))
    _fill_log_h(shape, np.ascontiguousarray(rows), np.empty(n), terms, values)
    return values


@inline
def _fill_features(shape: Shape, y: Floats, features: Floats) -> None:
    layout, n = shape.layout, len(y)
    for k in range(n):
        features[k] = min(y[k], shape.flat[k])
        if layout.n_steps:
            features[n + k] = 1 / (1 + abs(y[k]))
        for j in range(layout.n_steps):
            u = min(max((y[k] - shape.low[k]) / shape.spacing[k] - j, -1.0), 1.0)
            features[2 * n + k * layout.n_steps + j] = shape.spacing[k] * (0.5 + u - u * abs(u) / 2)
    at = n * (2 + layout.n_steps)
    for pair in range(len(layout.pairs)):
        k, m = layout.pairs[pair, 0], layout.pairs[pair, 1]
        a, b = _along_ramps(shape, k, y[k]), _along_ramps(shape, m, y[m])
        for i in range(layout.n_ramps):
            height = min(shape.ramp[k], shape.ramp[m]) * min(max(a - i, 0.0), 1.0)
            for j in range(layout.n_ramps):
                features[at] = height * min(max(b - j, 0.0), 1.0)
                at += 1


@jit.kernel(error_model="numpy")
def survey(
    shape: Shape, rows: Rows, weights: Floats, rates: Floats, tilts: Floats, size: int
) -> tuple[Floats, Floats, Floats, Floats]:
    """Give the features' values, drift and mobility, and each channel's gain in each state."""
    layout, n = shape.layout, len(shape.low)
    values, drift = np.zeros((len(rows), size)), np.zeros((len(rows), size))
    mobility, after, gains = np.zeros(size), np.zeros(size), np.zeros(rates.shape)
    y, moved, terms = np.empty(n), np.empty(n), np.empty(n + len(layout.pairs))
    for row in range(len(rows)):
        fill_coordinates(layout, rows, row, y)
        fill_terms(shape, y, terms)
        _fill_features(shape, y, values[row])
        for r in range(len(tilts)):
            if rates[row, r] > 0:
                gains[row, r] = gain_of(shape, y, terms, r, tilts[r])
                steered = rates[row, r] * math.exp(gains[row, r])
                for k in range(n):
                    moved[k] = y[k] + layout.moves[r, k]
                _fill_features(shape, moved, after)
                for f in range(size):
                    change = after[f] - values[row, f]
                    drift[row, f] += steered * change
                    mobility[f] += weights[row] * steered * change**2
    return values, drift, mobility, gains
