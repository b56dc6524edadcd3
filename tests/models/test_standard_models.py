"""The built-in models against published values and closed forms."""

import math

import model_zoo as zoo
import numpy as np
import pytest
from scipy import optimize
from support import reference

import ssepld
from ssepld.errors import InputError, SolverError, SsepldWarning

ROWS = list(reference("other_models").itertuples())
SMALL = [r for r in ROWS if r.source == "diagonalisation" and "L=18" not in r.parameters]


@pytest.mark.slow
@pytest.mark.parametrize("row", SMALL, ids=lambda row: f"{row.model} {row.parameters}")
def test_exact_matches_the_reference(row):
    exact = ssepld.exact(zoo.of_reference_row(row), s=row.s)
    assert abs(exact.psi - row.psi) <= row.psi_within
    assert abs(exact.mean_rate - row.mean_rate) <= row.rate_within


@pytest.mark.parametrize(("kind", "psi"), [(ssepld.East, -0.0424270), (ssepld.FA, -0.087330)])
def test_the_inactive_phase_does_not_feel_the_size(kind, psi):
    assert float(ssepld.exact(kind(13, 0.2), s=0.1).psi) == pytest.approx(psi, abs=2e-5)


def parametric(s, bias_term, psi_term):
    """Solve s = Σ Bᵏ·bias_term(k) for B, and give −Σ Bᵏ·psi_term(k)."""

    def series(term, x):
        return sum(x**k * term(k) / bias_term(1) ** k for k in range(1, 14))

    return -series(psi_term, optimize.brentq(lambda x: series(bias_term, x) - s, -0.1, 0.1))


@pytest.mark.parametrize("s", [-0.005, 0.005])
def test_the_ring_tasep_of_derrida_and_lebowitz(s):
    L, N, f = 10, 4, math.factorial
    psi = parametric(
        s,
        lambda k: f(k * L - 1) / (f(k * N) * f(k * L - k * N)),
        lambda k: N * f(k * L - 2) / (f(k * N) * f(k * L - k * N - 1)),
    )
    assert float(ssepld.exact(ssepld.ASEP(L, N), s=s).psi) == pytest.approx(psi, rel=1e-8)


@pytest.mark.parametrize(("L", "s"), [(1, 0.03), (7, -0.03), (8, 0.03)])
def test_the_open_tasep_of_lazarescu_and_mallick(L, s):
    M, f = L + 1, math.factorial

    def w(k):
        return f(2 * k) / (2 * k * f(k))

    psi = parametric(
        s,
        lambda k: w(k) * (f(2 * k * M) / (f(k * M) * f(k * M + k))),
        lambda k: w(k) * (f(2 * k * M - 2) / (f(k * M - 1) * f(k * M + k - 1))),
    )
    assert float(ssepld.exact(ssepld.OpenASEP(L), s=s).psi) == pytest.approx(psi, rel=1e-8)


def test_the_open_ssep_tends_to_the_formula_of_derrida_doucot_and_roche():
    a, b, s = 0.8, 0.3, -1.0
    omega = a * math.expm1(-s) + b * math.expm1(s) + a * b * math.expm1(-s) * math.expm1(s)
    models = [ssepld.OpenASEP(L, 1, 1, a, 1 - b, 1 - a, b) for L in (5, 11)]
    scaled = [float(ssepld.exact(model, s=s).psi) * (model.L + 1) for model in models]
    assert 2 * scaled[1] - scaled[0] == pytest.approx(math.asinh(omega**0.5) ** 2, rel=2e-3)


def test_the_open_current_obeys_gallavotti_cohen():
    L, (p, q, alpha, beta, gamma, delta) = 6, (1.3, 0.6, 0.7, 0.9, 0.2, 0.35)
    force = math.log(alpha * beta / (gamma * delta) * (p / q) ** (L - 1))
    s = np.array([-1, 0, 0.7, 2.1])
    model = ssepld.OpenASEP(L, p, q, alpha, beta, gamma, delta)
    np.testing.assert_allclose(*(ssepld.exact(model, s=x).psi for x in (s, force - s)), atol=1e-10)


def test_the_activity_counts_every_bond():
    current, activity = (ssepld.OpenASEP(6, observable=name) for name in ("current", "activity"))
    assert ssepld.exact(activity, s=0.1).psi == pytest.approx(ssepld.exact(current, s=0.7).psi)


@pytest.mark.parametrize("kind", [ssepld.East, ssepld.FA])
@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_constrained_models_start_from_equilibrium(kind, boundary):
    L, c = 5, 0.3
    model = kind(L, c, boundary)
    ssepld.check_model(model)
    helpers = {"periodic": L * c, "open": (L - 1) * c}[boundary] * (2 if kind is ssepld.FA else 1)
    fixed = kind is ssepld.East and boundary == "open"
    activity = 2 * c * (1 - c) * (helpers + 1 if fixed else helpers / (1 - (1 - c) ** L))
    np.testing.assert_allclose(ssepld.exact(model, s=0, t_obs=[0.1, 10]).mean_rate, activity)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: ssepld.FA(5, 0.3, "opn"), "Did you mean 'open'"),
        (lambda: ssepld.OpenASEP(5, gamma=-1), "gamma=-1"),
        (lambda: ssepld.OpenASEP(5, p=0), "nothing hops"),
        (lambda: ssepld.OpenASEP(5, alpha=0, beta=0), "no reservoir"),
    ],
)
def test_bad_input_is_named(make, named):
    with pytest.raises(InputError, match=named):
        make()


def test_one_site_with_many_values_is_solved_and_a_real_limit_is_named():
    exact = ssepld.exact(zoo.reactor(100, 0.5, 0.0, 1000), s=0.1)
    assert float(exact.psi) == pytest.approx(50 * math.expm1(-0.2))
    with pytest.raises(SolverError, match=r"more than 300,000 states.*Lower L or n_values"):
        ssepld.exact(zoo.queues(700, 1.0, [1.0, 1.0]), s=0.1)


@pytest.mark.parametrize(
    "call",
    [
        ssepld.exact,
        lambda model, s: ssepld.run(model, s=s, n_clones=300, t_obs=10, guide="auto", seed=1),
        pytest.param(
            lambda model, s: ssepld.estimate(model, s=s, rtol=0.1, seed=1), marks=pytest.mark.slow
        ),
    ],
)
def test_pressing_against_a_cap_is_announced(call):
    capped = zoo.reactor(20, 0.5, 0.0, 31)
    call(capped, s=0.2)  # far below the cap, and any warning would fail the test
    with pytest.warns(SsepldWarning, match="presses against the top value.*raise n_values"):
        call(capped, s=-0.55)


@pytest.mark.parametrize("model", [zoo.clock(3, 5, 1.0, 0.5), zoo.zero_range(3, 4, 5.0, 0.0)])
def test_a_top_value_that_blocks_nothing_is_not_announced(model):
    states = model.jump_table().states
    assert model.pressure(states, np.ones(len(states))) == 0
