"""Save and load datasets as netCDF 4, with a format version and a checksum."""

from __future__ import annotations

import glob
import io
import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.errors import FileError, InputError, SsepldWarning
from ssepld.results.combining import combine
from ssepld.results.files import as_path, replacing, writable_path
from ssepld.results.schema import FORMAT_VERSION, provenance
from ssepld.results.seal import is_broken, seal_of
from ssepld.results.table import as_csv
from ssepld.results.tidying import stacked_dims

_COMPRESS_ABOVE = 1024  # elements; below this the chunk index outweighs the saving
#: Endings that promise a format which `save` does not write.
_OTHER_ENDINGS = {
    *(".tsv", ".tab", ".txt", ".dat", ".md", ".tex", ".json", ".jsonl", ".yaml", ".yml", ".toml"),
    *(".xls", ".xlsx", ".ods", ".parquet", ".feather", ".arrow", ".sqlite", ".db", ".xml"),
    *(".npy", ".npz", ".pkl", ".pickle", ".joblib", ".mat", ".rds", ".rdata", ".jld2", ".fits"),
    *(".zarr", ".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".zst", ".html", ".htm", ".ipynb"),
    *(".png", ".svg", ".pdf", ".eps", ".ps", ".jpg", ".jpeg", ".gif", ".tif", ".tiff", ".webp"),
}


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """Give a copy without what netCDF lacks: truth values in attributes, and stacked indexes."""
    copy = dataset.drop_encoding().assign_attrs(provenance("derived") | dataset.attrs)
    copy = copy.reset_index(stacked_dims(copy))
    holders: list[Any] = [copy, *copy.variables.values()]
    for holder in holders:
        holder.attrs = {
            name: np.int8(value) if isinstance(value, bool | np.bool_) else value
            for name, value in holder.attrs.items()
        }
    return copy


def _ending(path: Any) -> str:
    return Path(path).suffix.lower()


def _as_netcdf(dataset: xr.Dataset) -> list[Any]:
    """Build the file in memory: HDF5 can crash the process when a disk fills up under it."""
    encoding = {
        name: {"zlib": True, "complevel": 1, "shuffle": True}
        for name, variable in dataset.data_vars.items()
        if variable.size > _COMPRESS_ABOVE and variable.dtype.kind in "iuf"
    }
    content = dataset.to_netcdf(engine="h5netcdf", encoding=encoding)
    return [content, seal_of(content)]


def save(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a dataset to a netCDF file, or a table of its results to a ``.csv``.

    If the write fails, an existing file is left as it was. The table has a row for each point and
    run. It leaves out histories and lines, and :func:`load` does not read it. In netCDF,
    True and False in attributes become 1 and 0, and a stacked index becomes plain coordinates.

    Parameters
    ----------
    dataset
        A result of any ssepld function, or a selection from one.
    path
        The file to write or replace.
    """
    if not isinstance(dataset, xr.Dataset):
        raise InputError(
            f"dataset is a {type(dataset).__name__}, not an xarray Dataset. "
            "Call save(result, path); for one variable use result[['k']]."
        )
    target = writable_path("path", path)
    stamped = _storable(dataset)
    try:
        parts = [as_csv(stamped)] if _ending(path) == ".csv" else _as_netcdf(stamped)
        with replacing(target) as draft, draft.open("wb") as file:
            file.writelines(parts)
    except InputError:
        raise
    except Exception as error:  # xarray and HDF5 decline through many exception types
        raise FileError(
            f"path={str(path)!r} could not be written: {error}. The dataset and any earlier file "
            "are intact: mend the cause, or save somewhere else."
        ) from error
    if _ending(path) in _OTHER_ENDINGS:  # only now, in case warnings are errors
        checks.warn(
            f"path={str(path)!r} was written as netCDF, whatever its ending suggests. End it in "
            ".nc, or in .csv for a table.",
            SsepldWarning,
        )


def load(path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> xr.Dataset:
    """Read a file that :func:`save` wrote, whole, and close it. Or read several, and join them.

    Runs of the same parameters are pooled along ``run``, and each keeps its seed in ``run_seed``.
    A parameter in which the files differ becomes a dimension. Each file may hold any part of
    the grid. Files of different models are refused, and so is one whose checksum fails.

    Parameters
    ----------
    path
        A file, a list of files, or a pattern such as ``"job_*.nc"``.
    """
    if checks.is_sequence(path):
        paths: list[Any] = list(path)  # type: ignore[arg-type]
    elif as_path("path", path).exists() or not glob.has_magic(str(path)):
        return _load_one(path)
    else:
        paths = sorted(glob.glob(os.path.expanduser(str(path))))  # noqa: PTH111, PTH207
    if not paths:
        raise FileError(f"path={str(path)!r} is not an existing file, and matches none. Check it.")
    return combine({repr(str(each)): _load_one(each) for each in paths})


def _read(path: Any) -> xr.Dataset:
    source = as_path("path", path)
    if not source.is_file():
        raise FileError(f"path={str(path)!r} is not an existing file. Check the name and folder.")
    try:
        content = source.read_bytes()  # HDF5 would ask for a lock, which some disks cannot give
    except OSError as error:
        raise FileError(
            f"path={str(path)!r} cannot be read: {error.strerror}. Check the disk, and that you "
            "may read the file."
        ) from error
    if is_broken(content):
        raise FileError(
            f"path={str(path)!r} is damaged: it does not match its checksum. Copy it again, or "
            "repeat the job."
        )
    try:
        return xr.load_dataset(io.BytesIO(content), engine="h5netcdf")
    except Exception as error:  # HDF5 reports damage through many exception types
        if _ending(path) == ".csv":
            raise FileError(
                f"path={str(path)!r} is a table, not a whole result. Read it with pandas.read_csv."
            ) from error
        raise FileError(
            f"path={str(path)!r} is damaged, truncated, or not netCDF 4 ({error}). "
            "Copy it again, or give a file that ssepld.save wrote."
        ) from error


def _load_one(path: Any) -> xr.Dataset:
    dataset = _read(path)
    version = dataset.attrs.get("format_version")
    if "ssepld_version" not in dataset.attrs or not isinstance(version, numbers.Integral):
        raise FileError(
            f"path={str(path)!r} was not written by ssepld. Open it with xarray.load_dataset."
        )
    if int(version) > FORMAT_VERSION:
        raise FileError(
            f"path={str(path)!r} has format {version}, newer than the format {FORMAT_VERSION} that "
            f"this ssepld reads. Upgrade to ssepld {dataset.attrs['ssepld_version']} or later."
        )
    return dataset.drop_encoding()
