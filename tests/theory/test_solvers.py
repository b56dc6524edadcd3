"""What all exact solvers do alike: progress, Ctrl-C, partial results, and being asked again."""

import numpy as np
import pytest

from ssepld import SSEP, Diffusion, East, Reactions, driven, exact
from ssepld import progress as bars
from ssepld.errors import InputError, Interrupted, SolverError
from ssepld.theory.methods import METHODS, solver_class
from ssepld.theory.solver import Question


def _spring(x):
    return -x


def _place(x):
    return x


MODELS = {
    "original": lambda: driven(East(6, 0.3), s=0.1),
    "bethe": lambda: SSEP(8),
    "truncation": lambda: Reactions({"0 -> A": 2, "A -> 0": 1}, initial={"A": 2}),
    "riccati": lambda: Diffusion(_spring, 1.0, 0.0, integrand=_place),
    "grid": lambda: Diffusion(_spring, 1.0, 0.0, integrand=_place),
    "diagonalisation": lambda: East(6, 0.3),
    "mps": lambda: East(6, 0.3),
}


@pytest.fixture
def every_report(monkeypatch):
    monkeypatch.setattr(bars, "_REFRESH_SECONDS", 0.0)


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_keeps_the_finished_biases(method, every_report):
    def stop(share):
        if share >= 2 / 3:
            raise KeyboardInterrupt

    model = MODELS[method]()
    with pytest.raises(Interrupted) as stopped:
        exact(model, s=[0.1, 0.2, 0.3], method=method, progress=stop)
    kept, whole = stopped.value.partial, exact(model, s=[0.1, 0.2], method=method, progress=False)
    assert kept.s.values.tolist() == [0.1, 0.2]
    np.testing.assert_allclose(kept.psi, whole.psi, rtol=1e-12)


@pytest.mark.parametrize("method", ["bethe", "diagonalisation", "mps"])
def test_an_error_keeps_the_finished_biases_and_the_solver_goes_on(method):
    model = MODELS[method]()
    with pytest.raises(SolverError) as failed:
        exact(model, s=[0.1, -1e4], method=method, progress=False)
    solver = solver_class(method)(model, Question())
    solver.at(0.3, lambda share: None)
    with pytest.raises(SolverError):
        solver.at(-1e4, lambda share: None)
    again = solver.at(0.1, lambda share: None)
    assert again["psi"] == pytest.approx(failed.value.partial.psi.item(), rel=1e-6)


def test_progress_moves_within_one_bias(every_report):
    shares = []
    exact(East(30, 0.4), s=0.02, progress=shares.append)
    assert shares == sorted(shares)
    assert len({share for share in shares if 0 < share < 0.7}) >= 2
    assert len({share for share in shares if 0.7 < share < 1}) >= 2


def test_a_solver_says_whether_it_gives_profiles():
    assert exact(SSEP(6), s=0.1, observe="occupancy").attrs["method"] == "diagonalisation"
    with pytest.raises(InputError, match="gives no profile"):
        exact(SSEP(6), s=0.1, observe="occupancy", method="bethe")


def test_ctrl_c_within_a_kernel_keeps_them_too(every_report):
    def stop_as_numba_does(share):
        if share >= 0.5:
            raise SystemError from KeyboardInterrupt()

    with pytest.raises(Interrupted):
        exact(SSEP(8), s=[0.1, 0.2], progress=stop_as_numba_does)
