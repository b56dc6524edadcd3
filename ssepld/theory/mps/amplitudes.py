"""ln h of single states, from the right eigenvector as a matrix product state.

A truncated state gives 0 to what it has never seen. So h is its absolute value plus a faint product
over sites, which is positive everywhere. Each row of a matrix is stored from its first entry that
is not 0 to its last, since only one label's block takes part.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.compiled.jit import inlined, kernel
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Rows
from ssepld.theory.mps.profiles import gauge_factors
from ssepld.theory.mps.state import State

#: The norm of the product that keeps h positive, and the least weight that it gives to a value.
_FAINT, _LEAST_SHARE = 1e-6, 1e-6
U = np.uint64


class Product(NamedTuple):
    """h, by place. Row a of the matrix for a value is number first[place] + value·size + a."""

    order: Ints
    bits: int
    sizes: Ints
    first: Ints
    #: For each row: its first column, and where its entries start.
    columns: Ints
    starts: Ints
    entries: Floats
    #: The logarithm of the faint product, by place and value.
    faint: Floats


def h_tensors(state: State) -> tuple[list[Floats], Floats]:
    """Give the right eigenvector with the gauge taken off, and the logarithm taken out of each."""
    tensors, (factors, logs) = list(state.tensors()), gauge_factors(state, 1.0)
    tensors[0] = tensors[0][:1] / np.linalg.norm(tensors[0][0])
    both = [np.einsum("avb,cvd->acvbd", *pair) for pair in zip(tensors, factors, strict=True)]
    return [x.reshape(len(x) * x.shape[1], x.shape[2], -1) for x in both], logs


def as_product(tensors: list[Floats], faint: Floats, order: Ints, bits: int) -> Product:
    columns, lengths, entries = [], [], []
    for tensor in tensors:
        rows = tensor.swapaxes(0, 1).reshape(-1, tensor.shape[2])
        begun, unended = (np.logical_or.accumulate(x != 0, axis=1) for x in (rows, rows[:, ::-1]))
        inside = begun & unended[:, ::-1]
        columns.append(inside.argmax(axis=1))
        lengths.append(inside.sum(axis=1))
        entries.append(rows[inside])
    sizes = np.array([*map(len, tensors), 1])
    first, starts = (
        np.cumsum([0, *map(len, columns)]),
        np.append(0, np.concatenate(lengths)).cumsum(),
    )
    return Product(
        order, bits, sizes, first, np.concatenate(columns), starts, np.concatenate(entries), faint
    )


def faint_product(state: State, shares: Floats, logs: Floats) -> Floats:
    """Give a product like the state, on the scale of `h_tensors`."""
    faint = np.log(np.maximum(shares, _LEAST_SHARE)) / 2 - logs[:, None]
    faint += state.operator.gauge.singles + np.log(state.scales)
    for (i, j), table in state.operator.gauge.pairs.items():  # each pair in the mean over the other
        faint[i] += table @ shares[j] - shares[i] @ table @ shares[j]
        faint[j] += shares[i] @ table
    return faint + math.log(_FAINT) / len(faint)


@inlined
def read(h: Product, row: Rows, values: Ints) -> None:
    for place in range(len(values)):
        at = h.order[place] * h.bits
        value = np.int64((row[at // 64] >> U(at % 64)) & U((1 << h.bits) - 1))
        values[place] = min(value, h.faint.shape[1] - 1)  # another model's row stays in bounds


@inlined
def write(h: Product, values: Ints, row: Rows) -> None:
    for place in range(len(values)):
        at = h.order[place] * h.bits
        others = row[at // 64] & ~(U((1 << h.bits) - 1) << U(at % 64))
        row[at // 64] = others | (U(values[place]) << U(at % 64))


@inlined
def normalise(vectors: Floats, j: int, size: int) -> float:
    """Scale a vector so that its greatest entry is 1, and give the logarithm of that entry."""
    top = 0.0
    for b in range(size):
        top = max(top, abs(vectors[j, b]))
    if top < 1e-300:
        return -math.inf
    for b in range(size):
        vectors[j, b] *= 1 / top
    return math.log(top)


@inlined
def step_right(
    h: Product, place: int, value: int, old: Floats, i: int, new: Floats, j: int
) -> None:
    """Set new[j] to old[i] times one matrix."""
    for b in range(h.sizes[place + 1]):
        new[j, b] = 0.0
    for a in range(h.sizes[place]):
        factor = old[i, a]
        if factor != 0:
            row = h.first[place] + value * h.sizes[place] + a
            start, column = h.starts[row], h.columns[row]
            for b in range(h.starts[row + 1] - start):
                new[j, U(column + b)] += factor * h.entries[U(start + b)]


@inlined
def step_left(h: Product, place: int, value: int, vectors: Floats) -> None:
    """Set the vector before a place to its matrix times the vector after it."""
    for a in range(h.sizes[place]):
        row = h.first[place] + value * h.sizes[place] + a
        start, column, total = h.starts[row], h.columns[row], 0.0
        for b in range(h.starts[row + 1] - start):
            total += h.entries[U(start + b)] * vectors[place + 1, U(column + b)]
        vectors[place, a] = total


@inlined
def log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@kernel
def _log_h(h: Product, rows: Rows, found: Floats) -> None:
    values, vectors = np.empty(len(h.order), np.int64), np.empty((2, h.sizes.max()))
    for i in range(len(rows)):
        read(h, rows[i], values)
        vectors[0, 0], log, faint = 1.0, 0.0, 0.0
        for place in range(len(values)):
            step_right(h, place, values[place], vectors, place % 2, vectors, 1 - place % 2)
            log += normalise(vectors, 1 - place % 2, h.sizes[place + 1])
            faint += h.faint[place, values[place]]
        found[i] = log_sum(log, faint)


@kernel
def endings(h: Product, chances: Floats) -> Floats:
    """Give, up to a factor, the mean over these chances of the matrices that follow each bond."""
    n, size = len(chances), h.sizes.max()
    means, total = np.ones((n + 1, size)), np.empty(size)
    for place in range(n - 1, 0, -1):
        for value in range(chances.shape[1]):
            step_left(h, place, value, means)
            for a in range(h.sizes[place]):
                total[a] = (total[a] if value else 0.0) + chances[place, value] * means[place, a]
        for a in range(h.sizes[place]):
            means[place, a] = total[a]
        normalise(means, place, h.sizes[place])
    return means


class LogH:
    """Gives ln h for each row."""

    def __init__(self, h: Product, owner: str) -> None:
        self.h, self.owner = h, owner

    def misfit(self) -> InputError:
        return InputError(
            f"guide was made for {self.owner}, which lacks a state of this run. "
            "Call exact_guide with the model that you run."
        )

    def __call__(self, rows: Rows) -> Floats:
        rows, found = np.ascontiguousarray(rows), np.empty(len(rows))
        if 64 * rows.shape[1] < len(self.h.order) * self.h.bits:
            raise self.misfit()
        _log_h(self.h, rows, found)
        return found
