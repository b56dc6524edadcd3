"""Windows of sites, each of which looks its pattern up in a table of the guide's coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.lattice.kernels.calls import inline, kernel, unpack_row

U = np.uint64


class Family(NamedTuple):
    """Windows of one size, a row of sites for each. They share one table, or have one each."""

    sites: Ints
    shared: bool


class Windows(NamedTuple):
    """A window's *entry* in the coefficients is its origin plus Σ stride·value over its sites."""

    origins: Ints
    #: Site j lies in the windows ``window[first[j]:first[j + 1]]``, with those strides.
    first: Ints
    window: Ints
    stride: Ints


def origins_of(families: Sequence[Family], n_values: int) -> tuple[list[Ints], int]:
    """Give the first coefficient of each window, by family, and the number of coefficients."""
    origins, size = [], 0
    for sites, shared in families:
        count, width = sites.shape
        origins.append(size + np.arange(count) * n_values**width * (not shared))
        size = int(origins[-1][-1]) + n_values**width
    return origins, size


def lay_out(families: Sequence[Family], n_sites: int, n_values: int) -> tuple[Windows, int]:
    """Give the windows, and the number of coefficients."""
    (origins, size), members = origins_of(families, n_values), []
    for i, (sites, _) in enumerate(families):
        numbers = sum(map(len, origins[:i])) + np.arange(len(sites))
        places = np.broadcast_arrays(sites, numbers[:, None], n_values ** np.arange(sites.shape[1]))
        members.append(np.reshape(places, (3, -1)))
    site, window, stride = np.concatenate(members, axis=1)
    order = np.argsort(site, kind="stable")
    first = np.searchsorted(site[order], np.arange(n_sites + 1))
    return Windows(np.concatenate(origins), first, window[order], stride[order]), size


def similar_entries(families: Sequence[Family], n_values: int) -> tuple[Ints, Ints]:
    """Pair the entries of a table whose patterns differ by 1 at one site."""
    pairs, size = [], 0
    for sites, shared in families:
        entries = np.arange((1 if shared else len(sites)) * n_values ** sites.shape[1])
        for stride in n_values ** np.arange(sites.shape[1]):
            lower = size + entries[entries // stride % n_values < n_values - 1]
            pairs.append([lower, lower + stride])
        size += len(entries)
    lower, upper = np.concatenate(pairs, axis=1)
    return lower, upper


def slopes(families: Sequence[Family], n_values: int) -> Any:
    """Give a column for each table, which holds the mean value in each of its patterns."""
    from scipy.sparse import block_diag, csr_array

    columns = []
    for sites, shared in families:
        values = np.indices((n_values,) * sites.shape[1]).mean(axis=0).reshape(-1, 1)
        columns += [csr_array(values)] * (1 if shared else len(sites))
    return block_diag(columns, "csr")


@inline
def shift(windows: Windows, entries: Ints, site: Any, change: int) -> None:
    """Follow a change of one site's value."""
    for k in range(windows.first[U(site)], windows.first[U(site + 1)]):
        entries[U(windows.window[U(k)])] += change * windows.stride[U(k)]


@inline
def gain_of_change(windows: Windows, entries: Ints, theta: Floats, site: Any, change: int) -> float:
    """Give what a change of one site's value would add to ln h."""
    gain = 0.0
    for k in range(windows.first[U(site)], windows.first[U(site + 1)]):
        entry = entries[U(windows.window[U(k)])]
        gain += theta[U(entry + change * windows.stride[U(k)])] - theta[U(entry)]
    return gain


@kernel
def find_entries(windows: Windows, state: Ints, entries: Ints) -> None:
    for window in range(len(entries)):
        entries[window] = windows.origins[window]
    for site in range(len(state)):
        if state[site]:
            shift(windows, entries, site, state[site])


@kernel
def add_up_log_h(
    windows: Windows, theta: Floats, rows: Rows, bits: int, state: Ints, entries: Ints, out: Floats
) -> None:
    for i in range(len(rows)):
        unpack_row(rows[i], bits, state)
        find_entries(windows, state, entries)
        total = 0.0
        for entry in entries:
            total += theta[U(entry)]
        out[i] = total
