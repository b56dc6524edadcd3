"""Exact answers for a diffusion in one or two dimensions, from the top eigenvalue on a grid.

The grid is widened until the biased process never reaches its edges, and refined until the answer
stops changing. The errors are those of the last refinements.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Model
from ssepld.models.diffusing import Diffusing
from ssepld.theory.diffusions import biases
from ssepld.theory.diffusions.stencils import REACH, Axis, generator, nodes_of
from ssepld.theory.perturbation import taylor
from ssepld.theory.solver import Question

#: Nodes along each axis, by the number of axes that matter. The last takes a few seconds.
_LADDERS = {
    0: [1, 1, 1],
    1: [round(64 * 1.7**k) for k in range(13)],
    2: [24, 34, 48, 68, 96, 136],
}
#: The relative error at which refinement stops, by the same number, and the largest that is given.
_TARGETS, _WORST = {0: 1e-9, 1: 1e-8, 2: 1e-5}, 1e-2
#: Changes that fall by this factor twice running are of high order, so the last bounds the rest.
_FALLING = 3.0
#: The edges are judged once the answer changes by less than this share.
_RESOLVED = 3e-3
#: p_ave at an edge must be below this share of its peak, and p_end below this many times that.
_AT_EDGE, _END_LENIENCY = 1e-9, 1e3
#: An edge is this share of the range, since the outermost nodes are emptied by the edge itself.
_RIM = 0.04
#: The first margin around the model's guess, and each further one, as shares of the whole range.
_FIRST_MARGIN, _MARGIN = 0.1, 0.2
_MOST_WIDENINGS = 12
#: Inverse iterations. Each gains three digits or more.
_POLISHES = 5
#: Relative errors: from rounding on a fine grid, and per share of the process at an edge.
ROUNDING, _PER_EDGE = 3e-8, 100.0


class Top(NamedTuple):
    """The top eigenvalue on one grid, and its two vectors, whose product sums to 1."""

    psi: float
    h: Floats
    end: Floats
    #: The matrix's derivative by s, and half of its second one.
    slope: Any
    square: Any
    #: Solves (ψ − matrix)·x = source.
    excess: Callable[[Floats], Floats]


class Resolved(NamedTuple):
    answer: biases.Answer
    #: The grid that gave it, and the floor and the ceiling of each coordinate.
    axes: list[Axis]
    limits: Floats


class Solution(NamedTuple):
    #: ψ, the mean rate and the variance rate.
    values: Floats
    #: By axis and side: the share of its peak that the process keeps at that edge.
    edges: Floats


def _factorised(matrix: Any, shift: float) -> Any:
    shifted = sparse.csc_array(shift * sparse.eye_array(matrix.shape[0]) - matrix)
    return linalg.splu(shifted, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})


def _top_eigenvalue(matrix: Any, ceiling: float) -> float:
    """Of all eigenvalues, the top one is the nearest to any number above it."""
    inverse = linalg.LinearOperator(matrix.shape, _factorised(matrix, ceiling).solve, dtype=float)
    start = 1 + np.random.default_rng(0).random(matrix.shape[0])
    found = linalg.eigs(inverse, 2, v0=start, ncv=30, maxiter=60, tol=1e-11)[0]
    return float((ceiling - 1 / found).real.max())


def _edges(axes: Sequence[Axis], ave: Floats, end: Floats) -> Floats:
    edges = np.zeros((len(axes), 2))
    for i, axis in enumerate(axes):
        for density, leniency in ((ave, 1.0), (end, _END_LENIENCY)):
            by_node = np.moveaxis(np.abs(density).reshape([a.nodes for a in axes]), i, 0)
            profile = by_node.reshape(axis.nodes, -1).sum(axis=1)
            if axis.nodes > 1 and not axis.periodic:
                rim = max(2, round(_RIM * axis.nodes))
                ends = np.array([profile[:rim].max(), profile[-rim:].max()])
                edges[i] = np.maximum(edges[i], ends / profile.max() / leniency)
    return edges


def top_of(model: Diffusing, s: float, axes: Sequence[Axis]) -> Top:
    plain, linear, square = generator(model, axes)
    matrix, slope = plain + s * linear + s * s * square, linear + 2 * s * square
    if (n := matrix.shape[0]) == 1:
        return Top(matrix.sum(), np.ones(1), np.ones(1), slope, square, np.zeros_like)
    # ψ is at most the largest local growth rate. The outermost nodes also count what is lost.
    inner = tuple(slice(None) if a.periodic or a.nodes == 1 else slice(REACH, -REACH) for a in axes)
    growth = (matrix @ np.ones(n)).reshape([axis.nodes for axis in axes])[inner]
    pace = np.median(np.abs(plain.diagonal())) / max(axis.nodes for axis in axes) ** 2
    ceiling = growth.max() + pace + np.ptp(growth) / 100
    psi = _top_eigenvalue(matrix, ceiling)
    near, h, end = _factorised(matrix, psi + 1e-10 * (ceiling - psi)), np.ones(n), np.ones(n)
    for _ in range(_POLISHES):
        h, end = near.solve(h), near.solve(end, "T")
        h, end = h / np.abs(h).max(), end / np.abs(end).max()
    end /= end @ h
    psi = end @ (matrix @ h)

    def excess(source: Floats) -> Floats:
        response = np.zeros(n)
        for _ in range(_POLISHES):  # the shift of ``near`` is only close to ψ
            response += near.solve(source + matrix @ response - psi * response)
            response -= h * (end @ response)
        return response

    return Top(psi, h, end, slope, square, excess)


def _solve_on(model: Diffusing, s: float, axes: Sequence[Axis]) -> Solution:
    psi, h, end, slope, square, excess = top_of(model, s, axes)
    mean, half_variance = taylor([-slope, square], h, end, excess, 2)
    return Solution(np.array([psi, mean, 2 * half_variance]), _edges(axes, end * h, end))


def _first_axes(model: Diffusing, s: float) -> tuple[list[Axis], Floats]:
    """Give the axes, of which those that matter have more than one node, and their limits."""
    region, axes = model.region(s), []
    periods = model.description.geometry.periods or (0.0,) * model.n_words
    for low, high, floor, ceiling, matters, period in zip(*region, periods, strict=True):
        margin = 0.0 if period else _FIRST_MARGIN * (high - low)
        ends = (low, high) if period else (max(low - margin, floor), min(high + margin, ceiling))
        axes.append(Axis(*ends, bool(period), 7 if matters else 1))
    for i in (i for i, axis in enumerate(axes) if axis.nodes == 1):
        here = nodes_of(axes)
        moves = np.outer(np.geomspace(1e-2, 1e3, 64) * (-1) ** np.arange(64), np.eye(len(axes))[i])
        moved = here + (axes[i].high - axes[i].low) * moves[:, None]
        there = model.coefficients(moved.reshape(-1, len(axes)))
        for one, other in zip(model.coefficients(here), there, strict=True):
            if not np.allclose(other.reshape(len(moves), *one.shape), one, 1e-9, 0):
                raise SolverError(
                    f"At s={s:g} nothing holds coordinate {i}, so no grid can cover it. If it is "
                    "an angle, give its period. Otherwise use ssepld.run for a finite time."
                )
    return axes, np.stack([region.floor, region.ceiling], axis=1)


def _errors(found: Sequence[Floats]) -> Floats:
    """Give the errors of ψ and the mean rate, from their values on finer and finer grids."""
    changes = np.abs(np.diff(np.array(found)[:, :2], axis=0))
    if len(changes) < 2:
        return np.full(2, np.inf)
    falling = (changes[1:] * _FALLING <= changes[:-1])[-2:].all(axis=0) & (len(changes) > 2)
    return np.where(falling, changes[-1], 2 * changes[-2:].max(axis=0))


def _scales(values: Floats, s: float, pace: float) -> Floats:
    """Give sizes of ψ and the mean rate that do not vanish where those pass through 0."""
    psi, rate, variance = np.abs(values)
    rate += min(abs(s) * variance, psi / abs(s)) if s else np.sqrt(variance * pace)
    return np.array([psi + abs(s) * rate if s else pace, rate]) + 1e-300


def _refine(model: Diffusing, s: float, axes: list[Axis], limits: Floats) -> Resolved | Any:
    """Give the answer, or else which edges the process reaches, by axis and side."""
    count, found = sum(axis.nodes > 1 for axis in axes), list[Floats]()
    is_open = np.array([axis[:2] for axis in axes]) != limits
    here = model.coefficients(nodes_of(axes))
    pace = max(
        here.covariance[:, i, i].mean() / ((a.high - a.low) ** 2 or 1) for i, a in enumerate(axes)
    )
    errors, scales, edges = np.full(2, np.inf), np.ones(2), np.zeros((len(axes), 2))
    for nodes in _LADDERS[count]:
        finer = [a._replace(nodes=nodes) if a.nodes > 1 else a for a in axes]
        try:
            values, edges = _solve_on(model, s, finer)
        except (linalg.ArpackError, RuntimeError) as error:
            if isinstance(error, SolverError):
                raise
            continue
        found, finest = [*found, values], finer
        errors, scales, edges = _errors(found), _scales(values, s, pace), edges * is_open
        change = np.abs(values - found[-2])[:2] / scales if len(found) > 1 else np.full(2, np.inf)
        reached = edges > max(_AT_EDGE, _TARGETS[count] / 100, change.max())
        if change.max() < _RESOLVED and reached.any():
            return reached
        if (errors <= _TARGETS[count] * scales).all():
            break
    if (edges > _RESOLVED).any():
        return edges > _RESOLVED
    if not (errors <= _WORST * scales).all():
        raise SolverError(
            f"At s={s:g} the finest grid does not resolve the process, whose noise is too weak or "
            "whose functions are too rough. Use ssepld.estimate."
        )
    errors = errors + (_PER_EDGE * edges.max() + ROUNDING) * scales
    return Resolved(biases.Answer(*found[-1], *errors), finest, limits)


@np.errstate(all="ignore")
def resolved(model: Diffusing, s: float, tick: Callable[[], None] = lambda: None) -> Resolved:
    """Widen and refine the grid until it gives the answer."""
    axes, limits = _first_axes(model, s)
    for _ in range(_MOST_WIDENINGS):
        tick()
        if isinstance(outcome := _refine(model, s, axes, limits), Resolved):
            return outcome
        for i, (axis, (floor, ceiling)) in enumerate(zip(axes, limits, strict=True)):
            below, above = _MARGIN * (axis.high - axis.low) * outcome[i]
            if not axis.periodic:
                axes[i] = axis._replace(
                    low=max(axis.low - below, floor), high=min(axis.high + above, ceiling)
                )
    raise SolverError(
        f"At s={s:g} the biased process reaches the edge of every grid. Its tails are too heavy, "
        "or ψ is infinite. Weaken the bias, or check that the drift confines it."
    )


class Grid(biases.DiffusionSolver):
    @staticmethod
    def refusal(model: Model, question: Question) -> str:
        too_many = "needs a diffusion in one or two dimensions" * (model.n_words > 2)
        return biases.DiffusionSolver.refusal(model, question) or too_many

    def confined(self, s: float) -> biases.Answer:
        return resolved(self.model, s).answer
