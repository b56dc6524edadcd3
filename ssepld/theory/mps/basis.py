"""Choose the basis of the bond ahead of a site.

It keeps the leading singular vectors of the site's tensors. To those it adds a few directions into
which the operator moves the state, found by a random sketch. They hold no weight yet, so they cost
no accuracy, but they let the next site grow the bond and reach labels that the state lacks. (This
is the "post-expansion" of McCulloch and Osborne.)
"""

from __future__ import annotations

import numpy as np

from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.blocks import NO, YES, Site, plan, spread, stacked
from ssepld.theory.mps.lapack import left_vectors, multiply
from ssepld.theory.mps.pivoting import pivoted_vectors

#: Each label gets one new direction, one for so many that it keeps, and its part of a few more.
#: If labels had to compete for them, the faint ones would get none, and the state would stay put.
_KEPT_PER_NEW, _SHARED_NEW = 4, 3
#: A sketched direction is lost in rounding below these shares of its label's greatest one, and of
#: the sketch before the kept directions were taken out.
_WEAKEST, _ROUNDING = 1e-4, 1e-14
#: One tensor with up to this many columns is split by pivoting. In a wider one the leanest bond is
#: worth a true decomposition, and so it is for two tensors, since pivoting would favour one.
_NARROW = 48


@kernel
def _leading(values: Floats, at: Ints, most: int, least: float) -> Ints:
    """Count each label's share of the greatest values. Each label's are taken in their order."""
    counts = np.zeros(len(at) - 1, np.int64)
    for _ in range(most):
        best, greatest = -1, least
        for label in range(len(counts)):
            place = at[label] + counts[label]
            if place < at[label + 1] and values[place] > greatest:
                best, greatest = label, values[place]
        if best < 0:
            break
        counts[best] += 1
    return counts


@kernel
def _starts(rows: Ints, columns: Ints) -> Ints:
    at = np.zeros(len(rows) + 1, np.int64)
    for label in range(len(rows)):
        at[label + 1] = at[label] + rows[label] * columns[label]
    return at


@kernel
def _copy(
    source: Floats, at: int, step: int, into: Floats, to: int, stride: int, shape: tuple[int, int]
) -> None:
    for i in range(shape[0]):
        for j in range(shape[1]):
            into[to + i * stride + j] = source[at + i * step + j]


@kernel
def _kept(
    rows: Ints, ahead: Ints, centre: Floats, bond: int, cutoff: float
) -> tuple[Floats, Ints, float]:
    """Give the leading singular vectors, each label's number of them, and the weight left out."""
    ones, ranks = np.ones(len(rows), np.int64), np.empty(len(rows), np.int64)
    for label in range(len(rows)):
        ranks[label] = min(rows[label], len(centre) * ahead[label])
    start, at, value_at = _starts(rows, ahead), _starts(rows, ranks), _starts(ones, ranks)
    vectors, values, total = np.empty(at[-1]), np.empty(value_at[-1]), 0.0
    for label in range(len(rows)):
        m, n, rank = rows[label], ahead[label], ranks[label]
        if rank:
            wide = len(centre) * n
            matrix = np.empty(m * wide)
            for v in range(len(centre)):
                _copy(centre[v], start[label], n, matrix, v * n, wide, (m, n))
            if len(centre) == 1 and n <= _NARROW:
                columns, singular = pivoted_vectors(matrix, m, wide)
            else:
                columns, singular = left_vectors(matrix, m, wide)
            _copy(columns, NO, rank, vectors, at[label], rank, (m, rank))
            for j in range(rank):
                values[value_at[label] + j] = singular[j] ** 2
                total += singular[j] ** 2
    kept = _leading(values, value_at, bond, cutoff * total)
    to, lost = _starts(rows, kept), 0.0
    basis = np.empty(to[-1])
    for label in range(len(rows)):
        n = kept[label]
        _copy(vectors, at[label], ranks[label], basis, to[label], n, (rows[label], n))
        for j in range(value_at[label] + n, value_at[label + 1]):
            lost += values[j]
    return basis, kept, lost / total


