"""Where a biased network may settle, and whether it runs away instead.

The peaks of the mean field are sought from low counts, high counts and each species alone, and
again in each part of the network that is left once some species have died out.

Counts have no cap, so there are two ways to have no long-time answer. Staying at ever larger counts
may pay ever more, as for a gene whose rare, long-lived mRNA each earn more than they cost. Or the
tilted process may drift off by itself. No population of clones can be trusted to show either: a
guide holds it in some phase, with even weights, and the barrier may be high. So both are looked for
here, among the rates themselves.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssepld.compiled.blas import one_thread
from ssepld.errors import InputError
from ssepld.models.base import Floats, Rows, Runaway
from ssepld.models.reactions.features.mean_field import LARGEST, MeanField, Point
from ssepld.models.reactions.kernels.network import Network
from ssepld.models.reactions.kernels.walks import approach

#: A count that stands for "very many": far above what can be simulated, and far below `LARGEST`.
_FAR = 1e7
#: Species that are each tried alone, at a high count and at none.
_TRIED_ALONE = 12
#: Further climbs, from counts spread over this many decades around the first peak.
_SCATTERED, _DECADES = 6, 3.0
#: Remnants of the network that are looked into, the emptiest first.
_REMNANTS = 4
#: Two sets of counts are alike if their square roots differ by less. √n has a deviation of ½.
_ALIKE = 1.0
#: The mean field's ψ is off by about the rate of relaxation. We allow so many, and this share.
_DOUBT_IN_RATES, _DOUBT_SHARE = 10.0, 0.1
#: The steepest slope of a phase. A steeper one forbids a channel so firmly that no fit reopens it.
_STEEPEST = 10.0
#: L grows without bound if it goes as at least this power of the counts. At a threshold it is ½.
_LEAST_POWER = 0.2
#: A sum of rates is lost in rounding below this share of its terms.
_ROUNDING = 1e-11
#: The mean field can fail where no run goes: in a user's function, or by overflow.
_FAILURES = InputError, np.linalg.LinAlgError, OverflowError


class Phase(NamedTuple):
    """A place where the biased process may stay. Arrays have an entry for every species."""

    #: Names it in messages.
    origin: str
    #: One row: a state there that the process can reach.
    state: Rows
    slopes: Floats
    growth: float
    relaxation_time: float


class Outlook(NamedTuple):
    """The phases at one bias, the best first, and the reason why there is no answer, if any."""

    phases: list[Phase]
    runaway: Runaway | None

    @property
    def contenders(self) -> int:
        """The number of phases up to the last that the mean field's error might put first."""
        times = [phase.relaxation_time for phase in self.phases if phase.relaxation_time]
        best = self.phases[0].growth if self.phases else 0.0
        doubt = _DOUBT_IN_RATES / min(times, default=math.inf) + _DOUBT_SHARE * abs(best)
        return sum(phase.growth >= best - doubt for phase in self.phases)


def _alike(a: Floats, b: Floats, within: float = _ALIKE) -> bool:
    return bool((np.abs(np.sqrt(a) - np.sqrt(b)) < within).all())


def emptied(network: Network) -> Rows:
    """Give reachable states with as little as possible of all species, and of each alone."""
    n, tried = len(network.species), network.active[:_TRIED_ALONE]
    targets = [np.zeros(n), *(np.where(np.arange(n) == i, 0.0, np.nan) for i in tried)]
    return np.concatenate([approach(network, network.initial, each) for each in targets])


@one_thread()
@np.errstate(all="ignore")
def _settled(field: MeanField) -> Floats:
    """Give the counts to which the rate equations lead, or zeros if they run away."""
    settled = 0.0 * field.first
    with contextlib.suppress(*_FAILURES):
        for at, _ in field.flow(field.first + 0.5):
            settled = at.x
    return settled if settled.sum() < LARGEST else 0.0 * field.first


def usual_molecules(network: Network) -> float:
    """Give the number of molecules that matter, at the start or where the rate equations lead."""
    field = MeanField(network, 0.0, network.initial)
    return float(np.round(max(field.first.sum(), _settled(field).sum())))


def usual_counts(network: Network) -> Floats:
    """Give each species' count where the rate equations lead, and at least 1."""
    field, counts = MeanField(network, 0.0, network.initial), network.initial[0].astype(float)
    counts[field.species] = _settled(field)
    return np.maximum(counts, 1.0)


def _remnants(network: Network, emptiest: Rows) -> list[Rows]:
    """Give states from which some channels never fire again, one for each set of such channels."""
    found = {network.live.tobytes(): network.initial}
    for row in emptiest:
        found.setdefault(network.able_to_fire(row).tobytes(), row[None])
    return list(found.values())[1 : 1 + _REMNANTS]


def _far_counts(field: MeanField, usual: Floats) -> Iterator[Floats]:
    yield usual + _FAR
    if len(usual) > 1 and not field.network.is_first_order:
        yield from usual + _FAR * np.eye(len(usual))[:_TRIED_ALONE]


def _peaks(field: MeanField) -> Iterator[Point]:
    """For first-order reactions L is concave, and has one peak."""
    with contextlib.suppress(*_FAILURES):
        yield (first := field.climb(field.first + 0.5))
        if field.network.is_first_order or not len(first.x):
            return
        usual = np.clip(first.x, 0.5, _FAR)
        decades = np.random.default_rng(0).uniform(-0.5, 0.5, (_SCATTERED, len(usual))) * _DECADES
        for x in (0 * usual + 0.1, *_far_counts(field, usual), *usual * 10**decades):
            with contextlib.suppress(*_FAILURES):
                yield field.climb(x)


