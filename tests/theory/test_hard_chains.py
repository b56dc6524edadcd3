"""Chains with barriers up to 60 kT and rates over 18 decades: each answer is right or refused."""

import warnings
from functools import reduce

import numpy as np
import precise_support as precise
import pytest
from precise_support import Edges

from ssepld import MarkovChain, exact
from ssepld.errors import SsepldError

RTOL = 1e-5


def links(rng, shape, n):
    """Give each linked pair of states once. Removing the last states first leaves few links."""
    later = np.arange(1, n)
    if shape == "dense":
        return np.triu_indices(n, 1)
    if shape == "network":
        extra = rng.integers(n, size=(2, min(n, 12)))
        extra = extra[:, extra[0] != extra[1]]
        return np.r_[rng.integers(later), extra[0]], np.r_[later, extra[1]]
    closed = [0] if shape == "ring" and n > 2 else []
    return np.r_[later - 1, closed].astype(int), np.r_[later, [n - 1] * len(closed)].astype(int)


def landscape(rng, shape, n, counted):
    """Draw energies up to 60 kT, and rates from 10⁻⁹ to 10⁹, with or without detailed balance."""
    one, other = links(rng, shape, n)
    x, barrier = np.linspace(0, 1, n), rng.choice([rng.uniform(0, 60), 60])
    energy = barrier * rng.random(n)
    if shape in ("line", "ring"):
        energy = barrier * np.sin(np.pi * rng.integers(1, 4) * x) ** 2 + rng.normal() * x
    decades = rng.choice([0, rng.uniform(0, 18), 18])
    attempts = np.tile(10 ** (decades * (rng.random(len(one)) - 0.5)), 2)
    source, target = np.r_[one, other], np.r_[other, one]
    rate = attempts * np.exp(-np.maximum(energy[target] - energy[source], 0))
    if rng.random() < 0.5:
        rate *= rng.uniform(0.5, 2, len(rate)) ** min(1, 10 / n**0.5)
    increment = {
        "activity": np.ones(len(rate)),
        "current": np.repeat([1.0, -1.0], len(one)),
        "one link": 1.0 * (np.arange(len(rate)) == rng.integers(len(rate))),
        "state": np.zeros(len(rate)),
    }[counted]
    state = (x > 0.5) + 0.1 * rng.random(n) if counted == "state" else np.zeros(n)
    return Edges(source, target, rate, increment, state)


def product(a, b):
    """Give two independent chains as one. Their cumulants add up."""
    m, n = len(a.state), len(b.state)
    ends = (
        np.r_[np.add.outer(x * n, np.arange(n)).ravel(), np.add.outer(y, np.arange(m) * n).ravel()]
        for x, y in zip(a[:2], b[:2], strict=True)
    )
    values = (np.r_[np.repeat(x, n), np.repeat(y, m)] for x, y in zip(a[2:4], b[2:4], strict=True))
    return Edges(*ends, *values, np.add.outer(a.state, b.state).ravel())


