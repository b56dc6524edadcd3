"""Draw states from a matrix product state, one site after another."""

from __future__ import annotations

import numpy as np

from ssepld.models.base import Ints
from ssepld.theory.mps.state import State


def draw(state: State, count: int) -> Ints:
    """Give states from p_ave, by place: the product of the two eigenvectors.

    The rest of the chain is orthonormal, so summing over it leaves a plain scalar product.
    """
    rng, each, columns = np.random.default_rng(0), np.arange(count), []
    sides = None
    for tensor in state.tensors():
        if sides is None:
            sides = np.tile(np.eye(len(tensor))[[0, -1], None], (1, count, 1))
        options = np.tensordot(sides, tensor, 1)
        running = np.abs((options[0] * options[1]).sum(axis=2)).cumsum(axis=1)
        columns.append((running > rng.random((count, 1)) * running[:, -1:]).argmax(axis=1))
        sides = options[:, each, columns[-1]]
        sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    return np.array(columns).T
