"""A driven process from a fitted guide says how good it is, and that is true."""

import dataclasses

import diffusion_zoo
import numpy as np
import pytest
from resume_support import Stop, stop_at
from support import mean_and_error

import ssepld
from ssepld import driven, exact
from ssepld.errors import ConvergenceWarning
from ssepld.guides.fit import automatic_guide
from ssepld.models.base import Guide

QUIET = {"progress": False, "threads": 1}


def assert_honest(model):
    """Solve the fitted process itself, from the rates that it reports."""
    found, own = model.quality, exact(model, s=0, progress=False)
    truth = exact(model.original, s=model.s, progress=False)
    assert abs(found.own_mean_rate - own.mean_rate) < 4 * found.own_mean_rate_err
    assert abs(found.mean_rate - truth.mean_rate) <= 4 * found.mean_rate_err + 1e-9
    states = ssepld.theory.tilted_generator(model, s=0)
    growth = [(x := model.jumps(each)).rates.sum() - x.original_rates.sum() for each in states[1]]
    assert abs(found.gap - (truth.psi - states.left @ growth)) < 4 * found.gap_err + 1e-9


def test_a_fitted_ring_moves_at_the_rates_that_it_reports():
    model = driven(ssepld.SSEP(10), lam=40, method="fit", **QUIET)
    assert not model.is_exact and not model.quality.faults
    assert "fitted guide" in repr(model) and "ψ − ⟨E⟩" in repr(model)
    assert_honest(model)
    runs = ssepld.run(model, s=0.1, n_clones=300, t_obs=5, n_runs=16, seed=1, **QUIET)
    mean, error = mean_and_error(np.exp(5 * (runs.psi - exact(model, s=0.1, t_obs=5).psi)))
    assert abs(mean - 1) < 4 * error < 0.1


@pytest.mark.slow
def test_hops_that_follow_a_wrong_guide_keep_exact_weights():
    model = ssepld.SSEP(9, 4)
    fitted = automatic_guide(model, 0.5, 1, lambda: None).steering
    steering = fitted.features.unfrozen(0.7 * fitted.theta, 1.0)
    guide = Guide("wrong", fitted.features.log_h(fitted.theta), steering=steering)
    call = {"n_clones": 500, "t_obs": 3, "n_runs": 16, "seed": 1, "dynamics": "steered"}
    runs = ssepld.run(model, s=0.3, guide=guide, **call, **QUIET)
    mean, error = mean_and_error(np.exp(3 * (runs.psi - exact(model, s=0.3, t_obs=3).psi)))
    assert abs(mean - 1) < 4 * error < 0.1


def test_a_poor_guide_is_said_to_be_poor(monkeypatch):
    def spoilt(fitted):
        steering = dataclasses.replace(fitted.steering, theta=0.3 * fitted.steering.theta)
        return dataclasses.replace(fitted, steering=steering)

    freeze = ssepld.guides.pilots.Pilots.freeze
    monkeypatch.setattr("ssepld.guides.pilots.Pilots.freeze", lambda self: spoilt(freeze(self)))
    monkeypatch.setattr("ssepld.guides.fit._remembered", {})
    with pytest.warns(ConvergenceWarning, match="misses the biased one.*gap"):
        model = driven(ssepld.SSEP(10), lam=50, method="fit", **QUIET)
    assert "NOT RELIABLE" in repr(model)
    assert_honest(model)


def test_it_can_be_cancelled(monkeypatch):
    monkeypatch.setattr("ssepld.progress._REFRESH_SECONDS", 0)
    with pytest.raises(Stop):
        driven(ssepld.SSEP(10), lam=40, method="fit", threads=1, progress=stop_at(0.7001))


@pytest.mark.full
def test_a_fitted_lattice_chain_and_diffusion():
    assert_honest(driven(ssepld.OpenASEP(8, q=0.3), s=-0.7, method="fit", **QUIET))
    chain = ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1])
    rates = driven(chain, s=-4, method="fit", **QUIET).rates
    np.testing.assert_allclose(rates, [[0, 3], [1, 0]], rtol=0.02)
    ring, x = diffusion_zoo.ring(0.5, 1, 0.8), np.linspace(0, 6, 13)
    one, other = (driven(ring, s=-1, method=m, **QUIET) for m in ("fit", "grid"))
    np.testing.assert_allclose(one.force(x), other.force(x), atol=0.02)


@pytest.mark.slow
def test_a_model_that_no_solver_takes_is_fitted_and_says_why():
    model = driven(ssepld.SSEP(60), lam=40, max_time=8, **QUIET)
    assert model.method == "fit" and "No exact answer" in model.why_fitted
    runs = ssepld.run(model, lam=0, n_clones=20, t_obs=300, n_runs=8, seed=1, **QUIET)
    assert float(runs.k.mean()) == pytest.approx(float(exact(model.original, 40).k), rel=0.04)


@pytest.mark.full
def test_coexisting_phases_are_reported():
    with pytest.warns(ConvergenceWarning, match="Two phases coexist"):
        driven(ssepld.OpenASEP(30, alpha=0.1, beta=0.1), s=1, method="fit", max_time=15, **QUIET)
