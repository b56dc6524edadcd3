"""Runs side by side have the bits that they have alone."""

import numpy as np
import pytest

import ssepld
from ssepld.cloning.bundle import Bundle, bundled
from ssepld.cloning.loop import Cloning
from ssepld.cloning.problem import Problem, Recording
from ssepld.cloning.team import Team
from ssepld.cloning.workers import Workers
from ssepld.guides.fit import automatic_guide

MODELS = {
    "ring": ssepld.SSEP(10),
    "lattice": ssepld.East(9, 0.4),
    "chain": ssepld.MarkovChain([[0, 2, 0.5], [0.3, 0, 1], [3, 0.2, 0]]),
}


@pytest.mark.parametrize("steered", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_company_changes_no_bit(name, steered):
    model = MODELS[name]
    guide = automatic_guide(model, 0.2, 1, lambda: None).guide if steered else None
    recording = Recording({"n": model.observable("occupancy")}, lags=(1, 2), look_back=2)
    how = 12.0, 1.0, "eq", "steered" if steered else model.dynamics_names[0], 7
    problems = [
        Problem(model, 0.2, n, *how, run, guide, recording, stationary=True)
        for run, n in enumerate([40, 1, 5, 40])
    ]
    assert bundled(problems, range(4)) == [[0, 1, 2, 3]]
    list(bundle := Bundle(problems, Workers()))
    together = bundle.finish()
    for problem, record in zip(problems, together, strict=True):
        list(cloning := Cloning(problem, Team(), Workers()))
        np.testing.assert_equal(record, cloning.finish())
    assert together[0]["psi"] != together[3]["psi"]
