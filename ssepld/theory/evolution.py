"""Follow a tilted distribution through time: step by step, or by squaring the whole propagator.

Adding a constant Λ to the diagonal makes M non-negative, so that the Taylor series of the
exponential has no cancellations (uniformisation). In discrete time a step is one product. Every
quantity is a jet, as in `ssepld.theory.jets`.

Z − 1 is not found from Z, which would round a tiny ψ away. It is gathered in one further state, at
the rate M·1.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ssepld.models.base import Floats
from ssepld.models.stepping import StepTable
from ssepld.theory import jets
from ssepld.theory.generator import Tilted

#: Λ times the length of a step in continuous time.
_REACH = 40
#: A weight below this is about to underflow.
UNDERFLOW = 1e-290
#: Seconds for one entry of a sparse product and of a dense one, and the entries that any call to
#: NumPy is worth. They only choose among the methods.
_SPARSE_SECONDS, _DENSE_SECONDS, _CALL = 1e-9, 1e-10, 10_000


class Unsettled(RuntimeError):
    """The time is too long for the work that is allowed."""


class Evolution:
    """Evolves distributions under one tilted generator. Weights are held above ``floor``."""

    def __init__(self, tilted: Tilted, floor: float = 0.0) -> None:
        self.tilted, self.floor, self.underflowed = tilted, floor, False
        self.in_steps, table, n = isinstance(tilted.table, StepTable), tilted.table, tilted.n
        first, second = tilted.derivatives()
        self.shift = 1.0 if self.in_steps else max(-tilted.diagonal.min(), 0.0)
        moves = tilted.matrix(-self.shift)
        if self.in_steps:
            moves = sparse.csr_array((tilted.weight, (table.source, table.target)), (n, n))
        #: The jets of M, and of M·1.
        self.matrices = moves.T, first.T, second.T / 2
        self.row_sums = np.array([tilted.row_sums, first.sum(axis=1), second.sum(axis=1) / 2])
        m0, m1, m2 = (
            sparse.block_array([[matrix, None], [sums[None], sparse.csr_array([[corner]])]])
            for matrix, sums, corner in zip(
                self.matrices, self.row_sums, (self.shift, 0.0, 0.0), strict=True
            )
        )
        self._blocks = sparse.block_array([[m0, None, None], [m1, m0, None], [m2, m1, m0]]).tocsr()
        #: Bounds the growth of the Taylor terms, and the rate of jumps, which M may hide on its
        #: diagonal.
        fastest = max(moves.sum(axis=1).max(), tilted.per_state(tilted.weight).max(), self.shift)
        self.speed = 1.0 if self.in_steps else float(fastest)
        #: The natural size of each order of a jet.
        self.unit = (abs(first).sum(axis=1).max() / (fastest or 1)) ** np.arange(3)

    def watched(self, jet: Floats) -> Floats:
        """Note any weight that is about to underflow, and raise it to the floor."""
        self.underflowed |= bool(jet[0].min() < UNDERFLOW)
        np.maximum(jet[0], self.floor, out=jet[0])
        return jet

    def _series(self, term: Floats, duration: float, to_the_end: bool) -> Floats:
        reach, total = self.speed * duration, term.copy()
        enough = int(reach + 9 * math.sqrt(reach)) + 14
        for order in range(1, 20 * enough):
            term = self._blocks @ term * (duration / order)
            total += term
            # A state that lies many jumps away needs as many terms.
            if order >= enough and not (to_the_end and (abs(term) > 1e-16 * abs(total)).any()):
                break
        return total * math.exp(-self.shift * duration)

    def _step(
        self, laws: Floats, duration: float, to_the_end: bool = True
    ) -> tuple[Floats, Floats]:
        """Evolve normalised jets; give them normalised again, and the jets of their log-growth."""
        start = np.concatenate([laws, np.zeros_like(laws[:, :1])], axis=1)
        flat = start.reshape(self._blocks.shape[0], -1)
        flat = self._blocks @ flat if self.in_steps else self._series(flat, duration, to_the_end)
        end = flat.reshape(start.shape)
        laws, total = jets.normalised(end[:, :-1])
        return self.watched(laws), jets.log(total, end[:, -1])

    def _steps(self, time: float) -> float:
        return time if self.in_steps else max(1.0, np.ceil(self.speed * time / _REACH))

    def _step_seconds(self) -> float:
        return (12 if self.in_steps else 3 * _REACH) * (self._blocks.nnz + _CALL) * _SPARSE_SECONDS

    def _doublings(self, time: float) -> int:
        """Enough that the first step is short, and that many of them can cross the whole chain."""
        return math.ceil(math.log2(max(self.speed * time, 1 if self.in_steps else self.tilted.n)))

    def seconds(self, time: float) -> tuple[float, float]:
        """Estimate the cost of stepping to the end, and of squaring."""
        n = self.tilted.n
        each = 6 * n**3 * _DENSE_SECONDS + 60 * (n**2 + _CALL) * _SPARSE_SECONDS
        first = 30 * n * self._blocks.nnz * _SPARSE_SECONDS
        return self._steps(time) * self._step_seconds(), first + (1 + self._doublings(time)) * each

    def _alike(self, one: Floats, other: Floats, share: float) -> bool:
        # Entry by entry, because a rare state that still gains weight may take over later.
        change, size = np.abs(one - other), np.abs(one).sum(axis=(1, 2)) + self.unit
        return bool(
            np.all(change[0] < share * one[0])
            and np.all(change.sum(axis=(1, 2)) <= 10 * share * size)
        )

    def _forgets(self, law: Floats, duration: float, most: int) -> bool:
        """Say whether a disturbance dies away. If not, a distribution may only seem to be still."""
        other = law * np.random.default_rng(0).uniform(0.5, 1.5, law.shape[1:])
        other = jets.normalised(other)[0]
        for _ in range(most):
            other = self._step(other, duration, False)[0]
            if np.allclose(other[0], law[0], 1e-7, 0):
                return True
        return False

    def by_stepping(self, law: Floats, time: float, seconds: float) -> tuple[Floats, Floats]:
        """Give the final distribution and ln Z. Stops early once the former stops changing."""
        n_steps, affordable = self._steps(time), int(seconds / self._step_seconds()) + 1
        total, check = np.zeros((3, 1)), 1
        for done in range(1, affordable + 1):
            old, (law, growth) = law, self._step(law, time / n_steps, done <= 3)
            total += growth
            if done == n_steps:
                return law, total
            if check <= done < n_steps / 4 and self._alike(law, old, 1e-12):
                if self._forgets(law, time / n_steps, 2 * done + 10):
                    return law, total + (n_steps - done) * growth
                check = 4 * done + 10
        raise Unsettled

    def by_squaring(self, law: Floats, time: float) -> tuple[Floats, Floats]:
        """Do the same by doubling the time of the whole propagator, which suits stiff rates.

        The propagator is kept as the final distribution from each start, and its ln Z. What all
        starts have in common is kept apart, lest it round their differences away.
        """
        n, doublings = self.tilted.n, self._doublings(time)
        count, duration = (
            (int(time), 1) if self.in_steps else (1 << doublings, 2.0**-doublings * time)
        )
        laws = np.zeros((3, n, n))
        laws[0] = np.eye(n)
        laws, logs = self._step(laws, duration, False)
        common, total = np.zeros((3, 1)), np.zeros((3, 1))
        while True:
            if count % 2:
                law, growth = jets.weighted(law, logs)
                law, total = self.watched(jets.times(laws, law, np.matmul)), total + growth + common
            if not (count := count // 2):
                return law, total
            middle, growth = jets.weighted(laws, logs)
            laws, logs = self.watched(jets.times(laws, middle, np.matmul)), logs + growth
            low, high = logs.min(axis=1, keepdims=True), logs.max(axis=1, keepdims=True)
            shared = np.where(high - low < np.minimum(abs(low), abs(high)), low, 0.0)
            common, logs = 2 * common + shared, logs - shared
