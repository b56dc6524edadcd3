"""Helpers shared by the tests."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats


def reference(name):
    """Read a table of exact values from tests/reference."""
    return pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")


def reference_row(name, **keys):
    table = reference(name)
    for column, value in keys.items():
        table = table[table[column] == value]
    assert len(table) == 1, keys
    return table.iloc[0]


def mean_and_error(samples):
    samples = np.asarray(samples, float)
    return samples.mean(), samples.std(ddof=1) / np.sqrt(samples.size)


def assert_agrees(samples, exact, resolution):
    """Check that a mean lies within four standard errors of `exact`, and that the test has teeth.

    `resolution` bounds the relative standard error, so that noise cannot excuse a bias.
    """
    mean, error = mean_and_error(samples)
    assert error <= resolution * abs(exact), f"too noisy to tell: {mean} ± {error}"
    assert abs(mean - exact) <= 4 * error, f"{mean} ± {error} against {exact}"


def p_value(by_run, exact):
    """A χ² test whose covariance is measured from independent runs (Hotelling's T²)."""
    deviations = (by_run - exact)[:, :-1]  # the last bin follows from the others
    n, bins = deviations.shape
    mean = deviations.mean(axis=0)
    chi2 = n * mean @ np.linalg.solve(np.cov(deviations.T), mean)
    return stats.f.sf(chi2 * (n - bins) / (bins * (n - 1)), bins, n - bins)


def require(available, what):
    """Skip a test whose tool is missing, except in CI, where that is a failure."""
    if available:
        return
    if os.environ.get("CI"):
        pytest.fail(f"{what} is missing")
    pytest.skip(f"{what} is missing")


def one_in(stride, cases):
    """Mark every so many of some long cases as slow, and leave the others to the full tests."""
    marks = [pytest.mark.slow] + [pytest.mark.full] * (stride - 1)
    return [pytest.param(case, marks=marks[i % stride]) for i, case in enumerate(cases)]
