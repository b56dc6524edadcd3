"""Dynamical large deviations by cloning, for the exclusion process and other Markov processes.

Names are imported when first used, so ``import ssepld`` is quick and loads no plotting or MPI
library.
"""

from __future__ import annotations

import importlib
from typing import Any

from ssepld._version import __version__

_HOMES = {
    "SSEP": "models.ssep",
    "ASEP": "models.lattice.standard.asep",
    "East": "models.lattice.standard.constrained",
    "FA": "models.lattice.standard.constrained",
    "OpenASEP": "models.lattice.standard.open_asep",
    "MarkovChain": "models.chain",
    "DiscreteChain": "models.chain",
    "Reactions": "models.reactions",
    "Simulator": "models.simulator",
    "Diffusion": "models.diffusion",
    "LatticeModel": "models.lattice",
    "square_grid": "models.lattice",
    "check_model": "models.conformance",
    "read_model": "readers",
    "run": "entry.run",
    "sweep": "entry.run",
    "estimate": "entry.estimate",
    "driven": "driving",
    "tail": "entry.tail",
    "scan": "scanning",
    "diagnose": "analysis",
    "exact": "theory",
    "mft": "theory",
    "save": "results.store",
    "load": "results.store",
    "Cluster": "parallel",
    "explore": "widgets",
}
_MODULES = ("analysis", "errors", "plots", "theory", "widgets")

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"ssepld.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ssepld' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"ssepld.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
