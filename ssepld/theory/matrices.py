"""`tilted_generator`: the matrix of a small model, with its states and its top eigenvectors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld import checks
from ssepld.models.base import Floats, Model
from ssepld.models.stepping import StepTable
from ssepld.theory.ideal import one_bias


class TiltedGenerator(NamedTuple):
    matrix: Any
    states: Any
    psi: float
    left: Floats
    right: Floats


@checks.known_keywords
def tilted_generator(model: Model, lam: Any = None, *, s: Any = None) -> TiltedGenerator:
    """Give the tilted generator of a model that can list its states, and its top eigenvectors.

    Entry [i, j] is the rate from i to j times e^(−sa), for the increment a of that jump. From the
    diagonal are taken the escape rate, and s times the rate at which *A* grows in the state. So the
    rows sum to 0 without a bias, and the transpose is the matrix that evolves probabilities. In
    discrete time the entries are probabilities times e^(−sa), and the top eigenvalue is e^ψ.

    Parameters
    ----------
    model
        A model that can list its states.
    lam, s
        One value of the bias, as one of the two.

    Returns
    -------
    tuple
        With the fields ``matrix``, a sparse array; ``states``, the configuration of each row, or
        for a chain its state's number; ``psi``; ``left``, which is p_end and sums to 1; and
        ``right``, which is h, scaled so that ``left * right`` is p_ave.

    Examples
    --------
    >>> import ssepld
    >>> found = tilted_generator(ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1]), s=-4)
    >>> found.matrix.toarray()
    array([[-1.,  1.],
           [ 3.,  1.]])
    >>> print(round(found.psi, 9), found.left.round(9), found.right.round(9))
    2.0 [0.5 0.5] [0.5 1.5]
    """
    from scipy import sparse

    from ssepld.theory.diagonalisation import Listing
    from ssepld.theory.generator import Tilted

    bias = one_bias(model, lam, s)
    listing = Listing(model)
    table, solution, tilted = listing.table, listing.long_time(bias), Tilted(listing.table, bias)
    matrix = tilted.matrix()
    if isinstance(table, StepTable):
        matrix = sparse.csr_array((tilted.weight, (table.source, table.target)), matrix.shape)
    with np.errstate(over="ignore"):
        right = np.exp(solution.log_ave - solution.log_end)[listing.orbit]
    if not np.isfinite(right).all():
        raise tilted.out_of_reach("h spans too many orders of magnitude")
    is_chain = model.description.geometry.kind == "states"
    states = table.states[:, 0].astype(int) if is_chain else model.configurations(table.states)
    left = np.exp(listing.share(solution.log_end))
    return TiltedGenerator(matrix, states, float(solution.psi), left, right)
