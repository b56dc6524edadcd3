"""A tree of sums, from which a site is drawn in proportion to its rate.

Nodes come in groups of eight, so two levels serve 64 sites, and a choice within a group needs no
branch. Group g holds nodes 8g to 8g + 7, and node i is the sum of group i + 1. Sums are made
afresh, never corrected, so rounding does not build up and a frozen state has a total of exactly 0.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Floats
from ssepld.models.lattice.kernels.calls import inline

U = np.uint64


class Tree(NamedTuple):
    """The nodes from ``first_leaf`` on are the sites."""

    nodes: Floats
    #: Running sums within each group.
    sums: Floats
    first_leaf: int


def empty_tree(n_sites: int) -> Tree:
    """Give a tree of zeros."""
    first_leaf, width = 0, 8
    while width < n_sites:
        first_leaf, width = first_leaf + width, 8 * width
    return Tree(np.zeros(first_leaf + width), np.zeros(first_leaf + width), first_leaf)


@inline
def grand_total(tree: Tree) -> float:
    """Give the sum over all sites."""
    return tree.sums[7]


@inline
def add_up(tree: Tree, site: int) -> None:
    """Bring the sums up to date after changes to the group of leaves that holds ``site``."""
    group = U(tree.first_leaf + site) >> U(3)
    while True:
        total = -0.0
        for i in range(8):
            total += tree.nodes[U(8) * group + U(i)]
            tree.sums[U(8) * group + U(i)] = total
        if group == 0:
            return
        tree.nodes[group - U(1)] = total
        group = (group - U(1)) >> U(3)


@inline
def draw(tree: Tree, uniform: float) -> tuple[Any, float]:
    """Give a site whose rate is positive, and a number that is uniform from 0 to that rate."""
    first, mark = U(0), uniform * grand_total(tree)
    while True:
        mark = min(mark, tree.sums[first + U(7)] * (1 - 2.0**-52))  # in case of rounding
        node = first
        for i in range(7):
            node += U(tree.sums[first + U(i)] <= mark)
        inside = U(node > first)
        mark -= tree.sums[node - inside] * inside
        if node >= U(tree.first_leaf):
            return np.int64(node) - tree.first_leaf, mark
        first = U(8) * (node + U(1))
