"""`estimate` for reaction networks, and above all where it must not give a number."""

import math

import pytest
from network_zoo import REFERENCE, gene

import ssepld
from ssepld import Reactions
from ssepld.errors import ConvergenceWarning

CALL = {"rtol": 0.02, "seed": 1, "progress": False}
MARKS = {1: (), 4: pytest.mark.slow, 7: pytest.mark.slow}


def assert_converged_to(best, psi, mean_rate):
    assert best.converged
    assert abs(best.psi - psi) < 3 * best.psi_err
    assert abs(best.mean_rate - mean_rate) < 3 * best.mean_rate_err


@pytest.mark.parametrize(
    ("make", "s", "psi", "mean_rate"),
    [pytest.param(*row, marks=MARKS.get(i, pytest.mark.full)) for i, row in enumerate(REFERENCE)],
)
def test_the_reference_rows(make, s, psi, mean_rate):
    assert_converged_to(ssepld.estimate(make(), s=s, **CALL), psi, mean_rate)


def test_a_line_that_would_explode_if_it_went_on_for_ever_does_no_harm():
    """Pairs breed and die at like rates, so any slope above ln(1.2)/2 makes large counts grow."""
    model = Reactions(
        {"0 <-> X": (2, 3), "2 X -> 3 X": 0.05, "2 X -> X": 0.06}, jumps={"X -> 0": 1}
    )
    solved = ssepld.exact(model, s=-0.1)
    assert_converged_to(ssepld.estimate(model, s=-0.1, **CALL), solved.psi, solved.mean_rate)


QUIET_THEN_EXPLOSIVE = {"0 <-> X": (1, 1), "2 X -> 3 X": 0.001}
OSCILLATOR = {"0 <-> X": (50, 1), "X -> Y": 1.5, "2 X + Y -> 3 X": 4e-4}


@pytest.mark.parametrize(
    ("model", "s", "psi", "cause"),
    [
        (gene(), -0.4, math.inf, "psi is infinite"),
        (Reactions({"0 <-> X": (5, 1)}, state={"X": 1}), -1, math.inf, "psi is infinite"),
        (Reactions(OSCILLATOR, jumps={"X -> Y": 1}), -0.6, math.inf, "psi is infinite"),
        # The barrier is e^1000 high, so no clone would ever show these.
        (Reactions(QUIET_THEN_EXPLOSIVE), -0.01, math.inf, "explode"),
        (Reactions(QUIET_THEN_EXPLOSIVE), 0, math.nan, "no stationary state.*explode"),
        (Reactions({"0 -> X": 3}, state={"X": 1}), 0, math.nan, "X growing without bound"),
    ],
)
def test_no_number_is_given_where_the_counts_run_away(model, s, psi, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        best = ssepld.estimate(model, s=s, **CALL)
    assert not best.converged
    assert best.psi == pytest.approx(psi, nan_ok=True)


def test_a_count_that_only_piles_up_needs_no_guide():
    best = ssepld.estimate(Reactions({"0 -> X": 3}), s=-0.3, **CALL)
    assert best.converged and best.psi == pytest.approx(3 * math.expm1(0.3), rel=1e-12)
    assert abs(best.mean_rate - 3 * math.exp(0.3)) < 4 * best.mean_rate_err


def test_a_count_that_cannot_grow_is_no_runaway():
    """Many molecules would pay without bound, but nothing makes them."""
    model = Reactions({"X -> 0": 1, "0 <-> Y": (1, 1)}, {"X": 3}, state={"X": 1})
    assert model.haunts(-2).runaway is None


@pytest.mark.slow
def test_an_extinction_that_no_clone_would_meet_is_reported():
    model = Reactions({"S + I -> 2 I": 0.01, "I -> S": 1}, {"S": 100, "I": 200})
    with pytest.warns(ConvergenceWarning, match="absorbing state"):
        best = ssepld.estimate(model, s=0.05, **CALL)
    assert not best.converged and best.psi == 0
