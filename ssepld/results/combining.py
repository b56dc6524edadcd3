"""Join the results of several jobs: like runs are pooled, and unlike ones make a grid.

Jobs are first cut into points, so that it does not matter how the work was divided. Many
coordinates follow from others, as λ does from s and L, or a default ``dt`` from the bias. The axes
are those that tell the points apart and that the points fill.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ssepld.errors import InputError
from ssepld.results.covariance import with_covariance
from ssepld.results.description import described, joint_biases, marks_in, one_bias
from ssepld.results.points import concatenate, join
from ssepld.results.sameness import difference_in_identity, difference_in_kind
from ssepld.results.tidying import SETTINGS, separate_runs, tidy

_SHARED = ("kind", "guide", "dynamics")
#: Coordinates that label the records of a point, and not the point.
_NOT_LABELS = ("run", "run_seed", "lines_from")
#: Where several coordinates would make the same axis, these are the last to be chosen.
_FOLLOWERS = ("s", "N", "dt")
#: Numbers that agree to this many digits are one value: s = λ/L² is rounded on its way back.
_DIGITS = 14


class _Piece(NamedTuple):
    """One point of a job, or a row of points that every job has."""

    file: str
    data: xr.Dataset
    labels: dict[str, Any]


def _refuse(one: str, other: str, difference: str) -> None:
    if difference:
        raise InputError(
            f"{one} and {other} differ in {difference}, so they cannot be joined. Load them one "
            "by one."
        )


def _settings(data: xr.Dataset) -> set[str]:
    """Name the coordinates that a call chooses, as opposed to those that label a model."""
    return {*SETTINGS, *_biases(data), one_bias(data)}


def _biases(data: xr.Dataset) -> list[str]:
    scaled = (name for name, of in described(data).scalings.items() if of == "s")
    return [*scaled, "s", *joint_biases(data)]


def _point_dims(job: xr.Dataset) -> list[str]:
    named = {*_settings(job), *described(job).parameters}
    along = job["psi"].dims if "psi" in job else ()
    dims = [str(dim) for dim in job.dims if dim in job.coords and dim != "run"]
    if job.attrs.get("kind") == "scan":  # each curve has biases of its own, and stays whole
        dims = [dim for dim in dims if dim not in _biases(job)]
    return [dim for dim in dims if dim in named or dim in along]


def _pieces(jobs: Mapping[str, xr.Dataset]) -> Iterator[_Piece]:
    first = next(iter(jobs.values()))
    common = {
        dim
        for dim in _settings(first) & {*first.indexes}
        if all(first.indexes[dim].equals(job.indexes.get(dim)) for job in jobs.values())
    }
    for file, job in jobs.items():
        dims = [dim for dim in _point_dims(job) if dim not in common]
        for place in itertools.product(*(range(job.sizes[dim]) for dim in dims)):
            data = job.isel(dict(zip(dims, place, strict=True)))
            if "run_seed" in data.coords and data["run_seed"].dims == ("run",):
                data = data.isel(run=data["run_seed"].values != "")  # padding from an earlier join
            scalars = [str(n) for n in data.coords if not data[n].ndim and n not in _NOT_LABELS]
            yield _Piece(file, data, {name: data[name].item() for name in scalars})


def _rounded(value: Any) -> Any:
    return f"{value + 0.0:.{_DIGITS}g}" if isinstance(value, float) else str(value)


def _spelt_alike(pieces: Sequence[_Piece]) -> list[_Piece]:
    """Keep the labels that all pieces have, and give each value its shortest spelling."""
    names = sorted(set.intersection(*({*piece.labels} for piece in pieces)))
    longest_first = sorted((n, p.labels[n]) for p in pieces for n in names if _is_real(p.labels[n]))
    longest_first.sort(key=lambda pair: -len(repr(pair[1])))
    spelling = {(name, _rounded(value)): value for name, value in longest_first}
    spelt = []
    for file, data, labels in pieces:
        new = {n: spelling.get((n, _rounded(labels[n])), labels[n]) for n in names}
        changed = {n: data[n].variable.copy(data=new[n]) for n in names if new[n] != labels[n]}
        spelt.append(_Piece(file, data.assign_coords(changed), new))
    return spelt


def _is_real(value: Any) -> bool:
    return isinstance(value, float)


def _places(pieces: Sequence[_Piece], names: Sequence[str]) -> dict[Any, list[_Piece]]:
    """Group the pieces by their values of these labels."""
    groups: dict[Any, list[_Piece]] = {}
    for piece in pieces:
        groups.setdefault(tuple(piece.labels[name] for name in names), []).append(piece)
    return groups


def _of_one_model(pieces: Sequence[_Piece], parameters: Sequence[str]) -> list[_Piece]:
    """Check that equal parameters mean one model, and give its pieces one mark."""
    marked = []
    for group in _places(pieces, parameters).values():
        for piece in group[1:]:
            _refuse(group[0].file, piece.file, difference_in_identity(group[0].data, piece.data))
        mark = next((found[0] for piece in group if (found := marks_in(piece.data))), None)
        for piece in group:
            if mark is not None and "model_id" in piece.data:
                ids = xr.full_like(piece.data["model_id"].variable, mark)
                piece = piece._replace(data=piece.data.assign(model_id=ids))
            marked.append(piece)
    return marked


def _axes(pieces: Sequence[_Piece], tiers: Sequence[Sequence[str]]) -> dict[str, list[Any]]:
    """Choose as many axes as the points fill. A label never follows from one of a later tier."""
    values = {name: sorted({piece.labels[name] for piece in pieces}) for name in pieces[0].labels}
    axes: list[str] = []
    for tier in tiers:
        free = _further(pieces, axes, tier)
        wanted = len(_places(pieces, [*axes, *free]))
        choices = (
            [*axes, *more]
            for size in range(min(len(free), wanted.bit_length()), -1, -1)
            for more in itertools.combinations(free, size)
        )
        for choice in choices:
            if math.prod(len(values[n]) for n in choice) == wanted == len(_places(pieces, choice)):
                axes = choice
                break
        else:
            for name in free:
                axes += _further(pieces, axes, [name])
            places = _places(pieces, axes)
            hole = next(
                at for at in itertools.product(*map(values.__getitem__, axes)) if at not in places
            )
            where = ", ".join(f"{name}={value}" for name, value in zip(axes, hole, strict=True))
            raise InputError(f"No file has {where}, so they make no grid. Run it, or load fewer.")
    return {name: values[name] for name in sorted(axes, key=_precedence)}


def _further(pieces: Sequence[_Piece], axes: Sequence[str], names: Sequence[str]) -> list[str]:
    """Give those of the labels that do not follow from the axes."""
    apart = len(_places(pieces, axes))
    return [name for name in names if len(_places(pieces, [*axes, name])) > apart]


def _precedence(name: str) -> tuple[bool, str]:
    return name in _FOLLOWERS, name


def _pool(pieces: Sequence[_Piece]) -> xr.Dataset:
    jobs = [piece.data for piece in pieces]
    if "run" not in jobs[0].dims:
        for piece in pieces[1:]:
            if not piece.data.equals(jobs[0]):
                raise InputError(
                    f"{pieces[0].file} and {piece.file} are of one point, and hold no runs to "
                    "pool. Leave one out."
                )
        return jobs[0]
    seeded = [
        job
        if "run_seed" in job.coords
        else job.assign_coords(run_seed=("run", [str(job.attrs.get("seed"))] * job.sizes["run"]))
        for job in jobs
    ]
    pooled = tidy(concatenate(seeded, "run"))
    pooled = with_covariance(separate_runs(pooled)) if "psi" in pooled else pooled
    return pooled.assign_coords(run=("run", np.arange(pooled.sizes["run"]), jobs[0]["run"].attrs))


def _check_alike(jobs: Mapping[str, xr.Dataset]) -> None:
    (first_file, first), *others = jobs.items()
    for file, job in others:
        _refuse(first_file, file, difference_in_kind(first, job))
        for key in _SHARED:
            _refuse(first_file, file, f"their {key}" * (job.attrs.get(key) != first.attrs.get(key)))
        for name in sorted({*_settings(first), *described(first).parameters}):
            if (name in job.coords) != (name in first.coords):
                _refuse(first_file, file, f"whether they have a value of {name}")
        _refuse(
            first_file,
            file,
            "whether they hold runs" * (("run" in job.dims) != ("run" in first.dims)),
        )


def combine(jobs: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Join datasets, which are given under the names of their files."""
    jobs = {file: tidy(job) for file, job in jobs.items()}
    _check_alike(jobs)
    pieces, first = _spelt_alike(list(_pieces(jobs))), next(iter(jobs.values()))
    names, settings = sorted(pieces[0].labels, key=_precedence), _settings(first)
    biases = [name for name in _biases(first) if name in names]
    biases.sort(key=lambda name: not any(name in job.dims for job in jobs.values()))
    parameters = [name for name in names if name not in settings]
    pieces = _of_one_model(pieces, parameters)
    axes = _axes(pieces, [parameters, biases, [n for n in names if n in settings - {*biases}]])
    places = _places(pieces, list(axes))
    joined = join([_pool(places[at]) for at in itertools.product(*axes.values())], axes)
    if "run_seed" in joined.coords:  # a point with fewer runs is padded, and text has no NaN
        joined = joined.assign_coords(run_seed=joined["run_seed"].fillna("").astype(str))
    return tidy(joined)
