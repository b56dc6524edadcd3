"""The model behind `Diffusion`. A state has one word for each coordinate, which holds a float."""

from __future__ import annotations

import copy
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ssepld import checks
from ssepld.errors import InputError, SsepldWarning
from ssepld.models.arguments import read_names, read_parameter
from ssepld.models.base import Floats, Ints, Observable, Rows, Runaway, recall
from ssepld.models.description import Description, Geometry
from ssepld.models.diffusing import Coefficients, Diffusing, Region
from ssepld.models.diffusion.description import arguments
from ssepld.models.diffusion.features.family import Guided, Splines
from ssepld.models.diffusion.features.layout import Layout, extent_of
from ssepld.models.diffusion.features.prospects import Prospects
from ssepld.models.diffusion.features.scouts import Landscape, explore
from ssepld.models.diffusion.kernels.dynamics import DiffusionDynamics, Division
from ssepld.models.diffusion.kernels.equation import Equation
from ssepld.models.diffusion.kernels.fields import Field
from ssepld.models.discretised import Discretised
from ssepld.models.functions.source import freeze
from ssepld.models.linear_system import LinearSystem

_TAKEN = frozenset({"x", "local_rate", "occupancy", "increment", "step", "n_coordinates"})
#: Arrays up to this size are written out in the definition, and larger ones are hashed.
_IN_FULL = 16
#: States of the scouts in which each compiled function is held against Python.
_COMPARED = 4


def _written(values: Floats) -> Any:
    if values.size <= _IN_FULL:
        return values.tolist()
    return f"{values.shape} sha256:{hashlib.sha256(values.astype('<f8').tobytes()).hexdigest()}"


