"""`run` and `sweep` under joint biases, and all that is done with their results."""

import csv

import numpy as np
import pytest
import xarray as xr
from counter_zoo import CASES, network

import ssepld
from ssepld.errors import FileError, InputError, Interrupted

COMPILED = ("open_asep", "pushing", "chemostats")
SMALL = {"n_clones": 50, "t_obs": 5, "seed": 1, "threads": 1, "progress": False}
GRID = {"current": [0.0, 0.3], "activity": [0.1, 0.3]}


def cost(name, dynamics):
    if name not in COMPILED:
        return []
    return [pytest.mark.slow if dynamics == "bkl" and name != "open_asep" else pytest.mark.full]


@pytest.mark.parametrize(
    ("name", "dynamics"),
    [pytest.param(n, d, marks=cost(n, d)) for n in CASES for d in ("bkl", "steered")],
)
def test_runs_agree_with_dense_matrices(name, dynamics):
    make, s = CASES[name]
    sizes = SMALL | {"n_clones": 1000, "n_runs": 24, "n_lines": 0}
    found = ssepld.analysis.summary(ssepld.run(make().model, s=s, dynamics=dynamics, **sizes))
    means, covariance = make().moments(s, found.counter.values.tolist(), t_obs=5)
    assert abs(found.psi - make().psi(s, 5)) < 4.5 * found.psi_err
    assert (abs(found.counter_rate - means) < 4.5 * found.counter_rate_err).all()
    assert (abs(found.counter_covariance - covariance) < 4.5 * found.counter_covariance_err).all()
    assert (found.counter_covariance_err < 0.1 * covariance.max()).all()
    assert float(found.mean_rate) == pytest.approx(float(found.counter_rate[0]))


def test_the_covariance_of_collapsed_populations_comes_from_their_scatter():
    s, sizes = {"activity": 0.4}, SMALL | {"n_clones": 40, "t_obs": 400, "dt": 2, "n_lines": 0}
    runs = ssepld.run(network().model, s=s, n_runs=60, **sizes)
    found, at = ssepld.analysis.summary(runs), {"counter": "dwell", "other_counter": "dwell"}
    truth = network().moments(s, ["dwell"])[1].item()
    assert runs.clone_covariance.sel(at).mean() < 0.6 * truth
    assert abs(found.counter_covariance.sel(at) - truth) < 3 * found.counter_covariance_err.sel(at)
    xr.testing.assert_allclose(
        runs.counter_covariance.mean("run").variable, found.counter_covariance.variable
    )

    few = ssepld.run(network().model, s=s, n_runs=2, **sizes).counter_covariance
    assert few.isnull().all()
    assert "Raise n_runs" in few.attrs["withheld"]


def test_without_a_bias_one_run_gives_the_covariance():
    one = ssepld.run(network().model, s=0, **SMALL | {"n_clones": 4000})
    found = ssepld.analysis.summary(one)
    truth = network().moments({"A": 0}, found.counter.values.tolist(), t_obs=5)[1]
    assert (abs(found.counter_covariance - truth) < 4.5 * found.counter_covariance_err).all()
    assert one.s == 0


def test_a_grid_has_the_bits_of_its_points_on_any_threads():
    grid = ssepld.sweep(network().model, s=GRID, **SMALL | {"n_clones": [50, 3000], "threads": 2})
    assert grid.counter_rate.dims == ("s_current", "s_activity", "n_clones", "run", "counter")
    assert len(np.unique(grid.run_id)) == grid.run_id.size
    assert "s" not in grid.coords
    point = ssepld.run(
        network().model, s={"activity": 0.1, "current": 0.3}, **SMALL | {"n_clones": 3000}
    )
    same = grid.sel(s_current=0.3, s_activity=0.1, n_clones=3000)
    for name in ("psi", "counter_rate", "clone_covariance"):
        np.testing.assert_array_equal(same[name], point[name])


def test_the_ssep_tallies_with_its_own_kernels():
    found = ssepld.run(ssepld.SSEP(L=8), s={"hops": 0.1, "activity": 0.05}, **SMALL)
    np.testing.assert_allclose(found.counter_rate[0], 8 * found.k.item() * np.array([1, 1, 0]))


