"""Where the splines of a guide lie. They follow samples, so they suit any units.

With one or two coordinates, splines can take any shape. With more, ln h is the quadratic form of
the nearest linear system, and splines add what single coordinates and, among a few, pairs need.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats
from ssepld.models.diffusion.features.prospects import Prospects
from ssepld.models.diffusion.features.scouts import widths
from ssepld.models.diffusion.kernels.shape import FIRST_SPLINE, Shape
from ssepld.models.linear_system import Gaussian, LinearSystem

#: A tail lies between these quantiles, which for a Gaussian are this many deviations apart.
_TAIL, _TAIL_WIDTHS = (0.005, 0.1), 1.3
#: A spline reaches this many widths beyond a tail.
_MARGIN = 2.0
#: By the number of coordinates: the fewest and the most cells of a line, and of a plane's side.
_LINE_CELLS = {1: (32, 96), 2: (20, 56), 3: (12, 24), 4: (12, 20)}
_PLANE_CELLS = {2: (10, 14), 3: (5, 6), 4: (4, 4)}
_CELLS_AMONG_MANY = 10, 14
#: Cells to a width, within those limits.
_LINE_DENSITY, _PLANE_DENSITY = 2.5, 1.2
#: The second variant has this many times more, so that the two share no knots.
_SECOND = 1.15
#: Lines with coefficients of their own, at most. Beyond that, like coordinates share a line, ...
_MOST_LINES = 16
#: ... if their ranges agree within this share.
_ALIKE = 0.25
#: Scaled entries of H below this share of the largest are dropped, if it is exact and if not.
_NEGLIGIBLE = 1e-9, 1e-3


class Layout(NamedTuple):
    """All that fixes a family of guides, in the form that a checkpoint keeps."""

    #: A row for each line: its coordinate, its two ends, its cells, and the number of its spline.
    lines: Floats
    #: A row for each plane: the first four of those, for each of its sides.
    planes: Floats
    centre: Floats
    slope: Floats
    #: A row for each entry of H: its row, its column and its value.
    curvature: Floats
    step: float
    #: See `Steer`.
    divergence: float

    @classmethod
    def flat(cls, size: int, step: float, divergence: float) -> Layout:
        lines, planes, curvature = (np.zeros((0, n)) for n in (5, 8, 3))
        return cls(lines, planes, np.zeros(size), np.zeros(size), curvature, step, divergence)

    def with_quadratic(self, system: LinearSystem, gaussian: Gaussian, exact: bool) -> Layout:
        scaled = np.abs(gaussian.curvature)
        i, j = np.nonzero(scaled > _NEGLIGIBLE[not exact] * scaled.max())
        values = gaussian.curvature[i, j] / (system.widths[i] * system.widths[j])
        slope, entries = gaussian.slope / system.widths, np.stack([i, j, values], axis=1)
        return self._replace(centre=system.centre, slope=slope, curvature=entries)

    def shape(self, periods: Floats) -> tuple[Shape, int]:
        """Give the form that kernels take, and the number of coefficients."""
        sides = np.concatenate([self.lines[:, :4], self.planes.reshape(-1, 4)])
        coordinates, cells = sides[:, [0, 3]].T.astype(np.int64)
        knots = cells + 3 * (periods[coordinates] == 0)
        size, firsts, lines, planes = FIRST_SPLINE, dict[tuple[float, int], int](), [], []
        for axis, number in enumerate(self.lines[:, 4]):
            if (spline := (number, knots[axis])) not in firsts:
                firsts[spline], size = size, size + knots[axis]
            lines.append((axis, firsts[spline]))
        for axis in range(len(lines), len(sides), 2):
            planes.append((axis, axis + 1, size))
            size += knots[axis] * knots[axis + 1]
        parts = (
            np.stack([coordinates, cells, knots], axis=1),
            np.stack([sides[:, 1], cells / (sides[:, 2] - sides[:, 1])], axis=1),
            np.array(lines, np.int64).reshape(-1, 2),
            np.array(planes, np.int64).reshape(-1, 3),
            self.centre,
            self.slope,
            self.curvature[:, :2].astype(np.int64),
            self.curvature[:, 2],
        )
        return Shape(*(np.array(part, order="C") for part in parts)), int(size)


class Extent(NamedTuple):
    """By coordinate: where some states lie, and the width of the finest detail that they show."""

    low: Floats
    high: Floats
    width: Floats

    def widened(self, prospects: Prospects, by: float = _MARGIN) -> Extent:
        """Reach beyond the tails, but not beyond walls. A periodic coordinate is covered whole."""
        periods, (floor, ceiling) = prospects.equation.periods, prospects.limits
        low = np.where(periods > 0, 0.0, np.maximum(self.low - by * self.width, floor))
        high = np.where(periods > 0, periods, np.minimum(self.high + by * self.width, ceiling))
        return Extent(low, high, self.width)


def extent_of(prospects: Prospects, groups: Sequence[Floats]) -> Extent:
    equation, (outer, inner) = prospects.equation, _TAIL
    tails = np.array([np.quantile(x, [outer, inner, 1 - inner, 1 - outer], axis=0) for x in groups])
    spreads = np.array([widths(equation, each) for each in groups])
    steep = (tails[:, 1] - tails[:, 0] + tails[:, 3] - tails[:, 2]) / (2 * _TAIL_WIDTHS)
    width = np.where(equation.periods > 0, spreads, np.clip(steep, spreads / 8, 2 * spreads))
    width = np.where(width > 0, width, prospects.widths)
    return Extent(tails[:, 0].min(axis=0), tails[:, 3].max(axis=0), width.min(axis=0))


def can_resolve(prospects: Prospects, extent: Extent) -> bool:
    """Say whether one guide can cover this extent in all its detail."""
    active = prospects.active
    low, high, width = (each[active] for each in extent.widened(prospects))
    most = _LINE_CELLS.get(len(active), _CELLS_AMONG_MANY)[1]
    return len(active) <= 2 and bool((high - low <= most * width).all())


def _like_coordinates(box: Extent, prospects: Prospects) -> list[list[int]]:
    groups: list[list[int]] = []
    periods = prospects.equation.periods
    for i in prospects.active:
        for first, *_ in (group for group in groups if len(prospects.active) > _MOST_LINES):
            apart = max(abs(box.low[i] - box.low[first]), abs(box.high[i] - box.high[first]))
            if periods[i] == periods[first] and apart <= _ALIKE * (
                box.high[first] - box.low[first]
            ):
                next(group for group in groups if group[0] == first).append(i)
                break
        else:
            groups.append([i])
    return sorted(groups, key=len, reverse=True)[:_MOST_LINES]


def splines(prospects: Prospects, extent: Extent, variant: int) -> tuple[Floats, Floats]:
    """Give `Layout.lines` and `Layout.planes`."""
    box, active = extent.widened(prospects), prospects.active

    def side(group: list[int], density: float, limits: tuple[int, int]) -> list[float]:
        low, high = np.median(box.low[group]), np.median(box.high[group])
        cells = np.clip(density * (high - low) / np.median(box.width[group]), *limits)
        return [low, high, int(cells * _SECOND + 0.5) if variant else int(cells)]

    limits = _LINE_CELLS.get(len(active), _CELLS_AMONG_MANY)
    lines = [
        [i, *shared, number]
        for number, group in enumerate(_like_coordinates(box, prospects))
        for shared in [side(group, _LINE_DENSITY, limits)]
        for i in group
    ]
    planes = [
        [
            value
            for i in pair
            for value in (i, *side([i], _PLANE_DENSITY, _PLANE_CELLS[len(active)]))
        ]
        for pair in itertools.combinations(active if len(active) in _PLANE_CELLS else (), 2)
    ]
    return np.reshape(lines, (-1, 5)).astype(float), np.reshape(planes, (-1, 8)).astype(float)
