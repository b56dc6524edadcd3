"""Helpers for the tests of general models, independent of the package's own solvers."""

import numpy as np
from scipy.linalg import expm
from support import assert_agrees


def tilted_generator(table, s):
    n = len(table.states)
    matrix = np.zeros((n, n))
    np.add.at(matrix, (table.source, table.target), table.rate * np.exp(-s * table.increment))
    return matrix - np.diag(np.bincount(table.source, table.rate, n) + s * table.state_rate)


def psi(model, s):
    return np.linalg.eigvals(tilted_generator(model.jump_table(), s)).real.max()


def started(model, n, key=1):
    """Give initial states, each followed by a word that is not the model's."""
    rows = np.full((n, model.n_words + 1), 2**64 - 1, np.uint64)
    model.start(rows, np.arange(n), key)
    return rows


def advanced(model, s, duration, n, key=2, name="bkl"):
    rows, log_weights, increments = started(model, n), np.zeros(n), np.zeros(n)
    model.dynamics(name, s).advance(rows, np.arange(n), key, duration, log_weights, increments)
    assert (rows[:, -1] == 2**64 - 1).all()
    return rows, log_weights, increments


def assert_weights_are_exact(model, s, duration, name="bkl"):
    """Compare ⟨Υ⟩ with Z, and ⟨ΥA⟩ with −dZ/ds."""
    table = model.jump_table()

    def partition(bias):
        return (table.initial @ expm(duration * tilted_generator(table, bias))).sum()

    _, log_weights, increments = advanced(model, s, duration, 100_000, name=name)
    assert_agrees(np.exp(log_weights), partition(s), 0.003)
    slope = (partition(s - 1e-5) - partition(s + 1e-5)) / 2e-5
    assert_agrees(np.exp(log_weights) * increments, slope, 0.01)


def assert_replays(model, s, name="bkl"):
    """A clone alone repeats what it did in company, and a shorter run is a prefix of a longer."""
    rows, log_weights, increments = advanced(model, s, 3.0, 40, name=name)
    dynamics, start = model.dynamics(name, s), started(model, 40)
    alone, weight = start[37:38].copy(), np.zeros(1)
    dynamics.advance(alone, np.array([37]), 2, 3.0, weight, np.zeros(1))
    assert weight[0] == log_weights[37]
    frames, totals = dynamics.partway(start[37], 37, 2, 3.0, np.linspace(0, 3, 3001))
    assert (frames[0] == start[37]).all() and totals[0] == 0
    assert (frames[-1] == rows[37]).all() and totals[-1] == increments[37]
    assert 0 < (frames[1:] != frames[:-1]).any(1).sum() < 100
