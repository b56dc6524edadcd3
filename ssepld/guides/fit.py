"""One fit for every model: train pilots from several starts, and keep the best.

The fit has a budget of rounds, and each round one of work, so its guide is the same on every
machine. However poor the guide is, it cannot change what a run converges to.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ssepld.cloning.workers import Workers
from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.guides import starts
from ssepld.guides.fitted import Fitted
from ssepld.guides.pilots import AVERAGED, Pilots
from ssepld.guides.starts import Start
from ssepld.models.base import Model, Rows, recall
from ssepld.models.features import Features, Landmarks, TailoredFeatures

#: Rounds for a start; for one that lies far behind the best and is not catching up; and for any
#: when time is short.
_MOST_ROUNDS, _LAGGARD_ROUNDS, _HURRIED_ROUNDS = 32, 16, 12
#: Pilots that still move after this many rounds get longer ones, up to this factor.
_STRETCH_FROM, _MOST_STRETCH = 16, 16
_MOST_DIVERGENCES = 4
#: Further starts from states that none has reached. Each finds the best of what is left.
_EXPEDITIONS = 3
#: States that one fit hands to another.
_LENT_STATES = 256
_REMEMBERED = 64

_remembered: OrderedDict[Any, list[Fitted]] = OrderedDict()


def by_merit(found: Sequence[Fitted]) -> list[Fitted]:
    """Put first the largest growth rate that can be believed."""
    return sorted(found, key=lambda each: 2 * each.psi_error - each.psi)


class Fit:
    """The fit of one variant of a model's features. What it has `found` can be read at any time."""

    def __init__(self, model: Model, s: float, variant: int = 0, seed: int = 0) -> None:
        self.model, self.s, self.variant, self.seed = model, s, variant, seed
        self._key = derive_key("fit", variant, seed)
        self._busiest = 0.0
        self._pilots: list[Pilots] = []
        self._visited: list[Rows] = []
        self._found: list[Fitted] | None = None

    @property
    def found(self) -> list[Fitted]:
        """One guide for each distinct phase, the best first."""
        if self._found is not None:
            return self._found
        return by_merit([pilots.freeze() for pilots in self._pilots if pilots.rounds])

    def landmarks(self) -> Landmarks | None:
        """Give the extreme states that this fit starts from, unless theory says where to start."""
        model, features = self.model, self.model.features(self.variant)
        if features is None or isinstance(features, TailoredFeatures):
            return None
        return recall(
            model, ("landmarks", self.s, self._key), lambda: model.landmarks(self.s, self._key)
        )

    def follow(self, lead: Fitted, workers: Workers) -> Fitted:
        """Fit from the states of another fit's phase alone."""
        features = self.model.features(self.variant)
        assert features is not None
        self._busiest = lead.busiest
        self._train(features, [self._start_from(lead, features)], workers, lambda: False)
        return self.found[0]

    def _start_from(self, lead: Fitted, features: Features) -> Start:
        return starts.pinned(lead.origin, features, self.s, lead.states[-_LENT_STATES:])

    def run(
        self,
        workers: Workers,
        hurry: Callable[[], bool] = lambda: False,
        leads: Sequence[Fitted] = (),
    ) -> list[Fitted]:
        """Fit until the budget is spent or ``hurry`` says so. ``leads`` give further starts."""
        model, s = self.model, self.s
        identity = (type(model), model.name, *model.parameters.items(), model.definition)
        case = (identity, s, self.variant, self.seed)
        if not leads and case in _remembered:
            self._found = _remembered[case]
            return self.found
        features = model.features(self.variant)
        if isinstance(features, TailoredFeatures):
            self._train(features, [self._tailored_start(features, workers, hurry)], workers, hurry)
        elif features:
            self._explore(features, leads, workers, hurry)
        self._found = self.found
        if not (leads or hurry()):
            _remembered[case] = self._found
            if len(_remembered) > _REMEMBERED:
                _remembered.popitem(last=False)
        return self.found

    def _tailored_start(
        self, features: TailoredFeatures, workers: Workers, hurry: Callable[[], bool]
    ) -> Start:
        if smaller := features.rehearsal(self.s):
            (best,) = Fit(*smaller, self.variant, self.seed).run(workers, hurry)
            return Start("theory", *features.enlarge(best.steering, best.states[-_LENT_STATES:]))
        return Start("theory", *features.first_guess(self.s))

    def _explore(
        self,
        features: Features,
        leads: Sequence[Fitted],
        workers: Workers,
        hurry: Callable[[], bool],
    ) -> None:
        s = self.s
        landmarks = self.landmarks()
        assert landmarks is not None
        first = starts.first_starts(self.model, features, s, landmarks, self._key)
        first += [self._start_from(lead, features) for lead in leads]
        self._train(features, first, workers, hurry)
        for _ in range(_EXPEDITIONS):
            visited = np.unique(np.concatenate(self._visited), axis=0)
            start = starts.unexplored(features, landmarks.scattered, visited)
            if start is None:
                break
            self._train(features, [start], workers, hurry)

    def _train(
        self, features: Features, new: list[Start], workers: Workers, hurry: Callable[[], bool]
    ) -> None:
        """Give the starts their rounds in turn, so that none is left out if time is short."""
        active = [
            Pilots(self.model, features, self.variant, self.s, start, derive_key(self._key, number))
            for number, start in enumerate(new, len(self._visited))
        ]
        self._pilots += active
        for pilots in active:
            pilots.busiest = max(self._busiest, *(each.pace for each in active))
        while active:
            if len(active) == 1:
                self._go_round(active[0], workers)
            else:
                workers.map(lambda pilots: self._go_round(pilots, Workers()), active)
            paces = [pilots.rounds[0].pace for pilots in active if pilots.rounds]
            self._busiest = max([self._busiest, *paces])
            for pilots in active:
                pilots.busiest = self._busiest
            self._drop_twins()
            ended = [p for p in active if p not in self._pilots or self._is_finished(p, hurry())]
            active = [pilots for pilots in active if pilots not in ended]
            self._visited += [pilots.freeze().states for pilots in ended if pilots.rounds]

    def _go_round(self, pilots: Pilots, workers: Workers) -> None:
        try:
            pilots.go_round(workers)
        except InputError:
            if pilots is self._pilots[0]:
                raise
            pilots.divergences = _MOST_DIVERGENCES  # rules may fail where no run ever comes
        if len(pilots.rounds) >= _STRETCH_FROM and pilots.is_moving:
            pilots.stretch = min(2 * pilots.stretch, _MOST_STRETCH)

    def _drop_twins(self) -> None:
        """Of starts that have come to rest in one phase, keep that with the most even weights."""
        resting = [p for p in self._pilots if len(p.rounds) >= 2 * AVERAGED and not p.is_moving]
        kept: list[Fitted] = []
        for fitted, pilots in sorted(
            ((p.freeze(), p) for p in resting), key=lambda x: x[0].unevenness
        ):
            if any(map(fitted.resembles, kept)):
                self._pilots.remove(pilots)
            else:
                kept.append(fitted)

    def _is_finished(self, pilots: Pilots, hurried: bool) -> bool:
        most = _HURRIED_ROUNDS if hurried else _MOST_ROUNDS
        if pilots.attempts >= most or pilots.divergences >= _MOST_DIVERGENCES:
            return True
        if pilots.attempts >= _LAGGARD_ROUNDS and not pilots.is_moving:
            own, best = pilots.freeze(), self.found[0]
            if best.psi - own.psi > 10 * (own.psi_error + best.psi_error):
                return True
        return bool(pilots.rounds) and pilots.is_settled


def automatic_guide(
    model: Model, s: float, threads: int, tick: Callable[[], None]
) -> Fitted | None:
    """Give the best guide for a model and a bias, which is the same for every seed."""
    with Workers(threads, tick) as workers:
        return next(iter(Fit(model, s).run(workers)), None)
