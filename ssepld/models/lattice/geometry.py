"""Which sites lie around each site."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Ints
from ssepld.models.lattice.calls import inline

U = np.uint64


class Around(NamedTuple):
    """For each site, the steps to some others. A single row serves every site of a ring."""

    steps: Ints
    counts: Ints


def stretch(low: int, high: int, n_sites: int) -> Around:
    """Give the sites from ``low`` to ``high`` steps round a ring, each at most once."""
    steps = np.arange(low, high + 1) if high - low < n_sites else np.arange(n_sites)
    return Around(steps[None], np.array([len(steps)]))


@inline
def count_around(around: Around, site: int) -> Any:
    return around.counts[U(min(site, len(around.counts) - 1))]


@inline
def site_around(around: Around, site: int, i: int, n_sites: int) -> Any:
    other = site + around.steps[U(min(site, len(around.counts) - 1)), U(i)]
    return other + n_sites * (other < 0) - n_sites * (other >= n_sites)
