"""Coverage of every further estimate, and of the intervals for few clusters and rare events, against known truths."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

import gbm_tailored as gt
from benchmarks.helpers.intervals import covers
from benchmarks.helpers.runner import Records, make_parser, run_jobs, show

ROWS = 2000

#: Draws a study, and says for each interval whether it covers the truth.
Scenario = Callable[[Generator], dict[str, bool]]


@dataclass(frozen=True)
class Population:
    """Two normal covariates and a 0/1 one, with the chances of treatment and of the event in each arm."""

    X: np.ndarray
    e: np.ndarray
    risk0: np.ndarray
    risk1: np.ndarray
    w: np.ndarray

    @classmethod
    def draw(cls, rng: Generator, rows: int, clustered: bool) -> Population:
        X = np.c_[rng.normal(size=(rows, 2)), rng.integers(2, size=rows)]
        shared = np.repeat(rng.normal(0, 0.6, rows // 20), 20) * clustered  # A cluster has its own effect.
        index = -1 + 0.8 * X[:, 0] + 0.4 * X[:, 1]
        e = expit(-0.4 + 0.7 * X[:, 0] + 0.4 * X[:, 2])
        effect = 0.4 + 0.6 * X[:, 2] + shared
        weights = np.where(X[:, 0] > 0, 2.0, 0.7)
        return cls(X, e, expit(index), expit(index + effect), weights)


@cache
def _truths(estimand: str, weighted: bool, clustered: bool) -> dict[str, float]:
    """Return the true value of each estimate, from a very large draw."""
    people = Population.draw(np.random.default_rng(0), 4_000_000, clustered)
    e = people.e
    w = people.w if weighted else np.ones(len(e))
    target = w * {"ate": 1, "att": e, "atc": 1 - e, "ato": e * (1 - e)}[estimand]
    control = np.average(people.risk0, weights=target)
    treated = np.average(people.risk1, weights=target)
    effect = people.risk1 - people.risk0
    return {
        "aipw": treated - control,
        "tmle": treated - control,
        "mean_treated": treated,
        "mean_control": control,
        "risk ratio": treated / control,
        "odds ratio": treated / (1 - treated) * (1 - control) / control,
        "unadjusted": np.average(people.risk1, weights=w * e) - np.average(people.risk0, weights=w * (1 - e)),
        **{f"by, group {k}": np.average(effect, weights=target * (people.X[:, 2] == k)) for k in (0, 1)},
    }


def two_arms(rng: Generator, estimand: str = "ate", variant: str = "") -> dict[str, bool]:
    people = Population.draw(rng, ROWS, variant == "clusters")
    t = rng.binomial(1, people.e)
    y = rng.binomial(1, np.where(t, people.risk1, people.risk0)).astype(float)
    variants: dict[str, dict[str, Any]] = {
        "weights": {"sample_weight": people.w},
        "clusters": {"groups": np.arange(ROWS) // 20},
        "repeats": {"repeats": 2},
        "missing outcomes": {"missing_outcome": "weight"},
    }
    options = variants.get(variant, {})
    truths = dict(_truths(estimand, variant == "weights", variant == "clusters"))
    if variant == "missing outcomes":
        y[rng.random(ROWS) < expit(-1.3 + 0.8 * people.X[:, 0] + 0.5 * t)] = np.nan
        del truths["unadjusted"]  # It describes the observed rows.
    result = gt.estimate_effect(people.X, t, y, estimand=estimand, progress=False, **options)
    found = {name: getattr(result, name) for name in ("aipw", "tmle", "mean_treated", "mean_control", "unadjusted")}
    found |= {f"{kind} ratio": result.ratio(kind) for kind in ("risk", "odds")}
    found |= {f"by, group {k}": estimate for k, estimate in result.by(2).estimates.items()}
    covered = {name: covers(found[name], truth) for name, truth in truths.items()}
    return covered | {"by, equal groups kept": result.by(rng.integers(3, size=ROWS)).equality_p_value > 0.05}


def three_arms(rng: Generator) -> dict[str, bool]:
    X = rng.normal(size=(ROWS, 3))
    logits = np.c_[np.zeros(ROWS), 0.7 * X[:, 0], 0.6 * X[:, 1] - 0.5]
    arm = np.argmax(logits + rng.gumbel(size=(ROWS, 3)), axis=1)
    y = X[:, 0] + X[:, 1] + (arm == 1) * (1 + X[:, 0]) + (arm == 2) * (2 - X[:, 1]) + rng.normal(size=ROWS)
    comparison = gt.compare_arms(X, arm, y, reference=0, progress=False)
    table = comparison.table(simultaneous=True)
    both = bool(((table["ci_low"] <= [1, 2]) & (table["ci_high"] >= [1, 2])).all())
    return {f"arm {k}": covers(comparison[k], k) for k in (1, 2)} | {"both at once": both}


def hidden_confounder(rng: Generator) -> dict[str, bool]:
    """The confounder is as bad as its strength allows, so the true effect lies on the lower bound."""
    X = rng.normal(size=(ROWS, 2))
    hidden = rng.choice([-1.0, 1.0], ROWS)
    t = rng.binomial(1, 0.5 + 0.15 * hidden)
    y = t + X[:, 0] + 0.5 * hidden + rng.normal(size=ROWS)
    result = gt.estimate_effect(X, t, y, progress=False)
    explained = 0.25 * (1 - 0.3**2)
    bounds = result.sensitivity(cf_y=explained / (1 + explained), cf_d=0.3**2)
    return {"confidence limits": bool(bounds.ci_lower <= 1 <= bounds.ci_upper)}


def few_clusters(rng: Generator, treated: int, unequal: bool = False) -> dict[str, bool]:
    sizes = rng.integers(10, 150, 40) if unequal else np.full(40, 50)
    groups = np.repeat(np.arange(40), sizes)
    X = rng.normal(size=(len(groups), 3))
    t = groups < treated
    y = t + X[:, 0] + 0.5 * rng.normal(size=40)[groups] + rng.normal(size=len(t))
    result = gt.estimate_effect(X, t, y, groups=groups, progress=False)
    plain = gt.hajek(t, y, np.full(len(t), t.mean()), groups=groups)
    return {"aipw": covers(result.aipw, 1), "gt.hajek": covers(plain, 1), "share warned": bool(result.warnings)}


def rare_events(rng: Generator, risk: float) -> dict[str, bool]:
    X = rng.normal(size=(3000, 3))
    t = np.arange(3000) < 60
    y = rng.random(3000) < np.where(t, risk, 0.01)
    result = gt.estimate_effect(X, t, y, progress=False)
    return {"aipw": covers(result.aipw, risk - 0.01), "share warned": bool(result.warnings)}


def ratio_of_rare_events(rng: Generator, risk: float) -> dict[str, bool]:
    """About ten of 500 controls have the event. Far from no effect, a ratio's interval differs most from Wald's."""
    X = rng.normal(size=(1000, 3))
    t = np.arange(1000) < 500
    y = rng.random(1000) < np.where(t, risk, 0.02)
    result = gt.estimate_effect(X, t, y, propensity=0.5, progress=False)
    return {"risk ratio": covers(result.ratio(), risk / 0.02)}


#: The settings in which every further estimate is checked.
TWO_ARM_SCENARIOS: dict[str, Scenario] = {
    **{estimand: partial(two_arms, estimand=estimand) for estimand in ("ate", "att", "atc", "ato")},
    **{
        variant: partial(two_arms, variant=variant)
        for variant in ("weights", "clusters", "repeats", "missing outcomes")
    },
}
SCENARIOS: dict[str, Scenario] = {
    **TWO_ARM_SCENARIOS,
    "three arms": three_arms,
    "sensitivity": hidden_confounder,
    **{f"{count} of 40 clusters treated": partial(few_clusters, treated=count) for count in (3, 6)},
    "10 of 40 unequal clusters treated": partial(few_clusters, treated=10, unequal=True),
    **{f"60 treated, risk {risk}": partial(rare_events, risk=risk) for risk in (0.01, 0.05)},
    **{f"risk {risk} against 0.02": partial(ratio_of_rare_events, risk=risk) for risk in (0.02, 0.05, 0.2)},
}


def work(scenario: str, seed: int) -> Records:
    warnings.simplefilter("ignore")
    found = SCENARIOS[scenario](np.random.default_rng([list(SCENARIOS).index(scenario), seed]))
    return [{"interval": name, "covered": float(covered)} for name, covered in found.items()]


def main() -> None:
    parser = make_parser(__doc__, data=True)
    parser.add_argument("--replications", type=int, default=200)
    options = parser.parse_args()
    replications = 1 if options.quick else options.replications
    jobs = [{"scenario": name, "seed": seed} for seed in range(replications) for name in SCENARIOS]
    records = run_jobs(work, jobs, options.out / "follow_ups.jsonl", options.workers)
    crossed = records.scenario.isin(list(TWO_ARM_SCENARIOS))
    table = records[crossed].pivot_table("covered", "interval", "scenario", sort=False)
    show("Coverage of 95% intervals", table.assign(mean=table.mean(axis=1)))
    show("Other studies", records[~crossed].groupby(["scenario", "interval"], sort=False)[["covered"]].mean())


if __name__ == "__main__":
    main()
