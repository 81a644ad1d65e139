"""The result of `compare_arms`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..._core.formats import format_labels
from ..._core.inputs.roles import Roles
from ..._core.inputs.validation import check_between, format_values
from ..._core.runtime import versions
from ..._core.table import Table
from ..._core.types import FilePath, Label
from ..._core.warnings import warn
from ...weighting.diagnostics import Diagnostics
from ...weighting.estimators.intervals import Estimate
from ...weighting.reading import Reading
from ..effect.result import EffectResult
from ..pipeline.options import Options
from ..pipeline.split import average
from ..report import pages, summary, wording
from ..report.follow_ups import Request
from ..report.labels import GivenLabels
from ..results.base import OF_SURVIVAL, Result, diagnostics_document, saved
from ..results.baseline import WeightedArm
from ..results.follow_ups import FollowUps, is_binary
from .analysis import ArmFit, ArmsAnalysis
from .contrast import contrast_fields

if TYPE_CHECKING:
    from ..report.follow_ups import ProjectionArgument, QuantilesArgument, SubgroupsArgument

#: What an `EffectResult` offers, and a comparison through each of its contrasts.
_OF_ONE_EFFECT = [name for name in [*dir(EffectResult), *EffectResult.__dataclass_fields__] if not name.startswith("_")]
_USE_A_CONTRAST = "a comparison holds an effect for each arm, so choose one first, as in comparison.contrast(arm).{}"


def _for_all_at_once(p_value: float, count: int) -> float:
    """Return the chance that the least of `count` independent p-values is at most `p_value` (Šidák, 1967)."""
    return float(-np.expm1(count * np.log1p(-min(p_value, 1 - 1e-16))))


@dataclass(frozen=True, repr=False, eq=False)
class ArmComparison(Result, Mapping[Label, Estimate]):
    """Each other arm's effect against the `reference`: ``comparison["drug"]`` is an `Estimate`.

    `contrast` gives one of these effects with all its follow-ups. For that the comparison keeps the encoded data and
    the models, and so does its pickle.

    Attributes
    ----------
    means : dict
        Each arm's mean outcome, had everyone been in it.
    rows : dict
        Each arm's rows.
    equality_p_value : float
        The p-value of the test that all the means are equal.
    warnings : tuple of str
    diagnostics : dict
        Each arm's `Diagnostics`, as "treated" against all other rows.
    covariates, roles, settings, versions
        As in `EffectResult`.
    """

    reference: Label
    effects: dict[Label, Estimate]
    means: dict[Label, Estimate]
    rows: dict[Label, int]
    equality_p_value: float
    warnings: tuple[str, ...]
    diagnostics: dict[Label, Diagnostics] | None = None
    covariates: tuple[str, ...] = ()
    roles: Roles = Roles()  # noqa: RUF009
    settings: dict[str, str] | None = None
    versions: dict[str, str] | None = None
    #: Each arm's fit against the rest, in each repeat.
    _arm_fits: dict[Label, list[ArmFit]] | None = None

    _ENTRY_POINT: ClassVar = "compare_arms"
    _NOT_OFFERED: ClassVar = {name: _USE_A_CONTRAST.format(name) for name in _OF_ONE_EFFECT} | OF_SURVIVAL
    _SUMMARIES: ClassVar = ("baseline", "outcome_is_binary")

    @classmethod
    def of(cls, analysis: ArmsAnalysis, reading: Reading, options: Options) -> ArmComparison:
        """Give the analysis's warnings, and return its result."""
        warn(analysis.alerts)
        schema = reading.backend.schema
        comparison = cls(
            reference=analysis.reference,
            effects=analysis.effects,
            means=analysis.means,
            rows=analysis.rows,
            equality_p_value=analysis.equality_p_value,
            warnings=tuple(str(warning) for warning in analysis.alerts),
            diagnostics=analysis.diagnostics,
            covariates=tuple(schema.label(position) for position in range(schema.width)),
            roles=reading.roles,
            settings=options.describe() | {"estimand": "ate"},
            versions=versions(),
            _arm_fits=analysis.fits,
        )
        comparison._keep_summaries()
        return comparison

    def __getitem__(self, arm: Label) -> Estimate:
        if arm not in self.effects:
            raise KeyError(self._not_compared(arm))
        return self.effects[arm]

    def __iter__(self) -> Iterator[Label]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    def _not_compared(self, arm: Label) -> str:
        return f"{arm!r} is not among the arms compared with {self.reference!r}: {format_values(list(self))}"

    @property
    def arm_labels(self) -> tuple[Label, ...]:
        """The treatment's own labels, the reference among them."""
        return tuple(self.means)

    @property
    def _fits(self) -> dict[Label, list[ArmFit]]:
        if self._arm_fits is None:
            raise ValueError(
                "this comparison does not hold the study's rows, because it was pickled from a cluster, by an earlier "
                "release, or with a model that cannot be pickled; run compare_arms again"
            )
        return self._arm_fits

    @property
    def _follow_ups(self) -> FollowUps | None:
        return None if self._arm_fits is None else self._rows

    @property
    def _rows(self) -> FollowUps:
        """The rows of the reference arm's fit against the rest."""
        fits = self._fits[self.reference]
        backend = fits[0].fitting.fitters[0].backend
        return FollowUps([fit.split for fit in fits], backend.schema, backend.index, backend.columns)

    def _weighted_arms(self) -> list[WeightedArm]:
        studies = {arm: average([fit.split.final for fit in fits]) for arm, fits in self._fits.items()}
        return [WeightedArm(arm, study, t=1, estimand="ate") for arm, study in studies.items()]

    @cached_property
    def outcome_is_binary(self) -> bool:
        """Whether every outcome is 0 or 1, so that the means are risks."""
        return is_binary(self._rows.splits[0].raw)

    def contrast(self, arm: Label) -> EffectResult:
        """Return `arm` against the reference, with all the follow-ups of a two-arm result. Nothing is fitted again.

        Its `aipw` is ``comparison[arm]``: the effect in all rows, those of the other arms included. Its `propensity`
        is the chance of `arm` given one of the two arms, and its `weights` are 0 in the other arms.

        Examples
        --------
        >>> import numpy as np, gbm_tailored as gt
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(3000, 2))
        >>> dose = rng.choice(["none", "low", "high"], 3000)
        >>> y = 2 * (dose == "high") * (X[:, 0] > 0) + rng.normal(size=3000)
        >>> comparison = gt.compare_arms(X, dose, y, reference="none", folds=2)
        >>> [round(effect) for effect in comparison.contrast("high").by(X[:, 0] > 0)["estimate"]]
        [0, 2]
        """
        if not isinstance(arm, Hashable) or arm not in self.effects:
            raise ValueError(f"arm: {self._not_compared(arm)}")
        arm = self.arm_labels[self.arm_labels.index(arm)]  # The user's 1.0 or True stands for the label 1.
        others = [label for label in self.arm_labels if label not in (arm, self.reference)]
        n_other_arms = sum(self.rows[label] for label in others)
        about_others = tuple(f"Arm {label!r}, " for label in others)

        fields = contrast_fields(self._fits[self.reference], self._fits[arm])
        fields["aipw"] = self.effects[arm]
        # Among those rows, the other arms stand as controls without an outcome.
        fields["n_control"] -= n_other_arms
        fields["n_missing_outcome"] -= n_other_arms
        result = EffectResult(
            **fields,
            warnings=tuple(text for text in self.warnings if not text.startswith(about_others)),
            roles=replace(self.roles, treated=format_labels([arm])[0], propensity=None),
            settings=self.settings,
            versions=self.versions,
            arm_labels=(self.reference, arm),
            n_other_arms=n_other_arms,
            _other_arms=tuple(others),
        )
        # The cached means are the comparison's own, which allow for few events arm by arm.
        vars(result)["mean_treated"] = self.means[arm]
        vars(result)["mean_control"] = replace(self.means[self.reference], method="mean_control")
        result._keep_summaries()
        return result

    def table(self, level: float = 0.95, simultaneous: bool = False) -> Table:
        """Return the effects. With `simultaneous`, the intervals and p-values hold for all of them at once."""
        check_between(level, 0, 1, "level")
        count = len(self) if simultaneous else 1
        effects = list(self.values())
        lows, highs = np.transpose([effect.conf_int(level ** (1 / count)) for effect in effects])
        arms = list(self)
        has_floats = any(isinstance(arm, float) for arm in arms)  # As objects they print in full, like other labels.
        return Table(
            {
                "arm": np.array(arms, object) if has_floats else arms,
                "estimate": [effect.estimate for effect in effects],
                "std_error": [effect.std_error for effect in effects],
                "ci_low": lows,
                "ci_high": highs,
                "p_value": [_for_all_at_once(effect.p_value, count) for effect in effects],
            }
        )

    def _document(self, level: float) -> dict[str, Any]:
        names = dict(zip(self.means, format_labels(list(self.means)), strict=True))
        means = Table.from_rows(
            ["arm", "rows", "estimate", "std_error", "ci_low", "ci_high"],
            [
                (arm, self.rows[arm], mean.estimate, mean.std_error, *mean.conf_int(level))
                for arm, mean in self.means.items()
            ],
        )
        return {
            "reference": names[self.reference],
            "level": level,
            "estimates": self.table(level).to_records(),
            "means": means.to_records(),
            "equality_p_value": None if np.isnan(self.equality_p_value) else self.equality_p_value,
            "warnings": self.warnings,
            "covariates": self.covariates,
            "settings": self.settings,
            "diagnostics": {names[arm]: diagnostics_document(each) for arm, each in (self.diagnostics or {}).items()},
        }

    def summary(self, level: float = 0.95, *, unit: str | None = None) -> str:
        """Return the effects and any warning, as text. `unit` is that of a numeric outcome."""
        return summary.of_comparison(self, level, unit).as_text()

    def _repr_html_(self) -> str:
        return summary.of_comparison(self).as_html()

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
    ) -> str:
        """Return the comparison as one self-contained page, as `EffectResult.to_html` does for two arms.

        `subgroups`, `projection` and `quantiles` are shown for each arm against the reference, so they take the
        follow-ups' arguments. A finished follow-up goes on the page of its own `contrast`.
        """
        words = wording.comparison_wording(self, level, labels, unit)
        request = Request(subgroups, projection, quantiles)
        return saved(pages.comparison_page(self, words, title, request), path)
