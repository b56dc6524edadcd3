"""The tuning of ``tail``. None of it changes what the runs converge to."""

# Trials, which choose the biases and the guides and never enter an answer that has converged

#: Clones in a trial run.
TRIAL_CLONES = 256
#: Runs that find where a bias leads, and that compare two courses by their scatter.
SCOUTING_RUNS, RACING_RUNS = 4, 8
#: Runs without bias. They see down to a chance of about 10⁻³.
DIRECT_RUNS = 16
#: A level that so large a share of them reach needs no bias.
DIRECT_SHARE = 0.02
#: Nor does one that so many of their clones reach, if a few steps find no bias that aims at it.
DIRECT_HITS, FEW_STEPS = 2, 4
#: Trials whose ln Z scatters by more than this do not even tell where the bias leads.
UNSURE_SCATTER = 0.7
#: If the best course is still so unsure, it is tried with this population, ...
LARGE_TRIAL_CLONES = 2048
#: ... and beyond this scatter no population within reach would do.
HOPELESS_SCATTER = 1.5
#: A guide that was carried from another bias no longer suits if `Sample.evenness` is below this.
UNSUITED = 0.15

# The ladder of biases

#: `Sample.aim` is about 0.8·exp(−z²/2) for a level z widths from the mean of a Gaussian. A new bias
#: should reach the first of these, and an old one is used again if it reaches the second.
GOOD_AIM, FAIR_AIM = 0.35, 0.15
#: Below this the level lies in a gap between two kinds of trajectory.
POOR_AIM = 0.03
#: A step may favour the highest total that was seen over the mean by e to this power.
STRIDE = 8.0
#: While the width of the totals grows by less than this factor, a step may add this share to θ.
STEADY_WIDTH, STEADY_STEP = 1.5, 0.7
#: A step moves the mean by at least so many widths, since the level is a median and not a mean.
SHORTEST_STEP = 0.3
#: Steps towards one level, and those that may be spent between a bias too weak and one too strong.
MOST_STEPS, MOST_NARROWINGS = 60, 12
#: After so many of the latter a fair aim will do.
FUSSY_NARROWINGS = 2
#: Two biases are as good as one if their difference times that of their totals is below this.
CLOSE = 0.05
#: A step has stalled if the highest total covers less than this share of its way to the level.
HEADWAY = 0.01
#: Such steps before a guide is tried, and before the level is given up. While all totals are equal
#: a jump may yet appear, however rare, so the second limit is then the third.
STALLED_STEPS, FUTILE_STEPS, BLIND_STEPS = 2, 4, 10

# Courses

#: Intervals of a guided run at least, so that its guide can change with the time that is left.
FEWEST_INTERVALS = 32
#: An interval is too long if a typical run's effective population falls to this share somewhere.
UNEVEN = 0.4
#: It is then divided by this, at most so many times.
SHORTENING, MOST_SHORTENINGS = 3, 3
#: Each time must make the weights more even by this factor.
MORE_EVEN = 1.2
#: A guide is fitted anew if the nearest one is for a bias that differs by more than this factor.
REFIT = 1.25
#: Where ψ is infinite there is no fit. These shares of the bias are tried in turn.
WEAKER_FITS = (1.0, 0.7, 0.4, 0.2, 0.1, 0.03)
#: Phases of a fit whose guides are tried. The best at long times need not be so at this one.
PHASES = 3
#: The power of h in a softened guide, which forbids less of what its fit never saw.
SOFTENED = 0.8
#: If no course does well, the power of a guide and its fading are tuned in so many trials, ...
TUNING_TRIALS = 24
#: ... each of so many runs, since they are judged by their weights and not by their scatter.
TUNING_RUNS = 2
#: The first changes to ln(power) and to asinh(rate·t_obs), and the largest.
TUNING_STEPS, TUNING_REACH = (-0.3, 0.8), (1.5, 3.0)
#: Variance of a trial's estimate that no guide removes, since few clones end near the level.
BASE_VARIANCE = 0.05
#: The second best course shares the runs that count, as a check, unless it is this much dearer.
SECOND_COURSE = 5.0
#: Share of ``max_time`` after which fits are cut short.
FIT_SHARE = 0.5

# The runs that count

#: With so many, two standard errors cover the truth 94 times in 100.
FEWEST_RUNS = 24
#: The population is chosen for this relative scatter of the runs, and grows if that exceeds the
#: second. Beyond it the scatter is itself too uncertain.
WANTED_SCATTER, MOST_SCATTER = 0.25, 0.5
#: The first population is at most this, since trials may overrate what is needed.
FIRST_CLONES = 4096
#: A population grows by this factor, at most so many times.
GROWTH, MOST_GROWTHS = 4, 3
#: Runs are planned for a variance this much below the tolerance, so that most plans suffice.
MARGIN = 1.3
#: Clones over all the runs at one bias, beyond which more time is no remedy worth naming.
MOST_CLONES = 1e9
#: Runs have collapsed if single clones seem to carry this share of Z.
COLLAPSED = 0.15
#: Two estimates disagree if they differ by so many errors. Every level is a chance to.
DISAGREEING = 4.0
#: An unbiased estimate exceeds the truth by this factor with a chance of at most its inverse.
REFUTING = 1e4
#: A trial with at most this error refutes by less: if it is higher by this factor and these errors.
SHARP_ERROR, SHARP_FACTOR, SHARP_ERRORS = 0.2, 2.0, 6.0
#: Steps of time are shortened until their error is within this share of the tolerance ...
STEP_SHARE = 0.2
#: ... or they have been divided by this.
MOST_REFINEMENT = 64
