"""The guide that a matrix product state gives, for selection and for steering."""

from __future__ import annotations

import hashlib
import math
from typing import Any

import numpy as np

from ssepld.compiled.blas import one_thread
from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Guide, Ints, Model, Rows, Steering, recall
from ssepld.models.jumps.events import MAX_JUMPS, EventDynamics
from ssepld.models.jumps.tilt import require_bearable
from ssepld.models.local import Local, LocalTerms
from ssepld.theory.mps.amplitudes import LogH, as_product, endings, faint_product, h_tensors
from ssepld.theory.mps.chain import chain_of
from ssepld.theory.mps.drawing import draw
from ssepld.theory.mps.ladder import Goal
from ssepld.theory.mps.solver import solve_at
from ssepld.theory.mps.steered import evolve, moves_of, propose

#: The tolerance of the state, and the seconds allowed for it.
_RTOL, _SECONDS = 1e-5, 300.0
#: Initial states that are drawn to learn each site's chances, and the share that h then redraws.
_DRAWS, _REDRAWN = 4096, 0.9
#: What a state pays that the model never starts in. Its weight is then 0 in double precision.
_NEVER = 1e5
#: Rough seconds of one jump: for each site, and for each entry of the matrices that it uses.
_PER_SITE, _PER_ENTRY = 8e-8, 1e-9
#: The longest that one clone may keep the kernel, and so Ctrl-C, waiting.
_LONGEST_INTERVAL_SECONDS = 20.0


class _Steered(EventDynamics):
    def __init__(
        self, model: Model, local: LocalTerms, guide: ProductSteering, s: float, strength: float
    ) -> None:
        self._h = h = guide.log_h.h
        jump_cost = _PER_SITE * local.n_sites + _PER_ENTRY * len(h.entries)
        super().__init__(model, s, interval_jumps=8, jump_cost=jump_cost, setup_cost=jump_cost)
        require_bearable(s, np.concatenate([term.increment for term in local.terms]))
        self._moves = moves_of(local, h.order, s, guide.psi, strength)
        self._most_jumps = min(MAX_JUMPS, int(_LONGEST_INTERVAL_SECONDS / jump_cost))
        self.cost = jump_cost * self._fastest(guide.typical_states)

    def _evolve(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> int:
        arguments = rows, slots, np.uint64(key), float(duration), log_weights, increments
        if (jumps := evolve(self._h, self._moves, *arguments, self._most_jumps)) < 0:
            raise InputError(
                f"At s={self.s:g} a clone makes more than {self._most_jumps:,} steered jumps in an "
                f"interval dt={duration:g}. Use a smaller dt."
            )
        return jumps

    def _fastest(self, rows: Rows) -> float:
        return float(self._model.observable("escape_rate").measure(rows).max())


class ProductSteering(Steering):
    """Steering by a matrix product state. It never fades, which would spoil it."""

    def __init__(self, log_h: LogH, psi: float, typical_states: Rows, mark: str) -> None:
        self.log_h, self.psi, self.typical_states, self._mark = log_h, psi, typical_states, mark
        self.setup_seconds = 2 * (
            _PER_SITE * len(log_h.h.order) + _PER_ENTRY * len(log_h.h.entries)
        )

    def _local(self, model: Model) -> LocalTerms:
        """Give the terms of the model that is run. The guide may have been made for other rates."""
        local = (
            recall(model, "local terms", model.local_terms) if isinstance(model, Local) else None
        )
        if local is None or (local.n_sites, local.n_values) != self.log_h.h.faint.shape:
            raise self.log_h.misfit()
        return local

    def dynamics(self, model: Model, s: float, strength: float = 1.0) -> Dynamics:
        local, key = self._local(model), ("steered", self._mark, s, strength)
        return recall(model, key, lambda: _Steered(model, local, self, s, strength))

    def _proposal(self, model: Model) -> tuple[Floats, Floats]:
        """Give the chances of each place's first value, and h's sums over them from each bond."""
        h, rows = self.log_h.h, np.zeros((_DRAWS, model.n_words), np.uint64)
        model.start(rows, np.arange(_DRAWS), derive_key("first values"))
        d, values = h.faint.shape[1], model.configurations(rows)
        chances = np.array([np.bincount(values[:, site], minlength=d) / _DRAWS for site in h.order])
        return chances, endings(h, chances)

    def start(self, model: Any, rows: Rows, slots: Ints, key: int) -> Floats:
        """Draw from about the initial distribution times h, which may be in quite another phase.

        Some rows keep the model's own draw, so that no initial state is left out.
        """
        self._local(model)
        proposal = recall(model, ("proposal", self._mark), lambda: self._proposal(model))
        model.start(rows, slots, key)
        redraw, log_chances = np.uint64(derive_key("redraw", key)), np.empty(len(rows))
        propose(self.log_h.h, *proposal, _REDRAWN, rows, slots, redraw, log_chances)
        states, which = np.unique(rows[:, : model.n_words], axis=0, return_inverse=True)
        own = np.array([model.log_initial(row) for row in states])[which.ravel()]
        with np.errstate(invalid="ignore"):
            paid = np.logaddexp(math.log(_REDRAWN) + log_chances - own, math.log(1 - _REDRAWN))
        return np.where(own > -math.inf, paid, _NEVER)


def make_guide(model: Model, s: float, owner: str, n_typical: int) -> Guide:
    with one_thread(), np.errstate(all="ignore"):
        chain = chain_of(model)
        solution = solve_at(chain, s, Goal(_RTOL), [], _SECONDS, lambda: None)
        state = solution.rungs[-1].state
        tensors, logs = h_tensors(state)
        faint = faint_product(state, solution.shares, logs)
        typical = chain.local.pack(draw(state, n_typical)[:, np.argsort(chain.order)])
    log_h = LogH(as_product(tensors, faint, chain.order, chain.local.bits), owner)
    # A checkpoint's weights hold ln h, so it may go on only with this very state.
    mark = hashlib.blake2b(log_h.h.entries.tobytes(), digest_size=6).hexdigest()
    return Guide(
        label=f"matrix product state {mark} for {owner} at s={s!r}",
        log_h=log_h,
        typical_states=typical,
        steering=ProductSteering(log_h, solution.values.psi, typical, mark),
    )
