"""A user's function gives Python's value, or is refused with the expression or the state named."""

import functools
import math
import pickle

import cloudpickle
import numba
import numpy as np
import pytest
from model_support import started

import ssepld
from ssepld.errors import InputError, SsepldWarning
from ssepld.guides.own import as_guide
from ssepld.models.functions import compiling
from ssepld.models.functions.on_rows import as_observable
from ssepld.models.lattice.kernels.rules import pack

THRESHOLD = 1000
SMALL, SINGLE = np.array([200, 100], np.uint8), np.array([0.1, 0.7], np.float32)
MASK, KEYS = np.array([True, False]), np.array([2**63 + 5, 7], np.uint64)


def flip(state, site, move):
    state[site] = 1 - state[site]


def spin(rate, **options):
    return ssepld.LatticeModel(1, **{"initial": [0], "rate": rate, "jump": flip} | options)


def rates(rate):
    """Give the rates of one spin at 0 and at 1, as `exact` lists them."""
    return spin(rate).jump_table().rate.tolist()


def hashed(state, site, move):
    h = np.uint64(state[0] + 5) * np.uint64(0x9E3779B97F4A7C15)
    h ^= h >> np.uint64(31)
    return (h * 0xBF58476D1CE4E5B9 >> 11) / 2**53


def hashed_in_pythons_integers(state, site, move):
    h = 0xCBF29CE484222325
    for value in state:
        h = (h ^ value) * 0x100000001B3 & 0xFFFFFFFFFFFFFFFF
    return 1 + h % 1000


def caught(state, site, move):
    try:
        return half(2**62 * (2 + state[0]) % 7 + 1)
    except Exception:
        return 100.0


@numba.njit(fastmath=True, parallel=True)
def half(x):
    total = 0.0
    for _ in numba.prange(2):
        total += x / 4
    return total


@numba.njit("int64(int64)")
def whole(x):
    return 2 * x


@numba.njit("uint64(uint64)")
def mixed(x):
    return x * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(54)


@numba.vectorize
def power(a, b):
    return a**b * 1.0


@numba.guvectorize(["void(int64[:], float64[:])"], "(n)->()")
def weight(x, out):
    out[0] = 2 ** -x.sum()


def by_weight(state, site, move):
    out = np.zeros(1)
    weight(state, out)
    return out[0]


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (lambda n, i, m: 0.25 + 2 ** (-n[i]), [1.25, 0.75]),
        (lambda n, i, m: 1 + (500 + n[i]) ** 8 / THRESHOLD**8, None),
        (lambda n, i, m: 1 + (THRESHOLD + n[i]) ** 8 % 7 + ((n[i] + 1) << 63) % 5, None),
        (lambda n, i, m: ((n[i] + 9) ** 30 + 3) - (n[i] + 9) ** 30, [3, 3]),
        (lambda n, i, m: abs(-(2**62) * (n[i] + 1)) / 2**62, [1, 2]),
        (lambda n, i, m: 1 + int(1e30 * n[i]) % 7 + round(2.675 + n[i], 2), None),
        (lambda n, i, m: min(1.5, math.nan * n[i]) + max((2.0, math.nan)), [3.5, 3.5]),
        (lambda n, i, m: 1 + (n[i] == 1) + (n[0] > 0) - -(n[i] == 0), [2, 3]),
        (lambda n, i, m: 1.0 + (MASK[n[i]] + MASK[0]) + ~MASK[n[i]], [2, 3]),
        (lambda n, i, m: 1.0 + ((SMALL[n[i]] > 0) + (SMALL[0] > 0)), [2, 2]),
        (lambda n, i, m: 1 + (SINGLE[n[i]] == 0.1) + (KEYS[n[i]] + i) % 10, [5, 8]),
        (hashed, None),
        (hashed_in_pythons_integers, None),
        (caught, [1.0, 3.0]),
        (lambda n, i, m: whole(1.0 + n[i]) + mixed(n[i] + 1), [634, 245]),
        (lambda n, i, m: power(2, -n[i]) + power(n + 1, -1).sum(), [2, 1]),
        (by_weight, [1, 0.5]),
    ],
)
def test_a_rule_gives_pythons_value(rule, expected):
    with np.errstate(over="ignore"):
        expected = expected or [rule([value], 0, 0) for value in (0, 1)]
    assert rates(rule) == pytest.approx(expected, rel=1e-14)


