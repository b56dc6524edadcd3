"""Turn the ``guide=`` argument into a frozen guide for one model and bias."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Guide, Model
from ssepld.models.functions import as_guide


class GuideRequest:
    """The checked ``guide`` argument. It fits or compiles each guide once."""

    def __init__(self, wanted: Any) -> None:
        if isinstance(wanted, str):
            checks.choice("guide", wanted, ["auto"])
        elif not (wanted is None or isinstance(wanted, Guide) or callable(wanted)):
            raise InputError(
                f"guide={wanted!r} is not understood. Give None, 'auto', or a function that "
                "returns ln h for one configuration."
            )
        self._wanted = wanted
        self._made: dict[tuple[int, float | None], Guide | None] = {}

    def resolve(self, model: Model, s: float, tick: Callable[[], None]) -> Guide | None:
        wanted = self._wanted
        if wanted is None or isinstance(wanted, Guide):
            return wanted
        case = (id(model), None if callable(wanted) else s)
        if case not in self._made:
            if callable(wanted):
                self._made[case] = as_guide(model, wanted)
            elif type(model).auto_guide is Model.auto_guide:
                raise InputError(
                    f"guide='auto' is for the SSEP; {model.name} has no automatic guide. Give a "
                    "function for ln h, or ssepld.theory.exact_guide if the model is small."
                )
            else:
                self._made[case] = model.auto_guide(s, tick)
        return self._made[case]
