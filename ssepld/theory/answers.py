"""`exact`: check its arguments, ask a solver for each bias in turn, and label what it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.compiled.interrupts import interruptible
from ssepld.errors import InputError, Interrupted, SolverError
from ssepld.models.base import Model, require_model
from ssepld.models.biases import asks_for_counters, read_biases
from ssepld.progress import Progress
from ssepld.theory.labels import Bias
from ssepld.theory.methods import choose_method, solver_class
from ssepld.theory.solver import Question, Row


def _wants_profiles(observe: Any, finite_time: bool) -> bool:
    names = observe if isinstance(observe, list | tuple) else [] if observe is None else [observe]
    if any(not isinstance(name, str) or name != "occupancy" for name in names):
        raise InputError(
            f"observe={observe!r} is not a profile. Give observe='occupancy', or use "
            "ssepld.theory.exact_distributions for any other observable."
        )
    if names and finite_time:
        raise InputError("observe= gives the profiles of the long-time limit. Leave out t_obs.")
    return bool(names)


def read_question(t_obs: Any, rtol: Any, observe: Any, max_time: Any) -> Question:
    """Check what `exact` is asked, apart from the bias."""
    times = None if t_obs is None else checks.each("t_obs", t_obs, checks.positive)
    rtol, max_time = checks.positive("rtol", rtol), checks.positive("max_time", max_time)
    if rtol >= 1:
        raise InputError(f"rtol={rtol:g} is not a fraction below 1. For six digits, give 1e-6.")
    return Question(times, rtol, _wants_profiles(observe, times is not None), max_time)


def _dataset(
    bias: Bias, t_obs: Any, question: Question, method: str, rows: list[Row]
) -> xr.Dataset:
    """Label the rows, which belong to the first biases."""
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    coords: dict[str, Any] = {} if question.times is None else {"t_obs": question.times}
    if question.profiles:
        coords["site"] = np.arange(columns["occupancy_ave"].shape[1])
    variables = {name: ((bias.name, *coords)[: x.ndim], x) for name, x in columns.items()}
    dataset = bias.first(len(rows)).dataset("exact", variables, coords, method=method)
    return dataset if t_obs is None or checks.is_sequence(t_obs) else dataset.squeeze("t_obs")


def exact(
    model: Model,
    lam: Any = None,
    *,
    s: Any = None,
    t_obs: Any = None,
    method: str = "auto",
    rtol: float = 1e-6,
    observe: Any = None,
    max_time: float = 300,
    progress: bool | Callable[[float], None] = True,
) -> xr.Dataset:
    """Give the exact large-deviation function of a model, and its first two derivatives.

    With Z = ⟨e^(−sA)⟩ over trajectories of length t, ψ = ln Z/t. As t → ∞ it becomes the top
    eigenvalue of the tilted generator. Under the bias, *A* has the mean −ψ′ and the variance ψ″
    per unit time.

    Parameters
    ----------
    model
        The SSEP of any size, a lattice model with short-ranged moves on a chain or a ring, any
        model that can list its states, a reaction network, or a small or linear diffusion.
    lam, s
        The bias, as one of the two. A sequence becomes a dimension. A dictionary such as
        ``s={"current": 0.1, "activity": [0, 1]}`` biases counters jointly, and adds every
        counter's ``counter_rate`` and their ``counter_covariance``.
    t_obs
        If given, the answer at this finite time from the model's initial distribution: what
        ``run`` tends to as its population grows. A sequence becomes a dimension. It needs a list
        of the states, so L ≤ 20 for the half-filled SSEP.
    method
        ``"bethe"`` (the SSEP as t → ∞), ``"truncation"`` (reactions), ``"riccati"`` (linear
        diffusions), ``"grid"`` (diffusions in one or two dimensions), ``"diagonalisation"``,
        ``"mps"`` (matrix product states, for a chain or a ring as t → ∞), or ``"auto"``, which
        takes the first that applies. It turns to ``"mps"`` when the states are too many to list.
    rtol
        For ``"mps"`` and ``"truncation"``: the bond, or the box of counts, grows until the relative
        errors of ψ and the mean rate are below this. If under ``"mps"`` only the mean rate falls
        short, it comes with its larger error and a warning.
    observe
        ``"occupancy"`` adds each site's mean value under p_ave and under p_end.
    max_time
        For ``"mps"``: the seconds allowed for each bias.
    progress
        As for :func:`run`.

    Returns
    -------
    xarray.Dataset
        ``psi``, ``mean_rate`` and ``variance_rate``. For the SSEP also ``phi`` = Lψ, ``k`` and
        ``susceptibility`` = −dk/dλ. With ``observe``, ``occupancy_ave`` and ``occupancy_end``.
        Method ``"mps"`` gives each an ``_err``, which is meant as a bound, and adds ``bond``.
        Reactions and diffusions get ``psi_err`` and ``mean_rate_err``, and a ψ that is infinite
        comes as such, with a warning.
        A variance that alone cannot be trusted is NaN, with a warning.

    Raises
    ------
    SolverError
        If the model is too large, or the solve cannot be trusted. Its ``best`` holds the best
        values that ``"mps"`` found, and its ``partial`` the biases that were finished.
    Interrupted
        On Ctrl-C, with the finished biases in its ``partial``.

    Examples
    --------
    >>> from ssepld import SSEP
    >>> print(f"{exact(SSEP(L=80), lam=50).k:.6f}")
    0.221795
    >>> exact(SSEP(L=8), lam=28, t_obs=[1, 10, 100]).k.values.round(4)
    array([0.3282, 0.2422, 0.2234])
    """
    question, bar = read_question(t_obs, rtol, observe, max_time), Progress(progress, "exact")
    if asks_for_counters(require_model(model), s):
        from ssepld.theory.joint.answers import exact_with_counters

        return exact_with_counters(read_biases(model, lam, s), t_obs, question, method, bar)
    bias = Bias(model, lam, s)
    method = choose_method(model, question, method)
    solver, rows = solver_class(method)(model, question), list[Row]()

    def report(share: float) -> None:
        bar((len(rows) + share) / len(bias.s))

    try:
        with bar, interruptible():
            for each in bias.s:
                if rows:
                    report(0.0)
                rows.append(solver.at(each, report))
    except KeyboardInterrupt:
        if rows:
            raise Interrupted(_dataset(bias, t_obs, question, method, rows)) from None
        raise
    except SolverError as error:
        if rows:
            error.keep(_dataset(bias, t_obs, question, method, rows))
        raise
    finally:
        solver.warn()
    return _dataset(bias, t_obs, question, method, rows)
