"""The values that a search reports. After a failed check their errors cover all that was seen."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld.estimation.evidence import Measured, PhaseEstimate, Reading
from ssepld.estimation.findings import Findings
from ssepld.estimation.phases import pilots_estimate
from ssepld.models.base import Floats
from ssepld.models.functions.on_rows import probe_states

_UNKNOWN = Measured(math.nan, math.nan)


def _covering(own: Measured, others: Iterable[Measured], least: float) -> Measured:
    error = np.fmax(own.error, least)
    for other in others:
        error = np.fmax(error, abs(other.value - own.value) + other.error)
    return Measured(own.value, error)


def _phases_in_doubt(findings: Findings, answer: PhaseEstimate) -> list[PhaseEstimate]:
    fits, others = findings.fits, findings.others
    if findings.leader and fits.is_absorbed(findings.leader):
        seen = [phase.seen for phase in others]
    elif others or findings.leader:
        seen = [phase.seen for phase in others if findings.standing(phase) in ("ahead", "tied")]
    else:
        seen = [pilots_estimate(fitted) for fitted in fits.found]
    seen += findings.timing.lingering if findings.timing else ()
    floor = fits.floor()
    if floor and (floor.psi.value > answer.psi.value or findings.is_tied(floor, answer)):
        seen.append(floor)
    return seen


def _psi_and_rate(findings: Findings) -> dict[str, Measured]:
    if findings.runaway:
        return {"psi": Measured(findings.runaway.psi, math.nan), "mean_rate": _UNKNOWN}
    if (answer := findings.current) is None:
        return {"psi": _UNKNOWN, "mean_rate": _UNKNOWN}
    psi, rate, verdict = answer.psi, answer.rate, findings.verdict
    if verdict.fault and not verdict.of_observable:
        seen = _phases_in_doubt(findings, answer)
        rough = 0.0 if verdict.imprecise else findings.settings.rough
        psi = _covering(psi, (each.psi for each in seen), rough * abs(psi.value))
        rate = _covering(rate, (each.rate for each in seen), rough * abs(rate.value))
    return {"psi": psi, "mean_rate": rate}


def _with(reading: Reading, more_error: Floats | float) -> Measured:
    return Measured(reading.value, np.hypot(reading.error, more_error))


def _in_each_phase(findings: Findings, name: str) -> list[NDArray[Any]]:
    """Give an observable's values in a sample of each fit's states."""
    return [findings.goal.observables[name].measure(each.sample) for each in findings.fits.found]


def _size(findings: Findings, name: str) -> float:
    """Guess an observable's value in a rare state. Its mean is no guide: that may be nearly 0."""
    at_first = findings.goal.observables[name].measure(probe_states(findings.fits.model))
    return (
        max(float(abs(each).max()) for each in (at_first, *_in_each_phase(findings, name))) or 1.0
    )


def _averages(findings: Findings) -> dict[str, Measured]:
    """Give them with the errors that hold if every check passes. See `Findings._measured`."""
    if findings.runaway or not (stage := findings.best) or not (averages := stage.averages):
        return {}
    # The length of a visit to another phase is exponential, so its mean square is twice as large.
    visits = 2 * findings.unseen_rate * findings.longest_visit**2
    covariance = _with(averages.covariance, averages.rounding)
    variance = max(0.0, covariance.value[0, 0]), math.hypot(covariance.error[0, 0], visits)
    found = {"variance_rate": Measured(*variance)}
    if np.size(averages.counters.value):
        found["counter_rate"] = _with(averages.counters, findings.unseen_rate)
        error = np.hypot(covariance.error, findings.unseen_rate)
        found["counter_covariance"] = Measured(covariance.value[1:, 1:], error[1:, 1:])
    for name, reading in averages.observed.items():
        # A state that no clone was seen in may still be this common.
        share = findings.settings.unseen_events / averages.n_states * (not findings.fits.frozen)
        found[f"{name}_ave"] = _with(reading, share * _size(findings, name))
    return found


def _unknown_averages(findings: Findings) -> dict[str, Measured]:
    k, probe = len(findings.counters), probe_states(findings.fits.model)[:1]
    shapes: dict[str, tuple[int, ...]] = {"variance_rate": ()}
    shapes |= {"counter_rate": (k,), "counter_covariance": (k, k)} if k else {}
    for name, observable in findings.goal.observables.items():
        shapes[f"{name}_ave"] = observable.measure(probe).shape[1:]
    return {name: Measured(*np.full((2, *shape), np.nan)) for name, shape in shapes.items()}


def _widened(findings: Findings, averages: dict[str, Measured]) -> dict[str, Measured]:
    """Allow for a failed check. With the phase in doubt, a variance may be anything."""
    settings, verdict, answer = findings.settings, findings.verdict, findings.current
    assert answer is not None
    if _phases_in_doubt(findings, answer):
        averages = {name: each for name, each in averages.items() if name.endswith("_ave")}
    elif verdict.imprecise:
        return averages
    for name, own in averages.items():
        seen, size = [], abs(own.value)
        if (observed := name.removesuffix("_ave")) != name:
            seen = [Measured(each.mean(axis=0), 0.0) for each in _in_each_phase(findings, observed)]
            size = size.max()  # a profile's peak may belong somewhere else
        elif verdict.of_observable:
            continue
        rough = settings.rough if name == "counter_rate" else settings.rough_average
        averages[name] = _covering(own, seen, rough * size)
    return averages


def answer_of(findings: Findings) -> dict[str, Measured]:
    """Give every quantity by its name in a dataset. What is not known is NaN."""
    averages = _averages(findings)
    if averages and findings.verdict.fault:
        averages = _widened(findings, averages)
    return _psi_and_rate(findings) | _unknown_averages(findings) | averages
