"""The words for a study's treatment, arms and outcome, and the sentence that states its answer."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ..._core.inputs.roles import Roles
from ..._core.inputs.validation import ARM_NAMES, check_between
from ..._core.types import Label
from ..._core.warnings import DataWarning, warn
from ...weighting.estimators.intervals import Estimate
from .labels import GivenLabels, Labels, label_text, spelling
from .rounding import RISK, Rounding, Scale, as_given, confidence

if TYPE_CHECKING:
    from ..arms.result import ArmComparison
    from ..effect.result import EffectResult
    from ..survival.result import SurvivalResult

    AnyResult = EffectResult | ArmComparison | SurvivalResult

ESTIMANDS = {
    "ate": "Average treatment effect (ATE)",
    "att": "Average effect on the treated (ATT)",
    "atc": "Average effect on the controls (ATC)",
    "ato": "Average effect where the arms overlap (ATO)",
}
#: A label that says nothing without its column's name.
_CODE = re.compile(r"-?[\d.]+|yes|no|y|n|true|false", re.IGNORECASE)
#: An event that goes without saying: "death = yes" is "death".
_AFFIRMATIVE = re.compile(r"1|yes|y|true", re.IGNORECASE)
#: Words for an outcome that already make it a share, such as "the chance of a visit".
_NAMES_A_SHARE = re.compile(r"\b(risk|chance|probability|share|rate|proportion) of\b|\brate$", re.IGNORECASE)
#: Units of time that drop their "s" after a 1.
_PLURAL_TIMES = ("seconds", "minutes", "hours", "days", "weeks", "months", "years")


def known(result: AnyResult, name: str) -> Any:
    """Return a result's member, or None if that would take rows which the result has lost."""
    if name in vars(result) or result._has_rows:
        return getattr(result, name)
    return None


@dataclass(frozen=True)
class Arm:
    """An arm's `name`, which can stand alone, and its `short` name, which follows that of the treatment."""

    name: str
    short: str


_PLAIN_ARMS = [Arm(name.capitalize(), name) for name in ARM_NAMES]


@dataclass(frozen=True)
class Wording:
    """How one report speaks of its study."""

    labels: Labels
    treatment: str
    #: The outcome, or its event.
    outcome: str
    #: Of two arms, the control comes first.
    arms: list[Arm]
    scale: Scale
    level: float
    #: Whether the words for the treatment already say which arm is meant, as "smoking" does for a column of 0 and 1.
    treatment_says_which: bool = False
    #: The scale of a survival study's times.
    time: Scale = Scale()  # noqa: RUF009

    @property
    def quantity(self) -> str:
        """What the treatment changes, such as "weight" or "the risk of death"."""
        if self.scale.is_risk and not _NAMES_A_SHARE.search(self.outcome):
            return f"the risk of {self.outcome}"
        return self.outcome

    @property
    def control(self) -> str:
        return self.arms[0].name

    @property
    def treated(self) -> str:
        return self.arms[1].name

    @property
    def has_plain_arms(self) -> bool:
        """Whether the arms have no other names than "Control" and "Treated"."""
        return self.arms == _PLAIN_ARMS

    @property
    def interval(self) -> str:
        return f"{confidence(self.level)} interval"

    def between(self, control: int, treated: int) -> Wording:
        """Return the wording of one contrast, given its arms' positions."""
        return replace(self, arms=[self.arms[control], self.arms[treated]])

    def population(self, estimand: str) -> str:
        """Return the people whom an estimand describes."""
        if estimand == "ate":
            return "everyone in the study"
        if estimand == "ato":
            return "those who could well have been in either arm"
        if self.has_plain_arms:
            return "those who were treated" if estimand == "att" else "those who were not treated"
        return f"those in the arm “{self.treated if estimand == 'att' else self.control}”"

    def when(self, time: float) -> str:
        """Return a time of a survival study, such as "5 years" or "time 5"."""
        unit = self.time.unit
        if time == 1 and unit in _PLURAL_TIMES:
            unit = unit.removesuffix("s")
        return f"{as_given(time)} {unit}" if unit else f"time {as_given(time)}"


def _kinds(result: AnyResult) -> dict[str, str]:
    """Return whether each covariate is a "number", a "flag", or has a "level" in each row."""
    baseline = known(result, "baseline")
    if baseline is None:
        return {}
    lines = zip(baseline["covariate"], baseline["kind"], strict=True)
    return {str(name): str(kind) for name, kind in lines if kind != "missing"}


def status_column(result: AnyResult) -> str | None:
    """Return the name of a survival study's column of statuses, if it has one."""
    return (result.settings or {}).get("status")


def _read_labels(result: AnyResult, labels: GivenLabels | None) -> Labels:
    roles = result.roles
    others = [roles.treatment, roles.outcome, roles.sample_weight, roles.groups, roles.propensity]
    columns = [name for name in (*result.covariates, *others, status_column(result)) if name is not None]
    arms = [*_arm_labels(result), *_other_arms(result)]
    return Labels(labels, columns, arms, _kinds(result) if labels else None)


