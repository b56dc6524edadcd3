"""`scan` against closed forms: its curve, its peak, and all that is not a plain peak."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import ssepld
from ssepld import SSEP, East, MarkovChain, Reactions, analysis, exact, scan
from ssepld import progress as bars
from ssepld.cli import main
from ssepld.errors import (
    ConvergenceWarning,
    FileError,
    InputError,
    Interrupted,
    SolverError,
    SsepldWarning,
)
from ssepld.theory.diagonalisation import Diagonalisation


def switch(there, back):
    """A is the time in the first of two states."""
    return MarkovChain([[0, there], [back, 0]], jumps=np.zeros((2, 2)), state=[1, 0])


def switch_truth(there, back, s):
    """Give ψ, the mean and the variance, which peaks at s = back − there."""
    lead = s + there - back
    root = np.sqrt(lead**2 + 4 * there * back)
    return (root - s - there - back) / 2, (1 - lead / root) / 2, 2 * there * back / root**3


def assert_peak_covered(found, there, back, errors=1):
    assert found.peak == "found"
    assert abs(found.s_peak - (back - there)) <= errors * found.s_peak_err
    assert abs(found.variance_peak - (there * back) ** -0.5 / 4) <= errors * found.variance_peak_err


def open_east(L):
    return East(L, 0.5, "open")


def exponent(curves):
    return np.polyfit(np.log(curves.L), np.log(curves.s_peak), 1)[0]


@settings(max_examples=6)
@given(st.floats(-8, 0), st.floats(-0.5, 0.3), st.floats(0.3, 3), st.floats(3, 100))
def test_a_peak_of_any_width_is_found_within_its_errors(log_there, log_back, below, above):
    there, back = 10**log_there, 10**log_back
    found = scan(switch(there, back), s=(-1 - below, above), progress=False)
    assert_peak_covered(found, there, back)
    assert found.s_peak_err <= 0.011 * max(abs(found.s_peak), 3 * (there * back) ** 0.5)
    assert found.variance_peak_err <= 0.011 * found.variance_peak
    psi, mean, variance = switch_truth(there, back, found.s.values)
    truths = {"psi": psi, "mean_rate": mean, "variance_rate": variance}
    for name, truth in (truths | {"rate_function": -found.s.values * mean - psi}).items():
        np.testing.assert_allclose(found[name], truth, rtol=1e-5, atol=1e-9)
    assert -np.diff(found.mean_rate).min() <= 0.16 * np.ptp(mean)


def test_a_peak_just_inside_the_range_is_not_taken_for_its_end():
    assert_peak_covered(scan(switch(1, 2), s=(0.97, 40), progress=False), 1, 2)


def test_the_ssep_s_peak_is_found_at_every_size_in_one_wide_range():
    curves = scan(SSEP(10), s=(0, 1), L=[20, 100], progress=False)
    for L in (20, 100):
        best = minimize_scalar(
            lambda lam, L=L: -float(exact(SSEP(L), lam).susceptibility), bounds=(20, 30)
        )
        curve = curves.sel(L=L)
        assert abs(curve.lam_peak - best.x) <= curve.lam_peak_err <= 0.011 * best.x
        assert abs(curve.susceptibility_peak + best.fun) <= curve.susceptibility_peak_err
    assert curves.psi.sel(L=100, s=slice(1e-9, 0.8 * best.x / 100**2)).count() >= 2
    scaled = scan(SSEP(10), lam=lambda L: (0, 50 + L / 3), L=[20, 100], progress=False)
    assert scaled.lam[-1] == 50 + 100 / 3
    assert (abs(scaled.s_peak - curves.s_peak) <= scaled.s_peak_err).all()


def _two_steps():
    """The slowest state changes twice as s grows."""
    rates = [[0, 1e-4, 0], [1, 0, 1e-4], [0, 4, 0]]
    return MarkovChain(rates, jumps=np.zeros((3, 3)), state=[2, 1, 0])


def _pile():
    return Reactions({"0 -> A": 2, "A -> 0": 1}, initial={"A": 2}, jumps={}, state={"A": 1})


@pytest.mark.parametrize(
    ("make", "arguments", "kind", "words"),
    [
        (lambda: switch(1, 2), {"s": (1.05, 9)}, "edge", "end of the range, s=1.05"),
        (lambda: SSEP(12), {"lam": (0, 10)}, "edge", "end of the range, lam=10"),
        (_two_steps, {"s": (0, 10)}, "several", "peaks near s=0.99"),
        (_pile, {"s": (-3, 3)}, "infinite", "infinite at s=-3"),
        (lambda: SSEP(4, 0), {"s": (0, 1)}, "none", "the same at all biases"),
        (lambda: switch(1e-6, 1), {"s": (0, 9), "max_points": 6}, "unresolved", "max_points"),
    ],
)
def test_what_is_no_plain_peak_is_named_and_given_no_place(make, arguments, kind, words):
    with pytest.warns(SsepldWarning) as heard:
        found = scan(make(), **arguments, progress=False)
    assert words in str(heard[-1].message)
    assert found.peak == kind
    assert np.isnan([found.s_peak, found.variance_peak]).all()
    assert np.isfinite(found.rate_function[-1])


def test_a_kink_has_a_place_and_no_height():
    with pytest.warns(SsepldWarning, match="kink"):
        found = scan(switch(1e-30, 0.7), s=(0, 5), progress=False)
    assert found.peak == "kink"
    assert abs(found.s_peak - 0.7) <= found.s_peak_err < 1e-5
    assert np.isnan(found.variance_peak)


def _failing(monkeypatch, low, high):
    solve = Diagonalisation.at

    def at(solver, s, report):
        if low < s < high:
            raise SolverError("It is out of reach.")
        return solve(solver, s, report)

    monkeypatch.setattr(Diagonalisation, "at", at)


def test_a_peak_among_failed_points_is_only_bracketed(monkeypatch):
    _failing(monkeypatch, 0.9, 1.1)
    with pytest.warns(SsepldWarning) as heard:
        found = scan(switch(1e-4, 1), s=(0, 3), method="exact", progress=False)
    assert heard.pop(ConvergenceWarning).message.args[0].endswith("It is out of reach.")
    assert found.peak == "unresolved"
    assert abs(found.s_peak - 1) <= found.s_peak_err
    assert np.isnan(found.variance_peak)
    with pytest.raises(SolverError, match="out of reach"):
        scan(switch(1, 1), s=(0.95, 1), method="exact")


@pytest.mark.slow
def test_estimate_takes_over_where_exact_fails(monkeypatch):
    _failing(monkeypatch, 2.9, 9)
    found = scan(switch(0.3, 1), s=(-1, 3), rtol=0.05, seed=1, threads=1, progress=False)
    assert found.method.values.tolist() == ["diagonalisation"] * (len(found.s) - 1) + ["estimate"]
    assert abs(found.mean_rate[-1] - switch_truth(0.3, 1, 3)[1]) < 4 * found.mean_rate_err[-1]
    assert_peak_covered(found, 0.3, 1)


@pytest.mark.slow
def test_estimates_alone_find_the_peak():
    options = {"method": "estimate", "rtol": 0.03, "seed": 1, "threads": 1, "progress": False}
    found = scan(switch(0.3, 1), s=(-1, 3), **options)
    assert {*found.method.values} == {"estimate"}
    assert found.attrs["seed"] == "1"
    assert_peak_covered(found, 0.3, 1, errors=3)
    assert found.s_peak_err < 0.5
    assert (abs(found.psi - switch_truth(0.3, 1, found.s)[0]) <= 4 * found.psi_err + 1e-12).all()


def test_an_interrupted_scan_keeps_its_points_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(bars, "_REFRESH_SECONDS", 0.0)
    call = {"model": SSEP(10), "lam": (0, 60), "L": [10, 14], "checkpoint": tmp_path / "a.ckpt"}

    def stop(share):
        if share > 0.62:
            raise KeyboardInterrupt

    with pytest.raises(Interrupted) as stopped:
        scan(**call, progress=stop)
    assert stopped.value.partial.peak.values.tolist() == ["found", "unresolved"]
    shares = []
    resumed = scan(**call, progress=shares.append)
    assert shares == sorted(shares)
    assert shares[0] > 0.62
    xr.testing.assert_identical(resumed, scan(**call | {"checkpoint": None}, progress=False))
    with pytest.raises(FileError, match=r"it has lam=\[0.0, 60.0\]"):
        scan(**call | {"lam": (0, 70)})


def test_scans_are_saved_joined_and_analysed(tmp_path):
    both = scan(open_east, s=(0, 1), L=[6, 8], progress=False)
    for L in (8, 6):
        ssepld.save(scan(open_east(L), s=(0, 1), progress=False), tmp_path / f"east_{L}.nc")
    joined = ssepld.load(tmp_path / "east_*.nc")
    for name in ("psi", "rate_function", "s_peak", "peak"):
        xr.testing.assert_equal(joined[name], both[name])
    for dataset in (both, joined):
        ssepld.save(dataset, tmp_path / "all.nc")
        loaded = ssepld.load(tmp_path / "all.nc")
        assert {*loaded.method.values.ravel()} == {"diagonalisation", ""}
        xr.testing.assert_allclose(analysis.rate_function(loaded).rate_function, both.rate_function)


@pytest.mark.slow
def test_the_plot_joins_each_size_s_points_and_rings_its_peak():
    curves = scan(SSEP(10), lam=(0, 900), L=[12, 24], progress=False)
    layers = {each.label: each for each in ssepld.plots.curve(curves, "susceptibility")}
    rings = layers["peak of ψ″"].array()
    np.testing.assert_allclose(rings.T, [curves.lam_peak, curves.susceptibility_peak], rtol=1e-2)
    assert len(layers["L = 12"]) == curves.psi.sel(L=12).count() - 1  # a log axis has no 0
    drawn = {each.label: each for each in ssepld.plots.rate_function(curves)}
    assert len(drawn["L = 24"]) == curves.psi.sel(L=24).count()


def test_the_command_prints_the_peak(capsys):
    assert main(["scan", "--model", "SSEP(20)", "--lam", "0", "60", "-q"]) == 0
    assert "lam_peak" in (text := capsys.readouterr().out)
    assert "= 27." in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"s": 0.1}, r"s is not a range. Give s=\(low, high\)"),
        ({"s": (1, 0)}, "low < high"),
        ({"s": (0, 1, 2)}, "use exact or estimate"),
        ({"s": (0, np.inf)}, "not finite"),
        ({"s": lambda L: (0, 1)}, "L is missing"),
        ({"s": {"activity": (0, 1)}}, "s="),
        ({"lam": (0, 1)}, "Give s"),
        ({"s": (0, 1), "L": [4, 6]}, "function of L"),
        ({"s": (0, 1), "method": "exakt"}, "Did you mean 'exact'"),
        ({"s": (0, 1), "method": "bethe"}, "only the SSEP"),
        ({"s": (0, 1), "rtol": 2}, "rtol"),
        ({"s": (0, 1), "max_points": 2}, "max_points"),
        ({"s": (0, 1), "cluster": 4}, "not a Cluster"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        scan(switch(1, 1), **arguments)


@pytest.mark.slow
def test_the_east_model_s_transition_moves_to_zero_as_it_grows():
    with pytest.warns(SsepldWarning, match="At L=60: The mean rate jumps"):
        curves = scan(open_east, s=(0, 0.1), L=[10, 60], rtol=0.05, progress=False)
    assert curves.peak.values.tolist() == ["found", "kink"]
    assert -1.5 < exponent(curves) < -1.1
    long = curves.sel(L=60)
    around = float(long.s_peak) + float(long.s_peak_err) * np.array([-1.5, 1.5])
    before, after = exact(open_east(60), s=around, rtol=1e-4, progress=False).mean_rate
    assert before > 4 * after


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::ssepld.errors.SsepldWarning")
def test_the_east_model_s_transition_from_20_to_200_sites():
    curves = scan(open_east, s=(0, 0.1), L=[20, 50, 100, 200], progress=False)
    assert {*curves.peak.values} <= {"found", "kink"}
    assert (curves.s_peak_err <= 0.011 * curves.s_peak).all()
    assert -1.3 < exponent(curves) < -1.1
