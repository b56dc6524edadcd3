"""Cut text into cells, and part the table from the titles and remarks around it.

To skip a line of the table would change the model in silence. So a line is skipped only if it is
marked as a remark, or lies outside the table, has another shape, and names none of its states.
Any other stays, and is named in an error if it cannot be read.
"""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from ssepld.errors import InputError
from ssepld.readers.tables.numbers import decimal_mark, is_number
from ssepld.readers.text import MOST_CELLS, too_large

#: In order of preference. Commas and spaces also occur within cells, so they come last.
SEPARATORS = ("\t", ";", "|", ",", " ")
#: Lines, and characters of each, from which the separator is told.
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2000
#: Titles or remarks at either end of a table. More are taken for a part of it.
_MOST_REMARKS = 100
#: An edge may have a number of its own before its two states.
_LABEL_COLUMNS = 3
#: Cells that are enough to tell a row of numbers from a line of words.
_WIDE = 20
#: A quoted cell of more lines than this is taken for a quotation mark that is never closed.
_WRAPPED_LINES = 6

#: A spreadsheet's #N/A or #REF! is a bad cell, and no remark.
_REMARK = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]{3,8}[!?])|%|//)+")
_HINT = re.compile(r'\s*"?sep=(.)"?[ \t]*\n', re.IGNORECASE)
_TWO_NUMBERS = re.compile(r"[-\d.]+ +[-\d. ]+")
_RULE = re.compile(r":?-{3,}:?")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}

Row = tuple[str, ...]


@dataclass
class Grid:
    """The rows of a table, without their last cells if those are empty."""

    rows: list[Row]
    lines: list[int]
    #: The lines of words above the rows, the nearest first. One may be their header.
    above: list[Row]
    #: The place of each column in the file.
    columns: Sequence[int]
    separator: str
    decimal: str | None

    def where(self, row: int, column: int) -> str:
        beyond = max(column - len(self.columns) + 1, 0)
        return f"Line {self.lines[row]}, column {self.columns[column - beyond] + beyond + 1}"

    def mark(self, cells: Sequence[str]) -> str | None:
        return self.decimal or decimal_mark(cells, self.separator)

    def with_columns(self, kept: Sequence[int]) -> Grid:
        def cut(rows: list[Row]) -> list[Row]:
            return [_trimmed([row[i] if i < len(row) else "" for i in kept]) for row in rows]

        if len(kept) * len(self.rows) > MOST_CELLS:
            raise too_large("cells", MOST_CELLS)
        columns = [self.columns[i] for i in kept]
        return replace(self, rows=cut(self.rows), above=cut(self.above), columns=columns)


def _trimmed(cells: list[str]) -> Row:
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)


