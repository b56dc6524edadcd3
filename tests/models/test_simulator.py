"""A user's simulator gives the closed forms, wherever other models work."""

import math

import numpy as np
import pytest
import simulator_zoo as zoo
from resume_support import Stop
from scipy import stats

import ssepld
from ssepld.cloning.loop import Cloning
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.simulator import Simulator

CALL = {"s": 0.5, "n_clones": 1000, "t_obs": 4, "seed": 1, "progress": False, "threads": 1}
SMALL = CALL | {"n_clones": 50}


@pytest.fixture(scope="module")
def relaxing():
    return Simulator(
        zoo.equilibrium, zoo.relax, observables={"x": lambda x: x[0]}, parameters={"gamma": 1}
    )


@pytest.fixture(scope="module")
def switching():
    return Simulator(zoo.either, zoo.switch, name="Switch")


def assert_near(values, expected):
    values = np.asarray(values)
    assert abs(values.mean() - expected) < 4 * values.std(ddof=1) / np.sqrt(len(values))


@pytest.mark.parametrize("guide", [None, lambda x: -0.5 * x[0]], ids=["plain", "guided"])
def test_finite_times_p_ave_and_p_end_match_the_closed_form(relaxing, guide):
    result = ssepld.run(relaxing, **CALL, dt=0.3, n_runs=24, guide=guide, observe="x")
    psi, rate, mean = zoo.relax_exactly(0.5, 4)
    assert result.dynamics == "compiled" and result.gamma == 1
    assert_near(result.psi, psi)
    assert_near(result.mean_rate, rate)
    for step in (21, 40):  # a bias on A shifts the Gaussian, and keeps its width
        x = result.x.sel(time=step / 10)
        assert_near(x.mean("line"), mean[step - 1])
        assert_near(((x - mean[step - 1]) ** 2).mean("line"), 1)


def test_a_gillespie_loop_matches_its_chain(switching):
    chain = ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1])
    solved = ssepld.exact(chain, s=-2, t_obs=4)
    result = ssepld.run(switching, **CALL | {"s": -2}, n_runs=24)
    assert_near(result.psi, float(solved.psi))
    assert_near(result.mean_rate, float(solved.mean_rate))


def test_a_rate_that_depends_on_time():
    result = ssepld.run(zoo.in_python(zoo.origin, zoo.pulse(3)), **SMALL, n_runs=24, dt=0.7)
    events = 4 + 3 / (2 * math.pi) * (1 - math.cos(8 * math.pi / 3))
    assert_near(np.exp(4 * result.psi), math.exp(events * math.expm1(-0.5)))


def test_python_draws_the_same_numbers_as_compiled_code(relaxing):
    plain = zoo.in_python(zoo.equilibrium, zoo.relax, parameters={"gamma": 1})
    one, other = (ssepld.run(model, **SMALL) for model in (relaxing, plain))
    assert other.dynamics == "python"
    np.testing.assert_allclose(one.log_growth, other.log_growth, rtol=1e-12)


def test_any_library_may_be_called_and_that_is_said():
    def advance(state, dt, rng):
        state[0] = stats.bernoulli.rvs(0.5, random_state=rng.spawn(1)[0]) * rng.choice([0, 2])
        return state[0]

    with pytest.warns(SsepldWarning, match="runs in Python.*engines"):
        model = Simulator(lambda rng: 0, advance)
    result = ssepld.run(model, **SMALL | {"n_clones": 20}, n_runs=16)
    assert_near(np.exp(4 * result.psi), (0.75 + 0.25 / math.e) ** 4)


def test_where_compiled_code_is_unsure_python_decides():
    def advance(state, dt, rng):
        state[0] = rng.integers(0, 100)
        return 2 ** int(state[0]) % 3

    one, other = Simulator(lambda rng: 0, advance), zoo.in_python(lambda rng: 0, advance)
    assert one.dynamics_names == ("compiled",)
    assert ssepld.run(one, **SMALL).psi.item() == ssepld.run(other, **SMALL).psi.item()


