"""The parts of a page that its caller asks for. Each argument is a follow-up's answer, or what that follow-up takes."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.formats import format_labels
from ..._core.inputs.roles import is_name
from ..._core.table import Table
from ..._core.types import ColumnOrName
from ..._core.warnings import kept_warnings, recording
from ...weighting.estimators.intervals import Estimate
from ..effect.quantiles import QuantileEffects
from ..heterogeneity.effects import ConditionalEffects
from ..heterogeneity.groups import BenefitGroups
from ..heterogeneity.policy import Policy
from ..results.projection import ProjectedOn, Projection
from ..results.subgroups import Subgroups
from .axes import axis_around
from .charts import Curve, LineChart, line_chart
from .covariates import LEAST_ROWS, Baseline
from .rounding import Rounding, Scale, as_given, count, percent
from .tables import Column, Line, Mark, PageTable, RowChart, effects_table, lines_of, means_column, rounding_of
from .wording import Finding, Wording, known

if TYPE_CHECKING:
    from ..effect.result import EffectResult
    from ..survival.result import SurvivalResult

    OneSplit = ColumnOrName | Subgroups
    SubgroupsArgument = OneSplit | Sequence[OneSplit] | Mapping[str, OneSplit] | None
    ProjectionArgument = ProjectedOn | Table | bool | None
    QuantilesArgument = ArrayLike | QuantileEffects | bool | None
    GroupsArgument = int | BenefitGroups | ConditionalEffects | None
    EffectsArgument = ConditionalEffects | bool | None
    OnePolicy = Policy | Estimate
    PolicyArgument = OnePolicy | Sequence[OnePolicy] | Mapping[str, OnePolicy] | None

#: The page lists the 10 most important covariates, and none with under 1% of the importance.
_MOST_IMPORTANT = 10
_LEAST_IMPORTANCE = 0.01
#: The means of groups by predicted benefit are shown for 20 terms, and for up to 10 groups, which is what fits on A4.
_MOST_TERMS = 20
_MOST_GROUPS = 10


@dataclass(frozen=True)
class Request:
    """The arguments of `EffectResult.to_html` that ask for follow-ups."""

    subgroups: SubgroupsArgument = None
    projection: ProjectionArgument = None
    quantiles: QuantilesArgument = None
    groups: GroupsArgument = None
    effects: EffectsArgument = None
    policy: PolicyArgument = None


@dataclass(frozen=True)
class SubgroupsPart:
    """The effects in the subgroups of one split, and the test that they are equal."""

    heading: str | None
    table: PageTable
    p_value: float
    #: Whether the effects are on the time free of the event, and not on the page's own quantity.
    is_of_time: bool = False


@dataclass(frozen=True)
class ProjectionPart:
    table: PageTable
    is_of_time: bool


@dataclass(frozen=True)
class QuantilesPart:
    table: PageTable
    #: The quantiles at which many outcomes are tied.
    tied: list[str]


@dataclass(frozen=True)
class GroupsPart:
    """The effects in groups by predicted benefit, and the groups' covariate means."""

    effects: SubgroupsPart
    means: PageTable | None
    terms: int


@dataclass(frozen=True)
class VariationPart:
    """The area under the targeting curve, that curve, and the covariates that the predictions follow."""

    area: Finding
    limits: tuple[float, float]
    chart: LineChart
    importances: PageTable | None
    lower_is_better: bool


@dataclass(frozen=True)
class PolicyPart:
    """A policy's gains. Of one that the user brought, the `conditions`, the `share` and the `cost` are not known."""

    heading: str
    table: PageTable
    conditions: list[str] | None = None
    share: float = 0.0
    cost: str = ""


@dataclass
class Parts:
    """The follow-ups of one effect, and the `warnings` about them, each after the name of its part."""

    subgroups: list[SubgroupsPart] = field(default_factory=list)
    projection: ProjectionPart | None = None
    quantiles: QuantilesPart | None = None
    groups: list[GroupsPart] = field(default_factory=list)
    variation: VariationPart | None = None
    policies: list[PolicyPart] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _is_asked(argument: Any) -> bool:
    return argument is not None and argument is not False


