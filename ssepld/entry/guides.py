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
from ssepld.models.base import Guide, Model, round_interval
from ssepld.models.features import Steering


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
        guide, steering, steered = self.own(draft.model), None, draft.dynamics == STEERED
        dt, automatic = guide.dt if guide else None, steered or isinstance(self._wanted, str)
        if steered and stored:
            steering = Steering.unpacked(draft.model, stored)
            log_h = steering.features.log_h(steering.theta)
            guide = guide or Guide("auto", log_h, steering.relaxation_time)
        elif automatic and (fitted := automatic_guide(draft.model, draft.s, threads, tick)):
            steering = fitted.steering if steered else None
            dt = round_interval(fitted.dt) if steered else fitted.guide.dt
            guide = guide or fitted.guide
        return dataclasses.replace(draft, guide=guide, steering=steering), dt
