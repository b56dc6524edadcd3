"""A simulator gives the same bits on ranks, whether it is compiled or not."""

import cloudpickle
import pytest
import simulator_zoo as zoo

import ssepld
from ssepld.models.simulator import Simulator


@pytest.mark.parametrize("make", [Simulator, zoo.in_python])
def test_two_ranks_give_the_serial_bits(cluster, make):
    cloudpickle.register_pickle_by_value(zoo)  # engines cannot import the tests
    model = make(zoo.equilibrium, zoo.relax, observables={"x": lambda x: x[0]})
    call = {"s": 0.5, "n_clones": 200, "t_obs": 4, "seed": 1, "progress": False}
    shared, alone = ssepld.run(model, **call, cluster=cluster(2)), ssepld.run(model, **call)
    assert shared.clones_sent.sum() > 0
    assert shared.psi.equals(alone.psi) and shared.x.equals(alone.x)
