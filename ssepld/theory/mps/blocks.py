"""The operator, applied to one site's tensor block by block.

Each bond's basis states carry a label, a node of the sector's diagram. A site's tensor has one
block for each edge of the diagram: (states behind with the edge's first label) × (states ahead with
its last). "Behind" and "ahead" follow the sweep, so one code serves both directions. Edges are
sorted by their label ahead, so the blocks of one label stack into one matrix.

An environment is the operator on one side of a bond, in that bond's basis. It has one block for
each link: a channel of the operator between a row's label and a column's label.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.jit import inlined, kernel
from ssepld.models.base import Floats, Ints
from ssepld.theory.mps.lapack import multiply

#: Up to this many products, a loop is quicker than a call of BLAS.
_TINY = 24
#: Numba would compile a kernel once more for each literal 0 or 1 that it is called with.
NO: Any = np.int64(0)
YES: Any = np.int64(1)


class Site(NamedTuple):
    """One site of the operator, as a sweep in one direction meets it."""

    #: For each edge: its label behind, its value, its label ahead, and its number in the other
    #: direction.
    edges: Ints
    #: For each entry: its link behind, the edges of its row and its column, and its link ahead.
    entries: Ints
    #: For each link: the labels of its row and its column, and whether its block is the identity.
    links_behind: Ints
    links_ahead: Ints
    #: The links ahead as the next site has them, whose identities are those of the other side.
    links_passed: Ints


@kernel
def stacked(edges: Ints, behind: Ints, ahead: Ints) -> tuple[Ints, Ints, Ints]:
    """Give each label's number of rows and where its matrix starts, and each edge's first row."""
    rows, first = np.zeros(len(ahead), np.int64), np.empty(len(edges), np.int64)
    for e in range(len(edges)):
        first[e] = rows[edges[e, 2]]
        rows[edges[e, 2]] += behind[edges[e, 0]]
    start = np.zeros(len(ahead) + 1, np.int64)
    for label in range(len(ahead)):
        start[label + 1] = start[label] + rows[label] * ahead[label]
    return rows, start, first


@kernel
def _places(links: Ints, sizes: Ints) -> Ints:
    """Give where each link's block starts in an environment. Identities are not stored."""
    at = np.zeros(len(links) + 1, np.int64)
    for t in range(len(links)):
        at[t + 1] = at[t] + (0 if links[t, 2] else sizes[links[t, 0]] * sizes[links[t, 1]])
    return at


@kernel
def plan(
    site: Site, weights: Floats, scale: Floats, behind: Ints, ahead: Ints, turn: int, beyond: int
) -> tuple[Ints, Floats, Ints, Floats, Floats]:
    """List the products that apply the operator, or with ``turn=1`` its transpose.

    With ``beyond=1`` the rows may have labels that the basis ahead lacks. Gives the steps of
    `spread` and their factors, a row for each link ahead that they feed, and room for both.
    """
    edges, entries = site.edges, site.entries
    rows, start, first = stacked(edges, behind, ahead)
    before, after = _places(site.links_behind, behind), _places(site.links_ahead, ahead)
    steps, factors = np.empty((len(entries), 8), np.int64), np.empty(len(entries))
    fed, fed_at = np.empty((len(after), 8), np.int64), np.full(len(after), -1, np.int64)
    made_for, made_at = np.full(len(edges), -1, np.int64), np.empty(len(edges), np.int64)
    n_steps = n_fed = fed_size = used = most_used = 0
    last = -1
    for j in range(len(entries)):
        link, onward = entries[j, 0], entries[j, 3]
        to, source = entries[j, 1 + turn], entries[j, 2 - turn]
        label, old = edges[to, 2], edges[source, 2]
        m, k, n = behind[edges[to, 0]], behind[edges[source, 0]], ahead[old]
        if m * k * n * (ahead[label] + beyond) == 0 or weights[j] == 0:
            continue
        if fed_at[onward] < 0:
            fed_at[onward] = fed_size
            place = -1 if site.links_ahead[onward, 2] else after[onward]
            row = (rows[label], n, ahead[label], fed_size, place, start[label], label, onward)
            for i in range(8):
                fed[n_fed, i] = row[i]
            n_fed, fed_size = n_fed + 1, fed_size + rows[label] * n
        used, last = used if link == last else 0, link
        unit, fresh = site.links_behind[link, 2], made_for[source] != link
        if fresh:
            made_for[source], made_at[source] = link, used
            used += m * n
            most_used = max(most_used, used)
        block, into = start[old] + first[source] * n, fed_at[onward] + first[to] * n
        step = (m, k, n, before[link], block, made_at[source], into, -1 if unit else int(fresh))
        for i in range(8):
            steps[n_steps, i] = step[i]
        ratio = scale[edges[entries[j, 2], 1]] / scale[edges[entries[j, 1], 1]]
        factors[n_steps] = weights[j] * ratio
        n_steps += 1
    return steps[:n_steps], factors, fed[:n_fed], np.empty(most_used), np.empty(fed_size)


