"""``driven``: the process that makes the rare behaviour typical, as a model of its own."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.compiled.jit import working_time
from ssepld.driving.fitting import fitted_drive
from ssepld.driving.trial import follow
from ssepld.entry.execute import Executor
from ssepld.errors import ConvergenceWarning, InputError, SolverError, SsepldWarning
from ssepld.models.base import Model, require_model
from ssepld.models.capped import pressure_on, warn_of_pressure
from ssepld.models.driven.base import Driven
from ssepld.models.driven.drive import FIT, Drive, Tied, evenly_drawn
from ssepld.models.driven.kinds import driven_by
from ssepld.models.reducible import require_long_time_limit
from ssepld.models.steerable import Steerable
from ssepld.progress import Progress
from ssepld.theory.ideal import METHODS, ideal_drive, one_bias

#: The share of ``max_time`` that a solver may take, if a fit is still to follow.
_SOLVER_SHARE = 0.25
#: A solver whose h has an error is tried for these rough seconds, and held to this share of rtol.
_GLANCE_SECONDS, _EXACT_SHARE = 1.0, 0.1
#: Stationary states in which a cap is looked for.
_PRESSED = 1024


def _solved(
    model: Model, s: float, method: str, rtol: float, seconds: float, tick: Callable[[], None]
) -> Drive:
    drive = ideal_drive(model, s, method, seconds, tick)
    if math.isnan(drive.quality.own_mean_rate):
        asked = _EXACT_SHARE * rtol, _GLANCE_SECONDS, lambda fraction: tick()
        trial = follow(driven_by(model, drive), *asked, to_prove=False)
        drive = dataclasses.replace(drive, quality=trial.quality)
    rows = drive.states[evenly_drawn(drive.chances, _PRESSED)]
    warn_of_pressure([(s, pressure_on(model, rows, np.full(_PRESSED, 1 / _PRESSED)))])
    return drive


def _drive(
    model: Model, s: float, method: str, rtol: float, max_time: float, threads: int, bar: Progress
) -> Drive:
    """Ask the solvers, and then the fit. A solver's progress is the share of time that has gone."""
    began, spent, furthest, refusal = working_time(), 0.0, 0.0, ""

    def solving() -> None:
        nonlocal spent
        bar(spent := min((working_time() - began) / max_time, share))

    def fitting(fraction: float) -> None:
        nonlocal furthest
        furthest = max(furthest, fraction)
        bar(spent + (1 - spent) * furthest)

    share = _SOLVER_SHARE if method == "auto" else 1.0
    try:
        if method != FIT:
            return _solved(model, s, method, rtol, share * max_time, solving)
    except SolverError as error:
        if method != "auto" or isinstance(error, Tied):
            raise
        refusal = str(error)
    drive = fitted_drive(model, s, rtol, max_time, threads, fitting)
    return dataclasses.replace(drive, refusal=refusal)


def _warn(model: Driven) -> None:
    if model.drive.note:
        checks.warn(f"At s={model.s:g}, {model.drive.note}.", SsepldWarning)
    if faults := model.quality.faults:
        checks.warn(
            f"The process driven at s={model.s:g} is not reliable. {'. '.join(faults)}. See its "
            "quality. For biased averages and trajectories use estimate or run on the original, "
            "whose weights make up for any guide.",
            ConvergenceWarning,
        )


@checks.known_keywords
def driven(
    model: Model,
    lam: Any = None,
    *,
    s: Any = None,
    method: str = "auto",
    rtol: float = 0.02,
    max_time: float = 120,
    threads: int | None = None,
    progress: bool | Callable[[float], None] = True,
) -> Any:
    """Give the process without a bias whose typical paths are those that the bias selects.

    A jump from C to C′, which had the rate w and adds a to *A*, gets the rate w·e^(−sa)·h(C′)/h(C).
    A diffusion gains the drift σσᵀ(∇ln h − s·c). Here h is the top eigenvector of the tilted
    generator, if a solver can give it. Otherwise it is the fitted guide, and the process is then
    run and held against :func:`estimate`, with a warning if it falls short.

    The result starts in its own stationary state, which is p_ave, and not where the original does.
    So ``run(result, s=0)`` gives the biased mean of the long-time limit at any ``t_obs``. A fitted
    process does so only within ``rtol``, and starts from a sample of its states, whose error a
    short run keeps. The result has the original's *A* and observables. If it is exact, a further
    bias s′ gives ψ(s + s′) − ψ(s).

    Parameters
    ----------
    model
        Any model but a :class:`Simulator`, which shows no rates to change.
    lam, s
        One value of the bias, as one of the two.
    method
        ``"diagonalisation"``, ``"mps"``, ``"truncation"``, ``"riccati"`` or ``"grid"``, as for
        :func:`exact`; ``"fit"``; or ``"auto"``, which fits only if no solver succeeds.
    rtol
        How far a fitted process's mean rate may be from the biased one, without a warning.
    max_time
        Rough seconds for matrix product states, and again for checking a fitted process. Under
        ``"auto"`` the states get a quarter of it.
    threads, progress
        As for :func:`run`.

    Returns
    -------
    model
        For a chain it is a :class:`MarkovChain` with ``rates``, or a :class:`DiscreteChain` with
        ``probabilities``. A lattice or a network has ``jumps(configuration)``, and a diffusion
        ``force(x)``. All have ``original``, ``s``, ``method``, ``is_exact`` and ``quality``. That
        holds the biased ``psi`` and ``mean_rate``, the process's ``own_mean_rate``, the
        variational ``gap`` ψ − ⟨E⟩, an ``_err`` for each, and its ``faults``.

    Raises
    ------
    InputError
        If ψ is infinite, or the model is reducible, or the biased process is absorbed.
    SolverError
        If the ``method`` that was named fails, or two phases are too close to a tie to solve.

    Examples
    --------
    A two-state chain that is biased towards state 1 enters it sooner, and leaves it later:

    >>> import ssepld
    >>> chain = ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1])
    >>> driven(chain, s=-4).rates.round(6)
    array([[0., 3.],
           [1., 0.]])
    """
    bias = one_bias(require_model(model), lam, s)
    method = checks.choice("method", method, ["auto", *METHODS, FIT])
    rtol, max_time = checks.positive("rtol", rtol), checks.positive("max_time", max_time)
    if rtol >= 1:
        raise InputError(f"rtol={rtol:g} is not a fraction below 1. For 2%, give rtol=0.02.")
    executor, bar = Executor(threads, None), Progress(progress, "Driving")
    if isinstance(model, Driven) and model.is_exact:
        bias, model = model.s + bias, model.original
    if not isinstance(model, Steerable):
        raise InputError(
            f"model={model.name} cannot be driven, since it offers no rates or drift that a guide "
            "could change. Write it as a chain, a lattice, a network or a diffusion, or see its "
            "biased trajectories with ssepld.run and frame_dt. Of a driven model, use the original."
        )
    require_long_time_limit(model)
    model.dynamics(model.dynamics_names[0], bias)  # refuses too strong a bias
    with executor.working(None), bar:
        drive = _drive(model, bias, method, rtol, max_time, executor.threads, bar)
    _warn(result := driven_by(model, drive))
    return result
