"""The long-time answers of `estimate` and `exact`, and what they say when there is none."""

import math

import diffusion_zoo as zoo
import numpy as np
import pytest

import ssepld
from ssepld import Diffusion
from ssepld.errors import ConvergenceWarning, InputError, SolverError, SsepldWarning

QUIET = {"seed": 1, "progress": False, "threads": 1}


def assert_estimates(model, s, psi, rate, **more):
    best = ssepld.estimate(model, s=s, **{"rtol": 0.02, "max_time": 600} | QUIET | more)
    assert best.converged
    assert abs(best.psi - psi) < 3 * best.psi_err + 1e-6 * abs(psi) < 0.03 * abs(psi)
    assert abs(best.mean_rate - rate) < 3 * best.mean_rate_err
    return best


def rows(wanted, mark):
    return [
        pytest.param(*row, id=f"{row[0].__name__}{row[1]}, s={row[2]}", marks=mark(i))
        for i, row in enumerate(zoo.REFERENCE)
        if i in wanted
    ]


ROW = "make, arguments, s, psi, rate"


@pytest.mark.parametrize(ROW, rows(range(9), lambda i: ()))
def test_exact_gives_the_reference_rows(make, arguments, s, psi, rate):
    found = ssepld.exact(make(*arguments), s=s)
    assert found.psi == pytest.approx(psi, rel=4e-6) and found.psi_err < 1e-6
    assert found.mean_rate == pytest.approx(rate, rel=1e-4) and found.mean_rate_err < 1e-6


@pytest.mark.parametrize(
    ROW,
    rows(
        {0, 2, 3, 4, 5, 6, 7, 8, 9},
        lambda i: {0: (), 5: pytest.mark.slow}.get(i, pytest.mark.full),
    ),
)
def test_estimate_gives_the_reference_rows(make, arguments, s, psi, rate):
    assert_estimates(make(*arguments), s, psi, rate)


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::ssepld.errors.ConvergenceWarning")
def test_psi_is_right_where_the_mean_rate_is_nearly_zero():
    make, arguments, s, psi, _ = zoo.REFERENCE[1]
    best = ssepld.estimate(make(*arguments), s=s, rtol=0.02, max_time=20, **QUIET)
    assert abs(best.psi - psi) < 3 * best.psi_err < 0.2 * abs(psi)


@pytest.mark.parametrize("method", ["riccati", "grid"])
def test_both_solvers_give_the_closed_form_and_keep_the_finite_biases(method):
    with pytest.warns(SsepldWarning, match="s=-0.6. ψ is infinite"):
        found = ssepld.exact(zoo.ornstein_uhlenbeck(2), s=[-0.6, -0.4, 0, 1.5], method=method)
    assert found.psi[0] == math.inf
    root = np.sqrt(1 + 2 * found.s.values[1:])
    assert (abs(found.psi[1:] - (1 - root) / 2) <= found.psi_err[1:] + 1e-12).all()
    np.testing.assert_allclose(found.mean_rate[1:], 1 / (2 * root), rtol=1e-7)
    np.testing.assert_allclose(found.variance_rate[1:], 1 / (2 * root**3), rtol=1e-5)


def test_the_grid_solves_noise_that_depends_on_the_state():
    found = ssepld.exact(zoo.stretched_process(), s=1.5)
    assert abs(found.psi + 0.5) <= found.psi_err < 1e-5


@pytest.mark.full
def test_the_solvers_agree_with_an_independent_formula_for_inertia_and_a_current():
    matrix, area = np.array([[0, 1], [-1, -0.8]]), np.array([[0, -0.5], [0.3, 0.1]])
    model, psi = zoo.linear_system(matrix, np.array([0, 1.2]), 0.3, np.array([0.5, 0]), area)
    for method in ("riccati", "grid"):
        found = ssepld.exact(model, s=0.4, method=method)
        assert abs(found.psi - psi(0.4)) <= found.psi_err < 1e-3
        assert (
            abs(found.mean_rate - (psi(0.3999) - psi(0.4001)) / 2e-4) < found.mean_rate_err + 1e-7
        )


@pytest.mark.slow
def test_too_long_a_step_is_shortened_and_its_error_is_counted(tmp_path):
    """At this step the mean of x² is 13% too low."""
    model, path = zoo.ornstein_uhlenbeck(2, step=0.7), tmp_path / "kept"
    plain = ssepld.run(model, s=0, t_obs=700, dt=7, n_clones=200, **QUIET)
    assert plain.mean_rate < 0.45
    best = assert_estimates(
        model, 0.1, (1 - 1.2**0.5) / 2, 0.5 / 1.2**0.5, rtol=0.004, checkpoint=path
    )
    assert best.step < 0.06
    again = ssepld.estimate(model, s=0.1, rtol=0.004, checkpoint=path, **QUIET)
    assert again.drop_vars("seconds").equals(best.drop_vars("seconds"))


@pytest.mark.slow
@pytest.mark.parametrize("time, length", [(1e-9, 1e6), (1e7, 1e-8)])
def test_units_do_not_matter(time, length):
    def drift(x):
        return length / time * (0.5 - math.sin(x / length))

    model = Diffusion(drift, 0.8 * length / time**0.5, 0, current=1, period=zoo.TURN * length)
    assert_estimates(model, -1 / length, 0.5400811 / time, 1.0238 * length / time)


@pytest.mark.slow
def test_a_coordinate_that_wanders_off_gets_no_guide():
    """A slope of ln h along it would give the ψ of another bias."""
    model = Diffusion(lambda x: 0.5 - math.sin(x), 0.8, 0, current=1)
    assert_estimates(model, -1, 0.5400811, 1.0238, rtol=0.05)
    with pytest.raises(SolverError, match="give its period"):
        ssepld.exact(model, s=-1)


