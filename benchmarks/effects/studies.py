"""Our estimates on public studies, beside the published ones. docs/evidence/data.md names the sources."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from causaldata import nhefs

import gbm_tailored as gt
from benchmarks.helpers.runner import make_parser, show

RHC_COVARIATES = """age sex race edu income ninsclas cat1 cat2 resp card neuro gastr renal meta hema seps trauma ortho
    das2d3pc dnr1 ca surv2md1 aps1 scoma1 wtkilo1 temp1 meanbp1 resp1 hrt1 pafi1 paco21 ph1 wblc1 hema1 sod1 pot1 crea1
    bili1 alb1 cardiohx chfhx dementhx psychhx chrpulhx renalhx liverhx gibledhx malighx immunhx transhx amihx"""
REPEATS = 5


@dataclass(frozen=True)
class Line:
    quantity: str
    ours: gt.Estimate | float
    published: str
    warnings: tuple[str, ...] = ()


def _effect(frame: pd.DataFrame, t: str, y: str, covariates: str, **options: Any) -> gt.EffectResult:
    return gt.estimate_effect(frame, t, y, covariates=covariates.split(), repeats=REPEATS, progress=False, **options)


def rhc(frame: pd.DataFrame) -> Iterator[Line]:
    frame = frame.assign(no_weight=frame.wtkilo1 == 0)
    result = _effect(frame, "swang1", "dth30", f"{RHC_COVARIATES} no_weight", treated="RHC", event="Yes")
    yield Line("Death by day 30, ATE", result.aipw, "0.062 (0.015)", result.warnings)
    yield Line("Unadjusted", result.unadjusted, "0.074 (0.013)")


def pension(frame: pd.DataFrame) -> Iterator[Line]:
    result = _effect(frame, "e401", "net_tfa", "age inc educ fsize marr twoearn db pira hown")
    yield Line("Net financial assets, ATE", result.aipw, "7,526 to 8,734 (1,162 to 1,483)", result.warnings)
    yield Line("Robustness value, %", 100 * result.sensitivity().robustness_value, "6.18 or 7.1")
    yield Line("With sampling error, %", 100 * result.sensitivity().robustness_value_ci, "4.66 or 5.3")


def cattaneo(frame: pd.DataFrame) -> Iterator[Line]:
    covariates = "prenatal1 mmarried mage fbaby medu"
    result = _effect(frame, "mbsmoke", "bweight", covariates)
    yield Line("Birth weight in grams, ATE", result.aipw, "-231.0 (26.2)", result.warnings)
    yield Line("Mean without smoking", result.mean_control, "3,403.4 (9.6)")
    yield Line("Mean with smoking", result.mean_treated, "3,172.4")
    doses = gt.compare_arms(frame, "msmoke", "bweight", covariates=covariates.split(), reference=0, repeats=REPEATS)
    for arm, cigarettes in enumerate(("1 to 5", "6 to 10", "11 or more"), start=1):
        yield Line(f"{cigarettes} cigarettes a day", doses[arm], "", doses.warnings)


def nsw_psid(frame: pd.DataFrame) -> Iterator[Line]:
    frame = frame.assign(u74=frame.re74 == 0, u75=frame.re75 == 0)
    covariates = "age education black hispanic married nodegree re74 re75 u74 u75"
    result = _effect(frame, "treat", "re78", covariates, estimand="att")
    yield Line("Earnings in 1978, ATT", result.aipw, "1,423 (773); the experiment 1,794 (671)", result.warnings)
    yield Line("Unadjusted", result.unadjusted, "-15,205 (656)")


def lottery(frame: pd.DataFrame) -> Iterator[Line]:
    frame = frame.assign(earnings=frame[[f"yearn.{k}" for k in range(1, 8)]].mean(axis=1), college=frame.educ >= 16)
    covariates = "tixbot male workthen agew educ yearw xearn.1 xearn.2 xearn.3 college"
    for name, big, published in (("Big", 1, "-8.25 (1.85)"), ("Small", 0, "-2.42 (0.95)")):
        rows = frame[(frame.winner == 0) | (frame.bigwinner == big)]
        result = _effect(rows, "winner", "earnings", covariates, estimand="att")
        yield Line(f"{name} winners' earnings, ATT", result.aipw, published, result.warnings)


def smoking_cessation(frame: pd.DataFrame) -> Iterator[Line]:
    covariates = "sex race age education smokeintensity smokeyrs exercise active wt71"
    frame = frame.astype({"sex": int})
    result = _effect(frame.dropna(subset="wt82_71"), "qsmk", "wt82_71", covariates)
    yield Line("Weight change in kg, ATE", result.aipw, "3.441 (0.525)", result.warnings)
    by_sex = result.by("sex").estimates
    yield Line("Men", by_sex[0], "3.522 (0.657)")
    yield Line("Women", by_sex[1], "3.36")
    censored = _effect(frame, "qsmk", "wt82_71", covariates, missing_outcome="weight")
    yield Line("With censoring weights", censored.aipw, "3.496 (0.526)", censored.warnings)


#: By the name of the file.
STUDIES: dict[str, Callable[[pd.DataFrame], Iterator[Line]]] = {
    f.__name__: f for f in (rhc, pension, cattaneo, nsw_psid, lottery)
}


def all_lines(data_dir: Path | None) -> dict[str, list[Line]]:
    lines = {"nhefs": list(smoking_cessation(nhefs.load_pandas().data))}
    for name, study in STUDIES.items() if data_dir else ():
        lines[name] = list(study(pd.read_csv(f"{data_dir}/studies/{name}.csv.gz")))
    return lines


def _shown(value: gt.Estimate | float) -> str:
    if not isinstance(value, gt.Estimate):
        return f"{value:.1f}"
    digits = 0 if value.std_error > 100 else 1 if value.std_error > 5 else 2 if value.std_error > 0.1 else 3
    return f"{value.estimate:,.{digits}f} ({value.std_error:,.{digits}f})"


def main() -> None:
    options = make_parser(__doc__, data=True).parse_args()
    if options.data_dir is None:
        print("No --data-dir: only NHEFS is run.")
    warnings.simplefilter("ignore", gt.TailoredWarning)
    rows = [
        (study, line.quantity, _shown(line.ours), line.published, " ".join(line.warnings))
        for study, lines in all_lines(None if options.quick else options.data_dir).items()
        for line in lines
    ]
    show(
        "Public studies",
        pd.DataFrame(rows, columns=["study", "quantity", "ours", "published", "warnings"]).set_index("study"),
    )


if __name__ == "__main__":
    main()
