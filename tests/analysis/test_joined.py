"""Datasets that were joined, sliced, reduced or opened lazily give the right answer or an error."""

import contextlib
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import ssepld
from ssepld import analysis, plots
from ssepld.errors import FileError, InputError, SsepldWarning

MODEL, BIASES = ssepld.SSEP(8), [5.0, 15.0, 30.0]
OLD = {"coords": "different", "compat": "equals", "join": "outer", "data_vars": "all"}
NEW = {"coords": "minimal", "compat": "override", "join": "outer", "data_vars": "all"}


def job(seed, lam=BIASES, model=MODEL, **changes):
    options = {"n_clones": 60, "t_obs": 120, "dt": 2, "n_runs": 2, "n_lines": 8, "frame_dt": 10}
    options |= {"observe": ["hops", "occupancy"], "threads": 1, "progress": False}
    return ssepld.run(model, lam, seed=seed, **options | changes)


def as_first_release(result):
    return result.drop_vars(["run_id", "setup_id", "run_seed", "psi_floor"])


@pytest.fixture(scope="module")
def jobs():
    return [job(seed) for seed in (1, 2, 3)]


@pytest.mark.parametrize("how", [OLD, NEW])
@pytest.mark.parametrize(
    "change", [{"lam": 20}, {"n_clones": 70}, {"guide": "auto"}, {"model": ssepld.SSEP(8, 3)}]
)
def test_unlike_jobs_are_not_averaged(change, how):
    joined = xr.concat([job(1, 10), job(2, **{"lam": 10} | change)], "run", **how)
    named = next(iter(change)).replace("model", "N") if how is OLD else "first's labels"
    for function in (analysis.summary, analysis.plateau, ssepld.diagnose, plots.curve):
        with pytest.raises(InputError, match=named):
            function(joined)


def test_labels_that_a_join_overrode_are_refused():
    with pytest.raises(InputError, match="labelled with other values"):
        analysis.summary(xr.concat([job(1, 10), job(2, 20)], "job", **NEW))


@pytest.mark.parametrize("age", [lambda result: result, as_first_release])
def test_jobs_with_one_seed_count_once(jobs, age):
    joined = xr.concat([age(jobs[0])] * 8, "run", **OLD).assign_coords(run=np.arange(16))
    for function in (analysis.summary, analysis.plateau, analysis.rate_function):
        with pytest.warns(SsepldWarning, match="42 of the 48 runs repeat"):
            found = function(joined)
        np.testing.assert_allclose(found.k_err, function(jobs[0]).k_err)


def test_runs_that_merely_agree_all_count():
    still = ssepld.run(ssepld.SSEP(4, 0), 1, n_clones=2, t_obs=10, n_runs=5, seed=1)
    assert analysis.summary(still).n_runs == analysis.summary(as_first_release(still)).n_runs == 5


def test_a_mean_has_no_error_bar_of_zero(jobs):
    assert analysis.susceptibility(jobs[0].mean("run")).susceptibility_err.isnull().all()
    with pytest.raises(InputError, match="averaged"):
        analysis.distributions(xr.concat(jobs, "job", **OLD).mean("job"))


def test_each_point_knows_whether_it_was_guided():
    both = [job(1, 30), job(1, 30, guide="auto")]
    joined = analysis.distributions(xr.concat(both, "method", **OLD), bins=[-1, 3, 6, 99])
    for place, alone in enumerate(both):
        wanted = analysis.distributions(alone, bins=[-1, 3, 6, 99]).p_living
        np.testing.assert_allclose(joined.p_living[place], wanted)


def test_jobs_that_recorded_other_things_are_refused():
    joined = xr.concat([job(1, 10), job(2, 10, n_lines=4)], "run", **OLD)
    assert analysis.summary(joined).n_runs == 4
    with pytest.raises(InputError, match="not all recorded"):
        analysis.plateau(joined)


@pytest.mark.slow
def test_load_joins_an_array_of_jobs(tmp_path):
    for seed, lam in enumerate([10, 20, 10, 20, 10]):
        ssepld.save(job(seed, lam), tmp_path / f"job_{seed}.nc")
    joined = ssepld.load(tmp_path / "job_*.nc")
    means = analysis.summary(joined)
    assert means.n_runs.values.tolist() == [6, 4] and means.lam.values.tolist() == [10, 20]
    assert sorted(means.attrs["seed"].split()) == list("01234")
    assert joined.run_seed.sel(lam=10).values.tolist() == list("002244")
    ssepld.save(joined, tmp_path / "all.nc")
    assert ssepld.load(tmp_path / "all.nc").k.equals(joined.k)
    ssepld.save(job(9, 10, guide="auto"), tmp_path / "job_9.nc")
    with pytest.raises(InputError, match="differ in their guide"):
        ssepld.load(sorted(tmp_path.glob("job_*")))
    with pytest.raises(FileError, match="matches none"):
        ssepld.load(tmp_path / "run_*.nc")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # zarr doubts its own format for text
