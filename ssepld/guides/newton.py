"""One step of the fit: change θ so that the local growth rate E comes closer to a constant.

A small change δ adds the drift of δ·f to E. Asking that the new E be uncorrelated with every
feature, over the sampled states, gives

    −Cov(f, drift of f)·δ = Cov(f, E).

This needs no detailed balance. For a reversible model it is Newton's step towards the top of
⟨h|W|h⟩/⟨h|h⟩. The same matrix relaxes any combination of features, and so gives the slowest
relaxation time among them.

BLAS rounds differently with its number of threads, so no sum goes through it on more than one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.blas import one_thread
from ssepld.compiled.jit import kernel
from ssepld.guides.settings import FitSettings
from ssepld.models.base import Floats, Ints
from ssepld.models.steerable import Features, Survey

U = np.uint64


class Step(NamedTuple):
    change: Floats
    #: Standard deviation, over the pilots, of the change that it makes to ln h.
    spread: float
    #: 0 if the pilots show no time scale.
    relaxation_time: float


def product(a: Any, b: Floats) -> Floats:
    """Multiply a matrix, dense or sparse, by a dense matrix or a vector."""
    return np.einsum("ij,j...->i...", a, b) if isinstance(a, np.ndarray) else a @ b


def centred(values: Floats, weights: Floats) -> Floats:
    return values - np.einsum("i,i...->...", weights, values)


def variance(values: Floats, weights: Floats) -> float:
    return float((weights * centred(values, weights) ** 2).sum())


def _solver(matrix: Floats) -> Callable[[Floats], Floats]:
    """Factorise once. A singular matrix gives numbers that are not finite, and no warning."""
    from scipy.linalg import lapack

    if not len(matrix):
        return np.copy
    factors, pivots, _ = lapack.dgetrf(matrix)
    return lambda vector: lapack.dgetrs(factors, pivots, vector)[0]


def _merger(similar: tuple[Ints, Ints], met: Floats, by_pilots: Floats, most: int) -> Any:
    """Give the matrix that turns the solved coefficients into all of them.

    A feature that was not met moves with the nearest one that the pilots met. Left behind, it
    would become a cliff that no clone could cross.
    """
    from scipy.sparse import csgraph, csr_array

    size = len(met)
    solved = np.argsort(-met, kind="stable")[: min(most, np.count_nonzero(met))]
    leader = np.arange(size)
    if len(solved) < size:
        graph = csr_array((np.ones(len(similar[0])), np.array(similar, np.int32)), (size, size))
        leaders = solved[by_pilots[solved] > 0]
        leader = csgraph.dijkstra(graph, False, leaders, True, True, min_only=True)[2]
        leader[solved] = solved
    column = np.zeros(size, np.int64)
    column[solved] = np.arange(len(solved))
    led = leader[leader >= 0]
    firsts = np.cumsum(np.append(False, leader >= 0))
    return csr_array((np.ones(len(led)), column[led], firsts), (size, len(solved)))


@kernel
def _add_products(values: Any, drift: Any, merger: Any, weights: Floats, matrix: Floats) -> None:
    """Add Σ weight·value·drift over the states. The first three are the parts of CSR matrices."""
    merged = np.empty(len(matrix))
    for i in range(len(weights)):
        merged[:] = 0.0
        for k in range(drift[2][i], drift[2][i + 1]):
            feature = U(drift[1][U(k)])
            for m in range(merger[2][feature], merger[2][feature + U(1)]):
                merged[U(merger[1][U(m)])] += drift[0][U(k)] * merger[0][U(m)]
        for k in range(values[2][i], values[2][i + 1]):
            feature = U(values[1][U(k)])
            for m in range(merger[2][feature], merger[2][feature + U(1)]):
                row, factor = matrix[merger[1][m]], weights[i] * values[0][k] * merger[0][m]
                for column in range(len(row)):
                    row[column] += factor * merged[column]


class _System(NamedTuple):
    """The surveyed states in terms of the coefficients that are solved for."""

    #: −Cov(f, drift of f).
    matrix: Floats
    mobility: Floats
    #: From a number for each state to its sum with each feature, and from those coefficients back.
    sums: Callable[[Floats], Floats]
    values: Callable[[Floats], Floats]
    #: Gives all the coefficients.
    unmerged: Callable[[Floats], Floats]


def _whole(survey: Survey, weights: Floats) -> _System:
    values = survey.values
    if isinstance(values, np.ndarray):  # sparse ones stay so: one centred factor is enough
        values = centred(values, weights)
    sums = partial(product, values.T)
    matrix = -sums((centred(survey.drift, weights).T * weights).T.copy())
    return _System(matrix, survey.mobility, sums, partial(product, values), np.copy)


def _merged(
    features: Features, survey: Survey, weights: Floats, typical: Floats, most: int
) -> _System:
    values, across, similar = survey.values, survey.values.T, features.similar()
    assert similar is not None
    merger = _merger(similar, met := across @ weights, across @ typical, most)
    mobility = (merging := merger.T) @ survey.mobility
    if (trends := features.trends()) is not None:
        from scipy.sparse import hstack

        merger = hstack([merger, trends], "csr")
        mobility, merging = np.append(mobility, survey.mobility @ trends.sign()), merger.T
    matrix = np.outer(merging @ met, merging @ (survey.drift.T @ weights))
    parts = [
        (each.data, each.indices.astype(np.int64, copy=False), each.indptr.astype(np.int64))
        for each in (values, survey.drift, merger)
    ]
    _add_products(parts[0], parts[1], parts[2], -weights, matrix)
    return _System(
        matrix,
        mobility,
        lambda x: merging @ (across @ x),
        lambda x: values @ (merger @ x),
        merger.dot,
    )


@one_thread()
def newton_step(
    features: Features, survey: Survey, weights: Floats, typical: Floats, settings: FitSettings
) -> Step:
    """Solve for the step. ``weights`` of all surveyed states, and of ``typical`` ones, sum to 1."""
    if features.similar() is None:
        system = _whole(survey, weights)
    else:
        system = _merged(features, survey, weights, typical, settings.most_solved)
    gradient, matrix = system.sums(centred(survey.growth, weights) * weights), system.matrix
    damping = settings.ridge * system.mobility + np.abs(gradient) / settings.longest_step
    matrix[np.diag_indices_from(matrix)] += damping + 1e-14 * damping.max() + 1e-300
    solve = _solver(matrix)
    change = solve(gradient)

    mode, tau = survey.escape if survey.probe is None else survey.probe, 0.0
    for _ in range(settings.inverse_iterations):
        slower = system.values(solve(system.sums(centred(mode, typical) * typical)))
        overlap = (typical * centred(slower, typical) * mode).sum()
        if not (overlap > 0 and np.ptp(mode[typical > 0]) > 1e-9 * np.abs(mode).max()):
            break
        tau = variance(slower, typical) / overlap
        mode = slower / np.abs(slower).max()
    spread = variance(system.values(change), typical) ** 0.5
    return Step(system.unmerged(change), spread, tau)
