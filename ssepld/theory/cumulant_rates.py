"""`cumulants`: the higher derivatives of ψ, by perturbation theory."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.errors import SolverError, SsepldWarning
from ssepld.models.base import Floats, Model
from ssepld.models.capped import pressure_on, warn_of_pressure
from ssepld.models.counting import Counting
from ssepld.models.diffusing import Diffusing
from ssepld.models.driven.base import Driven
from ssepld.theory.labels import Bias
from ssepld.theory.methods import solver_class
from ssepld.theory.solver import Question, listed

#: Each order loses some digits, and costs one more solve.
_HIGHEST = 8
_NAME = "cumulant of the observable per unit time"


def _of_list(model: Model, biases: list[float], order: int) -> list[Floats]:
    from ssepld.theory.diagonalisation import Listing
    from ssepld.theory.perturbation import of_list

    listing, found, pressures = Listing(model), [], []
    for s in biases:
        found.append(of_list(solution := listing.limit(s), order))
        p_ave = np.exp(listing.share(solution.log_ave))
        pressures.append((s, pressure_on(model, listing.table.states, p_ave)))
    warn_of_pressure(pressures)
    return found


def _of_counts(model: Counting, biases: list[float], order: int) -> list[Floats]:
    from ssepld.theory.truncation import ideal

    found = [ideal.cumulants(model, s, order) for s in biases]
    for note in dict.fromkeys(note for _, note in found if note):
        where = [s for s, (_, own) in zip(biases, found, strict=True) if own == note]
        checks.warn(f"At s={listed(where)}, {note}.", SsepldWarning)
    return [values for values, _ in found]


def _on_grid(model: Diffusing, biases: list[float], order: int) -> list[Floats]:
    from ssepld.theory.diffusions import ideal

    if cause := solver_class("grid").refusal(model, Question()):
        raise SolverError(f"cumulants {cause}. ssepld.exact gives the first two of a linear one.")
    return [ideal.cumulants(model, s, order) for s in biases]


def _solved(model: Model, biases: list[float], order: int) -> tuple[str, list[Floats]]:
    """Give the method, and the cumulants with their errors at each bias."""
    if isinstance(model, Driven) and model.is_exact:
        return _solved(model.original, [model.s + s for s in biases], order)
    if isinstance(model, Counting):
        return "truncation", _of_counts(model, biases, order)
    if isinstance(model, Diffusing):
        return "grid", _on_grid(model, biases, order)
    return "diagonalisation", _of_list(model, biases, order)


@checks.known_keywords
def cumulants(model: Model, order: int = 4, *, lam: Any = None, s: Any = None) -> xr.Dataset:
    """Give the cumulants of *A* per unit time, in the long-time limit.

    The n-th is (−d/ds)ⁿψ: the mean rate, the variance rate, and then the rates of the third and
    the fourth cumulant. They come from perturbation theory, and not from differences of ψ. In
    discrete time they are per step.

    Parameters
    ----------
    model
        A model that can list its states, a reaction network, or a diffusion in one or two
        dimensions.
    order
        The highest that is wanted, up to 8.
    lam, s
        The bias, by default none. A sequence becomes a dimension.

    Returns
    -------
    xarray.Dataset
        ``cumulant_rate`` over ``order``, and its ``cumulant_rate_err``: from rounding, and from
        the box of counts or the grid. One that cannot be trusted at all is NaN, with a warning.

    Examples
    --------
    The jumps of a two-state chain whose rates are both 3 are Poisson's:

    >>> import ssepld
    >>> cumulants(ssepld.MarkovChain([[0, 3], [3, 0]])).cumulant_rate.values.round(9)
    array([3., 3., 3., 3.])
    """
    bias = Bias(model, lam, 0.0 if lam is None and s is None else s)
    order = checks.integer("order", order, 1, _HIGHEST)
    method, found = _solved(model, bias.s, order)
    if lost := [s for s, each in zip(bias.s, found, strict=True) if not np.isfinite(each).all()]:
        checks.warn(
            f"Some cumulants are NaN at s={listed(lost)}: the biased process forgets its state too "
            "slowly for double precision to give them.",
            SsepldWarning,
        )
    values, errors = np.where(np.isfinite(found).all(1, keepdims=True), found, np.nan).swapaxes(
        0, 1
    )
    dims = bias.name, "order"
    variables = {
        "cumulant_rate": (dims, values, {"long_name": _NAME}),
        "cumulant_rate_err": (dims, errors, {"long_name": f"error of the {_NAME}"}),
    }
    orders = "order", np.arange(1, order + 1), {"long_name": "order of the cumulant"}
    return bias.dataset("cumulants", variables, {"order": orders}, method=method)
