"""Hold a model to its record, so that `predict` returns the scores that training optimised or says why it cannot."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

from ..._core.warnings import RawMarginWarning, warn
from ..boosters import Booster, Params, lgbm, xgb
from ..boosters.record import UNKNOWN_START, Record
from ..boosters.tables import AnyTable
from . import provenance
from .arguments import is_for_a_classifier
from .marks import compare_marks, maker_of, mark_of, require_margins

if TYPE_CHECKING:
    from ..objectives.base import Objective, Trees

#: These turn a booster's predictions into something other than one margin for each row.
_NOT_MARGINS = ("pred_leaf", "pred_contrib", "pred_contribs", "pred_interactions")


def check_prediction(objective: Objective, trees: Trees, X: AnyTable) -> Record:
    """Return the record by which a model's margins become scores, after checking it against the objective and `X`."""
    arguments = trees.predict_args
    booster = trees.boosters[0]
    if arguments:
        _check_arguments(objective, arguments)
    record = _read_xgboost(booster) if objective._library == "xgboost" else _read_lightgbm(booster)
    if record is None:
        record = provenance.guess_record(objective, booster, trees.declared)
    elif not record.has_rule(objective.rule):
        raise ValueError(_other_rule(record, objective))

    if objective.pilot is not None:
        compare_marks(record.pilot, mark_of(objective.pilot))
    elif record.pilot is not None and not _brings_margins(X, arguments):
        compare_marks(record.pilot, None)
    if hasattr(type(X), "get_label"):
        _check_dataset(objective, record, X)
    return record


def _check_arguments(objective: Objective, arguments: Params) -> None:
    for name in _NOT_MARGINS:
        if arguments.get(name):
            raise ValueError(f"{name} gives no scores; pass it to the booster's own predict")
    if objective.pilot is not None and arguments.get("base_margin") is not None:
        raise ValueError("base_margin would replace the pilot's margins, which predict adds itself; leave it out")


def _brings_margins(X: AnyTable, arguments: Params) -> bool:
    """Say whether the caller of `predict` gives the rows' starting margins, as only XGBoost lets one do."""
    if hasattr(type(X), "get_base_margin"):
        return len(X.get_base_margin()) > 0
    return arguments.get("base_margin") is not None


def _check_dataset(objective: Objective, record: Record, X: AnyTable) -> None:
    if objective._library == "lightgbm":
        raise ValueError("X is a lightgbm.Dataset, from which LightGBM cannot predict; pass the covariates themselves")
    if objective.pilot is None or not X.num_row():
        return
    if not record.has_scale(objective._scale):
        raise ValueError(f"{_other_scale(record)}, or pass the covariates themselves")
    require_margins(X.get_base_margin(), maker_of(objective, objective._scale), "the DMatrix X", "base_margin")


def _other_rule(record: Record, objective: Objective) -> str:
    trained = f"the rule {record.rule_name!r}"
    if record.rule_name == objective.rule.name:
        trained = f"another rule that is named {record.rule_name!r}"
    return (
        f"booster was trained with {trained}, not {objective.rule.name!r}. Trees that were trained on {trained} give "
        "wrong scores under another pilot or rule; make the objective with theirs."
    )


def _other_scale(record: Record) -> str:
    return f"booster was trained with base_rate={record.base_rate!r}; make the objective with that very value"


def _read_xgboost(booster: Booster) -> Record | None:
    """Return an XGBoost model's record, allowing for what has happened to the model since it was written."""
    record, rounds = xgb.read_record_and_rounds(booster)
    if record is None:
        return None
    if booster.num_boosted_rounds() > rounds:
        message = (
            f"booster has trees after round {rounds} that this objective did not see. If training was continued "
            "without obj=objective, these scores are wrong. If you passed on its derivatives yourself, call "
            "objective.stamp(booster)."
        )
        warn([RawMarginWarning(message)])
    installed = xgb.installed_version()
    if record.is_dart and installed < xgb.TREE_WEIGHTS_FROM <= record.version:
        trained_by = ".".join(map(str, record.version))
        raise ValueError(
            f"booster was trained with DART's dropout by XGBoost {trained_by}, and the installed XGBoost loads it "
            f"without its trees' weights, so its scores would be wrong; use XGBoost {trained_by} or later"
        )
    return _with_start_from_record(record)


