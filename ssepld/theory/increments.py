"""The exact distribution of the increment of *A* over one interval, such as the number of hops.

An interval starts in p_end and evolves by the tilted generator, with the increment counted
alongside the state. At the end of the trajectory nothing more happens, which gives p_end of the
increment. In its middle the final state is weighted by its future h, which gives p_ave.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.stats import poisson

from ssepld.errors import InputError, SolverError
from ssepld.models.base import Floats
from ssepld.theory.discrete import Steps
from ssepld.theory.perron import LongTime

_MAX_PRODUCTS = 1e10


def _steps(solution: LongTime | Steps, dt: float) -> tuple[Floats, Floats, Floats]:
    """Give the chance of each number of steps, and a step's weights of staying and of each jump."""
    tilted = solution.tilted
    if isinstance(solution, Steps):
        if dt % 1:
            raise InputError(f"dt={dt:g} is not a whole number of steps. Round it.")
        expected, stay, weight = dt, np.zeros(tilted.n), tilted.weight / solution.rho
    else:  # Uniformisation: a Poisson number of steps, each of which jumps or stays.
        loss = tilted.per_state(tilted.table.rate) + solution.psi
        speed = max(loss.max(), 1 / dt)
        expected, stay, weight = speed * dt, np.maximum(1 - loss / speed, 0), tilted.weight / speed
    if expected > math.sqrt(_MAX_PRODUCTS):
        raise _too_long(solution, dt)
    if isinstance(solution, Steps):
        return 1.0 * (np.arange(dt + 1) == dt), stay, weight
    counts = np.arange(int(expected + 9 * math.sqrt(expected)) + 14)
    return poisson.pmf(counts, expected), stay, weight


def _too_long(solution: LongTime | Steps, dt: float) -> SolverError:
    cause = f"an interval of dt={dt:g} holds too many jumps to count"
    return solution.tilted.out_of_reach(cause, "Give a shorter dt")


def distribution(solution: LongTime | Steps, dt: float) -> tuple[int, Floats]:
    """Give the least possible increment, and p_ave and p_end from there upwards in steps of 1."""
    tilted = solution.tilted
    table, n = solution.table if isinstance(solution, Steps) else tilted.table, tilted.n
    if table.state_rate.any() or np.any(table.increment % 1):
        raise InputError(
            "observable is the increment over an interval, which is not a whole number for this "
            "model. Choose a function of the state, such as 'escape_rate'."
        )
    chances, stay, weight = _steps(solution, dt)
    low, high = int(table.increment.min(initial=0)), int(table.increment.max(initial=0))
    n_steps = len(chances)
    width = (high - low) * n_steps + 1
    products = n_steps * width * (n + len(table.rate) + 10)
    if products > _MAX_PRODUCTS or n * width > 3e7:
        raise _too_long(solution, dt)
    log_future = solution.log_ave - solution.log_end
    if log_future.max() > 600:
        raise tilted.out_of_reach("p_end spans too many orders of magnitude")
    moves = {}
    for a in np.unique(table.increment):
        these = table.increment == a
        ends = table.target[these], table.source[these]
        moves[int(a)] = sparse.csr_array((weight[these], ends), (n, n))
    endings = np.array([np.exp(log_future), np.ones(n)])
    joint, total = solution.p_end[:, None], np.zeros((2, width))
    for step, chance in enumerate(chances):
        first, count = -low * (n_steps - step), joint.shape[1]
        total[:, first : first + count] += chance * (endings @ joint)
        after = np.zeros((n, count + high - low))
        after[:, -low : count - low] = stay[:, None] * joint
        for a, matrix in moves.items():
            after[:, a - low : a - low + count] += matrix @ joint
        joint = after
    return low * n_steps, total
