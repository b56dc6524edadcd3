"""`estimate` finds the phase that grows fastest, or says that it has not."""

import dataclasses

import model_zoo as zoo
import numpy as np
import pytest
from model_support import tilted_generator

import ssepld
from ssepld.errors import ConvergenceWarning, SsepldWarning
from ssepld.estimation import findings, fits
from ssepld.estimation.evidence import Measured, PhaseEstimate


def assert_found(model, s, psi=None, rate=None):
    if psi is None:
        exact = ssepld.exact(model, s=s)
        psi, rate = float(exact.psi), float(exact.mean_rate)
    best = ssepld.estimate(model, s=s, rtol=0.02, seed=1)
    assert best.converged
    assert abs(best.psi - psi) < 4 * best.psi_err < 0.01 * abs(psi)
    assert abs(best.mean_rate - rate) < 4 * best.mean_rate_err


def two_groups(link, worth):
    """Two pairs of states, rarely linked. Jumps of the second pair have their own worth."""
    rates = [[0, 5, link, 0], [5, 0, 0, 0], [0, 0, 0, 5], [link * 100, 0, 5, 0]]
    return ssepld.MarkovChain(rates, jumps=np.outer([1, 1, worth, worth], np.ones(4)))


@pytest.mark.slow
def test_the_inactive_phase_of_the_east_model():
    assert_found(ssepld.East(40, 0.8), 0.08, -0.3548334, 0.951305)  # by DMRG


@pytest.mark.slow
@pytest.mark.parametrize("excited", [0, 1])
def test_one_excitation_is_found_on_a_long_ring_whatever_its_value(excited):
    # By diagonalisation, which gives the same at L=16 and 18.
    assert_found(zoo.facilitated(100, 0.2, excited=excited), 0.1, -0.087330, 0.6452)


@pytest.mark.slow
def test_a_rare_trap():
    assert_found(ssepld.MarkovChain([[0, 5, 1e-6], [5, 0, 0], [0.1, 0, 0]]), 0.2)


def test_a_rare_group_that_is_neither_slow_nor_fast():
    assert_found(two_groups(1e-9, 0.5), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "s"),
    [
        (zoo.reactor(20, 0.2, 0.95, 240), 0.05),
        (zoo.reactor(100, 0.5, 0.0, 65536), -0.3),
        (zoo.zero_range(5, 12, 4.0, 0.1), 0.3),
        (zoo.ising(10, 1.0, 0.3), 0.3),
    ],
    ids=repr,
)
def test_other_kinds_of_model(model, s):
    if model.L == 1 and not model.parameters["autocatalysis"]:  # immigration and death
        assert_found(model, s, 50 * np.expm1(-2 * s), 100 * np.exp(-2 * s))
    else:
        assert_found(model, s)


@pytest.mark.slow
def test_a_jam_that_rarely_and_briefly_dissolves():
    model = ssepld.ASEP(15, 9, 1, 0.03, "activity")
    best = ssepld.estimate(model, s=0.353, rtol=0.02, max_time=600, seed=1)
    assert best.converged
    exact = ssepld.exact(model, s=0.353)
    for name in ("psi", "mean_rate"):
        assert abs(best[name] - exact[name]) < 3 * best[f"{name}_err"] < 0.03 * abs(exact[name])


def test_a_near_tie_is_reported_and_covered():
    model = ssepld.MarkovChain(
        [[0, 5, 1e-9], [5, 0, 0], [5 * -np.expm1(-0.2) + 1e-3, 0, 0]], jumps=1
    )
    with pytest.warns(ConvergenceWarning, match="near tie with a quieter phase") as caught:
        best = ssepld.estimate(model, s=0.2, rtol=0.02, seed=1)
    assert "rtol" not in str(caught[0].message)
    assert not best.converged
    assert best.mean_rate_err > 0.99 * best.mean_rate > 4


def test_a_phase_that_the_fit_ranked_too_low_takes_the_lead(monkeypatch):
    def misjudged(found):
        return sorted(found, key=lambda each: each.psi)

    monkeypatch.setattr(fits, "by_merit", misjudged)
    assert_found(two_groups(1e-9, 0.5), 0.2)


@pytest.mark.slow
def test_a_value_below_a_bound_is_not_certified(monkeypatch):
    bound = PhaseEstimate("a slow state", Measured(-0.1, 0.0), Measured(0.0, 0.0))
    monkeypatch.setattr(fits.Fits, "floor", lambda self: bound)
    chain = ssepld.MarkovChain([[0, 5], [5, 0]])
    with pytest.warns(ConvergenceWarning, match="a quieter phase grows faster") as caught:
        best = ssepld.estimate(chain, s=0.2, rtol=0.02, max_time=5, seed=1)
    assert "rtol" not in str(caught[0].message)
    assert best.psi + best.psi_err >= -0.1 - 1e-12 and best.mean_rate_err >= best.mean_rate


@pytest.mark.slow
def test_a_guide_that_forbids_moves_is_contradicted_by_the_other(monkeypatch):
    lead_with = findings.Findings.lead_with

    def spoil(self, leader, second):
        steering = dataclasses.replace(second.steering, theta=np.array([0.0, 0.0, -60.0]))
        lead_with(self, leader, dataclasses.replace(second, steering=steering, states=states))

    states = np.zeros((1, 1), np.uint64)
    monkeypatch.setattr(findings.Findings, "lead_with", spoil)
    chain = ssepld.MarkovChain([[0, 5, 1], [5, 0, 1], [1, 1, 0]])
    with pytest.warns(ConvergenceWarning, match="two independent guides give different answers"):
        best = ssepld.estimate(chain, s=0.2, rtol=0.02, max_time=5, seed=1)
    assert abs(best.psi - ssepld.exact(chain, s=0.2).psi) < 1.5 * best.psi_err


@pytest.mark.slow
def test_an_absorbing_state_is_named():
    model = zoo.contact_process(7, 6.0)
    with pytest.warns(ConvergenceWarning, match=r"absorbing state, \[0 0 0 0 0 0 0\]"):
        best = ssepld.estimate(model, s=0.1, seed=1)
    assert (best.psi, best.mean_rate, best.converged) == (0, 0, False)
    table = model.jump_table()  # `exact` refuses states that do not all communicate
    low, psi, high = (
        np.linalg.eigvals(tilted_generator(table, -0.2 + step)).real.max()
        for step in (-1e-5, 0, 1e-5)
    )
    with pytest.warns(SsepldWarning, match="has an absorbing state"):
        assert_found(model, -0.2, psi, (low - high) / 2e-5)
