"""What the manual's pages and the e-mail example promise."""

import re

import matplotlib.pyplot as plt
import pytest

from ...helpers import ROOT, code_of, run_python


def test_whom_to_treat(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code_of("docs/studies/targeting.md"), names)
    plt.close("all")
    assert names["rule"].conditions() in (["plan is member and age <= 60"], ["age <= 60 and plan is member"])
    assert names["effects"].predict(names["next_month"]) == pytest.approx([2, 0], abs=0.25)
    assert "Plan is member" in (tmp_path / "offer.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_email_trial_ends_in_a_rule_that_pays(data_dir, tmp_path):
    output = run_python(ROOT / "examples/email_trial.py", data_dir / "trials/hillstrom.csv.gz", cwd=tmp_path)
    assert float(re.search(r"Visits per e-mail: (\S+)", output)[1]) == pytest.approx(0.0609, abs=0.002)
    assert float(re.search(r"customers: (\S+)", output)[1]) > 0 and "if womens > 0" in output
    assert "Bought womenswear" in (tmp_path / "email.html").read_text(encoding="utf-8")
