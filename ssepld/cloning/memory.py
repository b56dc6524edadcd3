"""How much memory a run needs, so that one that cannot fit is refused before it starts."""

from __future__ import annotations

from collections.abc import Sequence

from ssepld.cloning.genealogy import tree_bytes
from ssepld.cloning.limits import available_bytes
from ssepld.cloning.population import row_words
from ssepld.cloning.problem import Problem, count_intervals
from ssepld.errors import InputError
from ssepld.models.base import Model, Observable
from ssepld.models.functions.on_rows import probe_states


def value_bytes(model: Model, observables: Sequence[Observable]) -> int:
    """Give the size of what is kept for one line in one interval."""
    probe = probe_states(model)[:1]
    return 16 + sum(observable.measure(probe).nbytes for observable in observables)


def population_bytes(problem: Problem) -> int:
    """Give the size of the clones and their tree, summed over all ranks."""
    scratch = 11 if problem.selection == "iid" else 8
    words = 2 * row_words(problem) + problem.model.n_words + scratch
    tree = problem.recording.window * tree_bytes(problem.n_clones, problem.selection)
    return 8 * words * problem.n_clones + tree


def record_bytes(problem: Problem) -> int:
    """Give the size of a finished run's record."""
    kept, model = problem.recording, problem.model
    values = kept.n_lines * kept.window + kept.n_living * kept.n_samples
    size = values * value_bytes(model, list(kept.observables.values()))
    if kept.n_paths:
        frame = 8 * model.n_words + model.configurations(probe_states(model)[:1]).nbytes + 24
        size += kept.n_paths * count_intervals(problem.t_obs, kept.frame_dt) * frame
    return size + 8 * problem.n_intervals * (4 + len(kept.lags))


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def require_memory(problems: Sequence[Problem], ranks: int = 1) -> None:
    """Refuse a batch whose largest population, with all the records, does not fit on a rank."""
    largest = max(problems, key=population_bytes)
    sizes = {id(p.recording): p for p in problems}  # the runs of one point share a recording
    each = {key: record_bytes(problem) for key, problem in sizes.items()}
    records = 2 * sum(each[id(problem.recording)] for problem in problems)
    clones, available = population_bytes(largest) // ranks, available_bytes()
    if clones + records > available:
        if clones > records:
            cause, remedy = f"n_clones={largest.n_clones:,}", "Lower it, or use a larger cluster"
        else:
            cause, remedy = "What is recorded", "Lower n_runs or n_lines, or raise dt or frame_dt"
        raise InputError(
            f"{cause} needs {_size(clones + records)} of memory, and "
            f"{_size(available)} is available. {remedy}."
        )
