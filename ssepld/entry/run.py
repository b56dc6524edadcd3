"""``run`` and ``sweep``: the cloning algorithm, at parameters that the user chooses."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr
from numpy.typing import ArrayLike

from ssepld import checks
from ssepld.entry.execute import Executor
from ssepld.entry.grid import run_grid
from ssepld.entry.request import read_grid, read_request
from ssepld.errors import InputError
from ssepld.models.base import Model, require_model
from ssepld.models.ssep import SSEP

if TYPE_CHECKING:
    from ssepld.parallel import Cluster


@checks.known_keywords
def run(
    model: Model,
    lam: ArrayLike | None = None,
    *,
    s: ArrayLike | Mapping[str, ArrayLike] | None = None,
    n_clones: float = 10_000,
    t_obs: float | None = None,
    dt: float | None = None,
    n_runs: int = 1,
    seed: int | str | None = None,
    selection: str = "eq",
    dynamics: str | None = None,
    guide: Any = None,
    observe: Any = None,
    n_lines: int | None = None,
    frame_dt: float | None = None,
    n_paths: int = 1,
    threads: int | None = None,
    cluster: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 30,
    progress: bool | Callable[[float], None] = True,
) -> xr.Dataset:
    """Run the cloning algorithm for a time ``t_obs``, with a constant population.

    Each run estimates ψ = ln⟨exp(−sA)⟩/t and the biased mean ⟨A⟩_s/t at t = ``t_obs``. Both are
    exact as ``n_clones`` → ∞, and biased before that in a way that the scatter between runs does
    not show. Check a result with :func:`diagnose`, or let :func:`estimate` choose the parameters.

    Parameters
    ----------
    model
        The process, such as ``SSEP(L=50)``.
    lam, s
        The bias. Give exactly one; ``lam`` = s·L² is for the SSEP. A sequence becomes a dimension.
        A dictionary such as ``s={"current": 0.1, "activity": [0, 1]}`` biases counters jointly.
    n_clones
        Size of the population.
    t_obs
        Length of the trajectories. If ``dt`` does not divide it, the last interval is shorter. The
        default follows the model's own time scale, at a few thousand jumps of each site. For the
        SSEP it is 10,000.
    dt
        Time between selections. The default suits the bias and the guide.
    n_runs
        Number of independent runs. Take error bars from their scatter.
    seed
        A whole number from 0. The same seed gives the same bits on any number of threads or ranks.
        The default draws one, which the dataset records.
    selection
        ``"eq"`` for equally spaced points on the line of weights, ``"iid"`` for independent ones.
    dynamics
        How clones move; every choice is exact. ``"steered"`` changes the rates by the automatic
        guide, so that far fewer clones are needed. ``"bkl"`` is rejection-free. The default is the
        fastest plain one: ``"vector"`` for the SSEP, and ``"table"`` for most lattice models.
    guide
        ``"auto"``, or a function that gives ln h for one configuration. A guide changes how fast
        the results converge, and not what they converge to. It acts on selection. The default is
        none, or with steered dynamics the automatic one. One from ``theory.exact_guide`` also
        steers, in place of the automatic one.
    observe
        What to record along ancestral lines and among the living clones: a name, a function of one
        configuration, a list of these, or a dict that names them. The SSEP has ``"hops"``,
        ``"weight"``, ``"escape_rate"``, ``"occupancy"``, and ``"rho1"``, ``"rho2"``, ... for
        the squared Fourier modes. It never changes a seeded result.
    n_lines
        Final clones to follow back. The default is up to 1,000 with ``observe``, and otherwise 64,
        for the diagnosis. 0 records no genealogy.
    frame_dt
        Record whole ancestral trajectories, with this time between frames. It may be below ``dt``.
    n_paths
        Number of such trajectories in each run.
    threads
        Threads in each process. The default is every core that the CPU quota allows, or one on
        each engine.
    cluster
        A :class:`Cluster` to run on.
    checkpoint
        A file to keep the work in. The same call then resumes from it.
    checkpoint_every
        Seconds between checkpoints.
    progress
        Whether to show a bar, or a function that is given the fraction done and cancels by raising.

    Returns
    -------
    xarray.Dataset
        ``psi`` and ``mean_rate`` over the dimension ``run``, with ``phi`` and ``k`` for the SSEP,
        the health of each interval, and the records. With a dictionary for ``s``, or a model that
        was given ``counters``, also ``counter_rate`` and, from eight runs, ``counter_covariance``.

    Examples
    --------
    >>> result = run(SSEP(L=12), lam=28, n_clones=2000, t_obs=100, n_runs=4, seed=1)
    >>> round(float(result.k.mean()), 1)
    0.3
    """
    single = {"n_clones": n_clones, "t_obs": t_obs, "dt": dt, "selection": selection}
    for name, value in single.items():
        if checks.is_sequence(value):
            raise InputError(f"{name} is a sequence. Give one value, or use ssepld.sweep.")
    grid = read_grid([require_model(model)], None, lam, s, n_clones, t_obs, dt, selection)
    executor = Executor(threads, cluster, checkpoint, checkpoint_every)
    request = read_request(
        grid, executor, n_runs, seed, dynamics, guide, observe, n_lines, frame_dt, n_paths
    )
    return run_grid(request, progress)


@checks.known_keywords
def sweep(
    model: Model | Callable[[int], Model] = SSEP,
    lam: ArrayLike | None = None,
    *,
    L: ArrayLike | None = None,
    s: ArrayLike | Mapping[str, ArrayLike] | None = None,
    n_clones: ArrayLike = 10_000,
    t_obs: ArrayLike | None = None,
    dt: ArrayLike | None = None,
    n_runs: int = 1,
    seed: int | str | None = None,
    selection: str | Sequence[str] = "eq",
    dynamics: str | None = None,
    guide: Any = None,
    observe: Any = None,
    n_lines: int | None = None,
    frame_dt: float | None = None,
    n_paths: int = 1,
    threads: int | None = None,
    cluster: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 30,
    progress: bool | Callable[[float], None] = True,
) -> xr.Dataset:
    """Call :func:`run` over a grid of parameters.

    Each of ``L``, the bias, ``n_clones``, ``t_obs``, ``dt`` and ``selection`` that is a sequence
    becomes a dimension. Every point has random streams of its own, and the same estimates as
    ``run`` gives for it with the same seed.

    Parameters
    ----------
    model
        A model, or a function from ``L`` to a model. The default is the half-filled SSEP. An SSEP
        given together with ``L`` keeps its density.
    lam
        The bias, unless ``s`` is given.
    L
        The sizes.
    s, n_clones, t_obs, dt, selection
        As in :func:`run`, but each may be a sequence.
    observe, n_lines, frame_dt, n_paths
        As in :func:`run`. To keep a large grid small, no genealogy is recorded unless one of the
        first three asks for it.
    n_runs, seed, dynamics, guide, threads, cluster, checkpoint, checkpoint_every, progress
        As in :func:`run`.

    Examples
    --------
    >>> grid = sweep(L=[8, 12], lam=[0, 10, 20], n_clones=100, t_obs=50, seed=1)
    >>> grid.k.dims
    ('L', 'lam', 'run')
    """
    if observe is None and n_lines is None and frame_dt is None:
        n_lines = 0
    grid = read_grid(sized_models(model, L), L, lam, s, n_clones, t_obs, dt, selection)
    executor = Executor(threads, cluster, checkpoint, checkpoint_every)
    request = read_request(
        grid, executor, n_runs, seed, dynamics, guide, observe, n_lines, frame_dt, n_paths
    )
    return run_grid(request, progress)


def sized_models(model: Model | Callable[[int], Model], L: ArrayLike | None) -> list[Model]:
    """Give the model at each size of a sweep."""
    if L is None:
        if callable(model):
            raise InputError("L is missing. Give the sizes, or a model such as SSEP(L=50).")
        return [require_model(model)]
    sizes = checks.each("L", L, checks.integer)
    if isinstance(model, SSEP):
        return [SSEP(size, size * model.N // model.L) for size in sizes]
    if not callable(model):
        raise InputError("L cannot resize this model. Give a function of L in its place.")
    return [require_model(model(size)) for size in sizes]
