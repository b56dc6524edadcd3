"""Write each steered rate of a tabulated model as a product of a few entries of small tables.

A move's gain is a sum over the guide's windows that hold a site which it changes. One table for all
of them would be far too large. So they are packed into a few *factors*, each of which looks at the
move's own sites and those of its windows. The first factor also holds the move's rate.

Terms go in groups of `LANES`. A *block* is one factor of each term of a group, and is updated as a
whole. Nothing here depends on the bias or on the guide's coefficients.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssepld.models.lattice.kernels.tabulation import Terms
from ssepld.models.lattice.kernels.windows import Family, origins_of

LANES = 8
#: Patterns of a factor that has several windows. Its table then stays in the first-level cache.
_PACKED_PATTERNS = 1 << 10
#: Entries of all unlike factors together. Every change of the guide has to fill them in again.
_MOST_ENTRIES = 1 << 17
#: Windows that one move may alter. With more, the tables would save nothing.
_MOST_WINDOWS = 64
#: The entries that fill up a group and a block: a rate of 0, and a factor of 1.
_NO_TERM, _NO_FACTOR = 0, 1


class Lists(NamedTuple):
    """List i is ``items[first[i]:first[i + 1]]``."""

    first: Any
    items: Any


class Blocks(NamedTuple):
    """Where the factors' entries are, and what a jump does to them."""

    #: By block and lane: the entry when every site holds 0.
    origins: Any
    #: Group g has the blocks from ``first[g]`` to ``first[g + 1]``.
    first: Any
    #: For each site, the blocks that look at it; and for each of those, its stride in each lane.
    watchers: Lists
    strides: Any
    #: For each term: the groups whose steered rates it may alter, and the terms whose plain ones.
    regained: Lists
    altered: Lists


class Factors(NamedTuple):
    terms: Terms
    blocks: Blocks
    #: For each entry: that of its term, and whether it holds the rate.
    own: Any
    leads: Any
    #: For each entry, the coefficients that its windows show before the move and after it.
    before: Any
    after: Any


class _Window(NamedTuple):
    origin: int
    sites: tuple[int, ...]
    #: Windows with tables of their own are packed apart, so that the others' factors can be shared.
    shared: bool


def _lists(rows: Sequence[Any]) -> Lists:
    first = np.cumsum([0, *map(len, rows)]).astype(np.uint32)
    return Lists(first, np.array([item for row in rows for item in row], np.uint32))


def _windows_by_site(
    families: Sequence[Family], n_sites: int, n_values: int
) -> list[list[_Window]]:
    """List them by the site's place within them, so that like sites have like lists."""
    by_site: list[list[_Window]] = [[] for _ in range(n_sites)]
    for (sites, shared), origins in zip(families, origins_of(families, n_values)[0], strict=True):
        rows = zip(origins.tolist(), sites.tolist(), strict=True)
        windows = [_Window(origin, tuple(row), shared) for origin, row in rows]
        for place in reversed(range(sites.shape[1])):
            for window in windows:
                by_site[window.sites[place]].append(window)
    return by_site


def _packed(
    used: list[int], windows: Sequence[_Window], n_values: int
) -> Iterator[tuple[list[int], list[_Window]]]:
    """Give each factor's sites and windows. A window joins the first factor that has room."""
    packs: list[tuple[dict[int, None], list[_Window]]] = []
    for window in windows:
        for sites, members in packs:
            fits = n_values ** len({*sites, *window.sites}) <= _PACKED_PATTERNS
            if fits and window.shared == members[0].shared:
                break
        else:
            packs.append((sites := dict.fromkeys(used), members := []))
        sites |= dict.fromkeys(window.sites)
        members.append(window)
    return ((list(sites), members) for sites, members in packs or [(dict.fromkeys(used), [])])


