"""Answers for a chain by schoolbook algebra in 260 digits, independent of the package's solvers."""

from decimal import Context, Decimal, localcontext
from typing import NamedTuple

import numpy as np

DIGITS = Context(260, Emax=10**17, Emin=-(10**17))
STEP = Decimal("1e-70")  # of the differences that give derivatives


class Edges(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    rate: np.ndarray
    increment: np.ndarray
    state: np.ndarray


def _generator(edges, s):
    """Give the tilted generator as one dictionary for each row."""
    rows = [{i: -s * Decimal(float(g))} for i, g in enumerate(edges.state)]
    tilts = {a: (-s * Decimal(a)).exp() for a in set(edges.increment.tolist())}
    for i, j, rate, a in zip(*(each.tolist() for each in edges[:4]), strict=True):
        rows[i][j] = rows[i].get(j, 0) + Decimal(rate) * tilts[a]
        rows[i][i] -= Decimal(rate)
    return rows


def _solve(matrix, shift, values):
    """Solve (shift − matrix)·x = values. Gives None unless the shift is above every eigenvalue."""
    rows, values = [dict(row) for row in matrix], list(values)
    users = [set() for _ in rows]
    for i, row in enumerate(rows):
        for j in row:
            users[j].add(i)
    pivots = {}
    for k in reversed(range(len(rows))):
        pivots[k] = shift - rows[k].pop(k)
        if pivots[k] <= 0:
            return None
        for i in (i for i in users[k] if i < k):
            share = rows[i].pop(k) / pivots[k]
            values[i] += share * values[k]
            for j, entry in rows[k].items():
                rows[i][j] = rows[i].get(j, 0) + share * entry
                users[j].add(i)
    for k, row in enumerate(rows):
        values[k] = (values[k] + sum(entry * values[j] for j, entry in row.items())) / pivots[k]
    return values


def _top(matrix, near, margin, h):
    """Give the top eigenvalue and its vector. ``near`` only says where to begin."""
    while (new := _solve(matrix, near + margin, h)) is None:
        margin *= 100
    shift = near + margin
    for _ in range(2000):
        drops, h = [old / x for old, x in zip(h, new, strict=True)], new
        shift -= min(drops)
        if max(drops) - min(drops) < Decimal("1e-215"):  # the bounds of Collatz and Wielandt
            return shift, h
        new = _solve(matrix, shift := shift + Decimal("1e-230"), h)
    raise AssertionError("the reference did not converge")


def _differences(below, at, above):
    values = at, (below - above) / (2 * STEP), (below + above - 2 * at) / STEP**2
    return np.array([float(each) for each in values])


def long_time(edges, s, near=0.0):
    """Give ψ, −ψ′ and ψ″."""
    with localcontext(DIGITS):
        s, margin = Decimal(s), Decimal(abs(near) * 1e-12 + 1e-80)
        psi, h = _top(_generator(edges, s), Decimal(near), margin, [1] * len(edges.state))
        below, above = (_top(_generator(edges, s + x), psi, STEP, h)[0] for x in (-STEP, STEP))
        return _differences(below, psi, above)


def stationary(edges):
    with localcontext(DIGITS):
        rows = _generator(edges, Decimal(0))
        columns = [{} for _ in rows]
        for i, row in enumerate(rows):
            for j, entry in row.items():
                columns[j][i] = entry
        law = _solve(columns, Decimal("1e-200"), [1] * len(rows))
        total = sum(law)
        return np.array([float(each / total) for each in law])


def finite_time(edges, s, time, initial):
    """Give ln Z, ⟨A⟩ and var A, each divided by the time."""

    def log_z(s):
        n, rows = len(edges.state), _generator(edges, s)
        matrix = np.array([[row.get(j, Decimal(0)) for j in range(n)] for row in rows])
        doublings = max(0, int(np.log2(float(abs(matrix).sum()) * time))) + 30
        term = power = np.eye(n, dtype=int).astype(object)
        for order in range(1, 25):
            term = term @ matrix * (Decimal(time) / 2**doublings / order)
            power = power + term
        scale = Decimal(0)
        for _ in range(doublings):
            power = power @ power
            decades = power.max().adjusted()
            power, scale = power * Decimal(10) ** -decades, 2 * scale + decades
        start = np.array([Decimal(float(each)) for each in initial])
        return ((start @ power).sum() / start.sum()).ln() + scale * Decimal(10).ln()

    with localcontext(DIGITS):
        return _differences(*(log_z(Decimal(s) + x) for x in (-STEP, 0, STEP))) / time
