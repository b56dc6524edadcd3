"""A driven model gives the same bits on ranks."""

import diffusion_zoo
import network_zoo
import pytest

import ssepld


@pytest.mark.slow
def test_ranks_give_the_serial_bits(cluster):
    call = {"s": 0.05, "t_obs": 3, "n_clones": 200, "seed": 1, "progress": False}
    for original in (ssepld.SSEP(8), network_zoo.schlogl(5), diffusion_zoo.ring(0.5, 1, 0.8)):
        model = ssepld.driven(original, s=-0.5, progress=False)
        alone, shared = ssepld.run(model, **call), ssepld.run(model, **call, cluster=cluster(2))
        assert shared.psi.equals(alone.psi) and shared.mean_rate.equals(alone.mean_rate)