def unset(state, site, move):
    if state[site]:
        extra = 2.0
    return 1.0 + extra


def forgetful(value):
    if value:
        return 1.0
    return None


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (unset, r"UnboundLocalError.*in `return 1\.0 \+ extra`"),
        (lambda n, i, m: 1 + 3 // n[i], "ZeroDivisionError"),
        (lambda n, i, m: 1 + (math.log(n[i]) < 0), "domain error|positive input"),
        (lambda n, i, m: 1 + 1 / math.exp(800 - 800 * n[i]), "OverflowError"),
        (lambda n, i, m: min(1, (n[i] - 1.0) ** 0.5), "complex"),
        (lambda n, i, m: 1 + int(math.inf * n[i]) % 2, "NaN"),
        (lambda n, i, m: SMALL[n[i]] + SMALL[1], "uint8 overflows"),
        (lambda n, i, m: 3 + ~(i == 1), "write `not`"),
        (lambda n, i, m: 1 + (2 ** (n - 1)).sum(), "negative"),
        (lambda n, i, m: whole(n[i] + 1.5), "whole is declared with the type int64"),
        (lambda n, i, m: 3 + ~(n[i] == 0) + 0 * (n[i] + 9) ** 30 % 2, "different values"),
        (lambda n, i, m: 1 + forgetful(n[i]), "NoneType"),
    ],
)
def test_a_rule_without_a_value_is_refused(rule, message):
    with pytest.raises(InputError, match=rf"rate\(state, site=0.*({message}).*state=\[0\]"):
        rates(rule)


def test_a_helper_of_numbas_has_the_constants_of_now():
    @numba.vectorize
    def boltzmann(energy):
        return np.exp(-beta * energy)

    @numba.guvectorize("(n)->(n)")
    def scaled(x, out):
        out[:] = beta * x

    def rate(state, site, move):
        out = np.zeros(2)
        scaled(np.ones(2), out)
        return boltzmann(1.0) * out[1]

    for beta in (1.0, 2.0):
        assert rates(rate) == pytest.approx([beta * math.exp(-beta)] * 2)
        rate([0], 0, 0)


def test_indices_are_checked_whatever_numba_is_told(monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 0)
    with pytest.raises(InputError, match="out of range"):
        rates(lambda n, i, m: 2.0 if n[i + 1] == 77 else 1.0)
    assert numba.config.BOUNDSCHECK == 0


def test_a_rule_that_needs_python_all_the_time_says_so(monkeypatch):
    monkeypatch.setattr(compiling, "_MANY_CALLS", 3)
    with pytest.warns(SsepldWarning, match=r"often runs in Python.*outgrows 64 bits in `.*\*\* 31"):
        rates(lambda n, i, m: 1 + (n[i] + 77) ** 31 % 5)


def count(state, site, move):
    state[0] += 1 - 2 * move


def counts(integrand):
    """A count that only a bias takes far from 0."""

    def rate(state, site, move):
        return 1.0 * state[0] if move else 2.0 * (state[0] < 255)

    options = {"n_moves": 2, "n_values": 256, "jump": count, "integrand": integrand}
    return spin(rate, **options, increment=lambda n, i, m: 1.0 - m)


