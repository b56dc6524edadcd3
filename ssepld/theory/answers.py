"""Exact answers for a finite model, as datasets.

These functions check their arguments, choose a solver, and label what it returns. The solvers that
need SciPy are imported when they are first used.
"""

from __future__ import annotations

import copy
import importlib
import inspect
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.errors import InputError, Interrupted, SolverError
from ssepld.models.base import Floats, Ints, Model, read_bias, require_model
from ssepld.models.functions.on_rows import as_observable
from ssepld.progress import Progress
from ssepld.results.schema import label, provenance, with_model

#: The solvers, the best first. Each is a module of this package with `refusal` and `solve`.
_MODULES = {
    "bethe": "bethe",
    "truncation": "truncation",
    "riccati": "diffusions.riccati",
    "grid": "diffusions.grid",
    "diagonalisation": "diagonalisation",
    "mps": "mps.solver",
}
#: What `solve` gives along its last axis. One that is exact to rounding leaves out the errors.
_COLUMNS = ("psi", "mean_rate", "variance_rate", "psi_err", "mean_rate_err")
#: The solvers that give profiles.
_WITH_PROFILES = ("diagonalisation", "mps")
#: States whose occupancies are held at once.
_BATCH = 256
_NAMES = {
    "gap": "spectral gap",
    "symmetric_gap": "spectral gap among modes with the symmetries of the model",
    "p_ave": "probability at intermediate times, p_ave",
    "p_end": "probability at the final time, p_end",
    "occupancy_ave": "mean occupancy at intermediate times",
    "occupancy_end": "mean occupancy at the final time",
    "bond": "greatest bond dimension of the matrix product state",
    "mean_ave": "mean under p_ave",
    "mean_end": "mean under p_end",
}


class _Bias:
    """A ``lam`` or ``s`` argument, and the dataset that lies over it."""

    def __init__(self, model: Model, lam: Any, s: Any) -> None:
        self.model = require_model(model)
        self.name, self.given, self.s = read_bias(model, lam, s)
        self.is_sequence = checks.is_sequence(s if lam is None else lam)

    def dataset(self, kind: str, variables: Any, coords: Any = (), **attrs: Any) -> xr.Dataset:
        bias = {"s": (self.name, self.s), self.name: self.given}
        dataset = xr.Dataset(variables, bias | dict(coords), provenance(kind, self.model, **attrs))
        if not self.is_sequence:
            dataset = dataset.squeeze(self.name)
        dataset = label(with_model(dataset, self.model), _NAMES)
        for attrs in (each.attrs for each in dataset.data_vars.values()):
            attrs["long_name"] = attrs["long_name"].replace("standard error", "error")
        return dataset


def _solver(method: str) -> ModuleType:
    return importlib.import_module(f"ssepld.theory.{_MODULES[method]}")


def _choose_method(model: Model, method: Any, finite_time: bool, profiles: bool = False) -> str:
    """Give the first solver that can take the problem. Each says so for itself."""
    method = checks.choice("method", method, ["auto", *_MODULES])
    refusals = {}
    for name in _MODULES if method == "auto" else [method]:
        refusals[name] = _solver(name).refusal(model, finite_time)
        if profiles and name not in _WITH_PROFILES:
            refusals[name] = refusals[name] or "gives no profile"
        if not refusals[name]:
            outgrown = method == "auto" and name == "diagonalisation" and not finite_time
            return "mps" if outgrown and _solver("mps").is_needed(model) else name
    if method == "auto":
        reasons = "".join(f"\n  {name!r} {reason}" for name, reason in refusals.items())
        raise SolverError(
            f"No exact solver can take {model.name}. Use ssepld.estimate, or ssepld.run for a "
            f"finite time.{reasons}"
        )
    raise InputError(f"method={method!r} {refusals[method]}. Use method='auto'.")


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


def _listed_profiles(model: Model, biases: list[float]) -> dict[str, Floats]:
    from ssepld.theory.diagonalisation import Listing

    listing, measure = Listing(model), model.observable("occupancy").measure
    solutions, states = map(listing.long_time, biases), listing.table.states
    chances = np.exp([[listing.share(x.log_ave), listing.share(x.log_end)] for x in solutions])
    batches = (slice(at, at + _BATCH) for at in range(0, len(states), _BATCH))
    means: Any = sum(chances[..., each] @ measure(states[each]) for each in batches)
    return {"occupancy_ave": means[:, 0], "occupancy_end": means[:, 1]}


