import re

import numpy as np
import pytest
from lifelines import AalenJohansenFitter, CoxPHFitter

from benchmarks.effects import quantiles, survival, survival_studies

from ...helpers import ROOT, run_page, run_python
from .studies import plain


@pytest.mark.xdist_group("docs/studies/survival.md")
def test_the_guide_finds_its_effect_its_medians_and_its_hazard_ratio():
    names = run_page("docs/studies/survival.md").names
    study = names["study"]
    control, treated = (np.exp(-5 / 15 * np.exp(0.5 * (np.arange(1, 4) - drug))).mean() for drug in (0, 1))
    low, high = study.risk_difference.conf_int()
    assert low < control - treated < high and not study.warnings
    assert np.isfinite(names["medians"]["median"]).tolist() == [True, False]
    assert [study.weighted_at_risk[arm][0] for arm in ("control", "treated")] == pytest.approx([2000, 2000], rel=0.02)
    assert names["plain"].risk_difference.estimate == pytest.approx(study.unadjusted.estimate)
    unweighted = CoxPHFitter().fit(names["patients"], "years", "relapse", formula="drug")
    assert names["cox"].params_.item() == pytest.approx(-0.5, abs=0.15) and unweighted.params_.item() > -0.35


def test_the_benchmarks_baseline_is_aalen_johansen():
    frame = plain(100, per_year=1e9, competing=True)
    times, risks = survival.weighted_curve(frame.time.to_numpy(), frame.status.to_numpy(), np.ones(100))
    peer = AalenJohansenFitter(calculate_variance=False).fit(frame.time, frame.status, 1)
    assert risks == pytest.approx(peer.cumulative_density_.iloc[:, 0].asof(times).to_numpy())


@pytest.mark.parametrize(("benchmark", "family"), [(survival, "dropout"), (quantiles, "costs")])
def test_a_draw_of_each_benchmark_is_near_its_truth(benchmark, family):
    estimates = [record for record in benchmark.work(family, 1000, 0) if "error" in record]
    assert estimates and all(abs(record["error"]) < 3 * record["std_error"] for record in estimates)


@pytest.mark.filterwarnings("ignore::gbm_tailored.TailoredWarning")
def test_the_transplants_and_the_401k_agree_with_the_published_figures(data_dir):
    lines = [*survival_studies.transplants(data_dir, 1), *survival_studies.pension(data_dir, 1)]
    assert len(lines) == 7 and all(abs(line.ours - line.published) < 1.5 * line.published_error for line in lines)


def test_the_rotterdam_example_writes_its_report(data_dir, tmp_path):
    output = run_python(ROOT / "examples" / "rotterdam.py", data_dir / "survival" / "rotterdam.csv.gz", cwd=tmp_path)
    assert -0.2 < float(re.search(r"at time 5: (\S+)", output)[1]) < -0.05 and "WARNING" not in output
    assert "effect of chemotherapy on the risk of recurrence or death" in (tmp_path / "rotterdam.html").read_text()
