"""A compiled equation, as Python calls it. Arrays of states have a row for each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints, Runaway
from ssepld.models.diffusion.kernels.fields import Field
from ssepld.models.diffusion.kernels.heun import Block, Steps, evolve, inspect
from ssepld.models.diffusion.kernels.local import COLUMN, ROW, VALUE, Code, Local, Steer
from ssepld.models.diffusion.kernels.shape import FIRST_SPLINE, Relief, Shape, empty_relief

#: Clones in a block: enough to hide the cost of a call, ...
_MOST_LANES = 128
#: ... but no more than keep an array this small, so that the block stays in the cache, ...
_BLOCK_NUMBERS = 4096
#: ... unless that would leave vector registers empty.
_FEWEST_LANES = 32
#: Beyond this size a coordinate has run away, and that is why a function fails.
_HUGE = 1e30
#: A direction lies within the reach of the noise if no more than this share of it is outside.
_OUTSIDE = 1e-7


class Sight(NamedTuple):
    """What a guide makes of some states, with a lane for each."""

    x: Floats
    relief: Relief
    local: Local


def flat_shape(size: int) -> Shape:
    axes, lines, planes, entries = (np.zeros((0, n), np.int64) for n in (3, 2, 3, 2))
    zeros = np.zeros(size)
    return Shape(axes, np.zeros((0, 2)), lines, planes, zeros, zeros, entries, np.zeros(0))


def _pattern(size: int, shape: tuple[int, ...]) -> Ints:
    if len(shape) < 2:
        own = np.arange(size)
        return np.stack([own, own, own if shape else 0 * own], axis=1)
    columns, rows = np.indices(shape[::-1]).reshape(2, -1)
    return np.stack([rows, columns, rows * shape[1] + columns], axis=1)


class Equation:
    def __init__(
        self,
        fields: Mapping[str, Field],
        noise: Floats | None,
        initial: Floats,
        periods: Floats,
        may_curl: bool,
    ) -> None:
        """``noise`` is σ if that is constant: a number, a diagonal or a matrix."""
        self.fields, self.initial, self.periods = fields, initial, periods
        self.size, self.has_constant_noise = len(initial), noise is not None
        shape = fields["noise"].shape if noise is None else noise.shape
        pattern, covariance = _pattern(self.size, shape), np.zeros((0, 0))
        self._values = np.zeros(math.prod(shape)) if noise is None else noise.ravel()
        if noise is not None:
            pattern = pattern[self._values[pattern[:, VALUE]] != 0]
            pattern[:, COLUMN] = np.unique(pattern[:, COLUMN], return_inverse=True)[1]
        self._pattern, self.n_noises = pattern, int(pattern[:, COLUMN].max()) + 1
        if noise is not None:
            sigma = self.noise(initial[None])[0]
            covariance = np.einsum("ik,jk->ij", sigma, sigma)
        roles = "drift", "noise", "integrand", "current"
        drift, varying, integrand, current = (
            fields[r].address if r in fields else 0 for r in roles
        )
        diagonal = len(shape) < 2
        self.code = Code(
            drift, varying, integrand, current, pattern, diagonal, may_curl, covariance, periods
        )
        self._flat = Steer(flat_shape(self.size), np.zeros(FIRST_SPLINE), 0.0, 0.0, 0.0)

    def unsteered(self, s: float) -> Steer:
        return self._flat._replace(s=s)

    def wrapped(self, states: Floats) -> Floats:
        turning = self.periods > 0
        if not turning.any():
            return states
        return np.where(turning, states % np.where(turning, self.periods, 1), states)

    def apart(self, one: Floats, other: Floats) -> Floats:
        """Give one − other, the short way round."""
        return self.wrapped(one - other + self.periods / 2) - self.periods / 2

    def values(self, role: str, states: Floats) -> Floats:
        """Give a function's values in a row for each state: 0 if there is none, NaN if it fails."""
        if role in self.fields:
            return self.fields[role](self.wrapped(states))
        if role == "noise":
            return np.broadcast_to(self._values, (len(states), len(self._values)))
        return np.zeros((len(states), 1 if role == "integrand" else self.size))

    def drift(self, states: Floats) -> Floats:
        return self.values("drift", states)

    def integrand(self, states: Floats) -> Floats:
        return self.values("integrand", states)[:, 0]

    def current(self, states: Floats) -> Floats:
        return self.values("current", states)

    def noise(self, states: Floats) -> Floats:
        """Give the matrix σ in each state."""
        sigma, pattern = np.zeros((len(states), self.size, self.n_noises)), self._pattern
        values = self.values("noise", states)
        sigma[:, pattern[:, ROW], pattern[:, COLUMN]] = values[:, pattern[:, VALUE]]
        return sigma

    def local_rate(self, states: Floats) -> Floats:
        """Give g + c·F, which is the part of A's growth that the state decides."""
        if "current" not in self.fields:
            return self.integrand(states)
        return self.integrand(states) + (self.current(states) * self.drift(states)).sum(axis=1)

    def variance_rate(self, noise: Floats, slope: Floats) -> Floats:
        """Give |σᵀ·slope|² in each lane of a block, given the values of σ there."""
        from scipy.sparse import csr_array

        row, column, value = self._pattern.T
        if self.has_constant_noise:
            thrust = (
                csr_array((self._values[value], (column, row)), (self.n_noises, self.size)) @ slope
            )
        else:
            thrust = np.add.reduceat(noise[value] * slope[row], np.unique(column, True)[1])
        return (thrust**2).sum(axis=0)

    def forcing(self, states: Floats, vectors: Floats) -> Floats:
        """Solve σ·w = vector in each state, for the least w. It is NaN if there is none."""
        if self.has_constant_noise:
            sigma = self.noise(states[:1])[0]
            least = vectors @ np.linalg.pinv(sigma).T
            reached = least @ sigma.T
        elif self.code.diagonal:
            sigma = self.values("noise", states)
            least = np.where(sigma == 0, 0.0, vectors / np.where(sigma == 0, 1.0, sigma))
            reached = least * sigma
        else:
            sigma = np.nan_to_num(self.noise(states), posinf=0.0, neginf=0.0)
            least = np.einsum("nki,ni->nk", np.linalg.pinv(sigma), vectors)
            reached = np.einsum("nik,nk->ni", sigma, least)
        missed = np.abs(reached - vectors).max(axis=1) > _OUTSIDE * np.abs(vectors).max(axis=1)
        return np.where(missed[:, None], np.nan, least)

    def _local(self, steer: Steer, lanes: int) -> Local:
        velocity, current, probe, probed = np.zeros((4, self.size, lanes))
        n_spreads = len(steer.shape.lines) + 3 * len(steer.shape.planes) + 1
        return Local(
            velocity,
            np.repeat(self._values[:, None], lanes, axis=1),
            np.zeros((1, lanes)),
            current,
            np.empty(lanes),
            np.empty((self.n_noises, lanes)),
            np.empty((n_spreads, lanes)),
            probe,
            probed,
            np.empty(self.size),
        )

    def _block(self, lanes: int) -> Block:
        x, trial, move, bulge = np.zeros((4, self.size, lanes))
        wiener, signs = np.empty((2, self.n_noises, lanes))
        normals = np.empty((2 * self.n_noises, lanes))
        shifted = np.empty((0 if self.has_constant_noise else len(self._values), lanes))
        streams = np.empty((2, lanes), np.uint64)
        return Block(
            x, trial, move, bulge, wiener, normals, signs, shifted, streams, *np.empty((2, lanes))
        )

    def inspect(self, steer: Steer, states: Floats, step: float) -> Sight:
        x, lanes = np.array(self.wrapped(states).T, order="C"), len(states)
        relief, local = empty_relief(steer.shape, lanes), self._local(steer, lanes)
        try:
            inspect(self.code, steer, x, step, relief, local)
        except Exception:
            if runaway := self._failure(x, local.probe):
                raise runaway from None
            raise
        return Sight(x, relief, local)

    def evolve(
        self,
        steer: Steer,
        steered: bool,
        steps: Steps,
        states: Floats,
        slots: Ints,
        key: int,
        log_weights: Floats,
        increments: Floats,
    ) -> bool:
        """Evolve the states in place, and say whether all has stayed finite."""
        if not len(states):
            return True
        most = min(_MOST_LANES, max(_FEWEST_LANES, _BLOCK_NUMBERS // self.size))
        lanes = min(most, len(states))
        block, local = self._block(lanes), self._local(steer, lanes)
        ahead = local._replace(velocity=np.empty_like(block.x))
        if steered:
            ahead = self._local(steer, lanes)
        room = block, empty_relief(steer.shape, lanes), local, ahead
        clones = states, slots, np.uint64(key), log_weights, increments
        try:
            return bool(evolve(self.code, steer, steered, steps, *room, *clones))
        except Exception:
            if runaway := self._failure(block.x, block.trial, local.probe):
                raise runaway from None
            raise

    def _failure(self, *blocks: Floats) -> Runaway | None:
        states = np.concatenate([block.T for block in blocks])
        if not (np.abs(states) < _HUGE).all():
            return Runaway(
                "The process ran away: a coordinate grew beyond all bounds",
                "Check that the drift confines it, weaken the bias, or give a smaller step",
            )
        if fault := next(filter(None, (field.fault(states) for field in self.fields.values())), ""):
            return Runaway(
                f"The process has no value (NaN), because {fault}",
                "A step can overshoot a boundary, so define the functions beyond it too, as in "
                "sqrt(max(x, 0))",
            )
        return None

    def blame(
        self, steer: Steer, steered: bool, steps: Steps, state: Floats, slot: int, key: int
    ) -> Runaway:
        """Go through the steps of a clone that has not stayed finite, and say what happened."""
        block, (local, ahead) = self._block(1), (self._local(steer, 1) for _ in range(2))
        room, states = (block, empty_relief(steer.shape, 1), local, ahead), state[None].copy()
        clone = states, np.array([slot]), np.uint64(key), np.empty(1), np.empty(1)
        for step in range(steps.first, steps.stop):
            before = states.T.copy()
            if not evolve(
                self.code, steer, steered, steps._replace(first=step, stop=step + 1), *room, *clone
            ):
                break
        met = (each for each in (before, local.probe, block.trial, block.x))
        return next(
            filter(None, map(self._failure, met)),
            Runaway("The weight of a clone has no finite value", "Weaken the bias"),
        )