def _entries(terms: Terms, n_values: int, shape: Any, most_windows: int) -> tuple[Any, ...]:
    """Fill in one factor's table. Its term's sites are the first of its own."""
    origin, n_used, width, leads, windows = shape
    patterns = np.arange(n_values**width)
    own = origin + patterns % n_values**n_used
    before, after = np.zeros((2, len(patterns), most_windows), np.int32)
    if windows:
        values = patterns[:, None] // n_values ** np.arange(width) % n_values
        strides, changes = np.zeros((width, len(windows)), np.int64), terms.changes[own, :n_used]
        for i, (_, places) in enumerate(windows):
            strides[list(places), i] = n_values ** np.arange(len(places))
        seen = [first for first, _ in windows] + values @ strides
        before[:, : len(windows)] = seen
        after[:, : len(windows)] = seen + changes @ strides[: changes.shape[1]]
    return own.astype(np.int32), np.full(len(own), leads), before, after


def _blocks(
    factors: Sequence[list[tuple[int, list[int]]]],
    used: Sequence[list[int]],
    written: Sequence[list[int]],
    n_sites: int,
    n_values: int,
) -> Blocks:
    """Lay out the terms' factors, each of which is an origin and its sites."""
    groups = [factors[at : at + LANES] for at in range(0, len(factors), LANES)]
    first = np.cumsum([0, *(max(map(len, group)) for group in groups)]).tolist()
    origins = np.full((first[-1], LANES), _NO_FACTOR, np.int32)
    origins[first[:-1]] = _NO_TERM
    strides: list[dict[int, list[int]]] = [{} for _ in range(n_sites)]
    near, users = ([set[int]() for _ in range(n_sites)] for _ in range(2))
    for term, own in enumerate(factors):
        group, lane = divmod(term, LANES)
        for block, (origin, sites) in enumerate(own, first[group]):
            origins[block, lane] = origin
            for place, site in enumerate(sites):
                strides[site].setdefault(block, [0] * LANES)[lane] = n_values**place
                near[site].add(group)
        for site in used[term]:
            users[site].add(term)

    def around(by_site: Sequence[set[int]]) -> Lists:
        return _lists([sorted({x for site in sites for x in by_site[site]}) for sites in written])

    flat = np.array([x for site in strides for lanes in site.values() for x in lanes], np.int32)
    return Blocks(
        origins.ravel(),
        np.array(first, np.uint32),
        _lists(strides),
        flat,
        around(near),
        around(users),
    )


def factors_of(
    terms: Terms, families: Sequence[Family], n_sites: int, n_values: int
) -> Factors | None:
    """Give the factors, or None if their tables would be too large."""
    by_site = _windows_by_site(families, n_sites, n_values)
    used = [[site for site in row if site < n_sites] for row in terms.sites.tolist()]
    starts, size, factors, written, n_written = dict[Any, int](), 2, [], [], dict[Any, int]()
    for origin, sites in zip(terms.origins.tolist(), used, strict=True):
        if (key := (origin, len(sites))) not in n_written:
            made = terms.changes[origin : origin + n_values ** len(sites)]
            n_written[key] = int(made.any(axis=0).sum())
        written.append(sites[: n_written[key]])
        windows = list(dict.fromkeys(each for site in written[-1] for each in by_site[site]))
        if len(windows) > _MOST_WINDOWS:
            return None
        own: list[tuple[int, list[int]]] = []
        for wide, members in _packed(sites, windows, n_values):
            places = tuple((each.origin, tuple(map(wide.index, each.sites))) for each in members)
            if (shape := (*key, len(wide), not own, places)) not in starts:
                starts[shape], size = size, size + n_values ** len(wide)
                if size > _MOST_ENTRIES:
                    return None
            own.append((starts[shape], wide))
        factors.append(own)
    most = max(len(shape[-1]) for shape in starts)
    fillers = np.zeros(2, np.int32), np.array([True, False]), *np.zeros((2, 2, most), np.int32)
    pieces = [fillers, *(_entries(terms, n_values, shape, most) for shape in starts)]
    columns = map(np.concatenate, zip(*pieces, strict=True))
    return Factors(terms, _blocks(factors, used, written, n_sites, n_values), *columns)
