"""Read the finished runs of one choice of parameters, without the padding that a grid adds."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ssepld import checks
from ssepld.errors import InputError, NotRecordedError
from ssepld.models.base import Floats, Ints
from ssepld.results.description import Known, described, joint_biases, one_bias, usual_name

_TIMED = ("time", "sample_time", "frame", "lag")


class Point:
    """The records of one point, as NumPy arrays whose first axis is the run."""

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data
        self.runs = np.flatnonzero(np.isfinite(np.atleast_1d(data["psi"].values)))
        self.s, self.dt, self.t_obs = (float(data[n]) for n in (one_bias(data), "dt", "t_obs"))
        #: The mean rate of what ``s`` biases, which under joint biases is a sum of counters.
        self.biased_rate = "mean_rate" if one_bias(data) == "s" else "joint_rate"
        self.n_clones = int(np.nan_to_num(data["n_clones"].values))
        self.increment = str(data.attrs.get("increment", "increment"))
        self.slow = [n for n in str(data.attrs.get("slow_observables", "")).split() if n in data]

    @cached_property
    def model(self) -> Known:
        return described(self.data)

    @cached_property
    def guided(self) -> bool:
        """Whether a guide acted. The weights tell if they can: a join keeps only one attribute."""
        weights = self.data.variables.get("living_weight")
        if weights is None or min(weights.sizes.get(d, 0) for d in ("sample_time", "sample")) < 2:
            return bool(self.data.attrs.get("guide", "none") != "none")
        return bool((np.abs(weights.values - 1) > 1e-6).any())

    def read(self, name: str, **places: Any) -> NDArray[Any]:
        """Give a variable over ``run`` and then the named dimensions, at the given indices."""
        if name not in self.data.data_vars:
            raise NotRecordedError(f"result has no {name}. Give the whole result of ssepld.run.")
        variable = self.data.variables[name]
        if lost := [dim for dim in places if dim not in variable.dims]:
            raise InputError(
                f"result has lost its dimension {lost[0]!r}. Select it with a slice, and do not "
                "average over it."
            )
        if lost := [dim for dim in places if dim in _TIMED and dim not in self.data.coords]:
            raise InputError(f"result has lost the coordinate {lost[0]!r}. Do not drop it.")
        if "run" not in variable.dims:
            variable = variable.set_dims(("run", *variable.dims))
        values = variable.transpose("run", *places, ...).values
        for axis, index in enumerate([self.runs, *places.values()]):
            values = values[(slice(None),) * axis + (_as_slice(index),)]
        gaps = np.isnan(values) if len(values) > 1 else np.zeros((1, 1))
        if name != "psi_floor" and (gaps != gaps[0]).any():
            raise InputError(
                f"The runs of result have not all recorded the same {name}. Join jobs that had the "
                "same observe, n_lines and frame_dt, or select the runs of one."
            )
        return values

    def present(self, name: str, dim: str, other: str | None = None) -> Ints:
        """Give the places along ``dim`` at which the runs recorded a variable."""
        values = self.read(name, **dict.fromkeys([dim, other] if other else [dim], slice(None)))[0]
        return np.flatnonzero(np.isfinite(values).reshape(len(values), -1).any(axis=1))

    def where(self) -> str:
        """Name the point in a message."""
        names = joint_biases(self.data) or [usual_name(self.data, one_bias(self.data))]
        bias = ", ".join(f"{name}={float(self.data[name]):g}" for name in names)
        sized = self.model.is_lattice and "L" in self.data.coords
        return f"L={self.data['L'].item()}, {bias}" if sized else bias

    @property
    def has_lines(self) -> bool:
        return self.increment in self.data.data_vars

    def require_lines(self) -> None:
        if not self.has_lines:
            raise NotRecordedError(
                f"result has no ancestral lines. Run it with observe={self.increment!r}."
            )

    def observable(self, name: Any) -> str:
        """Check the name of a recorded number. None stands for the model's increment."""
        if name is None:
            self.require_lines()
            return self.increment
        if not isinstance(name, str):
            raise InputError(
                f"observable={name!r} is not a name. Give the name under which it was recorded."
            )
        known = [str(n) for n in self.data.data_vars if f"{n}_living" in self.data.data_vars]
        if name not in known:
            raise NotRecordedError(
                f"observable={name!r} was not recorded.{checks.suggestion(name, known)} Run with "
                f"observe={name!r}. This result has: {', '.join(known) or 'no ancestral lines'}."
            )
        if "site" in self.data[name].dims:
            others = ", or use density_profile or structure_factor" * self.model.has_places
            raise InputError(
                f"observable={name!r} has a value for each site. Select one with "
                f"result.isel(site=0){others}."
            )
        return name

    def naming(self, name: str) -> dict[str, str]:
        """Give the attributes that tell which observable an analysis describes."""
        long_name = self.data[name].attrs.get("long_name", name)
        return {"observable": name, "observable_long_name": long_name}

    @cached_property
    def intervals(self) -> Ints:
        """The places along ``time`` at which the lines are recorded."""
        self.require_lines()
        places = self.present(self.increment, "time", "line")
        times = self.data["time"].values[places]
        if not len(places) or not np.allclose(np.diff(times), self.durations(times)[1:], 1e-4, 0):
            raise InputError("result has lost some of its times. Give consecutive intervals.")
        return places

    @cached_property
    def times(self) -> Floats:
        """The end of each recorded interval."""
        places = self.intervals  # first, as it refuses a result without times
        return self.data["time"].values[places]

    def durations(self, times: Floats) -> Floats:
        """Give the length of the intervals that end at these times. The last may be short."""
        return times - (np.ceil(times / self.dt * (1 - 1e-10)) - 1) * self.dt

    def is_whole(self, times: Floats) -> NDArray[np.bool_]:
        return np.isclose(self.durations(times), self.dt, rtol=1e-4, atol=0)

    def between(self, times: Floats, start: float, stop: float) -> Ints:
        """Give the places of the intervals that lie within a span."""
        slack = 1e-6 * self.dt
        inside = (times - self.durations(times) >= start - slack) & (times <= stop + slack)
        return np.flatnonzero(inside)

    @cached_property
    def _lines(self) -> Ints:
        return self.present(self.increment, "line", "time")

    def lines(self, name: str, at: Any = slice(None), most: int | None = None) -> NDArray[Any]:
        """Give an observable over (run, line, time), at some of `times`, on ``most`` lines."""
        return self.read(name, line=self._lines[:most], time=self.intervals[at])

    def even_lines(self, name: str, at: Any = slice(None), most: int | None = None) -> Floats:
        """Give `lines`, with the increment of a short last interval scaled up to a whole one."""
        values, times = self.lines(name, at, most), self.times[at]
        if name == self.increment and not self.is_whole(times).all():
            return values * (self.dt / self.durations(times))
        return values

    @cached_property
    def _samples(self) -> tuple[Ints, Ints]:
        dims = ("sample_time", "sample")
        times, samples = (self.present("living_weight", *order) for order in (dims, dims[::-1]))
        if not len(times):
            raise NotRecordedError("result has no living clones left. Keep its sample_time whole.")
        return times, samples

    def require_end(self) -> None:
        """Refuse a record that was cut off before the end of the run."""
        if self.times[-1] < self.t_obs - 1e-6 * self.dt:
            raise InputError(f"result stops before t_obs={self.t_obs:g}. Keep its last times.")

    def require_all_sites(self) -> None:
        sites = self.data["site"].values
        sized = self.model.is_lattice and "L" in self.data.coords
        whole = np.arange(self.data["L"].item() if sized else len(sites))
        if not np.array_equal(sites[: len(whole)], whole):
            raise InputError("result has lost some of its sites. Select sites after the analysis.")

    @cached_property
    def sample_times(self) -> Floats:
        return self.data["sample_time"].values[self._samples[0]]

    def living(self, name: str, at: Any = slice(None), most: int | None = None) -> NDArray[Any]:
        """Give a variable over (run, sample_time, sample), at some of `sample_times`."""
        times, samples = self._samples
        stride = -(-len(samples) // most) if most else 1  # neighbours in a sample are relatives
        return self.read(name, sample_time=times[at], sample=samples[::stride])


def _as_slice(index: Any) -> Any:
    """Turn consecutive indices into a slice, which selects without copying."""
    if isinstance(index, np.ndarray) and len(index) and (np.diff(index) == 1).all():
        return slice(index[0], index[-1] + 1)
    return index
