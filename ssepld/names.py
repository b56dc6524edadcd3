"""The names that datasets use. They stand apart from `results` because models must avoid them."""

LONG_NAMES = {
    # Parameters
    "s": "bias s",
    "lam": "scaled bias λ = sL²",
    "L": "number of sites L",
    "N": "number of particles N",
    "density": "density ρ",
    "n_clones": "number of clones",
    "t_obs": "observation time",
    "dt": "cloning interval Δt",
    "step": "step of time within an interval",
    "selection": "selection method",
    # Axes within a point
    "run": "independent run",
    "time": "time t",
    "lag": "lag, in intervals",
    "line": "ancestral line",
    "path": "ancestral trajectory",
    "frame": "time t",
    "site": "site",
    "sample": "living clone",
    "sample_time": "time t",
    # Answers
    "psi": "scaled cumulant generating function ψ",
    "mean_rate": "mean of the observable per unit time, −dψ/ds",
    "variance_rate": "variance of the observable per unit time, d²ψ/ds²",
    "phi": "scaled free energy φ = Lψ",
    "k": "activity k, in hops per site per unit time",
    "susceptibility": "susceptibility 𝒳 = −dk/dλ",
    "psi_floor": "lower bound on ψ at this observation time, from a slow state",
    "run_seed": "seed of the call that made the run",
    "missed_phase": "1 if the guide kept the run from a phase that grows as fast",
    "model_id": "mark of the model",
    "site_name": "name of the species or coordinate",
    "run_id": "mark of the run's random streams",
    "setup_id": "mark of the run's model and parameters",
    "converged": "whether the estimate met its tolerance and passed its checks",
    # The history of a run
    "log_growth": "logarithm of the mean weight in the interval",
    "ess": "effective sample size of the weights",
    "deleted": "fraction of clones deleted",
    "ancestors": "number of distinct ancestors of the final clones",
    "lagged_rate": "observable per unit time, over the ancestors of a later generation",
    "lines_from": "time from which the ancestral lines are recorded",
    "line_slot": "place of the ancestor in its population",
    "line_total": "total of the observable, as carried by the final clone",
    "living_weight": "weight that turns the living sample into p_end",
    "trajectory": "configuration along an ancestral trajectory",
    "trajectory_total": "running total of the observable along an ancestral trajectory",
    # A population shared by MPI ranks
    "rank": "rank",
    "to_rank": "receiving rank",
    "clones_sent": "clones copied from rank to rank",
    "messages_sent": "messages of clones sent",
    "bytes_sent": "bytes of clones sent",
    "bytes_gathered": "bytes of weights and totals received",
    "seconds_dynamics": "seconds in the dynamics",
    "seconds_selection": "seconds in selection and recording",
    "seconds_communication": "seconds in communication, waiting included",
}

#: What results with counters add. Older models may use these names, so they are not reserved.
COUNTER_NAMES = {
    "counter": "counter",
    "other_counter": "counter",
    "counter_rate": "mean of each counter per unit time",
    "counter_covariance": "covariance of two counters per unit time",
    "clone_covariance": "covariance among one run's final clones, which alone is too small",
    "joint_s": "bias on the weighted sum of the counters",
    "joint_rate": "mean of the weighted sum of the counters per unit time",
    "joint_variance": "variance of the weighted sum of the counters per unit time",
}
COUNTER_DIMS = ("counter", "other_counter")

#: The axes of one run's records. Any other dimension, apart from ``run``, is a parameter.
RECORD_DIMS = (
    *("time", "lag", "line", "path", "frame", "site", "sample", "sample_time"),
    *("rank", "to_rank"),
)

#: Only the theory has a ``density``, and a model may have its own ``N`` or ``step``.
_RESERVED = {*LONG_NAMES, "weight"} - {"density", "N", "step"}


def bias_on(counter: str) -> str:
    """Name the coordinate that holds the bias on a counter."""
    return f"s_{counter}"


def is_reserved(name: str) -> bool:
    """Say whether a parameter or an observable of this name would clash with a dataset's own."""
    return name in _RESERVED or name.endswith("_living")
