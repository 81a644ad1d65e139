"""The pilot: a logistic term model of the treatment, from whose scores the trees start."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from ..._core.files import FileFormat
from ..._core.inputs.arms import Arms
from ..._core.inputs.covariates import Schema, schema_from_json, schema_to_json
from ..._core.inputs.encoding import read_new_rows
from ..._core.inputs.roles import covariate_position
from ..._core.inputs.treatment_rows import read_treatment_rows
from ..._core.rows.blocks import Blocks
from ..._core.rows.records import Design
from ..._core.types import ColumnName, FilePath, Matrix, TableLike
from ..rules import Rule, get_rule
from .margins import Profile
from .terms.fitting import fit_terms
from .terms.model import TermModel, TermValues
from .terms.problem import Penalties, Regression
from .terms.sampling import fit_on_sample, level_counts

#: A chance term makes the weights noisy, so the scores ask more of a term than the outcome model does.
_PENALTIES = Penalties(entry=1, ridge_factor=1)
#: Balancing a chance term costs little.
_LIGHT_PENALTIES = Penalties(entry=0, ridge_factor=1)
#: The scores have floors, at which one row holds 1 / (1.5 sqrt(m)) of the weight of an arm of m rows.
_FLOOR = 1.5
#: In a small table, the floor is at most a third of the arm's share.
_LEAST_SHARE_OVER_FLOOR = 3
#: The floor of an arm that the rule's estimand never reweights.
_UNWEIGHTED_FLOOR = 1e-6
_FILE = FileFormat("pilot", 1)

Constraints = Sequence[int] | Mapping[ColumnName, int] | str


@dataclass(frozen=True, eq=False, repr=False)
class Pilot:
    """A first guess at the propensity scores, for an objective's ``pilot=``. `fit_pilot` makes one."""

    terms: TermModel
    schema: Schema

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """Return the probabilities of control and of treatment, shape (n, 2)."""
        blocks = read_new_rows(X, self.schema, "the pilot")
        logits = np.concatenate([self.terms.margins(block.values) for block in blocks])
        return expit(np.column_stack([-logits, logits]))

    def save_model(self, path: FilePath) -> None:
        """Write the pilot to one JSON file, atomically."""
        content = {"regression": self.terms.to_json(), "schema": schema_to_json(self.schema)}
        _FILE.write(content, path)

    @classmethod
    def load_model(cls, path: FilePath) -> Pilot:
        """Return the pilot in a file written by `save_model`."""
        content = _FILE.read(path)
        terms = TermModel.from_json(content["regression"])
        return cls(terms, schema_from_json(content["schema"]))

    def _profile(self) -> Profile:
        return Profile(
            self.schema.names, self.terms.core.coefficients, is_searched=True, is_monotone=self.terms.is_monotone
        )


def fit_pilot(
    X: TableLike,
    t: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    rule: str | Rule = "mse",
    groups: ArrayLike | None = None,
    monotone_constraints: Constraints | None = None,
) -> Pilot:
    """Return a logistic regression of the treatment on the slopes, bends, jumps and products that it finds in `X`.

    Parameters
    ----------
    X : table of shape (n, columns)
        It may have categories and missing values. A large table, or a Dask collection, is sampled down to about
        200,000 rows.
    t : array of shape (n,)
        The 0/1 treatment.
    sample_weight : array of shape (n,), optional
    rule : str or Rule
        With "att" or "atc", the scores have a floor on one side only.
    groups : array of shape (n,), optional
        Each row's cluster. A term must then stand out from the chance variation between clusters.
    monotone_constraints : sequence or dict, optional
        1, -1 or 0 for each column, or a dict by the columns' names, as for the boosters. The scores then never fall
        (1) or never rise (-1) as that column grows. Such a column enters no product.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(5000, 3))
    >>> truth = 1 / (1 + np.exp(3 - X[:, 0] * X[:, 1]))
    >>> pilot = gt.fit_pilot(X, rng.binomial(1, truth))
    >>> bool(np.abs(pilot.predict_proba(X)[:, 1] - truth).mean() < 0.01)
    True
    """
    covariates, labels, w, clusters, arms = read_treatment_rows(X, t, sample_weight, groups)
    design = Blocks(Design(X=covariates, t=labels, w=w, groups=clusters))
    schema = covariates.schema
    signs = read_signs(monotone_constraints, schema)
    for column in signs.keys() & schema.categories.keys():
        raise ValueError(f"monotone_constraints cannot order {schema.describe(column)}, which holds categories")
    return Pilot(fit_pilot_terms(design, schema, get_rule(rule), arms, signs), schema)


