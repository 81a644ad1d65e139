"""The result of `estimate_effect`: the follow-ups that only a fully observed outcome allows, and its reports."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from numpy.typing import ArrayLike

from ..._core.inputs.roles import Roles
from ..._core.table import Table
from ..._core.types import ColumnName, ColumnOrName, FilePath, Label, NativeFrame, NativeSeries, Regressor, TableLike
from ...weighting.diagnostics import Diagnostics
from ...weighting.estimators import formulas
from ...weighting.estimators.intervals import Estimate, estimate_table
from ..heterogeneity.cluster_levels import ClusterLevels
from ..heterogeneity.effects import ConditionalEffects
from ..pipeline.fitting_record import Fitting
from ..report import pages, plots, summary, wording
from ..report.follow_ups import Request
from ..report.labels import GivenLabels
from ..results.base import OF_COMPARISON, OF_SURVIVAL, TwoArmResult, diagnostics_document, saved
from ..results.follow_ups import FollowUps, is_binary
from ..results.row_values import RowValues
from ..results.sensitivity import CovariateNames
from .prediction import Support, predict_rows
from .quantiles import QuantileEffects, quantile_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..report.follow_ups import (
        EffectsArgument,
        GroupsArgument,
        PolicyArgument,
        ProjectionArgument,
        QuantilesArgument,
        SubgroupsArgument,
    )

#: The fields that `to_json` writes as they are.
_EXPORTED = (
    "estimand",
    "n_treated",
    "n_control",
    "n_folds",
    "repeats",
    "score_source",
    "recalibrated",
    "clip",
    "n_clipped",
    "trim",
    "n_trimmed",
    "warnings",
    "covariates",
    "n_missing_outcome",
)


@dataclass(frozen=True, repr=False, eq=False)
class EffectResult(TwoArmResult):
    """The estimates of one effect, their diagnostics, and the predictions behind them.

    Attributes
    ----------
    aipw, hajek, ipw : Estimate
        AIPW is the recommended one.
    propensity : array of shape (n,)
        The scores used, after any recalibration and clipping.
    raw_propensity : array of shape (n,)
        The scores as the model gave them.
    mu0, mu1 : array of shape (n,)
        The out-of-fold predictions of the outcome without and with treatment.
    weights : array of shape (n,)
        Each row's inverse-probability weight, or 0 if it was trimmed. With counts, it is that of all rows counted.
    fold : array of shape (n,)
        The fold in which each row was held out, in the first repeat. With counts it is -1: the folds split each count.
    diagnostics : Diagnostics
    warnings : tuple of str
    arm_labels : tuple
        The treatment's own labels for the control arm and the treated arm. A pickle of an earlier release has None.
    n_clipped, n_trimmed : int
        The rows affected. With repeats, they are the most in any one.
    n_missing_outcome : int
    n_other_arms : int
        In a contrast of an `ArmComparison`, the rows of the other arms. The effect describes them too.
    covariates : tuple of str
    settings, versions : dict of str
        What it takes to repeat the analysis.

    Notes
    -----
    The values for each row are in the input's order, and are means over any repeats. From `gbm_tailored.dask` they are
    Dask series.

    The further estimates are computed when first asked for, from the predictions already made. For that the result
    keeps the encoded data, and so does its pickle. `to_html` holds none.
    """

    aipw: Estimate
    hajek: Estimate
    ipw: Estimate
    estimand: str
    propensity: NativeSeries
    raw_propensity: NativeSeries
    mu0: NativeSeries
    mu1: NativeSeries
    weights: NativeSeries
    fold: NativeSeries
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
    arm_labels: tuple[Label, Label] | None = None
    n_other_arms: int = 0
    #: In a contrast, the labels of the other arms.
    _other_arms: tuple[Label, ...] = ()

    if not TYPE_CHECKING:  # A checker would take these for defaults.
        mu0 = RowValues()
        mu1 = RowValues()

    _ENTRY_POINT: ClassVar = "estimate_effect"
    _NOT_OFFERED: ClassVar = OF_SURVIVAL | OF_COMPARISON
    _SUMMARIES: ClassVar = ("baseline", "outcome_is_binary", "mean_control", "mean_treated")

    @cached_property
    def outcome_is_binary(self) -> bool:
        """Whether every outcome is 0 or 1, so that the means are risks."""
        return is_binary(self._rows.splits[0].raw)

    @cached_property
    def sample_effect(self) -> Estimate:
        """AIPW, with an interval for the average effect in these very rows, and not in a population behind them."""
        return self._rows.pooled(formulas.sample_effect, "sample_effect")

    @cached_property
    def mean_treated(self) -> Estimate:
        """The mean outcome of the estimand's population, had all of it been treated."""
        return self._rows.mean(1)

    @cached_property
    def mean_control(self) -> Estimate:
        """The mean outcome of the estimand's population, had none of it been treated."""
        return self._rows.mean(0)

    @cached_property
    def tmle(self) -> Estimate:
        """The TMLE estimate. It is doubly robust as AIPW is, and both arms' means stay in the outcome's range."""
        return self._rows.pooled(formulas.tmle_effect, "tmle")

    def quantile_effects(self, levels: ArrayLike = (0.25, 0.5, 0.75), level: float = 0.95) -> QuantileEffects:
        """Return the doubly robust differences between the arms' quantiles.

        Parameters
        ----------
        levels : float or list of floats
            The quantiles to compare, each strictly between 0 and 1. Each costs a cross-fit of the outcome model.
        level : float
            The confidence level of the intervals.
        """
        return quantile_effects(self._rows.splits, self._models, levels, level)

    @cached_property
    def _support(self) -> Support:
        return Support.of(self._rows)

    @cached_property
    def _cluster_levels(self) -> ClusterLevels | None:
        return ClusterLevels.of(self._models)

    def predict(self, X: TableLike, *, propensity: ColumnOrName | None = None) -> Table | NativeFrame:
        """Return `propensity`, `mu0`, `mu1` and `outside_overlap` for new rows: a table or, for Dask, a lazy frame.

        Each prediction is the mean over the folds' models. The scores are on the scale of `raw_propensity`, since
        recalibration and clipping serve to balance the study's own rows.

        Parameters
        ----------
        X : table of shape (rows, covariates)
            A frame's columns are matched by name, and others are ignored.
        propensity : number, array of shape (rows,) or column name, optional
            The new rows' scores, where the study's were known. They are not needed if those were one number, or a
            column that `X` also has.
        """
        return predict_rows(X, propensity, self._support, self._cluster_levels, self._models, self.roles.propensity)

    def conditional_effects(
        self,
        covariates: ColumnName | CovariateNames | None = None,
        model: Regressor | None = None,
        *,
        lower_is_better: bool = False,
    ) -> ConditionalEffects:
        """Return a doubly robust model of the effect, given the covariates.

        Parameters
        ----------
        covariates : name or list of names, optional
            The covariates by which the effect may vary. The default is all.
        model : scikit-learn regressor, optional
            A copy is fitted to the pseudo-outcomes. The default shrinks to the average effect where nothing varies.
        lower_is_better : bool
            Whether the ranking and the policies count a fall in the outcome as a benefit.

        Examples
        --------
        >>> import numpy as np, gbm_tailored as gt
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 2))
        >>> t = rng.binomial(1, 0.5, 2000)
        >>> y = X[:, 1] + 2 * t * (X[:, 0] > 0) + rng.normal(size=2000)
        >>> effects = gt.estimate_effect(X, t, y, propensity=0.5).conditional_effects()
        >>> [round(effect) for effect in effects.predict([[-1, 0], [1, 0]])]
        [0, 2]
        """
        return ConditionalEffects(self._rows, self._models, covariates, model, lower_is_better)

    @property
    def outcome_models(self) -> list[Any]:
        """Each fold's outcome model. The default has ``predict(X)``, and a user's has `control` and `treated`."""
        return [model for fit in self._models.fits for model in fit.outcome_models]

    @cached_property
    def fit_quality(self) -> Table:
        """How well the models predict out of fold, beside a constant prediction."""
        return self._rows.fit_quality()

    @cached_property
    def feature_importances(self) -> Table:
        """Each covariate's share in how much the out-of-fold predictions change when it is shuffled.

        It is NaN for known scores, and for a model that picks its own columns from the frame.
        """
        first_repeat = self._models.fits[0]
        return Table(
            {
                "covariate": self.covariates,
                "propensity": self._models.importances(first_repeat.score_models),
                "outcome": self._models.importances(first_repeat.outcome_models),
            }
        )

    def table(self, level: float = 0.95) -> Table:
        """Return the three estimates, with intervals at `level`."""
        return estimate_table([self.aipw, self.hajek, self.ipw], level)

    def _document(self, level: float) -> dict[str, Any]:
        document: dict[str, Any] = {"recommended": "AIPW", "level": level, "estimates": self.table(level).to_records()}
        document |= {name: getattr(self, name) for name in _EXPORTED}
        document["diagnostics"] = diagnostics_document(self.diagnostics)
        return document

    def summary(self, level: float = 0.95, *, unit: str | None = None) -> str:
        """Return a report that leads with the recommended estimate and any warning. `unit` is as in `to_html`."""
        return summary.of_effect(self, level, unit).as_text()

    def _repr_html_(self) -> str:
        return summary.of_effect(self).as_html()

    def to_html(
        self,
        path: FilePath | None = None,
        level: float = 0.95,
        *,
        title: str | None = None,
        labels: GivenLabels | None = None,
        unit: str | None = None,
        subgroups: SubgroupsArgument = None,
        projection: ProjectionArgument = None,
        quantiles: QuantilesArgument = None,
        groups: GroupsArgument = None,
        effects: EffectsArgument = None,
        policy: PolicyArgument = None,
    ) -> str:
        """Return the study as one self-contained page, with all its warnings and no row of the data.

        Parameters
        ----------
        path : str or path, optional
            A file to write the page to.
        level : float
            The confidence level of the intervals.
        title : str, optional
            The page's heading. The default is the study's question.
        labels : dict, optional
            Readable words for columns, levels and arms: ``{"qsmk": "quitting", "sex": {0: "Men", 1: "Women"}}``.
            A pair such as ``("Sex", {0: "Men", 1: "Women"})`` names a column and its levels. The keys "treatment",
            "outcome", "event", "treated" and "control" also serve for arrays. A key that matches nothing warns.
        unit : str, optional
            The unit of a numeric outcome, such as "kg" or "$".
        subgroups : optional
            What `by` takes or returns. For several tables give a list, or a dict by heading.
        projection : optional
            What `projection` takes or returns, or True for all covariates.
        quantiles : optional
            What `quantile_effects` takes or returns, or True for the quartiles.
        groups : optional
            A number of groups by predicted benefit, or what `ConditionalEffects.groups` returns. A number applies
            to `effects`, or else to the default `conditional_effects`.
        effects : optional
            What `conditional_effects` returns, or True for its default. The page tests whether the effect varies.
        policy : optional
            A learnt policy, or what `policy_gain` returns. For several give a list, or a dict by heading.

        Examples
        --------
        >>> import numpy as np, gbm_tailored as gt
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(2000, 2))
        >>> t = rng.binomial(1, 0.5, 2000)
        >>> result = gt.estimate_effect(X, t, 2 * t + rng.normal(size=2000), propensity=0.5)
        >>> page = result.to_html(labels={"treatment": "the diet", "outcome": "weight"}, unit="kg")
        >>> "the diet is estimated to raise weight by" in page
        True
        """
        words = wording.effect_wording(self, level, labels, unit)
        request = Request(subgroups, projection, quantiles, groups, effects, policy)
        return saved(pages.effect_page(self, words, title, request), path)

    def plot_estimates(self, ax: Axes | None = None, level: float = 0.95) -> Axes:
        """Draw the three estimates with their intervals, and return the Matplotlib axes."""
        return plots.estimates(self.table(level), ax, level)
