"""Turn the arguments ``guide`` and ``dynamics`` into the frozen guides of one problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from ssepld import checks
from ssepld.cloning.problem import STEERED, Problem
from ssepld.errors import InputError
from ssepld.guides.fit import automatic_guide
from ssepld.guides.own import as_guide
from ssepld.models.base import Guide, Model, require, round_interval
from ssepld.models.steerable import FittedSteering, Steerable

_INSTEAD = (
    "It offers no features to fit one with. Leave dynamics out, and give guide as a function that "
    "returns ln h for one configuration, or as None"
)


class GuideRequest:
    """The checked ``guide`` argument. It compiles a user's function once for each model."""

    def __init__(self, wanted: Any) -> None:
        if isinstance(wanted, str):
            checks.choice("guide", wanted, ["auto"])
        elif not (wanted is None or isinstance(wanted, Guide) or callable(wanted)):
            raise InputError(
                f"guide={wanted!r} is not understood. Give None, 'auto', or a function that "
                "returns ln h for one configuration."
            )
        self._wanted = wanted
        self._compiled: dict[int, Guide] = {}

    def own(self, model: Model) -> Guide | None:
        """Give the user's own guide, if there is one."""
        if not callable(self._wanted):
            return self._wanted if isinstance(self._wanted, Guide) else None
        if id(model) not in self._compiled:
            self._compiled[id(model)] = as_guide(model, self._wanted)
        return self._compiled[id(model)]

    def guided(
        self,
        draft: Problem,
        stored: Mapping[str, Any] | None,
        threads: int,
        tick: Callable[[], None],
    ) -> tuple[Problem, float | None]:
        """Give a problem with its guide and its steering, and an interval that suits them.

        ``stored`` is the steering of a checkpoint, which takes the place of a new fit.
        """
        model, steered, guide = draft.model, draft.dynamics == STEERED, self.own(draft.model)
        dt = guide.dt if guide else None
        if steered and stored:
            guide = _with_steering(guide, FittedSteering.unpacked(model, stored).guide())
        elif steered and guide and guide.steering:
            # Selection must fade as the steering does, or the two would not cancel.
            guide = dataclasses.replace(guide, relaxation_time=guide.steering.relaxation_time)
        elif steered or isinstance(self._wanted, str):
            wish = "be steered" if steered else "have an automatic guide"
            require(model, Steerable, wish, _INSTEAD)
            if fitted := automatic_guide(model, draft.s, threads, tick):
                dt = round_interval(fitted.dt) if steered else fitted.guide.dt
                guide = _with_steering(guide, fitted.guide)
        return dataclasses.replace(draft, guide=guide), dt


def _with_steering(own: Guide | None, automatic: Guide) -> Guide:
    """Give the automatic guide, or the user's own with the automatic steering."""
    return dataclasses.replace(own, steering=automatic.steering) if own else automatic
