"""Turns, reflections and exchanges of values that leave the generator and its sector unchanged.

The true eigenvectors have all these symmetries. A matrix product state may settle on one of several
equivalent places, with a perfectly good ψ, so its profile is averaged over them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.chain import Chain
from ssepld.theory.mps.operator import elements_of

#: The longest period of a ring that is looked for.
_LONGEST_PERIOD = 4
#: Sums that differ by less than this share of their terms are equal.
_EQUAL = 1e-13


def _maps_of_places(order: Ints) -> Iterator[Ints]:
    """Try the sites as they are numbered, and the row as it stands and unfolded."""
    places = np.arange(len(order))
    lines = np.argsort(order), places, np.concatenate([places[::2], places[1::2][::-1]])
    yield places
    for line in np.unique(lines, axis=0):
        turns = [np.roll(line, period) for period in range(1, _LONGEST_PERIOD + 1)]
        for image in (*turns, line[::-1], np.roll(line[::-1], 1)):
            yield image[np.argsort(line)]


def _maps_of_values(d: int) -> Ints:
    values = np.arange(d)
    return np.unique([values, values[::-1], np.roll(values, 1), -values % d], axis=0)


class Symmetry:
    def __init__(self, chain: Chain, s: float) -> None:
        n_sites, d = chain.jumps.n_sites, chain.jumps.n_values
        places, rows, columns, weights = elements_of(chain.jumps, s)
        # Two operators are equal if they agree between two random product vectors.
        bra, ket = np.random.default_rng(0).uniform(0.5, 1.5, (2, n_sites, d))
        table = bra[:, :, None] * ket[:, None] / (bra * ket).sum(axis=1)[:, None, None]
        codes = ((places * d + rows) * d + columns).T

        def terms(sites: Ints, values: Ints) -> Floats:
            mapped = np.append(table[np.ix_(sites, values, values)], 1.0)
            return weights[:, 0] * mapped[codes].prod(axis=0)

        plain, cells = terms(np.arange(n_sites), np.arange(d)), np.arange(n_sites * d)
        total, slack, images = plain.sum(), _EQUAL * np.abs(plain).sum(), []
        for sites, values in itertools.product(_maps_of_places(chain.order), _maps_of_values(d)):
            if abs(terms(sites, values).sum() - total) <= slack:
                images.append((sites[:, None] * d + values).ravel())
        members = np.array(images)[:, cells[::d] + chain.sector.member]
        found = np.array(images)[chain.sector.holds(np.sort(members, axis=1) % d)]
        links = sparse.coo_array((np.ones(found.size), (np.tile(cells, len(found)), found.ravel())))
        self._orbits = csgraph.connected_components(links, directed=False)[1]

    def average(self, shares: Floats) -> Floats:
        """Average a table by place and value."""
        means = np.bincount(self._orbits, shares.ravel()) / np.bincount(self._orbits)
        return means[self._orbits].reshape(shares.shape)
