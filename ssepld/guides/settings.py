"""The tuning of the fit. Each value changes how good a guide is, and none changes an answer.

What differs between families of guides is in `ssepld.models.steerable.FeatureSettings`.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FitSettings:
    # The budget of a start

    #: Rounds at most. A fit that has not settled by then gains little from more.
    most_rounds: int = 32
    #: Rounds for a start that lies far behind the best and is not catching up.
    rounds_if_behind: int = 16
    #: "Far behind" is this many errors of ψ, since errors from four rounds are rough.
    behind_errors: float = 10.0
    #: Rounds when time is short: enough to average, and to see a trend.
    rounds_if_hurried: int = 12
    #: Steps that may be taken back before a start is given up.
    most_divergences: int = 4
    #: Pilots that still move after this many rounds relax slowly, so their rounds are lengthened.
    lengthen_after: int = 16
    #: The most by which they are, which bounds the cost of a start.
    most_lengthening: int = 16
    #: Further starts from states that none has reached. Each finds the best of what is left.
    further_starts: int = 3
    #: With so few states, each a feature, the first start is trained alone. It is often enough, ...
    few_states: int = 32
    #: ... which shows when E is nowhere above its ψ by more than this share.
    flat_share: float = 0.01
    #: States that one fit hands to another: one for each pilot.
    lent_states: int = 256

    # One round

    #: Rough seconds of its cloning, which set the number of pilots.
    round_seconds: float = 0.04
    #: Pilots at most. More would not be surveyed.
    most_pilots: int = 256
    #: Times at which the pilots are sampled, which together span about one relaxation time.
    snapshots: int = 8
    #: Intervals at most, since each costs some Python.
    most_intervals: int = 128
    #: States in one survey: a few for each coefficient that is solved for.
    surveyed: int = 1024
    #: Variance of the log-weights in one interval. Selection then deletes about a fifth.
    weight_variance: float = 0.25
    #: The interval follows that variance with this power: between the laws for short and long ones.
    interval_power: float = 0.7
    #: The most by which the interval grows, and shrinks, from one round to the next.
    interval_growth: float = 4.0
    interval_shrinking: float = 0.1
    #: Seconds of one clone in one interval of a long run, so that Ctrl-C is answered.
    interval_seconds: float = 0.05

    # Perturbed states: pilots that were moved on by a few jumps, chosen without regard to rates

    #: Their share of a survey's weight: enough to set a coefficient that no pilot sets.
    perturbed_weight: float = 0.02
    #: The chance that each of their jumps is the last, so that most stay close to a pilot.
    perturbed_stop: float = 0.4
    #: Their jumps at most.
    perturbed_jumps: int = 8
    #: Their number at most, for each feature. More would only repeat each other.
    perturbed_per_feature: int = 16

    # A quiet phase allows long intervals. A clone that leaves it may be as busy as any other for
    # the rest of one.

    #: The work is reckoned with this share of the deleted clones doing so.
    leaving_share: float = 0.3
    #: Jumps of such a clone in one interval, which is about a tenth of a second.
    leaving_jumps: float = 1e5
    #: The same if the features are complete, when the guide soon learns to lead it back.
    leaving_jumps_complete: float = 3e6
    #: A round ends early if such clones take over: the escape rate has grown by this factor ...
    takeover_factor: float = 10.0
    #: ... and an interval would hold this many jumps.
    takeover_jumps: float = 1000.0

    # One step

    #: Coefficients solved for at once. The work grows as the cube of this.
    most_solved: int = 512
    #: Damps combinations of features that relax this much more slowly than each of them alone.
    #: Those that never change, such as a conserved number, would make the matrix singular.
    ridge: float = 1e-4
    #: About the most that one coefficient moves, however little its feature was sampled.
    longest_step: float = 2.0
    #: Inverse iterations for the slowest mode. Each multiplies its lead over the next.
    inverse_iterations: int = 3
    #: The most by which a step may spread ln h. Beyond it the pilots cannot follow within a round.
    trust_radius: float = 1.0
    #: Growth of the variance of E that marks a step as too long.
    overshoot: float = 3.0
    #: Such a step is divided by this, and tried so many times in all.
    backtracking: float = 3.0
    step_trials: int = 4
    #: Growth of that variance that marks a whole round as diverged.
    diverged: float = 100.0
    #: A guide that stops every jump makes E look perfectly even. Jumps then fall to this share.
    stalled: float = 1e-4

    # Having settled

    #: A step is calm if it spreads ln h by less than this, which is about its own noise ...
    calm_spread: float = 0.35
    #: ... and the logarithm of the escape rates by less than this.
    calm_rates: float = 0.15
    #: Rounds that are averaged into the guide. The two before them show whether it still moves.
    averaged: int = 4
    #: It moves if it has changed by this many errors, which are rough, ...
    moving_errors: float = 6.0
    #: ... and by this share, below which a drift does not matter to a guide.
    moving_share: float = 1e-3

    # Having joined another start, which makes this one needless

    #: Rounds before that is judged. By then a first guide has been all but replaced.
    rounds_to_join: int = 3
    #: The two may differ in their features' means by this multiple of the change in one round, ...
    joined_noise: float = 1.5
    #: ... plus this share of those means, by which unfinished guides of one phase differ, ...
    joined_least: float = 0.03
    #: ... and by no more than this share, since a large change may be no noise.
    joined_most: float = 0.35

    # The finished guide

    #: Variance that guided selection alone may add to the log-weights in one interval.
    guided_variance: float = 1.2
    #: The most that softening may change the logarithm of a typical rate.
    softest_jump: float = 0.5
    #: Two starts have found one phase if their answers agree within this many errors, ...
    same_errors: float = 3.0
    #: ... plus this share of ψ, which a good guide gives very precisely, ...
    same_psi: float = 1e-4
    #: ... and this share of the mean rate, which it does not.
    same_rate: float = 0.03
    #: Mean rates that differ by this share are two phases, however large their errors.
    other_rate: float = 0.25
