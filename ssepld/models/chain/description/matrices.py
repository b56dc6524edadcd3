"""Read the matrix or the edges that define a chain, and tell rates from probabilities.

A chain is kept as a list of its jumps, sorted by source and then by target, however it came.
SciPy is imported only when a chain is made.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints
from ssepld.models.chain.description.arrays import numbers, require_finite, rounding
from ssepld.models.chain.description.labels import Labels

#: Admits six significant digits, or six decimals, in the diagonal and in every rate.
_GENERATOR_TOLERANCE, _DECIMALS = 1.1e-5, 6
#: To suggest the other class, sums need only be this close, which admits coarse rounding.
_RESEMBLANCE = 0.01


class Entries(NamedTuple):
    """Entries of a matrix, or edges. A weight is a rate or a probability."""

    labels: Labels
    source: Ints
    target: Ints
    weight: Floats

    def where(self, entry: int) -> str:
        return f"{self.labels[self.source[entry]]}, {self.labels[self.target[entry]]}"

    def only(self, kept: Any) -> Entries:
        return Entries(self.labels, self.source[kept], self.target[kept], self.weight[kept])

    def sums(self) -> tuple[Floats, Floats]:
        """Give the sum of each row, and of each column."""
        rows, columns = (np.bincount(end, self.weight, self.labels.n) for end in self[1:3])
        return rows.astype(float), columns.astype(float)


def read_matrix(name: str, value: Any, texts: list[str]) -> Entries:
    """Give the entries that are not 0. A masked one is 0."""
    from scipy import sparse

    matrix = numbers(name, value, Labels(len(texts), texts), masked=0.0)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] < 2:
        raise InputError(
            f"{name} has shape {matrix.shape}. Give a square matrix with at least two states, "
            f"in which {name}[i, j] leads from i to j."
        )
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    cells = matrix.tocoo()
    ends = cells.row.astype(np.int64), cells.col.astype(np.int64)
    entries = Entries(Labels(matrix.shape[0], texts), *ends, cells.data).only(cells.data != 0)
    require_finite(name, entries.weight, entries.where, "finite numbers, and 0 for no jump")
    return entries


def per_edge(name: str, value: Any, count: int) -> Floats:
    """Give one finite number for each edge, from a list or from one for all."""
    values = numbers(name, value)
    if not isinstance(values, np.ndarray) or values.shape not in ((), (count,)):
        raise InputError(
            f"{name} has shape {values.shape}, but there are {count} edges. "
            "Give one number for each, or one for all."
        )
    return require_finite(name, np.broadcast_to(values, count), str, "finite numbers")


def require_not_negative(name: str, entries: Entries) -> None:
    if (entries.weight < 0).any():
        i = int(np.argmax(entries.weight < 0))
        raise InputError(
            f"{name}[{entries.where(i)}]={entries.weight[i]:g} is negative. Give at least 0."
        )


def _check_diagonal(matrix: Entries, jumps: Entries) -> None:
    """Accept zeros, or minus the rates out of each state."""
    diagonal = matrix.only(matrix.source == matrix.target).sums()[0]
    out, into = jumps.sums()
    is_rounded = 1e-3 < out.max() < 1e9 and (jumps.weight == jumps.weight.round(_DECIMALS)).all()
    most = np.bincount(jumps.source, minlength=1).max()
    slack = is_rounded * 0.5 * 10.0**-_DECIMALS * (1 + most)
    wrong = ~np.isclose(-diagonal, out, rtol=_GENERATOR_TOLERANCE, atol=slack)
    if not diagonal.any() or not wrong.any():
        return
    if np.allclose(-diagonal, into, rtol=_GENERATOR_TOLERANCE, atol=slack):
        raise InputError(
            "rates looks like a transposed generator: its columns sum to zero, but its rows do "
            "not. Here rates[i, j] is the rate from i to j, so pass rates.T."
        )
    for lines, sums, given in (("rows", out, "rates"), ("columns", into, "rates.T")):
        if np.allclose(diagonal + sums, 1, 0, _RESEMBLANCE) and (diagonal >= 0).all():
            raise InputError(
                f"rates looks like a matrix of transition probabilities: its {lines} sum to one. "
                f"For a chain in discrete time, use ssepld.DiscreteChain({given})."
            )
    i = int(wrong.argmax())
    state = matrix.labels[i]
    raise InputError(
        f"rates[{state}, {state}]={diagonal[i]:.9g}, but the rates out of state {state} sum to "
        f"{out[i]:.9g}. Make the whole diagonal zero, or make every row sum to zero."
    )


def as_rates(name: str, entries: Entries, is_matrix: bool) -> Entries:
    """Give the jumps of a chain in continuous time. A matrix's diagonal holds none."""
    jumps = entries.only(entries.source != entries.target) if is_matrix else entries
    require_not_negative(name, jumps)
    if jumps.sums()[0].max() > 1e280:
        raise InputError(f"{name} are so large that their sums overflow. Change the unit of time.")
    if is_matrix:
        _check_diagonal(entries, jumps)
    return jumps


