"""The tilted generator of a diffusion on an even grid, by differences of sixth order.

It is F·(∇ − s·c) + ½·D:(∇ − s·c)(∇ − s·c) − s·g, which is quadratic in s. Paths that leave the grid
are lost. Along a coordinate with no noise, differences lean against the flow: centred ones would
let a sawtooth run backwards, and it could outgrow the true solution.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ssepld.errors import SolverError
from ssepld.models.base import Floats
from ssepld.models.diffusing import Diffusing

REACH = 3
_FIRST = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_SECOND = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
#: Added to the first in proportion to the speed, it gives the upwind difference of fifth order.
_LEANING = np.array([1, -6, 15, -20, 15, -6, 1]) / 60


class Axis(NamedTuple):
    low: float
    high: float
    periodic: bool
    #: There is only one if nothing depends on the coordinate.
    nodes: int

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.nodes

    @property
    def places(self) -> Floats:
        return self.low + (np.arange(self.nodes) + 0.5) * (self.high - self.low) / self.nodes

    def difference(self, weights: Floats, order: int) -> Any:
        n = self.nodes
        if n == 1:
            return sparse.csr_array((1, 1))
        rows = np.repeat(np.arange(n), len(weights))
        columns = rows + np.tile(np.arange(-REACH, REACH + 1), n)
        values = np.tile(weights, n) * (n / (self.high - self.low)) ** order
        kept = self.periodic | ((columns >= 0) & (columns < n))
        return sparse.csr_array((values[kept], (rows[kept], columns[kept] % n)), (n, n))


def nodes_of(axes: Sequence[Axis]) -> Floats:
    return np.stack(np.meshgrid(*(each.places for each in axes), indexing="ij"), -1).reshape(
        -1, len(axes)
    )


def generator(model: Diffusing, axes: Sequence[Axis]) -> tuple[Any, Any, Any]:
    """Give the matrices that multiply 1, s and s²."""

    def along(i: int, weights: Floats, order: int) -> Any:
        factors = [sparse.eye_array(axis.nodes) for axis in axes]
        factors[i] = axes[i].difference(weights, order)
        return sparse.csr_array(functools.reduce(sparse.kron, factors))

    F, D, g, c = found = model.coefficients(nodes := nodes_of(axes))
    for values in found:
        if len(bad := nodes[~np.isfinite(values.reshape(len(nodes), -1)).all(axis=1)]):
            raise SolverError(
                f"The grid reaches x={bad[0]}, where the model's functions have no finite value. "
                "Define them there too, or use ssepld.estimate."
            )
    times, size = sparse.diags_array, len(axes)
    first = [along(i, _FIRST, 1) for i in range(size)]
    plain = sum(times(F[:, i]) @ first[i] for i in range(size))
    linear = times(-g - (F * c).sum(axis=1))
    for i, j in itertools.product(range(size), repeat=2):
        if D[:, i, j].any():
            half = times(D[:, i, j] / 2)
            plain += half @ (along(i, _SECOND, 2) if i == j else first[i] @ first[j])
            linear -= half @ (first[i] @ times(c[:, j]) + times(c[:, i]) @ first[j])
    if (np.linalg.det(D) <= 1e-6 * np.prod(np.diagonal(D, axis1=1, axis2=2), axis=1)).any():
        for i in range(size):  # a speed without a kink keeps the order of the differences
            speed = np.hypot(F[:, i], np.abs(F[:, i]).mean() / 4)
            plain += times(speed) @ along(i, _LEANING, 1)
    return plain, linear, times(np.einsum("ni,nij,nj->n", c, D, c) / 2)
