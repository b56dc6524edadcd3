"""Save and load datasets as netCDF 4, with a format version."""

from __future__ import annotations

import glob
import numbers
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ssepld import checks
from ssepld.errors import FileError, InputError
from ssepld.results.combining import combine
from ssepld.results.files import as_path, replacing, writable_path
from ssepld.results.schema import FORMAT_VERSION, provenance
from ssepld.results.tidying import stacked_dims

_COMPRESS_ABOVE = 1024  # elements; below this the chunk index outweighs the saving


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


def save(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a dataset to a netCDF file. If the write fails, an existing file is left as it was.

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
    encoding = {
        name: {"zlib": True, "complevel": 1, "shuffle": True}
        for name, variable in stamped.data_vars.items()
        if variable.size > _COMPRESS_ABOVE and variable.dtype.kind in "iuf"
    }
    try:
        # Built in memory first: HDF5 can crash the process when a disk fills up under it.
        content = stamped.to_netcdf(engine="h5netcdf", encoding=encoding)
        with replacing(target) as draft:
            draft.write_bytes(content)
    except Exception as error:  # xarray and HDF5 decline through many exception types
        raise FileError(
            f"path={str(path)!r} could not be written: {error}. The dataset and any earlier file "
            "are intact: mend the cause, or save somewhere else."
        ) from error


def load(path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> xr.Dataset:
    """Read a file that :func:`save` wrote, whole, and close it. Or read several, and join them.

    Runs of the same parameters are pooled along ``run``, and each keeps its seed in ``run_seed``.
    A parameter in which the files differ becomes a dimension.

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


def _load_one(path: Any) -> xr.Dataset:
    source = as_path("path", path)
    if not source.is_file():
        raise FileError(f"path={str(path)!r} is not an existing file. Check the name and folder.")
    try:
        dataset = xr.load_dataset(source, engine="h5netcdf")
    except Exception as error:  # HDF5 reports damage through many exception types
        raise FileError(
            f"path={str(path)!r} is damaged, truncated, or not netCDF 4 ({error}). "
            "Copy it again, or give a file that ssepld.save wrote."
        ) from error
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