@pytest.mark.parametrize(
    "functions, s, psi, cause",
    [
        ({"integrand": lambda x: x * x}, -0.51, math.inf, "infinite"),
        # The clones would stay near 0 for ever: the gain begins 30 deviations out.
        ({"integrand": lambda x: x**4}, -1e-3, math.inf, "infinite"),
        # Heat, which is a boundary term.
        ({"current": lambda x: -x}, 2.5, math.inf, "infinite"),
        ({"drift": lambda x: x + x**3, "current": 1}, 0.1, math.nan, "r[au]ns? away"),
        ({"integrand": lambda x: np.log(x + 2.5)}, 0.1, math.nan, "integrand gave nan at x=-2"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no long-time limit")
def test_no_number_is_given_where_there_is_none(functions, s, psi, cause):
    model = Diffusion(**{"drift": lambda x: -x, "noise": 1, "initial": 0} | functions)
    with pytest.warns(ConvergenceWarning, match=cause):
        best = ssepld.estimate(model, s=s, max_time=60, **QUIET)
    np.testing.assert_equal([float(best.psi), float(best.mean_rate)], [psi, math.nan])
    assert not best.converged
    with pytest.raises(InputError, match=f"{cause}|ran away"):
        ssepld.run(model, s=s, t_obs=500, n_clones=500, **QUIET)


def test_a_finite_time_is_run_with_a_warning_if_only_the_limit_is_infinite():
    model = Diffusion(0, 1, 0, lambda x: x)
    with pytest.warns(SsepldWarning, match="no long-time limit"):
        result = ssepld.run(model, s=0.5, t_obs=2, n_clones=20_000, n_runs=8, **QUIET)
    assert abs(result.psi.mean() - 1 / 6) < 4 * result.psi.std(ddof=1) / 8**0.5 < 0.01


@pytest.mark.slow
def test_a_gain_beyond_a_wall_is_not_taken_for_an_infinite_psi():
    """The square-root process never becomes negative, where this bias would gain without bound."""
    model = Diffusion(lambda x: 1 - x, lambda x: 0.5 * math.sqrt(abs(x)), 1, lambda x: x)
    root = math.sqrt(1 + 3 / 2)
    assert_estimates(model, 3, 4 * (1 - root), 1 / root)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"drift": lambda x: x[0]}, r"drift\(initial\) has the shape \(\)"),
        ({"drift": lambda x, t: x}, "drift takes the arguments"),
        ({"drift": lambda x: x[2]}, "drift raised IndexError"),
        ({"drift": lambda x: np.negative(x + 1, x)}, "drift changes its argument"),
        ({"noise": [1, 1, 1]}, "noise has the shape"),
        ({"noise": 0}, "noise is 0 everywhere"),
        ({"noise": "strong"}, "noise is 'strong'"),
        ({"initial": [0, math.nan]}, "initial .* not finite"),
        ({"initial": [[0, 0]]}, "initial has the shape"),
        ({"current": None}, "nothing to bias"),
        ({"integrand": lambda x: x}, r"integrand\(initial\) has the shape"),
        ({"period": [1]}, "period has 1 entries for 2"),
        ({"period": -1}, "period=-1 is not positive"),
        ({"step": 0}, "step=0 is not positive"),
        ({"observables": {"x": sum}}, "taken"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        Diffusion(**{"drift": lambda x: -x, "noise": 1, "initial": [0, 0], "current": 1} | change)


def _cubic(x):
    return -x - x * x * x


@pytest.mark.parametrize(
    "n", [pytest.param(3, marks=pytest.mark.full), pytest.param(40, marks=pytest.mark.full)]
)
def test_independent_copies_add_up(n):
    """The guide is not told that they are independent."""
    one = ssepld.exact(Diffusion(_cubic, 1, 0, lambda x: x), s=1.5)
    model = Diffusion(_cubic, 1, np.zeros(n), lambda x: x.sum())
    assert_estimates(model, 1.5, n * float(one.psi), n * float(one.mean_rate), rtol=0.03)


@pytest.mark.full
def test_functions_that_jump_keep_honest_errors():
    """Dry friction, and the time spent on one side."""
    model = Diffusion(lambda x: -np.sign(x), 1, 0, lambda x: abs(x) < 0.5)
    found = ssepld.exact(model, s=-1)
    assert found.psi_err < 1e-3
    assert_estimates(model, -1, float(found.psi), float(found.mean_rate))


@pytest.mark.full
def test_the_fit_is_stable_for_wells_with_inertia():
    model = Diffusion(lambda x: (x[1], x[0] - x[0] ** 3 - x[1]), [0, 0.3], [-1, 0], lambda x: x[0])
    found = ssepld.exact(model, s=-0.3)
    assert_estimates(model, -0.3, float(found.psi), float(found.mean_rate))


def test_a_drift_that_is_alike_on_both_sides_still_holds_the_process():
    logistic = Diffusion(lambda x: x - x * x, lambda x: 0.5 * x, 1, lambda x: x)
    assert ssepld.exact(logistic, s=0).mean_rate == pytest.approx(1 - 0.5**2 / 2, rel=1e-5)


def test_a_polynomial_keeps_pythons_whole_numbers():
    huge = 10**10
    model = Diffusion(lambda x: -x, 1, 0, lambda x: huge * huge * x * x * 1e-20)
    assert ssepld.exact(model, s=0).mean_rate == pytest.approx(0.5)
