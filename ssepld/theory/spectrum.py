"""The gap between the top two eigenvalues of a tilted matrix, which sets how fast it relaxes."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ssepld.models.base import Floats
from ssepld.theory.generator import TOO_SLOW, Tilted
from ssepld.theory.perron import AFFORDABLE, factorising_cost

_ALWAYS_DENSE = 600
_DENSE_IF_NEEDED = 3000
#: A gap below this share of the fastest rate is lost in rounding.
_RESOLVED = 1e-10
#: In discrete time: an eigenvalue below this is 0, and two solves must agree to this share.
_ZERO, _AGREEMENT = 1e-14, 1e-6
_INSTEAD = "ssepld.exact still gives ψ, and its variance_rate shows a slow mode that A feels"


def _dense(matrix: sparse.csr_array, symmetric: bool) -> float:
    solver = np.linalg.eigvalsh if symmetric else np.linalg.eigvals
    return float(np.sort(solver(matrix.toarray()).real)[-2])


def _sparse(matrix: sparse.csr_array, symmetric: bool, top: Floats, size: float) -> float:
    start = np.random.default_rng(0).normal(size=len(top))
    if symmetric and factorising_cost(matrix) <= AFFORDABLE:
        return float(linalg.eigsh(matrix.tocsc(), 2, sigma=1e-8 * size, v0=start)[0].min())
    # Move the top eigenvalue to the bottom, and the others away from 0.
    deflated = linalg.LinearOperator(
        matrix.shape, lambda x: matrix @ x + size * (x - 2 * top * (top @ x)), dtype=float
    )
    solver, count, which = (linalg.eigsh, 1, "LA") if symmetric else (linalg.eigs, 6, "LR")
    values = solver(deflated, count, which=which, v0=start, ncv=40, maxiter=500, tol=1e-13)[0]
    return float(values.real.max() - size)


def gap(tilted: Tilted, psi: float, log_h: Floats, log_ave: Floats) -> float:
    """Give ψ less the real part of the next eigenvalue, or infinity if there is only one."""
    if tilted.n == 1:
        return np.inf
    # In this basis both top eigenvectors are √p_ave, and detailed balance makes M symmetric.
    matrix, top = tilted.matrix(psi, log_h - log_ave / 2), np.exp(log_ave / 2)
    size = abs(matrix).sum(axis=1).max()
    symmetric = abs(matrix - matrix.T).max() <= 1e-9 * size
    if symmetric:
        matrix = (matrix + matrix.T) / 2
    if tilted.n <= _ALWAYS_DENSE:
        second = _dense(matrix, symmetric)
    else:
        try:
            second = _sparse(matrix, symmetric, top, size)
        except linalg.ArpackError as error:
            if tilted.n > _DENSE_IF_NEEDED:
                raise tilted.out_of_reach(f"the eigensolver failed ({error})") from error
            second = _dense(matrix, symmetric)
    if not -second > _RESOLVED * size:
        raise tilted.out_of_reach(TOO_SLOW, _INSTEAD)
    return -second


def _largest(moves: sparse.csr_array, top: Floats, seed: int) -> float:
    """Give the largest modulus of an eigenvalue, apart from that of the vector ``top``."""
    random, n = np.random.default_rng(seed), len(top)
    if n > _ALWAYS_DENSE:
        rest = linalg.LinearOperator((n, n), lambda x: moves @ x - top * (top @ x), dtype=float)
        try:
            values = linalg.eigs(rest, 6, v0=random.normal(size=n), ncv=40, maxiter=500, tol=1e-13)
            return float(np.abs(values[0]).max())
        except linalg.ArpackError:
            if n > _DENSE_IF_NEEDED:
                return np.nan
    order = random.permutation(n)
    dense = (moves.toarray() - np.outer(top, top))[np.ix_(order, order)]
    return float(np.abs(np.linalg.eigvals(dense * (1 + 1e-15 * random.normal(size=(n, n))))).max())


def gap_of_steps(tilted: Tilted, psi: float, log_h: Floats, log_ave: Floats) -> float:
    """Give ψ less the logarithm of the next largest modulus of an eigenvalue, in discrete time."""
    table, scale, top = tilted.table, log_h - log_ave / 2, np.exp(log_ave / 2)
    exponent = scale[table.target] - scale[table.source] - tilted.s * table.increment - psi
    entries = table.rate * np.exp(exponent), (table.source, table.target)
    moves = sparse.csr_array(entries, (tilted.n, tilted.n))
    one, other = (_largest(moves, top, seed) for seed in range(2))
    if max(one, other) < _ZERO * max(1, abs(psi)):
        return np.inf
    if one > 1 - _RESOLVED:
        raise tilted.out_of_reach(
            f"the chain is periodic, so that its gap is 0, or {TOO_SLOW}", _INSTEAD
        )
    if not abs(one - other) <= _AGREEMENT * one * -np.log(one) + _ZERO * one:
        raise tilted.out_of_reach("the second eigenvalue is too sensitive to rounding", _INSTEAD)
    return -float(np.log(one))
