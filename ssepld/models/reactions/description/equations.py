"""Read a chemical equation, or point at the place where it cannot be read.

::

    equation = [label ":"] side arrow side
    side     = nothing | "0" | "∅" | term {"+" term}
    term     = [whole number ["*"]] species

Species and labels are written as names are in Python. Spaces mean nothing.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from ssepld.errors import InputError

_FORWARD = ("->", "-->", "=>", "→", "⟶")
_BOTH_WAYS = ("<->", "<-->", "<=>", "↔", "⇌", "⇄")
_NOTHING = ("0", "∅", "Ø")
#: Molecules of one species on one side: far above any burst, and far from overflowing a count.
MOST_MOLECULES = 10**6
#: Characters that an error shows on either side of a fault.
_CONTEXT = 60

_TOKEN = re.compile(
    r"(?P<nothing>[∅Ø](?!\w))|(?P<name>[^\W\d]\w*)|(?P<number>[0-9.]+)"
    r"|(?P<arrow>[-<>=→⟶↔⇌⇄←−–—]+)|(?P<sign>\S)"
)


class Equation(NamedTuple):
    text: str
    label: str
    reactants: dict[str, int]
    products: dict[str, int]
    reversible: bool
    #: Where each species is first named in the text.
    places: dict[str, int]


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def pointing(argument: str, text: str, place: int, width: int, fault: str) -> InputError:
    """Give an error that shows an equation, with marks under the fault."""
    first = max(0, place - _CONTEXT)
    shown = "".join(c if c.isprintable() else " " for c in text[first : place + _CONTEXT])
    marks = " " * (place - first) + "^" * min(max(width, 1), _CONTEXT)
    return InputError(
        f"{argument} has a fault in this equation:\n    {shown}\n    {marks}\n{fault}"
    )


class _Reader:
    def __init__(self, argument: str, text: str) -> None:
        self._argument, self._text, self._places = argument, text, dict[str, int]()
        found = (_Token(m.lastgroup or "", m.group(), m.start()) for m in _TOKEN.finditer(text))
        self._ahead = [*found, _Token("end", "", len(text.rstrip()))][::-1]

    def _fault(self, token: _Token, fault: str) -> InputError:
        return pointing(self._argument, self._text, token.place, len(token.text), fault)

    def _skip(self, sign: str) -> bool:
        return self._ahead[-1].text == sign and bool(self._ahead.pop())

    def _molecules(self) -> int:
        if self._ahead[-1].kind != "number":
            return 1
        token = self._ahead.pop()
        if not (
            token.text.isdigit() and len(token.text) < 12 and 0 < int(token.text) <= MOST_MOLECULES
        ):
            raise self._fault(
                token,
                f"The number of molecules must be a whole one from 1 to {MOST_MOLECULES:,}. "
                "For no species at all, write 0 alone on its side.",
            )
        self._skip("*")
        return int(token.text)

    def _side(self) -> dict[str, int]:
        side: dict[str, int] = {}
        if self._ahead[-1].kind in ("arrow", "end"):
            return side
        if self._ahead[-1].text in _NOTHING and self._ahead[-2].kind in ("arrow", "end"):
            self._ahead.pop()
            return side
        while True:
            molecules, token = self._molecules(), self._ahead.pop()
            if token.kind != "name":
                raise self._fault(token, "A species should stand here, as in '2 X + Y -> 3 X'.")
            side[token.text] = side.get(token.text, 0) + molecules
            self._places.setdefault(token.text, token.place)
            if not self._skip("+"):
                return side

    def _is_reversible(self) -> bool:
        token = self._ahead.pop()
        if token.text in _FORWARD + _BOTH_WAYS:
            return token.text in _BOTH_WAYS
        fault = {"arrow": "This is no arrow", "end": "The arrow is missing"}
        cause = fault.get(token.kind, "A + or an arrow should stand here")
        raise self._fault(token, f"{cause}. Write -> for one direction, or <-> for both.")

    def equation(self) -> Equation:
        label = ""
        if self._ahead[-1].kind == "name" and self._ahead[-2].text == ":":
            label = self._ahead.pop().text
            self._ahead.pop()
        reactants, arrow = self._side(), self._ahead[-1]
        reversible, products = self._is_reversible(), self._side()
        if (token := self._ahead[-1]).kind == "arrow":
            raise self._fault(token, "This is a second arrow. Give each step its own equation.")
        if token.kind != "end":
            raise self._fault(token, "The equation should end here, or go on with a +.")
        if not (reactants or products):
            raise self._fault(arrow, "Both sides are empty. Name a species on one of them.")
        return Equation(self._text, label, reactants, products, reversible, self._places)


def parse(text: object, argument: str = "reactions") -> Equation:
    """Read one equation of this argument."""
    if not isinstance(text, str):
        raise InputError(f"{argument} has {text!r} for an equation. Give text, such as 'A -> B'.")
    return _Reader(argument, text).equation()
