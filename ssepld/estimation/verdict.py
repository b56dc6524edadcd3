"""Hold the evidence of a stage against the tolerance, and say what to grow."""

from __future__ import annotations

from dataclasses import dataclass

from ssepld.estimation.evidence import Evidence

#: With fewer pairs, the error bar is itself too uncertain to publish.
FEWEST_PAIRS = 16
#: Above this chance of two clones merging within a lag, the 1/n law begins to fail.
MOST_MERGING = 0.04
#: The law also needs the growth of a population to be nearly Gaussian. Skewness beyond this, which
#: falls as 1/√n, is a fault once a single event has been worth this many clones.
_MOST_SKEWNESS, _MOST_WINDFALL = 1.0, 10.0
#: Standard errors at which a sign counts as a fault. Below that it still widens the error bar. A
#: false alarm costs a new stage, and the more signs of one kind there are, the likelier it is.
_BIAS_ERRORS, _LAG_ERRORS, _DRIFT_ERRORS, _DISCORD_ERRORS = 2.5, 3.0, 3.5, 4.0
#: Shares of the target error that a bias, and a drift, may have however significant they are.
_BIAS_SHARE, _DRIFT_SHARE = 1 / 2, 1 / 3
#: Growth of the population when nothing says how much is needed.
BLIND_GROWTH = 8.0
#: When more than this many times the fewest runs are needed, a larger population costs no more,
#: and also has less bias.
_RUNS_BEFORE_CLONES = 3.0
#: More than the estimated need, so that one more batch usually does.
_MARGIN = 1.15
#: The same for a population that is cut down, where a second try would cost a whole stage.
_ROOM = 1.5

TOO_SHORT = "the runs are too short for the process to relax"


@dataclass(frozen=True)
class Verdict:
    """What is still wrong with a stage, and by what factors to grow it."""

    fault: str = ""
    clones: float = 1.0
    lag: int = 1
    runs: float = 1.0
    #: Whether selecting more often might do instead of more clones.
    uneven: bool = False
    #: Whether only precision is lacking, so that a looser tolerance would be honest.
    imprecise: bool = False
    #: Advice for a fault that this search cannot mend, so that it stops.
    hopeless: str = ""


def judge(evidence: Evidence, rtol: float, frozen: bool, rate_error: float) -> Verdict:
    """Give the first fault found. ``rate_error`` is the whole error that would be reported."""
    psi, rate = evidence.psi, evidence.rate
    target = rtol * abs(rate.value) / 2
    if evidence.n_pairs < 4:
        return Verdict("there were too few runs for an error bar", runs=FEWEST_PAIRS)
    if rate.mean.error == 0 and rate.value == 0 and not frozen:
        return Verdict("no run saw the observable change", clones=BLIND_GROWTH)
    excess = (rate_error / target) ** 2 if target else 1e6 * (rate_error > 0)
    wanted = max(1.0, excess * evidence.n_pairs / FEWEST_PAIRS)
    if evidence.merging > MOST_MERGING:
        growth = max(2 * evidence.merging / MOST_MERGING, min(wanted, _RUNS_BEFORE_CLONES))
        return Verdict("the clones share too few ancestors", clones=growth)
    if evidence.skewness > _MOST_SKEWNESS and evidence.windfall > _MOST_WINDFALL:
        growth = max(2 * (evidence.skewness / _MOST_SKEWNESS) ** 2, wanted)
        return Verdict("a few rare clones earn much of the weight", clones=growth, uneven=True)
    # ψ has no tolerance of its own. A shift is harmless if a single event could cause it.
    psi_room = 1 / evidence.exposure + 1e-12 * abs(psi.value)
    if rate.lag_bias.exceeds(_BIAS_SHARE * target, _LAG_ERRORS):
        return Verdict(TOO_SHORT, lag=4 if abs(rate.lag_bias.value) > target else 2)
    if rate.drift.exceeds(_DRIFT_SHARE * target, _DRIFT_ERRORS):
        return Verdict("the mean rate has not settled", lag=2)
    if psi.drift.exceeds(psi_room, _DRIFT_ERRORS):
        return Verdict("psi has not settled", lag=2)
    if psi.discord.exceeds(psi_room, _DISCORD_ERRORS) or rate.discord.exceeds(
        _DRIFT_SHARE * target, _DISCORD_ERRORS
    ):
        return Verdict("two independent guides give different answers", clones=BLIND_GROWTH)
    if rate.bias.exceeds(_BIAS_SHARE * target, _BIAS_ERRORS):
        growth = max(3 * abs(rate.bias.value) / max(target, 1e-300), wanted)
        return Verdict("the answer still depends on the population", clones=growth, imprecise=True)
    if excess > 1 or evidence.n_pairs < FEWEST_PAIRS:
        fault = "the error is above the tolerance" if excess > 1 else "there were too few runs"
        if wanted > _RUNS_BEFORE_CLONES:
            return Verdict(fault, clones=wanted, imprecise=True)
        runs = max(_MARGIN * excess, FEWEST_PAIRS / evidence.n_pairs)
        return Verdict(fault, runs=runs, imprecise=True)
    return Verdict()


def spare_clones(evidence: Evidence, rtol: float, longer: int) -> float:
    """Give the factor by which a population can shrink if its runs become so much longer."""
    target = rtol * abs(evidence.rate.value) / 2
    if not target > 0 or evidence.skewness > _MOST_SKEWNESS:
        return 1.0
    noise = (evidence.rate.mean.error / target) ** 2 * evidence.n_pairs / FEWEST_PAIRS / longer
    needed = _ROOM * max(noise, longer * evidence.merging / MOST_MERGING)
    return min(float(longer), max(1.0, 1 / max(needed, 1e-9)))
