"""One model's range of biases, and the points that it has so far."""

from __future__ import annotations

from typing import Any

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Model, read_bias
from ssepld.scanning.curve import SAMPLED, Curve, Point
from ssepld.scanning.peak import Finding, judge
from ssepld.scanning.plan import wanted_biases
from ssepld.theory.methods import solver_class


class Span:
    def __init__(self, model: Model, lam: Any, s: Any, rtol: float) -> None:
        self.model, self._rtol = model, rtol
        #: The bias's name and its two ends as they were given, and those ends as s.
        self.name, self.given, self._ends = read_bias(model, lam, s)
        if len(self.given) != 2 or not self.given[0] < self.given[1]:
            is_list = checks.is_sequence(s if lam is None else lam) and len(self.given) > 2
            raise InputError(
                f"{self.name} is not a range. Give {self.name}=(low, high), with low < high."
                + " For biases of your own choice, use exact or estimate." * is_list
            )
        self._factor = 1.0 if self.name == "s" else model.description.scalings[self.name].factor
        self.points: list[Point] = []

    @property
    def curve(self) -> Curve:
        methods = {point.method for point in self.points}
        struggles = SAMPLED in methods or any(solver_class(x).struggles_at_ties for x in methods)
        struggles |= not all(point.is_sound or point.is_infinite for point in self.points)
        low, high = self._ends
        return Curve(self.points, low, high, blur=self._rtol if struggles else 0.0)

    def wanted(self) -> list[float]:
        """Give the biases that are still wanted, as s."""
        return wanted_biases(self.curve, self._rtol)

    def finding(self) -> Finding:
        return judge(self.curve, not self.wanted(), self.name, self._factor)

    def as_given(self, s: float) -> float:
        """Give a bias in the user's own terms, without the rounding that scaling adds."""
        if s in self._ends:
            return self.given[self._ends.index(s)]
        return s if self.name == "s" else float(f"{s * self._factor:.14g}")
