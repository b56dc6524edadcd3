import numpy as np
import pytest
from support import assert_agrees, reference_row

import ssepld
from ssepld.entry import recording

SMALL = {"n_clones": 300, "t_obs": 47, "dt": 2, "seed": 3}


@pytest.mark.parametrize("selection", ["eq", "iid"])
@pytest.mark.parametrize("dynamics", ["vector", "bkl"])
@pytest.mark.parametrize(("L", "lam"), [(12, 28), (70, 50)])
def test_replayed_lines_add_up_to_what_the_clones_carried(L, lam, dynamics, selection):
    options = {"dynamics": dynamics, "selection": selection, "guide": "auto", **SMALL}
    result = ssepld.run(ssepld.SSEP(L), lam, observe="hops", **options).isel(run=0)
    assert result.sizes["line"] == 300
    assert (result.hops.sum("time") == result.line_total).all()
    assert float(result.line_total.mean()) / 47 == pytest.approx(float(result.mean_rate), rel=1e-12)
    distinct = [len(set(slots)) for slots in result.line_slot.values.T]
    assert result.ancestors.values.tolist() == distinct
    assert distinct[-1] == round(300 * (1 - float(result.deleted[-1])))


@pytest.mark.parametrize("dynamics", ["vector", "bkl"])
@pytest.mark.parametrize(("L", "lam"), [(8, 28), (8, -20), (66, 30)])
def test_a_trajectory_is_a_legal_sequence_of_hops(L, lam, dynamics):
    options = {"n_clones": 50, "t_obs": 1.1, "dt": 0.25, "seed": 1, "dynamics": dynamics}
    result = ssepld.run(ssepld.SSEP(L), lam, frame_dt=2e-4, n_paths=2, **options).isel(run=0)
    for path in range(2):
        changes = np.diff(result.trajectory[path].values, axis=0)
        hops = np.diff(result.trajectory_total[path].values)
        assert hops.sum() == result.line_total[path]
        assert not changes[hops == 0].any()
        single = changes[hops == 1]
        assert (np.abs(single).sum(axis=1) == 2).all()
        assert ((single * np.roll(single, 1, axis=1)).sum(axis=1) == -1).all()
        assert (np.abs(changes).sum(axis=1) <= 2 * hops).all()
        assert (hops > 1).sum() <= 1


def test_frames_within_an_interval_are_timed_correctly():
    model = ssepld.SSEP(10)
    result = ssepld.run(model, 0, n_clones=2000, t_obs=4, dt=4, frame_dt=0.5, n_paths=2000, seed=1)
    for time in (0.5, 2.0, 3.5):
        assert_agrees(result.trajectory_total.sel(frame=time) / time, 50 / 9, 0.02)


def test_observing_changes_nothing():
    model = ssepld.SSEP(20)
    plain = ssepld.run(model, 28, n_lines=0, **SMALL)
    observe = {"weight": "weight", "occupancy": "occupancy", "left": lambda sites: sites[:10].sum()}
    watched = ssepld.run(model, 28, observe=observe, frame_dt=0.5, **SMALL)
    assert (
        watched[list(plain.data_vars)].reset_coords(drop=True).equals(plain.reset_coords(drop=True))
    )
    assert (watched.left == watched.occupancy.isel(site=slice(10)).sum("site")).all()
    assert (
        watched.trajectory.sel(frame=watched.time.values).values == watched.occupancy[:, :1]
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("guide", [None, "auto"])
def test_lines_lags_and_the_living_sample_the_right_ensembles(guide):
    exact = reference_row("diagonalisation", L=12, lam=28)
    options = {"n_clones": 3000, "t_obs": 128, "dt": 1, "n_runs": 16, "seed": 0, "guide": guide}
    result = ssepld.run(ssepld.SSEP(12), 28, observe="escape_rate", **options)
    middle, late = result.sel(time=slice(30, 100)), result.sel(sample_time=slice(30, None))
    assert_agrees(middle.escape_rate.mean(["line", "time"]), exact.escape_ave, 0.005)
    assert_agrees(middle.lagged_rate.sel(lag=16).mean("time") / 12, exact.k, 0.005)
    reweighted = (late.escape_rate_living * late.living_weight).mean(["sample", "sample_time"])
    assert_agrees(reweighted, exact.escape_end, 0.002)


def test_a_tree_over_its_budget_is_thinned_and_says_so(monkeypatch):
    whole = ssepld.run(ssepld.SSEP(20), 5, observe="hops", frame_dt=1, **SMALL)
    monkeypatch.setattr(recording, "_TREE_BYTES", (0, 10 * recording.tree_bytes(300, "eq")))
    thinned = ssepld.run(ssepld.SSEP(20), 5, observe="hops", frame_dt=1, **SMALL)
    assert "last 10 of 24 intervals" in thinned.attrs["thinning"]
    assert thinned.lines_from == 28
    assert thinned.hops.sel(time=slice(28)).isnull().all()
    assert (thinned.hops.values[..., 14:] == whole.hops.values[..., 14:]).all()
    for name in ("trajectory", "trajectory_total"):
        assert (thinned[name].values == whole[name].sel(frame=slice(28, None)).values).all()
