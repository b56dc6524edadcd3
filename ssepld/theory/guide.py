"""The perfect guide of a model that can be solved: the expected future weight of each state."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import SolverError
from ssepld.models.base import Guide, Model
from ssepld.models.drivable import Confining
from ssepld.models.driven.drive import evenly_drawn
from ssepld.theory.ideal import METHODS, TYPICAL_STATES, ideal_drive, method_for, one_bias, owner_of

#: The seconds allowed for a matrix product state.
_SECONDS = 300.0


def _by_list(model: Model, s: float) -> Guide:
    """Only a list gives the relaxation time too."""
    from ssepld.theory.diagonalisation import Listing
    from ssepld.theory.listed_steering import ListedSteering, Lookup

    listing, owner = Listing(model), owner_of(model)
    solution, states = listing.long_time(s), listing.table.states
    try:
        relaxation_time = 1 / listing.symmetric_gap(solution)
    except SolverError:  # h is good all the same
        relaxation_time = 0.0
    p_ave = np.exp(listing.share(solution.log_ave))
    log_h = Lookup(states, solution.log_h[listing.orbit], owner)
    typical = np.random.default_rng(0).choice(states, TYPICAL_STATES, p=p_ave)
    return Guide(
        label=f"exact for {owner} at s={s!r}",
        log_h=log_h,
        relaxation_time=relaxation_time,
        typical_states=typical,
        steering=ListedSteering(log_h, typical),
    )


def exact_guide(model: Model, lam: Any = None, *, s: Any = None, method: str = "auto") -> Guide:
    """Give the guide that makes the living population follow p_ave, for ``run(guide=...)``.

    It is h(C) ∝ lim e^(−ψt)·⟨e^(−sA)⟩ over trajectories that start in C: the top left eigenvector
    of the tilted generator, when that acts on columns of probabilities. With it every clone has
    the same expected weight, whatever its state. Finding it solves the problem, so it serves to
    show what a guide can achieve at best.

    With ``dynamics="steered"`` it moves the clones too, and they follow the driven process itself.
    Their weights are then all equal, and none is deleted before the last selection, which takes h
    off again to give the answer at ``t_obs``.

    Parameters
    ----------
    model
        A model that can list its states, a lattice model on a chain or a ring, a reaction network,
        or a small or linear diffusion.
    lam, s
        One value of the bias, as one of the two.
    method
        As for :func:`exact`, except that ``"bethe"`` gives no h. That of a matrix product state,
        a grid or a box of counts is only close to perfect, which changes no answer. A box's h only
        selects, unless the molecules act independently: steered dynamics then use the fitted guide.

    Returns
    -------
    Guide
        Its ``relaxation_time`` is the inverse of ``symmetric_gap`` from :func:`spectral_gap`,
        or 0 if that is out of reach, as it is for every method but diagonalisation.

    Examples
    --------
    >>> from ssepld import SSEP
    >>> print(f"{exact_guide(SSEP(L=4), lam=0).relaxation_time:.4f}")
    0.1667
    """
    from ssepld.theory.truncation.ideal import Extended

    bias = one_bias(model, lam, s)
    asked = checks.choice("method", method, ["auto", *METHODS])
    if (method := method_for(model, asked)) == "diagonalisation":
        return _by_list(model, bias)
    if (asked, method) == ("auto", "truncation"):
        with contextlib.suppress(SolverError):  # a whole list is better, if the counts have an end
            return _by_list(model, bias)
    drive = ideal_drive(model, bias, method, _SECONDS, lambda: None)
    # A checkpoint's weights hold ln h, so it may go on only with this very state.
    kind = f"matrix product state {drive.mark}" if drive.mark else f"exact by {method}"
    label = f"{kind} for {owner_of(model)} at s={bias!r}"
    drawn = evenly_drawn(drive.chances, TYPICAL_STATES)
    typical = drive.states[np.random.default_rng(0).permutation(drawn)]
    if isinstance(drive.steering, Confining):  # a run may start, or stray, beyond its list
        return Guide(label, Extended(drive.steering, drive.states), typical_states=typical)
    return Guide(label, drive.log_h, typical_states=typical, steering=drive.steering)
