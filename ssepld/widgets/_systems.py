"""What the explorer needs to know of its subject: the SSEP at any size, or one given model."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import xarray as xr

from ssepld import theory
from ssepld.errors import InputError, SolverError
from ssepld.models.base import Model, recall, round_interval
from ssepld.models.functions.on_rows import probe_states
from ssepld.models.jumping import Jumping
from ssepld.models.ssep import SSEP
from ssepld.models.steerable import Steerable
from ssepld.models.stepping import Stepping

#: A model with more states would keep the slider waiting for its exact curve.
_MOST_STATES = 4096
#: Jumps at each site in a run of the default length.
_JUMPS_PER_SITE = 200
#: Default intervals in a run of the default length, for a model that does not count its jumps.
_INTERVALS = 1000


class Rings:
    """The SSEP, whose size and density are controls."""

    bias, symbol, rate, psi = "lam", "λ", "k", "phi"
    span, step, usual_time = (-20.0, 80.0), 0.5, "4L²"
    #: Whether an automatic guide can be fitted, which steering needs too.
    is_steerable = True
    terms = " <b>|δρ₁|²</b> is the strength of the longest density wave: large means one cluster."

    def __init__(self) -> None:
        self.observables = {"rho1": "|δρ₁|²", "hops": "hops", "escape_rate": "escape rate"}
        self.quantities = {"k": "k", "phi": "φ", "rate_function": "rate function"}

    def model(self, settings: dict[str, Any]) -> Any:
        """Give the ring nearest to the chosen density that has a particle and a hole."""
        L = settings["L"]
        return SSEP(L, min(max(math.floor(settings["density"] * L + 0.5 - 1e-9), 1), L - 1))

    def time_unit(self, model: Any) -> float:
        """Give a quarter of the default ``t_obs``."""
        return float(model.L**2)

    def steered_dt(self, model: Any, bias: float) -> float | None:
        """Give about a quarter of τ. The plain default would waste most of a large ring's time."""
        return round_interval(model.L**2 / max(250, 3 * abs(bias))) if model.L > 30 else None

    def exact(self, model: Any, biases: tuple[float, ...]) -> xr.Dataset | None:
        return _exact_ring(model, biases)

    def limit(self, model: Any, low: float, high: float) -> xr.Dataset | None:
        """Give the curve for L → ∞, with a point on its kink."""
        return _limit(model.N / model.L, low, high)


class OneModel(Rings):
    """Any other model, at the size that it was given."""

    bias, symbol, rate, psi = "s", "s", "mean_rate", "psi"
    usual_time, terms = "auto", ""

    def __init__(self, model: Model) -> None:
        self._model, states = model, probe_states(model)
        self.is_steerable = isinstance(model, Steerable)
        known, escape_rate = model.description, ["escape_rate"] * isinstance(model, Jumping)
        names = dict.fromkeys([*known.slow_observables, known.increment_name, *escape_rate])
        self.observables = {name: name.replace("_", " ") for name in names}
        self.quantities = {"mean_rate": "mean rate", "psi": "ψ", "rate_function": "rate function"}
        exits = model.exits(states[:2]) if isinstance(model, Jumping) else None
        size = np.abs(exits.increment).mean() if exits and len(exits.rate) else 0.0
        reach = round_interval(min(2.0, 0.5 / size)) if size else 1.0
        self.span, self.step = (-reach, reach), reach / 100
        escape = float(model.escape_rates(states).mean()) if isinstance(model, Jumping) else 0.0
        sites = int(model.parameters.get("L", 4))
        length = (
            _JUMPS_PER_SITE * sites / escape if escape else _INTERVALS * model.default_dt(reach)
        )
        self._unit = round_interval(length / 4)

    def model(self, settings: dict[str, Any]) -> Any:
        return self._model

    def time_unit(self, model: Any) -> float:
        return self._unit

    def steered_dt(self, model: Any, bias: float) -> float | None:
        return None

    def exact(self, model: Any, biases: tuple[float, ...]) -> xr.Dataset | None:
        def solve() -> xr.Dataset | None:
            try:
                is_jumping = isinstance(model, Jumping)
                table = model.jump_table(_MOST_STATES) if is_jumping else model.step_table()
                return theory.exact(model, s=biases) if len(table.states) <= _MOST_STATES else None
            except (SolverError, InputError):  # as for a chain with no single long-time limit
                return None

        can_list = isinstance(model, Jumping | Stepping)
        return recall(model, ("exact", biases), solve) if can_list else None

    def limit(self, model: Any, low: float, high: float) -> xr.Dataset | None:
        return None


@functools.lru_cache(maxsize=256)
def _exact_ring(model: SSEP, lam: tuple[float, ...]) -> xr.Dataset | None:
    try:
        return theory.exact(model, lam)
    except SolverError:
        return None


@functools.lru_cache(maxsize=64)
def _limit(density: float, low: float, high: float) -> xr.Dataset:
    kink = np.clip(float(theory.mft(0, density)["lam_c"]), low, high)
    return theory.mft(np.union1d(np.linspace(low, high, 41), kink), density)
