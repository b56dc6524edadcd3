"""Tell the user what a search saw, and what would help."""

from __future__ import annotations

import numpy as np

from ssepld.estimation.search import Search

#: Beyond this many seconds a guess at the time needed is no use to anyone.
_A_DAY = 86_400


def why_not_converged(bias: str, search: Search) -> str:
    findings = search.findings
    if findings.runaway:
        return f"There is no estimate at {bias}. {findings.runaway}"
    needed = search.seconds_needed()
    verdict, answer = findings.verdict, findings.answer
    remedy = f"Raise max_time to about {float(f'{needed:.1g}'):g} s"
    looser = ", or rtol to about"
    if not needed < max(_A_DAY, 10 * search.max_time):
        remedy = "At this pace it would take more than a day: use a cluster or a smaller model"
        looser = ", or raise rtol to about"
    if (
        verdict.imprecise
        and answer
        and 2 * answer.rate.error > findings.rtol * abs(answer.rate.value)
    ):
        if 2 * answer.rate.error < 0.8 * abs(answer.rate.value):
            remedy += f"{looser} {2.4 * answer.rate.error / abs(answer.rate.value):.2g}"
        else:
            remedy += " (though a mean of exactly 0 meets no relative tolerance)"
    when = "" if verdict.hopeless else f" in {search.max_time:g} s"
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
