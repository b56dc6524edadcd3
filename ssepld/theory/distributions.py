"""An observable's distributions along the biased trajectories of a small model, as a dataset."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Model
from ssepld.models.functions.on_rows import as_observable
from ssepld.theory.labels import Bias


def _distinct(measured: Floats) -> tuple[Floats, Ints]:
    """Give the distinct values, merging those that differ by rounding, and each entry's index."""
    values, index = np.unique(measured, return_inverse=True)
    tolerance = 1e-11 * np.abs(values[1:]) + 1e-14 * np.abs(values).max()
    is_new = np.append(True, np.diff(values) > tolerance)
    return values[is_new], np.cumsum(is_new)[index] - 1


def _state_distributions(bias: Bias, observable: Any) -> tuple[str, Floats, Floats]:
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


def _increment_distributions(bias: Bias, dt: float) -> tuple[str, Floats, Floats]:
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
    bias, coords = Bias(model, lam, s), dict[str, Any]()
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
