"""The higher cumulants and the tilted generator, against closed forms and dense algebra."""

import math

import diffusion_zoo
import network_zoo
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssepld
from ssepld.errors import InputError, SolverError
from ssepld.theory import cumulants, tilted_generator


def derivatives(psi, s, radius, order=4):
    """Give (−d/ds)ⁿψ of an analytic function, by Cauchy's integral."""
    series = np.fft.fft(psi(s - radius * np.exp(2j * np.pi * np.arange(64) / 64))).real / 64
    return [series[n] * math.factorial(n) / radius**n for n in range(1, order + 1)]


def two_states(a, b):
    return lambda s: (-(a + b + s) + np.sqrt((a - b - s) ** 2 + 4 * a * b)) / 2


def dot(s):
    product = (0.9 * np.exp(-s) + 0.2) * (0.1 * np.exp(s) + 0.8)
    return -1 + np.sqrt(0.01 + product)


CLOSED_FORMS = {
    "time in a state": (
        lambda: ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1]),
        two_states(1, 3),
        1.0,
    ),
    "current": (
        lambda: ssepld.MarkovChain.from_edges(
            [0, 0, 1, 1], [1, 1, 0, 0], [0.9, 0.2, 0.1, 0.8], [1, 0, -1, 0]
        ),
        dot,
        0.7,
    ),
    "coin": (
        lambda: ssepld.DiscreteChain([[0.7, 0.3], [0.7, 0.3]], state=[0, 1]),
        lambda s: np.log(0.7 + 0.3 * np.exp(-s)),
        1.0,
    ),
    "periodic steps": (
        lambda: ssepld.DiscreteChain.from_edges([0, 0, 1], [1, 1, 0], [0.5, 0.5, 1], [0, 2, 1]),
        lambda s: (np.log((1 + np.exp(-2 * s)) / 2) - s) / 2,
        0.5,
    ),
    "one walker": (lambda: ssepld.SSEP(7, 1), lambda s: 2 * np.expm1(-s), 1.0),
    "gene": (network_zoo.gene, lambda s: 2 * (1 / (4 - 3 * np.exp(-s)) - 1), 0.1),
    "driven gene": (
        lambda: ssepld.driven(network_zoo.gene(), s=0.2),
        lambda s: 2 / (4 - 3 * np.exp(-s - 0.2)),
        0.1,
    ),
    "square of a spring": (
        lambda: diffusion_zoo.ornstein_uhlenbeck(2),
        lambda s: (1 - np.sqrt(1 + 2 * s)) / 2,
        0.2,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_cumulants_are_the_derivatives_of_a_closed_form(name):
    make, psi, radius = CLOSED_FORMS[name]
    found = cumulants(make(), s=[0, 0.4])
    truth = np.array([derivatives(psi, s, radius) for s in (0, 0.4)])
    size = np.abs(truth).max(axis=1, keepdims=True)
    assert found.order.values.tolist() == [1, 2, 3, 4]
    assert (abs(found.cumulant_rate - truth) <= found.cumulant_rate_err + 1e-11 * size).all()
    assert (found.cumulant_rate_err < 1e-4 * size).all()


@pytest.mark.parametrize("slow", [1e-3, 1e-20])
def test_a_slow_switch_behind_fast_jumps_keeps_every_digit(slow):
    """Each of two states is a pair, within which the chain jumps to and fro at the rate 10⁶."""
    source, target = [0, 1, 2, 3, 0, 1, 2, 3], [1, 0, 3, 2, 2, 3, 0, 1]
    rates = [1e6] * 4 + [slow] * 2 + [3 * slow] * 2
    chain = ssepld.MarkovChain.from_edges(
        source, target, rates, [1, -1, 1, -1, 0, 0, 0, 0], state=[0, 0, 1, 1]
    )
    truth = np.array(derivatives(two_states(1, 3), 0, 1.0, 8)) / slow ** np.arange(8)
    np.testing.assert_allclose(cumulants(chain, 8).cumulant_rate, truth, rtol=1e-7)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.floats(-1, 1), st.booleans())
def test_the_generator_is_the_tilted_matrix_and_gives_the_cumulants(seed, s, in_steps):
    random = np.random.default_rng(seed)
    weights, jumps = random.uniform(0.2, 1, (2, 4, 4)) * (1 - np.eye(4) * (not in_steps))
    weights /= weights.sum(axis=1, keepdims=True) if in_steps else 1
    chain = (ssepld.DiscreteChain if in_steps else ssepld.MarkovChain)(weights, jumps)

    def matrix(s):
        return weights * np.exp(-s * jumps) - np.diag(weights.sum(axis=1)) * (not in_steps)

    def psi(s):
        top = max(np.linalg.eigvals(matrix(s)), key=lambda value: value.real)
        return np.log(top) if in_steps else top

    found = tilted_generator(chain, s=s)
    top = math.exp(found.psi) if in_steps else found.psi
    np.testing.assert_allclose(found.matrix.toarray(), matrix(s), atol=1e-14)
    np.testing.assert_allclose(matrix(s) @ found.right, top * found.right, atol=1e-10)
    np.testing.assert_allclose(found.left @ matrix(s), top * found.left, atol=1e-10)
    truth = derivatives(np.vectorize(psi), s, 0.3)
    np.testing.assert_allclose(cumulants(chain, s=s).cumulant_rate, truth, atol=1e-8)


def test_the_generator_of_a_ring_has_all_its_states_and_gives_p_ave():
    model = ssepld.SSEP(6)
    found = tilted_generator(model, lam=10)
    assert found.states.shape == (20, 6)
    np.testing.assert_allclose(found.matrix @ found.right, found.psi * found.right, atol=1e-10)
    bonds = (found.states != np.roll(found.states, 1, axis=1)).sum(axis=1)
    truth = ssepld.theory.exact_distributions(model, "escape_rate", lam=10)
    assert found.left @ bonds == pytest.approx(float(truth.mean_end))
    assert found.left * found.right @ bonds == pytest.approx(float(truth.mean_ave))


def test_what_has_no_cumulants_is_refused():
    with pytest.raises(InputError, match="order=0"):
        cumulants(ssepld.SSEP(4), order=0)
    with pytest.raises(InputError, match="infinite"):
        cumulants(network_zoo.gene(), s=-1)
    with pytest.raises(SolverError, match="too many states"):
        cumulants(ssepld.SSEP(50))
    with pytest.raises(InputError, match="one value"):
        tilted_generator(ssepld.SSEP(4), s=[0, 1])
