"""The explorer's third panel: every run so far, by its method, beside the theory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssepld.plots import _style
from ssepld.widgets._stages import Outcome, Stage

#: Each method's colour and marker.
_LOOKS = {
    "plain": (_style.ORANGE, "square"),
    "guided": (_style.BLUE, "circle"),
    "steered": (_style.GREEN, "triangle"),
}
_RED = "#E0243A"


class Mark(NamedTuple):
    bias: float
    rate: float
    rate_error: float
    psi: float
    psi_error: float
    is_draft: bool
    failed: bool


def _place(quantity: str, bias: Any, rate: Any, psi: Any) -> tuple[Any, Any]:
    if quantity == "rate_function":
        return rate, -bias * rate - psi
    return bias, psi if quantity in ("phi", "psi") else rate


class Comparison:
    """One mark for each setting that was run. A full run replaces only its own draft."""

    def __init__(self) -> None:
        self.marks: dict[Stage, Mark] = {}

    def add(self, setting: Stage, outcome: Outcome, is_draft: bool) -> None:
        failed = not (is_draft or outcome.diagnosis.ok)
        self.marks[setting] = Mark(setting.bias, *outcome.rate, *outcome.psi, is_draft, failed)

    def drawer(self, now: Stage, quantity: str, span: tuple[float, float]) -> Callable[[], Any]:
        """Work out the panel, and give a function that draws it. Drafts are hollow."""
        system, (low, high) = now.system, span
        grid = np.linspace(low, high, 41 if now.model.parameters.get("L", 0) <= 200 else 21)  # type: ignore[operator]
        theories = system.exact(now.model, tuple(grid.tolist())), system.limit(now.model, low, high)
        names = system.bias, system.rate, system.psi
        exact, limit = (
            None if each is None else _place(quantity, *(each[name].values for name in names))
            for each in theories
        )
        shown = {
            stage: mark
            for stage, mark in list(self.marks.items())
            if stage.model == now.model and low <= mark.bias <= high
        }
        bias, rate, rate_error, psi, psi_error, *flags = np.reshape([*shown.values()], (-1, 7)).T
        (x, y), (is_draft, failed) = _place(quantity, bias, rate, psi), np.array(flags, bool)
        error = psi_error if quantity == system.psi else rate_error
        axes = (_style.axis(system.bias), _style.axis(quantity))
        if quantity == "rate_function":
            error = np.hypot(bias * rate_error, psi_error)
            axes = (_style.axis(system.rate), _style.axis(quantity, "rate function"))
        methods, is_now = (
            np.array([s.method for s in shown]),
            np.array([s == now for s in shown], bool),
        )

        def points(rows: Any, label: str = "", **look: Any) -> list[Any]:
            return _style.points(axes, x[rows], y[rows], error[rows], 0, label, **look)

        def draw() -> Any:
            layers = [_style.rule(axes[0], x[is_now], line_dash="solid", alpha=0.35)]
            for method, (color, marker) in _LOOKS.items():
                if not (own := methods == method).any():
                    continue  # even an empty layer takes time to draw
                look: Any = {"color": color, "marker": marker, "size": 9}
                layers += [points(own & is_draft, fill_alpha=0, **look)[1]]
                layers += points(own & ~is_draft, method, **look)
            if failed.any():
                cross: Any = {"color": _RED, "marker": "x", "size": 24, "line_width": 2}
                layers.append(points(failed, "unreliable", **cross)[1])
            if exact:
                layers.insert(1, _style.line(axes, *exact, _style.SLATE, "exact"))
            if limit:
                layers.insert(
                    1, _style.line(axes, *limit, _style.GREY, "L → ∞", line_dash="dotted")
                )
            margin = (high - low) / 30
            limits = {} if quantity == "rate_function" else {"xlim": (low - margin, high + margin)}
            return _style.panel(axes, layers, "Your runs" + ", and theory" * bool(exact), **limits)

        return draw
