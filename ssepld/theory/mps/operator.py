"""The tilted generator at one bias and its first two derivatives, confined to the sector.

Entry (x, y) is the tilted rate from x to y, in the gauge. So the right eigenvector gives h, the
expected future weight of a state, and the left one gives p_end.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.blocks import Site
from ssepld.theory.mps.channels import ENDED, IDENTITY, UNBEGUN, Elements, Factor, factors
from ssepld.theory.mps.gauge import Gauge, fit_gauge
from ssepld.theory.mps.jumps import Jumps, group_rows

_MAX_EXPONENT = 100.0
#: Entries of the confined operator, which then takes about half a gigabyte.
_MOST_ENTRIES = 5_000_000
#: The weights of the generator, and of minus its derivative, whose mean is the mean rate.
GENERATOR, FLOW = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)


def elements_of(jumps: Jumps, s: float, change: Any = 0.0) -> Elements:
    """Give the generator and its derivatives with respect to −s."""
    tilted = jumps.rate * np.exp(change - s * jumps.increment)
    arriving = tilted[:, None] * jumps.increment[:, None] ** np.arange(3)
    leaving = np.column_stack([-jumps.rate - s * jumps.integrand, jumps.integrand, 0 * tilted])
    places, rows = np.tile(jumps.places, (2, 1)), np.tile(jumps.before, (2, 1))
    columns = np.vstack([jumps.after, jumps.before])
    return Elements(places, rows, columns, np.vstack([arriving, leaving]))


def _norms(elements: Elements) -> tuple[Floats, Floats]:
    first, groups = group_rows(elements.places)
    greatest = np.zeros((len(first), 3))
    np.maximum.at(greatest, groups, np.abs(elements.weights))
    return greatest.sum(axis=0), greatest.max(axis=0, initial=0)


def _steps(table: Ints, links: Ints, factor: Factor) -> tuple[Ints, Ints]:
    """Follow links over a site. Gives the link, entry and both values of each step, and its end."""
    link, entry = np.nonzero(links[:, 1, None] == factor.left)
    identity = factor.rows[entry] == IDENTITY
    same, value = np.nonzero(table[links[link[identity], 0]] >= 0)
    link, entry = (np.concatenate([x[~identity], x[identity][same]]) for x in (link, entry))
    plain = entry[: len(entry) - len(same)]
    row, column = (np.concatenate([x[plain], value]) for x in (factor.rows, factor.columns))
    ends = table[links[link, 0], row], factor.right[entry], table[links[link, 2], column]
    steps = np.array([link, entry, row, column, *ends])
    steps = steps[:, (ends[0] >= 0) & (ends[2] >= 0)]
    return steps[:4], steps[4:]


def _confine(layers: list[Ints], chain: list[Factor]) -> tuple[list[Ints], list[Ints]]:
    """Give each bond's links (label, channel, label) and each site's steps between them.

    Only those are kept that lie on some way from one end of the chain to the other.
    """
    links, steps, count = [np.array([[0, UNBEGUN, 0]])], [], 0
    for table, factor in zip(layers, chain, strict=True):
        taken, ends = _steps(table, links[-1], factor)
        shape = (table.max() + 1, factor.right.max() + 1, table.max() + 1)
        codes, onward = np.unique(np.ravel_multi_index(tuple(ends), shape), return_inverse=True)
        links.append(np.array(np.unravel_index(codes, shape)).T)
        steps.append(np.vstack([taken, onward]))
        if (count := count + len(onward)) > _MOST_ENTRIES:
            raise SolverError(
                "This model conserves too much, or has too many values, for matrix product states "
                "of this length. Lower L, or use ssepld.estimate."
            )
    useful = links[-1][:, 1] == ENDED
    for place in reversed(range(len(steps))):
        links[place + 1] = links[place + 1][useful]
        steps[place] = kept = steps[place][:, useful[steps[place][4]]]
        kept[4] = np.cumsum(useful)[kept[4]] - 1
        if place < len(steps) - 1:
            steps[place + 1][0] = np.cumsum(useful)[steps[place + 1][0]] - 1
        useful = np.zeros(len(links[place]), bool)
        useful[kept[0]] = True
    return links, steps


def _marked(links: Ints, channel: int) -> Ints:
    """Give links as a `Site` has them, on the side where this channel has met no operator."""
    marked = links[:, [0, 2, 1]].copy()
    marked[:, 2] = (links[:, 1] == channel) & (links[:, 0] == links[:, 2])
    return marked


def _edges(table: Ints) -> tuple[Ints, Ints]:
    """Give a site's edges for a sweep to the right, and for one to the left."""
    label, value = np.nonzero(table >= 0)
    onward = table[label, value]
    order = np.argsort(onward, kind="stable")
    rightwards = np.column_stack([label, value, onward, np.arange(len(order))])[order]
    return rightwards, np.column_stack([onward, value, label, np.argsort(order)])


