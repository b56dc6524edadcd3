"""The labels of states: put labelled arguments into one order, and find a state by its label."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Ints

#: An axis: its name, if it has one, and its labels as text.
_Axis = tuple[Any, list[str]]


def _text(label: Any) -> str:
    """A CSV file gives numbers for the rows, and the same numbers as text for the columns."""
    if isinstance(label, tuple):  # NumPy's numbers print otherwise inside one
        return f"({', '.join(map(_text, label))})"
    return str(label).strip().removesuffix(".0")


def _axes(value: Any) -> list[_Axis]:
    if hasattr(value, "dims") and hasattr(value, "get_index"):
        indexes = [value.get_index(dim) for dim in value.dims]
    else:
        indexes = list(value.axes) if hasattr(value, "iloc") else []
    return [(index.name, [_text(label) for label in index]) for index in indexes]


def _is_plain(labels: list[str]) -> bool:
    return labels == [str(i) for i in range(len(labels))]


def _some(states: list[str]) -> str:
    return ", ".join(states[:8]) + ", ..." * (len(states) > 8)


def _order(name: str, labels: list[str], states: list[str], defining: bool = False) -> list[int]:
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"{name} has the label {twice!r} twice. Give each state one label.")
    if set(labels) == set(states):
        place = {label: i for i, label in enumerate(labels)}
        return [place[state] for state in states]
    # Rows and columns that share no label say nothing about the order, such as "from a" and "to a".
    unrelated = defining and set(labels).isdisjoint(states)
    if len(labels) != len(states) or _is_plain(labels) or unrelated:
        return list(range(len(labels)))
    stray = next(label for label in labels if label not in states)
    raise InputError(
        f"{name} has the label {stray!r}, which is not among the states, {_some(states)}. "
        "Use the same labels everywhere, or give plain arrays, which are read by position."
    )


def aligned(**arguments: Any) -> tuple[list[str], list[Any]]:
    """Give the labels, if any, and the arguments as arrays in the order of the first's rows."""
    axes = {name: _axes(value) for name, value in arguments.items()}
    every = [labels for each in axes.values() for _, labels in each]
    first = next(iter(axes.values()))
    states = every[0] if first else []
    if every and (not states or _is_plain(states)):
        named = (labels for labels in every if set(labels) != {*map(str, range(len(labels)))})
        states = next(named, [str(i) for i in range(len(every[0]))])
    results: list[Any] = []
    for name, value in arguments.items():
        if own := axes[name]:
            value, names = np.asarray(value), [axis for axis, _ in own]
            if len(set(names)) == 2 and names[::-1] == [axis for axis, _ in first]:
                value, own = value.T, own[::-1]
            orders = (_order(name, labels, states, not results) for _, labels in own)
            value = value[np.ix_(*orders)]
        results.append(value)
    return states, results


def is_labelled(value: Any) -> bool:
    """Tell a dictionary, or a pandas or xarray object, from a plain array."""
    return isinstance(value, Mapping) or bool(_axes(value))


def _is_number(text: str) -> bool:
    return text.removeprefix("-").isdecimal()


class Labels:
    """What the user calls each state. States without labels go by their numbers."""

    def __init__(self, n: int, texts: list[str], *, ordered: bool = True) -> None:
        """``ordered`` says that the user knows the order of the states."""
        self.n, self.ordered = n, ordered
        self._texts = texts if len(texts) == n and not _is_plain(texts) else []
        self._places = {text: i for i, text in enumerate(self._texts)}
        #: Whether a number that is no label can only mean a position.
        self._by_position = ordered and not any(map(_is_number, self._texts))

    def __getitem__(self, state: int) -> str:
        text = self._texts[state] if self._texts else str(state)
        return text if _is_number(text) else repr(text)

    def __contains__(self, label: Any) -> bool:
        return _text(label) in self._places

    def find(self, name: str, label: Any) -> int:
        """Give the number of the state that has this label."""
        if (text := _text(label)) in self._places:
            return self._places[text]
        if self._by_position and text.isdecimal() and int(text) < self.n:
            return int(text)
        known = _some(self._texts) if self._texts else f"0 to {self.n - 1}"
        raise InputError(
            f"{name} names the state {label!r}, which is not among the states, {known}."
            f"{checks.suggestion(text, self._texts)} Give one of them."
        )

    def arranged(self, name: str, value: Any) -> Any:
        """Give one value for each state, in their order. A dictionary leaves the others at 0."""
        if axes := _axes(value):
            unnamed = _is_plain(axes[0][1]) and set(axes[0][1]) != set(self._texts)
            if len(axes) > 1 or (self.ordered and unnamed and len(value) == self.n):
                return np.asarray(value)
            entries = list(zip(axes[0][1], np.asarray(value), strict=True))
        elif isinstance(value, Mapping):
            entries = list(value.items())
        elif self.ordered:
            return value
        else:
            raise InputError(
                f"{name} has no labels, and a list of labelled edges gives the states no order. "
                f"Give a dictionary or a pandas Series, with the labels {_some(self._texts)}."
            )
        places = [self.find(name, label) for label, _ in entries]
        if len(set(places)) < len(places):
            twice = int(np.bincount(places).argmax())
            raise InputError(f"{name} has the state {self[twice]} twice. Give each state once.")
        values = np.zeros(self.n, object)
        for place, (_, entry) in zip(places, entries, strict=True):
            values[place] = entry
        return values


def _column(name: str, ends: Any) -> Any:
    """Give one end of every edge, as an array of whole numbers or as a list of labels."""
    if not checks.is_sequence(ends):
        raise InputError(f"{name}={ends!r} is not a list. Give one state for each edge.")
    if np.ma.is_masked(ends):
        raise InputError(f"{name} has a masked entry. Give one state for each edge.")
    if getattr(ends, "ndim", 1) > 1:
        raise InputError(f"{name} has shape {ends.shape}. Give a flat list of states.")
    if hasattr(ends, "dtype") and (array := np.asarray(ends)).dtype.kind in "iu":
        return array.astype(np.int64)
    labels = np.asarray(ends).tolist() if hasattr(ends, "dtype") else list(ends)
    for i, label in enumerate(labels):
        if label is None or (not isinstance(label, str) and str(label) in ("nan", "<NA>")):
            raise InputError(f"{name}[{i}] is missing. Give one state for each edge.")
    return labels


def numbered(source: Any, target: Any) -> tuple[Labels, list[Any], Ints, Ints]:
    """Number the states of some edges in sorted order. Gives their labels, also as they came."""
    ends = _column("source", source), _column("target", target)
    if not len(ends[0]) == len(ends[1]) > 0:
        raise InputError(
            f"source has {len(ends[0])} entries and target has {len(ends[1])}. "
            "Give both ends of every edge."
        )
    if all(isinstance(each, np.ndarray) for each in ends):
        distinct, places = np.unique(np.concatenate(ends), return_inverse=True)
        given, texts = distinct.tolist(), [str(each) for each in distinct.tolist()]
    else:
        every = [*ends[0], *ends[1]]
        as_given = {_text(label): label for label in every}
        texts = sorted(as_given, key=int if all(map(_is_number, as_given)) else str)
        place = {text: i for i, text in enumerate(texts)}
        given, places = (
            [as_given[text] for text in texts],
            np.array([place[_text(x)] for x in every]),
        )
    ordered = all(map(_is_number, texts))
    given = [int(text) for text in texts] if ordered else given
    first, second = np.split(places.astype(np.int64), 2)
    return Labels(len(texts), texts, ordered=ordered), given, first, second
