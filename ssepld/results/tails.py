"""The dataset of a tail, which the estimate and the exact answer share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ssepld.models.base import Floats
from ssepld.models.event import Event
from ssepld.results.description import Record
from ssepld.results.schema import label, provenance, with_model

_NAMES = {
    "above": "value that A is to reach or exceed",
    "below": "value that A is not to exceed",
    "probability": "probability",
    "log10_probability": "decimal logarithm of the probability",
    "log10_bound": "decimal logarithm of an upper bound on the probability",
    "direct": "share of the direct samples that got this far",
    "n_direct": "number of direct samples",
    "n_runs": "independent runs",
    "bias": "bias s of the runs",
    "seconds": "wall-clock seconds taken",
}


def tail_dataset(
    kind: str, event: Event, log_p: Floats, more: Mapping[str, Any], **attrs: Any
) -> xr.Dataset:
    """Label the natural logarithms of the probabilities, and ``more`` that each value has."""
    model, side = event.model, event.side
    columns = {"probability": np.exp(log_p), "log10_probability": log_p / math.log(10), **more}
    columns["model_id"] = np.full(len(log_p), Record.of(model.description).mark)
    data = xr.Dataset(
        {name: ((side,) * np.ndim(values), values) for name, values in columns.items()},
        {side: list(event.values), "t_obs": event.t_obs},
        provenance(kind, model, **attrs),
    )
    return label(with_model(data if event.is_list else data.isel({side: 0}), model), _NAMES)
