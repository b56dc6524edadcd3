"""A network gives the same bits on ranks, with its functions and its guide."""

import pytest

import ssepld


@pytest.mark.slow
def test_ranks_give_the_serial_bits(cluster):
    reactions = {"0 -> X": lambda Y: 9 / (1 + Y), "X -> Y": 1, "2 Y -> 0": 0.1}
    model = ssepld.Reactions(reactions, observables={"both": lambda X, Y: X + Y})
    call = {"s": 0.2, "t_obs": 3, "n_clones": 200, "seed": 1, "progress": False}
    call |= {"guide": "auto", "dynamics": "steered"}
    alone, shared = ssepld.run(model, **call), ssepld.run(model, **call, cluster=cluster(2))
    for name in ("psi", "mean_rate", "X", "both"):
        assert shared[name].equals(alone[name])
