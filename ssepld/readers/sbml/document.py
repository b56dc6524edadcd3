"""Open SBML with libSBML, and refuse by name whatever a network of reactions cannot honour."""

from __future__ import annotations

import re
from typing import Any
from xml.parsers import expat

from ssepld.errors import InputError
from ssepld.readers.text import quoted

#: Some tens of thousands of reactions.
MOST_CHARACTERS = 50_000_000
#: libSBML follows nested elements, and the terms of a sum, by recursion, and could crash Python.
_DEEPEST, _MOST_TERMS = 150, 1000

_DECLARATION = re.compile(r"\A\s*(<\?xml[^>]*\?>)?")


class _Screen:
    """Looks through the XML before libSBML does."""

    def __init__(self) -> None:
        #: For each open element: its children so far, and the depth that libSBML may give it.
        self._open = [[0, 0]]
        self._in_formula = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        if len(self._open) == 1:
            self._root(name, attributes)
        parent = self._open[-1]
        parent[0] += 1
        parent[1] += self._in_formula > 0
        self._in_formula += self._in_formula > 0 or name == "math"
        self._open.append([0, 0])
        if len(self._open) > _DEEPEST or sum(terms for _, terms in self._open) > _MOST_TERMS:
            raise InputError(
                f"Its elements are nested more than {_DEEPEST} deep, or a formula has more than "
                f"{_MOST_TERMS:,} terms, which is the limit. Simplify it."
            )

    def end(self, name: str) -> None:
        self._open.pop()
        self._in_formula -= self._in_formula > 0

    def _root(self, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise InputError(f"It is XML, but begins with {quoted(name)}. Export it as SBML.")
        for key, value in attributes.items():
            if key.endswith(":required") and value.strip() in ("true", "1"):
                raise InputError(
                    f"It requires the SBML package {quoted(key.partition(':')[0])}, which is not "
                    "supported. Export it flattened, as core SBML."
                )


def _refuse_doctype(*details: Any) -> None:
    raise InputError(
        "It has a DOCTYPE, whose entities could name other files or swell without bound. SBML "
        "needs none, so delete it."
    )


def _screen(text: str) -> None:
    parser, screen = expat.ParserCreate(), _Screen()
    parser.StartElementHandler, parser.EndElementHandler = screen.start, screen.end
    parser.StartDoctypeDeclHandler = _refuse_doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"It is not well-formed XML: {error}. Export it again.") from None


def _first_error(document: Any) -> None:
    for i in range(document.getNumErrors()):
        if (error := document.getError(i)).isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())[:300]
            raise InputError(
                f"Line {error.getLine()} is not valid SBML: {error.getShortMessage()}. {detail}"
            )


def _unsupported(model: Any) -> list[str]:
    """Name all that would be lost in a network with constant rate laws."""
    found = [f"the event {each.getId() or each.getName()!r}" for each in model.getListOfEvents()]
    found += ["a constraint"] * model.getNumConstraints()
    for rule in model.getListOfRules():
        if rule.isRate():
            found.append(f"the rate rule for {rule.getVariable()!r}")
        elif rule.isAlgebraic():
            found.append("an algebraic rule")
    found += ["the model's conversion factor"] * model.isSetConversionFactor()
    for species in model.getListOfSpecies():
        if species.isSetConversionFactor():
            found.append(f"the conversion factor of {species.getId()!r}")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            found.append(f"the fast reaction {reaction.getId()!r}")
    return found


def open_document(text: str) -> Any:
    """Give libSBML's document, which must be kept for as long as any part of it is used."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"It has more than {MOST_CHARACTERS:,} characters, the limit for SBML.")
    # The text is already decoded, whatever it declares. Its lines keep their numbers.
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    text = _DECLARATION.sub(lambda old: declaration + "\n" * old[0].count("\n"), text, count=1)
    _screen(text)
    try:
        import libsbml
    except ImportError:
        raise InputError(
            'SBML needs libSBML. Install it with `pip install python-libsbml`, or ".[sbml]".'
        ) from None
    document = libsbml.readSBMLFromString(text)
    _first_error(document)
    if (model := document.getModel()) is None or not model.getNumReactions():
        raise InputError("It holds no reactions. Give a model that has some.")
    if found := _unsupported(model):
        raise InputError(
            f"It has {', '.join(found[:8])}{', …' * (len(found) > 8)}, which a network of random "
            "reactions cannot honour. Remove that from the model, or write it as reactions."
        )
    return document
