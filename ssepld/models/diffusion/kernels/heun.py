"""Heun's method: a trial step of Euler's, and then the mean of the drifts at its two ends.

Integrals along the path follow the trapezium rule, which for c∘dx is Stratonovich's definition.
Averages then have an error of second order in the step. Noise that depends on the state needs the
further terms of Platen's scheme (Kloeden and Platen, *Numerical Solution of Stochastic Differential
Equations*, chapter 15). They are taken for all columns of σ at once, with random signs. That keeps
the second order unless one noise moves the strength of another, when it leaves the first.

A current with a curl also feels the area between the path and its chord, without which an entropy
production is wrong to first order. Each step is given a bulge whose area has the right mean and the
variance of Lévy's, and c is integrated round that.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.compiled.jit import inlined
from ssepld.compiled.normals import normal_pair
from ssepld.compiled.streams import U, counted_bits, open_stream
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.diffusion.kernels.local import (
    COLUMN,
    ROW,
    VALUE,
    Code,
    Local,
    Steer,
    fill,
    find_spreads,
    finish_growth,
    steer_velocity,
    wrap,
)
from ssepld.models.diffusion.kernels.shape import Relief, kernel


class Steps(NamedTuple):
    """Which steps of an interval to make."""

    length: float
    first: int
    stop: int
    #: Each takes the noise of so many shorter ones.
    joined: int = 1
    #: A factor on the noise. Only scouts change it.
    heat: float = 1.0


class Block(NamedTuple):
    """The clones that move together."""

    x: Floats
    trial: Floats
    move: Floats
    bulge: Floats
    #: The increments of W, and the deviates of two steps, which are drawn together.
    wiener: Floats
    normals: Floats
    signs: Floats
    shifted_noise: Floats
    #: Two streams for each lane: one for the deviates, and one for the signs.
    streams: Rows
    total: Floats
    log_weight: Floats


@kernel
def _draw(block: Block, steps: Steps, step: int) -> None:
    wiener, normals, streams = block.wiener, block.normals, block.streams
    columns, lanes = wiener.shape
    scale = steps.heat * math.sqrt(steps.length / steps.joined)
    for short in range(step * steps.joined, (step + 1) * steps.joined):
        for k in range(columns):
            if short % 2 == 0 or short == steps.first * steps.joined:
                count = U(short // 2 * columns + k)
                for lane in range(lanes):
                    one, other = normal_pair(streams[0, lane], count)
                    normals[2 * k, lane], normals[2 * k + 1, lane] = one, other
            row, adding = 2 * k + short % 2, short > step * steps.joined
            for lane in range(lanes):
                wiener[k, lane] = scale * normals[row, lane] + (wiener[k, lane] if adding else 0.0)


@kernel
def _draw_signs(block: Block, step: int) -> None:
    signs = block.signs
    for k in range(len(signs)):
        count = U(step * len(signs) + k)
        for lane in range(signs.shape[1]):
            signs[k, lane] = 1.0 if counted_bits(block.streams[1, lane], count) & U(1) else -1.0


@kernel
def _begin_area(code: Code, block: Block, local: Local, ahead: Local, length: float) -> None:
    """Choose the bulge, and add the sides of the area that can be told before the move."""
    x, move, bulge, total, probe = block.x, block.move, block.bulge, block.total, local.probe
    pattern, lanes, root = code.pattern, len(total), math.sqrt(length / 8)
    for i in range(len(x)):
        for lane in range(lanes):
            bulge[i, lane] = length / 4 * (ahead.velocity[i, lane] - local.velocity[i, lane])
    for n in range(len(pattern)):
        i, k, value = pattern[n, ROW], pattern[n, COLUMN], pattern[n, VALUE]
        for lane in range(lanes):
            bulge[i, lane] += root * local.noise[value, lane] * block.signs[k, lane]
    for side in (1.0, -1.0):
        for i in range(len(x)):
            for lane in range(lanes):
                probe[i, lane] = x[i, lane] + (move[i, lane] + side * bulge[i, lane]) / 2
        wrap(code.periods, probe)
        fill(code.current, probe, local.probed, local.state)
        _add_products(total, -side, local.probed, move)
    _add_products(total, -1.0, local.current, bulge)


@kernel
def _add_products(total: Floats, factor: float, one: Floats, other: Floats) -> None:
    for i in range(len(one)):
        for lane in range(len(total)):
            total[lane] += factor * one[i, lane] * other[i, lane]


@kernel
def _correct_kick(code: Code, block: Block, local: Local, steps: Steps) -> None:
    """Add Platen's terms to σ·ΔW, from the noise on either side of the state."""
    pattern, noise, probe, signs = code.pattern, local.noise, local.probe, block.signs
    lanes, root = block.x.shape[1], steps.heat * math.sqrt(steps.length)
    for side in (root, -root):
        for i in range(len(probe)):
            for lane in range(lanes):
                probe[i, lane] = block.x[i, lane] + steps.length * local.velocity[i, lane]
        for n in range(len(pattern)):
            i, k, value = pattern[n, ROW], pattern[n, COLUMN], pattern[n, VALUE]
            for lane in range(lanes):
                probe[i, lane] += side * signs[k, lane] * noise[value, lane]
        wrap(code.periods, probe)
        fill(code.noise, probe, block.shifted_noise, local.state)
        for n in range(len(pattern)):
            i, k, value = pattern[n, ROW], pattern[n, COLUMN], pattern[n, VALUE]
            for lane in range(lanes):
                w, change = (
                    block.wiener[k, lane],
                    block.shifted_noise[value, lane] - noise[value, lane],
                )
                block.move[i, lane] += change * (w + signs[k, lane] * (w * w / side - side)) / 4


