"""From a kinetic law to propensities: recognise mass action, and split a net rate.

SBML gives a reversible reaction one law, which is the forward rate less the backward one. Random
reactions need both, and adding the same function to each changes the fluctuations but not the law.
So a law is split only as it is written, and only if each part vanishes with what it consumes.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping

from ssepld.readers.sbml.formulas import (
    Amount,
    Formula,
    Operation,
    Size,
    apply,
    folded,
    leaves,
    parts,
)

#: Mass action of a higher order than this, or with more terms, is left to a compiled function.
_HIGHEST_ORDER, _MOST_TERMS = 12, 200
#: Coefficients that agree to this share differ by rounding alone.
_ROUNDING = 1e-13

#: The coefficient of each product of counts, which is a sorted tuple of ids.
Polynomial = dict[tuple[str, ...], float]


class _NoPolynomial(Exception):
    pass


def _product(factors: list[Polynomial]) -> Polynomial:
    result: Polynomial = {(): 1.0}
    for factor in factors:
        previous, result = result, {}
        for one, a in previous.items():
            for other, b in factor.items():
                key = tuple(sorted(one + other))
                result[key] = result.get(key, 0.0) + a * b
        if len(result) > _MOST_TERMS or max(map(len, result), default=0) > _HIGHEST_ORDER:
            raise _NoPolynomial
    return result


def _expanded(formula: Formula) -> Polynomial:
    if isinstance(formula, float):
        return {(): formula}
    if isinstance(formula, Amount):
        return {(formula.id,): 1.0}
    assert isinstance(formula, Operation)
    name, operands, last = formula.name, formula.operands, formula.operands[-1]
    if name == "times":
        return _product([*map(_expanded, operands)])
    if name == "plus":
        total: Polynomial = {}
        for operand in operands:
            for key, value in _expanded(operand).items():
                total[key] = total.get(key, 0.0) + value
        return total
    if name == "divide" and isinstance(last, float) and last:
        return {key: value / last for key, value in _expanded(operands[0]).items()}
    if name == "pow" and isinstance(last, float) and last in range(_HIGHEST_ORDER + 1):
        return _product([_expanded(operands[0])] * int(last))
    raise _NoPolynomial


def mass_action(
    formula: Formula, reactants: Mapping[str, int]
) -> tuple[float, Counter[str]] | None:
    """Give k and the order in each species, if a folded formula is k·n(n−1)… in each.

    The orders cover the reactants, and any more are those of catalysts. k·X² is not of this form.
    """
    try:
        terms = {key: value for key, value in _expanded(formula).items() if value}
        if not terms:
            return 0.0, Counter(reactants)
        leading = max(terms, key=len)
        k, orders = terms[leading], Counter(leading)
        falling = [{(name,): 1.0, (): -float(i)} for name, n in orders.items() for i in range(n)]
        wanted = {key: k * value for key, value in _product(falling).items() if value}
    except _NoPolynomial:
        return None
    same = terms.keys() == wanted.keys() and all(
        math.isclose(terms[key], value, rel_tol=_ROUNDING) for key, value in wanted.items()
    )
    return (k, orders) if same and Counter(reactants) <= orders else None


def vanishes(formula: Formula, species: str) -> bool:
    """Whether the form of a formula shows that it is 0 when a species is missing."""
    if not isinstance(formula, Operation):
        return isinstance(formula, Amount) and formula.id == species
    name, operands = formula.name, formula.operands
    if name in ("plus", "times"):
        return (all if name == "plus" else any)(vanishes(each, species) for each in operands)
    if name == "pow" and not (isinstance(power := folded(operands[1]), float) and power > 0):
        return False
    return name in ("divide", "pow") and vanishes(operands[0], species)


def may_be_negative(formula: Formula) -> bool:
    """Whether the form of a folded formula leaves its sign open."""
    if not isinstance(formula, Operation):
        return isinstance(formula, float) and formula < 0
    name, operands = formula.name, formula.operands
    if name in ("exp", "fabs", "lt", "le", "eq", "cosh"):
        return False
    if name == "pow" and isinstance(operands[1], float) and operands[1] % 2 == 0:
        return False
    if name == "times":
        return any(may_be_negative(x) and not _counts_down(x, formula) for x in operands)
    if name in ("if", "pow"):
        return any(map(may_be_negative, operands[1:] if name == "if" else operands[:1]))
    if name == "max":
        return all(map(may_be_negative, operands))
    keeps_sign = name in ("plus", "divide", "min", "floor", "ceil", "trunc", "tanh")
    return not keeps_sign or any(map(may_be_negative, operands))


class Unclear(Exception):
    """A formula is a difference, but not plainly that of two directions."""


def species_in(formula: Formula) -> set[str]:
    return {leaf.id for leaf in leaves(formula) if isinstance(leaf, Amount)}


def _counts_down(factor: Formula, product: Formula) -> bool:
    """Whether a factor is the X − 1 of X·(X − 1), which is no backward direction."""
    if len(names := species_in(factor)) != 1 or not vanishes(product, *names):
        return False
    try:
        terms = _expanded(folded(factor))
    except _NoPolynomial:
        return False
    return terms.keys() <= {(), (*names,)} and terms.get((*names,), 1) > 0


class _Splitter:
    def __init__(self, has_empty_side: bool) -> None:
        self._has_empty_side = has_empty_side

    def terms(self, formula: Formula) -> tuple[list[Formula], list[Formula]]:
        """Give the terms that are added, and those that are subtracted."""
        if not species_in(formula):
            value = folded(formula)
            assert isinstance(value, float)
            return ([], [-value]) if value < 0 else ([value], [])
        if not isinstance(formula, Operation) or formula.name not in ("plus", "times", "divide"):
            return [formula], []
        if formula.name == "plus":
            each = [*map(self.terms, formula.operands)]
            return [x for a, _ in each for x in a], [x for _, b in each for x in b]
        if formula.name == "divide":
            above, below = formula.operands
            sides = self.terms(above)
            if all(sides) and self._has_empty_side and not isinstance(below, Size):
                raise Unclear
            return _scaled(sides, lambda x: apply("divide", x, below))
        return self._of_product(formula)

    def _of_product(self, product: Formula) -> tuple[list[Formula], list[Formula]]:
        common: list[Formula] = []
        differences, is_negative = [], False
        for factor in parts(product, "times"):
            added, subtracted = (
                ([factor], []) if _counts_down(factor, product) else self.terms(factor)
            )
            if added and subtracted:
                differences.append((added, subtracted))
            elif subtracted:
                common.append(apply("plus", *subtracted))
                is_negative = not is_negative
            else:
                common.append(factor)
        if differences:
            # k·(N − X) and r·X·(1 − X/K) may well be one direction that has a cap.
            bare = all(isinstance(each, Size) or each == 1 for each in common)
            if len(differences) > 1 or (self._has_empty_side and not bare):
                raise Unclear
        sides = _scaled((differences or [([1.0], [])])[0], lambda x: apply("times", *common, x))
        return sides[::-1] if is_negative else sides


def _scaled(
    sides: tuple[list[Formula], list[Formula]], scale: Callable[[Formula], Formula]
) -> tuple[list[Formula], list[Formula]]:
    added, subtracted = ([scale(apply("plus", *side))] if side else [] for side in sides)
    return added, subtracted


def split(
    law: Formula, reactants: Collection[str], products: Collection[str]
) -> tuple[Formula, Formula | None]:
    """Give the forward rate, and any backward one. Raises `Unclear` if the law leaves them open."""
    left, right = {*reactants} - {*products}, {*products} - {*reactants}
    is_growth = bool(reactants and products) and not (left and right)
    added, subtracted = _Splitter(not (reactants and products)).terms(law)
    if not subtracted:
        if may_be_negative(folded(law)):
            raise Unclear
        return law, None
    forward, backward = apply("plus", *added), apply("plus", *subtracted)
    for rate, consumed, made in ((forward, reactants, right), (backward, products, left)):
        if not all(vanishes(rate, x) for x in consumed) or any(vanishes(rate, x) for x in made):
            raise Unclear
    if not added or (is_growth and _is_factored(law)):
        raise Unclear
    return forward, backward


def _is_factored(law: Formula) -> bool:
    """Whether a count stands outside the difference, as in r·X·(1 − X/K)."""
    if isinstance(law, Operation) and law.name == "divide":
        return _is_factored(law.operands[0])
    varying = [factor for factor in parts(law, "times") if species_in(factor)]
    return len(varying) > 1 or (varying != [law] and any(map(_is_factored, varying)))
