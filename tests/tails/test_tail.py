"""`tail` against exact values, and what it says when it cannot be trusted."""

import math
import warnings

import numpy as np
import pytest
import xarray as xr
from cluster_support import need_mpi
from scipy import stats

import ssepld
from ssepld.cli import main
from ssepld.errors import ConvergenceWarning, FileError, InputError, Interrupted, SsepldWarning
from ssepld.tails import search
from ssepld.theory import exact_tail

QUIET = {"seed": 1, "threads": 1, "progress": False}
CLOCK = ssepld.MarkovChain([[0, 1], [1, 0]])
AREA = ssepld.Diffusion(lambda x: -x, noise=1, initial=0, integrand=lambda x: x)
POPULATION = ssepld.Reactions({"0 -> X": 2, "X -> 0": 1}, state={"X": 1})


def assert_near(found, log10_truth, rtol=0.05):
    assert found.converged.all()
    errors = found.log10_probability_err.values
    assert np.all(abs(found.log10_probability.values - log10_truth) <= 4 * errors + 1e-9)
    assert np.all(2 * errors * math.log(10) <= rtol)


def checked(model, t_obs, rtol=0.1, **values):
    found = ssepld.tail(model, t_obs, rtol=rtol, **values, **QUIET)
    assert_near(found, exact_tail(model, t_obs, **values).log10_probability.values, rtol)
    return found


def same(one, other):
    xr.testing.assert_equal(one.drop_vars("seconds"), other.drop_vars("seconds"))


def staircase(n, **observed):
    """n steps up, each at rate 1, into a state that absorbs."""
    return ssepld.MarkovChain(np.eye(n + 1, k=1), initial=0, **observed)


@pytest.mark.parametrize(
    ("model", "t_obs", "values"),
    [
        (CLOCK, 5, [14, 25, 49]),
        (ssepld.SSEP(6), 10, [58, 132]),
        pytest.param(AREA, 10, [9, 33.5], marks=pytest.mark.slow),
    ],
    ids=["count", "ssep", "area"],
)
def test_a_tail_from_a_thousandth_to_thirty_decades(model, t_obs, values):
    found = checked(model, t_obs, above=values)
    assert found.probability[0] > 1e-4
    assert found.probability[-1] < 1e-30


@pytest.mark.full
@pytest.mark.parametrize(
    ("model", "t_obs", "values"),
    [
        (CLOCK, 5, range(13, 50)),
        (AREA, 10, np.arange(8.5, 34)),
        (ssepld.SSEP(10), 10, range(80, 190, 4)),
    ],
    ids=["count", "area", "ssep"],
)
def test_the_whole_tail_is_within_a_tenth(model, t_obs, values):
    found = ssepld.tail(model, t_obs, above=values, **QUIET)
    truth = exact_tail(model, t_obs, above=values).probability
    assert truth[0] > 1e-3
    assert truth[-1] < 1e-30
    assert found.converged.all()
    assert abs(found.probability / truth - 1).max() < 0.1


def test_a_probability_below_the_smallest_number():
    found = ssepld.tail(CLOCK, 5, 300, rtol=0.2, **QUIET)
    truth = np.logaddexp.reduce(stats.poisson.logpmf(np.arange(300, 400), 5)) / math.log(10)
    assert_near(found, truth, 0.2)
    assert truth < -400


def test_the_value_itself_is_included_despite_rounding():
    coin = ssepld.DiscreteChain([[0.5, 0.5], [0.5, 0.5]], state=[0, 0.1])
    heads = np.array([27, 28, 30])
    found = ssepld.tail(coin, 30, [2.7, 2.75, 3], rtol=0.2, **QUIET)
    assert_near(found, np.log10(stats.binom.sf(heads - 1, 30, 0.5)), 0.2)
    found = ssepld.tail(coin, 30, below=[0, 0.3], rtol=0.2, **QUIET)
    assert_near(found, np.log10(stats.binom.cdf([0, 3], 30, 0.5)), 0.2)


def test_typical_certain_and_impossible_values():
    found = ssepld.tail(CLOCK, 30, below=[-1, 30, 100], **QUIET)
    assert found.converged.all()
    assert found.probability.values[[0, 2]].tolist() == [0, 1]
    assert found.probability_err[0] == 0 < found.probability_err[2] < 1e-3
    assert abs(found.probability[1] - stats.poisson.cdf(30, 30)) < 4 * found.probability_err[1]
    certain = ssepld.tail(CLOCK, 30, above=0, **QUIET)
    assert (certain.probability, certain.probability_err) == (1, 0)