@pytest.mark.parametrize("kind", [np.int8, np.float32, bool, np.int64])
def test_a_state_keeps_its_shape_and_its_type(kind):
    def advance(spins, dt, rng):
        spins[rng.integers(3), 2] = rng.integers(2)
        return spins.sum() if spins.dtype == kind else math.nan

    observables = {"right": lambda spins: spins[:, 2].sum()}
    model = zoo.in_python(lambda rng: np.zeros((3, 3), kind), advance, observables=observables)
    result = ssepld.run(model, **SMALL, dt=1, observe=["occupancy", "increment"], frame_dt=1)
    assert (result.occupancy.sum("site") == result.increment).all()
    assert (result.right == result.increment).all() and result.trajectory.sizes["site"] == 9


def test_threads_and_checkpoints_keep_the_bits(relaxing, tmp_path, monkeypatch):
    call = CALL | {"n_clones": 60_000, "t_obs": 2, "dt": 0.5}
    whole, step = ssepld.run(relaxing, **call), Cloning.__next__
    assert ssepld.run(relaxing, **call | {"threads": 2}).identical(whole)

    def stopping(self):
        if self.done == 2:
            raise Stop
        return step(self)

    kept = {"checkpoint": tmp_path / "c", "checkpoint_every": 1e-9}
    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr(Cloning, "__next__", stopping)
        ssepld.run(relaxing, **call, **kept)
    assert ssepld.run(relaxing, **call, **kept).identical(whole)


def test_it_is_swept_saved_diagnosed_and_checked(switching, tmp_path):
    grid = ssepld.sweep(switching, **SMALL | {"s": [0, 1]})
    ssepld.save(grid, tmp_path / "a.nc")
    assert ssepld.load(tmp_path / "a.nc").identical(grid) and grid.model == "Switch"
    assert ssepld.diagnose(ssepld.run(switching, **CALL | {"t_obs": 100}, n_runs=2)).ok
    assert "replays exactly" in repr(ssepld.check_model(switching))


@pytest.mark.parametrize("wish", [{"guide": "auto"}, {"dynamics": "steered"}])
def test_an_automatic_guide_is_refused(relaxing, wish):
    with pytest.raises(InputError, match="give guide as a function"):
        ssepld.run(relaxing, **SMALL, **wish)


def test_frames_between_steps_lie_on_the_path(relaxing):
    result = ssepld.run(relaxing, **SMALL, dt=1, frame_dt=0.05).isel(run=0, path=0)
    x, total = result.trajectory.values[:, 0], result.trajectory_total.values
    np.testing.assert_allclose(np.diff(total[::2]), zoo.STEP * x[2::2], atol=1e-12)
    assert (x[1::2] == x[:-1:2]).all()


def test_frames_of_a_gillespie_loop_lie_on_the_path(switching):
    result = ssepld.run(switching, **SMALL, dt=1, frame_dt=0.002).isel(run=0, path=0)
    state, gains = result.trajectory.values[:, 0], np.diff(result.trajectory_total)
    still = state[1:] == state[:-1]
    assert 0 < (~still).sum() < 20
    np.testing.assert_allclose(gains[still], 0.002 * state[1:][still], atol=1e-12)


def counted_hops(x, dt, rng):
    hops = rng.poisson(3 * dt)
    x[0] += rng.normal(size=hops).sum()
    return hops


@pytest.mark.parametrize("advance", [zoo.leap, counted_hops])
def test_frames_that_would_be_of_another_path_are_refused(advance):
    model = zoo.in_python(zoo.origin, advance)
    with pytest.raises(InputError, match="dt=frame_dt"):
        ssepld.run(model, **SMALL, dt=0.3, frame_dt=0.1)
    assert ssepld.run(model, **SMALL, dt=0.1, frame_dt=0.3).sizes["frame"] == 15
