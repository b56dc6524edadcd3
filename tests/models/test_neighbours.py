"""Lattice models on any geometry."""

import json

import model_zoo as zoo
import numpy as np
import pytest
from model_support import assert_replays, assert_weights_are_exact, psi

import ssepld
from ssepld import analysis, plots
from ssepld.errors import InputError

OPEN = ssepld.square_grid(3, periodic=False)


@pytest.mark.parametrize(
    "model",
    [zoo.south_east(3, 0.4), pytest.param(zoo.ssep_on_a_torus(3, 4), marks=pytest.mark.slow)],
    ids=repr,
)
def test_the_rules_themselves_give_exact_weights(model):
    ssepld.check_model(model)
    assert_weights_are_exact(model, 0.1, 0.7)
    assert_replays(model, 0.1)


@pytest.mark.parametrize(
    "neighbours",
    [
        [[int(site) for site in row if site >= 0] for row in OPEN],
        {site: set(row) - {-1} for site, row in enumerate(OPEN)},
        lambda site: OPEN[site, :2],  # only those that the rules read
        OPEN[:, 2:],  # only those that a jump affects
    ],
)
def test_every_way_to_give_neighbours_means_the_same(neighbours):
    model = zoo.south_east(3, 0.4, neighbours=neighbours)
    ssepld.check_model(model)
    assert json.loads(model.description.definition)["width"] == 3
    assert_weights_are_exact(model, 0.1, 0.7)


def test_a_ring_of_neighbours_is_a_ring():
    def rate(state, site, move):
        return state[site - 1] * (0.7 if state[site] else 0.3)

    ring = [[(site - 1) % 6] for site in range(6)]
    model = ssepld.LatticeModel(6, initial=[1] * 6, rate=rate, jump=zoo._flip, neighbours=ring)
    assert psi(model, 0.2) == pytest.approx(psi(ssepld.East(6, 0.3), 0.2))
    assert "width" not in json.loads(model.description.definition)


def test_a_neighbour_that_was_left_out_is_named():
    one_short = OPEN.copy()
    one_short[4, 1] = -1
    one_short[7, 2] = -1
    for neighbours in (OPEN[:, [0, 2]], one_short):
        with pytest.raises(InputError, match=r"leaves one out.*Add \d to neighbours\[\d\]"):
            ssepld.check_model(zoo.south_east(3, 0.4, neighbours=neighbours))


@pytest.mark.parametrize(
    ("neighbours", "named"),
    [(OPEN[:4], "4 rows"), (OPEN + 1, "out of range"), (range(9), "not a list"), (3, "0 rows")],
)
def test_bad_neighbours_are_named(neighbours, named):
    with pytest.raises(InputError, match=named):
        zoo.south_east(3, 0.4, neighbours=neighbours)


def test_the_guide_looks_in_both_directions_and_shares_a_table_on_a_torus():
    (family,) = zoo.ssep_on_a_torus(5, 9).features(0)._families
    rows, columns = np.divmod(family.sites[12], 5)
    assert family.shared and np.ptp(rows) in (1, 2) and np.ptp(columns) in (1, 2)


def test_a_trajectory_in_two_dimensions_becomes_frames(tmp_path):
    model = zoo.south_east(4, 0.5, height=3)
    result = ssepld.run(model, s=0.05, n_clones=50, t_obs=5, frame_dt=0.5, seed=1)
    frames = plots.snapshots(result)
    assert frames.keys() == result.frame.values.tolist()
    assert (frames[5.0].data["occupancy"] == result.trajectory[0, 0, -1].values.reshape(3, 4)).all()
    with pytest.raises(InputError, match="does not divide"):
        plots.snapshots(result, width=5)


def test_the_profile_of_an_open_system_is_not_turned():
    model, options = ssepld.OpenASEP(6, 1, 1), {"observe": "occupancy", "n_runs": 8, "seed": 1}
    found = analysis.density_profile(ssepld.run(model, s=-1, n_clones=300, t_obs=200, **options))
    states = ssepld.theory.exact_distributions
    exact = [float(states(model, lambda n, i=i: n[i], s=-1).mean_ave) for i in range(6)]
    assert (abs(found.profile - exact) < 4 * found.profile_err).all()
    assert found.profile_err.max() < 0.02 and found.x[0] == 1 / 7
