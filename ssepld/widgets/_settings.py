"""The values that each named control can take."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ssepld import checks
from ssepld.cloning.problem import SELECTIONS
from ssepld.errors import InputError
from ssepld.models.ssep.description.model import MAX_SITES


def _density(name: str, value: Any) -> float:
    if not 0 < (density := checks.real(name, value)) < 1:
        raise InputError(f"density={density:g} is out of range. Give N/L, between 0 and 1.")
    return density


def _or_none(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    return lambda name, value: None if value is None else check(name, value)


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "lam": checks.real,
    "s": checks.real,
    "L": lambda name, value: checks.integer(name, value, 3, MAX_SITES),
    "density": _density,
    "n_clones": checks.integer,
    "t_obs": _or_none(checks.positive),
    "dt": _or_none(checks.positive),
    "n_runs": checks.integer,
    "selection": lambda name, value: checks.choice(name, value, SELECTIONS),
    "guide": _or_none(lambda name, value: checks.choice(name, value, ["auto"])),
    "seed": lambda name, value: checks.integer(name, value, 0, 2**53),
    "dynamics": _or_none(lambda name, value: checks.choice(name, value, ["steered"])),
    "large_type": checks.flag,
    "step": lambda name, value: checks.integer(name, value, 1, 100),
}


def check(name: str, value: Any, control: Any) -> Any:
    """Return the value as its control holds it, or raise an InputError."""
    if name not in _CHECKS:  # a menu of names
        return checks.choice(name, value, [option for _, option in control.options])
    return _CHECKS[name](name, value)
