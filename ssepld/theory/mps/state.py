"""A matrix product state, and the sweep that improves it.

Between sweeps the centre, which holds the norm, is the first site. Every other site holds an
orthonormal basis. No tensor is ever changed after it is stored, so a copy of a state is cheap.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Ints
from ssepld.theory.mps import blocks
from ssepld.theory.mps.basis import split
from ssepld.theory.mps.krylov import improve
from ssepld.theory.mps.operator import GENERATOR, Operator

#: The sketches' random numbers. They are fixed, so that an answer is the same each time.
_NOISE = np.random.default_rng(0).standard_normal(1 << 18)
_NO_ENVIRONMENT = np.zeros(0)


class Effort(NamedTuple):
    #: The most states that a bond keeps, and the least weight of one.
    bond: int
    cutoff: float
    #: Products of the operator with each tensor, at each visit.
    depth: int


class Sweep(NamedTuple):
    """What the way back along the chain found."""

    #: The eigenvalue, and the range of its values on arriving at each site.
    psi: float
    spread: float
    #: The weight that all its truncations lost.
    lost: float
    #: The chance of each place's values under p_ave.
    shares: Floats
    #: The cosine between the two eigenvectors. Errors are magnified by its inverse.
    overlap: float


@kernel
def _amplitudes(children: Ints, places: Ints, log_weights: Floats) -> tuple[Floats, Ints]:
    """Normalise each node's endings, for a product of weights. Also say which nodes take part."""
    n, d = children.shape
    log_norms, amplitudes = np.zeros(n + 1), np.zeros((n, d))
    for node in range(n - 1, -1, -1):
        top, total = -np.inf, 0.0
        for value in range(d):
            child = children[node, value]
            log = log_weights[places[node], value] + log_norms[child] if child >= 0 else -np.inf
            amplitudes[node, value], top = log, max(top, log)
        for value in range(d):
            amplitudes[node, value] = np.exp(amplitudes[node, value] - top) if top > -np.inf else 0
            total += amplitudes[node, value] ** 2
        log_norms[node] = top + np.log(max(total, 1.0)) / 2
        for value in range(d):
            amplitudes[node, value] /= np.sqrt(max(total, 1.0))
    used = np.zeros(n + 1, np.int64)
    used[0] = 1
    for node in range(n):
        for value in range(d):
            if used[node] and amplitudes[node, value] > 0:
                used[children[node, value]] = 1
    return amplitudes, used


