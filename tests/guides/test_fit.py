"""The fit finds good guides from a model's rules alone, and survives its own missteps."""

import model_zoo as zoo
import numpy as np
import pytest
import threadpoolctl

import ssepld
from ssepld.cloning.workers import Workers
from ssepld.guides import fit, pilots


def fitted(model, s, threads=2):
    fit._remembered.clear()
    with Workers(threads) as workers:
        return fit.Fit(model, s).run(workers)


def test_a_chain_without_detailed_balance_gets_the_ideal_guide():
    model = zoo.chain_with_traps(np.random.default_rng(0), 12, 0)
    states = model.jump_table().states
    ideal = ssepld.theory.exact_guide(model, s=0.4).log_h(states)
    assert np.ptp(fitted(model, 0.4)[0].guide.log_h(states) - ideal) < 0.02 * np.ptp(ideal)


@pytest.mark.slow
def test_both_phases_are_kept_and_threads_change_no_bit():
    one, two = (fitted(ssepld.East(24, 0.8), 0.08, threads) for threads in (1, 2))
    assert (one[0].steering.theta == two[0].steering.theta).all()
    assert one[0].psi == pytest.approx(-0.35483, rel=0.01)
    assert any(each.rate > 5 and each.psi < -0.45 for each in one[1:])


@pytest.mark.parametrize(
    ("model", "escape"),
    [
        (ssepld.East(200, 0.8), 0.8),
        (zoo.facilitated(60, 0.5, left=0.0, excited=0), 0.5),
        (ssepld.ASEP(60), 1.0),
    ],
    ids=repr,
)
def test_the_slowest_state_is_found(model, escape):
    assert model.escape_rates(model.features(0).search_extremes(0.1, 1).slow)[0] == escape


def test_rules_that_fail_where_no_run_comes_do_not_stop_the_fit():
    def rate(state, site, move):  # nothing stops a birth at the top value
        return 1.0 * state[0] if move else 3.0

    def jump(state, site, move):
        state[0] += 1 - 2 * move

    model = ssepld.LatticeModel(1, initial=[3], rate=rate, jump=jump, n_moves=2, n_values=60)
    assert fitted(model, 0.2)[0].psi == pytest.approx(3 * np.expm1(-0.4), rel=0.01)


@pytest.mark.parametrize("wild", [np.nan, 30.0])
def test_a_step_that_diverges_is_taken_back(monkeypatch, wild):
    def spoilt(self, psi, rate):
        new = improve(self, psi, rate)
        noise = np.random.default_rng(0).normal(size=len(new.theta))
        return new._replace(theta=new.theta + wild * noise) if self.attempts == 4 else new

    improve, model = pilots.Pilots._improve, ssepld.SSEP(20)
    monkeypatch.setattr(pilots.Pilots, "_improve", spoilt)
    (best,) = fitted(model, 0.1)
    fit._remembered.clear()
    assert best.psi == pytest.approx(float(ssepld.exact(model, s=0.1).psi), rel=0.005)
    assert best.unevenness < 1e-3


def test_the_threads_of_blas_change_no_bit():
    model = zoo.chain_with_traps(np.random.default_rng(0), 400, 0)
    thetas = []
    for threads in (1, 2):
        with threadpoolctl.threadpool_limits(threads):
            thetas.append(fitted(model, 0.4)[0].steering.theta)
            assert {each["num_threads"] for each in threadpoolctl.threadpool_info()} == {threads}
    assert (thetas[0] == thetas[1]).all()


RANGE = [
    (L, N, s)
    for L, N in [(4, 2), (9, 7), (64, 32), (65, 3), (150, 30)]
    for s in (-10, -0.5, -50 / L**2, 0, 20 / L**2, 1000 / L**2, 1, 10)
    if abs(s) <= 10
]


@pytest.mark.slow
@pytest.mark.parametrize(("L", "N", "s"), [*RANGE, (2048, 1024, 0.01), (700, 100, 10)])
def test_the_ssep_fit_holds_over_the_allowed_range(L, N, s):
    (best,) = fitted(ssepld.SSEP(L, N), s)
    psi = float(ssepld.exact(ssepld.SSEP(L, N), s=s).psi)
    # With three particles at s = −10, the pilots' own ψ scatters by 1.3% from seed to seed.
    noise = min(3 * best.psi_error, 0.04 * abs(psi))
    assert best.psi == pytest.approx(psi, rel=0.02, abs=noise + 1e-12)
    assert best.steering.relaxation_time < L**2


@pytest.mark.slow
@pytest.mark.parametrize("lam", [20, 22])
def test_a_long_ring_near_the_transition_neither_flattens_nor_runs_away(lam):
    (best,) = fitted(ssepld.SSEP(1000), lam / 1000**2)
    exact = ssepld.exact(ssepld.SSEP(1000), lam)
    assert best.rate == pytest.approx(float(exact.mean_rate), rel=0.04)
    assert best.unevenness < 1e-3 * float(exact.psi) ** 2
