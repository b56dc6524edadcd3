"""The way in which any kind of process compiles its users' functions."""

import numba
import numpy as np
import pytest
from numba import float64

from ssepld.errors import InputError
from ssepld.models.functions.compiling import CannotCompile, caller, compile_function
from ssepld.models.functions.source import freeze
from ssepld.models.functions.stopping import polling

VECTOR = float64[::1]


def test_a_kernel_calls_by_address_and_gets_pythons_value():
    def drift(x):
        return -(x**3) + x * (int(x[0]) ** 70 % 5)

    compiled = compile_function(freeze("drift", drift, ("x",)), (VECTOR,), VECTOR)
    call = caller(VECTOR, VECTOR)
    kernel = numba.njit(lambda address, x: call(address, x), nogil=True)
    for x in (np.array([1.0, 2.0]), np.array([3.0, 2.0])):
        assert (kernel(compiled.address, x) == drift(x)).all()
        compiled.compare(x)
    assert compiled.calls_in_python == 2


def test_a_function_that_changes_its_arguments_is_compared_refused_and_stopped():
    def advance(state, dt, rng):
        state[0] += rng.normal() * (int(dt) ** 50 % 7)
        while dt < 0:
            state[0] += 1
        return state[0]

    def poll():
        raise TimeoutError

    state, rng = np.zeros(1), np.random.default_rng(1)
    source = freeze("advance", advance, ("state", "dt", "rng"))
    compiled = compile_function(source, (VECTOR, float64, numba.typeof(rng)), float64, pure=False)
    compiled.compare(state, 1.0, rng)
    assert compiled.dispatcher(state, 1.0, rng) == np.random.default_rng(1).normal()
    with pytest.raises(ArithmeticError, match=r"outgrows 64 bits in `state\[0\] \+= rng"):
        compiled.dispatcher(state, 3.0, rng)
    with pytest.raises(TimeoutError), polling(poll):
        compiled.dispatcher(state, -1.0, rng)


def test_what_no_check_foresees_is_caught_by_comparing():
    def noise(x):
        negative = np.array([x]) < 0
        return 1.0 * (negative.any() + negative.all())  # NumPy adds truth values by `or`

    compiled = compile_function(freeze("noise", noise, ("x",)), (float64,), float64)
    compiled.compare(2.0)
    with pytest.raises(InputError, match=r"noise gives 2\.0 when it is compiled.*1\.0, with x=-2"):
        compiled.compare(-2.0)


def test_what_numba_declines_is_named():
    with pytest.raises(CannotCompile, match="Numba cannot compile drift"):
        compile_function(freeze("drift", lambda x: x.nothing, ("x",)), (float64,), label="drift")