class State:
    """The right eigenvector and, unless the operator is symmetric, the left one."""

    def __init__(self, operator: Operator, log_weights: Floats) -> None:
        """Start from the product of one weight for each site's value, within the sector."""
        layers = operator.layers
        counts = [len(table) for table in layers]
        first = np.cumsum([0, *counts, 1])
        places = np.repeat(np.arange(len(layers)), counts)
        children = np.concatenate(layers)
        children = np.where(children >= 0, children + first[places + 1, None], -1)
        amplitudes, used = _amplitudes(children, places, log_weights)
        #: For each bond, its number of states of each label.
        self.sizes: list[Ints] = np.split(used, first[1:-1])
        self.bases: list[Floats] = []
        for place, site in enumerate(operator.sites[1]):
            onward, value, label, _ = site.edges.T
            kept = self.sizes[place][label] & self.sizes[place + 1][onward]
            self.bases.append(amplitudes[first[place] + label, value][kept > 0])
        #: A further gauge, by place and value, which keeps the two eigenvectors alike.
        self.scales = np.ones(log_weights.shape)
        self.operator, self._sweeps = operator, 0
        self.centre = self._turned(1, 0, self.bases[0][None])
        self._take(operator, GENERATOR, operator.symmetric)

    def _take(self, operator: Operator, mixture: Any, symmetric: bool) -> None:
        self.operator, self.centre = operator, self.centre[[0] if symmetric else [0, -1]]
        self.weights = operator.weights(mixture)
        self.environments = self._environments(self.weights)

    def frozen(self) -> State:
        """Give a copy that can be read or started from, without the bulky environments."""
        other = copy.copy(self)
        other.sizes, other.bases = list(self.sizes), list(self.bases)
        other.scales, other.environments = self.scales.copy(), []
        return other

    def under(self, operator: Operator, mixture: Any = GENERATOR, symmetric: bool = True) -> State:
        """Give a copy, as a start for a mixture on the same sector, which may be asymmetric."""
        other, symmetric = self.frozen(), symmetric and operator.symmetric
        if symmetric:
            other.scales[:] = 1
        other._take(operator, mixture, symmetric)
        return other

    def _environments(self, weights: list[list[Floats]], keep: bool = True) -> list[Floats]:
        """Give the operator to the right of each bond, or only of the first."""
        found = [_NO_ENVIRONMENT] * (len(self.bases) + 1)
        for place in range(len(self.bases) - 1, 0, -1):
            site = self.operator.sites[1][place], weights[1][place], self.scales[place]
            sizes = self.sizes[place + 1], self.sizes[place]
            found[place] = blocks.extend(*site, *sizes, found[place + 1], self.bases[place])
            found[place + 1] = found[place + 1] if keep else _NO_ENVIRONMENT
        return found

    def _turned(self, way: int, place: int, centre: Floats) -> Floats:
        edges, twins = (self.operator.sites[each][place].edges for each in (way, 1 - way))
        sizes = self.sizes[place + way], self.sizes[place + 1 - way]
        return blocks.turned(edges, twins, *sizes, centre)

    def _pass(self, way: int, effort: Effort, tick: Callable[[], None]) -> Sweep:
        sites, twins = self.operator.sites[way], self.operator.sites[1 - way]
        weights, sizes, bases, around = self.weights[way], self.sizes, self.bases, self.environments
        places = range(len(bases))[:: 1 - 2 * way]
        self._sweeps += 1
        noise, limits = _NOISE[self._sweeps * 101 % 4096 :], (effort.bond, effort.cutoff)
        centre, quotients, all_lost = self.centre.copy(), [], 0.0
        shares = np.zeros_like(self.scales)
        for place in places:
            tick()
            behind, ahead, onward = place + way, place + 1 - way, place + 1 - 2 * way
            site = sites[place], weights[place], self.scales[place]
            old = sizes[behind], sizes[ahead]
            both = around[behind], around[ahead]
            quotients.append(improve(*site, old, both, centre, effort.depth, shares[place]))
            if place == places[-1]:
                break
            bases[place], new, carried, lost = split(
                *site, old, around[behind], centre, limits, noise
            )
            around[ahead] = blocks.extend(*site, old[0], new, around[behind], bases[place])
            edges = sites[onward].edges, twins[onward].edges
            further = sizes[onward + 1 - way]
            centre = blocks.absorb(*edges, new, old[1], further, carried, bases[onward])
            sizes[ahead], all_lost = new, all_lost + lost
        self.centre = self._turned(way, places[-1], centre)
        overlaps = shares.sum(axis=1, keepdims=True)
        # With one vector every quotient is a lower bound.
        psi = max(quotients) if len(centre) == 1 else float(np.median(quotients))
        spread, overlap = float(np.ptp(quotients)), float(np.abs(overlaps).min())
        return Sweep(psi, spread, all_lost, shares / overlaps, overlap)

    def sweep(self, effort: Effort, tick: Callable[[], None]) -> Sweep:
        """Go along the chain and back. If ``tick`` raises, the state is spoilt."""
        self._pass(0, effort, tick)
        return self._pass(1, effort, tick)

    def mean(self, weights: list[list[Floats]]) -> float:
        """Give an operator's mean between the left and the right eigenvector."""
        ahead = self._environments(weights, keep=False)[1]
        site = self.operator.sites[0][0], weights[0][0], self.scales[0]
        planned = blocks.plan(*site, self.sizes[0], self.sizes[1], 0, 0)
        right, left, applied = self.centre[0], self.centre[-1], np.empty(self.centre.shape[1])
        blocks.apply(planned, _NO_ENVIRONMENT, ahead, right, 0, applied)
        return float(left @ applied / (left @ right))

    @property
    def bond(self) -> int:
        """The most states on any bond."""
        return max(sum(sizes.tolist()) for sizes in self.sizes)

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for array in (*self.bases, *self.environments))

    def tensors(self) -> Iterator[Floats]:
        """Give each site's tensor in full, by left bond, value and right bond.

        The first site's left bond tells the right eigenvector from the left one.
        """
        for place, site in enumerate(self.operator.sites[1]):
            stored = self._turned(0, 0, self.centre) if place == 0 else self.bases[place][None]
            left, right = self.sizes[place], self.sizes[place + 1]
            left_at, right_at = np.cumsum(left) - left, np.cumsum(right) - right
            full = np.zeros((len(stored), left.sum(), len(self.scales[0]), right.sum()))
            at = 0
            for onward, value, label, _ in site.edges[
                left[site.edges[:, 2]] * right[site.edges[:, 0]] > 0
            ]:
                m, n, i, j = right[onward], left[label], left_at[label], right_at[onward]
                block = stored[:, at : at + m * n].reshape(-1, m, n)
                full[:, i : i + n, value, j : j + m], at = block.transpose(0, 2, 1), at + m * n
            yield np.concatenate(list(full))