def _reader(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(line: str, separator: str) -> Row:
    try:
        return _trimmed(next(_reader(iter([line]), separator), []))
    except csv.Error:
        return (line,)


def _separator(lines: list[str]) -> str:
    """Choose the separator that makes the most lines look like rows of a table."""
    filled = (line for line in lines if line.strip(" \t,;") and not _REMARK.match(line))
    sample = [line[:_SAMPLE_CHARACTERS] for line in islice(filled, _SAMPLE_LINES)]

    def fitting(separator: str) -> int:
        count = 0
        for line in sample:
            cells = _split(line, separator)[:_WIDE]
            numbers = [is_number(cell) for cell in cells]
            torn = separator == "," and any(
                _TWO_NUMBERS.fullmatch(cell) and not is_number(cell) for cell in cells
            )
            is_row = any(numbers) and (len(cells) > 2 or sum(numbers) == 2 or "" in cells)
            count += is_row and not torn
        return count

    counts = {separator: fitting(separator) for separator in SEPARATORS}
    counts[" "] -= counts[" "] // 2 if max(counts[each] for each in "\t;|,") > 1 else 0
    return max(counts, key=counts.__getitem__)


def _with_wrapped_cells(lines: list[str], separator: str) -> None:
    """Join the lines of each quoted cell that has several, on the last of them."""
    opening = re.compile(rf'(^|{re.escape(separator)}) *"[^"]*$')
    for i, line in enumerate(lines):
        if line.count('"') % 2 and opening.search(line[-_SAMPLE_CHARACTERS:]):
            rest = lines[i + 1 : i + _WRAPPED_LINES]
            count = next((j + 1 for j, each in enumerate(rest) if '"' in each), 0)
            if _REMARK.match(line):
                continue
            if not count or any(
                is_number(each.rpartition(separator)[2]) for each in rest[: count - 1]
            ):
                raise InputError(
                    f"Line {i + 1} opens a quotation mark, and never closes it. Close it."
                )
            lines[i : i + count + 1] = [""] * count + [" ".join([line, *rest[:count]])]


def _rows(lines: list[str], separator: str) -> tuple[list[Row], list[int], Row]:
    """Give the rows that hold something, their lines, and the last marked remark before them."""
    rows: list[Row] = []
    numbers, remark, cells = [], "", 0
    for number, line in enumerate(lines, 1):
        if marked := _REMARK.match(line):
            remark = remark if rows else line[marked.end() :]
            if rows or not remark.startswith(separator) or separator == " ":
                continue
            remark = ""  # the mark heads a column that numbers the rows
        if cells + line.count(separator) * (separator != " ") > MOST_CELLS:
            raise too_large("cells", MOST_CELLS)
        if '"' in line:
            row = _split(line, separator)
        else:
            row = tuple(line.split()) if separator == " " else _trimmed(line.split(separator))
        cells += len(row)
        if row and not ("--" in line and all(_RULE.fullmatch(cell) for cell in row if cell)):
            rows.append(row)
            numbers.append(number)
    return rows, numbers, _split(remark, separator)


def _labels(row: Row) -> Row:
    """Give the cells that may name states."""
    filled = row if all(row[:_LABEL_COLUMNS]) else tuple(filter(None, row))
    return filled[:_LABEL_COLUMNS] + filled[_LABEL_COLUMNS:][-1:]


def _is_remark(
    row: Row, inner: Row, labels: Counter[str], own: Counter[str], is_last: bool
) -> bool:
    """Tell a title, a note or a header of words from a row.

    ``inner`` is a row of the table. ``labels`` are those of all rows, and ``own`` of this one.
    """
    filled = [cell for cell in row if cell]
    words = [cell for cell in filled if not is_number(cell)]
    if is_number(filled[0]) or 2 * len(words) < len(filled):
        return False
    if any(labels[word] > own[word] for word in words[:_LABEL_COLUMNS]):
        return False
    if is_last and len(filled) == 1 and any(label.startswith(words[0]) for label in labels):
        return False  # the file may have been cut short
    pairs = zip(row, inner, strict=False)
    return len(row) != len(inner) or not any(is_number(a) and is_number(b) for a, b in pairs)


def _extent(rows: list[Row]) -> tuple[int, int]:
    """Give the first row of the table, and the one after its last."""
    top, bottom = range(len(rows))[:_MOST_REMARKS], range(len(rows))[-_MOST_REMARKS:]
    near_ends = [rows[i] for i in sorted({*top, *bottom})]
    inner = max(near_ends[::-1], key=lambda row: sum(map(is_number, row[:_WIDE])), default=())
    if not any(map(is_number, inner)):
        raise InputError(
            "No table of numbers was found in it. Give a matrix or a list of edges, with commas, "
            "semicolons, tabs or spaces between the cells."
        )
    wordy = {id(row) for row in near_ends if not any(map(is_number, row))}
    labels = Counter(cell for row in rows if id(row) not in wordy for cell in _labels(row))

    def is_row(i: int) -> bool:
        row = rows[i]
        own = Counter(() if id(row) in wordy else _labels(row))
        return not _is_remark(row, inner, labels, own, i == len(rows) - 1)

    return next(filter(is_row, top), 0), next(filter(is_row, bottom[::-1]), len(rows) - 1) + 1


def read_grid(text: str, separator: str | None, decimal: str | None) -> Grid:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_FULL_WIDTH)
    lines = text.split("\n")
    if hint := _HINT.match(text):  # for Excel
        separator, lines[hint.group().count("\n") - 1] = separator or hint[1], ""
    separator = separator or _separator(lines)
    if '"' in text:
        _with_wrapped_cells(lines, separator)
    rows, numbers, remark = _rows(lines, separator)
    first, stop = _extent(rows)
    above, rows = [*rows[:first][::-1], remark], rows[first:stop]
    width = max(map(len, [*rows, *above]))
    grid = Grid(rows, numbers[first:stop], above, range(width), separator, decimal)
    if all(rows[0]):
        return grid
    headers = [row for row in above if sum(map(bool, row)) > 1]
    used = {i for row in [*rows, *headers] for i, cell in enumerate(row) if cell}
    return grid if len(used) == width else grid.with_columns(sorted(used))
