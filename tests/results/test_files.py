"""Checksums, disks without locks, and tables."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dataset_support import QUICK

import ssepld
from ssepld.errors import FileError, SsepldWarning

SEALED = Path(__file__).parents[1] / "fixtures" / "result_with_checksum.nc"


@pytest.fixture(scope="module")
def result():
    return ssepld.run(ssepld.SSEP(6), lam=[0, 9], seed=1, **QUICK)


def test_a_stored_file_with_a_checksum_opens_whole():
    stored = ssepld.load(SEALED)
    xr.testing.assert_allclose(stored, ssepld.exact(ssepld.SSEP(4), lam=[0, 10]))
    assert stored.identical(xr.load_dataset(SEALED, engine="h5netcdf"))


@pytest.mark.parametrize("stride", [41, pytest.param(1, marks=pytest.mark.full)])
def test_a_flipped_bit_anywhere_is_refused(tmp_path, stride):
    content, path = SEALED.read_bytes(), tmp_path / "flipped.nc"
    path.write_bytes(content)
    bits = np.arange(8 * len(content))
    with path.open("r+b", buffering=0) as file:
        for bit in np.unique(np.r_[bits[::stride], bits[:512], bits[-700:]]).tolist():
            file.seek(bit // 8)
            file.write(bytes([content[bit // 8] ^ 1 << bit % 8]))
            with pytest.raises(FileError, match="checksum"):
                ssepld.load(path)
            file.seek(bit // 8)
            file.write(content[bit // 8 : bit // 8 + 1])


def test_damage_that_takes_the_checksum_with_it_is_refused(result, tmp_path):
    ssepld.save(result, path := tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[:-200] + bytes(200))
    with pytest.raises(FileError, match="checksum"):
        ssepld.load(path)


def test_other_programs_may_rewrite_a_file(result, tmp_path):
    ssepld.save(result, path := tmp_path / "a.nc")
    xr.load_dataset(path).sel(lam=9).to_netcdf(other := tmp_path / "b.nc", engine="h5netcdf")
    assert ssepld.load(other).identical(result.sel(lam=9))
    for note in ("x", "y" * 9999):
        ssepld.save(result, path)
        xr.Dataset(attrs={"note": note}).to_netcdf(path, mode="a", engine="h5netcdf")
        assert ssepld.load(path).identical(result.assign_attrs(note=note))
    ssepld.save(result, path)
    with h5py.File(path, "r+") as file:
        file["psi"][0, 0] = 7
    assert ssepld.load(path).psi[0, 0] == 7


def test_a_file_that_cannot_be_locked_loads(result, tmp_path):
    fcntl = pytest.importorskip("fcntl")
    ssepld.save(result, path := tmp_path / "a.nc")
    with path.open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        assert ssepld.load(path).identical(result)


def test_a_table_has_a_row_for_each_point_and_run(result, tmp_path):
    ssepld.save(result, path := tmp_path / "runs.CSV")
    table = pd.read_csv(path).set_index(["lam", "run"]).to_xarray()
    for name in ("psi", "k"):
        np.testing.assert_allclose(table[name], result[name].transpose("lam", "run"), 1e-12)
    assert (table.model == "SSEP").all() and (table.L == 6).all() and "time" not in table
    with pytest.raises(FileError, match="read_csv"):
        ssepld.load(path)
    ssepld.save(ssepld.exact(ssepld.SSEP(6), lam=9), path)
    assert pd.read_csv(path).lam.tolist() == [9]
    ssepld.save(found := ssepld.analysis.transients(result), path)
    np.testing.assert_allclose(pd.read_csv(path)["mean"], found["mean"].values.ravel())


def test_text_in_a_table_is_never_a_formula(tmp_path):
    texts = ["=1+1", "+1", "-x", "@SUM(A1)", " =1", "\t=1", "\r=1", 'a",=1', "a;=1\n=2", "é #"]
    data = xr.Dataset({"psi": ("=dim", -np.ones(10)), "@note": "-2+3"}, {"=dim": texts})
    ssepld.save(data.assign_attrs(model="=cmd()"), path := tmp_path / "a.csv")
    with path.open(newline="", encoding="utf-8") as file:
        head, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert head == ["model", "'=dim", "psi", "'@note"]
    wanted = ["'" + text for text in texts[:7]] + texts[7:]
    assert rows == [["'=cmd()", text, -1.0, "'-2+3"] for text in wanted]


def test_an_ending_of_another_format_warns_and_loses_nothing(result, tmp_path):
    for name in ("a.json", "a.XLSX", "a.csv.gz"):
        with pytest.warns(SsepldWarning, match="written as netCDF"):
            ssepld.save(result[["psi"]], tmp_path / name)
        assert ssepld.load(tmp_path / name).identical(result[["psi"]])
    for name in ("a.h5", "job_0.1", "plain"):
        ssepld.save(result[["psi"]], tmp_path / name)
