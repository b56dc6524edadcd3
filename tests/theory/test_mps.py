"""Matrix product states against diagonalisation, closed forms and published values."""

import numpy as np
import pytest
from model_zoo import clock, crowded_gas, ising, of_reference_row, zero_range
from mps_support import long_walker, long_walls, mean_rate, tasep_ring
from support import reference

from ssepld import ASEP, FA, SSEP, East, OpenASEP, exact
from ssepld.errors import InputError, SolverError

NAMES = ("psi", "mean_rate", "variance_rate", "occupancy_ave", "occupancy_end")


def assert_matches_listing(model, s, rtol=1e-6):
    truth = exact(model, s=s, method="diagonalisation", observe="occupancy")
    found = exact(model, s=s, method="mps", rtol=rtol, observe="occupancy", progress=False)
    assert found.attrs["method"] == "mps"
    for name in NAMES:
        assert (abs(found[name] - truth[name]) <= 2 * found[f"{name}_err"] + 1e-11).all(), name
    assert (found.psi_err <= rtol * abs(found.psi) + 1e-12).all()
    assert (found.variance_rate_err <= 1e-2 * found.variance_rate + 1e-6).all()


@pytest.mark.parametrize(
    ("model", "s"),
    [
        (East(10, 0.3), [-0.2, 0, 0.05, 0.5]),  # the empty ring would win
        (FA(9, 0.4, "open"), 0.3),  # it huddles at either end
        (OpenASEP(8, q=0.3, alpha=0.3, beta=0.6), [-2, 0, 1.5]),
        (ASEP(9, 4), [0.3]),
        (SSEP(10), [-0.1, 0.4]),
        (SSEP(3), 0.4),
        (OpenASEP(1), 0.7),
    ],
    ids=repr,
)
def test_built_in_models_match_diagonalisation(model, s):
    assert_matches_listing(model, s)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "s"),
    [
        (lambda: ising(9, 0.8, 0.0), [0, 0.1]),
        (lambda: clock(5, 3, 0.7, 0.4), 0.3),
        (lambda: crowded_gas(10, 5, 1.5), 0.2),
        (lambda: zero_range(5, 6, 2.0, 0.3), -0.2),  # its rules fail where a site is full
    ],
)
def test_users_models_match_diagonalisation(make, s):
    assert_matches_listing(make(), s)


def _published(row):
    quick = int(row.parameters.split()[0][2:]) <= 40 and row.model != "East ring"
    marks = [] if quick else [pytest.mark.full]
    return pytest.param(row, id=f"{row.model} {row.parameters} s={row.s}", marks=marks)


@pytest.mark.parametrize(
    "row",
    [
        _published(row)
        for row in reference("other_models").itertuples()
        if row.model.startswith(("East", "FA", "ASEP"))
    ],
)
def test_reference_values_are_matched(row):
    found = exact(of_reference_row(row), s=row.s, method="mps", max_time=900, progress=False)
    # A symmetric state's ψ is a lower bound, so one above a published DMRG value is the better.
    room = row.psi_within * (2 if row.source == "ACTeN" else 1)
    assert -row.psi_within <= found.psi - row.psi <= room
    assert not abs(found.mean_rate - row.mean_rate) > row.rate_within


@pytest.mark.full
def test_rings_with_a_conserved_number_match_their_closed_forms():
    options = {"method": "mps", "rtol": 1e-4, "max_time": 900, "progress": False}
    found, bethe = exact(SSEP(40), lam=50, **options), exact(SSEP(40), lam=50)
    assert abs(found.psi - bethe.psi) <= found.psi_err <= 1e-4 * abs(bethe.psi)
    assert abs(found.k - bethe.k) <= found.k_err
    found = exact(ASEP(40, 20), s=0.005, **options)
    assert abs(found.psi - tasep_ring(40, 20, 0.005)) <= found.psi_err <= 1e-4 * abs(found.psi)


@pytest.mark.slow
@pytest.mark.parametrize("family", [long_walls, long_walker])
def test_long_disordered_chains_match_their_closed_forms(family):
    model, s, psi = family(np.random.default_rng(3))
    found = exact(model, s=s, method="mps", rtol=1e-5, progress=False)
    assert abs(found.psi - psi(s)) <= found.psi_err
    assert abs(found.mean_rate - mean_rate(psi, s)) <= 2 * found.mean_rate_err


def test_auto_turns_to_it_when_the_states_are_too_many():
    assert exact(East(10, 0.2), s=0.1).attrs["method"] == "diagonalisation"
    found = exact(East(100, 0.2), s=0.1)
    assert found.attrs["method"] == "mps"
    assert found.psi == pytest.approx(-0.0424270, abs=1e-7)
    assert found.mean_rate == pytest.approx(0.330362, abs=1e-6)


def test_running_out_of_time_gives_the_best_value_and_a_remedy():
    with pytest.raises(SolverError, match=r"Raise max_time or rtol"):
        exact(SSEP(60), lam=50, method="mps", max_time=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rtol": 0}, "rtol"),
        ({"rtol": 2}, "rtol=2 is not a fraction"),
        ({"max_time": -1}, "max_time"),
        ({"observe": "excitations"}, "exact_distributions"),
        ({"observe": "occupancy", "t_obs": 1}, "Leave out t_obs"),
        ({"method": "mps", "t_obs": 1}, "only the long-time limit"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        exact(East(4, 0.5), s=0.1, **arguments)
