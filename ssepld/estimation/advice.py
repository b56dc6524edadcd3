"""Tell the user what a search saw, and what would help."""

from __future__ import annotations

import numpy as np

from ssepld.estimation.search import Search

#: Beyond this many seconds a guess at the time needed is no use to anyone.
_A_DAY = 86_400


def why_not_converged(bias: str, search: Search, max_time: float) -> str:
    """``max_time`` is what the user allowed, of which this search may have had only a part."""
    findings = search.findings
    if findings.runaway:
        return f"There is no estimate at {bias}. {findings.runaway}"
    needed = max(2 * max_time, search.seconds_needed())
    verdict, rate = findings.verdict, findings.current and findings.current.rate
    remedy, looser = f"Raise max_time to about {float(f'{needed:.1g}'):g} s", ", or"
    if not needed < max(_A_DAY, 10 * max_time):
        remedy = "At this pace it would take more than a day: use a cluster or a smaller model"
        looser = ", or raise"
    if verdict.imprecise and rate and 2 * rate.error > findings.room:
        if (
            wanted := 2.4 * rate.error * findings.goal.rtol
        ) < findings.room and not findings.goal.atol:
            remedy += f"{looser} rtol to about {wanted / findings.room:.2g}"
        else:
            remedy += f", or give atol={2.4 * rate.error:.2g}"
    when = "" if verdict.hopeless else f" in {max_time:g} s"
    return (
        f"The estimate at {bias} did not converge{when}: {verdict.fault}. "
        f"{verdict.hopeless or remedy}."
    )


def absorbing_note(search: Search) -> str:
    """Say that the model has an absorbing state, or give '' if none was seen."""
    fits = search.findings.fits
    if not fits.found or (row := fits.absorbing_state()) is None:
        return ""
    state = np.array2string(fits.model.configurations(row[None])[0], 10**6, threshold=32)
    return (
        f"The model has an absorbing state, {state}, which it can reach and never leave. At long "
        "times that state is the answer wherever it grows faster than the active phase."
    )
