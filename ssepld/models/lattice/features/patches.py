"""Windows on a lattice of any geometry: compact patches, traced through the table of neighbours.

A patch is a list of steps, each from an earlier site of the patch along one column of the table.
On a regular lattice a column is a direction, so the patches of all sites have the same shape.
"""

from __future__ import annotations

import numpy as np

from ssepld.models.base import Ints
from ssepld.models.lattice.kernels.geometry import mutual
from ssepld.models.lattice.kernels.windows import Family

#: Shapes of patch that get a table, the commonest first. Those at the edges lack some sites.
_MOST_SHAPES = 12


def _template(table: Ints, width: int, backwards: bool) -> list[tuple[int, int]]:
    """Grow a patch in the bulk, always by the site with the most links to it."""
    links = mutual(table)
    depth = links @ (links @ (links @ (table >= 0).sum(axis=1).astype(float)))
    sites, steps = [int(depth.argmax())], []
    columns = range(table.shape[1])[:: -1 if backwards else 1]
    while len(sites) < width:
        options = [
            (member, column)
            for member, site in enumerate(sites)
            for column in columns
            if table[site, column] not in (-1, *sites)
        ]
        if not options:
            break
        ties = links[[table[sites[member], column] for member, column in options]][:, sites]
        steps.append(options[ties.sum(axis=1).argmax()])
        sites.append(int(table[sites[steps[-1][0]], steps[-1][1]]))
    return steps


def patches(table: Ints, width: int, shared: bool, backwards: bool) -> list[Family]:
    """Give a patch of up to ``width`` sites at each site, in one family for each shape."""
    sites = np.arange(len(table))[:, None]
    for member, column in _template(table, width, backwards):
        new = np.where(sites[:, member] >= 0, table[sites[:, member], column], -1)
        sites = np.column_stack([sites, np.where((sites == new[:, None]).any(axis=1), -1, new)])
    shapes, which, counts = np.unique(sites >= 0, return_inverse=True, return_counts=True, axis=0)
    common = np.argsort(-counts, kind="stable")[:_MOST_SHAPES]
    return [Family(sites[which.ravel() == i][:, shapes[i]], shared) for i in common]
