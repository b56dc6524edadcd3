"""Tell a matrix from a list of edges.

Most tables have the shape of only one. But three edges in three columns are also a square of
numbers, and then the user must say. A table is never given the other meaning because a cell is bad.
"""

from __future__ import annotations

import re

import numpy as np

from ssepld.errors import InputError
from ssepld.readers.listing import Listing
from ssepld.readers.tables import edges, matrix
from ssepld.readers.tables.cells import Grid, read_grid
from ssepld.readers.tables.numbers import any_value, is_number

#: An edge has its two states, its weight and its increment. Only a header explains any more.
_MOST_COLUMNS = 4
#: Sums of rounded numbers are this close to their aim.
_ROUNDING = 0.01

_TO_FROM = re.compile(r"to\W+from", re.IGNORECASE)


def _square(grid: Grid, frame: matrix.Frame) -> np.ndarray:
    """Give the rough values of a small matrix."""
    rows = [(*row[frame.left :], *[""] * len(grid.rows)) for row in grid.rows[frame.top :]]
    return np.array([[any_value(cell) for cell in row[: len(rows)]] for row in rows])


def _side(grid: Grid, frame: matrix.Frame) -> set[str]:
    return {row[0] for row in grid.rows[frame.top :]}


def _could_be_a_chain(square: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        sums, slack = square.sum(axis=1), _ROUNDING * np.abs(square).max()
        adds_up = (np.abs(sums) <= slack).all() or (np.abs(sums - 1) <= _ROUNDING).all()
    return bool(adds_up or not square.diagonal().any())


def _neither(grid: Grid) -> InputError:
    commas = " If it has decimal commas, save it with semicolons." * (grid.separator == ",")
    return InputError(
        matrix.why_not_square(grid)
        or f"Its table, in lines {grid.lines[0]} to {grid.lines[-1]}, has {len(grid.rows)} rows of "
        f"{len(grid.rows[0])} cells. A matrix must be square, apart from its labels. A list of "
        "edges has the columns source, target and rate, and needs layout='edges' unless its "
        f"states are words or whole numbers.{commas}"
    )


def _is_matrix(grid: Grid, frame: matrix.Frame | None, columns: edges.Columns | None) -> bool:
    n, width = len(grid.rows), len(grid.rows[0])
    if columns is not None and columns.is_named:
        if frame is not None and frame.left and {*frame.header} == _side(grid, frame):
            return True
        if frame is None or frame.left or max(map(len, columns.header)) > 1:  # not i, j and k
            return False
    is_narrow = columns is not None and (bool(columns.header) or width <= _MOST_COLUMNS)
    is_square = frame is not None
    if not (columns and is_narrow and edges.look_like_states(grid, columns, is_square=is_square)):
        if frame is None:
            raise _neither(grid)
        return True
    if not all(map(is_number, grid.rows[0][:2])):
        return False
    if frame is None:  # but a diagonal of zeros suggests a matrix that has lost a row
        diagonal = [any_value(row[i]) for i, row in enumerate(grid.rows[:width]) if i < len(row)]
        if 2 < n < width and not any(diagonal):
            raise _neither(grid)
        return False
    square = _square(grid, frame)
    if frame.by_counting and not _could_be_a_chain(square):
        return False
    if not frame.by_counting and (frame.top or not np.nan_to_num(square.diagonal()).any()):
        return True  # as edges, the third would have the rate 0
    raise InputError(
        f"Its {n} rows of {width} cells are ambiguous: they may be a matrix, or {n} edges. Give "
        "layout='matrix' or layout='edges', or add the header source,target,rate."
    )


def read_table(
    text: str, layout: str | None, separator: str | None, decimal: str | None, jumps: object = None
) -> Listing:
    """Read a table. ``jumps`` may name its column of increments."""
    grid = read_grid(text, separator, decimal)
    grid = grid if layout == "edges" else matrix.arranged(grid)
    frame = matrix.find_frame(grid) if layout != "edges" else None
    columns = edges.find_columns(grid) if layout in (None, "edges") else None
    is_matrix = _is_matrix(grid, frame, columns) if layout is None else layout != "edges"
    if is_matrix and frame is not None:
        corner = (grid.rows[0] if frame.top else grid.above[0] or ("",))[0]
        if layout is None and _TO_FROM.fullmatch(corner):
            raise InputError(
                f"Its corner says {corner!r}. Give layout='transposed' if each column holds the "
                "jumps out of one state, or layout='matrix' if each row does."
            )
        return matrix.read_matrix(grid, frame)
    if not is_matrix and columns is not None:
        return edges.read_edges(grid, columns, jumps)
    if is_matrix and (cause := matrix.why_not_square(grid)):
        raise InputError(cause)
    wanted = "a square matrix" if is_matrix else "the columns source, target and rate"
    raise InputError(
        f"Its table has {len(grid.rows)} rows of up to {max(map(len, grid.rows))} cells, but "
        f"layout={layout!r} needs {wanted}. Check the file, or give separator=."
    )