@pytest.mark.parametrize("dynamics", ["bkl", pytest.param("steered", marks=pytest.mark.slow)])
def test_states_that_only_a_bias_reaches(dynamics):
    def run(integrand, s):
        options = {"guide": "auto"} if dynamics == "steered" else {}
        options |= {"n_clones": 50, "t_obs": 5, "dt": 0.02, "seed": 1, "threads": 1}
        return ssepld.run(counts(integrand), s=s, dynamics=dynamics, **options).psi.item()

    whole = run(lambda n, i: n[0] ** 13 / (n[0] ** 13 + 30**12), -3)
    real = run(lambda n, i: 1 - 1 / ((1.0 * n[0]) ** 13 / 30.0**12 + 1), -3)
    # The two differ by rounding, which a fit magnifies into another sample.
    assert whole == pytest.approx(real, rel=1e-3 if dynamics == "steered" else 1e-6)


def test_a_difference_that_no_check_foresees_is_met_in_a_run_and_in_a_listing():
    def integrand(state, site):
        both = np.array([state[0], state[0]]) > 27.0
        return 1.0 * (both.any() + both.all())  # NumPy adds truth values by `or`

    model = counts(integrand)
    ssepld.run(model, s=0, n_clones=10, t_obs=1, seed=1)
    with pytest.raises(InputError, match=r"integrand gives 2\.0 when it is compiled.*state=\[\d\d"):
        ssepld.run(model, s=-3, n_clones=50, t_obs=5, dt=0.1, seed=1, dynamics="bkl")
    with pytest.raises(InputError, match=r"in Python it gives 1\.0, with state=\[28\]"):
        ssepld.exact(counts(integrand), s=0)


def test_initial_and_observables_give_pythons_value():
    model = spin(
        lambda n, i, m: 1.0,
        initial=lambda n, i, value: 4 ** (-value),
        observables={"tiny": lambda n: 10 ** (-30 * n[0])},
    )
    table = model.jump_table()
    assert table.initial.tolist() == pytest.approx([0.8, 0.2])
    assert model.observable("tiny").measure(table.states).tolist() == [1, pytest.approx(1e-30)]


def test_a_jump_is_refused_since_it_cannot_be_made_twice():
    def jump(state, site, move):
        state[0] = (state[0] + 1) * 3**39 * 3 % 2

    with pytest.raises(InputError, match=r"jump.*outgrows 64 bits in `state\[0\] = "):
        spin(lambda n, i, m: 1.0, jump=jump).jump_table()


def big(c):
    return (c.sum() + 7) ** 30 % 11 + 2 ** -c[0] + ((c[0] == 1) + (c[1] == 1))


@pytest.mark.filterwarnings("ignore:.*cannot be compiled")
@pytest.mark.parametrize(
    "function",
    [
        big,
        numba.njit(big),
        functools.partial(lambda c, table: half(2 * table["big"](c)), table={"big": big}),
        lambda c: {0: power(2, -c[0])}.copy()[0] + big(c) - weight(c[:1]),
    ],
)
def test_observables_and_guides_give_pythons_value_on_any_rank(function):
    model = ssepld.SSEP(6)
    rows = started(model, 20)
    expected = [10**30 % 11 + 2 ** -c[0] + c[0] + c[1] for c in model.configurations(rows).tolist()]
    for measure in (as_observable(model, function).measure, as_guide(model, function).log_h):
        assert pickle.loads(cloudpickle.dumps(measure))(rows).tolist() == expected


@pytest.mark.parametrize("role", ["observe", "guide"])
def test_a_late_error_of_an_observable_or_a_guide_names_the_state(role):
    def function(c):
        return 1 // (c[0] - 100)

    model = counts(None)
    wrapped = as_guide(model, function).log_h if role == "guide" else None
    with pytest.raises(InputError, match=r"in `return 1 // \(c\[0\] - 100\)`.*\[100\]"):
        (wrapped or as_observable(model, function).measure)(pack(np.array([100]), 8)[None])


def test_an_observable_keeps_numpys_ways():
    def function(c):
        return ~(c[0] == 1) + c[1].astype(float)

    model = ssepld.SSEP(6)
    sites = model.configurations(rows := started(model, 20))
    assert (as_observable(model, function).measure(rows) == 1 - sites[:, 0] + sites[:, 1]).all()