def read_signs(constraints: Constraints | None, schema: Schema) -> dict[int, int]:
    """Return the sign of each constrained column, by its position, from any form that either booster takes."""
    if constraints is None:
        return {}
    if isinstance(constraints, Mapping):
        given = {covariate_position(schema, name, "monotone_constraints"): sign for name, sign in constraints.items()}
    elif isinstance(constraints, str):
        given = dict(enumerate(map(int, re.findall(r"-?\d+", constraints))))
    else:
        given = dict(enumerate(np.ravel(constraints).tolist()))
    if len(given) > schema.width:
        raise ValueError(f"monotone_constraints has {len(given)} entries, but X has {schema.width} columns")
    for sign in given.values():
        if sign not in (-1, 0, 1):
            raise ValueError(f"monotone_constraints must hold only 1, -1 and 0, got {sign!r}")
    return {column: int(sign) for column, sign in given.items() if sign}


def fit_pilot_terms(design: Blocks[Design], schema: Schema, rule: Rule, arms: Arms, signs: dict[int, int]) -> TermModel:
    """Return the term model of a pilot, for validated rows in memory or on a cluster."""
    return _fit_treatment(design, schema, _PENALTIES, _logit_limits(rule, arms), signs)


def treatment_terms(rows: Design) -> Callable[[Matrix], np.ndarray]:
    """Return a function for the bends, jumps and products that the treatment follows, shape (rows, terms)."""
    model = _fit_treatment(Blocks(rows), rows.X.schema, _LIGHT_PENALTIES, (-np.inf, np.inf), signs={})
    return lambda matrix: TermValues(matrix, model.indexes).stack(model.found).T


def _fit_treatment(
    design: Blocks[Design], schema: Schema, penalties: Penalties, limits: tuple[float, float], signs: dict[int, int]
) -> TermModel:
    """Fit a logistic term model of the treatment to a bounded sample of the rows."""

    def fit(rows: Design) -> TermModel:
        problem = Regression(
            matrix=rows.X.values,
            levels=level_counts(schema),
            label=rows.t.astype(float),
            w=rows.w,
            binary=True,
            groups=rows.groups,
            signs=signs,
        )
        model, _ = fit_terms(problem, penalties, *limits)
        return model

    return fit_on_sample(design, schema, fit)


def _logit_limits(rule: Rule, arms: Arms) -> tuple[float, float]:
    """Return the lowest and the highest logit of a score, so that no row gets too much of its arm's weight."""
    rows = arms.total / arms.unit
    treated_share = arms.rate
    control_share = 1 - arms.rate
    unweighted = float(logit(_UNWEIGHTED_FLOOR))
    if rule.name == "att":
        return unweighted, -_floor_for_odds_weights(control_share, rows)
    if rule.name == "atc":
        return _floor_for_odds_weights(treated_share, rows), -unweighted
    return _floor_for_inverse_weights(treated_share, rows), -_floor_for_inverse_weights(control_share, rows)


def _floor_for_inverse_weights(share: float, rows: float) -> float:
    """Return the lowest logit of being in an arm that has this share of the rows, and is weighted to all of them."""
    floor = _FLOOR * np.sqrt(share / rows)
    return float(logit(min(floor, share / _LEAST_SHARE_OVER_FLOOR)))


def _floor_for_odds_weights(share: float, rows: float) -> float:
    """Return the lowest logit of being in an arm that has this share of the rows, and is weighted to the other arm."""
    total_weight = (1 - share) * rows
    smaller_arm = min(share, 1 - share) * rows
    largest_odds = total_weight / (_FLOOR * np.sqrt(smaller_arm))
    return float(min(-np.log(largest_odds), logit(share / _LEAST_SHARE_OVER_FLOOR)))