def test_arriving_in_a_short_time():
    last = np.eye(21, k=1) * (np.arange(21) == 20)
    found = ssepld.tail(staircase(20, jumps=last), 1, above=1, **QUIET)
    assert_near(found, stats.gamma.logcdf(1, 20) / math.log(10))


def test_the_time_spent_in_a_target_that_is_hard_to_reach():
    times = np.array([1e-12, 0.5])
    found = ssepld.tail(staircase(20, state=np.arange(21) == 20), 1, times, rtol=0.1, **QUIET)
    assert_near(found, stats.gamma.logcdf(1 - times, 20) / math.log(10), 0.1)


def test_one_rare_jump_leaves_no_gap():
    """The totals are 0, or else spread evenly. No bias on A alone makes a half typical."""
    model = ssepld.MarkovChain([[0, 1e-20], [0, 0]], state=[1, 0], initial=0)
    assert_near(ssepld.tail(model, 1, below=0.5, **QUIET), math.log10(0.5e-20))


def test_arriving_with_no_step_to_spare():
    steps = np.diag([0.01] * 10, 1) + np.diag([0.99] * 10 + [1])
    model = ssepld.DiscreteChain(steps, state=np.arange(11) == 10, initial=0)
    found = ssepld.tail(model, 11, above=[1, 2], **QUIET)
    assert found.probability.values == pytest.approx([1e-20, 0], rel=1e-6, abs=0)


def test_a_start_that_is_rare():
    model = ssepld.MarkovChain([[0, 1e-30], [1, 0]], state=[0, 1], initial=[1 - 1e-12, 1e-12])
    assert_near(ssepld.tail(model, 5, above=2, **QUIET), math.log10(1e-12 * math.exp(-2)))


@pytest.mark.slow
def test_a_model_too_large_to_list():
    assert checked(ssepld.SSEP(14), 10, below=[0, 30]).guide == "auto"


@pytest.mark.slow
def test_a_bias_at_which_psi_is_infinite():
    found = checked(POPULATION, 3, above=35)
    assert found.bias < -1


@pytest.mark.slow
def test_the_step_of_a_diffusion_is_shortened():
    coarse = ssepld.Diffusion(lambda x: -x, noise=1, initial=0, integrand=lambda x: x, step=1.0)
    assert checked(coarse, 10, above=30).step < 0.1


def test_a_value_that_nothing_reaches_has_a_bound():
    with pytest.warns(ConvergenceWarning, match="no clone came near"):
        found = ssepld.tail(ssepld.Reactions({"0 -> X": 1}), 20, below=-1, **QUIET)
    assert not found.converged
    assert np.isnan(found.probability)
    assert -20 / math.log(10) < found.log10_bound < -7


def _gentle(state, dt, rng):
    return rng.normal()


def _heavy(state, dt, rng):
    return rng.standard_t(4)


def simulated(advance, t_obs, **values):
    model = ssepld.Simulator(lambda rng: 0.0, advance)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", SsepldWarning)
        found = ssepld.tail(model, t_obs, rtol=0.2, max_time=60, **values, **QUIET)
    return found, " ".join(str(each.message) for each in heard)


def test_a_simulator_says_what_was_not_checked():
    found, said = simulated(_gentle, 50, below=-45)
    assert_near(found, stats.norm.logcdf(-45 / 50**0.5) / math.log(10), 0.2)
    assert "nothing has looked" in said
    assert found.unchecked == "other phases"


@pytest.mark.slow
def test_a_gap_between_two_kinds_of_trajectory_is_reported():
    """The endless count keeps it from being listed. The truth is 5e-13."""
    model = ssepld.Reactions({"A -> B": 1e-12, "0 -> X": 1}, {"A": 1}, state={"B": 1})
    with pytest.warns(ConvergenceWarning):
        found = ssepld.tail(model, 1, above=0.5, **QUIET)
    assert not found.converged
    assert not found.log10_bound < math.log10(5e-13)


@pytest.mark.full
def test_both_sides_of_a_barrier():
    """The truths are from Z on a grid, inverted. Between them no bias has any aim."""
    wells = ssepld.Diffusion(lambda x: x - x**3, noise=0.2, initial=-1, integrand=lambda x: x)
    assert_near(ssepld.tail(wells, 20, [-18.2, 15], rtol=0.2, **QUIET), [-2.4619, -7.0313], 0.2)