def _by_bias(bias: _Bias, columns: Mapping[str, Any]) -> dict[str, Any]:
    return {name: ((bias.name, "site")[: np.ndim(x)], x) for name, x in columns.items()}


def _sites(columns: Mapping[str, Any]) -> dict[str, Any]:
    profile = columns.get("occupancy_ave")
    return {} if profile is None else {"site": np.arange(profile.shape[1])}


def _by_matrix_products(
    bias: _Bias, rtol: float, profiles: bool, max_time: float, progress: Progress
) -> xr.Dataset:
    """Solve each bias in turn. An error or Ctrl-C carries those that were finished."""
    rows: list[dict[str, Any]] = []

    def assemble() -> xr.Dataset:
        done = copy.copy(bias)
        done.given, done.s = bias.given[: len(rows)], bias.s[: len(rows)]
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return done.dataset("exact", _by_bias(done, columns), _sites(columns), method="mps")

    try:
        with progress:
            _solver("mps").solve(bias.model, bias.s, rtol, profiles, max_time, progress, rows)
    except KeyboardInterrupt:
        if rows:
            raise Interrupted(assemble()) from None
        raise
    except SolverError as error:
        if rows:
            error.keep(assemble())
        raise
    return assemble()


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
        The bias, as one of the two. A sequence becomes a dimension.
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
        For ``"mps"``: as for :func:`run`.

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

    Examples
    --------
    >>> from ssepld import SSEP
    >>> print(f"{exact(SSEP(L=80), lam=50).k:.6f}")
    0.221795
    >>> exact(SSEP(L=8), lam=28, t_obs=[1, 10, 100]).k.values.round(4)
    array([0.3282, 0.2422, 0.2234])
    """
    bias = _Bias(model, lam, s)
    times = None if t_obs is None else checks.each("t_obs", t_obs, checks.positive)
    rtol, max_time = checks.positive("rtol", rtol), checks.positive("max_time", max_time)
    if rtol >= 1:
        raise InputError(f"rtol={rtol:g} is not a fraction below 1. For six digits, give 1e-6.")
    profiles, bar = _wants_profiles(observe, times is not None), Progress(progress, "exact")
    method = _choose_method(model, method, times is not None, profiles)
    if method == "mps":
        return _by_matrix_products(bias, rtol, profiles, max_time, bar)
    solve = _solver(method).solve
    answers = solve(model, bias.s, times, *[rtol] * ("rtol" in inspect.signature(solve).parameters))
    # A solver that gives errors has already said why any of its answers is not finite.
    if answers.shape[-1] == 3 and (np.isnan(answers[..., :2]).any() or np.isinf(answers).any()):
        raise SolverError("The answer is beyond double precision. Try a weaker bias.")
    coords = {} if times is None else {"t_obs": times}
    variables = {
        name: ((bias.name, *coords), answers[..., order])
        for order, name in enumerate(_COLUMNS[: answers.shape[-1]])
    }
    if profiles:
        columns = _listed_profiles(model, bias.s)
        variables, coords = variables | _by_bias(bias, columns), _sites(columns)
    dataset = bias.dataset("exact", variables, coords, method=method)
    return dataset if times is None or checks.is_sequence(t_obs) else dataset.squeeze("t_obs")


def spectral_gap(model: Model, lam: Any = None, *, s: Any = None) -> xr.Dataset:
    """Give the rate at which the biased process forgets its state.

    The gap is ψ less the real part of the next eigenvalue of the tilted generator. On a ring the
    slowest mode usually moves the density around, and is invisible to any quantity that does not
    change when the ring is turned or reflected. The transients of such quantities, the activity
    and |δρ₁|² among them, decay at the greater rate ``symmetric_gap``.

    Parameters
    ----------
    model
        A model that can list its states.
    lam, s
        The bias, as one of the two. A sequence becomes a dimension.

    Returns
    -------
    xarray.Dataset
        ``gap`` and ``symmetric_gap``, which are equal for a model without symmetry. Each is
        infinite if there is no mode to decay.

    Examples
    --------
    Without bias the gap is that of one walker, 2 − 2·cos(2π/L).

    >>> from ssepld import SSEP
    >>> print(f"{spectral_gap(SSEP(L=6), lam=0).gap:.6f}")
    1.000000
    """
    from ssepld.theory.diagonalisation import Listing

    bias = _Bias(model, lam, s)
    listing = Listing(model)
    gaps = [(listing.gap(x), listing.symmetric_gap(x)) for x in map(listing.long_time, bias.s)]
    whole, symmetric = np.transpose(gaps)
    variables = {"gap": (bias.name, whole), "symmetric_gap": (bias.name, symmetric)}
    return bias.dataset("spectral_gap", variables)


def _distinct(measured: Floats) -> tuple[Floats, Ints]:
    """Give the distinct values, merging those that differ by rounding, and each entry's index."""
    values, index = np.unique(measured, return_inverse=True)
    tolerance = 1e-11 * np.abs(values[1:]) + 1e-14 * np.abs(values).max()
    is_new = np.append(True, np.diff(values) > tolerance)
    return values[is_new], np.cumsum(is_new)[index] - 1


