"""Read the matrices that define a chain, and find its stationary distribution.

A chain is kept as a list of its jumps, sorted by source and then by target, whether it came as a
dense matrix or a sparse one. SciPy is imported only when a chain is made.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints

#: Admits six significant digits, or six decimals, in the diagonal and in every rate.
_GENERATOR_TOLERANCE, _DECIMALS = 1.1e-5, 6
_DENSE_STATES = 512


def _numbers(name: str, value: Any) -> Any:
    """Give a float array, dense or CSR, that shares no memory with ``value``."""
    from scipy import sparse

    try:
        array = value if sparse.issparse(value) else np.asarray(value)
        if array.dtype.kind in "biufO":
            array = array.astype(float)
            return sparse.csr_array(array) if sparse.issparse(array) else array
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} is not an array of real numbers. Give numbers, in rows of equal length."
    )


def _check_diagonal(diagonal: Floats, out: Any, into: Any, rounding: float) -> None:
    """Accept zeros, or minus the rates ``out`` of each state."""
    wrong = ~np.isclose(-diagonal, out, rtol=_GENERATOR_TOLERANCE, atol=rounding)
    if not diagonal.any() or not wrong.any():
        return
    if np.allclose(-diagonal, into, rtol=_GENERATOR_TOLERANCE, atol=rounding):
        raise InputError(
            "rates looks like a transposed generator: its columns sum to zero, but its rows do "
            "not. Here rates[i, j] is the rate from i to j, so pass rates.T."
        )
    if np.allclose(diagonal + out, 1) and (diagonal >= 0).all():
        raise InputError(
            "rates looks like a matrix of transition probabilities: its rows sum to one. "
            "Give the rates of a chain in continuous time, with a zero diagonal."
        )
    i = int(wrong.argmax())
    raise InputError(
        f"rates[{i}, {i}]={diagonal[i]:.9g}, but the rates out of state {i} sum to {out[i]:.9g}. "
        "Make the whole diagonal zero, or make every row sum to zero."
    )


def one_way_pair(n: int, source: Ints, target: Ints) -> tuple[int, int] | None:
    """Give states ``(i, j)`` with no path from i to j, or None if the chain is irreducible."""
    from scipy.sparse import csgraph, csr_array

    graph = csr_array((np.ones(len(source)), (source, target)), shape=(n, n))
    count, classes = csgraph.connected_components(graph, connection="strong")
    if count == 1:
        return None
    leaky = classes[source[classes[source] != classes[target]]]
    trapped = int(np.argmin(np.isin(classes, leaky)))
    return trapped, int(np.argmax(classes != classes[trapped]))


def read_rates(rates: Any) -> tuple[int, Ints, Ints, Floats]:
    """Give the number of states, and the source, target and rate of every jump."""
    from scipy import sparse

    matrix = _numbers("rates", rates)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] < 2:
        raise InputError(
            f"rates has shape {matrix.shape}. Give a square matrix with at least two states, "
            "in which rates[i, j] is the rate from i to j."
        )
    n = int(matrix.shape[0])
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    entries = matrix.tocoo()
    source, target, rate = entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data
    jumps = (source != target) & (rate != 0)
    for bad, fault in ((~np.isfinite(rate), "not finite"), (jumps & (rate < 0), "negative")):
        if bad.any():
            i = bad.argmax()
            raise InputError(
                f"rates[{source[i]}, {target[i]}]={rate[i]:g} is {fault}. "
                "Give every jump a finite rate of at least 0."
            )
    source, target, rate = source[jumps], target[jumps], rate[jumps]
    out = np.bincount(source, rate, n)
    if out.max() > 1e280:
        raise InputError("rates are so large that their sums overflow. Change the unit of time.")
    is_rounded = 1e-3 < out.max() < 1e9 and (rate == rate.round(_DECIMALS)).all()
    rounding = is_rounded * 0.5 * 10.0**-_DECIMALS * (1 + np.bincount(source, minlength=n).max())
    _check_diagonal(matrix.diagonal(), out, np.bincount(target, rate, n), rounding)
    if pair := one_way_pair(n, source, target):
        raise InputError(
            f"rates describes a reducible chain: no path leads from state {pair[0]} to state "
            f"{pair[1]}, so the long-time answer would depend on the start. Add the missing "
            "jumps, or keep one set of states that all reach each other."
        )
    return n, source, target, rate


def read_jumps(jumps: Any, n: int, source: Ints, target: Ints) -> Floats:
    """Give the increment of every jump. Entries where there is no jump are ignored."""
    matrix = _numbers("jumps", jumps)
    if matrix.ndim == 0:
        return np.full(len(source), checks.real("jumps", matrix))
    if matrix.shape != (n, n):
        raise InputError(
            f"jumps has shape {matrix.shape}, but rates has shape {(n, n)}. Give one number, or a "
            "matrix in which jumps[i, j] is the increment of a jump from i to j."
        )
    increment = np.asarray(matrix[source, target]).ravel() + 0.0
    if not np.isfinite(increment).all():
        i = np.isfinite(increment).argmin()
        raise InputError(
            f"jumps[{source[i]}, {target[i]}]={increment[i]} is not finite. "
            "Give every jump a finite increment."
        )
    return increment


def read_state(state: Any, n: int) -> Floats:
    """Give the rate at which the observable grows in each state."""
    if callable(state):
        try:
            state = [state(i) for i in range(n)]
        except Exception as error:
            raise InputError(
                f"state raised {error!r}. It must take the number of a state, from 0 to {n - 1}, "
                "and return a number."
            ) from error
    values = _numbers("state", state)
    if values.shape != (n,):
        raise InputError(
            f"state has shape {values.shape}, but there are {n} states. Give one number for each."
        )
    values = (values if isinstance(values, np.ndarray) else values.toarray()) + 0.0
    if not np.isfinite(values).all():
        i = np.isfinite(values).argmin()
        raise InputError(f"state[{i}]={values[i]} is not finite. Give finite numbers.")
    return values


def _eliminate(chances: Floats) -> Floats:
    """Use the elimination of Grassmann, Taksar and Heyman, which never subtracts."""
    n = len(chances)
    out = np.ones(n)
    for k in range(n - 1, 0, -1):
        out[k] = chances[k, :k].sum()
        if out[k] > 0:  # it is, unless a product has underflowed
            chances[:k, :k] += np.outer(chances[:k, k], chances[k, :k] / out[k])
    visits = np.ones(n)
    for k in range(1, n):
        visits[k] = visits[:k] @ chances[:k, k]
        visits[:k] *= out[k]
        visits[: k + 1] /= visits[: k + 1].sum()
    return visits


def _iterate(chances: Any) -> Floats:
    """Use powers if they converge soon, else inverse iteration.

    The two complement each other: graphs whose factors fill in are those that mix quickly.
    """
    from scipy.sparse import eye_array, linalg

    n = chances.shape[0]
    forward, visits = chances.T.tocsr(), np.full(n, 1 / n)
    for _ in range(1000):
        change = forward @ visits - visits
        if np.abs(change).sum() < 1e-14:
            return visits
        visits += change / 2
    factors = linalg.splu((eye_array(n) * (1 + 1e-13) - forward).tocsc())
    for _ in range(8):
        visits = np.abs(factors.solve(visits))
        visits /= visits.sum()
    return visits


def stationary(n: int, source: Ints, target: Ints, rate: Floats) -> Floats:
    """Give the stationary distribution: each state's share of the visits, times its mean wait."""
    from scipy.sparse import csr_array

    out = np.bincount(source, rate, n)
    chances = csr_array((rate / out[source], (source, target)), shape=(n, n))
    visits = _eliminate(chances.toarray()) if n <= _DENSE_STATES else _iterate(chances)
    weights = visits * (out.min() / out)
    return weights / weights.sum()
