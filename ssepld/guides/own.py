"""A user's own guide: a function that gives ln h for one configuration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ssepld.models.base import Guide, Model
from ssepld.models.functions.older import hash_of_values
from ssepld.models.functions.on_rows import OnRows, function_name, probe_states


def as_guide(model: Model, log_h: Callable[..., Any]) -> Guide:
    """Wrap a user's ln h. It runs for every clone in every interval, so it is compiled."""
    on_rows = OnRows("guide", model, log_h, fast=True)
    label = f"{function_name(log_h)} ({hash_of_values(on_rows, probe_states(model))})"
    return Guide(label, on_rows)