def test_jobs_are_saved_joined_and_tabulated(tmp_path):
    paths = []
    for seed in (1, 2):
        for current in GRID["current"]:
            s, sizes = (
                GRID | {"current": current},
                SMALL | {"seed": seed, "n_runs": 4, "n_lines": 0},
            )
            paths.append(tmp_path / f"{seed}_{current}.nc")
            ssepld.save(job := ssepld.run(network().model, s=s, **sizes), paths[-1])
    xr.testing.assert_identical(ssepld.load(paths[-1]), job)
    assert job.attrs["numpy_version"] == np.__version__
    assert job.attrs["numba_version"]
    joined = ssepld.load(paths)
    assert dict(joined.psi.sizes) == {"s_current": 2, "s_activity": 2, "run": 8}
    assert joined.counter.values.tolist() == job.counter.values.tolist()
    assert job.counter_covariance.isnull().all()
    assert joined.counter_covariance.notnull().all()

    ssepld.save(found := ssepld.analysis.summary(joined), tmp_path / "table.csv")
    with (tmp_path / "table.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    point = found.sel(s_current=0.3, s_activity=0.3, counter="entropy", other_counter="dwell")
    assert float(last["counter_rate[entropy]"]) == point.counter_rate
    assert float(last["counter_covariance_err[entropy, dwell]"]) == point.counter_covariance_err


def test_runs_at_other_weights_are_never_averaged():
    one, other = (
        ssepld.run(network().model, s={"A": 0.5, "dwell": x}, **SMALL) for x in (0.1, 0.2)
    )
    with pytest.raises(InputError, match="differ in"):
        ssepld.analysis.summary(xr.concat([one, other], "run", "all", "different", "equals"))


def test_a_checkpoint_resumes_and_knows_its_weights(tmp_path, monkeypatch):
    monkeypatch.setattr("ssepld.progress._REFRESH_SECONDS", 0)  # the whole run is shorter

    def impatient(fraction):
        if fraction > 0.4:
            raise KeyboardInterrupt

    model, sizes = network().model, SMALL | {"n_runs": 3, "dynamics": "steered"}
    kept = {"checkpoint": tmp_path / "run.ckpt"}
    with pytest.raises(Interrupted) as stop:
        ssepld.run(model, s=GRID, **sizes | kept | {"progress": impatient})
    assert 0 < stop.value.partial.counter_rate.count() < stop.value.partial.counter_rate.size
    with pytest.raises((FileError, InputError), match="joint bias"):
        ssepld.run(model, s=GRID | {"current": [0.01, 0.3]}, **sizes | kept)
    resumed, whole = (ssepld.run(model, s=GRID, **sizes | more) for more in (kept, {}))
    xr.testing.assert_equal(resumed.counter_rate, whole.counter_rate)


def test_the_diagnosis_and_the_lines_are_of_the_weighted_sum():
    s = {"entropy": 0.2, "activity": -0.1}
    result = ssepld.run(
        network().model, s=s, **SMALL | {"n_clones": 500, "t_obs": 200, "n_runs": 4}
    )
    report = ssepld.diagnose(result)
    assert report.ok
    assert "s_entropy=0.2, s_activity=-0.1" in repr(report)
    flat, means = ssepld.analysis.plateau(result), network().moments(s, list(s))[0]
    assert "mean_rate" not in flat
    assert abs(flat.joint_rate - means @ [1, -0.5]) < 4.5 * flat.joint_rate_err
    assert not ssepld.diagnose(
        ssepld.run(network().model, s={"entropy": -1.0, "dwell": 1}, **SMALL | {"t_obs": 1})
    ).ok


def test_a_guide_with_its_own_steering_is_refused():
    guide = ssepld.theory.exact_guide(network().model, s=0.2)
    with pytest.raises(InputError, match="cannot tally counters"):
        ssepld.run(network().model, s=0.2, guide=guide, dynamics="steered", **SMALL)


def test_files_take_counters_in_the_forms_of_jumps(tmp_path):
    path = tmp_path / "edges.csv"
    path.write_text("from,to,rate,heat\na,b,1,2\nb,a,3,-2\nb,c,2,0\nc,b,1,0\nc,a,1,0\na,c,2,0\n")
    counters = {"heat": "heat", "current": {("a", "b"): 1, ("b", "a"): -1}, "in_c": {"c": 1}}
    found = ssepld.exact(ssepld.read_model(path, counters=counters), s={"heat": 0}).counter_rate
    for name, own in (("heat", {"jumps": "heat"}), ("in_c", {"jumps": 0, "state": {"c": 1}})):
        alone = ssepld.exact(ssepld.read_model(path, **own), s=0).mean_rate
        assert float(found.sel(counter=name)) == pytest.approx(float(alone))
    assert float(found.sel(counter="heat") / found.sel(counter="current")) == pytest.approx(2)


def test_the_map_has_its_contours_at_their_levels():
    from ssepld import plots

    s = {"current": np.linspace(1.5, -1, 6), "activity": [-0.3, -0.1, 0, 0.2, 0.4]}
    grid = ssepld.exact(network().model, s=s)
    labels = [layer.data[:3] for layer in plots.joint(grid) if type(layer).__name__ == "Text"]
    assert len(labels) > 3
    for x, y, text in labels:
        wanted = network().psi({"current": x, "activity": y})
        assert float(text.replace("−", "-")) == pytest.approx(wanted, abs=0.04)
    with pytest.raises(InputError, match=r"plots\.joint"):
        plots.curve(grid)
    with pytest.raises(InputError, match="joint_s"):
        ssepld.analysis.rate_function(grid)
