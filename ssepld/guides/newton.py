"""One step of the fit: change θ so that the local growth rate E comes closer to a constant.

A small change δ adds the drift of δ·f to E. Asking that the new E be uncorrelated with every
feature, over the sampled states, gives

    −Cov(f, drift of f)·δ = Cov(f, E).

This needs no detailed balance. For a reversible model it is Newton's step towards the top of
⟨h|W|h⟩/⟨h|h⟩. The same matrix relaxes any combination of features, and so gives the slowest
relaxation time among them.

No sum here goes through BLAS, whose rounding depends on its number of threads.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Ints
from ssepld.models.features import Features, Survey

#: Features solved for at once. The work grows as the cube of this; the rest follow their kin.
_MOST_SOLVED = 512
#: Damps combinations of features that relax this much more slowly than each of them alone. Those
#: that never change, such as a conserved number, would otherwise make the matrix singular.
_RIDGE = 1e-4
#: About the most that one coefficient moves in a step, however little its feature was sampled.
_LONGEST = 2.0
_INVERSE_ITERATIONS = 3


class Step(NamedTuple):
    change: Floats
    #: Standard deviation, over the pilots, of the change that it makes to ln h.
    spread: float
    #: 0 if the pilots show no time scale.
    relaxation_time: float


@kernel(error_model="numpy")
def _factorise(matrix: Floats) -> Ints:
    """Replace a matrix by its LU factors, and give the order of its rows."""
    n, order = len(matrix), np.arange(len(matrix))
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(matrix[i, k]) > abs(matrix[pivot, k]) else pivot
        order[k], order[pivot] = order[pivot], order[k]
        for j in range(n):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
        above = matrix[k, k + 1 :]
        for i in range(k + 1, n):
            matrix[i, k] = factor = matrix[i, k] / matrix[k, k]
            if factor:
                below = matrix[i, k + 1 :]
                for j in range(len(below)):
                    below[j] -= factor * above[j]
    return order


@kernel(error_model="numpy")
def _solve(factors: Floats, x: Floats) -> Floats:
    for i in range(len(x)):
        for j in range(i):
            x[i] -= factors[i, j] * x[j]
    for i in range(len(x) - 1, -1, -1):
        for j in range(i + 1, len(x)):
            x[i] -= factors[i, j] * x[j]
        x[i] /= factors[i, i]
    return x


def product(a: Any, b: Floats) -> Floats:
    """Multiply a matrix, dense or sparse, by a dense matrix or a vector."""
    return np.einsum("ij,j...->i...", a, b) if isinstance(a, np.ndarray) else a @ b


def centred(values: Floats, weights: Floats) -> Floats:
    return values - np.einsum("i,i...->...", weights, values)


def variance(values: Floats, weights: Floats) -> float:
    return float((weights * centred(values, weights) ** 2).sum())


def _merger(kin: tuple[Ints, Ints], met: Floats, by_pilots: Floats) -> Any:
    """Give the matrix that turns the solved coefficients into all of them.

    A feature that was not met moves with the nearest one that the pilots met. Left behind, it
    would become a cliff that no clone could cross.
    """
    from scipy.sparse import csgraph, csr_array

    size = len(met)
    solved = np.argsort(-met, kind="stable")[: min(_MOST_SOLVED, np.count_nonzero(met))]
    leader = np.arange(size)
    if len(solved) < size:
        graph = csr_array((np.ones(len(kin[0])), np.array(kin, np.int32)), (size, size))
        leaders = solved[by_pilots[solved] > 0]
        leader = csgraph.dijkstra(graph, False, leaders, True, True, min_only=True)[2]
        leader[solved] = solved
    column = np.zeros(size, np.int64)
    column[solved] = np.arange(len(solved))
    led = np.flatnonzero(leader >= 0)
    return csr_array((np.ones(len(led)), (led, column[leader[led]])), (size, len(solved)))


def newton_step(features: Features, survey: Survey, weights: Floats, typical: Floats) -> Step:
    """Solve for the step. ``weights`` of all surveyed states, and of ``typical`` ones, sum to 1."""
    values, drift, mobility = survey[:3]
    merger = None
    if (kin := features.kin()) is not None:
        merger = _merger(kin, values.T @ weights, values.T @ typical)
        merged = mobility @ merger
        if (trends := features.trends()) is not None:
            from scipy.sparse import hstack

            merger, merged = (
                hstack([merger, trends], "csr"),
                np.append(merged, mobility @ trends.sign()),
            )
        values, drift, mobility = values @ merger, (drift @ merger).toarray(), merged
    else:
        values = centred(values, weights)

    def covariance(other: Floats, among: Floats) -> Floats:
        return product(values.T, (centred(other, among).T * among).T.copy())

    gradient, matrix = covariance(survey.growth, weights), -covariance(drift, weights)
    damping = _RIDGE * mobility + np.abs(gradient) / _LONGEST
    matrix[np.diag_indices_from(matrix)] += damping + 1e-14 * damping.max() + 1e-300
    order = _factorise(matrix)
    change = _solve(matrix, gradient[order])

    mode, tau = survey.pace, 0.0
    for _ in range(_INVERSE_ITERATIONS):
        slower = product(values, _solve(matrix, covariance(mode, typical)[order]))
        overlap = (typical * centred(slower, typical) * mode).sum()
        if not (overlap > 0 and np.ptp(mode[typical > 0]) > 1e-9 * np.abs(mode).max()):
            break
        tau = variance(slower, typical) / overlap
        mode = slower / np.abs(slower).max()
    spread = variance(product(values, change), typical) ** 0.5
    return Step(change if merger is None else merger @ change, spread, tau)
