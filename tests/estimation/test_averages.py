"""`estimate` beyond ψ and the mean rate: the variance, observables, `atol` and `mean_rate=`."""

import model_zoo as zoo
import numpy as np
import pytest
import xarray as xr
from resume_support import Stop

import ssepld
from ssepld.entry.execute import Executor
from ssepld.errors import ConvergenceWarning, FileError, InputError
from ssepld.estimation import inverse, settings
from ssepld.estimation.evidence import Measured

RING = ssepld.MarkovChain(
    [[0, 2, 0.5], [0.3, 0, 1], [3, 0.2, 0]], jumps=[[0, 1, -1], [-1, 0, 1], [1, -1, 0]]
)
POISSON = ssepld.MarkovChain([[0, 2], [2, 0]])


def estimate(model, **options):
    return ssepld.estimate(model, **{"rtol": 0.02, "seed": 1, "threads": 1} | options)


def assert_covers(best, name, truth, resolution):
    error = best[f"{name}_err"].values
    assert (error <= resolution * np.abs(truth).max()).all(), "too noisy to tell"
    assert (abs(best[name].values - truth) <= 4 * error).all()


@pytest.mark.parametrize(
    ("model", "s"),
    [
        (RING, 0.3),
        (ssepld.DiscreteChain([[0.9, 0.1], [0.3, 0.7]], state=[0, 1]), -0.2),
        (ssepld.SSEP(8, 3), 0.1),
    ],
    ids=["chain", "steps", "SSEP"],
)
def test_the_variance_and_a_profile(model, s, tmp_path):
    best = estimate(model, s=s, observe="occupancy", rtol=0.005)
    exact = ssepld.exact(model, s=s, observe="occupancy")
    assert best.converged
    assert_covers(best, "variance_rate", exact.variance_rate.item(), 0.08)
    assert_covers(best, "occupancy_ave", exact.occupancy_ave.values, 0.03)
    ssepld.save(best, tmp_path / "best.nc")
    assert ssepld.load(tmp_path / "best.nc").identical(best)


def test_a_function_has_its_mean_under_p_ave_and_not_p_end():
    def first(sites):
        return sites[0]

    model = ssepld.MarkovChain([[0, 1], [2, 0]], state=[1, 0])
    exact = ssepld.theory.exact_distributions(model, first, s=1)
    best = estimate(model, s=1, observe=first, rtol=0.005)
    assert_covers(best, "first_ave", exact.mean_ave.item(), 0.02)
    assert abs(best.first_ave - exact.mean_end) > 8 * best.first_ave_err


def test_a_state_that_was_never_seen_has_an_error():
    model = ssepld.MarkovChain([[0, 1, 1e-7], [1, 0, 0], [1, 0, 0]])
    best = estimate(model, s=0.1, observe="occupancy")
    assert 1e-7 < best.occupancy_ave_err[2] < 1e-3


def test_the_unseen_part_of_a_profile_does_not_shrink_with_the_rest():
    model = ssepld.Reactions({"0 <-> X": (3e-3, 1), "0 <-> Y": (1e-9, 1)})
    best = estimate(model, s=0.1, observe="occupancy", atol=1.0, max_time=60)
    assert best.occupancy_ave.max() < 0.01
    assert best.occupancy_ave_err.min() > 0.1 / (best.n_clones * best.n_runs * 12)


@pytest.mark.slow
def test_two_phases_that_differ_only_in_an_observable_are_noticed():
    """Up and down are alike to A, so its runs alone would be content with either."""
    doubt = pytest.warns(ConvergenceWarning, match="mean of up differs.*Two phases")
    with doubt, settings.varied(longest_wait=4):
        best = estimate(zoo.ising(16, 1.5, 0.0, flips=True), s=1, observe={"up": np.mean})
    assert not best.converged
    assert abs(best.up_ave - 0.5) < 2 * best.up_ave_err


