"""The change of scale that makes the tilted generator as symmetric as it can be.

For any f, the matrix with entries M(x, y)·exp(f(y) − f(x)) has the eigenvalues of M. Here f is a
sum over sites and pairs of sites, fitted by least squares so that each jump equals its reverse. If
that succeeds, as it does under detailed balance, one eigenvector is both the left and the right
one, and ψ is approached from below. If not, the fit still spreads the drive evenly.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.jumps import Jumps, group_rows

#: Logarithms of rates that differ by less than this are equal. ψ changes by its square.
_EQUAL = 1e-10
#: Pairs make the operator larger, so they must remove this share of the squared mismatch.
_WORTH_PAIRS = 0.1
#: Keeps the fit's equations regular. Refining the solution then undoes its effect.
_RIDGE, _REFINEMENTS = 1e-9, 5


class Gauge(NamedTuple):
    #: The parts of f: by place and value, and by pair of places and their values.
    singles: Floats
    pairs: dict[tuple[int, int], Floats]
    #: f(y) − f(x) for each row of the jumps.
    change: Floats


def _free_pairs(jumps: Jumps) -> list[tuple[int, int]]:
    """Give the pairs of places such that whatever changes one of them also reads the other."""
    changed = jumps.before != jumps.after
    kinds, _ = group_rows(np.column_stack([jumps.places, changed]))
    read: dict[int, set[int]] = {}
    for places, changes in zip(jumps.places[kinds].tolist(), changed[kinds].tolist(), strict=True):
        for place in itertools.compress(places, changes):
            read[place] = read.get(place, set(places)) & set(places)
    return sorted((i, j) for i in read for j in read[i] if i < j and i in read.get(j, ()))


def _changes(jumps: Jumps, pairs: list[tuple[int, int]]) -> sparse.csr_array:
    """Give the matrix from the parts of f to its change in each jump. Value 0 adds nothing."""
    n_sites, d, places = jumps.n_sites, jumps.n_values, jumps.places
    codes = np.array([i * (n_sites + 1) + j for i, j in pairs] + [(n_sites + 1) ** 2])
    found: list[tuple[Ints, Ints, Floats]] = []
    for values, sign in ((jumps.after, 1.0), (jumps.before, -1.0)):
        row, at = np.nonzero(values)
        found.append((row, places[row, at] * d + values[row, at], np.full(len(row), sign)))
        for j, k in itertools.combinations(range(places.shape[1] if pairs else 0), 2):
            code = places[:, j] * (n_sites + 1) + places[:, k]
            pair = np.searchsorted(codes, code)
            row = np.flatnonzero((codes[pair] == code) & (values[:, j] * values[:, k] > 0))
            column = (n_sites + pair[row] * d + values[row, j]) * d + values[row, k]
            found.append((row, column, np.full(len(row), sign)))
    rows, columns, signs = map(np.concatenate, zip(*found, strict=True))
    matrix = sparse.csr_array(
        (signs, (rows, columns)), (len(places), (n_sites + len(pairs) * d) * d)
    )
    matrix.eliminate_zeros()
    return matrix


def _fit(changes: sparse.csr_array, wanted: Floats) -> tuple[Floats, Floats]:
    """Give the parts of f, and the mismatch that is left."""
    parts = np.zeros(changes.shape[1])
    if np.abs(wanted).max(initial=0) > 0:
        back = changes.T.tocsr()
        solve = linalg.splu((back @ changes + _RIDGE * sparse.eye_array(len(parts))).tocsc()).solve
        for _ in range(_REFINEMENTS):
            parts += solve(back @ (wanted - changes @ parts))
    return parts, wanted - changes @ parts


def _wanted(jumps: Jumps, s: float) -> tuple[Ints, Floats, bool]:
    """Give one row for each distinct jump, the change of f that suits it, and if all go both ways.

    A jump with no reverse asks only that its tilt be undone.
    """
    moving = np.flatnonzero(jumps.moving)
    moves = jumps.rows(moving)
    there, back = (np.hstack([moves.places, *x]) for x in (moves[3:5], moves[4:2:-1]))
    first, groups = group_rows(np.vstack([there, back]))
    own, reverse = groups[: len(moving)], groups[len(moving) :]
    plain = np.bincount(own, moves.rate, len(first))
    tilted = np.bincount(own, moves.rate * np.exp(-s * moves.increment), len(first))
    rows = first[first < len(moving)]
    own, reverse = own[rows], reverse[rows]
    both_ways = tilted[reverse] > 0
    aim = np.where(both_ways, np.sqrt(tilted[own]) * np.sqrt(tilted[reverse]), plain[own])
    return moving[rows], np.log(aim / tilted[own]), bool(both_ways.all())


def fit_gauge(jumps: Jumps, s: float) -> tuple[Gauge, bool]:
    """Give the gauge, and whether it makes the generator symmetric."""
    rows, wanted, both_ways = _wanted(jumps, s)
    pairs: list[tuple[int, int]] = []
    changes = _changes(jumps, pairs)
    parts, left = _fit(changes[rows], wanted)
    if np.abs(left).max(initial=0) > _EQUAL and (free := _free_pairs(jumps)):
        wider = _changes(jumps, free)
        more, less = _fit(wider[rows], wanted)
        if less @ less < (1 - _WORTH_PAIRS) * (left @ left):
            pairs, changes, parts, left = free, wider, more, less
    d, split = jumps.n_values, jumps.n_sites * jumps.n_values
    by_pair = dict(zip(pairs, parts[split:].reshape(-1, d, d), strict=True))
    symmetric = both_ways and np.abs(left).max(initial=0) <= _EQUAL
    return Gauge(parts[:split].reshape(-1, d), by_pair, changes @ parts), bool(symmetric)
