"""The book's stored data are small, say how they were made, and can be made again."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import mean_and_error

import ssepld
from ssepld import analysis, book
from ssepld.book import comparing, store

BOOK = Path(__file__).parents[2] / "book"
FILES = sorted((BOOK / "data" / "paper").glob("*.nc"))


@pytest.fixture(scope="module")
def command():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(BOOK)
        yield importlib.import_module("make_data")


def test_stored_data_are_small_and_are_those_that_the_command_makes(command):
    assert {path.stem for path in FILES} == set(command.SUMMARIES)
    assert sum(path.stat().st_size for path in (BOOK / "data" / "paper").iterdir()) < 7e6


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_summary_holds_its_planned_runs(command, path):
    data, summary = ssepld.load(path), command.SUMMARIES[path.stem]
    assert data.attrs["ssepld_version"]
    assert all(variable.attrs.get("long_name") for variable in data.variables.values())
    for point in summary.points:
        part = data.sel({summary.dim: getattr(point, summary.dim)})
        recorded = data.attrs | {n: each.item() for n, each in part.coords.items() if not each.ndim}
        assert {name: recorded[name] for name in vars(point)} == vars(point)
        assert set(range(1, summary.n_runs + 1)) <= set(part.seed.values)


@pytest.mark.parametrize("name", ["runs", "estimates"])
def test_every_line_is_a_scheduled_run(command, name):
    planned = {(*vars(point).values(), seed) for point, seed in command.plan.schedule()}
    lines = store.ledger(name)
    assert set(lines.loc[:, :"seed"].itertuples(index=False, name=None)) <= planned
    assert len(lines) and np.isfinite(lines[["phi", "k", "cpu_seconds"]]).all(axis=None)


def test_every_scheduled_point_has_a_run(command):
    """The pages rely on this: their tables have no way to show a gap."""
    planned = {tuple(vars(point).values()) for point, _ in command.plan.schedule()}
    made = [store.ledger(name).loc[:, :"seed"].iloc[:, :-1] for name in ("runs", "estimates")]
    assert planned == {row for lines in made for row in lines.itertuples(index=False, name=None)}


def test_rings_of_up_to_50_sites_have_the_papers_ten_runs(command):
    plan = command.plan
    made = set(store.ledger("runs").loc[:, :"seed"].itertuples(index=False, name=None))
    tables = plan.TIME_BY_SIZE + plan.CLONES_BY_SIZE
    for point in plan.TRANSITION + plan.INTERVAL + plan.TIME_BY_BIAS + tables:
        if point.L <= 50:
            assert {(*vars(point).values(), seed) for seed in range(1, 11)} <= made, point


def test_lines_are_recomputed_from_their_own_parameters_and_seeds():
    """Compare statistically: another CPU may round differently, and then the runs diverge."""
    old = book.runs(50, 50, n_clones=1000)
    options = {name: old[name].item() for name in ("lam", "n_clones", "t_obs", "dt", "selection")}
    new = [
        ssepld.run(ssepld.SSEP(50), **options, seed=int(seed), n_lines=0, progress=False)
        for seed in old.seed
    ]
    for name in ("k", "phi", "psi", "mean_rate"):
        mean, error = mean_and_error(old[name])
        again, again_error = mean_and_error([run[name].item() for run in new])
        assert np.hypot(error, again_error) < 0.015 * abs(mean)
        assert abs(again - mean) < 3 * np.hypot(error, again_error)


def test_no_error_comes_from_fewer_than_four_runs():
    runs = book.runs(50, 50, n_clones=1000)
    assert comparing.means(runs).k_err == pytest.approx(analysis.summary(runs).k_err)
    written = [comparing.measured(comparing.means(runs.isel(run=slice(n)))) for n in (3, 4)]
    assert ["±" in text for text in written] == [False, True]


def test_the_command_adds_only_what_is_missing(command, tmp_path, monkeypatch):
    points = command.plan.grid(L=[8, 10], lam=[5], n_clones=[20], t_obs=[50])
    kept = type(command.SUMMARIES["profiles"])(points, "L", 2, {}, lambda runs: runs[["k"]])
    options = ["--runs", str(tmp_path / "runs"), "--output", str(tmp_path), "--threads", "1"]
    monkeypatch.setattr(sys, "argv", ["make_data.py", *options])

    def make(jobs, **summaries):
        monkeypatch.setattr(command.plan, "schedule", lambda: jobs)
        monkeypatch.setattr(command, "SUMMARIES", summaries)
        command.main()
        return pd.read_csv(tmp_path / "runs.csv").set_index(["L", "seed"])

    first = make([(points[1], 1)])
    second = make([(point, seed) for seed in (1, 2, 3) for point in points], small=kept)
    assert len(second) == 6 and second.iloc[:1].equals(first)
    direct = ssepld.run(ssepld.SSEP(8), 5, n_clones=20, t_obs=50, dt=10, seed=2, progress=False)
    assert second.k[8, 2] == pytest.approx(direct.k.item(), rel=1e-7)
    assert ssepld.load(tmp_path / "small.nc").k.sel(L=8, run=1).item() == direct.k.item()


@pytest.mark.parametrize(("longest", "has_error"), [(4, True), (3, False), (1, False)])
def test_a_fit_has_errors_only_with_four_runs_at_every_size(longest, has_error):
    runs = book.runs(50, 28, t_obs=[10**3, 10**4, 10**5])
    kept = (runs.t_obs < 10**5) | (runs.seed <= longest)
    fit = comparing.fitted(runs.where(kept), "t_obs")
    for name in ("limit", "amplitude"):
        assert ("±" in comparing.measured(fit, name)) == has_error
