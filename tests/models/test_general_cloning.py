"""Cloning the general models, from the public entry points."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import assert_agrees, mean_and_error

import ssepld
from ssepld.errors import SsepldError
from ssepld.models.jumps.events import EventDynamics

A, B = 1.0, 3.0  # rates from 0 to 1, and back
RIGHT, LEFT = 2.0, 0.5
SHIFT = np.roll(np.eye(5), 1, axis=1)


def flips(s):
    return -(A + B) / 2 + np.sqrt((A - B) ** 2 / 4 + A * B * np.exp(-2 * s))


def occupation(s):
    return -(A + B + s) / 2 + np.sqrt((A - B - s) ** 2 / 4 + A * B)


def walker(s):
    return RIGHT * np.expm1(-s) + LEFT * np.expm1(s)


CLOSED_FORMS = {
    flips: lambda: ssepld.MarkovChain([[0, A], [B, 0]]),
    occupation: lambda: ssepld.MarkovChain([[0, A], [B, 0]], state=[0, 1]),
    walker: lambda: ssepld.MarkovChain(RIGHT * SHIFT + LEFT * SHIFT.T, SHIFT - SHIFT.T),
}
SMALL = {
    "current": lambda: ssepld.ASEP(6, p=RIGHT, q=LEFT),
    "activity": lambda: ssepld.ASEP(6, p=RIGHT, q=LEFT, observable="activity"),
    "east": lambda: ssepld.East(6, 0.3),
}


def clone(model, s, **settings):
    settings = {"n_clones": 1000, "t_obs": 20, "n_runs": 16, "seed": 1, "threads": 1} | settings
    return ssepld.run(model, s=s, progress=False, **settings)


@pytest.mark.parametrize("psi", CLOSED_FORMS)
@pytest.mark.parametrize("s", [-0.4, 0.4])
def test_chains_match_their_closed_forms(psi, s):
    result = clone(CLOSED_FORMS[psi](), s, n_clones=500, t_obs=500)
    mean, error = mean_and_error(result.psi)
    assert error < 0.002 * abs(psi(s))
    # The start adds a constant to ln Z, which is less than 0.01 for these chains.
    assert abs(mean - psi(s)) < 4 * error + 0.01 / 500
    assert_agrees(result.mean_rate, (psi(s - 1e-5) - psi(s + 1e-5)) / 2e-5, 0.015)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("s", [-0.2, 0.2])
def test_shipped_models_match_diagonalisation(name, s):
    result, exact = clone(SMALL[name](), s), ssepld.exact(SMALL[name](), s=s, t_obs=20)
    assert_agrees(result.psi, float(exact.psi), 0.005)
    assert_agrees(result.mean_rate, float(exact.mean_rate), 0.015)


def test_the_cloned_current_obeys_gallavotti_cohen():
    # From the uniform start the symmetry holds at any time.
    result = clone(SMALL["current"](), [0.3, np.log(RIGHT / LEFT) - 0.3], dt=1)
    assert_agrees(result.psi[{"s": 0}] / result.psi[{"s": 1}], 1, 0.003)
    assert_agrees(result.mean_rate[{"s": 0}] / result.mean_rate[{"s": 1}], -1, 0.015)


def test_equal_rates_clone_as_the_ssep_does():
    general = clone(ssepld.ASEP(12, p=1, q=1, observable="activity"), 0.1)
    special = clone(ssepld.SSEP(12), 0.1)
    assert_agrees(general.psi / special.psi, 1, 0.003)
    assert_agrees(general.mean_rate / special.mean_rate, 1, 0.01)


@pytest.mark.parametrize("make", [CLOSED_FORMS[flips], SMALL["east"]])
def test_threads_change_nothing(make):
    one, two = (clone(make(), 0.2, n_runs=1, n_clones=5000, threads=n) for n in (1, 2))
    assert one.psi.equals(two.psi) and one.mean_rate.equals(two.mean_rate)


@pytest.mark.parametrize("make", [CLOSED_FORMS[occupation], SMALL["current"]])
def test_the_exact_guide_leaves_the_answer_alone(make):
    result = clone(make(), 0.3, guide=ssepld.theory.exact_guide(make(), s=0.3))
    assert_agrees(result.psi, float(ssepld.exact(make(), s=0.3, t_obs=20).psi), 0.005)


def test_the_trajectory_of_a_chain_adds_up_to_its_observable(tmp_path):
    settings = {"n_clones": 50, "n_runs": 1, "observe": ["occupancy", "state"], "frame_dt": 0.002}
    result = clone(CLOSED_FORMS[occupation](), 0.3, **settings)
    time_in_one = 20 * float(result.trajectory.sel(site=1).mean())
    assert time_in_one == pytest.approx(float(result.trajectory_total[0, 0, -1]), abs=0.02)
    assert (result.occupancy.sel(site=1) == result.state).all()
    ssepld.save(result, tmp_path / "chain.nc")
    assert ssepld.load(tmp_path / "chain.nc").identical(result)


@pytest.mark.slow
@pytest.mark.parametrize("make", [CLOSED_FORMS[flips], SMALL["east"]])
def test_estimate_finds_the_long_time_answer(make):
    best = ssepld.estimate(make(), s=0.3, rtol=0.01, seed=1, threads=1, progress=False)
    exact = ssepld.exact(make(), s=0.3)
    assert best.converged
    for name in ("psi", "mean_rate"):
        assert abs(best[name] - exact[name]) < 4 * best[f"{name}_err"] < 0.04 * abs(exact[name])


@pytest.mark.slow
def test_the_examples_in_the_manual_agree_with_exact():
    page = Path(__file__).parents[2] / "book" / "manual" / "models.md"
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    chains = page.with_name("chains.md").read_text(encoding="utf-8")
    blocks += re.findall(r"```python\n(.*?)```", chains, re.DOTALL)[:1]
    scope = {"__name__": "__main__"}
    assert sum("solved =" in block for block in blocks) == 2
    for block in blocks:
        exec(block, scope)
        if "solved =" in block:
            assert_agrees(scope["cloned"].psi, float(scope["solved"].psi), 0.005)
    for name in ("torus", "south_east"):
        ssepld.check_model(scope[name])


def test_a_checkpoint_knows_its_lattice_model(tmp_path):
    def resume(speed):
        def jump(state, site, move):
            state[site] = 1 - state[site]

        def rate(state, site, move):
            return speed + state[site]

        model = ssepld.LatticeModel(3, initial=[0, 0, 0], rate=rate, jump=jump, reach=0)
        return clone(model, 0.1, n_clones=50, n_runs=1, dt=1, checkpoint=tmp_path / "work")

    assert resume(1.0).psi.equals(resume(1.0).psi)
    with pytest.raises(SsepldError, match="checkpoint"):
        resume(2.0)


@pytest.mark.slow
@pytest.mark.parametrize("make", [CLOSED_FORMS[occupation], *SMALL.values()])
def test_the_automatic_guide_leaves_the_answer_alone(make):
    result = clone(make(), 0.3, guide="auto")
    assert result.attrs["guide"] == "auto" and result.attrs["dynamics"] in ("bkl", "table")
    assert_agrees(result.psi, float(ssepld.exact(make(), s=0.3, t_obs=20).psi), 0.005)


def test_a_models_probe_runs_once(monkeypatch):
    probes, run_probe = [], EventDynamics._run_probe
    monkeypatch.setattr(EventDynamics, "_run_probe", lambda d: probes.append(d.s) or run_probe(d))
    for model in (SMALL["east"](), CLOSED_FORMS[flips]()):
        probes.clear()
        for _ in range(2):
            clone(model, 0.1, n_clones=10, n_runs=2, dt=1)
        assert probes in ([0.1], [0.0, 0.1])  # that at 0 chooses a lattice's default dynamics
