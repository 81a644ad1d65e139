"""The result of `estimate_effect`, and the ways to show and export it."""

from __future__ import annotations

import json
import os
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..._core.files import write_atomically
from ..._core.inputs.roles import Roles, covariate_position, is_name
from ..._core.inputs.validation import check_aligned
from ..._core.table import Table
from ...weighting.diagnostics import Diagnostics
from ...weighting.estimators import formulas
from ...weighting.estimators.formulas import tmle_effect
from ...weighting.estimators.intervals import Estimate, estimate_table
from ..heterogeneity.cluster_levels import ClusterLevels
from ..heterogeneity.effects import ConditionalEffects
from ..heterogeneity.gain import policy_gain
from ..pipeline.fitting_record import Fitting
from ..report import page, plots, summary
from ..results.follow_ups import FollowUps
from ..results.sensitivity import Sensitivity, benchmark_row, scale_of
from ..results.subgroups import Subgroups, subgroup_effects
from .prediction import Support, predict_rows
from .quantiles import QuantileEffects, quantile_effects

_EXPORTED = (
    *("estimand", "n_treated", "n_control", "n_folds", "repeats", "score_source", "recalibrated"),
    *("clip", "n_clipped", "trim", "n_trimmed", "warnings", "covariates", "n_missing_outcome"),
)


