"""A list of edges: source, target, weight and perhaps an increment, by position or by header."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints
from ssepld.readers.listing import Listing
from ssepld.readers.tables.cells import Grid, Row
from ssepld.readers.tables.matrix import count_up, uneven
from ssepld.readers.tables.numbers import any_value, is_number, read_numbers
from ssepld.readers.text import quoted

_NAMES = {
    "source": "source src from start origin initial i row",
    "target": "target tgt to end destination dest dst final next j col column",
    "rates": "rate rates intensity",
    "probabilities": "probability probabilities prob",
    "weight": "weight value val w k p q r kij wij qij pij lambda",
    "increment": "increment increments jump jumps reward",
    "index": "index id no nr unnamed",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_ORDER = ("source", "target", "weight")
#: Words of a header that add nothing, as in "from_state" and "Transition rate (1/s)".
_FILLING = re.compile(r"[(\[].*|state|node|transition|[\W\d_]")
#: A longer name that holds one of these stems is that of the weights, if no other is.
_STEMS = {"rate": "rates", "prob": "probabilities"}
_BACKWARD = re.compile("reverse|back", re.IGNORECASE)
#: A state's number, as a program that holds only floats writes it.
_WHOLE_FLOAT = re.compile(r"\d{1,15}[.,](0{1,2}|0{4,30}|\d{1,30}[eE]\+?\d{1,2})")
#: Rows that are enough to tell what a column holds.
_SAMPLE = 200


class Columns(NamedTuple):
    #: The first row that is an edge.
    top: int
    header: Row
    places: dict[str, int]
    values: str | None
    #: Whether the header names the source and the target.
    is_named: bool
    #: Whether it calls the weights something else, such as counts or times.
    is_vague: bool


def _role(name: str) -> str:
    return _ROLES.get(_FILLING.sub("", name.casefold()), "")


def _roles(header: Row) -> list[str]:
    roles = [*map(_role, header)]
    if {"weight", *_STEMS.values()}.isdisjoint(roles):
        for i, name in enumerate(header):
            for stem, role in _STEMS.items():
                if not roles[i] and stem in name.casefold():
                    return [*roles[:i], role, *roles[i + 1 :]]
    return roles


def _names_both_ends(row: Row) -> bool:
    return {"source", "target"} <= {*map(_role, row)} and not any(map(is_number, row))


def find_columns(grid: Grid) -> Columns | None:
    """Find the columns of a list of edges, if the table is wide enough to be one."""
    rows, first = grid.rows, grid.rows[0]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    top = int(_names_both_ends(first))
    named = [*filter(_names_both_ends, [first, *grid.above])]
    header = next(iter(named or [row for row in grid.above[:1] if len(row) == width]), ())
    if named and len(header) == width - 1 and count_up(tuple(row[0] for row in rows[top:])):
        header = ("", *header)  # R gives the numbers of the rows no heading
    roles, is_named = _roles(header), bool(named)
    if is_named and width == 2 == len(header):
        raise InputError("It lists edges, but has no column of rates. Add one, headed rate.")
    if max(width, len(header)) < 3 or top == len(rows):
        return None
    values = [role for role in roles if role in ("rates", "probabilities")]
    if values:
        roles = ["weight" if role == values[0] else role * (role != "weight") for role in roles]
    places = {role: roles.index(role) for role in roles if role}
    for role, count in Counter(roles).items():
        if count > 1 and role in (*_ORDER, "increment") and is_named:
            raise InputError(f"Its header has {count} columns for the {role}. Rename all but one.")
    if header and not header[0]:
        places["index"] = 0
    free = [i for i in range(max(width, len(header))) if i not in places.values()]
    is_vague = is_named and "weight" not in places
    for role in _ORDER:
        if role not in places and free:
            places[role] = free.pop(0)
    if free and not header and any(is_number(row[-1]) for row in rows[:_SAMPLE] if len(row) > 3):
        places["increment"] = free[0]
    if not {*_ORDER} <= places.keys():
        return None
    return Columns(top, header, places, values[0] if values else None, is_named, is_vague)


def _label(cell: str) -> str:
    if _WHOLE_FLOAT.fullmatch(cell) and (value := any_value(cell)).is_integer():
        return str(int(value))
    return cell


def look_like_states(grid: Grid, columns: Columns, *, is_square: bool) -> bool:
    """Whether both ends of the edges are words or whole numbers, as no matrix's rates need be."""
    rows = grid.rows[columns.top : columns.top + _SAMPLE]
    source, target = (
        [_label(row[i]) for row in rows if i < len(row)]
        for i in (columns.places["source"], columns.places["target"])
    )
    cells = source + target
    words = [cell for cell in cells if cell and not is_number(cell)]
    if 4 * len(words) > 3 * len(cells) or all(map(str.isdecimal, cells)):
        return True
    whole = [cell for cell in cells if cell.removeprefix("-").isdecimal()]
    recur = 2 * len({*source} & {*target}) > len({*cells})
    return not is_square and recur and len(words) + len(whole) == len(cells)


