"""Write sums of local operators as one product of sparse matrices, with as few channels as can be.

A channel carries word across a bond that some term has begun, and which ending it needs. Channel 0
says that none has begun, and channel 1 that one has ended. Several operators share their channels,
and differ only in the entries that end a term. So any mixture of them costs nothing to build.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.jumps import group_rows

UNBEGUN, ENDED = 0, 1
#: The row and the column of an entry that leaves its site alone.
IDENTITY = -1
#: What is left of a sum, relative to its parts, when they cancel but for rounding.
_CANCELLED, _DEPENDENT = 1e-14, 1e-13


class Elements(NamedTuple):
    """Local matrix elements, laid out like the jumps, with one column for each operator."""

    places: Ints
    rows: Ints
    columns: Ints
    weights: Floats


class Factor(NamedTuple):
    """One site's entries. The first column of weights is shared by all the operators."""

    left: Ints
    rows: Ints
    columns: Ints
    right: Ints
    weights: Floats


def merged(codes: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Add up the weights of equal rows, and leave out those that cancel."""
    first, groups = group_rows(codes)
    sums, sizes = (
        np.column_stack([np.bincount(groups, column, len(first)) for column in each.T])
        for each in (weights, np.abs(weights))
    )
    left = np.where(np.abs(sums) > _CANCELLED * sizes, sums, 0.0).astype(float)
    kept = left.any(axis=1)
    return codes[first[kept]], left[kept]


def products(elements: Elements, n_sites: int, d: int) -> tuple[Ints, Floats]:
    """Give an operator's one expansion in products of |u⟩⟨v|, with 1 standing in for |0⟩⟨0|.

    A neighbour that does not matter then drops out. A factor's code is (place·d + u)·d + v, and
    place L fills up the rows.
    """
    blank, weights = n_sites * d * d, elements.weights
    codes = (elements.places * d + elements.rows) * d + elements.columns
    for j in range(codes.shape[1]):
        empty = np.flatnonzero((codes[:, j] % (d * d) == 0) & (codes[:, j] < blank))
        others = np.repeat(codes[empty], d - 1, axis=0)
        others[:, j] += np.tile(np.arange(1, d) * (d + 1), len(empty))
        codes[empty, j] = blank
        taken = -np.repeat(weights[empty], d - 1, axis=0)
        codes, weights = merged(np.vstack([codes, others]), np.vstack([weights, taken]))
    return merged(np.sort(codes, axis=1), weights)


@kernel
def _independent(matrix: Floats) -> tuple[Floats, Floats]:
    """Write a matrix as mixtures of orthonormal rows. Rows that share no column never mix."""
    m, n = matrix.shape
    mixtures, basis = np.zeros((m, min(m, n))), np.zeros((min(m, n), n))
    sizes, rank = np.zeros((2, m)), 0
    while rank < min(m, n):
        best = -1
        for i in range(m):
            sizes[0, i] = 0.0
            for j in range(n):
                sizes[0, i] += matrix[i, j] ** 2
            sizes[1, i] = max(sizes[0, i], sizes[1, i])
            is_new = sizes[0, i] > _DEPENDENT**2 * sizes[1, i]
            best = i if is_new and (best < 0 or sizes[0, i] > sizes[0, best]) else best
        if best < 0:
            break
        for j in range(n):
            basis[rank, j] = matrix[best, j] / sizes[0, best] ** 0.5
        for i in range(m):
            along = 0.0
            for j in range(n):
                along += basis[rank, j] * matrix[i, j]
            if along**2 > _CANCELLED**2 * sizes[1, i]:
                mixtures[i, rank] = along
                for j in range(n):
                    matrix[i, j] -= along * basis[rank, j]
        rank += 1
    return mixtures[:, :rank], basis[:rank]


def factors(elements: Elements, n_sites: int, d: int) -> list[Factor]:
    """Give each site's entries."""
    codes, weights = products(elements, n_sites, d)
    n_operators, blank = weights.shape[1], n_sites * d * d
    units = np.abs(weights).max(axis=0, initial=0)
    units[units == 0] = 1
    beginning: list[list[int]] = [[] for _ in range(n_sites)]
    terms = [tuple(code for code in row if code < blank) for row in codes.tolist()]
    for number, term in enumerate(terms):
        beginning[term[0] // (d * d) if term else 0].append(number)
    weights = weights / units
    # needs[channel, ending, operator] is what each open channel still has to apply.
    endings: list[tuple[int, ...]] = []
    needs, found = np.zeros((0, 0, n_operators)), []
    for place, numbers in enumerate(beginning):
        heads: dict[int, int] = {}
        tails: dict[tuple[int, ...], int] = {(): 0}
        head, tail = [], []
        for term in endings + [terms[number] for number in numbers]:
            here = bool(term) and term[0] // (d * d) == place
            head.append(heads.setdefault(term[0] % (d * d) if here else 0, len(heads)))
            tail.append(tails.setdefault(term[here:], len(tails)))
        table: Floats = np.zeros((1 + len(needs), len(heads), len(tails), n_operators))
        table[1:, head[: len(endings)], tail[: len(endings)]] = needs
        table[0, head[len(endings) :], tail[len(endings) :]] = weights[numbers]
        table = table.reshape(-1, len(tails), n_operators)
        open_size = (len(tails) - 1) * n_operators
        mixtures, basis = _independent(table[:, 1:].reshape(len(table), open_size).copy())
        endings, needs = list(tails)[1:], basis.reshape(len(basis), len(tails) - 1, n_operators)
        going, channel = np.nonzero(mixtures)
        ending = np.flatnonzero(table[:, 0].any(axis=1))
        left, op = np.divmod(np.concatenate([going, ending]), max(1, len(heads)))
        entries = np.zeros((4, 2 + len(left)), np.int64)
        entries[0, 1] = entries[3, 1] = ENDED
        entries[0, 2:] = left + (left > 0)
        entries[1:3, 2:] = np.divmod(np.array([*heads, 0])[op], d)
        entries[3, 2:] = ENDED
        entries[3, 2 : 2 + len(going)] = channel + 2
        entries[1:3, ~entries[1:3].any(axis=0)] = IDENTITY
        values = np.zeros((entries.shape[1], 1 + n_operators))
        values[:2, 0], values[2 : 2 + len(going), 0] = 1.0, mixtures[going, channel]
        values[2 + len(going) :, 1:] = table[ending, 0] * units
        found.append(Factor(*entries, values))  # type: ignore[call-arg]
    return found
