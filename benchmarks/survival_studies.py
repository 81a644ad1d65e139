"""Risk curves and quantile effects on public studies, beside the published figures.

docs/survival-evidence.md names the sources.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

import gbm_tailored as gt

from .runner import make_parser, show

ROTTERDAM_COVARIATES = ["year", "age", "meno", "size", "grade", "nodes", "pgr", "er", "hormon"]
PENSION_COVARIATES = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
#: Estimates with their standard errors: by horizon, by the causes that count as the event, and by quantile.
ROTTERDAM = {2.5: (-0.0587, 0.0241), 5: (-0.0687, 0.0282), 7.5: (-0.0711, 0.0307)}
TRANSPLANTS = {(1,): (-0.189, 0.067), (1, 2): (0.015, 0.089)}
PENSION = {0.1: (1210, 486), 0.25: (1000, 245), 0.5: (4601, 448), 0.75: (12410, 1018), 0.9: (21550, 2279)}
COLUMNS = ["quantity", "ours", "std_error", "published", "its std_error", "warnings"]


def _cox_difference(frame: pd.DataFrame, nodes: str) -> float:
    """Standardise a Cox model, to show how much depends on the form of `nodes`. The published models are linear."""
    frame = frame.assign(log_nodes=np.log1p(frame.nodes))
    formula = " + ".join(["chemo", *ROTTERDAM_COVARIATES]).replace("nodes", nodes)
    model = CoxPHFitter().fit(frame, "rfs_years", "rfs_event", formula=formula)
    control, treated = (model.predict_survival_function(frame.assign(chemo=arm), [5]).mean(axis=None) for arm in (0, 1))
    return float(control - treated)


def _lines(data_dir: Path, repeats: int) -> Iterator[tuple[Any, ...]]:
    def risk(quantity: str, result: gt.SurvivalResult, published: tuple[float, float]) -> tuple[Any, ...]:
        found = result.risk_difference
        return quantity, found.estimate, found.std_error, *published, " ".join(result.warnings)

    options: dict[str, Any] = {"repeats": repeats, "progress": False}
    frame = pd.read_csv(data_dir / "survival" / "rotterdam.csv.gz")
    for horizon, published in ROTTERDAM.items():
        roles = ("chemo", "rfs_years", "rfs_event")
        result = gt.estimate_survival(frame, *roles, horizon, covariates=ROTTERDAM_COVARIATES, **options)
        yield risk(f"Rotterdam: recurrence or death, {horizon:g} years", result, published)
    result = gt.estimate_survival(frame, *roles, 5, covariates=ROTTERDAM_COVARIATES, estimand="ato", **options)
    yield risk("Rotterdam: 5 years, where the arms overlap", result, (np.nan, np.nan))
    for nodes in ("nodes", "log_nodes"):
        yield f"Rotterdam: 5 years, a Cox model in {nodes}", _cox_difference(frame, nodes), np.nan, np.nan, np.nan, ""

    frame = pd.read_csv(data_dir / "survival" / "bmt.csv.gz")
    for causes, published in TRANSPLANTS.items():
        result = gt.estimate_survival(frame, "tcell", "time", "cause", 40, event=causes, **options)
        yield risk(f"Transplants: cause {' or '.join(map(str, causes))}, time 40", result, published)

    frame = pd.read_csv(data_dir / "studies" / "pension.csv.gz")
    effect = gt.estimate_effect(frame, "e401", "net_tfa", covariates=PENSION_COVARIATES, **options)
    table = effect.quantile_effects(list(PENSION))
    for row in table.to_records():
        note = "Tied outcomes." * (row["quantile"] in table.tied)
        yield (
            f"401(k): quantile {row['quantile']:g}",
            row["estimate"],
            row["std_error"],
            *PENSION[row["quantile"]],
            note,
        )


def studies(data_dir: Path, repeats: int = 5) -> pd.DataFrame:
    return pd.DataFrame(_lines(data_dir, repeats), columns=COLUMNS).set_index("quantity")


def main() -> None:
    parser = make_parser(__doc__, data=True)
    options = parser.parse_args()
    if options.data_dir is None:
        parser.error("--data-dir is required")
    warnings.simplefilter("ignore", gt.TailoredWarning)
    show("Public studies", studies(options.data_dir, 1 if options.quick else 5))


if __name__ == "__main__":
    main()