def test_a_mean_of_zero_ends_at_once_with_advice_that_works():
    even = ssepld.MarkovChain(1 - np.eye(3), jumps=[[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    with pytest.warns(ConvergenceWarning, match=r"did not converge: .* such as atol=") as caught:
        estimate(even, s=0, max_time=20)
    atol = float(str(caught[0].message).rpartition("=")[2].rstrip("."))
    best = estimate(even, s=0, atol=atol / 2)
    assert best.converged and best.attrs["atol"] == atol / 2
    assert abs(best.mean_rate) < 4 * best.mean_rate_err <= atol


def test_the_bias_and_the_rate_function_of_a_poisson_count():
    rates = np.array([0.2, 2.0, 7.0])
    best = estimate(POISSON, mean_rate=rates)
    assert best.converged.all() and (best.mean_rate == best.target_rate).all()
    assert_covers(best, "s", np.log(2 / rates), 0.01)
    assert_covers(best, "rate_function", 2 - rates + rates * np.log(rates / 2), 0.001)


def test_a_current_against_its_drive_with_its_profile():
    exact = ssepld.exact(RING, s=1.5, observe="occupancy")
    assert exact.mean_rate < 0 < ssepld.exact(RING, s=0).mean_rate
    best = estimate(RING, mean_rate=exact.mean_rate.item(), observe="occupancy")
    assert best.converged
    assert_covers(best, "s", 1.5, 0.02)
    assert_covers(best, "rate_function", (-1.5 * exact.mean_rate - exact.psi).item(), 0.002)
    assert_covers(best, "occupancy_ave", exact.occupancy_ave.values, 0.03)


def test_a_mean_rate_out_of_reach_gives_no_number():
    model = ssepld.MarkovChain([[0, 1], [1, 0]], state=[0, 1])
    with pytest.warns(ConvergenceWarning, match="No bias was found for mean_rate=1.5.*levels off"):
        best = estimate(model, mean_rate=1.5)
    assert not best.converged and np.isnan([best.s, best.rate_function]).all()


@pytest.mark.parametrize("question", [{"s": 0.3}, {"mean_rate": 1.5}], ids=str)
def test_it_resumes_from_a_checkpoint(question, tmp_path, monkeypatch):
    call, batches, last, run = question | {"observe": "occupancy"}, [], [], Executor.run

    def counted(*arguments):
        batches.append(run(*arguments))
        if [len(batches)] == last:
            raise Stop

    monkeypatch.setattr(Executor, "run", counted)
    whole = estimate(RING, **call)
    last.append(2 * len(batches) - 1)
    with pytest.raises(Stop):
        estimate(RING, **call, checkpoint=tmp_path / "c")
    resumed = estimate(RING, **call, checkpoint=tmp_path / "c")
    if "s" in question:
        assert len(batches) == last[0] + 1
        xr.testing.assert_identical(resumed.drop_vars("seconds"), whole.drop_vars("seconds"))
    else:  # it chooses its next bias from all that it has, which may be another one
        assert resumed.converged and len(batches) - last[0] < last[0] / 4
        assert abs(resumed.s - whole.s) < 4 * whole.s_err
    with pytest.raises(FileError, match="observe"):
        estimate(RING, **question, checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"s": 1, "atol": -1}, "atol"),
        ({"s": 1, "mean_rate": 1}, "mean_rate takes the place"),
        ({"mean_rate": "half"}, "mean_rate"),
        ({"s": 1, "observe": "weight"}, "belongs to an interval"),
        ({"s": 1, "observe": "ocupancy"}, "Did you mean 'occupancy'"),
    ],
)
def test_bad_input_is_named(options, named):
    with pytest.raises(InputError, match=named):
        estimate(RING, **options)


def test_a_joint_bias_gives_every_counter_and_their_covariance(tmp_path):
    s = {"activity": 0.2, "entropy": [0.5, 1.0]}
    best, exact = estimate(RING, s=s, checkpoint=tmp_path / "c"), ssepld.exact(RING, s=s)
    assert best.converged.all() and (best.counter == exact.counter).all()
    for name, resolution in {"psi": 0.01, "counter_rate": 0.02, "counter_covariance": 0.1}.items():
        assert_covers(best, name, exact[name].values, resolution)
    assert (best.mean_rate == best.counter_rate.sel(counter="A")).all()
    with pytest.raises(FileError, match="joint biases"):
        estimate(RING, s=s | {"activity": 0.3}, checkpoint=tmp_path / "c")


def test_a_users_counter_is_reported_at_a_given_mean():
    model = ssepld.MarkovChain([[0, 1], [3, 0]], counters={"up": [[0, 1], [0, 0]]})
    best = estimate(model, mean_rate=[1.0, 2.0])
    assert best.converged.all()
    assert_covers(best.sel(counter="up"), "counter_rate", np.array([0.5, 1.0]), 0.02)


def test_a_rough_point_in_the_wrong_phase_is_looked_at_again():
    def point(s, rate, error, **how):
        values = {"mean_rate": Measured(rate, error), "variance_rate": Measured(1.0, 0.1)}
        return inverse.Point(s, values, **how)

    sure, beyond = point(0.0, 3.0, 0.01), point(0.0828, 0.3, 0.01)
    for wrong in (point(0.0813, 2.0, 0.01), point(0.04, 2.0, 1.8, is_sound=False)):
        assert inverse.dead_end([sure, wrong, beyond], 0.5)
        assert inverse.to_confirm([sure, wrong, beyond], 0.5) is None
        rough = wrong._replace(is_rough=True)
        assert inverse.to_confirm([sure, rough, beyond], 0.5) is rough


@pytest.mark.slow
def test_an_open_lattices_profile_at_half_its_current():
    model = ssepld.OpenASEP(L=10)
    half = float(ssepld.exact(model, s=0).mean_rate) / 2
    best = estimate(model, mean_rate=half, observe="occupancy")
    exact = ssepld.exact(model, s=float(best.s), observe="occupancy")
    assert best.converged
    assert_covers(best, "mean_rate", exact.mean_rate.item(), 0.02)
    assert_covers(best, "occupancy_ave", exact.occupancy_ave.values, 0.05)
