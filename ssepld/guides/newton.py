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
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.blas import one_thread
from ssepld.guides.settings import FitSettings
from ssepld.models.base import Floats, Ints
from ssepld.models.steerable import Features, Survey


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
    led = np.flatnonzero(leader >= 0)
    return csr_array((np.ones(len(led)), (led, column[leader[led]])), (size, len(solved)))


@one_thread()
def newton_step(
    features: Features, survey: Survey, weights: Floats, typical: Floats, settings: FitSettings
) -> Step:
    """Solve for the step. ``weights`` of all surveyed states, and of ``typical`` ones, sum to 1."""
    values, drift, mobility = survey[:3]
    merger = None
    if (similar := features.similar()) is not None:
        merger = _merger(similar, values.T @ weights, values.T @ typical, settings.most_solved)
        merged = mobility @ merger
        if (trends := features.trends()) is not None:
            from scipy.sparse import hstack

            merger, merged = (
                hstack([merger, trends], "csr"),
                np.append(merged, mobility @ trends.sign()),
            )
        values, drift, mobility = values @ merger, (drift @ merger).toarray(), merged
    elif isinstance(values, np.ndarray):  # sparse ones stay so: one centred factor is enough
        values = centred(values, weights)

    def covariance(other: Floats, among: Floats) -> Floats:
        return product(values.T, (centred(other, among).T * among).T.copy())

    gradient, matrix = covariance(survey.growth, weights), -covariance(drift, weights)
    damping = settings.ridge * mobility + np.abs(gradient) / settings.longest_step
    matrix[np.diag_indices_from(matrix)] += damping + 1e-14 * damping.max() + 1e-300
    solve = _solver(matrix)
    change = solve(gradient)

    mode, tau = survey.escape if survey.probe is None else survey.probe, 0.0
    for _ in range(settings.inverse_iterations):
        slower = product(values, solve(covariance(mode, typical)))
        overlap = (typical * centred(slower, typical) * mode).sum()
        if not (overlap > 0 and np.ptp(mode[typical > 0]) > 1e-9 * np.abs(mode).max()):
            break
        tau = variance(slower, typical) / overlap
        mode = slower / np.abs(slower).max()
    spread = variance(product(values, change), typical) ** 0.5
    return Step(change if merger is None else merger @ change, spread, tau)
