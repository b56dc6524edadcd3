"""Kernels for the two kinds of feature in the SSEP's guide. See `ssepld.models.ssep.features`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled import lanes
from ssepld.compiled.jit import inlined, kernel
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.ssep.kernels import bits
from ssepld.models.ssep.kernels.bits import U

MODES = (1, 2, 3)
N_SHAPE = 4


class Bends(NamedTuple):
    """Couplings between pairs, by their second differences round the ring. Most of those are 0."""

    #: Coupling i has the entries from ``first[i]`` up to ``first[i + 1]``.
    first: Ints
    distance: Ints
    size: Floats


class Ring(NamedTuple):
    """What the shape features need to know of the ring."""

    L: int
    #: ⟨|δρ_n|²⟩ without bias.
    equilibrium: float
    #: What a hop to the right across each bond adds to each mode's real and imaginary parts.
    hop: Floats


def bends_of(couplings: Floats, L: int, smooth: bool) -> Bends:
    """Take the second differences of couplings, which are given for the distances 1 to L // 2.

    A particle does not pair with itself, so the value at distance 0 is free. With that of distance
    1, the field gives exactly what each possible hop adds. A ``smooth`` value instead leaves no
    kink behind when the particle has moved on.
    """
    distances = np.minimum(np.arange(L), L - np.arange(L))
    around = couplings[:, np.maximum(distances, 1) - 1]
    if smooth:
        around[:, 0] = 2 * around[:, 1] - around[:, 2]
    second = np.roll(around, 1, axis=1) - 2 * around + np.roll(around, -1, axis=1)
    which, distance = np.nonzero(np.abs(second) > 1e-14 * np.abs(around).max(initial=0))
    first = np.searchsorted(which, np.arange(len(couplings) + 1))
    return Bends(first, distance.copy(), second[which, distance])


@kernel
def pair_sums(rows: Rows, L: int, words: Any, couplings: Floats, sums: Floats) -> None:
    """Count the pairs at distance d as the overlap of the ring with itself turned by d sites."""
    n, top = len(rows), bits.top_site(L)
    for first in range(0, n, lanes.WIDTH):
        clones = lanes.lane_numbers(first, n)
        ring = lanes.gather_words(rows, clones, words)
        for which in range(len(couplings)):
            turned, total = ring, clones * 0.0
            for d in range(couplings.shape[1]):
                turned = bits.on_ring(bits.right_neighbours(turned, top), top)
                total += couplings[which, d] * lanes.popcount(ring & turned)
            lanes.scatter(sums[which], clones, total)


@inlined
def unroll(rows: Rows, i: int, twice: Floats) -> None:
    """Write a ring out twice over, so that no shifted stretch of it has to wrap."""
    L = len(twice) // 2
    for site in range(L):
        twice[site] = twice[U(site + L)] = np.int64(bits.occupied(rows, i, site))


@kernel(error_model="numpy")
def pair_slopes(twice: Floats, bends: Bends, which: int, slopes: Floats) -> None:
    """Give u(j + 1) − u(j) at each bond, for the field u(j) = Σ coupling(j − l)·n(l).

    Its second difference needs one term for each bend, so the cost is linear in L.
    """
    L = len(slopes)
    for bond in range(L):
        slopes[bond] = 0.0
    for k in range(bends.first[which], bends.first[which + 1]):
        size, shifted = bends.size[k], twice[L - bends.distance[k] :]
        for bond in range(L):
            slopes[bond] += size * shifted[bond]
    running = total = 0.0
    for bond in range(L):
        slopes[bond] = running = running + slopes[bond]
        total += running
    for bond in range(L):  # round the ring, the slopes add up to 0
        slopes[bond] -= total / L


@inlined
def shape(ring: Ring, modes: Floats) -> Any:
    """Give the shape features, from the real and imaginary parts of the modes.

    Their powers of L keep the effect of one hop near 1 on a ring of any size.
    """
    power = modes[0] ** 2 + modes[1] ** 2
    # Softened, so that the centre of the cluster has no sway where there is no cluster.
    amplitude = math.sqrt(power + 2 * ring.equilibrium)
    centre = complex(modes[0], -modes[1]) * (1 / amplitude)
    second = complex(modes[2], modes[3]) * centre * centre
    third = complex(modes[4], modes[5]) * centre * centre * centre
    unit = ring.L * math.sqrt(ring.L) / 16
    return (
        unit * amplitude,
        8 * unit / ring.L * power * amplitude,
        unit * second.real,
        unit * third.real,
    )


@inlined
def mixed(ring: Ring, modes: Floats, mixture: Floats) -> float:
    a, b, c, d = shape(ring, modes)
    return mixture[0] * a + mixture[1] * b + mixture[2] * c + mixture[3] * d


@kernel(error_model="numpy")
def add_shape(ring: Ring, modes: Floats, mixtures: Floats, sums: Floats) -> None:
    for which in range(len(mixtures)):
        mixture = mixtures[which]
        for i in range(len(modes)):
            sums[which, i] += mixed(ring, modes[i], mixture)


@kernel(error_model="numpy")
def survey(
    ring: Ring,
    bends: Bends,
    theta: Floats,
    s: float,
    rows: Rows,
    modes: Floats,
    weights: Floats,
    drift: Floats,
    mobility: Floats,
    totals: Floats,
) -> None:
    """Add up each ring's drift, and its growth, escape rate and noise as ``totals``."""
    L, n_pairs = ring.L, len(theta) - N_SHAPE
    twice, slopes = np.empty(2 * L), np.empty((n_pairs, L))
    moved, change = np.empty(modes.shape[1]), np.empty(len(theta))
    for i in range(len(rows)):
        unroll(rows, i, twice)
        for which in range(n_pairs):
            pair_slopes(twice, bends, which, slopes[which])
        before = shape(ring, modes[i])
        for bond in range(L):
            direction = twice[bond] - twice[bond + 1]
            if direction == 0:
                continue
            for part in range(len(moved)):
                moved[part] = modes[i, part] + direction * ring.hop[part, bond]
            after, gain = shape(ring, moved), 0.0
            for f in range(n_pairs):
                change[f] = direction * slopes[f, bond]
            for f in range(N_SHAPE):
                change[n_pairs + f] = after[f] - before[f]
            for f in range(len(theta)):
                gain += theta[f] * change[f]
            rate = math.exp(gain - s)
            for f in range(len(theta)):
                drift[i, f] += rate * change[f]
                mobility[f] += weights[i] * rate * change[f] ** 2
            totals[0, i] += rate - 1
            totals[1, i] += rate
            totals[2, i] += rate * gain**2