class Operator:
    """``sites[way][place]`` is a site for a sweep to the right (way 0) or to the left (way 1)."""

    def __init__(self, jumps: Jumps, layers: list[Ints], s: float) -> None:
        if np.abs(s * jumps.increment).max(initial=0) > _MAX_EXPONENT:
            raise SolverError(
                f"s={s:g} is too strong a bias to solve. "
                f"Keep |s| times the largest increment within {_MAX_EXPONENT:g}."
            )
        self.jumps, self.layers, self.s = jumps, layers, s
        self.gauge: Gauge
        self.gauge, self.symmetric = fit_gauge(jumps, s)
        elements = elements_of(jumps, s, self.gauge.change)
        #: The size of the generator and its derivatives, and of the greatest term of each.
        self.norms, self.local_norms = _norms(elements)
        chain = factors(elements, jumps.n_sites, jumps.n_values)
        links, steps = _confine(layers, chain)
        from_left, from_right = (
            [_marked(x, channel) for x in links] for channel in (UNBEGUN, ENDED)
        )
        self.sites: tuple[list[Site], list[Site]] = [], []
        self._weights: tuple[list[Floats], list[Floats]] = [], []
        for place, table in enumerate(layers):
            link, entry, row, column, onward = steps[place]
            rightwards, leftwards = _edges(table)
            edge = np.cumsum(table >= 0).reshape(table.shape) - 1  # as a sweep to the left has it
            row, column = edge[links[place][link, 0], row], edge[links[place][link, 2], column]
            twin, weights = leftwards[:, 3], chain[place].weights[entry]
            around = from_left[place], from_right[place + 1], from_left[place + 1]
            self._add(0, rightwards, [link, twin[row], twin[column], onward], weights, around)
            around = from_right[place + 1], from_left[place], from_right[place]
            self._add(1, leftwards, [onward, row, column, link], weights, around)
        self._mixed: dict[Any, list[list[Floats]]] = {}
        self._mixed = {mixture: self.weights(mixture) for mixture in (GENERATOR, FLOW)}

    def _add(self, way: int, edges: Ints, entries: list[Ints], weights: Floats, links: Any) -> None:
        """Add a site, with its entries sorted by their links behind."""
        order = np.argsort(entries[0], kind="stable")
        self.sites[way].append(Site(edges, np.column_stack(entries)[order], *links))
        self._weights[way].append(weights[order])

    @property
    def n_bytes(self) -> int:
        """About the memory of its entries, with their weights."""
        return 6 * sum(site.entries.nbytes for site in self.sites[0])

    def weights(self, mixture: tuple[float, float, float]) -> list[list[Floats]]:
        """Give the entries of a mixture of the generator and its derivatives, by way and place."""
        if mixture in self._mixed:
            return self._mixed[mixture]
        shares = np.array([1.0, *mixture])
        return [[weights @ shares for weights in way] for way in self._weights]
