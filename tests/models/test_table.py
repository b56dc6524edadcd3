"""Tabulated rules give the same process and weights as the rules themselves."""

import model_zoo as zoo
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_support import advanced, assert_replays, assert_weights_are_exact
from scipy import stats

import ssepld
from ssepld.compiled.streams import exponential_of
from ssepld.errors import InputError

MODELS = {
    "current": (lambda: ssepld.ASEP(7, 3, p=1, q=0.4), 0.2),
    "open": (lambda: ssepld.OpenASEP(5, 1, 0.3, 0.9, 0.7, 0.1, 0.2), -0.8),
    "integrand": (lambda: zoo.ising(6, 0.4, 0.1), 0.2),
    "three values": (lambda: zoo.clock(4, 3, 1.0, 0.3), 0.1),
    "grid": (lambda: zoo.south_east(3, 0.4), 0.2),
}


def flip(state, site, move):
    state[site] = 1 - state[site]


@pytest.mark.parametrize("name", MODELS)
def test_the_weights_are_exact_and_a_clone_replays(name):
    model, s = MODELS[name][0](), MODELS[name][1]
    assert "table" in model.dynamics_names
    assert_weights_are_exact(model, s, 1.0, "table")
    assert_replays(model, s, "table")


def test_a_current_is_weighed_as_quietly_as_without_the_table():
    model = ssepld.ASEP(20, p=1, q=1)
    table, bkl = (advanced(model, 0.3, 5, 4000, name=name)[1] for name in ("table", "bkl"))
    assert stats.ks_2samp(table, bkl).pvalue > 1e-3


def test_the_table_is_the_default_unless_nearly_every_step_would_idle():
    assert ssepld.ASEP(30).dynamics_names == ("table", "bkl")
    assert ssepld.ASEP(300, 1).dynamics_names == ("bkl", "table")


def test_a_dependence_that_no_sample_would_show_is_tabulated():
    def rate(state, site, move):
        for other in range(8):
            if not state[other]:
                return 1.0 if state[site] else 1e-3
        return 77.0

    model = ssepld.LatticeModel(8, initial=[0] * 8, rate=rate, jump=flip)
    assert model._effects.terms.rates.max() == 77


@pytest.mark.parametrize(
    "rate",
    [
        lambda state, site, move: 1.0 + state.sum(),
        lambda state, site, move: 2.0 + ~(state[site] == 1),  # Python and Numba differ on this
    ],
)
def test_rules_without_a_sound_table_run_as_they_are(rate):
    model = ssepld.LatticeModel(12, initial=[0] * 12, rate=rate, jump=flip)
    assert model.dynamics_names == ("bkl",)
    with pytest.raises(InputError, match="Choose from 'bkl', 'steered'"):
        ssepld.run(model, s=0.1, dynamics="table")


@given(st.integers(0, 2**64 - 1))
def test_the_vector_logarithm(bits):
    wanted = -np.log(((bits >> 12) + 0.5) * 2.0**-52)
    assert exponential_of(np.uint64(bits)) == pytest.approx(wanted, rel=1e-12)