def as_probabilities(name: str, entries: Entries) -> Entries:
    """Give the steps of a chain in discrete time, with the rounding of their sums mended."""
    rows, columns = entries.sums()
    stays, weight = entries.source == entries.target, entries.weight
    slack = rounding(weight, entries.labels.n)
    wrong = ~(np.abs(rows - 1) <= slack)
    for_rates = "For rates in continuous time, use ssepld.MarkovChain."
    if (weight[stays] < 0).any() and (weight[stays] < 0).all() and (weight[~stays] > 0).all():
        raise InputError(f"{name} looks like a generator: its diagonal is negative. {for_rates}")
    require_not_negative(name, entries)
    if wrong.any() and np.allclose(columns, 1, 0, slack):
        raise InputError(
            f"{name} looks transposed: its columns sum to one, but its rows do not. Here entry "
            f"[i, j] leads from i to j, so pass {name}.T."
        )
    if wrong.any():
        i = int(wrong.argmax())
        raise InputError(
            f"{name} sums to {rows[i]:.9g} over the steps out of state {entries.labels[i]}. Make "
            f"every such sum 1, with the chance of staying put included. {for_rates}"
        )
    return entries._replace(weight=weight / rows[entries.source])


def _repeated(matrix: Any, n: int) -> Ints:
    """Give the cells, as row·n + column, for which a sparse matrix holds several entries."""
    if getattr(matrix, "has_canonical_format", True):
        return np.zeros(0, np.int64)
    cells = matrix.tocoo()
    keys, counts = np.unique(cells.row.astype(np.int64) * n + cells.col, return_counts=True)
    return keys[counts > 1]


def read_jumps(jumps: Any, entries: Entries, weights: Any, chain: str) -> Floats:
    """Give the increment of every jump. Entries where there is no jump are ignored.

    SciPy adds up repeated entries. That is right for ``weights``, but not for increments.
    """
    n, matrix = entries.labels.n, numbers("jumps", jumps, entries.labels)
    if matrix.ndim == 0:
        return np.full(len(entries.source), checks.real("jumps", matrix))
    if matrix.shape != (n, n):
        raise InputError(
            f"jumps has shape {matrix.shape}, but there are {n} states. Give one number, or a "
            "matrix in which jumps[i, j] is the increment of a jump from i to j."
        )
    increment = np.asarray(matrix[entries.source, entries.target]).ravel()
    if not isinstance(matrix, np.ndarray):
        cells = entries.source * n + entries.target
        twice = np.isin(cells, _repeated(jumps, n))
        twice |= np.isin(cells, _repeated(weights, n)) & (increment != 0)
        if twice.any():
            raise InputError(
                f"The entry [{entries.where(int(twice.argmax()))}] of a sparse matrix is repeated, "
                "so it is unclear what jumps means there. For parallel channels, each with its own "
                f"increment, use ssepld.{chain}.from_edges. To add the entries up, call "
                "sum_duplicates() on both matrices."
            )
    return require_finite("jumps", increment, entries.where, "every jump a finite increment")
