import numpy as np
import pandas as pd
import pytest

from benchmarks.effects import real_tables
from benchmarks.helpers.placebos import REPORTING, TABLES, TUNING, placebo


def test_half_of_the_tables_are_set_aside():
    assert len(TUNING) == len(REPORTING) == len(TABLES) / 2 >= 6


@pytest.mark.parametrize("setting", ["mild", "varied"])
def test_a_placebo_is_confounded_and_has_no_effect(data_dir, setting):
    draw = placebo("star", setting, 0, data_dir).draw
    assert draw.truth() == pytest.approx(0, abs=1e-9)
    assert draw.unit_effect.any() == (setting == "varied")
    assert draw.t.mean() == pytest.approx(draw.score.mean(), abs=0.03)
    assert np.corrcoef(draw.t, draw.mu0)[0, 1] > 0.1


def test_ratios_are_of_root_mean_squares_and_each_table_counts_once():
    errors = {("a", "ours"): [3, -4], ("b", "ours"): [1] * 9}
    errors |= {("a", real_tables.BASELINE): [6, 8], ("b", real_tables.BASELINE): [-12.5] * 9}
    records = pd.DataFrame(
        {"setting": "mild", "table": table, "arm": arm, "seed": seed, "error": error}
        for (table, arm), values in errors.items()
        for seed, error in enumerate(values)
    )
    assert real_tables.rmse_ratios(records, "ours")["mild"].str[:4].tolist() == ["0.50", "0.08", "0.20"]


def test_realcause_is_estimated_closely_and_its_overlap_is_named(data_dir):
    runs = [real_tables.work("psid", "", seed, "ours", str(data_dir))[0] for seed in range(3)]
    assert all(abs(run["error"]) < 4000 and run["OverlapWarning"] and run["covered"] for run in runs)


def test_each_warning_is_set_beside_the_coverage_with_and_without_it():
    runs = pd.DataFrame({"covered": [False, True, True, True, False], "BiasWarning": [True, True, False, False, False]})
    runs = runs.reindex(columns=["covered", *real_tables.WARNINGS], fill_value=False).assign(warned=runs.BiasWarning)
    rates = real_tables.warning_rates(runs)
    assert rates.loc["BiasWarning"].tolist() == pytest.approx([2, 0.4, 1 / 2, 2 / 3])
    assert rates.loc["OverlapWarning", "rate"] == 0
