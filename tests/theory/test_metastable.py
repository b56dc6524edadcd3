"""High barriers and stiff rates, case by case, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from ssepld import East, MarkovChain, exact
from ssepld.errors import InputError, SolverError
from ssepld.theory import exact_distributions

CUMULANTS = ["psi", "mean_rate", "variance_rate"]


def double_well(n, barrier):
    x = np.linspace(-1.5, 1.5, n)
    energy = barrier * (x**2 - 1) ** 2 + x
    up, down = (np.exp(sign * np.diff(energy) / 2) for sign in (-1, 1))
    law = np.exp(-energy) / np.exp(-energy).sum()
    return x, sparse.diags_array([up, down], offsets=[1, -1]).tocsr(), law


@pytest.mark.parametrize(("n", "barrier"), [(21, 25), (600, 30), (3000, 60)])
def test_a_double_well_has_its_boltzmann_law_and_the_variance_of_a_line(n, barrier):
    x, rates, law = double_well(n, barrier)
    chain = MarkovChain(rates, state=x)
    assert_allclose(chain.jump_table().initial, law, 1e-10)
    excess = law * (x - law @ x)
    crossing = np.where(x[1:] < 0, np.cumsum(excess)[:-1], np.cumsum(excess[::-1])[-2::-1])
    variance = 2 * np.sum(crossing**2 / (law[:-1] * rates.diagonal(1)))
    assert_allclose(exact(chain, s=0)[CUMULANTS].to_dataarray(), [0, law @ x, variance], 1e-9)
    assert exact(chain, s=0, t_obs=10).mean_rate == pytest.approx(law @ x, rel=1e-9)


@pytest.mark.parametrize("dense", [False, True])
def test_the_start_of_a_driven_chain_with_a_high_barrier(dense):
    """Flows round loops balance in every state, so they leave the law as it is."""
    n = 600
    _, rates, law = double_well(n, 60)
    loops = 0.5 * (np.eye(n, k=1) + np.eye(n, k=-2))
    loops[np.arange(n) % 3 == 2, :] = np.eye(n, k=-2)[2::3] / 2
    loops *= np.kron(np.diag(law.reshape(-1, 3).min(axis=1)), np.ones((3, 3)))
    if dense:
        loops += np.minimum.outer(law, law) * (1 - np.eye(n)) * 1e-30
    assert_allclose(MarkovChain(rates + loops / law[:, None]).jump_table().initial, law, 1e-10)


def test_a_start_that_cannot_be_checked_is_refused():
    up = np.where(np.arange(39) < 20, 1e-30, 1.0)
    rates = np.diag(up, 1) + np.diag(up[::-1], -1)
    rates[2, 0] = 1
    with pytest.raises(InputError, match="initial="):
        MarkovChain(rates)


@pytest.mark.parametrize("t_obs", [10, 1e9, 1e20])
def test_rates_over_18_decades_at_finite_time(t_obs):
    result = exact(MarkovChain([[0, 1e9], [1e-9, 0]]), s=0.3, t_obs=t_obs)
    pairs = [np.expm1(-0.6), 2 * np.exp(-0.6), 4 * np.exp(-0.6)]  # jumps come in Poisson pairs
    assert_allclose(result[CUMULANTS].to_dataarray(), 1e-9 * np.array(pairs), 1e-8)


def test_the_open_east_model_whose_last_spin_hardly_flips():
    """That spin facilitates none, so the model ties with itself."""
    result = exact(East(8, 0.26, "open"), s=0.657 + np.array([-1e-4, 0, 1e-4]))
    psi, mean, variance = result[CUMULANTS].to_dataarray().values
    assert psi[1] == pytest.approx(-0.19270394191, rel=1e-10)
    assert (psi[0] - psi[2]) / 2e-4 == pytest.approx(mean[1], rel=1e-7)
    assert (mean[0] - mean[2]) / 2e-4 == pytest.approx(variance[1], rel=1e-6)


def test_a_tie_beyond_double_precision_is_refused_with_fitting_advice():
    """Two pairs of states, one of which gains by jumps just what the other gains by sitting."""
    edges = [0, 1, 2, 3, 1, 2], [1, 0, 3, 2, 2, 1], [1, 1, 1, 1, 1e-30, 1e-30], [1, 1, 0, 0, 0, 0]
    tied = MarkovChain.from_edges(*edges, state=np.array([0, 0, 1, 1]) * -np.expm1(-1))
    with pytest.raises(SolverError, match="Move s away"):
        exact(tied, s=1)
    with pytest.raises(SolverError, match="Move s away"):
        exact_distributions(tied, "state", s=1)
    assert exact(tied, s=1.001).mean_rate == pytest.approx(np.exp(-1.001))
