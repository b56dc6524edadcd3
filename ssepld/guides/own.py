"""A user's own guide: a function that gives ln h for one configuration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ssepld.models.base import Guide, Model
from ssepld.models.functions.on_rows import OnRows, fingerprint, function_name


def as_guide(model: Model, log_h: Callable[..., Any]) -> Guide:
    """Wrap a user's ln h. It runs for every clone in every interval, so it is compiled."""
    on_rows = OnRows("guide", model, log_h)
    label = f"{function_name(log_h)} ({fingerprint(model, on_rows)})"
    on_rows.compile()
    return Guide(label, on_rows)
