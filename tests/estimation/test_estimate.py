import itertools

import numpy as np
import pytest
from scipy import stats

import ssepld
from ssepld.errors import ConvergenceWarning, InputError
from ssepld.estimation import search

CASES = list(itertools.product([9, 14, 23], [0.2, 0.5, 0.8], [-50, 8, None, 100]))


@pytest.mark.slow
def test_error_bars_are_calibrated():
    """A small version of the calibration benchmark. ``None`` stands for λ_c."""
    scores = []
    for seed, (L, density, lam) in enumerate(CASES):
        model = ssepld.SSEP(L, round(density * L))
        lam = lam or np.pi**2 * L**2 / (2 * model.N * (L - model.N))
        best, exact = ssepld.estimate(model, lam, 0.02, seed=seed), ssepld.exact(model, lam)
        assert best.converged
        assert 2 * best.k_err <= 0.02 * best.k
        scores.append([float((best[n] - exact[n]) / best[f"{n}_err"]) for n in ("k", "phi")])
    for each in np.transpose(scores):
        assert np.abs(each).max() < 5
        assert (np.abs(each) > 2).sum() <= stats.binom.ppf(0.999, len(each), 0.05)
        assert abs(each.mean()) < 3.5 / np.sqrt(len(each)), "a common bias"
        assert each.std() > 0.45, "needlessly wide errors"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("L", "N", "s"), [(40, 20, 1.0), (24, 7, -1.0), (70, 30, 0.011), (9, 1, 0.3)]
)
def test_strong_bias_long_rings_and_one_particle(L, N, s):
    model = ssepld.SSEP(L, N)
    best, exact = ssepld.estimate(model, s=s, rtol=0.02, seed=0), ssepld.exact(model, s=s)
    assert best.converged
    assert abs(best.k - exact.k) < 4 * best.k_err
    assert abs(best.psi - exact.psi) < 4 * best.psi_err


def test_an_empty_ring_converges_to_zero():
    best = ssepld.estimate(ssepld.SSEP(8, 0), 10, seed=0)
    assert best.converged
    assert best.k == best.k_err == 0


def test_the_seed_fixes_the_result_on_any_threads(tmp_path):
    one, two = (ssepld.estimate(ssepld.SSEP(16), [0, 30], 0.02, seed=5, threads=n) for n in (1, 2))
    assert one.drop_vars("seconds").identical(two.drop_vars("seconds"))
    ssepld.save(one, tmp_path / "best.nc")
    assert ssepld.load(tmp_path / "best.nc").identical(one)


@pytest.mark.slow
def test_running_out_of_time_returns_what_there_is():
    # The bias is weak, so that only precision is lacking at whichever stage the clock stops it.
    ssepld.estimate(ssepld.SSEP(12), 5, 0.1, seed=0)  # compiles, so that the clock is for work
    with pytest.warns(ConvergenceWarning, match=r"Raise max_time to about .* or rtol to about"):
        best = ssepld.estimate(ssepld.SSEP(12), 5, rtol=1e-5, max_time=3, seed=0)
    assert not best.converged
    assert abs(best.k - ssepld.exact(ssepld.SSEP(12), 5).k) < 6 * best.k_err


def test_no_time_at_all_gives_no_number():
    with pytest.warns(ConvergenceWarning, match="no run had time"):
        best = ssepld.estimate(ssepld.SSEP(60), 33, max_time=1e-6)
    assert not best.converged
    assert np.isnan(best.k)


def test_hops_too_rare_to_see_are_not_reported_as_none():
    with pytest.warns(ConvergenceWarning):
        assert not ssepld.estimate(ssepld.SSEP(8), s=10, max_time=1, seed=0).converged


@pytest.mark.parametrize("options", [{"rtol": 0}, {"rtol": 1}, {"max_time": -1}, {"s": 1}])
def test_bad_input_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ssepld.estimate(ssepld.SSEP(8), 1, **options)


@pytest.mark.parametrize(("L", "k"), [(80, 0.0353057), (200, 0.0430731)])
def test_a_strong_bias_on_a_long_ring(L, k):
    best = ssepld.estimate(ssepld.SSEP(L), 1000, rtol=0.02, seed=1)
    assert best.converged and best.relaxation_time < L
    assert abs(best.k - k) < 4 * best.k_err


@pytest.mark.slow
def test_a_guide_of_ones_own_serves_half_of_the_runs():
    def few_excitations(sites):
        return -0.5 * sites.sum()

    model = ssepld.East(9, 0.3)
    best = ssepld.estimate(model, s=0.3, rtol=0.02, guide=few_excitations, seed=1)
    exact = ssepld.exact(model, s=0.3)
    assert best.converged and best.attrs["guide"].startswith("few_excitations")
    for name in ("psi", "mean_rate"):
        assert abs(best[name] - exact[name]) < 4 * best[f"{name}_err"]
    automatic = ssepld.estimate(model, s=0.3, rtol=0.02, seed=1)
    assert automatic.psi_err < best.psi_err / 2
    with pytest.raises(InputError, match="Did you mean 'auto'"):
        ssepld.estimate(model, s=0.3, guide="atuo")


def test_the_pilots_give_a_rough_answer_before_any_run(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(search, "working_time", lambda: next(ticks))  # a second for each look
    with pytest.warns(ConvergenceWarning, match=r"only the pilots.*max_time to about \d+ s\.$"):
        best = ssepld.estimate(ssepld.East(100, 0.21), s=0.1, max_time=60, seed=1, threads=1)
    exact = ssepld.exact(ssepld.East(13, 0.21), s=0.1)  # this phase does not feel the size
    assert not best.converged and best.n_runs == 0
    assert abs(best.psi - exact.psi) < 2 * best.psi_err < abs(exact.psi) * 30


@pytest.mark.slow
def test_advice_names_no_absurd_time():
    with pytest.warns(ConvergenceWarning, match="more than a day") as caught:
        ssepld.estimate(ssepld.SSEP(12), 28, rtol=1e-12, max_time=3, seed=0)
    assert "max_time to" not in str(caught[0].message)


def test_heavy_tails_are_met_with_a_shorter_interval():
    """With more clones alone, this small ring took minutes."""
    model = ssepld.SSEP(20)
    best = ssepld.estimate(model, 40, rtol=0.01, seed=1, progress=False)
    assert best.converged and best.n_clones < 3000
    assert abs(best.k - ssepld.exact(model, 40).k) < 4 * best.k_err
