"""Runs of diffusions against closed forms, with steering and without, and their replay."""

import math
import pickle

import diffusion_zoo as zoo
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from resume_support import Stop, assert_same_bits, manifest, stop_at
from scipy import stats
from support import assert_agrees

import ssepld
from ssepld import Diffusion
from ssepld.guides import fit

QUIET = {"seed": 1, "progress": False, "threads": 1}
BOTH = pytest.mark.parametrize("dynamics", ["heun", "steered"])
SQUARES = {"linear": zoo.ornstein_uhlenbeck(power=2), "stretched": zoo.stretched_process()}


def log_z_of_squares(s, t):
    """Cameron and Martin's formula, for dy = −y dt + dW from 0."""
    rate = math.sqrt(1 + 2 * s)
    return t / 2 - math.log(math.cosh(rate * t) + math.sinh(rate * t) / rate) / 2


def assert_finite_time(result, log_z, s, t, resolution=0.01):
    assert_agrees(result.psi, log_z(s, t) / t, resolution)
    slope = (log_z(s + 1e-5, t) - log_z(s - 1e-5, t)) / 2e-5
    assert_agrees(result.mean_rate, -slope / t, 2 * resolution)


@BOTH
@pytest.mark.parametrize("name", SQUARES)
def test_finite_time_values_match_the_closed_form(name, dynamics):
    call = {"s": 1.5, "t_obs": 3, "n_clones": 1000, "n_runs": 16, "dynamics": dynamics}
    assert_finite_time(ssepld.run(SQUARES[name], **call, **QUIET), log_z_of_squares, 1.5, 3)


@BOTH
def test_a_finite_time_remembers_the_initial_state(dynamics):
    def log_z(s, t):
        variance = t + 2 * math.expm1(-t) - math.expm1(-2 * t) / 2
        return 3 * s * math.expm1(-t) + s * s * variance / 2

    call = {"s": -0.7, "t_obs": 2, "n_clones": 300, "n_runs": 16, "dynamics": dynamics}
    model = zoo.ornstein_uhlenbeck(initial=3.0)
    assert_finite_time(ssepld.run(model, **call, **QUIET), log_z, -0.7, 2)


@BOTH
@pytest.mark.parametrize("name", SQUARES)
def test_p_ave_and_p_end_are_the_two_gaussians(name, dynamics):
    call = {"s": 1.5, "t_obs": 30, "n_clones": 500, "n_runs": 12, "dynamics": dynamics}
    result = ssepld.run(SQUARES[name], observe="x", **call, **QUIET)
    to_y = np.arcsinh if name == "stretched" else np.positive
    middle = to_y(result.x.sel(time=slice(3, 27)))
    late = result.sel(sample_time=slice(5, 25))
    living, weights = to_y(late.x_living), late.living_weight
    for measure, of_gaussian in (
        (np.square, lambda variance: variance),
        (lambda y: abs(y) < 0.3, lambda variance: math.erf(0.3 / math.sqrt(2 * variance))),
    ):
        assert_agrees(measure(middle).mean(["line", "time"]), of_gaussian(1 / 4), 0.03)
        at_end = (measure(living) * weights).mean(["sample", "sample_time"])
        assert_agrees(at_end, of_gaussian(1 / 3), 0.02)


def test_the_area_of_brownian_motion_follows_levys_formula_in_four_steps():
    """The area of the polygon alone would give a ψ that is a quarter too small."""
    model = Diffusion(0, 1, [0, 0], current=lambda x: (-x[1], x[0]), step=0.25)
    result = ssepld.run(model, s=0.5, t_obs=1, dt=1, n_clones=80_000, n_runs=8, **QUIET)
    assert_agrees(result.psi, -math.log(math.cos(0.5)), 0.02)
    assert result.step == 0.25


