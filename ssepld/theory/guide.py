"""The perfect guide of a model that can be solved: the expected future weight of each state."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError, SolverError
from ssepld.models.base import Floats, Guide, Model, Rows, read_bias, require_model
from ssepld.models.jumping import StateIndex
from ssepld.theory.solver import Question

_TYPICAL_STATES = 1024


class _Lookup:
    """Gives the value that a table holds for each row's state."""

    def __init__(self, states: Rows, values: Floats, owner: str) -> None:
        self.places, self.values, self.owner = StateIndex(states), values, owner

    def __call__(self, rows: Rows) -> Floats:
        if (places := self.places.find(rows)) is None:
            raise InputError(
                f"guide was made for {self.owner}, which lacks a state of this run. "
                "Call exact_guide with the model that you run."
            )
        return self.values[places]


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
        A model that can list its states, or a lattice model on a chain or a ring.
    lam, s
        One value of the bias, as one of the two.
    method
        ``"diagonalisation"``, ``"mps"``, or ``"auto"``, which turns to matrix product states when
        the states are too many to list. Their h is only close to perfect, which changes no answer.

    Returns
    -------
    Guide
        Its ``relaxation_time`` is the inverse of ``symmetric_gap`` from :func:`spectral_gap`,
        or 0 if that is out of reach, as it is for matrix product states.

    Examples
    --------
    >>> from ssepld import SSEP
    >>> print(f"{exact_guide(SSEP(L=4), lam=0).relaxation_time:.4f}")
    0.1667
    """
    from ssepld.theory.diagonalisation import Listing
    from ssepld.theory.listed_steering import ListedSteering
    from ssepld.theory.mps.solver import MatrixProducts, is_needed

    name, _, (bias, *_) = read_bias(require_model(model), lam, s)
    if checks.is_sequence(s if lam is None else lam):
        raise InputError(f"{name} is a sequence, but a guide suits one bias. Give one value.")
    method = checks.choice("method", method, ["auto", "diagonalisation", "mps"])
    owner = f"{model.name}({', '.join(f'{k}={v}' for k, v in model.parameters.items())})"
    if model.description.definition:
        owner += (
            f" {hashlib.blake2b(model.description.definition.encode(), digest_size=6).hexdigest()}"
        )
    if method == "mps" or (method == "auto" and is_needed(model)):
        from ssepld.theory.mps.guide import make_guide

        if cause := MatrixProducts.refusal(model, Question()):
            raise InputError(f"method='mps' {cause}. Use method='auto'.")
        return make_guide(model, bias, owner, _TYPICAL_STATES)
    listing = Listing(model)
    solution, states = listing.long_time(bias), listing.table.states
    try:
        relaxation_time = 1 / listing.symmetric_gap(solution)
    except SolverError:  # h is good all the same
        relaxation_time = 0.0
    p_ave = np.exp(listing.share(solution.log_ave))
    log_h = _Lookup(states, solution.log_h[listing.orbit], owner)
    typical = np.random.default_rng(0).choice(states, _TYPICAL_STATES, p=p_ave)
    return Guide(
        label=f"exact for {owner} at s={bias!r}",
        log_h=log_h,
        relaxation_time=relaxation_time,
        typical_states=typical,
        steering=ListedSteering(log_h, typical),
    )