def unfolded(rng, small, size):
    """Turn each state into a random graph of states, with no effect on the statistics of A."""
    n, inner = len(small.state), np.arange(size)
    source = np.add.outer(small.source * size, inner).ravel()
    target = np.repeat(small.target * size, size) + rng.integers(size, size=len(source))
    every, degree = np.arange(n * size), rng.choice([1, 3, min(size // 4 + 1, 100)])
    first = every - every % size
    around = [first + (every + 1) % size, *(first + rng.integers(size, size=(degree, n * size)))]
    inside = 10 ** rng.uniform(-2, 2, len(around) * n * size)
    return Edges(
        np.r_[source, np.tile(every, len(around))],
        np.r_[target, np.concatenate(around)],
        np.r_[np.repeat(small.rate, size), inside],
        np.r_[np.repeat(small.increment, size), 0 * inside],
        np.repeat(small.state, size),
    )


def draw(rng, most):
    """Give a chain, and independent parts that have the same answers."""
    n = round(np.exp(rng.uniform(np.log(2), np.log(most))))
    n = most if rng.random() < 0.05 else n
    shape = rng.choice(["line", "ring", "network", "dense", "product", "unfolded"])
    counted = rng.choice(["activity", "current", "one link", "state"])

    def small(n):
        return landscape(rng, rng.choice(["line", "ring", "network", "dense"]), n, counted)

    if shape == "product":
        count = int(np.ceil(np.log(n) / np.log(9)))
        parts = [small(max(2, int(n ** (1 / count)))) for _ in range(count)]
        return shape, counted, reduce(product, parts), parts
    if shape == "unfolded":
        part = small(rng.integers(2, 7))
        return shape, counted, unfolded(rng, part, max(1, n // len(part.state))), [part]
    edges = landscape(rng, shape, min(n, 16) if shape == "dense" else n, counted)
    return shape, counted, edges, [edges]


def answers(chain, **options):
    """Give the three cumulants, with NaN for each that is refused."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            result = exact(chain, **options)
        except SsepldError:
            return np.full(3, np.nan)
    found = result[["psi", "mean_rate", "variance_rate"]].to_dataarray().values
    assert [str(each.message)[:20] for each in heard] == ["variance_rate is NaN"] * int(
        np.isnan(found[2])
    )
    return found


def assert_right(found, truth, s, time, label):
    """Allow for what is 0 but for rounding: a current at equilibrium, or a sure A's spread."""
    spread = abs(truth[2]) + 1 / time
    slack = 1e-11 * np.array([abs(s) * spread, spread, 1 / time]) * ("current" in label)
    slack[2] += 1e-20 * truth[1] ** 2 * min(time, 1)
    wrong = np.abs(found - truth) > RTOL * np.abs(truth) + slack + 1e-60
    assert not wrong.any(), (label, s, time, found, truth)


def refusals(seed, most):
    """Check one chain's start and its answers. Says which of them were refused."""
    rng = np.random.default_rng([most, seed])
    shape, counted, edges, parts = draw(rng, most)
    label = f"{seed}: {shape} of {len(edges.state)} states, {counted}"
    chain = MarkovChain.from_edges(*edges[:4], state=edges.state)
    laws = [precise.stationary(part) for part in parts]
    law = reduce(np.kron, laws)
    start = chain.jump_table().initial.reshape(len(law), -1).sum(axis=1)
    np.testing.assert_allclose(start, law, 1e-9, 1e-150, err_msg=label)

    s = rng.choice([0, -1, 1, 1]) * 10 ** rng.choice([rng.uniform(-30, 0), rng.uniform(-3, 0)])
    found = answers(chain, s=s)
    near = np.nan_to_num(found[0]) if len(parts) == 1 else None
    truth = sum(
        precise.long_time(part, s, near if near is not None else guess(part, s)) for part in parts
    )
    assert_right(found, truth, s, np.inf, label)
    refused = list(np.isnan(found))

    time = 10 ** rng.choice([rng.uniform(-10, 30), rng.uniform(-2, 10)])
    if max(map(len, laws)) <= 10:
        if rng.random() < 0.5:
            chain = MarkovChain.from_edges(*edges[:4], state=edges.state, initial=0)
            laws = [np.eye(len(each))[0] for each in laws]
        truth = sum(precise.finite_time(x, s, time, p) for x, p in zip(parts, laws, strict=True))
    else:  # without bias, a stationary chain has its long-time mean at any time
        s, truth = 0.0, precise.long_time(edges, 0.0) * [1, 1, np.nan]
    found = answers(chain, s=s, t_obs=time)
    assert_right(found, np.where(np.isnan(truth), found, truth), s, time, label)
    return refused + list(np.isnan(found))


def guess(edges, s):
    return np.nan_to_num(answers(MarkovChain.from_edges(*edges[:4], state=edges.state), s=s)[0])


@pytest.mark.parametrize(
    ("most", "count"), [(40, 25), pytest.param(5000, 200, marks=pytest.mark.full)]
)
@pytest.mark.timeout(3600)
def test_hard_chains_are_solved_or_refused(most, count):
    refused = np.array([refusals(seed, most) for seed in range(count)])
    assert refused.reshape(-1, 3).any(axis=1).mean() < 0.05
