"""A diffusion runs on ranks, with the guide and the step that the client chose."""

import diffusion_zoo as zoo
import pytest
from resume_support import assert_same_bits

import ssepld


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", ["heun", "steered"])
def test_two_ranks_give_the_serial_bits(cluster, dynamics):
    model = zoo.double_well(0.05, 0.6)
    call = {"s": 0.3, "n_clones": 2000, "t_obs": 10, "seed": 1, "dynamics": dynamics}
    shared = ssepld.run(model, **call, progress=False, cluster=cluster(2))
    assert shared.clones_sent.sum() > 0
    assert_same_bits(shared, ssepld.run(model, **call, progress=False))
