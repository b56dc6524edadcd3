"""What each id of a model stands for: at time 0, and from then on.

In a formula, a species means its concentration, unless it has only substance units. An assignment
rule holds at all times, so it is written out wherever its variable is used.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

from ssepld.errors import InputError
from ssepld.readers.sbml.formulas import DEEPEST, Amount, Formula, Size, apply, folded, too_long
from ssepld.readers.sbml.mathml import Translator

#: A concentration times a size may miss a whole number by this share, through rounding alone.
_ROUNDING = 1e-9


class Placed(InputError):
    """An error that already says in which formula it lies."""


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except Placed:
        raise
    except InputError as error:
        raise Placed(f"In {place}: {error}") from None


def whole(value: float) -> int | None:
    """Give the count that a value stands for, if it is one."""
    is_whole = 0 <= value < math.inf and abs(value - round(value)) <= _ROUNDING * max(value, 1)
    return round(value) if is_whole else None


def _by_id(elements: Iterable[Any], key: str = "getId") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for element in elements:
        if (name := getattr(element, key)()) in found:
            raise InputError(f"{name!r} is defined twice. Define it once.")
        found[name] = element
    return found


class Symbols:
    def __init__(self, model: Any) -> None:
        self.species = _by_id(model.getListOfSpecies())
        self.reactions = _by_id(model.getListOfReactions())
        references = [
            each
            for reaction in self.reactions.values()
            for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        ]
        self._reacting = {each.getSpecies() for each in references}
        self._compartments = _by_id(model.getListOfCompartments())
        self._elements = _by_id(
            [
                *self.species.values(),
                *self.reactions.values(),
                *self._compartments.values(),
                *model.getListOfParameters(),
                *(each for each in references if each.isSetId()),
            ]
        )
        self.rules = _by_id(model.getListOfRules(), "getVariable")
        self._assignments = _by_id(model.getListOfInitialAssignments(), "getSymbol")
        self.translate = Translator(_by_id(model.getListOfFunctionDefinitions()))
        self._known: dict[tuple[str, bool], Formula] = {}
        self._pending: list[tuple[str, bool]] = []

    def require_rules(self) -> None:
        """Translate the rules and assignments that nothing uses too, so that none goes unseen."""
        for name in (*self.rules, *self._assignments):
            self.at_start(name)

    def _meaning(self, name: str, at_start: bool) -> Formula:
        if (key := (name, at_start)) not in self._known:
            if name not in self._elements:
                raise InputError(f"{name!r} is not defined. Define it, or correct its name.")
            if key in self._pending:
                raise InputError(f"{name!r} is defined in terms of itself. Break that circle.")
            if len(self._pending) > DEEPEST:
                raise too_long()
            self._pending.append(key)
            self._known[key] = self._find(name, at_start)
            self._pending.pop()
        return self._known[key]

    def at_start(self, name: str) -> float:
        value = folded(self._meaning(name, True))
        assert isinstance(value, float)
        return value

    def later(self, name: str) -> Formula:
        return self._meaning(name, False)

    def _find(self, name: str, at_start: bool) -> Formula:
        scope = self.at_start if at_start else self.later
        if name in self.rules:
            with within(f"the assignment rule for {name!r}"):
                return self.translate(self.rules[name].getMath(), scope)
        if name in self.reactions:
            return self.law(name, at_start)
        if at_start and name in self._assignments:
            with within(f"the initial assignment to {name!r}"):
                return self.translate(self._assignments[name].getMath(), scope)
        if name in self.species:
            amount = self.amount(name)
            fixed = self.is_fixed(name) or (name not in self._reacting and whole(amount) is None)
            held = amount if at_start else Amount(name, amount if fixed else None)
            if self._is_amount(name):
                return held
            return apply("divide", held, scope(self.species[name].getCompartment()))
        if at_start:
            return _declared(name, self._elements[name])
        return Size(self.at_start(name)) if name in self._compartments else self.at_start(name)

    def is_fixed(self, name: str) -> bool:
        """Whether reactions leave a species alone."""
        return bool(self.species[name].getBoundaryCondition() or self.species[name].getConstant())

    def _is_amount(self, name: str) -> bool:
        species = self.species[name]
        if (place := self._compartments.get(species.getCompartment())) is None:
            raise InputError(f"The compartment of {name!r} is not defined. Define it.")
        return bool(species.getHasOnlySubstanceUnits() or place.getSpatialDimensionsAsDouble() == 0)

    def amount(self, name: str) -> float:
        """Give the amount of a species at time 0."""
        species = self.species[name]
        if name in self._assignments:
            value, is_amount = self.at_start(name), self._is_amount(name)
        elif species.isSetInitialAmount():
            value, is_amount = species.getInitialAmount(), True
        elif species.isSetInitialConcentration():
            value, is_amount = species.getInitialConcentration(), False
        else:
            raise InputError(f"The species {name!r} has no initial amount. Give it one.")
        return float(value if is_amount else value * self.at_start(species.getCompartment()))

    def law(self, name: str, at_start: bool = False) -> Formula:
        """Give a reaction's kinetic law, in which local parameters hide any others."""
        law, outer = self.reactions[name].getKineticLaw(), self.at_start if at_start else self.later
        with within(f"the kinetic law of {name!r}"):
            if law is None:
                raise InputError("There is none. Give the reaction one.")
            local = _by_id(law.getParameter(i) for i in range(law.getNumParameters()))
            return self.translate(
                law.getMath(),
                lambda key: _declared(key, local[key]) if key in local else outer(key),
            )


def _declared(name: str, element: Any) -> float:
    """Give the value of a parameter, the size of a compartment, or a stoichiometry."""
    for attribute in ("Value", "Size", "Stoichiometry"):
        if hasattr(element, f"isSet{attribute}"):
            is_set = getattr(element, f"isSet{attribute}")() or element.getLevel() == 1
            if is_set and not math.isnan(value := getattr(element, f"get{attribute}")()):
                return float(value)
    raise InputError(f"{name!r} has no value or size. Give it one.")
