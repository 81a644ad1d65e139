"""The level of the test of the whole curve, and the coverage of the median times, where the treatment has no effect.

The families are those of survival.py. The treatment is still confounded, and still bears on the censoring.
"""

from __future__ import annotations

import numpy as np

from benchmarks.effects.survival import fit, run, with_means
from benchmarks.helpers.runner import Records, show
from benchmarks.helpers.survival_designs import SURVIVAL, TUNING_SURVIVAL, survival_study, true_median


def work(family: str, rows: int, seed: int) -> Records:
    """Return one draw's decisions at the 5% level, and the share of its arms whose median's limits hold the truth."""
    result = fit(survival_study(family, rows, seed, has_effect=False), seed)
    if result is None:
        return []
    truth = true_median(family, arm=0)
    medians = result.median_times()
    is_covered = (medians["ci_low"] <= truth) & (truth <= medians["ci_high"])
    if np.isinf(truth):
        is_covered = np.isinf(medians["ci_high"])
    record = {
        "whole curve rejects": float(result.equality_p_value < 0.05),
        "horizon rejects": float(result.risk_difference.p_value < 0.05),
        "unadjusted rejects": float(result.unadjusted.p_value < 0.05),
        "median covered": float(is_covered.mean()),
        "median reached": float(np.isfinite(truth)),
    }
    return [record]


def main() -> None:
    records = run(__doc__, "survival_null", work, SURVIVAL, TUNING_SURVIVAL)
    shares = records.drop(columns="seed").groupby(["rows", "family"], sort=False).mean()
    show(f"Shares of {len(records)} draws", with_means(shares))


if __name__ == "__main__":
    main()
