"""Steered by the exact guide, clones follow the driven process, and all have one weight."""

import pickle

import model_zoo as zoo
import numpy as np
import pytest
from resume_support import Stop

import ssepld
from ssepld.errors import InputError
from ssepld.theory import exact_distributions, exact_guide

CASES = {
    "lattice": (ssepld.East(6, 0.3), 0.4),
    "driven lattice": (ssepld.OpenASEP(5, q=0.3), -0.7),
    "chain": (zoo.chain_with_traps(np.random.default_rng(0), 12, 0), 0.4),
    "integral": (ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1]), -2.0),
    "ssep": (ssepld.SSEP(8), 0.3),
}


def steer(model, s, guide, **more):
    call = {"n_clones": 200, "t_obs": 6, "dt": 0.5, "seed": 1, "progress": False} | more
    return ssepld.run(model, s=s, guide=guide, dynamics="steered", **call)


def assert_near(values, expected):
    values = np.asarray(values)
    assert abs(values.mean() - expected) < 4 * values.std(ddof=1) / np.sqrt(len(values))


@pytest.mark.parametrize("name", CASES)
def test_no_clone_is_deleted_and_the_finite_time_answer_is_exact(name):
    model, s = CASES[name]
    result = steer(model, s, exact_guide(model, s=s), n_runs=16)
    before_the_end = result.isel(time=slice(-1))
    assert not before_the_end.deleted.any()
    np.testing.assert_allclose(before_the_end.ess, 200, rtol=1e-9)
    psi = float(ssepld.exact(model, s=s).psi)
    np.testing.assert_allclose(before_the_end.log_growth[:, 1:], psi * 0.5, rtol=1e-9)
    truth = ssepld.exact(model, s=s, t_obs=6)
    assert_near(np.exp(6 * (result.psi - truth.psi)), 1)
    assert_near(result.mean_rate, float(truth.mean_rate))


def test_lines_follow_p_ave_and_the_weighted_living_p_end():
    model, s = CASES["lattice"]
    result = steer(model, s, exact_guide(model, s=s), t_obs=100, dt=5, n_runs=16)
    truth = exact_distributions(model, "excitations", s=s)
    assert_near(result.excitations.sel(time=50).mean("line"), float(truth.mean_ave))
    living = (result.excitations_living * result.living_weight).sel(sample_time=50)
    assert_near(living.mean("sample"), float(truth.mean_end))


def test_a_guide_for_other_rates_changes_no_answer_and_other_states_are_refused():
    model, other = ssepld.East(6, 0.3), exact_guide(ssepld.East(6, 0.5), s=0.1)
    result = steer(model, 0.4, pickle.loads(pickle.dumps(other)), n_runs=16)
    assert result.deleted.any()
    assert_near(np.exp(6 * (result.psi - ssepld.exact(model, s=0.4, t_obs=6).psi)), 1)
    with pytest.raises(InputError, match="guide was made for East"):
        steer(ssepld.East(7, 0.3), 0.4, other)


def test_it_resumes_from_a_checkpoint(tmp_path, monkeypatch):
    def stop(fraction):
        if fraction > 0.4:
            raise Stop

    monkeypatch.setattr("ssepld.progress._REFRESH_SECONDS", 0, raising=False)
    model, s = CASES["lattice"]
    call = {"t_obs": 3000, "threads": 1}
    with pytest.raises(Stop):
        steer(model, s, exact_guide(model, s=s), **call, checkpoint=tmp_path / "c", progress=stop)
    resumed = steer(model, s, exact_guide(model, s=s), **call, checkpoint=tmp_path / "c")
    assert resumed.identical(steer(model, s, exact_guide(model, s=s), **call))