@dataclass(frozen=True, repr=False, eq=False)
class EffectResult:
    """Estimates, diagnostics and the predictions behind them.

    Attributes
    ----------
    aipw, hajek, ipw : Estimate
        AIPW is the recommended one.
    propensity : the scores used, after any recalibration and clipping
    raw_propensity : the scores as the model gave them
    mu0, mu1 : out-of-fold predictions of the outcome without and with treatment
    weights : each row's inverse-probability weight; 0 if trimmed
    fold : the fold in which each row was held out
        These six are in the input's row order: arrays, or Dask series from `gbm_tailored.dask`. With repeats
        they are means, and `fold` is that of the first repeat. With counts, `weights` is that of all the rows counted,
        and `fold` is -1, since the folds split each count.
    diagnostics : Diagnostics
    warnings : tuple of str
    n_clipped, n_trimmed : int
        The rows affected; with repeats, the most in any one.
    covariates : tuple of str
    n_missing_outcome : int
    settings, versions : dict of str
        What repeats the analysis.

    Notes
    -----
    The further estimates are computed when first asked for, from the predictions already made. For that the result
    keeps the encoded data, and so does its pickle. `to_html` holds none.
    """

    aipw: Estimate
    hajek: Estimate
    ipw: Estimate
    estimand: str
    propensity: Any
    raw_propensity: Any
    mu0: Any
    mu1: Any
    weights: Any
    fold: Any
    diagnostics: Diagnostics
    warnings: tuple[str, ...]
    n_treated: int
    n_control: int
    n_folds: int
    repeats: int
    score_source: str
    recalibrated: bool
    clip: float | None
    trim: float | None
    n_clipped: int
    n_trimmed: int
    covariates: tuple[str, ...] = ()
    n_missing_outcome: int = 0
    roles: Roles = Roles()  # noqa: RUF009
    settings: dict[str, str] | None = None
    versions: dict[str, str] | None = None
    _follow_ups: FollowUps | None = field(default=None)
    _fitting: Fitting | None = field(default=None)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what cannot travel: rows on a cluster, and models that hold a lambda."""
        state = dict(vars(self))
        for name in ("_follow_ups", "_fitting"):
            try:
                pickle.dumps(state.get(name), protocol=5, buffer_callback=lambda _: None)
            except (pickle.PicklingError, AttributeError, TypeError, ValueError):
                state[name] = None
        return state

    @property
    def _later(self) -> FollowUps:
        if self._follow_ups is None:
            raise ValueError(
                "this result does not hold the study's rows, because it was pickled from a cluster or by an earlier "
                "release; run estimate_effect again"
            )
        return self._follow_ups

    @property
    def _fitted(self) -> Fitting:
        if self._fitting is None:
            raise ValueError("this result was pickled without its models; run estimate_effect again")
        return self._fitting

    @cached_property
    def sample_effect(self) -> Estimate:
        """AIPW, with an interval for the average effect in these very rows, and not in a population behind them."""
        return self._later.pooled(formulas.sample_effect, "sample_effect")

    @cached_property
    def mean_treated(self) -> Estimate:
        """The mean outcome of the estimand's population, had all of it been treated."""
        return self._later.mean(1)

    @cached_property
    def mean_control(self) -> Estimate:
        """The mean outcome of the estimand's population, had none of it been treated."""
        return self._later.mean(0)

    @cached_property
    def unadjusted(self) -> Estimate:
        """The plain difference of the arms' observed means, before any trimming."""
        return self._later.unadjusted()

    @cached_property
    def tmle(self) -> Estimate:
        """The targeted estimate. It is doubly robust as AIPW is, and both arms' means stay in the outcome's range."""
        return self._later.pooled(tmle_effect, "tmle")

    def ratio(self, kind: str = "risk") -> Estimate:
        """Return the "risk" ratio of `mean_treated` to `mean_control`, or their "odds" ratio."""
        return self._later.ratio(kind)

    @cached_property
    def pseudo_outcome(self) -> Any:
        """Each row's doubly robust effect. Its mean, under any sample weights, is ``aipw.estimate``.

        For the ATE without trimming, its mean given the covariates is the conditional effect.
        """
        return self._later.pseudo_outcome()

    def by(self, groups: Any, level: float = 0.95) -> Subgroups:
        """Return the effect in each subgroup. `groups` is a covariate's name, or a label for each row, by position.

        The estimand applies within each subgroup. The labels must not be affected by the treatment.
        """
        check_aligned({"X": self._later, "groups": groups})  # It compares pandas indexes, where both have one.
        return subgroup_effects(self._later.splits, self._later.schema, groups, level)

    @cached_property
    def _support(self) -> Support:
        return Support.of(self._later.splits[0])

    @cached_property
    def _cluster_levels(self) -> ClusterLevels | None:
        return ClusterLevels.of(self._fitted)

    def predict(self, X: Any, *, propensity: Any = None) -> Any:
        """Return a table of `propensity`, `mu0`, `mu1` and `outside_overlap` for new rows; for Dask, a lazy frame.

        Each is the mean over the folds' models. A frame's columns are matched by name, and others are ignored.
        The scores are on the scale of `raw_propensity`: recalibration and clipping adjust the study's own scores, to
        balance its own rows. Known scores carry over if they were one number, or a column that `X` also has;
        otherwise give the new rows' as `propensity`.
        """
        return predict_rows(X, propensity, self._support, self._cluster_levels, self._fitted, self.roles.propensity)

    def conditional_effects(
        self, covariates: Any = None, model: Any = None, *, lower_is_better: bool = False
    ) -> ConditionalEffects:
        """Return a doubly robust model of the effect, given all covariates or those named.

        `model` is any scikit-learn regressor, and a copy is fitted to the pseudo-outcomes. The default shrinks to
        the average effect where nothing varies. With `lower_is_better`, the ranking and the rules count a fall in
        the outcome as a benefit.

        Examples
        --------
        >>> import numpy as np, gbm_tailored as gt
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 2)); t = rng.binomial(1, 0.5, 2000)
        >>> y = X[:, 1] + 2 * t * (X[:, 0] > 0) + rng.normal(size=2000)
        >>> effects = gt.estimate_effect(X, t, y, propensity=0.5).conditional_effects()
        >>> [round(effect) for effect in effects.predict([[-1, 0], [1, 0]])]
        [0, 2]
        """
        return ConditionalEffects(self._later.splits, self._fitted, covariates, model, lower_is_better)

    def policy_gain(self, treat: Any, cost: float = 0.0, *, lower_is_better: bool = False) -> Estimate:
        """Return the mean gain of treating the rows marked in `treat`, at a `cost` each, over treating none.

        `treat` has a decision or a chance for each row, by position, names a covariate of True and False, or is
        True for all. The rule must not have been chosen by these outcomes. The mean is over the estimand's whole
        population.
        """
        if not hasattr(treat, "compute"):
            check_aligned({"X": self._later, "treat": treat})
        return policy_gain(self._later.splits, self._later.schema, treat, cost, lower_is_better)

    def quantile_effects(self, levels: Any = (0.25, 0.5, 0.75), level: float = 0.95) -> QuantileEffects:
        """Return the differences of the arms' quantiles at `levels`, doubly robust, with intervals at `level`."""
        return quantile_effects(self._later, self._fitted, levels, level)

    def sensitivity(
        self, cf_y: float = 0.03, cf_d: float = 0.03, *, rho: float = 1.0, level: float = 0.95, null: float = 0.0
    ) -> Sensitivity:
        """Return bounds on the effect under an unmeasured confounder. `benchmark` gives strengths to compare with."""
        return Sensitivity(cf_y, cf_d, rho, level, null, [scale_of(split) for split in self._later.splits])

    def benchmark(self, *covariates: Any) -> Table:
        """Return the strength of measured covariates as confounders, on the scale of `sensitivity`.

        Each argument is a name, or a list of names to be judged together. Each costs one refit without them.
        """
        if not covariates:
            raise ValueError("benchmark needs the name of at least one covariate")
        first, schema, lines = self._later.splits[0], self._later.schema, []
        full = first if self._fitted.known is None else self._fitted.refit_without([], first.final)
        for names in covariates:
            columns = [
                covariate_position(schema, name, "covariates") for name in ([names] if is_name(names) else names)
            ]
            short = self._fitted.refit_without(columns, first.final)
            lines.append((", ".join(map(schema.label, columns)), *benchmark_row(full, short)))
        return Table.from_rows(["covariates", "cf_y", "cf_d", "rho", "change"], lines)

    @property
    def propensity_models(self) -> list[Any]:
        """Each fold's fitted classifier, repeat after repeat. With known scores there are none."""
        return [model.classifier for fit in self._fitted.fits for model in fit.score_models]  # type: ignore[attr-defined]

    @property
    def outcome_models(self) -> list[Any]:
        """Each fold's outcome model. The default has ``predict(X)``; a user's has `control` and `treated`."""
        return [model for fit in self._fitted.fits for model in fit.outcome_models]

    @cached_property
    def fit_quality(self) -> Table:
        """How well the models predict out of fold, beside a constant prediction."""
        return self._later.fit_quality()

    @cached_property
    def feature_importances(self) -> Table:
        """Each covariate's share in how much the out-of-fold predictions change when it is shuffled.

        It is NaN for known scores, and for a model that picks its own columns from the frame.
        """
        fit = self._fitted.fits[0]
        shares = {"propensity": fit.score_models, "outcome": fit.outcome_models}
        return Table(
            {"covariate": self.covariates} | {name: self._fitted.importances(models) for name, models in shares.items()}
        )

    def table(self, level: float = 0.95) -> Table:
        """Return the three estimates with their intervals."""
        return estimate_table([self.aipw, self.hajek, self.ipw], level)

    def summary(self, level: float = 0.95) -> str:
        """Return a report that leads with the recommended estimate and any warning."""
        return summary.as_text(self, level)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.as_notebook_html(self)

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        level: float = 0.95,
        *,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
        subgroups: Any = None,
        effects: ConditionalEffects | None = None,
        policy: Any = None,
    ) -> str:
        """Return the study as one self-contained page, and write it to `path` if given. It holds no row of the data.

        `labels` gives readable words for column names, or for "treatment" and "outcome" where those were arrays.
        The page can also show `subgroups` (a covariate's name, or what `by` returns), the `effects` of
        `conditional_effects`, and a `policy` (a learnt one, or what `policy_gain` returns). For several subgroup
        tables or policies, give a list, or a dict by heading.
        """
        extras = {"subgroups": subgroups, "conditional_effects": effects, "policy": policy}
        text = page.effect_page(self, level, self._follow_ups is not None, title, labels, **extras)
        if path is not None:
            write_atomically(path, text)
        return text

    def to_frame(self, backend: str = "pandas", level: float = 0.95) -> Any:
        """Return the estimates as a "pandas", "polars" or "pyarrow" frame."""
        return self.table(level).to_frame(backend)

    def to_json(self, path: str | os.PathLike[str] | None = None, level: float = 0.95) -> str:
        """Return the estimates, settings, warnings and diagnostics as JSON, and write them to `path` if given."""
        diagnostics = {name: table.to_records() for name, table in self.diagnostics.tables().items()}
        document = {"recommended": "AIPW", "level": level, "estimates": self.table(level).to_records()}
        document |= {name: getattr(self, name) for name in _EXPORTED}
        document["diagnostics"] = {"scarce_share": self.diagnostics.scarce_share, **diagnostics}
        text = json.dumps(document, indent=2, allow_nan=False)
        if path is not None:
            write_atomically(path, text + "\n")
        return text

    def plot_overlap(self, ax: Any = None) -> Any:
        """Draw each arm's distribution of scores, and return the Matplotlib axes."""
        return plots.overlap(self.diagnostics.overlap, ax)

    def plot_balance(self, ax: Any = None, top: int = 20) -> Any:
        """Draw the `top` largest standardised mean differences, before and after weighting."""
        return plots.balance(self.diagnostics.balance, ax, top)

    def plot_estimates(self, ax: Any = None, level: float = 0.95) -> Any:
        """Draw the three estimates with their intervals."""
        return plots.estimates(self.table(level), ax, level)
