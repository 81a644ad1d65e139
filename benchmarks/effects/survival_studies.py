"""Risk curves and quantile effects on public studies, beside the published figures.

docs/evidence/survival-evidence.md names the sources.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

import gbm_tailored as gt
from benchmarks.helpers.runner import make_parser, show

ROTTERDAM_COVARIATES = ["year", "age", "meno", "size", "grade", "nodes", "pgr", "er", "hormon"]
PENSION_COVARIATES = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
#: Estimates with their standard errors: by horizon, by the causes that count as the event, and by quantile.
ROTTERDAM = {2.5: (-0.0587, 0.0241), 5: (-0.0687, 0.0282), 7.5: (-0.0711, 0.0307)}
TRANSPLANTS = {(1,): (-0.189, 0.067), (1, 2): (0.015, 0.089)}
PENSION = {0.1: (1210, 486), 0.25: (1000, 245), 0.5: (4601, 448), 0.75: (12410, 1018), 0.9: (21550, 2279)}


class Line(NamedTuple):
    quantity: str
    warnings: str
    ours: float
    std_error: float = np.nan
    published: float = np.nan
    published_error: float = np.nan


def _cox_difference(frame: pd.DataFrame, nodes: str) -> float:
    """Standardise a Cox model, to show how much depends on the form of `nodes`."""
    frame = frame.assign(log_nodes=np.log1p(frame.nodes))
    formula = " + ".join(["chemo", *ROTTERDAM_COVARIATES]).replace("nodes", nodes)
    model = CoxPHFitter().fit(frame, "rfs_years", "rfs_event", formula=formula)
    control, treated = (model.predict_survival_function(frame.assign(chemo=arm), [5]).mean(axis=None) for arm in (0, 1))
    return float(control - treated)


def _risk(quantity: str, result: gt.SurvivalResult, *published: float) -> Line:
    found = result.risk_difference
    return Line(
        quantity, "; ".join(text.split(":")[0] for text in result.warnings), found.estimate, found.std_error, *published
    )


def rotterdam(data_dir: Path, repeats: int) -> Iterator[Line]:
    frame = pd.read_csv(data_dir / "survival" / "rotterdam.csv.gz")
    roles = ("chemo", "rfs_years", "rfs_event")
    fit = partial(gt.estimate_survival, frame, *roles, covariates=ROTTERDAM_COVARIATES, repeats=repeats)
    for horizon, published in ROTTERDAM.items():
        yield _risk(f"Recurrence or death, {horizon:g} years", fit(horizon), *published)
    yield _risk("5 years, where the arms overlap", fit(5, estimand="ato"))
    for nodes in ("nodes", "log_nodes"):
        yield Line(f"5 years, a Cox model in {nodes}", "", _cox_difference(frame, nodes))


def transplants(data_dir: Path, repeats: int) -> Iterator[Line]:
    frame = pd.read_csv(data_dir / "survival" / "bmt.csv.gz")
    for causes, published in TRANSPLANTS.items():
        result = gt.estimate_survival(frame, "tcell", "time", "cause", 40, event=causes, repeats=repeats)
        yield _risk(f"Cause {' or '.join(map(str, causes))}, time 40", result, *published)


def pension(data_dir: Path, repeats: int) -> Iterator[Line]:
    frame = pd.read_csv(data_dir / "studies" / "pension.csv.gz")
    effect = gt.estimate_effect(frame, "e401", "net_tfa", covariates=PENSION_COVARIATES, repeats=repeats)
    table = effect.quantile_effects(list(PENSION))
    for level, estimate, error in zip(PENSION, table["estimate"], table["std_error"], strict=True):
        yield Line(f"Quantile {level:g}", "Tied" * (level in table.tied), estimate, error, *PENSION[level])


def main() -> None:
    parser = make_parser(__doc__, data=True)
    options = parser.parse_args()
    if options.data_dir is None:
        parser.error("--data-dir is required")
    warnings.simplefilter("ignore", gt.TailoredWarning)
    for study in (rotterdam, transplants, pension):
        show(study.__name__, pd.DataFrame(study(options.data_dir, 1 if options.quick else 5)).set_index("quantity"))


if __name__ == "__main__":
    main()
