"""The clones that one rank holds. A clone is one row: its state, then all that it carries."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ssepld.cloning.means import Means
from ssepld.cloning.problem import Problem, Record
from ssepld.compiled.jit import kernel
from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Ints, Rows
from ssepld.models.counters import Tallying

#: Columns behind the state, as floats: the observable since time 0, the ln h that the weights
#: have so far paid for, and the last interval's increment and ln Υ. Two marks per lag follow,
#: then the total of each counter, and then the past that `ssepld.cloning.look_back` needs.
TOTAL, LOG_H, INCREMENT, LOG_WEIGHT, MARKS = range(5)
#: That past is the totals at the start of so many blocks, and the state at the start of so many.
BLOCKS, SNAPSHOTS = 3, 2


def _counter_words(problem: Problem) -> slice:
    first = problem.model.n_words + MARKS + 2 * len(problem.recording.lags)
    return slice(first, first + len(problem.counters))


def row_words(problem: Problem) -> int:
    """Count the 64-bit words of one clone."""
    kept, words = problem.recording, _counter_words(problem).stop
    if kept.look_back:
        words += BLOCKS * (1 + len(problem.counters))
        words += SNAPSHOTS * problem.model.n_words * bool(kept.observables)
    return words


def carried(problem: Problem, rows: Rows) -> Floats:
    """View the columns behind the state."""
    return rows.view(np.float64)[:, problem.model.n_words :]


def totals(problem: Problem, rows: Rows) -> Floats:
    """Give each clone's total of A, and then those of its counters."""
    counters = rows.view(np.float64)[:, _counter_words(problem)]
    return np.concatenate([carried(problem, rows)[:, TOTAL, None], counters], axis=1)


def past(problem: Problem, rows: Rows) -> tuple[Floats, Rows]:
    """View the earlier totals and the earlier states, each by clone and then from the latest."""
    n, n_totals, n_words = len(rows), 1 + len(problem.counters), problem.model.n_words
    words = rows[:, _counter_words(problem).stop :]
    marks, states = words[:, : BLOCKS * n_totals], words[:, BLOCKS * n_totals :]
    return (
        marks.view(np.float64).reshape(n, BLOCKS, n_totals),
        states.reshape(n, states.shape[1] // n_words, n_words),
    )


def final_moments(problem: Problem, rows: Rows, means: Means, sizes: Sequence[int]) -> Record:
    """Give, by run, the mean rates of the final clones. So many of the rows are of each run."""
    mean = means(own := totals(problem, rows))
    moments = {"mean_rate": mean[:, 0]}
    if k := len(problem.counters):
        excess = (own - np.repeat(mean, sizes, axis=0))[:, 1:]
        products = (excess[:, :, None] * excess[:, None, :]).reshape(len(own), k * k)
        moments["counter_rate"] = mean[:, 1:]
        moments["counter_covariance"] = means(products).reshape(-1, k, k)
    return {name: values / problem.t_obs for name, values in moments.items()}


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


def evolver(
    problem: Problem,
    dynamics: Dynamics,
    interval: int,
    rows: Rows,
    slots: Ints,
    log_weights: Floats,
    increments: Floats,
) -> Callable[[slice], float]:
    """Give a function that advances and weighs a chunk of clones, and returns as `settle` does."""
    key, duration = problem.stream("dynamics", interval), problem.duration(interval)
    guide, strength = problem.guide, problem.guide_strength(interval)

    def evolve(chunk: slice) -> float:
        own, log_w, gains = rows[chunk], log_weights[chunk], increments[chunk]
        floats = own.view(np.float64)
        if problem.counters:
            assert isinstance(dynamics, Tallying)
            counts = np.zeros((len(own), len(problem.counters)))
            dynamics.advance_tallying(own, slots[chunk], key, duration, log_w, gains, counts)
            floats[:, _counter_words(problem)] += counts
        else:
            dynamics.advance(own, slots[chunk], key, duration, log_w, gains)
        log_h = guide.log_h(own) if guide and strength else gains
        return settle(floats, problem.model.n_words, gains, log_h, strength, log_w)

    return evolve


def not_finite(problem: Problem, interval: int) -> InputError:
    """Give the error for weights that cannot be compared."""
    return InputError(
        f"The weights are not finite in interval {interval + 1} at s={problem.s:g}. "
        "Check that the model's rates and the guide are finite, or weaken the bias."
    )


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
