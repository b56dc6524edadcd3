"""`estimate` on the published values of tests/reference/other_models.csv. About 7 minutes."""

import math

import harness
import model_zoo as zoo
import pandas as pd

import ssepld

RTOL, MAX_TIME = 0.02, 60


def trial(model, s, truth, **labels):
    """``truth`` has a value and its accuracy for each name. Scores allow for that accuracy."""
    best, row = harness.score(model, s, {}, RTOL, MAX_TIME, seed=1)
    for name, (value, within) in truth.items():
        off, error = float(best[name]) - value, float(best[f"{name}_err"])
        if not math.isnan(value):
            row[name] = {"found": value + off, "error": error, "truth": value}
            row[name]["z"] = round(math.copysign(max(0, abs(off) - within), off) / error, 2)
    print(labels | row, flush=True)
    return labels | row


if __name__ == "__main__":
    rows = [
        trial(
            zoo.of_reference_row(row),
            row.s,
            {"psi": (row.psi, row.psi_within), "mean_rate": (row.mean_rate, row.rate_within)},
            name=f"{row.model}, {row.parameters}",
            near_transition=row.near_transition == "yes",
        )
        for row in pd.read_csv(harness.HERE.parent / "reference" / "other_models.csv").itertuples()
    ]
    plain = trial(zoo.facilitated(100, 0.2), 0.1, {"psi": (-0.087330, 3e-6)})
    limit = math.asinh(math.expm1(1) ** 0.5) ** 2 / 51  # for large L, so allow 2%
    open_ssep = trial(ssepld.OpenASEP(50, 1, 1), -1, {"psi": (limit, 0.02 * limit)})
    figures = {"rtol": RTOL, "max_time": MAX_TIME, "rows": rows}
    harness.store("reference_rows", figures | {"plain_fa": plain, "open_ssep": open_ssep})
