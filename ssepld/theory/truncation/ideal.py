"""h and the cumulants of a network, from two boxes of which one lies within the other.

Trajectories end at a wall, so h falls towards it for no reason of the model's. It is therefore
solved for in the outer box, and kept only in the inner one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Ints, Rows, Runaway
from ssepld.models.chain.graph import among, communicating_classes
from ssepld.models.counting import Counting, Haunts
from ssepld.models.drivable import Confinable, Confining
from ssepld.models.driven.drive import Drive, Quality, absorbed, pace_of
from ssepld.models.steerable import FittedSteering, features_of
from ssepld.theory import perturbation
from ssepld.theory.truncation.box import Box, Truncated, is_end, listed
from ssepld.theory.truncation.growth import ROOMY, limit_within, settled_lists

#: The tolerance to which the box is grown.
_RTOL = 1e-6
#: The outer box reaches beyond the inner one by this share of its width, and by these counts.
_BEYOND, _LEAST_BEYOND = 0.3, 8
#: A local growth rate that is ψ to this share of its terms belongs to the ideal guide.
_CONSTANT = 1e-5
#: The likeliest states, which are enough to tell that, and the rate of jumps.
_LIKELIEST = 4096


class _Nested(NamedTuple):
    haunts: Haunts
    #: The smallest list that was good enough, and a larger one.
    small: Truncated
    large: Truncated
    #: Where the larger one's h is right.
    inner: Box
    #: ψ, −ψ′, ψ″ and the errors of the first two.
    answers: Floats
    note: str


def _box_of(*groups: Rows) -> Box:
    counts = np.concatenate(groups).astype(np.int64)
    return Box(counts.min(axis=0), counts.max(axis=0))


def _nested(model: Counting, s: float, tick: Callable[[], None]) -> _Nested:
    """If there is room, the inner box also holds the start and the unbiased process."""
    if runaway := (haunts := model.haunts(s)).runaway:
        raise Runaway(f"At s={s:g}, {runaway.cause}", runaway.remedy, runaway.psi)
    lists, answers, note = settled_lists(model, s, haunts, _RTOL, tick)
    last, answers = lists[-1], answers[0]
    if not len(last.source):
        return _Nested(haunts, last, last, _box_of(last.table.states), answers, note)
    usual = [model.initial_states(1)[0], *model.haunts(0.0).phases[:1]]
    for inner in (_box_of(last.table.states, *usual), _box_of(last.table.states)):
        outer = inner.moved(np.tile(_BEYOND * (inner.high - inner.low) + _LEAST_BEYOND, (2, 1)))
        if large := listed(model, last.table.states, outer, ROOMY):
            return _Nested(haunts, last, large, inner, answers, note)
    return _Nested(haunts, lists[-2], last, _box_of(lists[-2].table.states), answers, note)


def _first_guide_if_ideal(
    model: Counting, s: float, psi: float, states: Rows, pace: float
) -> FittedSteering | None:
    """Where molecules act independently, the fit's first guide is ideal at all counts."""
    if (features := features_of(model)) is None:
        return None
    start = features.starts(s, 0, None)[0]  # type: ignore[arg-type]  # it fits no other model
    rows = np.concatenate([states, start.states])
    seen = features.survey(start.theta, s, rows, np.ones(len(rows)))
    is_ideal = np.abs(seen.growth - psi).max() <= _CONSTANT * (seen.escape.mean() + abs(psi))
    return FittedSteering(features, 0, start.theta, pace, 0.0) if is_ideal else None


def _kept(nested: _Nested, members: Ints, likeliest: int) -> Ints:
    """Give the places among the members that lie in the inner box, and communicate within it."""
    table, (low, high) = nested.large.table, nested.inner
    counts = table.states[members].astype(np.int64)
    inside = np.flatnonzero(((low <= counts) & (counts <= high)).all(axis=1))
    part = among(table, members[inside])
    classes = communicating_classes(len(inside), part.source, part.target)
    return inside[classes == classes[np.searchsorted(inside, likeliest)]]


def by_truncation(model: Counting, s: float, tick: Callable[[], None]) -> Drive:
    """The counts that cannot affect *A* start at their initial values."""
    if not isinstance(model, Confinable):
        raise SolverError(f"{model.name} cannot be steered within a box. Use method='fit'.")
    nested = _nested(model, s, tick)
    psi, mean, _, psi_err, mean_err = nested.answers.tolist()
    limit, slopes = limit_within(nested.large, s, nested.haunts.slopes)
    kept = _kept(nested, limit.members, int(limit.solution.p_ave.argmax()))
    states, chances = nested.large.table.states[limit.members[kept]], limit.solution.p_ave[kept]
    if not model.escape_rates(states).any() and nested.note:
        raise absorbed(s)
    limit.solution.require_vectors()
    best = np.argsort(-chances, kind="stable")[:_LIKELIEST]
    pace = pace_of(model, s, psi, states[best], chances[best])
    rest = states, chances / chances.sum(), pace, Quality.ideal(psi, psi_err, mean, mean_err)
    if not nested.note and (lines := _first_guide_if_ideal(model, s, psi, states[best], pace)):
        return Drive(s, "truncation", lines.features.log_h(lines.theta), lines, *rest)
    log_h = limit.solution.log_h[kept] + states.astype(float) @ slopes
    steering = model.steering_among(states, log_h - log_h.max(), pace)
    return Drive(s, "truncation", steering.log_h, steering, *rest, note=nested.note)


class Extended:
    """An h that is known in a list of states, and elsewhere is that of the nearest of them."""

    def __init__(self, steering: Confining, states: Rows) -> None:
        from scipy.spatial import KDTree

        self._steering, self._tree = steering, KDTree(states.astype(float))
        self._heights = steering.log_h(states)

    def __call__(self, rows: Rows) -> Floats:
        log_h = self._steering.log_h(rows)
        if (outside := np.isinf(log_h)).any():
            counts = self._steering.lumped(rows[outside]).astype(float)
            log_h[outside] = self._heights[self._tree.query(counts)[1]]
        return log_h


def cumulants(model: Counting, s: float, order: int) -> tuple[Floats, str]:
    """Give the cumulant rates with their errors, which hold the change between the two lists."""
    nested, found = _nested(model, s, lambda: None), []
    for truncated in (nested.small, nested.large):
        solution = limit_within(truncated, s, nested.haunts.slopes)[0].solution
        found.append(perturbation.of_list(solution, order, ~is_end(solution.tilted.table, s)))
    values, errors = found[-1]
    return np.array([values, errors + np.abs(values - found[0][0])]), nested.note