def by_heading(given: Any) -> list[tuple[str | None, Any]]:
    """Return the items of an argument that is one thing, a list, or a dict by heading."""
    if isinstance(given, Mapping):
        return [(str(heading), item) for heading, item in given.items()]
    items = given if isinstance(given, (list, tuple)) else [given]
    return [(None, item) for item in items if item is not None]


def _refusal(argument: str, expected: str, given: Any) -> ValueError:
    found = given.label if isinstance(given, Estimate) else type(given).__name__
    return ValueError(f"{argument} must be {expected}, got {found}")


def _ordinal(quantile: float) -> str:
    """Return a quantile as a percentile, such as "25th"."""
    number = f"{100 * quantile:g}"
    is_teen = number[-2:-1] == "1"
    ending = "th" if is_teen else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return "50th (median)" if number == "50" else number + ending


class PartMaker:
    """Computes the follow-ups of one effect that are asked for, and lays them out."""

    def __init__(
        self, result: EffectResult | SurvivalResult, words: Wording, baseline: Baseline, request: Request
    ) -> None:
        self._result: Any = result
        self._words = words
        self._baseline = baseline
        self._request = request
        self._parts = Parts()

    def parts(self) -> Parts:
        """Return all that the request asks for."""
        request = self._request
        parts = self._parts
        for heading, given in self._splits():
            if isinstance(given, BenefitGroups):
                parts.groups.append(self._groups(given, heading))
            else:
                parts.subgroups.append(self._subgroups(given, heading))
        if _is_asked(request.projection):
            parts.projection = self._projection(request.projection)
        if _is_asked(request.quantiles):
            parts.quantiles = self._quantiles(request.quantiles)
        if _is_asked(request.effects):
            parts.variation = self._variation()
        if _is_asked(request.groups):
            parts.groups.append(self._groups(request.groups, None))
        parts.policies = [self._policy(given, heading) for heading, given in by_heading(request.policy)]
        return parts

    def _noting(self, part: str, follow_up: Callable[[], Any]) -> Any:
        """Return a follow-up's answer, and note the warnings about it, whenever those were given."""
        with recording() as issued:
            answer = follow_up()
        for text in dict.fromkeys([*issued, *kept_warnings(answer)]):
            self._parts.warnings.append(f"{part}: {text}")
        return answer

    def _scale_of(self, answer: Subgroups | Projection) -> Scale:
        return self._words.time if answer.measure == "restricted_mean" else self._words.scale

    # Subgroups, and groups by predicted benefit

    def _splits(self) -> list[tuple[str | None, Any]]:
        """Return each split into subgroups. A list is one split if it has a label for each row."""
        given: Any = self._request.subgroups
        is_list = isinstance(given, (list, tuple))
        if is_list and self._result._has_rows and len(given) == self._result._rows.table_rows():
            return [(None, given)]
        return by_heading(given) if _is_asked(given) else []

    def _estimate_subgroups(self, given: Any) -> Subgroups:
        if isinstance(given, Subgroups):
            return given
        if isinstance(given, str) and given not in self._result.covariates:
            raise ValueError(f"subgroups must be among the covariates, but {given!r} is not; give that column's values")
        has_values = isinstance(given, (list, tuple)) or hasattr(given, "dtype") or hasattr(given, "to_numpy")
        if not is_name(given) and not has_values:
            expected = "a covariate's name, a label for each row, or what result.by returns, or a list or dict of those"
            raise _refusal("subgroups", expected, given)
        return self._result.by(given, self._words.level)

    def _split_part(self, found: Subgroups, names: Mapping[int, str], heading: str | None, kind: str) -> SubgroupsPart:
        """Lay out the lines of `found` in the order of `names`, which has the name of each by its position."""
        words = self._words
        effects = list(found.estimates.values())
        lines = [Line.of(effects[position], words.level, name) for position, name in names.items()]
        control = found["n_control"][list(names)]
        treated = found["n_treated"][list(names)]
        sizes = [
            Column("Rows", list(map(count, control + treated))),
            Column(words.control, list(map(count, control)), group="Of which", is_optional=True),
            Column(words.treated, list(map(count, treated)), group="Of which", is_optional=True),
        ]
        table = effects_table(kind, lines, self._scale_of(found), words.level, details=sizes)
        return SubgroupsPart(heading, table, found.equality_p_value, found.measure == "restricted_mean")

    def _subgroups(self, given: Any, heading: str | None) -> SubgroupsPart:
        labels = self._words.labels
        found = self._noting("Subgroups", lambda: self._estimate_subgroups(given))
        column = found.covariate or heading
        levels = list(found.estimates)
        texts = format_labels(levels)
        names = {}
        for position in labels.order(column, levels):
            names[position] = labels.for_level(column, levels[position]) or texts[position]
        title = heading or column
        return self._split_part(found, names, None if title is None else labels.column(title), "Subgroup")

    @cached_property
    def _effects(self) -> ConditionalEffects:
        """The conditional effects that were given, or else the default ones."""
        given = self._request.effects
        if isinstance(given, ConditionalEffects):
            return given
        if given is not True and _is_asked(given):
            raise _refusal("effects", "what result.conditional_effects returns, or True", given)
        return self._result.conditional_effects()

    def _estimate_groups(self, given: Any) -> BenefitGroups:
        level = self._words.level
        if isinstance(given, BenefitGroups):
            return given
        if isinstance(given, ConditionalEffects):
            return given.groups(level=level)
        if given is True:
            return self._effects.groups(level=level)
        if isinstance(given, numbers.Integral):
            return self._effects.groups(int(given), level)
        expected = "a number of groups, or what effects.groups returns (for a column's values, use subgroups)"
        raise _refusal("groups", expected, given)

    def _groups(self, given: Any, heading: str | None) -> GroupsPart:
        found = self._noting("Groups by predicted benefit", lambda: self._estimate_groups(given))
        names = [str(number) for number in found.estimates]
        names[0] += " (least)"
        names[-1] += " (most)"
        effects = self._split_part(found, dict(enumerate(names)), heading, "Predicted benefit")
        smallest = (found["n_control"] + found["n_treated"]).min()
        can_show_means = len(names) <= _MOST_GROUPS and smallest >= LEAST_ROWS
        means = self._group_means(found.covariate_means, names) if can_show_means else None
        return GroupsPart(effects, means, len(found.covariate_means))

    def _group_means(self, means: Table, groups: Sequence[str]) -> PageTable:
        """Return the covariates' means in each group, with those of flags and levels as percentages."""
        baseline = known(self._result, "baseline")
        is_number = [] if baseline is None else baseline["kind"] == "number"
        numeric = set(means["covariate"] if baseline is None else baseline["covariate"][is_number])
        values = np.column_stack([means[name] for name in means.columns[1:]])
        names: list[str] = []
        rows = []
        for term, line in zip(means["covariate"], values, strict=True):
            if term not in self._baseline.rare_levels and len(names) < _MOST_TERMS:
                written = Rounding.of(line, [np.ptp(line)]) if term in numeric else percent
                names.append(self._words.labels.term(str(term)))
                rows.append([written(value) for value in line])
        columns = [Column(group, [row[place] for row in rows]) for place, group in enumerate(groups)]
        return PageTable("Mean in group", names, columns)

    # The projection and the quantiles

    def _estimate_projection(self, given: Any) -> Projection:
        if isinstance(given, Projection):
            return given
        if given is True:
            given = list(self._result.covariates)
        if isinstance(given, (Table, Estimate, Mapping)):
            raise _refusal("projection", "a list of covariates, or what result.projection returns", given)
        return self._result.projection(given, self._words.level)

    def _projection(self, given: Any) -> ProjectionPart:
        found = self._noting("Projection", lambda: self._estimate_projection(given))
        names = ["Intercept", *(self._words.labels.term(str(term)) for term in found["term"][1:])]
        lines = lines_of(found, names)
        scale = self._scale_of(found)
        # Each term has its own unit, so the most precise sets the decimal places.
        rounding = scale.rounding(found["estimate"], [np.fmin.reduce(found["std_error"])])
        table = effects_table(
            "Term", lines, scale, found.level, rounding=rounding, quantity="Coefficient", is_charted=False
        )
        return ProjectionPart(table, found.measure == "restricted_mean")

    def _estimate_quantiles(self, given: Any) -> QuantileEffects:
        if isinstance(given, QuantileEffects):
            return given
        if given is True:
            return self._result.quantile_effects(level=self._words.level)
        if np.asarray(given if not isinstance(given, Table) else None).dtype.kind not in "fiu":
            raise _refusal("quantiles", "numbers between 0 and 1, or what result.quantile_effects returns", given)
        return self._result.quantile_effects(given, self._words.level)

    def _quantiles(self, given: Any) -> QuantilesPart:
        words = self._words
        found = self._noting("Quantiles", lambda: self._estimate_quantiles(given))
        lines = lines_of(found, map(_ordinal, found["quantile"]))
        rounding = rounding_of(lines, words.scale)
        details = [
            means_column(words.control, found["control"], words.scale, rounding),
            means_column(words.treated, found["treated"], words.scale, rounding),
        ]
        table = effects_table("Percentile", lines, words.scale, found.level, rounding=rounding, details=details)
        return QuantilesPart(table, [_ordinal(quantile) for quantile in found.tied])

    # Whom to treat

    def _importances(self, importances: Table) -> PageTable | None:
        order = np.argsort(-importances["importance"], kind="stable")[:_MOST_IMPORTANT]
        shown = order[importances["importance"][order] >= _LEAST_IMPORTANCE]
        shares = importances["importance"][shown].tolist()
        if not shares:
            return None
        names = [self._words.labels.column(str(name)) for name in importances["covariate"][shown]]
        chart = RowChart(axis_around([1.0], 2, 100, "%"), [Mark(0.0, share, share) for share in shares])
        return PageTable("The predictions vary with", names, [Column("Importance", list(map(percent, shares)))], chart)

    def _variation(self) -> VariationPart:
        words = self._words
        effects = self._effects
        area = self._noting("Does the effect vary", lambda: effects.ranking)
        curve = effects.targeting_curve(words.level)
        unit = words.scale.unit_of_change
        chart = line_chart(
            axis_around([1.0], 5, 100, "%"),
            curve["share"],
            [Curve("control band", curve["ci_low"], curve["ci_high"]), Curve("control", curve["estimate"])],
            words.scale,
            x_title="Share treated, best predicted first",
            y_title=f"Their mean benefit, above that of all{f' ({unit})' if unit else ''}",
        )
        low, high = area.conf_int(words.level)
        importances = self._importances(effects.feature_importances) if low > 0 else None
        finding = Finding(area, None, None, words.scale)
        return VariationPart(finding, (low, high), chart, importances, effects.lower_is_better)

    def _policy(self, given: Any, heading: str | None) -> PolicyPart:
        words = self._words
        is_gain = isinstance(given, Estimate) and given.method == "gain"
        if not is_gain and not isinstance(given, Policy):
            expected = "what effects.policy or result.policy_gain returns, or a list or dict of those"
            raise _refusal("policy", expected, given)
        self._noting("Whom to treat", lambda: given)

        lines = [Line.of(given if is_gain else given.gain, words.level, "Treating no one")]
        if not is_gain:
            lines.append(Line.of(given.gain_over_treating_all, words.level, "Treating everyone"))
        table = effects_table("Gain over", lines, words.scale, words.level, quantity="Gain")
        if is_gain:
            return PolicyPart(heading or "A given policy", table)
        conditions = given.conditions(words.labels.column, words.labels.for_value)
        cost = words.scale.change(as_given(given.cost * words.scale.factor))
        return PolicyPart(heading or "A learnt policy", table, conditions, given.share, cost)
