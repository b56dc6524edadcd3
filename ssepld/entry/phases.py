"""Say when a guide has held a run in one of two coexisting phases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ssepld import checks
from ssepld.cloning.problem import Problem, Record
from ssepld.errors import SsepldWarning
from ssepld.models.steerable import CoexistingPhase, FittedSteering

#: A phase that has fallen behind by this much in ln Z has under 5% of the weight.
_OUTGROWN = 3.0
#: Lines that spend this share of their time in a phase have found it.
_VISITED = 0.05


def _was_visited(phase: CoexistingPhase, record: Record) -> bool:
    if phase.observable not in record:
        return False
    values = record[phase.observable]
    return bool(
        _VISITED < np.mean(abs(values - phase.other) < abs(values - phase.own)) < 1 - _VISITED
    )


def missed_phase(problem: Problem, record: Record) -> CoexistingPhase | None:
    """Give a phase that matters at this ``t_obs``, if the run was not seen to visit both."""
    steering = problem.guide.steering if problem.guide else None
    phases = steering.coexisting if isinstance(steering, FittedSteering) else ()
    tied = (phase for phase in phases if phase.behind * problem.t_obs < _OUTGROWN)
    return next((phase for phase in tied if not _was_visited(phase, record)), None)


def warn_of_phases(problems: Sequence[Problem], records: Sequence[Record]) -> None:
    """Warn once if any run has missed such a phase."""
    for problem, record in zip(problems, records, strict=True):
        if phase := missed_phase(problem, record):
            what = phase.observable or "the mean over a configuration"
            checks.warn(
                f"At s={problem.s:g} two phases coexist, and the guide favours one: {what} is "
                f"{phase.own:.3g} in it, and {phase.other:.3g} in another of about the same psi. "
                "Averages and trajectories may show one phase alone. Run without a guide to see "
                "both, or change s or the model so that one of them wins.",
                SsepldWarning,
            )
            return
