"""Nearly the leading singular vectors of a small matrix, at a fraction of their cost.

Gram and Schmidt's method takes the longest column that is left, and removes its direction from the
others. The directions are orthonormal and the weight along each is exact, so it is known exactly
what a truncation loses. That is the least possible if the columns are orthogonal. They nearly are,
since sweeping to and fro repeats this from either side of a bond, which converges to the singular
vectors (Stewart's QLP iteration).
"""

from __future__ import annotations

import math

import numpy as np

from ssepld.compiled.jit import inlined, kernel
from ssepld.models.base import Floats

#: A column with this share of the whole weight is rounding.
_ROUNDING = 1e-29


@inlined
def dot(a: Floats, i: int, b: Floats, j: int) -> float:
    """Multiply row i of a by row j of b."""
    total = 0.0
    for k in range(a.shape[1]):
        total += a[i, k] * b[j, k]
    return total


@kernel(fastmath={"reassoc", "contract"}, error_model="numpy")
def pivoted_vectors(matrix: Floats, m: int, n: int) -> tuple[Floats, Floats]:
    """Give an m × n matrix's directions, as columns, and the root of its weight along each."""
    k = min(m, n)
    columns, found, weights = np.empty((n, m)), np.empty((k, m)), np.empty(n)
    vectors, values, total = np.zeros(m * k), np.zeros(k), 0.0
    for j in range(n):
        for i in range(m):
            columns[j, i] = matrix[i * n + j]
        weights[j] = dot(columns, j, columns, j)
        total += weights[j]
    for rank in range(k):
        left, best = n - rank - 1, 0
        for j in range(1, left + 1):
            best = j if weights[j] > weights[best] else best
        if not weights[best] > _ROUNDING * total:
            break
        for i in range(m):
            found[rank, i] = columns[best, i]
        for i in range(m):
            columns[best, i] = columns[left, i]
        for earlier in range(rank):  # a faint column holds as much rounding along these as itself
            along = dot(found, earlier, found, rank)
            for i in range(m):
                found[rank, i] -= along * found[earlier, i]
        weight = dot(found, rank, found, rank)
        factor = 1 / math.sqrt(weight)
        for i in range(m):
            found[rank, i] *= factor
        for i in range(m):
            vectors[i * k + rank] = found[rank, i]
        for j in range(left):
            along, rest = dot(found, rank, columns, j), 0.0
            for i in range(m):
                columns[j, i] -= along * found[rank, i]
                rest += columns[j, i] ** 2
            weight, weights[j] = weight + along**2, rest
        values[rank] = math.sqrt(weight)
    return vectors, values
