"""Hold the evidence of a stage against the tolerance, and say what to grow."""

from __future__ import annotations

from dataclasses import dataclass

from ssepld.estimation.evidence import Evidence
from ssepld.estimation.settings import SearchSettings

TOO_SHORT = "the runs are too short for the process to relax"


@dataclass(frozen=True)
class Verdict:
    """What is still wrong with a stage, and by what factors to grow it."""

    fault: str = ""
    clones: float = 1.0
    lag: int = 1
    runs: float = 1.0
    steps: int = 1
    #: Whether selecting more often might do instead of more clones.
    uneven: bool = False
    #: Whether only precision is lacking, so that a looser tolerance would be honest.
    imprecise: bool = False
    #: Advice for a fault that this search cannot mend, so that it stops.
    hopeless: str = ""
    #: Whether the fault is only of an observable, so that ψ and the mean rate stand.
    of_observable: bool = False


def excess_of(error: float, room: float) -> float:
    """Give the factor by which the work must grow for two errors to fit into ``room``."""
    return (2 * error / room) ** 2 if room else 1e6 * (error > 0)


def judge(
    evidence: Evidence, room: float, frozen: bool, rate_error: float, settings: SearchSettings
) -> Verdict:
    """Give the first fault found. Twice the whole ``rate_error`` must fit into ``room``."""
    psi, rate = evidence.psi, evidence.rate
    target = room / 2
    if evidence.n_pairs < settings.telling_pairs:
        return Verdict("there were too few runs for an error bar", runs=settings.fewest_pairs)
    if rate.mean.error == 0 and rate.value == 0 and not frozen:
        return Verdict("no run saw the observable change", clones=settings.blind_growth)
    excess = excess_of(rate_error, room)
    wanted = max(1.0, excess * evidence.n_pairs / settings.fewest_pairs)
    if evidence.merging > settings.most_merging:
        growth = max(
            2 * evidence.merging / settings.most_merging, min(wanted, settings.runs_before_clones)
        )
        return Verdict("the clones share too few ancestors", clones=growth)
    if (
        evidence.skewness > settings.most_skewness
        and evidence.largest_excess > settings.largest_excess
    ):
        growth = max(2 * (evidence.skewness / settings.most_skewness) ** 2, wanted)
        return Verdict("a few rare clones earn much of the weight", clones=growth, uneven=True)
    # ψ has no tolerance of its own. A shift is harmless if a single event could cause it.
    psi_room = 1 / evidence.exposure + 1e-12 * abs(psi.value)
    psi_room += abs(psi.step_bias.value)  # which differs between the guides, and is counted
    if rate.step_bias.exceeds(settings.bias_share * target, settings.bias_errors):
        steps = 4 if abs(rate.step_bias.value) > settings.far_too_coarse * target else 2
        return Verdict("the answer still depends on the step of time", steps=steps, imprecise=True)
    if rate.lag_bias.exceeds(settings.bias_share * target, settings.lag_errors):
        return Verdict(TOO_SHORT, lag=4 if abs(rate.lag_bias.value) > target else 2)
    if rate.drift.exceeds(settings.drift_share * target, settings.drift_errors):
        return Verdict("the mean rate has not settled", lag=2)
    if psi.drift.exceeds(psi_room, settings.drift_errors):
        return Verdict("psi has not settled", lag=2)
    if psi.between_guides.exceeds(psi_room, settings.guide_errors) or rate.between_guides.exceeds(
        settings.drift_share * target, settings.guide_errors
    ):
        return Verdict(
            "two independent guides give different answers", clones=settings.blind_growth
        )
    if rate.bias.exceeds(settings.bias_share * target, settings.bias_errors):
        growth = max(3 * abs(rate.bias.value) / max(target, 1e-300), wanted)
        return Verdict("the answer still depends on the population", clones=growth, imprecise=True)
    if excess > 1 or evidence.n_pairs < settings.fewest_pairs:
        fault = "the error is above the tolerance" if excess > 1 else "there were too few runs"
        if wanted > settings.runs_before_clones:
            return Verdict(fault, clones=wanted, imprecise=True)
        runs = max(settings.run_margin * excess, settings.fewest_pairs / evidence.n_pairs)
        return Verdict(fault, runs=runs, imprecise=True)
    return Verdict()


def spare_clones(evidence: Evidence, room: float, longer: int, settings: SearchSettings) -> float:
    """Give the factor by which a population can shrink if its runs become so much longer."""
    target = room / 2
    if not target > 0 or evidence.skewness > settings.most_skewness:
        return 1.0
    noise = (
        (evidence.rate.mean.error / target) ** 2 * evidence.n_pairs / settings.fewest_pairs / longer
    )
    needed = settings.clone_margin * max(noise, longer * evidence.merging / settings.most_merging)
    return max(1.0, 1 / max(needed, 1e-9))
