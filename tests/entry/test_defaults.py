"""The default time follows the model, and a looser tolerance costs no more than it needs."""

import pytest
from resume_support import Stop

import ssepld
from ssepld.entry.execute import Executor
from ssepld.estimation import settings

SMALL = {"s": 0.1, "n_clones": 5, "n_lines": 0, "seed": 1, "progress": False}


def channel(unit):
    return ssepld.MarkovChain([[0, unit], [3 * unit, 0]])


def test_the_default_time_scales_with_the_rates():
    slow, fast = (ssepld.run(channel(unit), **SMALL) for unit in (1e-3, 1e6))
    assert float(slow.t_obs / fast.t_obs) == pytest.approx(1e9)
    assert 500 < float(fast.t_obs * fast.mean_rate[0]) < 20_000
    assert ssepld.run(ssepld.SSEP(30), **SMALL).t_obs == 10_000


def test_a_checkpoint_with_the_former_default_keeps_it(tmp_path):
    stored = ssepld.run(channel(1), **SMALL, t_obs=10_000, checkpoint=tmp_path / "c")
    assert ssepld.run(channel(1), **SMALL, checkpoint=tmp_path / "c").identical(stored)
    assert ssepld.run(channel(1), **SMALL).t_obs != 10_000


@pytest.mark.slow
def test_a_looser_resume_sets_a_large_stage_aside_and_a_tight_one_takes_it_up(
    tmp_path, monkeypatch
):
    sizes, run = [], Executor.run

    def counted(self, problems, report, deliver):
        def count(index, record):
            deliver(index, record)
            sizes.append((problems[index].n_clones, problems[index].run))
            if sum(n > 1000 for n, _ in sizes) == 3:
                raise Stop

        run(self, problems, report, count)

    def estimate(rtol, **more):
        sizes.clear()
        return ssepld.estimate(ssepld.SSEP(12), 28, rtol, seed=1, threads=1, progress=False, **more)

    monkeypatch.setattr(Executor, "run", counted)
    estimate(0.02)
    fresh = sum(n for n, _ in sizes)
    with pytest.raises(Stop):
        estimate(1e-5, checkpoint=tmp_path / "c")
    large = {each for each in sizes if each[0] > 1000}
    best = estimate(0.02, checkpoint=tmp_path / "c")
    assert best.converged and abs(best.k - 0.29478) < 4 * best.k_err
    assert sum(n for n, _ in sizes) <= fresh
    with pytest.raises(Stop):
        estimate(1e-5, checkpoint=tmp_path / "c")
    assert max(sizes)[0] == max(large)[0] and large.isdisjoint(sizes)


def test_an_experiment_can_vary_the_settings():
    with settings.varied(fewest_pairs=40):
        assert ssepld.estimate(ssepld.SSEP(8), 5, rtol=0.1, seed=1, progress=False).n_runs >= 40
    assert settings.in_force().fewest_pairs == 16