def _other_arms(result: AnyResult) -> tuple[Label, ...]:
    """Return the arms that a contrast leaves aside."""
    return vars(result).get("_other_arms", ())


def _arm_labels(result: AnyResult) -> tuple[Label, ...]:
    """Return the arms' labels. A pickle of an earlier release knows at most that of the treated."""
    if result.arm_labels is not None:
        return result.arm_labels
    treated = result.roles.treated
    return (0, 1) if treated is None or spelling(treated) == "1" else (f"not {treated}", treated)


def _arm(labels: Labels, column: str | None, label: Label, *roles: str) -> Arm:
    if words := labels.for_arm(column, label, *roles):
        return Arm(words, words)
    text = label_text(label)
    treatment = labels.for_role(column, "treatment") or column or "treatment"
    return Arm(f"{treatment} = {text}" if _CODE.fullmatch(text) else text, text)


def _is_flag(result: EffectResult | SurvivalResult) -> bool:
    """Say whether the treatment is coded 1, and its absence 0."""
    return [spelling(label) for label in _arm_labels(result)] == ["0", "1"] and not _other_arms(result)


def _says_which(result: EffectResult | SurvivalResult, labels: Labels) -> bool:
    return _is_flag(result) and labels.for_role(result.roles.treatment, "treatment") is not None


def _two_arms(result: EffectResult | SurvivalResult, labels: Labels) -> list[Arm]:
    """Return the control arm and the treated arm. Those that are coded 0 and 1 are called so, unless labelled."""
    column = result.roles.treatment
    own = _arm_labels(result)
    for label in _other_arms(result):
        labels.for_arm(column, label)  # The comparison's labels are no mistake on the page of a contrast.
    are_plain = _is_flag(result)
    arms = []
    for label, role, plain in zip(own, ARM_NAMES, _PLAIN_ARMS, strict=True):
        is_labelled = labels.for_arm(column, label, role) is not None
        arms.append(plain if are_plain and not is_labelled else _arm(labels, column, label, role))
    return arms


def _treatment(roles: Roles, labels: Labels) -> str:
    return labels.for_role(roles.treatment, "treatment") or roles.treatment or "the treatment"


def _for_event(labels: Labels, column: str, event: str) -> str | None:
    """Return the words that were given for the level `event` of a `column`, if they can stand alone."""
    labels.allow_levels_of(column)
    for_level = labels.for_level(column, event)
    words = labels.for_role(None, "event") or for_level
    return None if words is None or _CODE.fullmatch(words) else words


def _outcome(roles: Roles, labels: Labels, is_binary: bool) -> str:
    """Return the words for the outcome or, if it is binary, for its event."""
    column = labels.for_role(roles.outcome, "outcome") or roles.outcome
    if not is_binary:
        return column or "the outcome"
    event = roles.event or "1"
    if words := _for_event(labels, roles.outcome or "outcome", event):
        return words
    if _AFFIRMATIVE.fullmatch(spelling(event)):
        return column or "the outcome"
    return f"{column or 'outcome'} = {event}" if column or _CODE.fullmatch(event) else event


def _event(result: SurvivalResult, labels: Labels) -> str:
    """Return the words for a survival study's event. Those for the column of statuses name it too."""
    column = status_column(result)
    event = result.roles.event or "1"
    for_column = labels.for_role(column, "status")
    if words := _for_event(labels, column or "status", event) or for_column:
        return words
    if not _CODE.fullmatch(event):
        return event
    if result.follow_up["competing"].any() or not _AFFIRMATIVE.fullmatch(spelling(event)):
        return f"{column or 'status'} = {event}"
    return "the event" if column is None or column in ("status", "event") else column


def _read_unit(unit: str | None) -> str:
    if unit is not None and not isinstance(unit, str):
        raise ValueError(f'unit must be text, such as "kg", got {type(unit).__name__}')
    return (unit or "").strip()


def _outcome_scale(result: EffectResult | ArmComparison, unit: str | None) -> Scale:
    unit = _read_unit(unit)
    if result.roles.event is None and not known(result, "outcome_is_binary"):
        return Scale(unit=unit)
    if unit not in ("", "%"):
        warn([DataWarning(f"unit={unit!r} has no effect: the outcome is binary, so its risks are percentages.")])
    return RISK


def effect_wording(result: EffectResult, level: float, given: GivenLabels | None, unit: str | None) -> Wording:
    """Return the wording of one effect on a numeric or binary outcome."""
    labels = _read_labels(result, given)
    scale = _outcome_scale(result, unit)
    return Wording(
        labels=labels,
        treatment=_treatment(result.roles, labels),
        outcome=_outcome(result.roles, labels, scale.is_risk),
        arms=_two_arms(result, labels),
        scale=scale,
        level=check_between(level, 0, 1, "level"),
        treatment_says_which=_says_which(result, labels),
    )


