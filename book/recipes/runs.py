"""Make single runs, several at once, and keep each as soon as it has finished."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import xarray as xr

import ssepld
from recipes import ledger
from recipes.plan import Job, Point, Target

# The seed fixes an estimate only if the clock never cuts its search short.
_AMPLE_TIME = 10**6
_OBSERVED = {"observe": ["hops", "rho1"], "n_lines": 64}


def run_file(folder: Path, job: Job) -> Path:
    point, seed = job
    return folder / ("_".join(f"{k}={v}" for k, v in vars(point).items()) + f"_seed={seed}.nc")


def make_run(
    job: Job, recording: Mapping[str, Any], progress: bool | Callable[[float], None] = False
) -> xr.Dataset:
    """Make one run or estimate on the calling thread."""
    point, seed = job
    options: dict[str, Any] = vars(point) | {"seed": seed, "threads": 1, "progress": progress}
    model = ssepld.SSEP(options.pop("L"))
    if isinstance(point, Target):
        return ssepld.estimate(model, max_time=_AMPLE_TIME, **options)
    usual = _OBSERVED if point.is_observed else {"n_lines": 0}
    return ssepld.run(model, **options, **(recording or usual))


def make_missing(
    jobs: Sequence[Job],
    whole: Mapping[Job, Mapping[str, Any]],
    output: Path,
    folder: Path,
    threads: int,
) -> None:
    """Make the ``jobs`` that the ledger lacks, and the ``whole`` runs that the folder lacks.

    ``whole`` says what each is to record. Stopping loses only the runs in hand.
    """
    stopping, keeping = threading.Event(), threading.Lock()

    def carry_on(fraction: float) -> None:
        if stopping.is_set():
            raise CancelledError

    def make(job: Job) -> str:
        start = time.thread_time()
        result = make_run(job, whole.get(job, {}), carry_on)
        seconds = time.thread_time() - start
        with keeping:
            if job in whole:
                ssepld.save(result, run_file(folder, job))
            if job in jobs and not ledger.has(output, job):
                ledger.add(output, job, ledger.numbers_of(job[0], result), seconds)
        return f"{run_file(folder, job).stem}: {seconds:.1f} s"

    missing = [job for job in whole if not run_file(folder, job).exists()]
    missing += [job for job in jobs if job not in missing and not ledger.has(output, job)]
    pool = ThreadPoolExecutor(threads)
    try:
        for count, finished in enumerate(as_completed([pool.submit(make, j) for j in missing]), 1):
            print(f"[{count}/{len(missing)}] {finished.result()}", flush=True)
    finally:
        stopping.set()
        pool.shutdown(cancel_futures=True)


def load_repeats(folder: Path, point: Point, n_runs: int) -> xr.Dataset:
    return ssepld.load([run_file(folder, (point, seed)) for seed in range(1, n_runs + 1)])
