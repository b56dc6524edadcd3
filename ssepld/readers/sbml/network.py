"""A model in SBML as `Reactions`. An amount is a count, and a kinetic law is a propensity."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from ssepld import checks
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.reactions import Channel, Reactions
from ssepld.readers.sbml import laws
from ssepld.readers.sbml.document import open_document
from ssepld.readers.sbml.formulas import Formula, folded, rate_law
from ssepld.readers.sbml.symbols import Symbols, whole, within


def _stoichiometry(reference: Any, symbols: Symbols) -> int:
    value: Formula = reference.getStoichiometry() / reference.getDenominator()
    if reference.isSetStoichiometryMath():
        value = symbols.translate(reference.getStoichiometryMath().getMath(), symbols.later)
    elif reference.isSetId() and reference.getLevel() > 2:
        value = symbols.later(reference.getId())
    value = folded(value)
    if not isinstance(value, float) or (count := whole(value)) is None:
        fault = (
            "varies" if not isinstance(value, float) else f"is {value:g}".replace("nan", "unset")
        )
        raise InputError(
            f"The stoichiometry of {reference.getSpecies()!r} {fault}. Give a fixed whole number."
        )
    return count


def _side(references: Any, symbols: Symbols) -> tuple[set[str], Counter[str]]:
    """Give all the species on one side, and the molecules of those that the reaction changes."""
    named, molecules = set(), Counter[str]()
    for reference in references:
        if (name := reference.getSpecies()) not in symbols.species:
            raise InputError(f"{name!r} is no species. Define it, or correct its name.")
        if symbols.is_fixed(name):
            named.add(name)
        elif name in symbols.rules:
            raise InputError(f"{name!r} also has an assignment rule. Make it a boundary species.")
        else:
            molecules[name] += _stoichiometry(reference, symbols)
    return named | {*+molecules}, +molecules


def _channel(
    name: str, rate: Formula, reactants: Counter[str], products: Counter[str], backward: bool
) -> Channel:
    rate = folded(rate)
    if isinstance(rate, float) and not 0 <= rate < math.inf:
        raise InputError(f"Its rate is {rate:g}. Make it finite, and at least 0.")
    if (found := laws.mass_action(rate, reactants)) is None:
        return Channel(name, reactants, products, rate_law(rate), backward)
    constant, orders = found
    return Channel(name, orders, products + (orders - reactants), constant, backward)


def _channels(name: str, symbols: Symbols) -> Iterator[Channel]:
    reaction, law = symbols.reactions[name], symbols.law(name)
    left, reactants = _side(reaction.getListOfReactants(), symbols)
    right, products = _side(reaction.getListOfProducts(), symbols)
    # A boundary species that the law leaves out is a mere name for a source or a sink.
    read = laws.species_in(law)
    left, right = (left & read) | {*reactants}, (right & read) | {*products}
    forward: Formula = law
    backward = None
    if laws.mass_action(folded(law), reactants) is None:
        try:
            forward, backward = laws.split(law, left, right)
        except laws.Unclear:
            if reaction.getReversible():
                raise InputError(
                    "It is reversible, so its law is a net rate, and it is unclear which part is "
                    "the propensity of each direction. Write it as two irreversible reactions or, "
                    "if it has one direction, mark it irreversible."
                ) from None
    if backward is not None and not reaction.getReversible():
        if reactants:
            raise InputError(
                "It is marked irreversible, but its law is a net rate, which turns negative. Mark "
                "it reversible, or write it as two reactions."
            )
        forward, backward = law, None
    yield _channel(name, forward, reactants, products, False)
    if backward is not None:
        yield _channel(name, backward, products, reactants, True)


def _counts(symbols: Symbols, channels: list[Channel], initial: Any) -> dict[str, int]:
    """Give the species that are counted. Those that never change may be any amount."""
    if not isinstance(initial, Mapping | None):
        raise InputError(f"initial={initial!r} is not a dictionary. Give counts by species.")
    reacting = {name for each in channels for name in (*each.reactants, *each.products)}
    counts, given = {}, dict(initial or {})
    for name in symbols.species:
        if name in symbols.rules:
            continue
        amount = symbols.amount(name)
        if name in given and not symbols.is_fixed(name) and (name in reacting or whole(amount)):
            counts[name] = given.pop(name)
        elif (count := whole(amount)) is not None:
            counts[name] = count
        elif name in reacting:
            raise InputError(
                f"The initial amount of {name!r} is {amount:.10g}, but it must count molecules. "
                f"Rescale the model, or give initial={{{name!r}: …}} if its laws already do."
            )
    for name in given:
        raise InputError(
            f"initial has {name!r}, which is no species that reactions change."
            f"{checks.suggestion(name, reacting)} Change any other in the file."
        )
    return counts


def _warn_of_units(model: Any) -> None:
    """Programs write "mole" by default, even of counts. Nanomoles or grams are meant as such."""
    default = model.getSubstanceUnits() or "substance"
    for name in {each.getSubstanceUnits() or default for each in model.getListOfSpecies()}:
        definition = model.getUnitDefinition(name)
        units = definition.getListOfUnits() if definition else ()
        scaled = (
            each.getScale() or each.getMultiplier() != 1 or each.isGram() or each.isKilogram()
            for each in units
        )
        if name in ("gram", "kilogram") or any(scaled):
            checks.warn(
                f"The model's unit of substance, {name!r}, is not one molecule, but each unit is "
                "taken for one. That sets the size of all fluctuations. Export it in items.",
                SsepldWarning,
            )


def read_sbml(text: str, jumps: Any, state: Any, initial: Any, **rest: Any) -> Reactions:
    document = open_document(text)
    symbols = Symbols(document.getModel())
    symbols.require_rules()
    channels: list[Channel] = []
    for name in symbols.reactions:
        with within(f"the reaction {name!r}"):
            channels += _channels(name, symbols)
    network = Reactions(channels, _counts(symbols, channels, initial), jumps, state, **rest)
    _warn_of_units(document.getModel())
    return network
