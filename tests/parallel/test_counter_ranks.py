"""Counters travel with their clones, and give the same bits on ranks."""

import pytest
from counter_zoo import CASES

import ssepld


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("network", marks=pytest.mark.slow),
        pytest.param("chemostats", marks=pytest.mark.full),
        pytest.param("pushing", marks=pytest.mark.full),
    ],
)
def test_ranks_give_the_serial_bits(cluster, name):
    make, s = CASES[name]
    call = {"s": s, "t_obs": 3, "n_clones": 200, "seed": 1, "progress": False}
    call |= {"dynamics": "steered"}
    alone, shared = (ssepld.run(make().model, **call, cluster=on) for on in (None, cluster(2)))
    for variable in ("psi", "counter_rate", "clone_covariance"):
        assert shared[variable].equals(alone[variable])
