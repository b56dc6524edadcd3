"""Start a search from what is known at other biases.

A transition between two biases would change the mean rate by more than their variances account for.
A phase that led only in between would have to come from behind at both. If there is no sign of
either, a search there makes no look for other phases: it takes its guides and its time scale from
both sides, and goes straight to its runs and their checks.

Anywhere else, the neighbours' phases are only further starts for the usual fits.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ssepld.estimation.findings import Findings
from ssepld.estimation.relaxation import Timing
from ssepld.estimation.verdict import spare_clones
from ssepld.guides.fitted import Fitted


def outside_in(values: Sequence[float]) -> list[int]:
    """Order the places of some biases so that each has a neighbour on both sides, if it can.

    Examples
    --------
    >>> outside_in([0.1, 0.2, 0.3, 0.4, 0.5])
    [0, 4, 2, 1, 3]
    """
    rising = sorted(range(len(values)), key=values.__getitem__)
    order, gaps = sorted({rising[0], rising[-1]}), [rising[1:-1]]
    for gap in gaps:
        if gap:
            order.append(gap[middle := len(gap) // 2])
            gaps += gap[:middle], gap[middle + 1 :]
    return order


def on_each_side(s: float, known: Iterable[Findings]) -> list[Findings]:
    """Give the nearest finished search below and above, if there is one, the nearer first."""
    sound = [each for each in known if each.is_sound and each.fits.s != s]
    sound.sort(key=lambda each: abs(each.fits.s - s))
    across = (each for each in sound if (each.fits.s > s) != (sound[0].fits.s > s))
    return [*sound[:1], *itertools.islice(across, 1)]


def _lag_time(findings: Findings) -> float:
    assert findings.best is not None
    return findings.best.lag_time


def is_smooth_between(one: Findings, other: Findings) -> bool:
    """Say whether two searches have passed every check in what is plainly one phase."""
    ends, settings = (one, other), one.settings
    answers = [each.current for each in ends if each.leader and not each.verdict.fault]
    averages = [each.best.averages for each in ends if each.best]
    if len(answers) < 2 or not (answers[0] and answers[1] and averages[0] and averages[1]):
        return False
    width, fall = other.fits.s - one.fits.s, answers[0].rate - answers[1].rate
    least, most = sorted(abs(width) * each.covariance.value[0, 0] for each in averages if each)
    shortest, longest = sorted(map(_lag_time, ends))
    if most > settings.smooth_ratio * least or longest > settings.smooth_ratio * shortest:
        return False
    if abs(fall.value) > (1 + settings.smooth_excess) * most + 2 * fall.error:
        return False
    # Each phase that was behind must stay so along its tangent, with the room between to spare.
    return all(
        answer.psi.value - phase.seen.psi.value
        > abs(width) * (abs(answer.rate.value - phase.seen.rate.value) + abs(fall.value) / 4)
        for each, answer in zip(ends, answers, strict=True)
        for phase in each.others
        if answer and each.standing(phase) != "same"
    )


def _moved(fitted: Fitted, step: float) -> Fitted:
    """Follow a phase's tangent."""
    return dataclasses.replace(fitted, psi=fitted.psi - step * fitted.rate)


def _interpolated(near: Fitted, far: Fitted, share: float) -> Fitted | None:
    """Give the guide that lies this share of the way to the far one, if their features agree."""
    ours, theirs = near.steering, far.steering
    if ours.variant != theirs.variant or ours.features.packed() != theirs.features.packed():
        return None

    def mixed(first: object, second: object, names: str) -> dict[str, Any]:
        values = {name: (getattr(first, name), getattr(second, name)) for name in names.split()}
        return {name: (1 - share) * a + share * b for name, (a, b) in values.items()}

    steering = dataclasses.replace(ours, **mixed(ours, theirs, "theta jump_rate relaxation_time"))
    measures = mixed(near, far, "dt unevenness noise gain psi rate")
    measures["psi_error"] = math.hypot(near.psi_error, share * (far.psi - near.psi))
    measures["rate_error"] = math.hypot(near.rate_error, share * (far.rate - near.rate))
    return dataclasses.replace(near, steering=steering, **measures)


def inherit(
    findings: Findings, near: Findings, far: Findings, *, refit: Callable[[Fitted], Fitted | None]
) -> None:
    """Fill in all that comes before the stages. ``refit`` adapts a guide that has no partner."""
    fits, step = findings.fits, findings.fits.s - near.fits.s
    partners = {each.steering.variant: each for each in (far.leader, far.second) if each}
    guides = []
    for guide in filter(None, (near.leader, near.second)):
        partner = partners.get(guide.steering.variant)
        between = partner and _interpolated(guide, partner, step / (far.fits.s - near.fits.s))
        if not (adapted := between or refit(guide)):
            return
        guides.append(adapted)
    behind = [_moved(each, step) for each in near.phases[len(guides) :]]
    fits.fitted, fits.lenders = guides + behind, [near.fits, far.fits]
    findings.lead_with(guides[0], guides[-1])
    stages = [each.best for each in (near, far) if each.best]
    tau = max(stage.lag_time for stage in stages) / findings.settings.lag_in_taus
    findings.timing = Timing(tau, min(stage.dt for stage in stages))
    findings.enough_clones = max(
        each.best.n_clones / spare_clones(each.evidence, each.room, 1, findings.settings)
        for each in (near, far)
        if each.best and each.evidence
    )
