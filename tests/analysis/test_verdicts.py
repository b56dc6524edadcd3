"""A verdict, or a warning, reaches no further than its evidence."""

import warnings

import numpy as np
import pytest
from count_zoo import cascade

import ssepld
from ssepld import analysis
from ssepld.errors import SsepldWarning

QUIET = {"seed": 1, "progress": False}


def ladder(up, down, wrap=0.0):
    """One site, which climbs and descends at tabulated rates. A integrates its value."""
    rates, top = np.array([[*up, 0], [0, *down], [0] * len(up) + [wrap]], float), len(up)

    def rate(state, site, move):
        return rates[move, state[0]]

    def jump(state, site, move):
        state[0] += (1, -1, -top)[move]

    rules = {"rate": rate, "jump": jump, "integrand": lambda state, site: 1.0 * state[0]}
    return ssepld.LatticeModel(1, initial=[1], **rules, n_moves=3, n_values=top + 1)


def test_a_cap_is_announced_when_it_cuts_psi_and_only_then():
    births = ladder([10] * 199, range(1, 200))  # without the cap, ψ = −10s/(1 + s)
    assert float(ssepld.exact(births, s=-0.6).psi) == pytest.approx(15)
    for s in (-0.8, -0.9, -1.2):
        with pytest.warns(SsepldWarning, match="presses against the top value"):
            assert float(ssepld.exact(births, s=s).psi) < (-9.9 * s / (1 + s) if s > -1 else 200)


@pytest.mark.parametrize(
    "rates",
    [
        ([5, 5, 5], [1, 1, 1], 0),  # too few states for a count
        ([5] * 7, [1] * 7, 2),  # a cycle
        ([3, 9, 1, 7, 2, 20, 15], [1] * 7, 0),  # an enzyme's own rates
        (range(9, 0, -1), range(1, 10), 0),  # nine sites that bind
    ],
)
def test_states_that_are_no_capped_count_get_no_warning(rates):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ssepld.exact(ladder(*rates), s=-1)


@pytest.mark.slow
def test_a_guide_with_heavy_tailed_weights_fails_the_diagnosis():
    gene, _, truth = cascade([2, 5], [1, 0.2])
    assert truth(-0.01)[0] == pytest.approx(0.7143, abs=1e-4)
    call = {"n_clones": 32, "t_obs": 200, "n_runs": 4, "dynamics": "steered"}
    result = ssepld.run(gene, s=-0.01, **call, **QUIET)
    assert float(analysis.plateau(result).psi) < 0.97 * 0.7143
    assert "the guide is far from ideal" in ssepld.diagnose(result).summary


def test_a_psi_that_the_start_dominates_fails_and_a_pass_names_its_tolerance():
    chain = ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1])
    result = ssepld.run(chain, s=0.3, n_clones=500, t_obs=100, n_runs=4, **QUIET)
    assert "3%" in ssepld.diagnose(result).summary and ssepld.diagnose(result).ok
    result["log_growth"][:, 0] -= 1  # as after a costly start
    result["psi"] -= 1 / 100
    assert "too short" in ssepld.diagnose(result).summary


@pytest.mark.slow
def test_two_coexisting_phases_are_announced_and_one_that_wins_is_not():
    call = {"s": 1, "n_clones": 100, "t_obs": 1000, "guide": "auto"} | QUIET
    with pytest.warns(SsepldWarning, match="two phases coexist.*filling"):
        tied = ssepld.run(ssepld.OpenASEP(30, alpha=0.2, beta=0.2), **call)
    assert abs(tied.filling.mean() - 0.5) > 0.3  # though particles and holes are alike
    assert "one of two phases" in ssepld.diagnose(tied).summary
    assert "missed_phase" not in ssepld.run(ssepld.OpenASEP(30, alpha=0.2, beta=0.4), **call)


def test_a_guide_that_keeps_both_phases_is_not_announced():
    rates = np.diag([4, 1e-9, 4], 1)
    wells = ssepld.MarkovChain(rates + rates.T)
    result = ssepld.run(wells, s=0.5, n_clones=64, t_obs=50, dynamics="steered", **QUIET)
    assert "missed_phase" not in result and 0.3 < (result.state > 1).mean() < 0.7


def test_unconverged_estimates_are_not_differentiated_and_advice_suits_estimate():
    curve = ssepld.exact(ssepld.MarkovChain([[0, 1], [3, 0]]), s=np.linspace(0.1, 0.5, 5))
    truth, bad = curve.variance_rate, curve.s == curve.s[2]
    curve = curve.assign(converged=~bad, mean_rate=curve.mean_rate.where(~bad, 7))
    for function in (analysis.rate_function, analysis.susceptibility):
        with pytest.warns(SsepldWarning, match="left out at 1 of 5.*max_time") as heard:
            found = function(curve)
        assert "n_clones" not in str(heard[0].message)
    np.testing.assert_allclose(found.variance_rate, truth.where(~bad), rtol=0.01)


def test_a_guide_that_forbids_nothing_is_allowed_a_heavier_tail():
    call = {"n_clones": 48, "t_obs": 3000, "dt": 10, "n_runs": 2, "dynamics": "steered"}
    result = ssepld.run(ssepld.SSEP(30), 30, **call, **QUIET)
    assert ssepld.diagnose(result).ok
    del result.attrs["guide_forbids_nothing"]
    assert "far from ideal" in ssepld.diagnose(result).summary