@lru_cache(256)
def _with_start_from_record(record: Record) -> Record:
    """Return a record that does not rely on the booster's ``base_score``.

    Loading a model with its parameters overwrites that, and so does a wrapper's ``set_params``. XGBoost before 3.1
    reads the one of a later version as 0.5.
    """
    return replace(record, holds_start=False)


def _read_lightgbm(booster: Booster) -> Record | None:
    record = lgbm.read_record(booster)
    if record is not None and not record.holds_start:
        message = (
            f"booster was trained from an init_score of {record.start:.4g}, which LightGBM does not keep. These scores "
            "include it, but the booster's own margins do not. Call objective.add_start(booster, start) once."
        )
        warn([RawMarginWarning(message)])
    return record


def _saved_record(objective: Objective, booster: Booster) -> Record | None:
    return xgb.read_record(booster) if objective._library == "xgboost" else lgbm.read_record(booster)


def check_continued(objective: Objective, earlier: Booster, mark: int | None) -> None:
    """Check that a fit goes on with the rule, the scale and the pilot of the model that it continues."""
    record = _read_xgboost(earlier) if objective._library == "xgboost" else lgbm.read_record(earlier)
    if record is None and objective.base_rate is not None:
        raise ValueError(
            "the model that is continued was not trained with base_rate=, so its margins are on another scale; "
            "continue with its own objective, or pass a fitted classifier as pilot= to refine its scores"
        )
    if record is None:
        trained = provenance.released_pilot(objective, earlier, mark)
    else:
        trained = record.pilot
        if record.has_rule(objective.rule) and not record.has_scale(objective._scale):
            raise ValueError(f"{_other_scale(record)} to continue it")
        if not record.has_rule(objective.rule):
            if trained is not None or record.base_rate is not None or objective.base_rate is not None:
                raise ValueError(_other_rule(record, objective))
            warn([RawMarginWarning(_other_rule(record, objective))])
    if UNKNOWN_START not in (mark, trained):
        compare_marks(trained, mark)


def stamped_record(objective: Objective, booster: Booster) -> Record:
    """Return the objective's record for a trained booster, with all that the booster knows of its own start."""
    record = objective._record()
    if objective._library == "xgboost":
        record = xgb.Config(booster).describe(record)
    saved = _saved_record(objective, booster)
    mark = mark_of(objective.pilot)
    if saved is None:
        return replace(record, pilot=mark or provenance.released_pilot(objective, booster, None))
    if not saved.holds_start:
        record = replace(record, start=saved.start, holds_start=False)
    is_dart = saved.is_dart or record.is_dart
    version = max(saved.version, record.version)
    return replace(record, pilot=mark or saved.pilot, is_dart=is_dart, version=version)


def check_added_start(booster: Booster, start: float) -> None:
    """Check that a LightGBM model can take a start, and that this is the one that it lacks."""
    record = lgbm.read_record(booster)
    mark = provenance.released_mark("lightgbm", booster) if record is None else record.pilot
    if start and mark not in (None, UNKNOWN_START):
        raise ValueError("booster started from a pilot, which predict adds itself; do not call add_start")
    if "is_linear=1" in booster.model_to_string(num_iteration=1):
        raise ValueError("a start cannot be added to a model with linear_tree=True")
    if record is None or is_for_a_classifier():  # A classifier also shifts its scores to the base rate.
        return
    lacking = 0.0 if record.holds_start else record.start
    if not math.isclose(start, lacking, rel_tol=1e-6):
        message = (
            f"add_start adds {start:.4g}, but booster lacks a start of {lacking:.4g}, so its scores will not be those "
            "that it was trained to give. Call it once, with the training set's init_score."
        )
        warn([RawMarginWarning(message)])