def _state_distributions(bias: _Bias, observable: Any) -> tuple[str, Floats, Floats]:
    from ssepld.theory.diagonalisation import Listing

    wanted, listing = as_observable(bias.model, observable), Listing(bias.model)
    measured = np.asarray(wanted.measure(listing.table.states), float)
    if measured.size != len(measured):
        raise InputError(
            f"observable={observable!r} has a value at every site. Give a function that returns "
            "one number, such as lambda sites: sites[0]."
        )
    values, index = _distinct(measured.ravel())
    both = [
        [np.bincount(index, np.exp(listing.share(log_p))) for log_p in (x.log_ave, x.log_end)]
        for x in map(listing.long_time, bias.s)
    ]
    return wanted.long_name, values, np.array(both)


def _increment_distributions(bias: _Bias, dt: float) -> tuple[str, Floats, Floats]:
    from ssepld.theory import increments
    from ssepld.theory.diagonalisation import Listing

    listing = Listing(bias.model)
    found = [increments.distribution(listing.long_time(s), dt) for s in bias.s]
    values = np.arange(min(x[0] for x in found), max(x[0] + x[1].shape[1] for x in found))
    both = np.zeros((len(found), 2, len(values)))
    for row, (least, probabilities) in zip(both, found, strict=True):
        row[:, least - values[0] :][:, : probabilities.shape[1]] = probabilities
    likely = np.flatnonzero(both.max(axis=(0, 1)) > 1e-15)
    kept = slice(likely[0], likely[-1] + 1)
    return f"{bias.model.description.increment_name} in one interval", values[kept], both[..., kept]


def exact_distributions(
    model: Model,
    observable: str | Callable[..., Any],
    lam: Any = None,
    *,
    s: Any = None,
    dt: float | None = None,
) -> xr.Dataset:
    """Give the exact distributions of an observable along long biased trajectories.

    p_end, the distribution at the final time, is the top eigenvector of the tilted generator that
    evolves probabilities. Earlier states are also weighted by their expected future weight h, the
    other top eigenvector, so that p_ave ∝ p_end·h.

    Parameters
    ----------
    model
        A model that can list its states.
    observable
        A name that ``observe=`` takes, or a function of one configuration. The model's increment
        over one interval (``"hops"`` for the SSEP) needs ``dt``.
    lam, s
        The bias, as one of the two. A sequence becomes a dimension.
    dt
        The length of that interval. Tails less likely than 10⁻¹⁵ are left out.

    Returns
    -------
    xarray.Dataset
        The probabilities ``p_ave`` and ``p_end`` of each distinct ``value``, and the means
        ``mean_ave`` and ``mean_end``.

    Examples
    --------
    >>> from ssepld import SSEP
    >>> bonds = exact_distributions(SSEP(L=4), "escape_rate", lam=10)
    >>> print(bonds.value.values, bonds.p_ave.values.round(3), bonds.p_end.values.round(3))
    [2. 4.] [0.776 0.224] [0.724 0.276]
    """
    bias, coords = _Bias(model, lam, s), dict[str, Any]()
    if isinstance(observable, str) and observable == model.description.increment_name:
        if dt is None:
            raise InputError(f"observable={observable!r} is counted over an interval. Give dt.")
        coords["dt"] = checks.positive("dt", dt)
        long_name, values, both = _increment_distributions(bias, coords["dt"])
    elif dt is not None:
        raise InputError(
            f"dt applies only to observable={model.description.increment_name!r}. Leave it out."
        )
    else:
        long_name, values, both = _state_distributions(bias, observable)
    coords["value"] = ("value", values, {"long_name": long_name})
    variables: dict[str, Any] = {}
    for name, probability in (("ave", both[:, 0]), ("end", both[:, 1])):
        variables[f"p_{name}"] = ((bias.name, "value"), probability)
        variables[f"mean_{name}"] = (bias.name, probability @ values)
    name = observable if isinstance(observable, str) else long_name
    return bias.dataset("exact_distributions", variables, coords, observable=name)
