"""A square matrix, with labels above it, beside it, both or neither."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ssepld.errors import InputError
from ssepld.readers.listing import Listing
from ssepld.readers.tables.cells import Grid, Row
from ssepld.readers.tables.numbers import any_value, is_number, read_numbers
from ssepld.readers.text import MOST_CELLS, quoted, too_large

#: What people put where there is no jump.
_BLANKS = frozenset({"", "-", "–", "—"})
#: Cells of a row or a column that are enough to tell labels from numbers.
_SAMPLE = 50
#: Rows of units or of totals, which a matrix may have by mistake.
_STRAY_ROWS = 3


class Frame(NamedTuple):
    """Where the numbers of a matrix start, and the labels of its columns."""

    top: int
    left: int
    header: Row
    #: Whether labels were told from numbers only by counting up from 0 or 1.
    by_counting: bool = False


def _are_words(cells: Row) -> bool:
    filled = [cell for cell in cells[:_SAMPLE] if cell not in _BLANKS]
    return 2 * sum(not is_number(cell) for cell in filled) > len(filled)


def count_up(cells: Row) -> bool:
    values = list(map(any_value, cells))
    return any(values == list(range(start, start + len(cells))) for start in (0, 1))


def arranged(grid: Grid) -> Grid:
    """If a column repeats the labels of the first row, put it first, and drop any of remarks."""
    header, body = grid.rows[0], grid.rows[1:]
    if not body or len(body) > len(header) + _STRAY_ROWS or len(body[0]) > len(header):
        return grid
    if not _are_words(header):
        return grid
    names = {*header}
    columns = [tuple(row[i] for row in body[:_SAMPLE] if i < len(row)) for i in range(len(header))]
    wordy = [i for i, cells in enumerate(columns) if _are_words(cells)]
    sides = [i for i in wordy if 2 * len(names.intersection(columns[i])) > len(columns[i])]
    if len(sides) != 1 or wordy == [0]:
        return grid
    states = {row[sides[0]] for row in body if sides[0] < len(row)}
    dropped = {*sides, *(i for i in wordy if header[i] not in states)}
    return grid.with_columns([*sides, *(i for i in range(len(header)) if i not in dropped)])


def _header_above(grid: Grid, n: int, widths: tuple[int, ...]) -> Row:
    """Pass over a row of units, or one that groups the columns: those repeat their cells."""
    fitting = (row[-n:] for row in grid.above if len(row) in widths)
    return next((row for row in fitting if len({*row} - {""}) == n), ())


def find_frame(grid: Grid) -> Frame | None:
    """Find the labels that leave a square of numbers, if any do."""
    rows, first = grid.rows, grid.rows[0]
    side, n = tuple(row[0] for row in rows), len(rows)
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if n > 2 and len(first) in (n - 1, n):
        header = first[1 - n :]
        cornered = len(first) == n and not is_number(first[0])
        shifted = len(first) == n - 1 and width == n  # as R writes it
        named = len({*header} & {*side[1:]})
        fits = 2 * named > len(header) or (_are_words(header) and (named or width == n))
        if (cornered or (shifted and _are_words(header))) and fits:
            return Frame(1, 1, header)
        counted = count_up(header) and count_up(side[1:])
        if counted and (cornered or shifted):
            return Frame(1, 1, header)
    widest = max(map(len, rows))
    left = int(_are_words(side))
    if left and n + 1 in (width, widest):
        return Frame(0, 1, _header_above(grid, n, (n, n + 1)))
    if not left and n in (width, widest):
        return Frame(0, 0, _header_above(grid, n, (n,)))
    if width == n + 1 and count_up(side):
        return Frame(0, 1, _header_above(grid, n, (n, n + 1)), True)
    if len(first) == width == n - 1 and count_up(first):
        return Frame(1, 0, first, True)
    return None


def why_not_square(grid: Grid) -> str:
    """Name the line or the label that keeps a table from being a matrix, if one stands out."""
    header, side = {*grid.rows[0]}, {row[0] for row in grid.rows[1:]}
    remedy = "Delete it, or begin it with #."
    for row, line in zip(grid.rows[1:], grid.lines[1:], strict=True):
        if not any(map(is_number, row)) and row[0] not in header:
            return f"Line {line} holds no numbers. {remedy}"
    if 2 * len(header & side) > len(side) and _are_words(grid.rows[0]):
        for row, line in zip(grid.rows[1:], grid.lines[1:], strict=True):
            if row[0] not in header:
                return f"Line {line} has the label {quoted(row[0])}, but no column does. {remedy}"
        for label in grid.rows[0][1:]:
            if label not in side:
                return f"The label {quoted(label)} heads a column, but no row. Delete that column."
    width = Counter(map(len, grid.rows)).most_common(1)[0][0]
    if _are_words(tuple(row[-1] for row in grid.rows)):
        return f"{grid.where(0, width - 1)} begins a column of words. Delete that column."
    odd = [i for i, row in enumerate(grid.rows) if len(row) != width]
    return str(uneven(grid, odd[0], width)) if odd else ""


def _order(header: Row, side: Row) -> list[int]:
    """Give the state of each column. Labels that share nothing, as "to a", go by position."""
    for labels in (header, side):
        twice, count = Counter(labels).most_common(1)[0]
        if count > 1 or "" in labels:
            fault = "A label is empty" if "" in labels else f"The label {quoted(twice)} is repeated"
            raise InputError(f"{fault}. Give each state one label of its own.")
    for plain in (str, lambda label: "".join(label.casefold().replace("_", "").split())):
        place = {plain(label): i for i, label in enumerate(side)}
        if len(place) == len(side) and {*map(plain, header)} == place.keys():
            return [place[plain(label)] for label in header]
    if {*header}.isdisjoint(side) or (count_up(header) and count_up(side)):
        return list(range(len(side)))
    stray = next(label for label in header if label not in {*side})
    raise InputError(
        f"The label {quoted(stray)} heads a column, but no row. Give the rows and the columns the "
        "same labels."
    )


def uneven(grid: Grid, row: int, width: int) -> InputError:
    commas = " If it has decimal commas, save the file with semicolons between the cells."
    count = len(grid.rows[row])
    return InputError(
        f"Line {grid.lines[row]} has {count} cells, where {width} are expected. Correct it, or "
        f"begin it with # if it is a remark.{commas * (grid.separator == ',' and count > width)}"
    )


def read_matrix(grid: Grid, frame: Frame) -> Listing:
    top, left, header, _ = frame
    rows = grid.rows[top:]
    n = len(rows)
    if n * n > MOST_CELLS:
        raise too_large("cells", MOST_CELLS)
    side = tuple(row[0] for row in rows) if left else header
    column = np.array(_order(header or side, side) if side else range(n))
    cells: list[str] = []
    for i, row in enumerate(rows):
        if len(row) > left + n:
            raise uneven(grid, top + i, left + n)
        cells += row[left:] + ("",) * (left + n - len(row))
    # Blanks mean 0 in a file that never writes 0. Among zeros, a blank is a missing value.
    if not _BLANKS.isdisjoint(cells):
        diagonal = [i * n + j for j, i in enumerate(column)]
        places: Iterable[int] = range(n * n)
        if 0 in map(any_value, {*cells}):
            is_unused = all(cells[i] in _BLANKS or any_value(cells[i]) == 0 for i in diagonal)
            places = diagonal if is_unused else ()
        for i in places:
            cells[i] = "0" if cells[i] in _BLANKS else cells[i]

    def where(cell: int) -> str:
        return grid.where(top + cell // n, left + cell % n)

    values = read_numbers(cells, where, grid.mark(cells), told=bool(grid.decimal))
    kept = np.flatnonzero(values)
    ends = kept // n, column[kept % n]
    return Listing(n, *ends, values[kept], lambda i: where(kept[i]), True, side or None)
