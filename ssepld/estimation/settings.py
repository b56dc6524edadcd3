"""The tuning of the search behind ``estimate``. After changing a default, calibrate afresh.

An experiment varies it with ``with varied(fewest_pairs=32): ssepld.estimate(...)``.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from ssepld.guides.settings import FitSettings


@dataclasses.dataclass(frozen=True)
class SearchSettings:
    # 1. The fits

    fit: FitSettings = dataclasses.field(default_factory=FitSettings)
    #: Share of ``max_time`` by which both fits must end, so that most is left for measuring.
    fit_share: float = 0.4
    #: The first fit's best phases, from which the second also starts: the winner and a close one.
    shared_phases: int = 2
    #: Guides are fitted again, with this many times the pilots, if the weights need a stage ...
    refit_effort: int = 4
    #: ... of more than these rough seconds, which is about what that takes.
    refit_seconds: float = 1.0
    #: Softening may add this variance to the log-weights in a relaxation time, ...
    softening_per_tau: float = 0.5
    #: ... and this in an interval. Both need only a few more clones.
    softening_per_interval: float = 0.25
    #: A guide is gentle if ln h gains less than this variance in a relaxation time, ...
    gentle_variance: float = 1.0
    #: ... and changes by less than this in a typical jump. Selection alone can then apply it.
    gentle_gain: float = 0.2

    # 2. The relaxation time, from trial runs

    #: Share of ``max_time`` by which they must end.
    timing_share: float = 0.6
    #: Runs from each start: the fewest that give a usable scatter.
    trial_runs: int = 6
    #: Clones in each. With a guide, so few already follow p_ave roughly.
    trial_clones: int = 8
    #: Intervals in the first batch, and at most in any, which bounds its memory.
    trial_intervals: int = 64
    most_trial_intervals: int = 1 << 18
    #: Relaxation times that a trial must last for its lines to show τ.
    trial_length: float = 16.0
    #: A decay within less than this share of an interval is too quick to time.
    resolved: float = 0.5
    #: A start is forgotten once only this share of its excess in the mean rate remains, ...
    remainder: float = 0.05
    #: ... which takes about this many relaxation times, ...
    taus_to_forget: float = 3.0
    #: ... or once it has fallen behind by this much in ln Z, which leaves it as small a weight.
    deficit: float = 3.0
    #: A real slow mode shows in both fits, so one's τ counts up to this multiple of the other's.
    fits_apart: float = 3.0
    #: A longer interval saves time in Python. It may spread the log-weights by this variance, ...
    interval_variance: float = 0.1
    #: ... take a clone so many seconds, by when Python's share is negligible, ...
    interval_seconds: float = 0.005
    #: ... and be so many times the fit's own, beyond which nothing has been seen of the weights.
    most_lengthening: float = 32.0
    #: Intervals in a relaxation time, if the weights allow no fewer.
    intervals_per_tau: int = 4

    # 3. The stages

    #: The lag in relaxation times. The end transient falls as exp(−lag/τ); the rest is measured.
    lag_in_taus: float = 2.0
    #: The first population is the largest of these whose shortest stage costs at most so many rough
    #: seconds. More clones hide less, so they are given up only when they are dear.
    first_populations: tuple[tuple[int, float], ...] = (
        (256, 0.5),
        (128, 1.0),
        (64, 2.0),
        (32, 6.0),
        (16, 8.0),
        (8, 12.0),
    )
    #: These take the place of the first three, for features that allow a lean start.
    lean_populations: tuple[tuple[int, float], ...] = ((256, 0.03), (128, 0.1), (64, 0.6))
    #: Clones at most. Beyond this, more runs serve as well and need no more memory.
    most_clones: int = 1 << 20
    #: Pairs in a stage's first batch, which show whether it is worth going on with.
    first_pairs: int = 8
    #: With fewer pairs than this, the error bar is itself too uncertain to publish.
    fewest_pairs: int = 16
    #: Pairs from which a stage has an error bar at all, and says more than an older, smaller one.
    telling_pairs: int = 4
    #: A new stage discards the last, so its population must be at least this many times larger.
    least_growth: float = 2.0
    #: And at most this many, since so distant a need is known only roughly.
    most_growth: float = 64.0
    #: Growth of the population when nothing says how much is needed.
    blind_growth: float = 8.0
    #: Growth of a stage's runs in one batch, so that a noisy error cannot order far too many.
    most_batch: float = 4.0
    #: A new population aims at this share of the need, since more runs can make up the rest.
    aim: float = 0.8
    #: An error from few runs overstates the need, so one that is only imprecise aims at this.
    aim_for_precision: float = 0.3
    #: Its small runs may then be this much smaller than usual, which makes the pairs quieter.
    smaller_small_runs: int = 6
    #: Beyond this multiple of the fewest runs, a larger population costs no more and has less bias.
    runs_before_clones: float = 3.0
    #: More runs than the estimated need, so that one more batch usually does.
    run_margin: float = 1.15
    #: The same for a population that is cut down, where a second try would cost a whole stage.
    clone_margin: float = 1.5
    #: Weights that compound over a long interval have heavy tails, which more clones cure very
    #: slowly. So the interval is first divided by this, ...
    finer: int = 4
    #: ... while a lag has fewer intervals than this.
    fine_lag: int = 24
    #: Short of time, the first stage loses clones until so many pairs fit, which may converge, ...
    pairs_by_clones: int = 32
    #: ... and then lag until so many do, which at least gives a rough answer.
    pairs_by_lag: int = 12
    #: A new stage must fit into this share of the time left, since its cost is only a guess.
    affordable: float = 0.9
    #: For a longer lag, this share of it is enough: a short lag is wrong however precise it is.
    affordable_lag: float = 0.3

    # 4. The checks of a stage

    #: Above this chance of two clones merging within a lag, the 1/n law begins to fail.
    most_merging: float = 0.04
    #: The law also needs the growth of a population to be nearly Gaussian. Skewness above this ...
    most_skewness: float = 1.0
    #: ... is a fault once a single event has been worth this many clones.
    largest_excess: float = 10.0
    #: Standard errors at which the population bias counts as a fault. Below them a sign only widens
    #: the error bar. A false alarm costs a stage, and is likelier the more signs there are.
    bias_errors: float = 2.5
    #: The same for the effect of halving the lag, whose false alarm costs a longer one.
    lag_errors: float = 3.0
    #: For a drift, which is looked for in both ψ and the mean rate.
    drift_errors: float = 3.5
    #: For a difference between the guides, in both, and each from only half of the pairs.
    guide_errors: float = 4.0
    #: Share of the target error that a bias may have however significant it is. It is counted too.
    bias_share: float = 1 / 2
    #: The same for a drift or a difference between the guides, whose true size may be larger.
    drift_share: float = 1 / 3
    #: A step whose error is this many targets is quartered, since halving it would not do.
    far_too_coarse: float = 1.8
    #: Clones that run away may only have been given too long a step, until it is this much shorter.
    refinement_if_unstable: int = 8
    #: A large population may be this much more efficient than the one whose time was measured.
    economy_of_scale: float = 10.0
    #: An event may be this many times commoner than once in all the runs, and not have occurred.
    unseen_events: float = 2.0
    #: Least relative error of an answer from the pilots, or from runs that failed a check.
    rough: float = 0.05
    #: The same for a variance or an observable, which a missed slow mode changes far more.
    rough_average: float = 0.5
    #: An observable that still shows its start at this multiple of the first lag is given up.
    longest_wait: float = 64.0
    #: Starts from states in which an observable is unlike the leading phase's: one for each side.
    unlike_starts: int = 2

    # 5. Other phases

    #: Standard errors beyond which a difference between phases, or from a bound, is not noise.
    significant: float = 4.0
    #: Two phases are nearly tied if changing s by this share would put the other ahead. So close to
    #: a transition a finite system is a mixture of both, in proportions that no run can sample.
    near_tie: float = 0.05
    #: The pilots of a fit were few, and their guide unfinished. They are believed only if they lie
    #: behind by this share of ψ as well.
    pilots_margin: float = 0.1
    #: Clones in the runs of a phase that is in doubt: enough for ψ, which is all that they decide.
    phase_clones: int = 32
    #: Rough seconds of its first trial. A slow one gets a second, four times as long.
    phase_seconds: float = 1.5
    most_phase_trials: int = 2
    #: If the lead changes this often, the comparison itself is unsound.
    most_leaders: int = 4

    # 6. Between two finished searches

    #: They are of one smooth stretch if their variances and their lags are within this factor, ...
    smooth_ratio: float = 3.0
    #: ... and the mean rate changes by at most this share more than the larger variance explains.
    smooth_excess: float = 0.1
    #: Clones at least, in a first stage sized by theirs, so that its small runs still select.
    fewest_inherited: int = 32


_in_force: ContextVar[SearchSettings] = ContextVar("settings")


def in_force() -> SearchSettings:
    return _in_force.get(SearchSettings())


@contextlib.contextmanager
def varied(**changes: Any) -> Iterator[None]:
    """Make the calls of ``estimate`` within a block use other settings."""
    token = _in_force.set(dataclasses.replace(in_force(), **changes))
    try:
        yield
    finally:
        _in_force.reset(token)