def comparison_wording(result: ArmComparison, level: float, given: GivenLabels | None, unit: str | None) -> Wording:
    """Return the wording of a comparison, with its arms in the order of `arm_labels`."""
    labels = _read_labels(result, given)
    scale = _outcome_scale(result, unit)
    return Wording(
        labels=labels,
        treatment=_treatment(result.roles, labels),
        outcome=_outcome(result.roles, labels, scale.is_risk),
        arms=[_arm(labels, result.roles.treatment, label) for label in result.arm_labels],
        scale=scale,
        level=check_between(level, 0, 1, "level"),
    )


def survival_wording(result: SurvivalResult, level: float, given: GivenLabels | None, unit: str | None) -> Wording:
    """Return the wording of a survival study, whose `unit` is that of its times."""
    labels = _read_labels(result, given)
    unit = _read_unit(unit)
    if result.time_unit and unit not in ("", result.time_unit):
        raise ValueError(f"unit is {unit!r}, but the times were durations, which are held in days; leave it out")
    return Wording(
        labels=labels,
        treatment=_treatment(result.roles, labels),
        outcome=_event(result, labels),
        arms=_two_arms(result, labels),
        scale=RISK,
        level=check_between(level, 0, 1, "level"),
        treatment_says_which=_says_which(result, labels),
        time=Scale(unit=result.time_unit or unit),
    )


@dataclass(frozen=True)
class Finding:
    """An `effect`, and the arms' means where they are known. They are rounded by the effect's standard error."""

    effect: Estimate
    control: Estimate | None
    treated: Estimate | None
    scale: Scale
    #: The standard errors of all the effects that are rounded alike, where there are several.
    errors: tuple[float, ...] = ()

    @property
    def rounding(self) -> Rounding:
        estimates = [each for each in (self.effect, self.control, self.treated) if each is not None]
        return self.scale.rounding([each.estimate for each in estimates], self.errors or [self.effect.std_error])

    @property
    def verb(self) -> str:
        if self.rounding.is_zero(self.effect.estimate):
            return "change"
        return "raise" if self.effect.estimate > 0 else "lower"

    @property
    def size(self) -> str:
        """The effect without its sign, such as "4.6 percentage points"."""
        return self.scale.change(self.rounding(abs(self.effect.estimate)))

    @property
    def from_to(self) -> str:
        """The clause that gives both means, such as ", from 5.1% to 9.7%"."""
        if self.control is None or self.treated is None:
            return ""
        start = self.scale.amount(self.rounding(self.control.estimate))
        end = self.scale.amount(self.rounding(self.treated.estimate))
        return f", from {start} to {end}"

    def change(self, value: float) -> str:
        """Return a difference with its sign and unit."""
        return self.scale.change(self.rounding(value))

    def uncertainty(self, level: float) -> str:
        """Return the sentence that gives the interval."""
        low, high = self.effect.conf_int(level)
        if math.isnan(low) or math.isnan(high):
            return "The data give no interval for this change."
        end = self.change(high)
        start = self.rounding(low) if end.startswith(self.rounding(high)) else self.change(low)
        doubt = ", so the data are also compatible with no effect" if low <= 0 <= high else ""
        return f"The {confidence(level)} interval for the change runs from {start} to {end}{doubt}."


@dataclass(frozen=True)
class Answer:
    """The sentences that state a finding. A page sets the effect's `size` in bold."""

    opening: str
    size: str
    closing: str

    @classmethod
    def of(cls, finding: Finding, words: Wording, trimmed: int = 0, horizon: float | None = None) -> Answer:
        """Return the answer for a population less its `trimmed` rows, and for a risk until the `horizon`."""
        population = words.population(finding.effect.estimand)
        if trimmed:
            population += f", apart from {trimmed:,} trimmed rows"
        cause = words.treatment
        if not words.has_plain_arms and not words.treatment_says_which:
            cause += f" ({words.arms[1].short} against {words.arms[0].short})"
        quantity = words.quantity if horizon is None else f"{words.quantity} at {words.when(horizon)}"
        average = "" if finding.scale.is_risk else " on average"
        return cls(
            opening=f"For {population}, {cause} is estimated to {finding.verb} {quantity} by ",
            size=finding.size,
            closing=f"{average}{finding.from_to}. {finding.uncertainty(words.level)}",
        )

    def __str__(self) -> str:
        return self.opening + self.size + self.closing


def effect_finding(result: EffectResult, words: Wording) -> Finding:
    """Return the main finding of one effect."""
    return Finding(result.aipw, known(result, "mean_control"), known(result, "mean_treated"), words.scale)


def risk_finding(result: SurvivalResult) -> Finding:
    """Return the main finding of a survival study."""
    return Finding(result.risk_difference, result.risk_control, result.risk_treated, RISK)