@inlined
def _look(code: Code, x: Floats, local: Local) -> None:
    """Call all the user's functions."""
    fill(code.drift, x, local.velocity, local.state)
    if code.noise:
        fill(code.noise, x, local.noise, local.state)
    if code.integrand:
        fill(code.integrand, x, local.integrand, local.state)
    if code.current:
        fill(code.current, x, local.current, local.state)


@kernel
def inspect(code: Code, steer: Steer, x: Floats, step: float, relief: Relief, local: Local) -> None:
    """Find all that is local to these states."""
    _look(code, x, local)
    find_spreads(code, steer, local)
    steer_velocity(code, steer, x, relief, local)
    finish_growth(code, steer, x, step, relief, local)


@inlined
def _add_half(code: Code, block: Block, local: Local, length: float) -> None:
    """Add what one end of a step gives to A."""
    total, lanes = block.total, len(block.total)
    for lane in range(lanes):
        total[lane] += length / 2 * local.integrand[0, lane]
    if code.current:
        _add_products(total, 0.5, local.current, block.move)


@kernel
def _move(
    code: Code,
    steer: Steer,
    steered: bool,
    steps: Steps,
    block: Block,
    relief: Relief,
    local: Local,
    ahead: Local,
) -> None:
    """Make the steps. ``local`` describes the states throughout, and ``ahead`` the trial ones."""
    x, trial, move, pattern, length = block.x, block.trial, block.move, code.pattern, steps.length
    lanes = x.shape[1]
    for step in range(steps.first, steps.stop):
        _draw(block, steps, step)
        for i in range(len(x)):
            for lane in range(lanes):
                move[i, lane] = length * local.velocity[i, lane]
        for n in range(len(pattern)):
            i, k, value = pattern[n, ROW], pattern[n, COLUMN], pattern[n, VALUE]
            for lane in range(lanes):
                move[i, lane] += local.noise[value, lane] * block.wiener[k, lane]
        for i in range(len(x)):
            for lane in range(lanes):
                trial[i, lane] = x[i, lane] + move[i, lane]
        wrap(code.periods, trial)
        if code.noise or code.may_curl:
            _draw_signs(block, step)
        if code.noise:
            _correct_kick(code, block, local, steps)
        fill(code.drift, trial, ahead.velocity, local.state)
        if steered:
            if code.noise:
                fill(code.noise, trial, ahead.noise, local.state)
            if code.current:
                fill(code.current, trial, ahead.current, local.state)
            steer_velocity(code, steer, trial, relief, ahead)
            for lane in range(lanes):
                block.log_weight[lane] += length / 2 * local.growth[lane]
        for i in range(len(x)):
            for lane in range(lanes):
                move[i, lane] += length / 2 * (ahead.velocity[i, lane] - local.velocity[i, lane])
        if code.may_curl:
            _begin_area(code, block, local, ahead, length)
        for i in range(len(x)):
            for lane in range(lanes):
                x[i, lane] += move[i, lane]
        wrap(code.periods, x)
        _add_half(code, block, local, length)
        _look(code, x, local)
        _add_half(code, block, local, length)
        if code.may_curl:
            _add_products(block.total, 1.0, local.current, block.bulge)
        if steered:
            steer_velocity(code, steer, x, relief, local)
            finish_growth(code, steer, x, length, relief, local)
            for lane in range(lanes):
                block.log_weight[lane] += length / 2 * local.growth[lane]


@kernel
def evolve(
    code: Code,
    steer: Steer,
    steered: bool,
    steps: Steps,
    block: Block,
    relief: Relief,
    local: Local,
    ahead: Local,
    states: Floats,
    slots: Ints,
    key: np.uint64,
    log_weights: Floats,
    increments: Floats,
) -> bool:
    """Evolve the states in place, and say whether everything has stayed finite."""
    size, lanes = block.x.shape
    spoilt = 0.0
    for first in range(0, len(states), lanes):
        for lane in range(lanes):
            row = min(first + lane, len(states) - 1)  # spare lanes repeat the last clone
            block.streams[0, lane], block.streams[1, lane] = open_stream(key, U(slots[row]))
            block.total[lane] = 0.0
            for i in range(size):
                block.x[i, lane] = states[row, i]
        if steered:
            inspect(code, steer, block.x, steps.length, relief, local)
            for lane in range(lanes):
                block.log_weight[lane] = relief.log_h[lane]
        else:
            _look(code, block.x, local)
        _move(code, steer, steered, steps, block, relief, local, ahead)
        for lane in range(min(lanes, len(states) - first)):
            row, total = first + lane, block.total[lane]
            weight = block.log_weight[lane] - relief.log_h[lane] if steered else -steer.s * total
            log_weights[row], increments[row] = weight, total
            spoilt += 0 * weight + 0 * total
            for i in range(size):
                states[row, i] = block.x[i, lane]
                spoilt += 0 * block.x[i, lane]
    return spoilt == 0
