"""The long-time limit: the top eigenvalue ψ of the tilted generator, and its eigenvectors.

M·h = ψh gives h, the expected future weight of each state, and p·M = ψp gives p = p_end. Both are
positive (Perron–Frobenius), and p_ave = p·h. Their entries can span hundreds of orders of
magnitude, so they are held as logarithms.

No solver is trusted. For any positive h, ψ lies between the least and the greatest of (M·h)ᵢ/hᵢ
(Collatz–Wielandt), and a vector is accepted only when those bounds meet. Even then it is right
only if what they leave open is small beside the rate at which the process forgets its state. If it
is not, or if ψ is lost among the terms that make it up, `ssepld.theory.metastable` takes over.
"""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg
from scipy.special import logsumexp

from ssepld.errors import SolverError
from ssepld.models.base import Floats
from ssepld.models.chain.elimination import TooDense
from ssepld.theory.generator import FOR_PHASES, FOR_SIZE, ROUNDING, TOO_SLOW, Tilted
from ssepld.theory.metastable import Metastable

#: Up to the first cost we factorise at once; up to the second, if iterating has failed.
CHEAP, AFFORDABLE = 1e7, 1e9
#: The relative error, by a cautious bound, up to which the quick solvers' answers are kept.
_WANTED = 1e-7
#: The same for any answer that is given at all.
_ACCEPTED = 1e-5
#: The bound for GMRES is cruder by about this factor.
_CRUDE = 100.0
#: Beyond this error of the vectors, first-order perturbation theory says nothing of the mean.
_LINEAR = 1e-2
#: Passes of inverse iteration that may change ln h by less than 0.1, and by less than 10, before it
#: counts as stuck.
_IDLE_PASSES = np.array([20, 60])
#: If escape rates differ by more than this factor, the quick solvers seldom succeed.
_STIFF = 1e8
#: A variance this much smaller than the jumps' own squares may be mere rounding of the excess.
_CANCELLED = 1e-10
#: Probabilities below this may have underflowed on the way.
_UNDERFLOW = 1e-280

Solver = Callable[..., Floats]


def factorising_cost(matrix: sparse.csr_array) -> float:
    """Estimate the work of eliminating within the envelope of the reordered matrix."""
    pattern = (abs(matrix) + abs(matrix.T) + sparse.eye_array(matrix.shape[0])).tocsr()
    order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    pattern = pattern[order][:, order]
    widths = np.arange(len(order)) - np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    return float(np.sum(widths.astype(float) ** 2))


def _factorise(matrix: Any) -> Callable[[Floats], Floats]:
    """Factorise an M-matrix. Without pivoting, positive inputs give positive solutions."""
    return linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve


def _transposed(tilted: Tilted) -> Tilted:
    flipped = copy.copy(tilted)
    flipped.source, flipped.target = tilted.target, tilted.source
    return flipped


def _ratios(tilted: Tilted, log_h: Floats) -> tuple[Floats, Floats]:
    """Give (M·h)ᵢ/hᵢ, and the size of the terms that make it up."""
    entries = tilted.off_diagonal * np.exp(log_h[tilted.target] - log_h[tilted.source])
    inflow = np.bincount(tilted.source, entries, tilted.n).astype(float)
    return inflow + tilted.diagonal, inflow + np.abs(tilted.diagonal)


def _bounds_meet(ratio: Floats, size: Floats, tolerance: float) -> bool:
    return bool(np.max(ratio - tolerance * size) <= np.min(ratio + tolerance * size))


