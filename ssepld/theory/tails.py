"""``exact_tail``. Its sums need SciPy, and so are imported when they are first used."""

from __future__ import annotations

import xarray as xr
from numpy.typing import ArrayLike

from ssepld.models.base import Model
from ssepld.models.event import read_event
from ssepld.results.tails import tail_dataset


def exact_tail(
    model: Model, t_obs: float, above: ArrayLike | None = None, *, below: ArrayLike | None = None
) -> xr.Dataset:
    """Give the probability that A ≥ ``above``, or that A ≤ ``below``, at the time ``t_obs``.

    It is good to about seven digits, down to 10⁻²⁸⁰. It takes a small model that can list its
    jumps or steps, if A is either a sum of multiples of one unit or a time integral. It also takes
    a linear diffusion whose A is linear, at any depth. Anything else raises
    :class:`~ssepld.errors.SolverError`, with the reason.

    Parameters
    ----------
    model, t_obs, above, below
        As for :func:`ssepld.tail`.

    Returns
    -------
    xarray.Dataset
        ``probability`` and ``log10_probability``.

    Examples
    --------
    >>> import ssepld
    >>> clock = ssepld.MarkovChain([[0, 1], [1, 0]])
    >>> f"{float(exact_tail(clock, 5, above=40).probability):.2e}"
    '8.55e-23'
    """
    from ssepld.theory.tail_sums import log_tail

    event = read_event(model, t_obs, above, below)
    return tail_dataset("exact_tail", event, log_tail(event), {})
