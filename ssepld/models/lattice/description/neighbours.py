"""Tables of neighbours: a row of sites for each site, filled up with −1."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Ints
from ssepld.models.lattice.kernels.geometry import mutual

MAX_SITES = 100_000
_MOST_ENTRIES = 10**7


def square_grid(width: int, height: int | None = None, *, periodic: bool = True) -> Ints:
    """Give the neighbours of each site of a square lattice, for `LatticeModel`.

    Sites are numbered row by row from the top left, so ``site = row * width + column``.

    Parameters
    ----------
    width, height
        The numbers of columns and of rows. The default height is the width.
    periodic
        Whether opposite edges are joined into a torus. If not, a missing neighbour is −1.

    Returns
    -------
    numpy.ndarray
        A row for each site, with its neighbours to the left, above, to the right and below.

    Examples
    --------
    >>> square_grid(3)[4].tolist(), square_grid(3, periodic=False)[0].tolist()
    ([3, 1, 5, 7], [-1, -1, 1, 3])
    """
    width = checks.integer("width", width, 1, MAX_SITES)
    height = checks.integer("height", width if height is None else height, 1, MAX_SITES // width)
    sites = np.arange(width * height).reshape(height, width)
    if checks.flag("periodic", periodic):
        edged = np.pad(sites, 1, "wrap")
    else:
        edged = np.pad(sites, 1, constant_values=-1)
    sides = edged[1:-1, :-2], edged[:-2, 1:-1], edged[1:-1, 2:], edged[2:, 1:-1]
    return np.stack(sides, axis=-1).reshape(-1, 4)


def _read_row(site: int, row: Any, L: int) -> list[int]:
    if not checks.is_sequence(row):
        raise InputError(f"neighbours[{site}]={row!r} is not a list. Give a list of sites.")
    row = sorted(row) if isinstance(row, set | frozenset) else row
    return [checks.integer(f"neighbours[{site}][{i}]", v, -1, L - 1) for i, v in enumerate(row)]


def read_neighbours(given: Any, L: int) -> Ints:
    """Check a table, a list of lists, a mapping or a function that gives each site's neighbours."""
    if callable(given):
        given = [given(site) for site in range(L)]
    if isinstance(given, Mapping):
        if stray := [key for key in given if key not in range(L)]:
            raise InputError(
                f"neighbours has the key {stray[0]!r}, which is not a site. Number the sites from "
                f"0 to {L - 1}."
            )
        given = [list(given.get(site, ())) for site in range(L)]
    given = np.asarray(given) if hasattr(given, "ndim") else given
    rows = list(given) if checks.is_sequence(given) else []
    if len(rows) != L:
        raise InputError(
            f"neighbours has {len(rows)} rows, and there are L={L} sites. Give a list of sites for "
            "each site. On a grid, L is the width times the height."
        )
    rows = [_read_row(site, row, L) for site, row in enumerate(rows)]
    widest = max(1, *map(len, rows))
    if widest * L > _MOST_ENTRIES:
        raise InputError(f"neighbours gives a site {widest:,}, too many to gain by. Leave it out.")
    return np.array([row + [-1] * (widest - len(row)) for row in rows], np.int64)


def describe(table: Ints) -> dict[str, Any]:
    """Give a hash of the table, and the width of the square grid that it is, if it is one."""
    own, L = mutual(table), len(table)
    digest = hashlib.sha256(table.astype("<i8").tobytes()).hexdigest()
    found: dict[str, Any] = {"neighbours": digest[:16]}
    for width in set(np.flatnonzero(own[[0]].toarray()[0]).tolist()) - {0, 1}:
        if L % width == 0 and any(
            (own != mutual(square_grid(width, L // width, periodic=periodic))).nnz == 0
            for periodic in (True, False)
        ):
            found["width"] = width
    return found
