"""How the commands print a point of a dataset."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def points(result: Any, *dims: str) -> list[Any]:
    """Split a dataset along its bias, and along those of ``dims`` that it has."""
    split = [result]
    for dim in ("lam", "s", *dims):
        if dim in result.dims:
            split = [each.isel({dim: i}) for each in split for i in range(result.sizes[dim])]
    return split


def heading(point: Any, model: Any) -> str:
    """Name the model, the bias and any seed of one point."""
    parameters = ", ".join(f"{name}={value}" for name, value in model.parameters.items())
    s = float(point.s)
    bias = (
        f"λ={float(point.lam):g} (s={s:.4g})" if "lam" in model.description.scalings else f"s={s:g}"
    )
    seed = f", seed {point.attrs['seed']}" if "seed" in point.attrs else ""
    return f"{model.name}{f' with {parameters}' if parameters else ''} at {bias}{seed}"


def shown(model: Any, *general: str) -> list[str]:
    """Name what to print: ψ, and these quantities in the model's own scale, where it has one."""
    scaled = {scaling.of: name for name, scaling in model.description.scalings.items()}
    return list(dict.fromkeys(["psi", *(scaled.get(name, name) for name in ("psi", *general))]))


def table(texts: Mapping[str, str]) -> str:
    """Give a line for each quantity, with the values aligned."""
    width = max(map(len, texts))
    return "\n".join(f"  {name:<{width}} = {text}".rstrip() for name, text in texts.items())


def exact_text(point: Any, name: str) -> str:
    """Write an exact value, with its error if the solver gives one."""
    from ssepld.results.text import with_error

    value, error = float(point[name]), float(point.get(f"{name}_err", 0))
    if 0 < error < 1e-7:  # `with_error` would need a power of ten around both
        return f"{value:.10g} ± {error:.1e}"
    return with_error(value, error) if error else f"{value:.7g}"
