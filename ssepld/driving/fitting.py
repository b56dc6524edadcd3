"""A driven process from the fitted guide, for a model that no solver can take."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Callable
from typing import Any

from ssepld.cloning.workers import Workers
from ssepld.driving.trial import follow, size_of_rate
from ssepld.entry.estimate import estimate
from ssepld.errors import ConvergenceWarning, InputError, SsepldWarning
from ssepld.guides.fit import Fit, automatic_guide
from ssepld.guides.fitted import Fitted
from ssepld.models.base import Model, Runaway, Steering
from ssepld.models.drivable import Freezing
from ssepld.models.driven.drive import FIT, Drive, Quality, absorbed, tallied
from ssepld.models.driven.kinds import driven_by
from ssepld.models.jumping import Jumping
from ssepld.theory import exact

#: The share of ``max_time`` that each trial may take, after the estimate has had the whole of it.
_TRIAL_SHARE = 0.15
#: The shares of the progress bar at which the estimate and the trial begin.
_ESTIMATE_FROM, _TRIAL_FROM = 0.1, 0.7
#: A fit's last states, which stand for its phase.
_LATEST = 1024


def _ensemble(model: Model, s: float, rough: Fitted, rtol: float, **how: Any) -> Quality:
    """Give ψ and the biased mean: from Bethe's equations, which give no h, or else by cloning."""
    try:
        known = exact(model, s=s, method="bethe", progress=False)
        return Quality(float(known.psi), 0.0, float(known.mean_rate), 0.0)
    except InputError:
        pass
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SsepldWarning)
        atol = rtol * size_of_rate(s, rough.psi, rough.rate)
        found = estimate(model, s=s, rtol=rtol, atol=atol, seed=0, **how)
    doubts = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    if math.isinf(psi := float(found.psi)):
        raise Runaway(f"At s={s:g} ψ is infinite, so no process is driven", "Weaken the bias", psi)
    for each in (each for each in caught if each.category is not ConvergenceWarning):
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    values = (float(found[name]) for name in ("psi", "psi_err", "mean_rate", "mean_rate_err"))
    faults = tuple(f"The biased ensemble is in doubt. {text.rstrip('.')}" for text in doubts)
    return Quality(*values, faults=faults)  # type: ignore[arg-type, misc]


def _drive(s: float, fitted: Fitted, ensemble: Quality) -> Drive:
    own = fitted.steering
    steering: Steering = own
    if isinstance(own.features, Freezing):
        steering = own.features.unfrozen(own.theta, own.jump_rate)
    starts, log_h = tallied(fitted.states[-_LATEST:]), own.features.log_h(own.theta)
    return Drive(s, FIT, log_h, steering, *starts, own.jump_rate, ensemble, own.relaxation_time)


def _coexistence(fitted: Fitted) -> tuple[str, ...]:
    return tuple(
        f"Two phases coexist, and it may show only one: "
        f"{phase.observable or 'the mean over a configuration'} is {phase.own:.3g} in that, and "
        f"{phase.other:.3g} in another of about the same ψ"
        for phase in fitted.steering.coexisting[:1]
        if not phase.behind
    )


def fitted_drive(
    model: Model,
    s: float,
    rtol: float,
    max_time: float,
    threads: int,
    report: Callable[[float], None],
) -> Drive:
    """Fit a guide and try it. If it is at fault, try the other family of features too."""

    def within(low: float, high: float) -> Callable[[float], None]:
        return lambda fraction: report(low + (high - low) * fraction)

    def tried(fitted: Fitted) -> Drive:
        draft, seconds = driven_by(model, _drive(s, fitted, ensemble)), _TRIAL_SHARE * max_time
        quality, visited = follow(draft, rtol, seconds, within(_TRIAL_FROM, 1.0), to_prove=True)
        states, chances = tallied(visited)
        mark = hashlib.blake2b(fitted.steering.theta.tobytes() + visited.tobytes(), digest_size=6)
        return dataclasses.replace(
            draft.drive, states=states, chances=chances, quality=quality, mark=mark.hexdigest()
        )

    if (first := automatic_guide(model, s, threads, lambda: report(0.0))) is None:
        raise InputError(f"{model.name} has no guide to fit, and needs none. Use method='auto'.")
    if isinstance(model, Jumping) and not model.escape_rates(first.states[-_LATEST:]).any():
        raise absorbed(s)
    how = {
        "max_time": max_time,
        "threads": threads,
        "progress": within(_ESTIMATE_FROM, _TRIAL_FROM),
    }
    ensemble = _ensemble(model, s, first, rtol / 2, **how)
    ensemble = ensemble._replace(faults=ensemble.faults + _coexistence(first))
    found = [tried(first)]
    if found[0].quality.faults and not ensemble.faults:
        with Workers(threads, lambda: report(0.0)) as workers:
            found += map(tried, Fit(model, s, variant=1).run(workers)[:1])
    return min(found, key=lambda drive: (len(drive.quality.faults), drive.quality.gap))
