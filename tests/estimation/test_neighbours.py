"""A list of biases shares its fits where the curve is smooth, and never across a transition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssepld
from ssepld.estimation.fits import Fits
from ssepld.estimation.neighbours import outside_in


@pytest.fixture
def fitted_at(monkeypatch):
    biases, run = [], Fits.run
    monkeypatch.setattr(Fits, "run", lambda self, *more: (biases.append(self.s), run(self, *more)))
    return biases


def scores(model, s):
    best, exact = ssepld.estimate(model, s=s, rtol=0.02, seed=1), ssepld.exact(model, s=s)
    assert best.converged.all() and (best.s == s).all()
    return np.array([(best[n] - exact[n]) / best[f"{n}_err"] for n in ("psi", "mean_rate")])


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=40, unique=True))
def test_every_bias_has_its_turn_after_the_two_ends(values):
    order = outside_in(values)
    assert sorted(order) == list(range(len(values)))
    assert {values[i] for i in order[:2]} == {min(values), max(values)}


def test_a_smooth_curve_needs_few_fits(fitted_at):
    z = scores(ssepld.OpenASEP(6), np.linspace(-0.6, 0.6, 12))
    assert len(fitted_at) <= 5
    assert abs(z).max() < 4 and abs(z.mean(axis=1)).max() < 3.5 / np.sqrt(12)


def test_a_phase_between_the_ends_is_found(fitted_at):
    """Three pairs of states, which lead one after the other as the bias grows."""
    rates, state = np.full((6, 6), 1e-9) * (1 - np.eye(6)), np.repeat([0.0, -1.0, -2.0], 2)
    for pair, speed in enumerate([0.1, 1.0, 3.0]):
        rates[2 * pair, 2 * pair + 1] = rates[2 * pair + 1, 2 * pair] = 5.0
        rates[2 * pair : 2 * pair + 2, :2] += speed * (pair > 0) / 2
    model = ssepld.MarkovChain(rates, state=state + np.tile([0.0, 0.1], 3))
    assert abs(scores(model, [0.4, 1.5, 3.0])).max() < 4
    assert fitted_at == [0.4, 3.0, 1.5]
