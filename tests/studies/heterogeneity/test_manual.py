"""What the manual's pages and the e-mail example promise."""

import re

import pytest

from ...helpers import ROOT, run_page, run_python


@pytest.mark.xdist_group("docs/studies/targeting.md")
def test_for_whom_it_works():
    page = run_page("docs/studies/targeting.md")
    names = page.names
    assert names["policy"].conditions() == ["age <= 60 and plan is member"]
    assert names["effects"].predict(names["next_month"]) == pytest.approx([2, 0], abs=0.25)
    assert names["slopes"]["term"].tolist() == ["intercept", "age", "plan = member"]
    assert names["slopes"]["estimate"][2] == pytest.approx(1, abs=0.15)
    assert names["groups"]["estimate"] == pytest.approx([0.5, 1, 2], abs=0.2)
    report = (page.folder / "offer.html").read_text(encoding="utf-8")
    assert "Plan is member" in report and "Predicted benefit" in report


@pytest.mark.slow
def test_the_email_trial_ends_in_a_rule_that_pays(data_dir, tmp_path):
    output = run_python(ROOT / "examples/email_trial.py", data_dir / "trials/hillstrom.csv.gz", cwd=tmp_path)
    assert float(re.search(r"Visits per e-mail: (\S+)", output)[1]) == pytest.approx(0.0609, abs=0.002)
    assert float(re.search(r"customers: (\S+)", output)[1]) > 0 and "if womens > 0" in output
    assert "Bought womenswear" in (tmp_path / "email.html").read_text(encoding="utf-8")
