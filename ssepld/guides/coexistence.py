"""Notice that the fit has seen two phases which grow equally fast.

A guide holds the clones in one phase. If another has the same ψ, as the two densities of an open
exclusion process can, then ψ is still right, but every other average belongs to one phase alone.
Such phases may share their mean rate too, so they are told apart by an order parameter.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ssepld.errors import InputError
from ssepld.guides.fitted import Fitted
from ssepld.models.base import Floats, Model, Rows
from ssepld.models.steerable import CoexistingPhase

#: The range of an order parameter in one phase leaves out this share of the pilots at each end.
_TAIL = 0.02
#: Another start has found another phase if this share of its pilots lie beyond that range, ...
_BEYOND = 0.3
#: ... typically by this share of its width. Within one phase that would take a shift of 3σ.
_DISTANCE = 0.25
#: States of each phase that are measured: enough for that share to be several of them.
_MEASURED = 256
#: The pilots of an unfinished guide may give a ψ that is too low by this share.
_UNFINISHED = 0.01
#: Answers whose noise is above this share of ψ are too rough to call a tie.
_ROUGHEST = 0.1


def _order_parameters(model: Model, states: Rows) -> Iterator[tuple[str, Floats]]:
    """Give the model's slow observables, then the mean over the entries of a configuration."""
    rows = states[:: 1 + len(states) // _MEASURED]
    with contextlib.suppress(InputError):  # they may fail in states that no run comes near
        for name in model.description.slow_observables:
            yield name, model.observable(name).measure(rows)
        yield "", model.configurations(rows).mean(axis=1)


def _beyond(ours: Floats, theirs: Floats) -> float | None:
    """Give the typical one of their values that lie far beyond ours, if many do."""
    low, high = np.quantile(ours, [_TAIL, 1 - _TAIL])
    distance = np.maximum(low - theirs, theirs - high)
    outside = distance > 1e-9 * max(abs(low), abs(high))
    if outside.mean() < _BEYOND or np.median(distance[outside]) < _DISTANCE * (high - low):
        return None
    return float(np.quantile(theirs[outside], 0.5, method="nearest"))


def _behind(best: Fitted, other: Fitted) -> float | None:
    """Give the least by which the other's ψ is lower, unless the two are too rough to compare."""
    noise = best.settings.same_errors * math.hypot(best.psi_error, other.psi_error)
    if noise > _ROUGHEST * abs(best.psi):
        return None
    return max(0.0, best.psi - other.psi - noise - _UNFINISHED * abs(best.psi))


def coexisting(model: Model, best: Fitted, others: Sequence[Fitted]) -> tuple[CoexistingPhase, ...]:
    """Give each phase that the ``best`` guide's pilots never met, and how far it lies behind."""
    own, found = list(_order_parameters(model, best.states)), []
    for other in others:
        if (behind := _behind(best, other)) is None:
            continue
        for (name, ours), (_, theirs) in zip(
            own, _order_parameters(model, other.states), strict=False
        ):
            if (there := _beyond(ours, theirs)) is not None:
                found.append(CoexistingPhase(name, float(ours.mean()), there, behind))
                break
    return tuple(sorted(found, key=lambda phase: phase.behind))


def are_mingled(model: Model, one: Fitted, other: Fitted) -> bool:
    """Say whether no order parameter, nor either guide, puts one's pilots beyond the other's."""
    ours, theirs = (
        [
            *(values for _, values in _order_parameters(model, rows)),
            *(each.guide.log_h(rows) for each in (one, other)),
        ]
        for rows in (one.states[-_MEASURED:], other.states[-_MEASURED:])
    )
    pairs = zip(ours, theirs, strict=False)
    return all(_beyond(a, b) is None and _beyond(b, a) is None for a, b in pairs)


def twin_of(
    best: Fitted, others: Sequence[Fitted], measure: Callable[[Rows], Floats]
) -> Fitted | None:
    """Give the phase with the answers of the ``best`` that differs most in a measured column."""
    ours, twins = measure(best.sample), []
    for other in others:
        if other is not best and (best.resembles(other) or _behind(best, other) == 0):
            theirs = measure(other.sample)
            if any(_beyond(*pair) is not None for pair in zip(ours.T, theirs.T, strict=True)):
                spread = np.concatenate([ours, theirs]).std(axis=0) + 1e-300
                twins.append((max(abs(ours.mean(axis=0) - theirs.mean(axis=0)) / spread), other))
    return max(twins, key=lambda twin: twin[0])[1] if twins else None


def least_like(
    best: Fitted, candidates: Sequence[Rows], measure: Callable[[Rows], Floats], count: int
) -> list[Rows]:
    """Choose states that lie far beyond those of the ``best``, from the first kinds first."""
    ours, chosen = measure(best.sample), list[Rows]()
    low, high = np.quantile(ours, [_TAIL, 1 - _TAIL], axis=0)
    width = high - low + 1e-9 * np.abs(ours).max()
    for rows in candidates:
        values = measure(rows := rows[:_MEASURED])
        for distance in (low - values, values - high):
            far = (distance / np.maximum(width, 1e-300)).max(axis=1)
            if far.max() > 1 and not any((rows[far.argmax()] == each).all() for each in chosen):
                chosen.append(rows[far.argmax(), None])
    return chosen[:count]
