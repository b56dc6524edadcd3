"""The guide that a matrix product state gives, for selection and for steering."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ssepld.compiled.blas import one_thread
from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Ints, Model, Rows, recall
from ssepld.models.drivable import Limiting
from ssepld.models.driven.drive import Drive, Quality, pace_of, tallied
from ssepld.models.jumping import Exits
from ssepld.models.jumps.events import MAX_JUMPS, EventDynamics
from ssepld.models.jumps.tilt import require_bearable
from ssepld.models.local import Local, LocalTerms
from ssepld.theory.mps.amplitudes import LogH, as_product, endings, faint_product, h_tensors
from ssepld.theory.mps.chain import chain_of
from ssepld.theory.mps.drawing import draw
from ssepld.theory.mps.ladder import Goal, distance
from ssepld.theory.mps.solver import solve_at
from ssepld.theory.mps.steered import evolve, limited, moves_of, propose

#: The tolerance of the state.
_RTOL = 1e-5
#: States that are drawn from p_ave to start from, and those of them that tell what a jump costs.
_DRAWN, _TYPICAL = 8192, 1024
#: A state has broken a symmetry if its shares are this far from the mean of their images.
_LOPSIDED = 0.1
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


class ProductSteering(Limiting):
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

    def limited(self, exits: Exits, gains: Floats, s: float) -> Floats:
        return limited(exits, gains, s, self.psi)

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


def _lopsidedness(drawn: Ints, shares: Floats) -> float:
    """Give the distance of the states' own shares from those averaged over the symmetries."""
    own = (drawn[:, :, None] == np.arange(shares.shape[1])).mean(axis=0)
    return distance(own, shares) - shares.size / len(drawn)


def by_matrix_products(
    model: Model, s: float, owner: str, seconds: float, tick: Callable[[], None]
) -> Drive:
    with one_thread(), np.errstate(all="ignore"):
        chain = chain_of(model, tick)
        solution = solve_at(chain, s, Goal(_RTOL), [], seconds, tick)
        state = solution.rungs[-1].state
        tensors, logs = h_tensors(state)
        faint = faint_product(state, solution.shares, logs)
        drawn = draw(state, _DRAWN)
    rows = chain.local.pack(drawn[:, np.argsort(chain.order)])
    log_h = LogH(as_product(tensors, faint, chain.order, chain.local.bits), owner)
    mark = hashlib.blake2b(log_h.h.entries.tobytes(), digest_size=6).hexdigest()
    (psi, mean, _), (psi_err, mean_err, _) = solution.values, solution.errors
    steering = ProductSteering(log_h, psi, rows[:_TYPICAL], mark)
    quality = Quality(*map(float, (psi, psi_err, mean, mean_err)))  # type: ignore[arg-type]
    pace, note = pace_of(model, s, psi, rows[:_TYPICAL]), ""
    if _lopsidedness(drawn, solution.shares) > _LOPSIDED:
        note = (
            "equivalent phases coexist, which a symmetry of the model turns into each other, and "
            "the driven process shows only one of them"
        )
    return Drive(s, "mps", log_h, steering, *tallied(rows), pace, quality, mark=mark, note=note)
