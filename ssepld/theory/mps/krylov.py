"""Improve one site's tensors, with the rest of the state held fixed.

A symmetric operator has one tensor. Any other has two, for its right and its left eigenvector,
which share every other site's basis.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.blocks import NO, Site, apply, plan, stacked
from ssepld.theory.mps.lapack import top_vector
from ssepld.theory.mps.pivoting import dot

#: A new direction this much shorter than the vector that it came from is rounding.
_ROUNDING = 1e-14
#: Weights below this say too little about a value to rescale it.
_FAINT = 1e-9
#: The greatest factor by which one visit rescales a value.
_LONGEST_STEP = 1.5


@kernel(fastmath={"reassoc", "contract"}, error_model="numpy")
def _arnoldi(
    planned: Any, behind: Floats, ahead: Floats, centre: Floats, turn: int, depth: int
) -> float:
    """Replace one tensor by its best Ritz vector. Gives the Rayleigh quotient before that."""
    n, other = centre.shape[1], len(centre) - 1 - turn
    depth = min(depth, n)
    basis, columns = np.empty((depth + 1, n)), np.zeros((depth, depth + 1))
    norm = math.sqrt(dot(centre, turn, centre, turn))
    for i in range(n):
        basis[0, i] = centre[turn, i] / norm
    quotient, size = 0.0, 0
    for j in range(depth):
        apply(planned, behind, ahead, basis[j], turn, basis[j + 1])
        if j == 0:
            quotient = dot(centre, other, basis, 1) / dot(centre, other, basis, 0)
        length, size = math.sqrt(dot(basis, j + 1, basis, j + 1)), j + 1
        rest = length
        for attempt in range(3):  # the last two vectors hold nearly all that must be taken out
            for k in range(0 if attempt else max(0, j - 1), j + 1):
                along = dot(basis, k, basis, j + 1)
                columns[j, k] += along
                for i in range(n):
                    basis[j + 1, i] -= along * basis[k, i]
            rest, was = math.sqrt(dot(basis, j + 1, basis, j + 1)), rest
            if attempt and rest > 0.7 * was:
                break
        if rest <= _ROUNDING * length:
            break
        columns[j, j + 1] = rest
        for i in range(n):
            basis[j + 1, i] /= rest
    best = top_vector(columns, size, len(centre) == 1)
    norm = 0.0
    for k in range(size):
        norm += best[k] ** 2
    norm = math.copysign(math.sqrt(norm), best[0])
    for i in range(n):
        centre[turn, i] = 0.0
    for k in range(size):
        for i in range(n):
            centre[turn, i] += best[k] / norm * basis[k, i]
    return quotient


@kernel(error_model="numpy")
def _balance(
    edges: Ints, sizes: tuple[Ints, Ints], centre: Floats, scale: Floats, shares: Floats
) -> None:
    """Find each value's share of p_ave, and rescale it so that both vectors weigh it alike.

    That is a similarity transformation, which keeps the eigenvalue. Without it the two vectors of
    a long chain are almost orthogonal, and the eigenvalue is at the mercy of the least error.
    """
    _, start, first = stacked(edges, sizes[0], sizes[1])
    values = np.empty(centre.shape[1], np.int64)
    for e in range(len(edges)):
        n = sizes[1][edges[e, 2]]
        at = start[edges[e, 2]] + first[e] * n
        for i in range(at, at + sizes[0][edges[e, 0]] * n):
            values[i] = edges[e, 1]
    right, left = np.full(len(scale), _FAINT), np.full(len(scale), _FAINT)
    for i in range(len(values)):
        shares[values[i]] += centre[0, i] * centre[-1, i]
        right[values[i]] += centre[0, i] ** 2
        left[values[i]] += centre[-1, i] ** 2
    if len(centre) == 2:
        for value in range(len(scale)):
            step = (right[value] / left[value]) ** 0.25
            right[value] = min(max(step, 1 / _LONGEST_STEP), _LONGEST_STEP)
            scale[value] *= right[value]
        for i in range(len(values)):
            centre[0, i] /= right[values[i]]
            centre[1, i] *= right[values[i]]


@kernel
def improve(
    site: Site,
    weights: Floats,
    scale: Floats,
    sizes: tuple[Ints, Ints],
    environments: tuple[Floats, Floats],
    centre: Floats,
    depth: int,
    shares: Floats,
) -> float:
    """Improve the tensors in place, by so many products each. Gives the eigenvalue before that."""
    quotient = 0.0
    for turn in range(len(centre)):
        planned = plan(site, weights, scale, sizes[0], sizes[1], turn, NO)
        found = _arnoldi(planned, environments[0], environments[1], centre, turn, depth)
        quotient = quotient if turn else found
    _balance(site.edges, sizes, centre, scale, shares)
    return quotient