def test_files_opened_lazily(jobs, tmp_path):
    for number, each in enumerate(jobs):
        ssepld.save(each, tmp_path / f"{number}.nc")
    whole, files = xr.concat(jobs, "run", **OLD), sorted(tmp_path.glob("*.nc"))
    whole.to_zarr(tmp_path / "store")
    with xr.open_mfdataset(files, combine="nested", concat_dim="run", **OLD) as many:
        for lazy in (many, xr.open_zarr(tmp_path / "store")):
            for function in (analysis.susceptibility, analysis.rate_function, analysis.plateau):
                xr.testing.assert_allclose(function(lazy), function(whole))
            assert analysis.summary(lazy).attrs["seed"] == "1 2 3"


#: Operations that keep all that is known of the runs that they keep.
HARMLESS = {
    "lazy": lambda d: d.chunk(),
    "transposed": lambda d: d.transpose(*list(d.dims)[::-1]),
    "reversed": lambda d: d.isel({dim: slice(None, None, -1) for dim in d.dims if dim != "lam"}),
    "no attributes": lambda d: d.drop_attrs(),
    "relabelled": lambda d: d.assign_coords(run=np.arange(d.sizes["run"]) + 7),
    "repeated": lambda d: xr.concat([d, d], "run", **OLD),
    "spread": lambda d: xr.concat([d], "run", **OLD | {"coords": "all"}),
    "fewer runs": lambda d: d.isel(run=slice(1, None)),
    "one run": lambda d: d.isel(run=0),
    "one bias": lambda d: d.sel(lam=15.0),
    "masked": lambda d: d.where(d.run != d.run[0]),
}
LOSSY = {
    **{
        f"mean over {dim}": lambda d, dim=dim: d.mean(dim) for dim in ("run", "lam", "time", "line")
    },
    **{f"one {x}": lambda d, x=x: d.isel({x: 1}) for x in ("time", "line", "site", "sample")},
    "early": lambda d: d.sel(time=slice(0, 60)),
    "every other": lambda d: d.isel(time=slice(None, None, 2)),
    "half the ring": lambda d: d.isel(site=slice(4)),
    "few samples": lambda d: d.isel(sample=slice(9), sample_time=slice(9)),
    "dropped": lambda d: d.sel(lam=15.0, drop=True),
    "estimates": lambda d: d[["psi", "mean_rate", "phi", "k"]],
}
ANALYSES = [getattr(analysis, name) for name in analysis.__all__ if name.islower()]
PLOTS = [
    *(plots.curve, plots.rate_function, plots.kymograph, plots.overlap, plots.transients),
    *(plots.family_tree, plots.ancestors, plots.density_profile, plots.autocorrelation),
]


def applied(data, names):
    for name in names:
        with contextlib.suppress(KeyError, ValueError, AttributeError, IndexError):
            data = (HARMLESS | LOSSY)[name](data)  # one that xarray refuses is left out
    return data


def answer(function, data):
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore")
        found = function(data)
        return getattr(found, "figures", found)


def check(jobs, names, pictures):
    whole = xr.concat(jobs, "run", **OLD)
    handled = applied(whole, names)
    for picture in pictures:
        answer(picture, handled)
    truth = None
    if "run_id" in handled:  # the runs and biases that are left, as `run` gave them
        kept = whole.run_id.isin(handled.run_id.values)
        truth = whole.isel(run=kept.any("lam"), lam=kept.any("run")) if kept.any() else None
    for function in ANALYSES:
        found = answer(function, handled)
        if found is None:
            assert not {*names} <= {*HARMLESS} or truth is None or answer(function, truth) is None
            continue
        for name in ("psi_err", "k_err", "susceptibility_err", "plateau_err"):
            assert name not in found or not (found[name] == 0).any()
        if truth is not None and ({*names} <= {*HARMLESS} or function is analysis.summary):
            wanted = answer(function, truth)
            for name in {"k", "k_err", "plateau", "mean_ave", "profile_err", "ok"} & {*found}:
                ours, theirs = found[name].squeeze(), wanted[name].squeeze()
                np.testing.assert_allclose(ours.transpose(*theirs.dims), theirs, 1e-5, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*HARMLESS, *LOSSY])
def test_each_operation_before_every_analysis_and_plot(jobs, name):
    check(jobs, [name], PLOTS)


@pytest.mark.slow
@settings(max_examples=15, phases=[Phase.generate])
@given(
    st.lists(st.sampled_from([*HARMLESS, *LOSSY]), min_size=2, max_size=4), st.sampled_from(PLOTS)
)
def test_any_operations_give_the_right_answer_or_an_error(jobs, names, picture):
    check(jobs, names, [picture])