@inlined
def _add(into: Floats, at: int, factor: float, source: Floats, start: int, size: int) -> None:
    for i in range(size):
        into[np.uint64(at + i)] += factor * source[np.uint64(start + i)]


@kernel(fastmath=True)
def spread(planned: Any, environment: Floats, x: Floats, turn: int) -> None:
    """Apply the environment behind and the site's operator. The result is in the plan's room."""
    steps, factors, _, made, halfway = planned
    for i in range(len(halfway)):
        halfway[i] = 0.0
    for j in range(len(steps)):
        m, k, n, place = steps[j, 0], steps[j, 1], steps[j, 2], steps[j, 3]
        block, at, into, fresh = steps[j, 4], steps[j, 5], steps[j, 6], steps[j, 7]
        if fresh < 0:
            _add(halfway, into, factors[j], x, block, m * n)
        elif m * k * n <= _TINY:
            for a in range(m):
                for b in range(k):
                    entry = environment[place + (b * m + a if turn else a * k + b)]
                    _add(halfway, into + a * n, factors[j] * entry, x, block + b * n, n)
        else:
            if fresh:
                multiply((m, k, n), (environment, place), turn, (x, block), 0, (made, at), 0.0)
            _add(halfway, into, factors[j], made, at, m * n)


@kernel(fastmath=True)
def apply(planned: Any, behind: Floats, ahead: Floats, x: Floats, turn: int, y: Floats) -> None:
    """Set y to the operator times x, between two environments."""
    spread(planned, behind, x, turn)
    _, _, fed, _, halfway = planned
    for i in range(len(y)):
        y[i] = 0.0
    for j in range(len(fed)):
        m, k, n, at, place, into = fed[j, 0], fed[j, 1], fed[j, 2], fed[j, 3], fed[j, 4], fed[j, 5]
        if place < 0:
            _add(y, into, 1.0, halfway, at, m * n)
        else:
            multiply((m, k, n), (halfway, at), 0, (ahead, place), 1 - turn, (y, into), 1.0)


@kernel
def extend(
    site: Site,
    weights: Floats,
    scale: Floats,
    behind: Ints,
    ahead: Ints,
    environment: Floats,
    basis: Floats,
) -> Floats:
    """Give the environment that also holds this site, whose tensor is an orthonormal basis."""
    plain, passed = NO, site.links_passed
    site = Site(site.edges, site.entries, site.links_behind, passed, passed)
    planned = plan(site, weights, scale, behind, ahead, plain, plain)
    spread(planned, environment, basis, plain)
    _, _, fed, _, halfway = planned
    grown = np.zeros(_places(site.links_ahead, ahead)[-1])
    for j in range(len(fed)):
        k, n, m, at, place, block = fed[j, 0], fed[j, 1], fed[j, 2], fed[j, 3], fed[j, 4], fed[j, 5]
        if place >= 0:
            multiply((m, k, n), (basis, block), 1, (halfway, at), 0, (grown, place), 0.0)
    return grown


@kernel
def absorb(
    edges: Ints, twins: Ints, new: Ints, old: Ints, ahead: Ints, carried: Floats, basis: Floats
) -> Floats:
    """Give a site's tensors: what is carried over the bond behind, times its old basis.

    That basis was left by a sweep the other way, whose edges are ``twins``.
    """
    _, start, first = stacked(edges, new, ahead)
    _, old_start, old_first = stacked(twins, ahead, old)
    at = np.zeros(len(new) + 1, np.int64)
    for label in range(len(new)):
        at[label + 1] = at[label] + new[label] * old[label]
    centre = np.zeros((len(carried), start[-1]))
    for v in range(len(carried)):
        for e in range(len(edges)):
            label, onward = edges[e, 0], edges[e, 2]
            m, k, n = new[label], old[label], ahead[onward]
            if m * k * n:
                block = (basis, old_start[label] + old_first[edges[e, 3]] * k)
                into = (centre, v * start[-1] + start[onward] + first[e] * n)
                multiply((m, k, n), (carried, v * at[-1] + at[label]), 0, block, 1, into, 0.0)
    return centre


@kernel
def turned(edges: Ints, twins: Ints, behind: Ints, ahead: Ints, centre: Floats) -> Floats:
    """Give a site's tensors as a sweep the other way holds them."""
    _, start, first = stacked(edges, behind, ahead)
    _, new_start, new_first = stacked(twins, ahead, behind)
    result = np.empty_like(centre)
    for e in range(len(edges)):
        m, n = behind[edges[e, 0]], ahead[edges[e, 2]]
        at = start[edges[e, 2]] + first[e] * n
        into = new_start[edges[e, 0]] + new_first[edges[e, 3]] * m
        for v in range(len(centre)):
            for i in range(m * n):
                result[v, into + i % n * m + i // n] = centre[v, at + i]
    return result