def _increment_column(columns: Columns, numeric: list[int], jumps: object) -> int | None:
    """A column of unknown meaning is neither counted nor dropped in silence."""
    names = {columns.header[i]: i for i in numeric if i < len(columns.header)}
    for name in filter(_BACKWARD.search, names):
        raise InputError(
            f"The column {quoted(name)} seems to hold the opposite jumps. Give each direction a "
            "line of its own or, if it holds something else, rename it."
        )
    if isinstance(jumps, str):
        if jumps not in names:
            raise InputError(
                f"jumps={jumps!r} is neither a file nor a further column of numbers."
                f"{checks.suggestion(jumps, names)} Give one of those."
            )
        return names[jumps]
    if isinstance(jumps, frozenset):
        names = {name: column for name, column in names.items() if name not in jumps}
    elif jumps is not None:
        return None
    if names and "increment" not in columns.places:
        name = next(iter(names))
        raise InputError(
            f"It is unclear what the column {quoted(name)} means. Give jumps={name!r} if it holds "
            "what each edge adds to A, or jumps=1 to count the jumps."
        )
    return columns.places.get("increment")


def _refuse_torn_decimals(grid: Grid, weights: list[str], increments: list[str]) -> None:
    """Without a header, a,b,0,5 could be an edge with the weight 0.5."""
    if all(map(str.isdecimal, weights + increments)):
        for row, (whole, rest) in enumerate(zip(weights, increments, strict=True)):
            if rest.strip("0") and (whole == "0" or rest[0] == "0"):
                raise InputError(
                    f"{grid.where(row, 2)} begins '{whole},{rest}', which looks like a decimal "
                    "comma in a file that has commas between its cells. Save it with semicolons, "
                    "or add the header source,target,rate,increment."
                )


def _refuse_misspelt(labels: list[str], ends: list[Ints], where: Callable[[int, int], str]) -> None:
    """Refuse a state that is only left or only entered, if it is nearly the name of another."""
    seen = [np.bincount(end, minlength=len(labels)) > 0 for end in ends]
    if not len(dead_ends := np.flatnonzero(seen[0] != seen[1])):
        return
    plain = ["".join(label.casefold().split()).rstrip(".") for label in labels]
    counts = Counter(plain)
    for state in dead_ends:
        if counts[plain[state]] > 1:
            other = next(x for i, x in enumerate(labels) if plain[i] == plain[state] and i != state)
            end = int(seen[1][state])
            raise InputError(
                f"{where(int(np.argmax(ends[end] == state)), end)} holds {quoted(labels[state])}, "
                f"but other lines have {quoted(other)}. Spell one state alike everywhere, and "
                "give two states names that differ more."
            )


def read_edges(grid: Grid, columns: Columns, jumps: object) -> Listing:
    """``jumps`` may name the column of increments, or be a set of columns that have other uses."""
    top, header, places = columns[:3]
    rows = grid.rows[top:]
    width = len(header) or min(Counter(map(len, rows)).most_common(1)[0][0], 4)
    for i, row in enumerate(rows):
        if len(row) > width:
            raise uneven(grid, top + i, width)

    def cells(column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in rows]

    def is_numeric(column: int) -> bool:
        filled = [row[column] for row in rows[:_SAMPLE] if column < len(row) and row[column]]
        return 2 * sum(map(is_number, filled)) >= max(len(filled), 1)

    def numbers(column: int) -> Floats:
        return read_numbers(
            texts[column], lambda i: grid.where(top + i, column), mark, told=bool(grid.decimal)
        )

    used = {places.get(role) for role in (*_ORDER, "index")}
    further = [column for column in range(width) if column not in used]
    counted = _increment_column(columns, [*filter(is_numeric, further)], jumps)
    texts = {column: cells(column) for column in (places["weight"], counted) if column is not None}
    if not header and counted and grid.separator == "," and not grid.decimal:
        _refuse_torn_decimals(grid, *texts.values())
    mark = grid.mark([cell for each in texts.values() for cell in each])

    number: dict[str, int] = {}
    ends = []
    for column in (places["source"], places["target"]):
        typed = cells(column)
        if "" in typed:
            place = grid.where(top + typed.index(""), column)
            raise InputError(
                f"{place} is empty. Give a state there, or begin the line with # if it is a total "
                "or a remark."
            )
        found = {c: number.setdefault(_label(c), len(number)) for c in dict.fromkeys(typed)}
        ends.append(np.fromiter(map(found.__getitem__, typed), np.int64, len(typed)))
    _refuse_misspelt(list(number), ends, lambda i, end: grid.where(top + i, places[_ORDER[end]]))
    return Listing(
        len(number),
        ends[0],
        ends[1],
        numbers(places["weight"]),
        lambda i: grid.where(top + i, places["weight"]),
        is_matrix=False,
        labels=list(number),
        values=columns.values,
        heading=header[places["weight"]] if columns.is_vague else "",
        increment=None if counted is None else numbers(counted),
        channels=[cells(column) for column in further if not is_numeric(column)],
    )
