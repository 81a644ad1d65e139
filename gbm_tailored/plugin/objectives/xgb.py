"""The objective for XGBoost, which is not imported until it is needed."""

from __future__ import annotations

import json
import re
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._core.warnings import RawMarginWarning, callers, warn
from ..guards.provenance import FirstTrees, other_loss
from ..guards.training import Training, require_margins
from ..pilot.margins import pilot_margins
from ..rules import get_rule, rule_from_json
from .base import Objective, require_model
from .settings import Recipe, Tuning
from .tables import in_trained_order

#: The attribute in which `XGBoostObjective.stamp` stores the rule, and the one for the pilot's mark.
_RULE_ATTRIBUTE, _MARK_ATTRIBUTE = "gbm_tailored_rule", "gbm_tailored_pilot"
_LOGISTIC = ("binary:logistic", "reg:logistic")
_MATRIX_ARGUMENTS = ("missing", "base_margin")


def _config(booster: Any) -> dict[str, Any]:
    return json.loads(booster.save_config())["learner"]


def _leaves(booster: Any, step: int) -> np.ndarray:
    """Return the values and the covers of the leaves of one round, shape (2, leaves)."""
    text = "".join(booster[step : step + 1].get_dump(with_stats=True))
    return np.array(re.findall(r"leaf=([^,]+),cover=(\S+)", text), dtype=float).reshape(-1, 2).T


def _first_trees(booster: Any, config: dict[str, Any]) -> FirstTrees | None:
    if config["gradient_booster"]["name"] == "gblinear" or booster.num_boosted_rounds() < 2:
        return None
    values, covers = _leaves(booster, 0)
    return FirstTrees(values, covers, float(_leaves(booster, 1)[1].sum()))


def _covers_count_rows(booster: Any) -> bool:
    """Only a Hessian of 1 gives whole covers. This shows squared error also where rows are sampled."""
    covers = np.concatenate([_leaves(booster, step)[1] for step in range(1, min(booster.num_boosted_rounds(), 9))])
    small = covers[(covers > 0) & (covers < 2**16)]  # Any large float32 is nearly whole.
    return len(set(small)) >= 4 and not (small % 1).any()


