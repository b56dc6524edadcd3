"""The evidence and the verdict, on made-up runs whose faults are known."""

import dataclasses

import numpy as np
import pytest

from ssepld.estimation.evidence import Evidence, Measured, PhaseEstimate, Reading, weigh
from ssepld.estimation.phases import OtherPhase
from ssepld.estimation.settings import SearchSettings
from ssepld.estimation.verdict import judge


def made_up(n, psi=-1.0, rate=5.0):
    return {"log_growth": np.full(30, psi - 8 / n), "lagged_rate": np.full((2, 30), rate + 16 / n)}


def test_a_population_bias_is_removed_and_counted():
    found = weigh(dict.fromkeys(range(4), (made_up(800), made_up(100))), (800, 100), lag=2, dt=1.0)
    assert (found.psi.value, found.rate.value) == pytest.approx((-1, 5))
    assert (found.psi.error, found.rate.error) == pytest.approx((0.01, 0.02))


def test_the_error_spans_two_guides_that_differ():
    pairs = {i: [made_up(n, psi=-1 - i % 2) for n in (8e9, 1e9)] for i in range(100)}
    found = weigh(pairs, (8e9, 1e9), lag=2, dt=1.0)
    assert found.psi.value == pytest.approx(-1.5)
    assert found.psi.error >= 0.5


def test_runs_that_agree_by_luck_do_not_shrink_the_error():
    noise = np.random.default_rng(0).normal(size=(16, 30))
    noise[:, 4:] -= noise[:, 4:].mean(axis=1, keepdims=True)
    pairs = {i: [made_up(n, psi=noise[i]) for n in (8e9, 1e9)] for i in range(16)}
    assert weigh(pairs, (8e9, 1e9), lag=2, dt=1.0).psi.error > 0.6 / np.sqrt(16 * 26)


CLEAR = Measured(0.004, 0.0005)


@pytest.mark.parametrize(
    ("part", "change", "grows"),
    [
        ("all", {}, None),
        ("all", {"merging": 0.5}, "clones"),
        ("all", {"skewness": 4, "largest_excess": 50}, "clones"),
        ("all", {"skewness": 4, "largest_excess": 1}, None),
        ("all", {"n_pairs": 8}, "runs"),
        ("rate", {"bias": CLEAR}, "clones"),
        ("rate", {"lag_bias": CLEAR}, "lag"),
        ("rate", {"drift": Measured(-0.004, 0.0005)}, "lag"),
        ("rate", {"between_guides": CLEAR}, "clones"),
        ("rate", {"mean": Measured(1, 0.006)}, "runs"),
        ("psi", {"drift": CLEAR}, "lag"),
        ("psi", {"between_guides": CLEAR}, "clones"),
    ],
)
def test_each_fault_grows_the_right_thing(part, change, grows):
    sound = Reading(Measured(1, 0.001), *[Measured(0, 0.0005)] * 4)
    evidence = Evidence(SearchSettings().fewest_pairs, sound, sound, 0.001, 0.0, 0.0, 1e6)
    change = change if part == "all" else {part: dataclasses.replace(sound, **change)}
    evidence = dataclasses.replace(evidence, **change)
    verdict = judge(
        evidence, room=0.01, frozen=False, rate_error=evidence.rate.error, settings=SearchSettings()
    )
    assert bool(verdict.fault) == bool(grows)
    assert [n for n in ("clones", "lag", "runs") if getattr(verdict, n) > 1] == [grows] * bool(
        grows
    )


@pytest.mark.parametrize(
    ("psi", "rate", "trials", "standing"),
    [
        (-1.0, 10.0, 1, "same"),
        (-0.9, 10.0, 1, "ahead"),
        (-0.9, 2.0, 1, "ahead"),
        (-0.9, 2.0, 0, "tied"),  # pilots alone settle nothing that is close
        (-1.01, 2.0, 1, "tied"),
        (-1.1, 2.0, 1, "behind"),
        (-1.1, 2.0, 0, "tied"),
        (-1.5, 2.0, 0, "behind"),
    ],
)
def test_where_another_phase_stands(psi, rate, trials, standing):
    answer = PhaseEstimate("", Measured(-1.0, 0.001), Measured(10.0, 0.01))
    phase = OtherPhase(
        None,
        PhaseEstimate("", Measured(psi, 0.001), Measured(rate, 0.01)),
        SearchSettings(),
        trials,
    )
    assert phase.standing(answer, s=0.1, room=0.1) == standing
