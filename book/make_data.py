"""Make whatever is missing from the stored data of Part 2, in book/data/paper.

Each finished run is kept at once. After an interruption, the same command carries on from there.
To make something again, delete its file, or its line of runs.csv or estimates.csv.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from recipes import plan, runs
from recipes.summaries import SUMMARIES

import ssepld
from ssepld.cloning.batch import usable_cores

DATA = Path(__file__).resolve().parent / "data"


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--runs", type=Path, default=DATA / "runs", help="folder for the runs that are kept whole")
    add("--output", type=Path, default=DATA / "paper", help="folder for what the pages read")
    add("--threads", type=int, default=usable_cores(), help="runs to make at once")
    arguments = parser.parse_args()
    if arguments.threads < 1:
        parser.error("--threads must be at least 1.")
    return arguments


def main() -> None:
    arguments = _arguments()
    folder, output, jobs = arguments.runs, arguments.output, plan.schedule()
    for each in (folder, output):
        each.mkdir(parents=True, exist_ok=True)
    for name, summary in SUMMARIES.items():
        if not (path := output / f"{name}.nc").exists():
            shared = [job for job in jobs if job in summary.jobs]
            runs.make_missing(shared, summary.jobs, output, folder, arguments.threads)
            ssepld.save(summary.make(folder), path)
    runs.make_missing(jobs, {}, output, folder, arguments.threads)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        raise SystemExit("Stopped. The finished runs are kept: repeat the command.") from None
