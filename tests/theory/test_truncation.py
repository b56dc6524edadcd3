"""`exact` for counts with no cap: against closed forms, and where there is no finite answer."""

import math

import numpy as np
import pytest
from network_zoo import REFERENCE, FirstOrder, gene

import ssepld
from ssepld import Reactions
from ssepld.errors import SolverError, SsepldWarning


def assert_within_errors(found, psi, mean_rate):
    for name, value in (("psi", psi), ("mean_rate", mean_rate)):
        assert abs(found[name] - value) <= found[f"{name}_err"] + 1e-10 * abs(value)
        assert found[f"{name}_err"] <= 1e-6 * abs(value) + 1e-10


@pytest.mark.parametrize(("make", "s", "psi", "mean_rate"), REFERENCE)
def test_the_reference_rows(make, s, psi, mean_rate):
    found = ssepld.exact(make(), s=s)
    assert (found.psi, found.attrs["method"]) == (pytest.approx(psi, rel=5e-7), "truncation")
    assert found.mean_rate == pytest.approx(mean_rate, rel=5e-5)


@pytest.mark.parametrize(
    ("k", "unit", "s"), [(5, 1, -0.9), (3000, 1e-6, 0.5), (0.01, 1e6, 0), (40, 1, 1e-9)]
)
def test_an_integrated_count_in_any_unit_of_time(k, unit, s):
    model = Reactions({"0 <-> X": (k * unit, unit)}, state={"X": unit})
    found = ssepld.exact(model, s=s)
    assert_within_errors(found, -unit * k * s / (1 + s), unit * k / (1 + s) ** 2)
    assert found.variance_rate == pytest.approx(2 * unit * k / (1 + s) ** 3, rel=1e-5)


def test_a_strong_bias_does_not_hide_at_a_wall():
    found = ssepld.exact(Reactions({"0 <-> X": (500, 1)}, {"X": 500}), s=2)
    assert_within_errors(found, 500 * math.expm1(-4), 1000 * math.exp(-4))


def test_bursts_and_a_product_that_piles_up():
    channels = [(None, [0] * 7, 1, 0), (0, [1], 1, 1), (1, [], 3, 0)]
    network = FirstOrder(channels, [0, 0.5])
    assert_within_errors(ssepld.exact(network.model([0, 0]), s=0.05), *network.exact(0.05))
    piling = Reactions({"0 -> X": 2, "X -> Waste": 1}, jumps={"X -> Waste": 1})
    assert_within_errors(ssepld.exact(piling, s=-1), 2 * math.expm1(1), 2 * math.e)


def test_conservation_makes_thousands_of_molecules_one_dimension():
    model = Reactions({"A <-> B": (1, 1)}, {"A": 5000, "B": 0})
    assert_within_errors(ssepld.exact(model, s=0.2), 5000 * math.expm1(-0.2), 5000 * math.exp(-0.2))


@pytest.mark.parametrize("s", [-1.5, 0.4])
def test_finite_times_even_where_the_limit_is_infinite(s):
    def psi(s, t):
        z = (1 + s * np.exp(-(1 + s) * t)) / (1 + s)
        return (5 * np.log(z) + 3 * (1 - z - s * t) / (1 + s)) / t

    found = ssepld.exact(
        Reactions({"0 <-> X": (3, 1)}, {"X": 5}, state={"X": 1}), s=s, t_obs=[0.1, 1]
    )
    for t in (0.1, 1):
        assert_within_errors(found.sel(t_obs=t), psi(s, t), -psi(s + 1e-20j, t).imag / 1e-20)


def test_an_infinite_psi_is_reported_and_the_rest_kept():
    edge = -math.log(4 / 3)
    with pytest.warns(SsepldWarning, match=r"s=-0.4, -0.28\d*, psi is infinite"):
        found = ssepld.exact(gene(), s=[-0.4, edge - 1e-4, edge + 0.01])
    assert found.psi[:2].values.tolist() == [math.inf] * 2
    assert found.psi[2] == pytest.approx(2 * (1 / (4 - 3 * math.exp(-edge - 0.01)) - 1))


def epidemic(n):
    return Reactions({"S + I -> 2 I": 2 / n, "I -> S": 1}, {"S": n // 2, "I": n // 2})


@pytest.mark.parametrize("s", [0, 0.1])
def test_extinction_is_reported(s):
    with pytest.warns(SsepldWarning, match="absorbing state, with no I left"):
        assert_within_errors(ssepld.exact(epidemic(200), s=s), 0, 0)


def test_a_bias_can_favour_the_survivors():
    n, s = 30, -0.05
    i = np.arange(1, n + 1)
    up, down = 2 * i * (n - i) / n, 1.0 * i
    tilted = math.exp(-s) * (np.diag(up[:-1], 1) + np.diag(down[1:], -1)) - np.diag(up + down)
    with pytest.warns(SsepldWarning, match="trajectories that survive"):
        assert ssepld.exact(epidemic(n), s=s).psi == pytest.approx(
            np.linalg.eigvals(tilted).real.max()
        )


def test_two_ends_have_no_single_limit():
    voters = Reactions({"X + Y -> 2 X": 1, "X + Y -> 2 Y": 1}, {"X": 3, "Y": 7}, state={"X": 1})
    with pytest.raises(SolverError, match="no single long-time limit"):
        ssepld.exact(voters, s=0)
    assert ssepld.exact(voters, s=0, t_obs=50).mean_rate == pytest.approx(3)
