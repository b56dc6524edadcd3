"""Numbers as people write them: 0.5, 0,5, 5E-1, 1/2, 50% and 1 234,5.

A file has one decimal mark. Most numbers show which, but 1,234 does not, and a wrong guess is wrong
a thousandfold. So a number like that is read only if the rest of the file, or the user, settles it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats
from ssepld.readers.text import quoted

#: No number is longer, and this bounds the work for one cell.
_LONGEST = 400

_TYPESET = str.maketrans("−–\xa0\u202f\u2009’Dd", "--   'ee")
_EITHER = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)(?:[{mark}]\d+|[.](?<=[{mark}]))?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
#: What nearly every cell holds, which needs no more thought.
_USUAL = {mark: re.compile(rf"-?[0-9]+(?:[{mark}][0-9]+)?(?:e[-+][0-9]+)?") for mark in ".,"}
_GROUPING = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def _plain(text: str, mark: str) -> float:
    return float(text.translate(_GROUPING[mark])) if _NUMBER[mark].fullmatch(text) else math.nan


def value_of(cell: str, mark: str) -> float:
    """Give the number in a cell with this decimal mark, or NaN."""
    if len(cell) > _LONGEST:
        return math.nan
    if _USUAL[mark].fullmatch(cell):
        return float(cell.replace(",", "."))
    text = cell.translate(_TYPESET)
    if text.endswith("%"):
        return _plain(text[:-1].rstrip() + "e-2", mark)
    above, stroke, below = text.partition("/")
    if stroke:
        return _plain(above.strip(), mark) / (_plain(below.strip(), mark) or math.nan)
    return _plain(text, mark)


def any_value(cell: str) -> float:
    """Give the number in a cell with either mark, which serves to tell the shape of a table."""
    value = value_of(cell, ".")
    return value_of(cell, ",") if math.isnan(value) or ("," in cell and "." not in cell) else value


def is_number(cell: str) -> bool:
    return not math.isnan(any_value(cell))


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """Give the mark that these cells use, or None if they leave it open."""
    for cell in cells:
        if "." in cell or "," in cell:
            fitting = [mark for mark in ".," if not math.isnan(value_of(cell, mark))]
            if len(fitting) == 1:
                return fitting[0]
    return None if separator == ";" else "."  # semicolons are the sign of decimal commas


def _fault(cell: str, mark: str) -> str:
    if not cell:
        return "is empty. Give a number there, such as 0."
    if math.isinf(any_value(cell)):
        return f"holds {quoted(cell)}, which is too large. Give a finite number."
    if is_number(cell):
        return (
            f"holds {quoted(cell)}, but the decimal mark is {mark!r}. Use one mark in the whole "
            "file, and name it with decimal= if need be."
        )
    return (
        f"holds {quoted(cell)}, which is not a number. Correct it, or begin the line with # if it "
        "is a remark."
    )


def read_numbers(
    cells: Sequence[str], where: Callable[[int], str], mark: str | None, *, told: bool
) -> Floats:
    """Read cells, or name the first bad one. ``told`` says that the user gave the decimal mark."""
    values = {}
    for cell in dict.fromkeys(cells):
        if not told and _EITHER.fullmatch(cell) and cell[-4] != mark:
            small, large = float(value_of(cell, cell[-4])), re.sub("[.,]", "", cell)
            raise InputError(
                f"{where(cells.index(cell))} holds {quoted(cell)}, which is ambiguous: it may mean "
                f"{small:g} or {large}. Name the decimal mark, with decimal=',' or decimal='.'."
            )
        values[cell] = value_of(cell, mark or ".")
        if not math.isfinite(values[cell]):
            raise InputError(f"{where(cells.index(cell))} {_fault(cell, mark or '.')}")
    return np.fromiter(map(values.__getitem__, cells), float, len(cells))