def test_the_deviates_are_normal_and_independent():
    model = Diffusion(0, 1, np.zeros(3), current=1, step=1)
    rows, (weights, gains) = np.zeros((50_000, 3), np.uint64), np.zeros((2, 50_000))
    dynamics = model.dynamics("heun", 0)
    for steps in (1, 2):  # the second uses both deviates of each pair
        rows[:] = 0
        dynamics.advance(rows, np.arange(len(rows)), 7, steps, weights, gains)
        x = model.configurations(rows) / math.sqrt(steps)
        assert stats.kstest(x.ravel(), "norm").pvalue > 1e-3
        assert abs(np.cov(x.T) - np.eye(3)).max() < 4 * math.sqrt(2 / len(x))
        assert abs((x**4).mean() - 3) < 4 * math.sqrt(96 / x.size)


RING = zoo.ring(0.5, 1, 0.8)
FULL = {"s": -1, "n_clones": 203, "t_obs": 12, "observe": "x", "frame_dt": 0.25, "n_paths": 2}


@BOTH
def test_frames_agree_with_the_intervals_and_wrap_round_the_ring(dynamics):
    result = ssepld.run(RING, dynamics=dynamics, dt=1, **FULL, **QUIET).isel(run=0)
    path, travelled = result.trajectory.isel(site=0), result.trajectory_total
    np.testing.assert_allclose(path.sel(frame=result.time.values), result.x[:2], rtol=1e-6)
    assert path.min() >= 0 and path.max() < zoo.TURN < travelled.max()
    np.testing.assert_allclose(np.exp(1j * path), np.exp(1j * travelled), atol=1e-9)


@given(st.integers(1, 300), st.integers(0, 2**63), st.floats(0.01, 3))
def test_a_clone_moves_alike_alone_and_in_any_block(n, key, duration):
    model = SQUARES["stretched"]
    steering = fit.automatic_guide(model, 1.5, 1, lambda: None).steering
    for dynamics in (model.dynamics("heun", 1.5), steering.dynamics(model, 1.5)):
        rows, alone = np.zeros((n, 1), np.uint64), np.zeros((1, 1), np.uint64)
        together, single = np.zeros((2, n)), np.zeros((2, 1))
        dynamics.advance(rows, np.arange(n), key, duration, *together)
        dynamics.advance(alone, np.array([n - 1]), key, duration, *single)
        assert rows[-1] == alone[0] and (together[:, -1] == single[:, 0]).all()


@BOTH
def test_threads_and_a_resumed_checkpoint_give_the_same_bits(dynamics, tmp_path, monkeypatch):
    call = FULL | {"dynamics": dynamics, "n_clones": 2003, "seed": 3}
    expected, path = ssepld.run(RING, **call, threads=1, progress=False), tmp_path / "kept"
    with pytest.raises(Stop):
        ssepld.run(RING, **call, checkpoint=path, checkpoint_every=1e-9, progress=stop_at(0.5))
    assert manifest(path)["points"][0]["step"] == expected.step
    monkeypatch.setattr(fit.Fit, "run", None)  # the guide must come from the file
    fresh = zoo.ring(0.5, 1, 0.8)
    assert_same_bits(
        ssepld.run(fresh, **call, checkpoint=path, threads=2, progress=False), expected
    )


def test_it_is_checked_copied_swept_diagnosed_and_saved(tmp_path):
    model = zoo.double_well(0.05, 0.6, observables={"right": lambda x: x > 0}, name="Well")
    assert "replays exactly" in repr(ssepld.check_model(model))
    call = {"s": [-0.2, 0.2], "n_clones": 200, "t_obs": 60, "n_runs": 2, "n_lines": 32}
    result = ssepld.sweep(model, **call, **QUIET)
    assert_same_bits(ssepld.sweep(pickle.loads(pickle.dumps(model)), **call, **QUIET), result)
    left, right = (result.right.sel(s=s).mean() for s in (0.2, -0.2))
    assert left < 0.3 and right > 0.7
    ssepld.save(result, tmp_path / "well.nc")
    assert ssepld.load(tmp_path / "well.nc").step.equals(result.step)
    assert ssepld.diagnose(result.sel(s=0.2)) is not None