def _by_inverse_iteration(tilted: Tilted) -> Floats:
    """Find ln h by Noda's iteration, which shifts by the upper bound on ψ and so stays positive."""
    log_h, idle = np.zeros(tilted.n), np.zeros(2)
    # A pass widens the range of h by at most 10¹⁴, so a long chain of states needs many.
    for _ in range(500 + min(tilted.n, 2 * 10**7 // tilted.n)):
        ratio, size = _ratios(tilted, log_h)
        solve = _factorise(-tilted.matrix(np.max(ratio + 1e-14 * size), log_h))
        step = np.log(solve(np.ones(tilted.n)))
        idle += np.ptp(step) < np.array([0.1, 10])
        if not np.isfinite(step).all() or (idle > _IDLE_PASSES).any():
            break
        log_h += step
        log_h -= log_h.max()
        if np.ptp(step) < 1e-7 and _bounds_meet(*_ratios(tilted, log_h), 1e-10):
            return log_h
    raise RuntimeError(TOO_SLOW)


def _by_arnoldi(tilted: Tilted) -> Floats:
    """Find ln h with ARPACK, which gets the large entries right, and then relax the small ones."""
    log_h = np.zeros(tilted.n)
    if _bounds_meet(*_ratios(tilted, log_h), 1e-14):  # ARPACK fails if it starts at the answer
        return log_h
    # The shift keeps ψ away from 0, because ARPACK's tolerance is relative.
    shift = tilted.diagonal.min()
    values, vectors = linalg.eigs(
        tilted.matrix(shift), 1, which="LR", v0=np.ones(tilted.n), ncv=30, maxiter=300
    )
    loss = values[0].real + shift - tilted.diagonal
    damping = loss.mean() / 10
    log_h = np.log(np.abs(vectors[:, 0]) + 1e-30)
    for _ in range(min(2000, 20 + int(AFFORDABLE) // len(tilted.source))):
        ratio, size = _ratios(tilted, log_h)
        if _bounds_meet(ratio, size, 1e-12):
            return log_h - log_h.max()
        log_h += np.log((ratio - tilted.diagonal + damping) / (loss + damping))
    raise RuntimeError("the top eigenvector did not converge")


def _excess_by_factorising(
    system: sparse.csr_array, visits: Floats, doubt: Floats
) -> tuple[Solver, float]:
    """Solve the singular system with the most visited state held at 0.

    Gives the solver, and how much ``doubt`` a trajectory gathers on its way to that state.
    """
    others = np.arange(len(visits)) != np.argmax(visits)
    solve = _factorise(system[others][:, others])

    def excess(drift: Floats) -> Floats:
        return np.insert(solve(drift[others]), np.argmax(visits), 0.0)

    gathered = solve(doubt[others])
    return excess, float(gathered.max()) if gathered.min() > 0 else math.inf


def _excess_by_gmres(
    system: sparse.csr_array, visits: Floats, doubt: Floats
) -> tuple[Solver, float]:
    """Do the same with the mean over visits held at 0. A random drift finds any slow mode."""
    deflated = linalg.LinearOperator(system.shape, lambda x: system @ x + visits @ x, dtype=float)

    def excess(drift: Floats, rtol: float = 1e-11) -> Floats:
        solution, failed = linalg.gmres(deflated, drift, rtol=rtol, restart=60, maxiter=50)
        if failed:
            raise RuntimeError(TOO_SLOW)
        return solution

    n = len(visits)
    jumps = np.ptp(excess(np.random.default_rng(0).normal(size=n), 1e-3 / n**0.5)) * n**0.5
    return excess, float(jumps * np.delete(doubt, np.argmax(visits)).max())


class LongTime:
    """The biased process far from both ends of a long trajectory.

    With ``factorise`` it tries no iterative solver on a matrix that it can afford to factorise.
    """

    def __init__(self, tilted: Tilted, factorise: bool = False) -> None:
        matrix = tilted.matrix()
        if csgraph.connected_components(matrix, connection="strong")[0] > 1:
            raise SolverError(
                "Some states of this model cannot be reached from others, so it has no single "
                "long-time limit. Start it within one communicating class, or give exact a t_obs."
            )
        self.tilted, self._cost = tilted, factorising_cost(matrix)
        self._iterates = self._cost > (AFFORDABLE if factorise else CHEAP)
        self._metastable: Metastable | None = None
        #: Bounds on the relative error of h and the probabilities, and on the error of ψ.
        self.vector_error = self.psi_error = math.inf
        with np.errstate(all="ignore"):  # a NaN fails each solver's own test
            escape = tilted.per_state(tilted.table.rate)
            if self._cost > CHEAP and escape.max() > _STIFF * escape.min():
                with contextlib.suppress(SolverError):
                    self._solve_carefully(TOO_SLOW)
                    if self._lost_end <= ROUNDING:
                        return
                self._metastable, self.vector_error = None, math.inf
            failure = self._solve_quickly()
            if not (self.vector_error <= _WANTED and self.psi_error <= _WANTED * abs(self.psi)):
                self._solve_carefully(failure)

    def _solve(self, iterative: Any, direct: Any, *arguments: Any) -> Any:
        """Try each solver that suits the size of the matrix, until one succeeds."""
        *others, last = [iterative] * self._iterates + [direct] * (self._cost <= AFFORDABLE)
        for solver in others:
            with contextlib.suppress(RuntimeError):  # as SciPy raises, too
                return solver(*arguments)
        return last(*arguments)

    def _set_vectors(self, log_h: Floats, log_p: Floats) -> None:
        self.log_h, self.log_end = log_h - log_h.max(), log_p - logsumexp(log_p)
        self.log_ave = log_p + log_h - logsumexp(log_p + log_h)
        self.p_end, self.p_ave = np.exp(self.log_end), np.exp(self.log_ave)

    def _solve_quickly(self) -> str:
        """Use ordinary linear algebra, and bound its errors. Says why, if it found no vectors."""
        tilted = self.tilted
        if tilted.n == 1:
            self._set_vectors(np.zeros(1), np.zeros(1))
            self.psi, self.psi_error, self.vector_error = float(tilted.row_sums[0]), 0.0, 0.0
            self._excess: Solver = np.zeros_like
            return ""
        try:
            sides = tilted, _transposed(tilted)
            log_h, log_p = (self._solve(_by_arnoldi, _by_inverse_iteration, x) for x in sides)
        except RuntimeError as error:
            return str(error)
        self._set_vectors(log_h, log_p)
        p_end, p_ave = self.p_end, self.p_ave
        ratio, size = _ratios(tilted, log_h)
        self.psi, self.psi_error = float(p_ave @ ratio), ROUNDING * float(p_ave @ size)
        residuals = np.abs(ratio - self.psi) + np.abs(_ratios(sides[1], log_p)[0] - self.psi)
        with contextlib.suppress(RuntimeError):
            self._prepare_excess(p_ave, residuals + ROUNDING * size + self.psi_error)
        # ψ is also p_end·M·1, which sums smaller terms at weak bias.
        table = tilted.table
        excess = tilted.per_state(np.abs(table.rate * np.expm1(-tilted.s * table.increment)))
        terms = float(p_end @ (excess + np.abs(tilted.s * table.state_rate)))
        if terms <= 1e-2 * (p_ave @ size) and self.vector_error <= _CRUDE * _ACCEPTED:
            self.psi = float(p_end @ tilted.row_sums)
            self.psi_error = terms * (ROUNDING + self.vector_error / _CRUDE)
        return ""

    def _prepare_excess(self, p_ave: Floats, doubt: Floats) -> None:
        """Get ready to solve −G·x = drift for the Doob generator G, up to a constant."""
        moves = self.tilted.matrix(log_scale=self.log_h)
        moves -= sparse.diags_array(moves.diagonal())
        escape = moves.sum(axis=1)
        # In units of jumps, not of time, fast and slow states are equally well conditioned.
        system = sparse.eye_array(len(escape)) - sparse.diags_array(1 / escape) @ moves
        problem = system.tocsr(), p_ave * escape / (p_ave @ escape), doubt / escape
        solve, self.vector_error = self._solve(_excess_by_gmres, _excess_by_factorising, *problem)
        self._excess = lambda drift: solve(drift / escape)

    def _solve_carefully(self, failure: str) -> None:
        guess = None if failure else (self.log_h, self.p_ave, self.psi)
        try:
            found = Metastable(self.tilted, guess)
        except RuntimeError as error:
            too_large = isinstance(error, TooDense)
            if self.vector_error <= _ACCEPTED * (_CRUDE if too_large else 1):
                self.vector_error = min(self.vector_error, _ACCEPTED)
                return
            cause = (failure or TOO_SLOW) + ", and its states are too many to eliminate" * too_large
            raise self.tilted.out_of_reach(cause, FOR_SIZE * too_large) from error
        log_p = np.log(np.maximum(found.p_ave, _UNDERFLOW)) - found.log_h
        if (lost := found.p_ave <= _UNDERFLOW).any() and guess:
            edge = np.argmin(np.where(lost, np.inf, found.p_ave))
            log_p[lost] = np.minimum(log_p, self.log_end + (log_p - self.log_end)[edge])[lost]
        self._set_vectors(found.log_h, log_p)
        self._metastable, self.vector_error = found, found.vector_error
        self.psi, self.psi_error = found.psi, found.psi_error
        self._lost_end = 0.0 if guess else float(np.exp(self.log_end[lost]).sum())

    def require_vectors(self) -> None:
        """Refuse if h, p_ave or p_end cannot be trusted. ψ and its slope may be, all the same."""
        if not self.vector_error <= _ACCEPTED:
            raise self.tilted.out_of_reach(TOO_SLOW, FOR_PHASES)
        if self._metastable and self._lost_end > ROUNDING:
            raise self.tilted.out_of_reach("p_end spans too many orders of magnitude")

    def excess(self, drift: Floats) -> Floats:
        """Solve −G·x = drift up to a constant, for Doob's generator G and a drift of mean 0."""
        return self._metastable.excess(drift) if self._metastable else self._excess(drift)

    def cumulants(self, centre: float = 0.0) -> tuple[float, float, float]:
        """Give ψ, −ψ′ and ψ″, which is NaN if it alone cannot be trusted.

        The biased process is an ordinary one with rates Mᵢⱼhⱼ/hᵢ (Doob's transform), whose mean and
        variance of *A* per unit time are the derivatives. Let xᵢ be the excess of *A* to come from
        state i. Then A + x has no memory, and its variance is a sum of squared jumps.

        ``centre`` is taken off every increment, for the mean and the variance alone.
        """
        with np.errstate(all="ignore"):
            if not self._metastable:
                mean, variance, squares = self._quick_moments(centre)
                if not variance >= _CANCELLED * squares:
                    self._solve_carefully("")
            if self._metastable:
                mean, variance = self._careful_moments(self._metastable, centre)
        return self.psi, mean, variance

    def _quick_moments(self, centre: float) -> tuple[float, float, float]:
        """Give the mean, the variance, and what that would be if jumps were independent."""
        tilted, table = self.tilted, self.tilted.table
        increment = table.increment - centre
        rate = tilted.weight * np.exp(self.log_h[table.target] - self.log_h[table.source])
        drift = table.state_rate + tilted.per_state(rate * increment)
        mean, flux = self.p_ave @ drift, self.p_ave[table.source] * rate
        try:
            excess = self._excess(drift - mean)
        except RuntimeError:
            return mean, math.nan, math.nan
        jump = increment + (excess[table.target] - excess[table.source])
        if flux @ np.abs(jump) < 0.1 * (flux @ np.abs(increment)):  # then less has to cancel
            mean = self.p_ave @ table.state_rate + flux @ jump
        return mean, flux @ jump**2, flux @ increment**2

    def _careful_moments(self, found: Metastable, centre: float) -> tuple[float, float]:
        """Sets of states may be so close to a tie that their shares are in doubt. That does no harm
        if they have the same moments, which we can tell from ψ at the biases on either side.
        """
        mean, variance, terms, mean_error, error = found.moments(centre)
        if not (
            self.vector_error <= _LINEAR
            and mean_error <= _WANTED * abs(mean) + 1e3 * ROUNDING * terms
        ):
            step = 10 * self.psi_error / (_WANTED * terms) if terms else 1.0
            mean, curvature = self._differences(step, centre)
            if not abs(curvature) * step <= _ACCEPTED * abs(mean) + _WANTED * terms:
                raise self.tilted.out_of_reach("the mean rate jumps at this bias", FOR_PHASES)
        if not error <= _ACCEPTED * variance:
            return mean, math.nan
        if variance and not self.vector_error <= _ACCEPTED:
            curvature = math.nan
            with contextlib.suppress(SolverError):
                step = math.sqrt(4 * self.psi_error / (_WANTED * variance))
                curvature = self._differences(step, centre)[1]
            if not abs(curvature - variance) <= 10 * _WANTED * variance:
                return mean, math.nan
        return mean, variance

    def _differences(self, step: float, centre: float) -> tuple[float, float]:
        """Give −ψ′ and ψ″ from ψ alone. As ψ is convex, its slope lies between the two chords'."""
        below, above = (LongTime(self.tilted.further(x, centre)).psi for x in (-step, step))
        return (below - above) / (2 * step), (below + above - 2 * self.psi) / step**2