def _escapes(field: MeanField) -> Iterator[Point]:
    """Give far points that the tilted process passes on its way out, with no guide."""
    usual = field.first + 0.5
    for x in (usual, *_far_counts(field, usual)) if len(usual) else ():
        with contextlib.suppress(*_FAILURES):
            if (x := field.conserving(x)).max(initial=0) > _FAR / 2 and not field.can_reach(x):
                continue
            *_, (at, drift) = field.flow(x)
            if at.x.max() > LARGEST:
                # A species that is fed by a dwindling one has only overshot.
                steady = drift >= -1e-3 * at.steered @ np.abs(field.change)
                if steady[at.x > math.sqrt(_FAR)].all():
                    yield at


def _is_at_infinity(field: MeanField, peak: Point) -> bool:
    """Say whether a climb has ended only because the counts were vast, or L was level."""
    if peak.x.max(initial=0) < _FAR / 2:
        return False
    further = field.at(field.conserving(np.where(peak.x > math.sqrt(_FAR), 2, 1) * peak.x))
    is_level = further.growth >= peak.growth - _ROUNDING * peak.steered.sum()
    return peak.x.max() > LARGEST or (is_level and further.x.max() > 1.5 * peak.x.max())


def _grows_without_bound(far: Point) -> bool:
    trend = far.gradient[far.x > math.sqrt(_FAR)].sum()
    noise = _ROUNDING * np.abs(far.steered - far.rates).sum()
    return far.x.max() > LARGEST and far.growth > noise and trend > _LEAST_POWER * far.growth


def _is_sure(field: MeanField, far: Point) -> bool:
    """The mean field is exact if the scarce species enter the channels that count linearly."""
    scarce, network = field.species[far.x < math.sqrt(_FAR)], field.network
    needs, reads = (each[field.channels][:, scarce] for each in (network.needs, network.reads))
    doubtful = np.where(field.by_function, reads.any(axis=1), needs.sum(axis=1) > 1)
    return (far.steered + far.rates)[doubtful].sum() < 0.01 * far.growth


def _runaway(field: MeanField, far: Point, s: float, by_itself: bool) -> Runaway:
    vast = field.species[far.x > math.sqrt(far.x.max())]
    names = ", ".join(field.network.species[i] for i in vast[:6])
    if by_itself:
        cause = f"the process can explode or drift off, with {names} growing without bound"
        remedy = "Add a reaction that limits them, or use run for a finite time"
    else:
        cause = f"the bias drives {names} to ever larger counts"
        remedy = "Use a weaker bias, or run for a finite time"
    if not _grows_without_bound(far):
        return Runaway(f"there is no stationary state: {cause}", remedy)
    if _is_sure(field, far):
        return Runaway(f"psi is infinite: {cause}", remedy, math.inf)
    return Runaway(f"psi seems to be infinite: {cause}", remedy)


def phase_at(field: MeanField, origin: str, at: Point, state: Rows) -> Phase:
    """Describe a point of the mean field. A species that has gone for good needs no slope."""
    network, slopes = field.network, np.zeros(len(field.network.species))
    slopes[field.species] = np.clip(at.slopes, -_STEEPEST, _STEEPEST)
    slopes *= network.change[network.able_to_fire(state[0])].any(axis=0)
    return Phase(origin, state, slopes, at.growth, field.relaxation_time(at) if len(at.x) else 0.0)


def _reached(field: MeanField, peak: Point) -> Phase:
    network = field.network
    state = approach(network, field.origin, field.whole(peak.x))
    if not _alike(x := state[0, field.species].astype(float), peak.x, 4 * _ALIKE):
        peak = field.at(field.conserving(x + 0.1))
    return phase_at(field, f"the counts {network.show(state[0])}", peak, state)


@one_thread()
@np.errstate(all="ignore")
def outlook(network: Network, s: float, emptiest: Rows) -> Outlook:
    """Search the network and its remnants, of which `emptied` gives the states."""
    phases: list[Phase] = []
    beyond: list[tuple[float, Runaway]] = []
    for origin in (network.initial, *_remnants(network, emptiest)):
        field, seen = MeanField(network, s, origin), list[Floats]()
        beyond += [(far.growth, _runaway(field, far, s, True)) for far in _escapes(field)]
        for peak in _peaks(field):
            with contextlib.suppress(*_FAILURES):
                if _is_at_infinity(field, peak):
                    if field.can_reach(peak.x):
                        beyond.append((peak.growth, _runaway(field, peak, s, False)))
                        continue
                    peak = field.at(field.conserving(np.minimum(peak.x, field.first + 0.1)))
                if math.isfinite(peak.growth) and not any(_alike(peak.x, x) for x in seen):
                    seen.append(peak.x)
                    phases.append(_reached(field, peak))
    distinct: list[Phase] = []
    for phase in sorted(phases, key=lambda phase: -phase.growth):
        if not any(_is_same(network, phase, other) for other in distinct):
            distinct.append(phase)
    best = distinct[0].growth if distinct else -math.inf
    ahead = [(r.psi == math.inf, r) for growth, r in beyond if growth >= (best if s else 0.0)]
    return Outlook(distinct, max(ahead, key=lambda each: each[0], default=(0, None))[1])


def _is_same(network: Network, one: Phase, other: Phase) -> bool:
    same_channels = (
        network.able_to_fire(one.state[0]) == network.able_to_fire(other.state[0])
    ).all()
    return bool(same_channels) and _alike(*(each.state[0, network.active] for each in (one, other)))
