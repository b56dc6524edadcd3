"""For a simulator, `estimate` says what it could not check, and sees what a long run shows."""

import math
import warnings

import pytest
import simulator_zoo as zoo

import ssepld
from ssepld.models.simulator import Simulator


def estimate(model, **call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        best = ssepld.estimate(model, **{"rtol": 0.05} | call, seed=1, threads=1, progress=False)
    return best, " ".join(str(each.message) for each in caught)


def assert_right(best, psi, rate):
    assert best.converged
    assert abs(best.psi - psi) < 3 * best.psi_err
    assert abs(best.mean_rate - rate) < 3 * best.mean_rate_err


@pytest.mark.slow
@pytest.mark.parametrize("guide", [None, lambda x: -0.5 * x[0]], ids=["plain", "guided"])
def test_it_converges_and_lists_the_checks_that_it_could_not_make(guide):
    best, said = estimate(Simulator(zoo.equilibrium, zoo.relax), s=0.5, guide=guide)
    variance = zoo.STEP * (1 + zoo.KEPT) / (1 - zoo.KEPT)
    assert_right(best, variance / 8, -variance / 2)
    for check in ("other phases", "independent guides", "lower bounds", "extreme starts"):
        assert check in best.unchecked and check in said


def test_a_model_with_every_capability_has_no_such_list():
    best, said = estimate(ssepld.MarkovChain([[0, 1], [3, 0]]), s=0.1)
    assert "unchecked" not in best.attrs and not said


@pytest.mark.slow
def test_runs_outlast_the_period_of_a_clock():
    best, _ = estimate(Simulator(zoo.origin, zoo.pulse(7)), s=0.05)
    assert_right(best, math.expm1(-0.05), math.exp(-0.05))


def two_wells(well, dt, rng):
    """The deeper well, in which A grows twice as fast, takes a million steps to find."""
    if rng.random() < 1e-6:
        well[0] = 1
    return 1 + well[0] + rng.normal()


def slow_clock(clock, dt, rng):
    clock[0] += 1
    return rng.normal() + 2 - math.cos(clock[0] / 1e5)


def heavy(state, dt, rng):
    return rng.pareto(4.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("advance", "s", "fault", "rate"),
    [
        (two_wells, -0.05, "still changes its pace", 2.05),
        (slow_clock, -0.05, "still changes its pace", 2.05),
        (heavy, -0.01, "probably infinite", None),
    ],
)
def test_it_is_not_fooled_by_what_a_long_run_shows(advance, s, fault, rate):
    best, said = estimate(Simulator(zoo.origin, advance), s=s, max_time=100)
    assert not best.converged and fault in said
    assert rate is None or abs(best.mean_rate - rate) < 2 * best.mean_rate_err


@pytest.mark.slow
def test_a_heavy_tail_on_the_other_side_does_no_harm():
    assert estimate(Simulator(zoo.origin, heavy), s=0.5)[0].converged