class Diffusion(Guided, Discretised, Diffusing):
    """The process dx = drift(x) dt + noise(x) dW, in Itô's sense.

    The observable is A = ∫ integrand(x) dt + ∫ current(x)∘dx, with Stratonovich's product.

    Each function takes x, which is a number if ``initial`` is, and otherwise an array that it must
    not change. Numba compiles it, with the values that its constants have now. A constant may
    stand in the place of any function.

    Parameters
    ----------
    drift
        Gives one number for each coordinate, as an array, a tuple or a list.
    noise
        A number, one for each coordinate, or a matrix with a row for each coordinate and a column
        for each Wiener process; or a function that gives one of these. Some may be 0.
    initial
        The state at time 0.
    integrand
        Gives one number.
    current
        Gives one number for each coordinate. For the distance travelled it is 1.
    period
        One period for all coordinates, or one for each, with None for those that have none. A
        periodic coordinate runs from 0 to its period.
    step
        The longest step of time. By default it is chosen for each bias, by trying the equation.
        ``estimate`` measures the error that it leaves, and shortens it if it must.
    observables
        Functions of x, by name, that every run records.
    parameters, name
        Labels for the datasets.

    Notes
    -----
    ``observe=`` knows ``"x"``, ``"occupancy"`` for all coordinates at once, and ``"local_rate"``,
    which is integrand + current·drift. Functions given to ``observe=`` or ``guide=`` always
    receive an array.

    Examples
    --------
    The area under an Ornstein–Uhlenbeck process has ψ = s²/2:

    >>> import ssepld
    >>> process = Diffusion(lambda x: -x, noise=1, initial=0, integrand=lambda x: x)
    >>> round(float(ssepld.estimate(process, s=1, rtol=0.05, seed=1).psi), 2)
    0.5
    """

    dynamics_names = ("heun",)

    def __init__(
        self,
        drift: Any,
        noise: Any,
        initial: Any,
        integrand: Any = None,
        current: Any = None,
        period: Any = None,
        step: float | None = None,
        *,
        observables: Mapping[str, Callable[..., float]] | None = None,
        parameters: Mapping[str, int | float | str] | None = None,
        name: str | None = None,
    ) -> None:
        start = arguments.read_initial(initial)
        self.n_words, self._of_number, self.division = start.size, not start.ndim, None
        self._periods = arguments.read_periods(period, start.size)
        turning = self._periods > 0
        self._initial = np.where(turning, start % np.where(turning, self._periods, 1), start)
        self.longest_step = math.inf if step is None else checks.positive("step", step)
        if integrand is None and current is None:
            raise InputError(
                "Neither integrand nor current is given, so there is nothing to bias. Give "
                "integrand=lambda x: ... for a time integral, or current=1 for the distance."
            )
        if not isinstance(name, str | None):
            raise InputError(f"name={name!r} is not text. Give a string.")
        self._name = name or type(self).__name__
        labels = read_names("parameters", parameters, _TAKEN)
        self._parameters = {key: read_parameter(key, value) for key, value in labels.items()}
        watched = read_names("observables", observables, _TAKEN.union(labels))
        self._watched = {key: f"the observable {key}" for key in watched}

        given = {"drift": drift} | ({"noise": noise} if callable(noise) else {})
        optional = {"integrand": integrand, "current": current}
        given |= {role: f for role, f in optional.items() if f is not None}
        self._sources = {
            role: freeze(
                role, f if callable(f) else arguments.constant(role, f, start.size), ("x",)
            )
            for role, f in given.items()
        }
        self._sources |= {self._watched[key]: freeze(key, f, ("x",)) for key, f in watched.items()}
        first = self._initial.reshape(start.shape)
        self._shapes = {r: arguments.shape_of(r, f, first) for r, f in self._sources.items()}
        self._may_curl = callable(current) and start.size > 1
        self._noise = None if callable(noise) else arguments.read_numbers("noise", noise)
        if self._noise is not None:
            arguments.check_shape("noise", "noise", self._noise.shape, start.size)
            if not self._noise.any():
                raise InputError(
                    "noise is 0 everywhere, so all clones would stay alike. Give some noise."
                )

    def __repr__(self) -> str:
        labels = "".join(f", {key}={value!r}" for key, value in self._parameters.items())
        return f"<{self._name} in {self.n_words} dimension{'s' * (self.n_words > 1)}{labels}>"

    def __getstate__(self) -> bytes:
        """Send the functions by value, and leave behind addresses that hold only here."""
        import cloudpickle

        kept = {k: v for k, v in super().__getstate__().items() if k not in ("_fields", "equation")}
        return cloudpickle.dumps(kept)

    def __setstate__(self, state: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(state))

    @cached_property
    def description(self) -> Description:
        parts = {role: source.identity.best for role, source in self._sources.items()}
        arrays = {"noise": self._noise, "initial": self._initial, "period": self._periods}
        parts |= {key: _written(values) for key, values in arrays.items() if values is not None}
        step = {"step": self.longest_step} if math.isfinite(self.longest_step) else {}
        periods = tuple(self._periods.tolist()) if self._periods.any() else ()
        return Description(
            self._name,
            "diffusion",
            {"n_coordinates": self.n_words} | self._parameters,
            Geometry("coordinates", periods=periods),
            definition=json.dumps(parts | step),
            functions={role: source.identity for role, source in self._sources.items()},
            slow_observables=tuple(self._watched) or ("local_rate",),
        )

    @cached_property
    def _fields(self) -> dict[str, Field]:
        return {
            role: Field(role, source, self._of_number, self._shapes[role])
            for role, source in self._sources.items()
        }

    @cached_property
    def equation(self) -> Equation:
        fields = {r: field for r, field in self._fields.items() if r not in self._watched.values()}
        return Equation(fields, self._noise, self._initial, self._periods, self._may_curl)

    @cached_property
    def _landscape(self) -> Landscape:
        for field in self._fields.values():
            field.check(self._initial[None])
        landscape = explore(self.equation)
        for field in self._fields.values():
            field.check(landscape.wells[0][:_COMPARED])
        return landscape

    def prospects(self, s: float) -> Prospects:
        return recall(self, s, lambda: Prospects(self.equation, self._landscape, float(s)))

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        rows.view(np.float64)[:, : self.n_words] = self._initial

    def _plain_step(self, s: float) -> float:
        """Ranks receive the steps that were chosen, so that no rounding can part them."""
        steps = vars(self).setdefault("_steps", {})
        if s not in steps:
            prospects, given = self.prospects(s), math.isfinite(self.longest_step)
            steps[s] = self.longest_step if given else prospects.step
        return steps[s]

    def dynamics(self, name: str, s: float) -> DiffusionDynamics:
        checks.choice("dynamics", name, self.dynamics_names)
        plain = self.equation.unsteered(s := checks.real("s", s))
        return DiffusionDynamics(self.equation, plain, False, self._plain_step(s), self.division)

    def default_dt(self, s: float) -> float:
        return self.prospects(s).interval

    def configurations(self, rows: Rows) -> Floats:
        return rows[:, : self.n_words].copy().view(np.float64)

    def _measure(self, name: str, rows: Rows) -> Floats:
        states = self.configurations(rows)
        if name == "local_rate":
            return self.equation.local_rate(states)
        if name not in self._watched:
            return states[:, 0] if name == "x" and self.n_words == 1 else states
        field = self._fields[self._watched[name]]
        values = field(states)[:, 0]
        field.check(states[~np.isfinite(values)])
        return values

    def observable(self, name: str) -> Observable:
        known = {"x": "position x", "occupancy": "coordinate", "local_rate": "local rate of A"}
        known |= {key: key for key in self._watched}
        long_name = known[checks.choice("observe", name, known)]
        return Observable(long_name, lambda rows: self._measure(name, rows))

    def features(self, variant: int) -> Splines:
        return Splines(self, variant, Layout.flat(self.n_words, 1.0, 0.0), self._periods)

    @property
    def step_order(self) -> float:
        """Only a linear system is known to have no jump. Its 2 is lowered for the higher terms."""
        return 1.5 if self.linear_system() else 1.0

    def in_steps(self, refinement: int, coarse: bool) -> Diffusion:
        def divided() -> Diffusion:
            other = object.__new__(type(self))
            vars(other).update(copy.copy(vars(self)), division=Division(refinement, coarse))
            return other

        return recall(self, (refinement, coarse), divided)

    def check_duration(self, s: float, t_obs: float) -> None:
        found = self.prospects(s).divergence
        if found and t_obs >= found.horizon:
            raise Runaway(f"At s={s:g}, {found.runaway.cause}", found.runaway.remedy, math.inf)
        if found:
            checks.warn(
                f"At s={s:g} there is no long-time limit, and this run holds for its own t_obs at "
                f"best. {found.runaway.cause}.",
                SsepldWarning,
            )

    def coefficients(self, states: Floats) -> Coefficients:
        equation, sigma = self.equation, self.equation.noise(states)
        covariance = np.einsum("nik,njk->nij", sigma, sigma)
        observed = equation.integrand(states), equation.current(states)
        return Coefficients(equation.drift(states), covariance, *observed)

    def region(self, s: float) -> Region:
        prospects = self.prospects(s)
        groups = [*prospects.wells, *(phase.states for phase in prospects.phases)]
        low, high, _ = extent_of(prospects, groups).widened(prospects)
        (floor, ceiling), turning = prospects.limits, self._periods > 0
        reached = np.vstack([low, high, np.where(turning, low, prospects.promising)])
        matters = np.isin(np.arange(self.n_words), prospects.active)
        return Region(reached.min(axis=0), reached.max(axis=0), floor, ceiling, matters)

    def runaway(self, s: float) -> Runaway | None:
        found = self.prospects(s).divergence
        return found.runaway if found else None

    def linear_system(self) -> LinearSystem | None:
        return self.prospects(0.0).exact_system
