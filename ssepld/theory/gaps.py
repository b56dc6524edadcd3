"""How fast the biased process of a small model forgets its state, as a dataset."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ssepld.models.base import Model
from ssepld.theory.labels import Bias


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

    bias = Bias(model, lam, s)
    listing = Listing(model)
    gaps = [(listing.gap(x), listing.symmetric_gap(x)) for x in map(listing.long_time, bias.s)]
    whole, symmetric = np.transpose(gaps)
    variables = {"gap": (bias.name, whole), "symmetric_gap": (bias.name, symmetric)}
    return bias.dataset("spectral_gap", variables)