@kernel
def _widened(
    rows: Ints, basis: Floats, kept: Ints, sketch: Floats, wide: Ints
) -> tuple[Floats, Ints]:
    """Add to a basis the directions of a sketch that it lacks."""
    at, sketch_at, sizes = _starts(rows, kept), _starts(rows, wide), kept.copy()
    for label in range(len(rows)):
        m, k, n = rows[label], kept[label], wide[label]
        matrix, size = sketch[sketch_at[label] : sketch_at[label + 1]], 0.0
        for entry in matrix:
            size += entry * entry
        if size == 0:
            continue
        along = np.empty(k * n)
        for _ in range(2 if k else 0):
            multiply((k, m, n), (basis, at[label]), 1, matrix, 0, along, 0.0)
            for i in range(k * n):
                along[i] = -along[i]
            multiply((m, k, n), (basis, at[label]), 0, along, 0, matrix, 1.0)
        columns, singular = pivoted_vectors(matrix, m, n)
        _copy(columns, NO, n, sketch, sketch_at[label], n, (m, n))
        for j in range(n):
            if not singular[j] > _WEAKEST * singular[0] + _ROUNDING * size**0.5:
                break
            sizes[label] += 1
    to = _starts(rows, sizes)
    both = np.empty(to[-1])
    for label in range(len(rows)):
        m, k, n = rows[label], kept[label], sizes[label]
        _copy(basis, at[label], k, both, to[label], n, (m, k))
        _copy(sketch, sketch_at[label], wide[label], both, to[label] + k, n, (m, n - k))
    return both, sizes


@kernel
def split(
    site: Site,
    weights: Floats,
    scale: Floats,
    sizes: tuple[Ints, Ints],
    environment: Floats,
    centre: Floats,
    limits: tuple[int, float],
    noise: Floats,
) -> tuple[Floats, Ints, Floats, float]:
    """Give the new basis, its size by label, the tensors in it, and the weight that was lost.

    ``limits`` are the most states to keep and the least weight.
    """
    behind, ahead = sizes
    rows, start, _ = stacked(site.edges, behind, ahead)
    basis, new, lost = _kept(rows, ahead, centre, limits[0], limits[1])
    wide, n_labels, widest = np.empty(len(rows), np.int64), 0, 1
    for label in range(len(rows)):
        n_labels, widest = n_labels + (new[label] > 0), max(widest, ahead[label])
    for label in range(len(rows)):
        wanted = 1 + new[label] // _KEPT_PER_NEW + _SHARED_NEW // max(1, n_labels)
        wide[label] = min(rows[label] - new[label], wanted, len(noise) // widest)
    at, used = _starts(rows, wide), 0
    sketch = np.zeros(at[-1])
    for turn in range(len(centre)):
        planned = plan(site, weights, scale, behind, ahead, turn, YES)
        spread(planned, environment, centre[turn], turn)
        fed, halfway = planned[2], planned[4]
        for j in range(len(fed)):
            m, k, label = fed[j, 0], fed[j, 1], fed[j, 6]
            n, into = wide[label], (sketch, at[label])
            used = used if used + k * n <= len(noise) else 0
            if n:
                multiply((m, k, n), (halfway, fed[j, 3]), 0, (noise, used), 0, into, 1.0)
            used += k * n
    basis, new = _widened(rows, basis, new, sketch, wide)
    at, to = _starts(rows, new), _starts(new, ahead)
    carried = np.empty((len(centre), to[-1]))
    for v in range(len(centre)):
        for label in range(len(rows)):
            m, k, n = new[label], rows[label], ahead[label]
            if m * n:
                tensor, into = (
                    (centre, v * start[-1] + start[label]),
                    (carried, v * to[-1] + to[label]),
                )
                multiply((m, k, n), (basis, at[label]), 1, tensor, 0, into, 0.0)
    return basis, new, carried, lost
