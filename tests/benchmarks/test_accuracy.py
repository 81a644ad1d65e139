from itertools import product

import pandas as pd

from benchmarks.scores import accuracy
from benchmarks.scores.arms import BASELINE, TUNED_WAYS


def test_the_baseline_is_the_better_way_in_each_design_and_for_each_estimator(capsys):
    stopped, careful = TUNED_WAYS
    errors = {("a", "ipw", stopped): 0.5, ("a", "hajek", careful): 0.25, ("b", "ipw", careful): 0.5}
    cells = product("ab", ["ipw", "hajek"], accuracy.SUITES["scores"], range(2))
    records = pd.DataFrame(cells, columns=["design", "estimator", "arm", "seed"])
    records["error"] = [errors.get(tuple(row[:3]), 1.0) for row in records.itertuples(index=False)]
    records = records.assign(family=records.design, held_out=True, largest_smd=0.1)

    baseline = accuracy.with_baseline(records).groupby("arm").get_group(BASELINE)
    by_cell = baseline.groupby(["design", "estimator"]).error.agg(list).to_dict()
    assert by_cell == {
        ("a", "ipw"): [0.5] * 2,
        ("a", "hajek"): [0.25] * 2,
        ("b", "ipw"): [0.5] * 2,
        ("b", "hajek"): [1] * 2,
    }
    accuracy.report_scores(records)
    assert "| true scores | 2.00 ± 0.00 | 2.00 ± 0.00 |" in capsys.readouterr().out
