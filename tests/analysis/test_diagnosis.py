"""The verdicts of the diagnosis, held against the true error of each run."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssepld
from ssepld import SSEP, diagnose
from ssepld.estimation.bounds import floor_of_run

BOUNDED = [
    SSEP(8),
    ssepld.East(8, 0.7),
    ssepld.ASEP(9),
    ssepld.ASEP(6, p=2, q=1, observable="activity"),
    ssepld.MarkovChain([[0, 5, 1e-3], [5, 0, 0], [0.1, 0, 0]], jumps=1, state=[0, -1, 2]),
]


def true_error(result):
    exact = ssepld.exact(SSEP(int(result.L)), float(result.lam))
    return abs(float(result.k.mean() / exact.k) - 1)


@pytest.mark.slow
def test_flags_a_thousand_plain_clones_and_passes_them_guided(clone):
    plain = clone(SSEP(80), 50, n_clones=1000)
    report = diagnose(plain)
    assert true_error(plain) > 0.2
    assert not report
    assert "too few clones" in report.summary and "guide='auto'" in report.summary
    assert report.figures.overlap < 0.4

    guided = clone(SSEP(80), 50, n_clones=1000, guide="auto", n_runs=4)
    report = diagnose(guided)
    assert true_error(guided) < 0.06  # a bias of 2%, and four errors of 1%
    assert report.ok and report.figures.overlap > 0.8


@pytest.mark.parametrize(
    ("L", "lam", "n_clones", "t_obs", "trouble"),
    [
        (12, 28, 1000, 500, None),
        (12, -60, 100, 200, None),
        (50, 10, 100, 5000, None),
        (50, 0, 100, 100, None),
        (12, 28, 1000, 25, "too short"),
        (20, 28, 30, 1000, "too few clones"),
        (30, 50, 300, 1000, "too few clones"),
    ],
)
def test_the_verdict_follows_the_true_error(clone, L, lam, n_clones, t_obs, trouble):
    result = clone(SSEP(L), lam, n_clones=n_clones, t_obs=t_obs, n_runs=12)
    report = diagnose(result)
    assert report.ok == (trouble is None) == (true_error(result) < 0.03)
    assert (trouble or "converged") in report.summary


def test_following_the_advice_passes(clone):
    n_clones = 30
    for _ in range(3):
        report = diagnose(clone(SSEP(20), 28, n_clones=n_clones, t_obs=1000, n_runs=2))
        if report.ok:
            break
        n_clones = int(report.summary.split("n_clones to ")[1].split()[0].replace(",", ""))
    assert report.ok and 30 < n_clones <= 5000


def test_a_grid_names_the_point_that_fails(clone):
    report = diagnose(clone(SSEP(30), [0, 50], n_clones=100, t_obs=1000))
    assert report.figures.ok.values.tolist() == [True, False]
    assert "1 of 2 points" in report.summary and "lam=50" in report.summary
    assert "\n" not in report.summary


def test_a_run_without_lines_does_not_pass(clone):
    report = diagnose(clone(SSEP(8), 0, n_clones=10, t_obs=10, n_lines=0))
    assert not report.ok and "n_lines" in report.summary


def test_text_from_the_dataset_stays_text(clone):
    result = clone(SSEP(8), 0, n_clones=10, t_obs=10).expand_dims(label=["<b>&"])
    report = diagnose(result)
    assert "label=<b>&" in str(report)
    assert "label=&lt;b&gt;&amp;" in report._repr_html_()
    assert max(map(len, str(report).splitlines())) <= 88


@pytest.mark.filterwarnings("ignore::ssepld.errors.CollapseWarning")
def test_a_frozen_population_fails(clone):
    frozen = []
    for seed in range(1, 7):  # in some runs a last hop or two still shows
        result = clone(SSEP(50), s=10, n_clones=1000, t_obs=300, seed=seed)
        assert result.psi_floor.item() == pytest.approx(-2 - math.log(math.comb(50, 25)) / 300)
        summary = diagnose(result).summary
        assert "a quieter phase grows faster" in summary and "estimate" in summary
        old = diagnose(result.drop_vars("psi_floor"))  # as the first release stored it
        frozen += [old.summary] if old.figures.tau == 0 else []
    assert frozen and all("frozen" in summary for summary in frozen)


@pytest.mark.parametrize("N", [0, 8])
def test_a_ring_on_which_nothing_can_move_passes(clone, N):
    assert diagnose(clone(SSEP(8, N), 30, n_clones=100, t_obs=200)).ok


@pytest.mark.parametrize(
    ("model", "s"),
    [
        (ssepld.East(40, 0.8), 0.08),
        (ssepld.MarkovChain([[0, 5, 1e-9], [5, 0, 0], [0.1, 0, 0]]), 0.2),
    ],
    ids=["East", "trap"],
)
def test_a_run_on_a_metastable_branch_fails(clone, model, s):
    report = diagnose(clone(model, s=s, n_clones=200, t_obs=500))
    assert report.figures.psi_shortfall > 0.2
    assert "a quieter phase grows faster" in report.summary


@given(st.floats(-1, 2), st.floats(0.1, 100), st.integers(0, 4))
def test_the_stored_bound_never_exceeds_the_truth(s, t_obs, which):
    model = BOUNDED[which]
    assert floor_of_run(model, s, t_obs) <= ssepld.exact(model, s=s, t_obs=t_obs).psi + 1e-9