class XGBoostObjective(Objective):
    """A scoring rule as a custom objective for XGBoost.

    Parameters
    ----------
    rule : str or Rule
    pilot : fitted classifier, optional
        A first guess at the scores, such as that of `fit_pilot`, which the trees then refine. A rare arm needs one.
        Give each data set ``base_margin=objective.margins(X)``.

    .. warning:: Take scores from `predict`. ``Booster.predict`` returns raw margins, and
       ``XGBClassifier.predict_proba`` returns their sigmoid, which looks plausible and is wrong.

    Examples
    --------
    >>> import numpy as np, xgboost, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 3)); t = rng.binomial(1, 1 / (1 + np.exp(1 - X[:, 0])))
    >>> objective = gt.XGBoostObjective(rule="mse")
    >>> booster = xgboost.train(objective.params(t), xgboost.DMatrix(X, t), objective.rounds(t), obj=objective)
    >>> bool(abs(objective.predict(booster, X).mean() - t.mean()) < 0.01)
    True
    """

    _for_lightgbm, _dataset_class, _margins_keyword = False, "xgboost.DMatrix", "base_margin"
    # Under these penalties the trees come to rest, and further rounds add no noise.
    _tuned: ClassVar[dict[str, Tuning]] = {
        "mse": Tuning(0.5, l2_rows=60, least_leaf_rows=0.3, l1=3, min_chi_square=0.6),
        "log": Tuning(1.0, l2_rows=1000, least_leaf_rows=0.3, l1=2.6, min_chi_square=0.15, rate_decay=0.45),
    }

    def _params(self, recipe: Recipe) -> dict[str, Any]:
        return {
            "base_score": recipe.start,
            "max_depth": recipe.depth,
            "learning_rate": recipe.learning_rate,
            "disable_default_eval_metric": True,
        }

    def _penalties(self, recipe: Recipe) -> dict[str, Any]:
        return {
            "reg_alpha": recipe.l1,
            "gamma": recipe.min_gain,
            "reg_lambda": recipe.l2,
            "min_child_weight": recipe.min_hessian,
            "max_delta_step": recipe.max_step,
        }

    def classifier_params(self, t: ArrayLike, sample_weight: ArrayLike | None = None) -> dict[str, Any]:
        """Return keyword arguments for ``XGBClassifier``, which cannot take the start as ``base_score``."""
        return self.params(t, sample_weight) | {"base_score": 0.5, "objective": self, "eval_metric": self.metric}

    def stamp(self, booster: Any) -> None:
        """Store the rule and the pilot's mark in `booster`, so that `predict` refuses others, also after saving."""
        booster.set_attr(**{_RULE_ATTRIBUTE: json.dumps(self.rule._to_json())})
        if (mark := self._mark()) is not None:
            self._write_mark(booster, mark)

    def _write_mark(self, booster: Any, mark: int) -> None:
        booster.set_attr(**{_MARK_ATTRIBUTE: str(mark)})

    def _read_mark(self, booster: Any) -> int | None:
        mark = booster.attr(_MARK_ATTRIBUTE)
        return None if mark is None else int(mark)

    def _calling_booster(self) -> Any:
        for module, frame in callers():
            if module == "xgboost.core" and "dtrain" in (names := frame.f_locals):
                return names.get("self")
        return None

    def _training(self, booster: Any) -> Training:
        frames = [frame for module, frame in callers() if module.startswith("xgboost.")]
        train = next(f.f_locals["dtrain"] for f in frames if "dtrain" in f.f_locals)
        watched: Any = next((f.f_locals["evals"] for f in frames if f.f_locals.get("evals")), [])
        matrices = [train, *(matrix for matrix, _ in watched if hasattr(matrix, "get_base_margin"))]
        starts = [matrix.get_base_margin() for matrix in matrices if matrix.num_row()]  # A Dask worker may have none.
        config = _config(booster)
        evaluates = bool(watched) or any(f.f_code.co_name == "cv" for f in frames)
        is_right = self.rule.name == "log" and config["objective"]["name"] == "binary:logistic"
        metrics = [metric["name"] for metric in config["metrics"]]
        if not metrics and config["learner_train_param"]["disable_default_eval_metric"] == "0":
            metrics = ["logloss" if config["objective"]["name"] == "binary:logistic" else "rmse"]
        class_weight = config["objective"].get("reg_loss_param", {}).get("scale_pos_weight", 1)
        return Training(
            dataset=train,
            starts=starts if train.num_row() else [],
            metrics=metrics if evaluates and not is_right else [],
            weights_a_class=float(class_weight) != 1,
            earlier=booster if booster.num_boosted_rounds() else None,
        )

    def _check_provenance(self, booster: Any, declared: Any) -> None:
        """`declared` is a wrapper's objective."""
        if (stamp := booster.attr(_RULE_ATTRIBUTE)) is not None:
            return self._check_same_rule(rule_from_json(json.loads(stamp)))
        if isinstance(declared, Objective):
            return self._check_same_rule(declared.rule)
        if self.pilot is not None and self._read_mark(booster) is not None:  # The mark stands for the rule too.
            return None
        config = _config(booster)
        built_in, start = (
            config["objective"]["name"],
            float(config["learner_model_param"]["base_score"].strip("[]").split(",")[0]),
        )
        if built_in in _LOGISTIC:
            start = float(get_rule("log").link(start))
        trees = _first_trees(booster, config)
        if built_in not in (*_LOGISTIC, "binary:logitraw", "reg:squarederror"):
            loss: str | None = f"XGBoost's own {built_in}"
        elif trees is None:
            loss = None
        else:
            loss = other_loss(trees, self.rule, start) or ("squared error" if _covers_count_rows(booster) else None)
        if loss is not None:
            raise ValueError(
                f"booster was trained on {loss}, not the rule {self.rule.name!r}, so its margins give no scores here; "
                "train it with obj=objective, or use the predictions that go with its own loss"
            )
        is_confirmed = trees is not None and trees.fits(self.rule.hessian, start)
        if built_in in _LOGISTIC and self.rule.name != "log" and not is_confirmed:
            warn(
                [
                    RawMarginWarning(
                        f"booster names {built_in}; unless it was trained with obj=objective, these scores are wrong"
                    )
                ]
            )
        return None

    def _native_boosters(self, model: Any) -> tuple[list[Any], dict[str, Any]]:
        model = model.get("booster", model) if isinstance(model, dict) else model  # From xgboost.dask.train.
        require_model(model, "xgboost", "Booster", "XGBModel")
        is_wrapper = hasattr(model, "get_booster")
        booster = model.get_booster() if is_wrapper else model
        self._check_provenance(booster, model.objective if is_wrapper else None)
        if not is_wrapper:
            return [booster], {}
        best = booster.attr("best_iteration")
        rounds = {} if best is None or model.booster == "gblinear" else {"iteration_range": (0, int(best) + 1)}
        return [booster], rounds | {"missing": np.nan if model.missing is None else model.missing}

    def _brings_margins(self, X: Any, predict_args: dict[str, Any]) -> bool:
        if hasattr(X, "get_base_margin"):
            return len(X.get_base_margin()) > 0
        return predict_args.get("base_margin") is not None

    def _margins(self, boosters: list[Any], X: Any, predict_args: dict[str, Any]) -> list[np.ndarray]:
        import xgboost

        (booster,) = boosters
        arguments = {name: value for name, value in predict_args.items() if name not in _MATRIX_ARGUMENTS}
        layout = {name: predict_args[name] for name in _MATRIX_ARGUMENTS if name in predict_args}
        if self.pilot is not None and layout.get("base_margin") is not None:
            raise ValueError("base_margin would replace the pilot's margins, which predict adds itself; leave it out")
        if not isinstance(X, xgboost.DMatrix):
            if self.pilot is not None:
                layout["base_margin"] = pilot_margins(self.pilot, self.rule, X)
            if not hasattr(X, "columns"):  # The booster knows which columns are categories.
                layout |= {"feature_names": booster.feature_names, "feature_types": booster.feature_types}
            X = xgboost.DMatrix(in_trained_order(X, booster.feature_names), enable_categorical=True, **layout)
            X.feature_names = X.feature_names or booster.feature_names  # XGBoost 2 does not read Polars' names.
        elif (mark := self._mark()) is not None and X.num_row():
            require_margins(X.get_base_margin(), mark, "the DMatrix X", self._margins_keyword)
        return [booster.predict(X, **arguments | {"output_margin": True})]
