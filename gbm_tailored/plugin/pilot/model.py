"""The pilot: a logistic term model of the treatment, whose scores are the trees' start."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..._core.files import FileFormat
from ..._core.inputs.arms import Arms
from ..._core.inputs.covariates import Schema, schema_from_json, schema_to_json
from ..._core.inputs.encoding import read_new_rows
from ..._core.inputs.treatment_rows import read_treatment_rows
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from ..rules import Rule, get_rule
from .margins import Profile
from .terms.fitting import Penalties, Regression, fit_terms
from .terms.model import TermModel, TermValues
from .terms.sampling import fit_on_sample, level_counts

#: A chance term makes the weights noisy, so the scores ask more of a term than the outcome model does.
_PENALTIES = Penalties(entry=1, ridge_factor=1)
#: Balancing a chance term costs little.
_LIGHT_PENALTIES = Penalties(entry=0, ridge_factor=1)
#: The scores have floors, at which one row holds 1 / (this * sqrt(n)) of the weight of an arm of n rows.
_FLOOR = 1.5
#: The floor of an arm that the rule's estimand never reweights.
_TINY = 1e-6
_FILE = FileFormat("pilot", 1)


@dataclass(frozen=True, eq=False, repr=False)
class Pilot:
    """A first guess at the propensity scores, for an objective's ``pilot=``. `fit_pilot` makes one."""

    terms: TermModel
    schema: Schema

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities of control and of treatment, shape (n, 2)."""
        logits = np.concatenate(
            [self.terms.margins(block.values) for block in read_new_rows(X, self.schema, "the pilot")]
        )
        return expit(np.column_stack([-logits, logits]))

    def save_model(self, path: str | os.PathLike[str]) -> None:
        """Write the pilot to one JSON file, atomically."""
        _FILE.write({"regression": self.terms.to_json(), "schema": schema_to_json(self.schema)}, path)

    @classmethod
    def load_model(cls, path: str | os.PathLike[str]) -> Pilot:
        """Read a file written by `save_model`."""
        model = _FILE.read(path)
        return cls(TermModel.from_json(model["regression"]), schema_from_json(model["schema"]))

    def _profile(self) -> Profile:
        return Profile(self.schema.names, self.terms.core.coefficients, is_searched=True)


def _lowest_logit(share: float, rows: float, reweighted: bool, onto_all_rows: bool) -> float:
    """Return the floor of the chance of being in an arm that has this share of the rows."""
    if not reweighted:
        return float(logit(_TINY))
    if onto_all_rows:
        return float(logit(min(_FLOOR * np.sqrt(share / rows), share / 3)))
    largest_odds = (1 - share) * rows / (_FLOOR * np.sqrt(min(share, 1 - share) * rows))
    return float(min(-np.log(largest_odds), logit(share / 3)))


def _fit_terms(design: Blocks[Design], schema: Schema, penalties: Penalties, low: float, high: float) -> TermModel:
    def fit(rows: Design) -> TermModel:
        problem = Regression(rows.X.values, level_counts(schema), rows.t.astype(float), rows.w, True, rows.groups)
        return fit_terms(problem, penalties, low, high)[0]

    return fit_on_sample(design, schema, fit)


def fit_pilot_terms(design: Blocks[Design], schema: Schema, rule: Rule, arms: Arms) -> TermModel:
    """Return the term model of a pilot, for validated rows in memory or on a cluster."""
    count, weights_both_arms = arms.total / arms.unit, rule.name not in ("att", "atc")
    low = _lowest_logit(arms.rate, count, rule.name != "att", weights_both_arms)
    high = -_lowest_logit(1 - arms.rate, count, rule.name != "atc", weights_both_arms)
    return _fit_terms(design, schema, _PENALTIES, low, high)


def fit_pilot(X: Any, t: Any, sample_weight: Any = None, *, rule: str | Rule = "mse", groups: Any = None) -> Pilot:
    """Return a logistic regression of the 0/1 treatment `t` on slopes, bends, jumps and products found in `X`.

    `X` may have categories and missing values. A large table, or a Dask collection, is sampled down to about 200,000
    rows. With the `rule` "att" or "atc", the scores have a floor on one side only. `groups` labels any clusters.
    """
    data, labels, w, clusters, arms = read_treatment_rows(X, t, sample_weight, groups)
    design = Blocks(Design(X=data, t=labels, w=w, groups=clusters))
    return Pilot(fit_pilot_terms(design, data.schema, get_rule(rule), arms), data.schema)


def treatment_terms(rows: Design) -> np.ndarray:
    """Return the bends, jumps and products that the treatment follows, shape (rows, terms)."""
    model = _fit_terms(Blocks(rows), rows.X.schema, _LIGHT_PENALTIES, -np.inf, np.inf)
    return TermValues(rows.X.values, model.indexes).stack(model.found).T
