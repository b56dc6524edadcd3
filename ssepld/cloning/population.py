"""The clones that one rank holds. A clone is one row: its state, then all that it carries."""

from __future__ import annotations

import numpy as np

from ssepld.cloning.problem import Problem
from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Rows

#: Columns behind the state, as floats: the observable since time 0, the ln h that the weights
#: have so far paid for, and the last interval's increment and ln Υ. Two marks per lag follow.
TOTAL, LOG_H, INCREMENT, LOG_WEIGHT, MARKS = range(5)


def row_words(problem: Problem) -> int:
    """Count the 64-bit words of one clone."""
    return problem.model.n_words + MARKS + 2 * len(problem.recording.lags)


def carried(problem: Problem, rows: Rows) -> Floats:
    """View the columns behind the state."""
    return rows.view(np.float64)[:, problem.model.n_words :]


def start(problem: Problem, rows: Rows, first_slot: int) -> None:
    """Fill zeroed rows with the clones at time 0."""
    slots, guide = np.arange(first_slot, first_slot + len(rows)), problem.guide
    if problem.stationary and guide and guide.typical_states is not None:
        pool = guide.typical_states
        chosen = (slots + problem.stream("start") % len(pool)) % len(pool)
        rows[:, : problem.model.n_words] = pool[chosen]
        carried(problem, rows)[:, LOG_H] = guide.log_h(rows)
    elif problem.steering:
        paid = problem.steering.start(problem.model, rows, slots, problem.stream("start"))
        carried(problem, rows)[:, LOG_H] = paid
    else:
        problem.model.start(rows, slots, problem.stream("start"))


@kernel
def settle(
    rows: Floats, n_words: int, increments: Floats, log_h: Floats, strength: float, log_w: Floats
) -> float:
    """Enter an interval in the rows, and turn ln Υ into the log-weight that selection uses.

    ``log_h`` is read only if ``strength`` is not 0. Gives the largest log-weight, or NaN if any is.
    """
    peak, broken = -np.inf, False
    for i in range(len(log_w)):
        rows[i, n_words + TOTAL] += increments[i]
        rows[i, n_words + INCREMENT] = increments[i]
        rows[i, n_words + LOG_WEIGHT] = log_w[i]
        guidance = strength * log_h[i] if strength else 0.0
        log_w[i] += guidance - rows[i, n_words + LOG_H]
        rows[i, n_words + LOG_H] = guidance
        peak = max(peak, log_w[i])
        broken |= np.isnan(log_w[i])
    return np.nan if broken else peak
