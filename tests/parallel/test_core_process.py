"""A process that offers only the core of a model runs on ranks too."""

import cloudpickle
import core_process
import numpy as np

import ssepld


def test_two_ranks_give_the_serial_bits_and_the_closed_form(cluster):
    cloudpickle.register_pickle_by_value(core_process)  # engines cannot import the tests
    model = core_process.OrnsteinUhlenbeck()
    call = {"s": 0.5, "n_clones": 2000, "t_obs": 10, "n_runs": 12, "seed": 1, "progress": False}
    shared, alone = ssepld.run(model, **call, cluster=cluster(2)), ssepld.run(model, **call)
    assert shared.clones_sent.sum() > 0
    assert shared.psi.equals(alone.psi) and shared.x.equals(alone.x)
    assert abs(shared.psi.mean() - model.psi(0.5, 10)) < 4 * shared.psi.std(ddof=1) / np.sqrt(12)
