"""The guide from a matrix product state changes no answer, however poor it is."""

import pickle

import numpy as np
import pytest

from ssepld import East, OpenASEP, analysis, exact, plots, run
from ssepld.errors import InputError
from ssepld.theory import exact_guide

QUIET = {"seed": 1, "threads": 1, "progress": False}


def test_it_is_the_listed_guide():
    model = OpenASEP(8, q=0.3, alpha=0.4)
    states = model.jump_table().states
    logs = [exact_guide(model, s=-1, method=x).log_h(states) for x in ("mps", "diagonalisation")]
    assert np.ptp(logs[0] - logs[1]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [None, "steered"])
@pytest.mark.parametrize("made_for", [(0.4, 0.1), (0.5, 0.0)])
def test_finite_time_answers_stay_exact(dynamics, made_for):
    model, guide = East(8, 0.4), exact_guide(East(8, made_for[0]), s=made_for[1], method="mps")
    options = {"n_clones": 400, "t_obs": 6, "n_runs": 12, "dynamics": dynamics}
    found = analysis.summary(run(model, s=0.1, guide=guide, **options, **QUIET))
    truth = exact(model, s=0.1, t_obs=6)
    for name in ("psi", "mean_rate"):
        assert abs(found[name] - truth[name]) < 4 * found[f"{name}_err"]


@pytest.mark.slow
def test_a_pickled_guide_resumes_a_checkpoint_with_the_same_bits(tmp_path):
    model = East(8, 0.4)
    options = {"s": 0.1, "n_clones": 200, "t_obs": 400, "dt": 1, "dynamics": "steered"}
    guide = exact_guide(model, s=0.1, method="mps")
    whole = run(model, guide=guide, **options, **QUIET)

    def stop(fraction):
        if fraction > 0.1:
            raise KeyboardInterrupt

    options["checkpoint"] = tmp_path / "run.ckpt"
    with pytest.raises(KeyboardInterrupt):
        run(model, guide=pickle.loads(pickle.dumps(guide)), **options, **QUIET | {"progress": stop})
    resumed = run(model, guide=exact_guide(model, s=0.1, method="mps"), **options, **QUIET)
    assert (resumed.psi == whole.psi).all()
    with pytest.raises(InputError, match="Call exact_guide with the model that you run"):
        run(East(9, 0.4), guide=guide, **options | {"checkpoint": None}, **QUIET)


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::ssepld.errors.CollapseWarning")
def test_a_long_east_ring_is_steered_through_its_inactive_phase():
    model = East(100, 0.5)
    options = {"n_clones": 20, "t_obs": 4000, "n_runs": 4, "frame_dt": 10, "dynamics": "steered"}
    result = run(model, s=0.005, guide=exact_guide(model, s=0.005), **options, **QUIET)
    # Only the last selection, which takes h off again, may leave few clones.
    assert result.ess.isel(time=slice(1, -1)).min() > 10
    found, truth = analysis.plateau(result, burn_in=800), exact(model, s=0.005, progress=False)
    assert abs(found.psi - truth.psi) < 1e-5
    assert abs(found.mean_rate - truth.mean_rate) < 4 * found.mean_rate_err < 0.6
    assert 0.01 < np.mean(plots.kymograph(result).data["occupancy"]) < 0.15
