"""The Taylor series of a top eigenvalue, by Rayleigh and Schrödinger's recurrence.

At the bias s − ε the tilted generator is M + ε·M₁ + ε²·M₂ + ..., and its top eigenvalue is
ψ + Σ εⁿ·κₙ/n!, where κₙ is the n-th cumulant of *A* per unit time. Each order of the eigenvector
takes one linear solve with M itself, and no difference between biases is ever formed (Flindt,
Novotný, Braggio, Sassetti and Jauho, arXiv:0801.0661).

The error that rounding leaves is found by doing it all again with inputs that are shaken by theirs.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ssepld.models.base import Floats
from ssepld.theory import loops
from ssepld.theory.discrete import Steps
from ssepld.theory.generator import ROUNDING
from ssepld.theory.perron import LongTime

#: Shaken repetitions, and the multiple of their largest change that is given as the error.
_SHAKES, _MARGIN = 3, 4.0


def taylor(
    terms: Sequence[Any],
    right: Floats,
    left: Floats,
    excess: Callable[[Floats], Floats],
    order: int,
    shake: Callable[[], Floats] | None = None,
) -> Floats:
    """Give the coefficients of ε to ε^order, for the ``terms`` M₁, M₂, ... and left·right = 1.

    ``excess`` solves (ψ − M)·x = b. ``shake`` gives relative errors to put on the parts of each b.
    """
    vectors, values = [right], list[float]()
    for n in range(1, order + 1):
        pairs = list(zip(terms, vectors[::-1], strict=False))
        source = sum(term @ vector for term, vector in pairs)
        if shake:
            source = source + shake() * sum(abs(term) @ abs(vector) for term, vector in pairs)
        values.append(float(left @ source))
        if n < order:
            vector = excess(source - np.dot(values, vectors[::-1]))
            vectors.append(vector - right * (left @ vector))
    return np.array(values)


def factorials(order: int) -> Floats:
    return np.cumprod(np.arange(1.0, order + 1))


def _log_of_one_plus(series: Floats) -> Floats:
    logs = series.copy()
    for n in range(1, len(series)):
        logs[n] -= (np.arange(1, n + 1) * logs[:n]) @ series[:n][::-1] / (n + 1)
    return logs


def _shaken(
    limit: LongTime, rates: Floats, increment: Floats, order: int, finish: Callable[..., Floats]
) -> Floats:
    """Give the cumulants and their errors. In Doob's basis the two eigenvectors are 1 and p_ave."""
    table, n, random = limit.tilted.table, limit.tilted.n, np.random.default_rng(0)
    terms = [
        sparse.csr_array(
            (rates * increment**k / math.factorial(k), (table.source, table.target)), (n, n)
        )
        for k in range(1, order + 1)
    ]
    terms[0] = terms[0] + sparse.diags_array(table.state_rate, dtype=float)

    def series(of_chances: float, of_sums: float) -> Floats:
        p_ave = limit.p_ave * (1 + of_chances * random.normal(size=n))
        vectors = np.ones(n), p_ave / p_ave.sum(), limit.excess
        found = taylor(terms, *vectors, order, lambda: of_sums * random.normal(size=n))
        return finish(found) * factorials(order)

    values = series(0.0, 0.0)
    changes = [series(limit.vector_error, ROUNDING) - values for _ in range(_SHAKES)]
    errors = _MARGIN * np.abs(changes).max(axis=0)
    return np.array([values, errors + (limit.vector_error + _MARGIN * ROUNDING) * np.abs(values)])


@np.errstate(all="ignore")
def of_list(solution: LongTime | Steps, order: int, felt: Any = True) -> Floats:
    """Give the cumulant rates and their errors. Only the jumps that are ``felt`` add to *A*."""
    _, mean, variance = solution.cumulants()  # it may turn to a more careful solver
    solution.require_vectors()
    limit = solution.at_rate_one if isinstance(solution, Steps) else solution
    table = limit.tilted.table
    rates = limit.tilted.weight * np.exp(limit.log_h[table.target] - limit.log_h[table.source])
    increment = solution.table.increment - mean if isinstance(solution, Steps) else table.increment
    table = dataclasses.replace(table, increment=increment * felt)

    def finish(series: Floats) -> Floats:
        return _log_of_one_plus(series / solution.rho) if isinstance(solution, Steps) else series

    # What cancels round every loop changes no cumulant, but may drown them all.
    forms = [table.increment]
    if loops.can_cancel(table):
        forms.append(loops.cleared(table, limit.p_ave[table.source] * rates)[1])
    try:
        tries = np.array([_shaken(limit, rates, each, max(order, 2), finish) for each in forms])
    except RuntimeError as error:
        raise limit.tilted.out_of_reach(str(error)) from error
    best = np.nan_to_num(tries[:, 1], nan=np.inf).argmin(axis=0)
    values, errors = np.take_along_axis(tries, best[None, None], axis=0)[0]
    # The first two are known by another route, whose disagreement also measures the solves' error.
    if variance:
        errors[1:] += abs(values[1] / variance - 1) * np.abs(values[1:])
    values[:2] = mean, variance
    values[np.isnan(errors)] = np.nan
    return np.array([values, errors])[:, :order]
