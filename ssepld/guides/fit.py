"""One fit for every model: train pilots from several starts, and keep the best.

The fit has a budget of rounds, and each round one of work, so its guide is the same on every
machine. However poor the guide is, it cannot change what a run converges to.
"""

from __future__ import annotations

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ssepld.cloning.workers import Workers
from ssepld.compiled.blas import one_thread
from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.guides.coexistence import are_mingled, coexisting
from ssepld.guides.fitted import Fitted
from ssepld.guides.pilots import Pilots
from ssepld.guides.settings import FitSettings
from ssepld.models.base import Model, Rows, row_keys
from ssepld.models.steerable import Features, FittedSteering, Start, features_of

#: Fits that a process keeps: more than a slider has positions.
_REMEMBERED = 64

_remembered: OrderedDict[Any, tuple[list[Fitted], list[Fitted]]] = OrderedDict()


def by_merit(found: Sequence[Fitted]) -> list[Fitted]:
    """Put first the largest growth rate that can be believed."""
    return sorted(found, key=lambda each: 2 * each.psi_error - each.psi)


class Fit:
    """The fit of one variant of a model's features. What it has `found` can be read at any time."""

    def __init__(
        self,
        model: Model,
        s: float,
        variant: int = 0,
        seed: int = 0,
        settings: FitSettings | None = None,
    ) -> None:
        self.model, self.s, self.variant, self.seed = model, s, variant, seed
        self.settings = settings or FitSettings()
        #: The root of its random streams, and of those with which the features find their starts.
        self.key = derive_key("fit", variant, seed)
        self._busiest = 0.0
        self._pilots: list[Pilots] = []
        self._visited: list[Rows] = []
        self._found: list[Fitted] | None = None
        #: Every start that came to rest, also if its ψ and its mean rate were those of another.
        self.at_rest: list[Fitted] = []

    @property
    def found(self) -> list[Fitted]:
        """One guide for each distinct phase, the best first."""
        if self._found is not None:
            return self._found
        return by_merit([pilots.freeze() for pilots in self._pilots if pilots.rounds])

    def follow(
        self, leads: Sequence[tuple[str, Rows]], other: Fitted, workers: Workers
    ) -> list[Fitted]:
        """Fit from these named states alone, if the features can start there, after another fit."""
        if features := features_of(self.model, self.variant):
            self._busiest = other.busiest
            self._train(features, self._starts_near(leads, features), workers, lambda: False)
        return self.found

    def adapt(self, guide: Fitted, workers: Workers) -> list[Fitted]:
        """Fit from a guide of another bias alone."""
        self._busiest = guide.busiest
        self._train(guide.steering.features, [self._start_from(guide)], workers, lambda: False)
        return self.found

    def _start_from(self, guide: Fitted) -> Start:
        steering, states = guide.steering, guide.states[-self.settings.lent_states :]
        known = steering.theta, states, steering.relaxation_time
        return Start(guide.origin, *known, features=steering.features)

    def _starts_near(self, leads: Sequence[tuple[str, Rows]], features: Features) -> list[Start]:
        lent = [(origin, rows[-self.settings.lent_states :]) for origin, rows in leads]
        return [
            each for origin, rows in lent for each in features.starts_near(origin, self.s, rows)
        ]

    def run(
        self,
        workers: Workers,
        hurry: Callable[[], bool] = lambda: False,
        leads: Sequence[Fitted] = (),
        nearby: Sequence[Fitted] = (),
    ) -> list[Fitted]:
        """Fit until the budget is spent or ``hurry`` says so.

        The states of ``leads`` give further starts, and so do guides from a ``nearby`` bias.
        """
        known = self.model.description
        identity = (type(self.model), known.name, *known.parameters.items(), known.definition)
        case = (identity, *known.functions.values(), self.s, self.variant, self.seed, self.settings)
        if not (leads or nearby) and case in _remembered:
            self._found, self.at_rest = _remembered[case]
            return self.found
        if features := features_of(self.model, self.variant):
            self._try_starts(features, leads, nearby, workers, hurry)
        self._found = self.found
        if not (leads or nearby or hurry()):
            _remembered[case] = self._found, self.at_rest
            if len(_remembered) > _REMEMBERED:
                _remembered.popitem(last=False)
        return self.found

    def _try_starts(
        self,
        features: Features,
        leads: Sequence[Fitted],
        nearby: Sequence[Fitted],
        workers: Workers,
        hurry: Callable[[], bool],
    ) -> None:
        def fit_other(model: Model, s: float) -> tuple[FittedSteering, Rows]:
            best = Fit(model, s, self.variant, self.seed, self.settings).run(workers, hurry)[0]
            return best.steering, best.states[-self.settings.lent_states :]

        first = features.starts(self.s, self.key, fit_other)
        first += self._starts_near([(lead.origin, lead.states) for lead in leads], features)
        first += [
            self._start_from(each) for each in nearby if each.steering.variant == self.variant
        ]
        if features.complete and features.size <= self.settings.few_states:
            self._train(features, first[:1], workers, hurry)
            first = self._still_needed(features, first[1:])
        self._train(features, first, workers, hurry)
        for _ in range(self.settings.further_starts if self._visited else 0):
            further = features.starts_beyond(self.s, self.key, np.concatenate(self._visited))
            self._train(features, further, workers, hurry)

    def _still_needed(self, features: Features, starts: list[Start]) -> list[Start]:
        """Leave out starts in states that the pilots visit, if no phase can be ahead of theirs.

        For any h, ψ is at most the greatest E of any state. Between them, the starts have them all.
        """
        if not (self.at_rest and starts):
            return starts
        best, rows = self.at_rest[0], np.concatenate([start.states for start in starts])
        glance = features.glance(best.steering.theta, self.s, rows, np.ones(len(rows)))
        if glance.growth.max() > best.psi + self.settings.flat_share * abs(best.psi):
            return starts
        visited = row_keys(best.states)
        return [start for start in starts if not np.isin(row_keys(start.states), visited).all()]

    @one_thread()
    def _train(
        self, features: Features, new: list[Start], workers: Workers, hurry: Callable[[], bool]
    ) -> None:
        """Give the starts their rounds in turn, so that none is left out if time is short."""
        active = [
            Pilots(
                self.model,
                features,
                self.variant,
                self.s,
                start,
                derive_key(self.key, number),
                self.settings,
            )
            for number, start in enumerate(new, len(self._visited))
        ]
        self._pilots += active
        for pilots in active:
            pilots.busiest = max(self._busiest, *(each.jump_rate for each in active))
        while active:
            if len(active) == 1:
                self._go_round(active[0], workers)
            else:
                workers.map(lambda pilots: self._go_round(pilots, Workers()), active)
            rates = [pilots.rounds[0].jump_rate for pilots in active if pilots.rounds]
            self._busiest = max([self._busiest, *rates])
            for pilots in active:
                pilots.busiest = self._busiest
            self._drop_duplicates()
            self._drop_joined(active)
            ended = [p for p in active if p not in self._pilots or self._is_finished(p, hurry())]
            active = [pilots for pilots in active if pilots not in ended]
            frozen = [(pilots, pilots.freeze()) for pilots in ended if pilots.rounds]
            self._visited += [fitted.states for _, fitted in frozen]
            self.at_rest += [fitted for pilots, fitted in frozen if self._is_at_rest(pilots)]

    def _go_round(self, pilots: Pilots, workers: Workers) -> None:
        try:
            pilots.go_round(workers)
        except InputError:
            if pilots is self._pilots[0]:
                raise
            # Rules may fail in states that no run comes near.
            pilots.divergences = self.settings.most_divergences
        if len(pilots.rounds) >= self.settings.lengthen_after and pilots.is_moving:
            pilots.stretch = min(2 * pilots.stretch, self.settings.most_lengthening)

    def _is_at_rest(self, pilots: Pilots) -> bool:
        return len(pilots.rounds) >= 2 * self.settings.averaged and not pilots.is_moving

    def _drop_duplicates(self) -> None:
        """Of starts that have come to rest in one phase, keep that with the most even weights."""
        resting = filter(self._is_at_rest, self._pilots)
        kept: list[Fitted] = []
        for fitted, pilots in sorted(
            ((p.freeze(), p) for p in resting), key=lambda x: x[0].unevenness
        ):
            if any(map(fitted.resembles, kept)):
                self._pilots.remove(pilots)
            else:
                kept.append(fitted)

    def _drop_joined(self, active: Sequence[Pilots]) -> None:
        """Stop a start whose pilots have gone where those of a further advanced one are."""

        def progress(pilots: Pilots) -> tuple[bool, float]:
            return pilots in active, pilots.rounds[-1].unevenness

        kept: list[Pilots] = []
        for pilots in sorted((each for each in self._pilots if each.rounds), key=progress):
            joined = filter(pilots.has_joined, kept if pilots in active else ())
            if any(are_mingled(self.model, each.freeze(), pilots.freeze()) for each in joined):
                self._pilots.remove(pilots)
            else:
                kept.append(pilots)

    def _is_finished(self, pilots: Pilots, hurried: bool) -> bool:
        most = self.settings.rounds_if_hurried if hurried else self.settings.most_rounds
        if pilots.attempts >= most or pilots.divergences >= self.settings.most_divergences:
            return True
        if pilots.attempts >= self.settings.rounds_if_behind and not pilots.is_moving:
            own, best = pilots.freeze(), self.found[0]
            if best.psi - own.psi > self.settings.behind_errors * (own.psi_error + best.psi_error):
                return True
        return bool(pilots.rounds) and pilots.is_settled


def automatic_guide(
    model: Model, s: float, threads: int, tick: Callable[[], None]
) -> Fitted | None:
    """Give the best guide for a model and a bias, which is the same for every seed."""
    with Workers(threads, tick) as workers:
        found = (fit := Fit(model, s)).run(workers)
    if not found:
        return None
    best = found[0]
    steering = dataclasses.replace(best.steering, coexisting=coexisting(model, best, fit.at_rest))
    return dataclasses.replace(best, steering=steering)