@pytest.mark.slow
def test_a_heavy_tail_is_reported():
    found, said = simulated(_heavy, 400, above=200)
    assert not found.converged
    assert "heavier than exponential" in said


def test_threads_and_files_change_nothing(tmp_path):
    found = ssepld.tail(CLOCK, 5, [20, 3], rtol=0.2, **QUIET)
    same(found, ssepld.tail(CLOCK, 5, [20, 3], rtol=0.2, **QUIET | {"threads": 3}))
    assert found.above.values.tolist() == [20, 3]
    ssepld.save(found, tmp_path / "tail.nc")
    xr.testing.assert_identical(found, ssepld.load(tmp_path / "tail.nc"))


@pytest.mark.full
def test_a_cluster_gives_the_same_bits():
    need_mpi()
    with ssepld.Cluster(n=2) as cluster:
        for model, value in ((CLOCK, 20), (POPULATION, 20)):
            call = {"model": model, "t_obs": 3, "above": value, "rtol": 0.2, **QUIET}
            same(ssepld.tail(**call), ssepld.tail(**call, cluster=cluster))


@pytest.mark.parametrize(
    "model", [CLOCK, pytest.param(POPULATION, marks=pytest.mark.slow)], ids=["listed", "fitted"]
)
def test_an_interrupt_keeps_its_work_and_a_checkpoint_resumes(model, tmp_path, monkeypatch):
    call = {"model": model, "t_obs": 3, "above": [12, 25], "rtol": 0.1, **QUIET}
    whole, path = ssepld.tail(**call), tmp_path / "tail.ckpt"
    monkeypatch.setattr("ssepld.progress._REFRESH_SECONDS", 0)

    reports = iter(range(10**9))

    def stop(fraction):
        if fraction >= 0.5 and next(reports) == 400:  # a few runs after the biases are chosen
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as caught:
        ssepld.tail(**call | {"progress": stop}, checkpoint=path)
    partial = caught.value.partial
    assert not partial.converged.all()
    assert np.allclose(partial.log10_probability, whole.log10_probability, atol=0.5)
    same(whole, ssepld.tail(**call | {"seed": None}, checkpoint=path))
    monkeypatch.setattr("ssepld.entry.execute.Executor.run", None)  # all is in the file now
    same(whole, ssepld.tail(**call, checkpoint=path))
    with pytest.raises(FileError, match="t_obs=3"):
        ssepld.tail(**call | {"t_obs": 4}, checkpoint=path)


@pytest.mark.parametrize("ticks", [2, 2000, 20_000])
def test_running_out_of_time_never_advises_a_longer_t_obs(ticks, monkeypatch):
    clock = iter(range(10**9))
    monkeypatch.setattr(search, "working_time", lambda: next(clock))
    with pytest.warns(ConvergenceWarning, match="Raise max_time") as heard:
        found = ssepld.tail(CLOCK, 5, 30, rtol=1e-3, max_time=ticks, **QUIET)
    assert not found.converged
    assert np.isnan(found.probability) != np.isnan(found.log10_bound)
    assert "t_obs" not in str(heard[0].message)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Neither above nor below"),
        ({"above": 1, "below": 0}, "Both above and below"),
        ({"above": [1, 1]}, "above repeats"),
        ({"below": math.inf}, "below=inf is not finite"),
        ({"above": 1, "t_obs": 0}, "t_obs=0 is not positive"),
        ({"above": 1, "t_obs": 1e12}, "rate function"),
        ({"above": 1, "rtol": 5}, "rtol=5 is not a fraction"),
        ({"above": 1, "model": ssepld.DiscreteChain(np.eye(2)[::-1]), "t_obs": 2.5}, "of steps"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        ssepld.tail(**{"model": CLOCK, "t_obs": 1} | arguments)


def test_the_command(capsys, tmp_path):
    options = f"tail --L 4 --t-obs 5 --below -1 0 --seed 1 -q -o {tmp_path / 'tail.nc'}"
    assert main(options.split()) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[1] == "  P(A ≤ -1) = 0"
    assert lines[2].startswith("  P(A ≤ 0) = (3.0")
    assert lines[2].endswith(")e-5")
    assert ssepld.load(tmp_path / "tail.nc").probability[1] == pytest.approx(3.027e-5, rel=0.1)
