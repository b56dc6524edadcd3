import itertools

import numpy as np
import pytest
from scipy import stats

import ssepld
from ssepld.errors import ConvergenceWarning, InputError
from ssepld.estimation import evidence, search
from ssepld.estimation.evidence import Evidence, Measured

CASES = list(itertools.product([9, 14, 23], [0.2, 0.5, 0.8], [-50, 8, None, 100]))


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


def test_running_out_of_time_returns_what_there_is():
    ssepld.estimate(ssepld.SSEP(12), 28, 0.1, seed=0)  # compiles, so that the clock is for work
    with pytest.warns(ConvergenceWarning, match=r"Raise max_time to about .* or rtol to about"):
        best = ssepld.estimate(ssepld.SSEP(12), 28, rtol=1e-6, max_time=3, seed=0)
    assert not best.converged
    assert abs(best.k - 0.2947817642) < 6 * best.k_err


def test_no_time_at_all_gives_no_number():
    with pytest.warns(ConvergenceWarning, match="no run had time"):
        best = ssepld.estimate(ssepld.SSEP(60), 33, max_time=1e-6)
    assert not best.converged
    assert np.isnan(best.k)


def test_hops_too_rare_to_see_are_not_reported_as_none():
    with pytest.warns(ConvergenceWarning):
        assert not ssepld.estimate(ssepld.SSEP(8), s=10, max_time=1, seed=0).converged


def test_a_population_bias_is_removed_and_counted():
    def run(n):
        return {"log_growth": np.full(30, -1 - 8 / n), "lagged_rate": np.full((2, 30), 5 + 16 / n)}

    found = evidence.weigh([(run(800), run(100))] * 3, lag=2, dt=1.0)
    assert (found.psi.value, found.rate.value) == pytest.approx((-1, 5))
    assert (found.psi_error, found.rate_error) == pytest.approx((0.01, 0.02))


@pytest.mark.parametrize(
    ("change", "grows"),
    [
        ({}, None),
        ({"merging": 0.5}, "clones"),
        ({"rate_bias": Measured(0.004, 0.0005)}, "clones"),
        ({"lag_bias": Measured(0.004, 0.0005)}, "lag"),
        ({"drift": Measured(-0.004, 0.0005)}, "lag"),
        ({"rate": Measured(1, 0.006)}, "runs"),
        ({"n_pairs": 8}, "runs"),
    ],
)
def test_each_fault_grows_the_right_thing(change, grows):
    nothing, one = Measured(0, 0.0005), Measured(1, 0.001)
    sound = {"n_pairs": 24, "psi": one, "rate": one, "merging": 0.001}
    sound |= dict.fromkeys(("psi_bias", "rate_bias", "lag_bias", "drift"), nothing)
    verdict = search.judge(Evidence(**sound | change), rtol=0.01, frozen=False)
    assert bool(verdict.fault) == bool(grows)
    assert [n for n in ("clones", "lag", "runs") if getattr(verdict, n) > 1] == [grows] * bool(
        grows
    )


@pytest.mark.parametrize("options", [{"rtol": 0}, {"rtol": 1}, {"max_time": -1}, {"s": 1}])
def test_bad_input_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ssepld.estimate(ssepld.SSEP(8), 1, **options)
