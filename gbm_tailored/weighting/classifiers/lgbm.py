"""The LightGBM classifier, and what it must know of LightGBM's parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._core.inputs.covariates import Covariates, Schema
from ..._core.interrupts import insistent_interrupts
from ..._core.rows.records import Design
from ..._core.types import TableLike
from ...plugin.objectives import LightGBMObjective
from ...plugin.pilot.model import read_signs
from ...plugin.rules import Rule, get_rule
from .boosted import BoostedClassifier
from .evaluation import EvalMetric, EvalSet, EvalWeights, Monitor, as_pairs, read_eval_set, read_metrics
from .settings import Params, Vocabulary, by_name, warn_of, warn_of_unknown
from .training import Booster, TreeJob, thread_count

if TYPE_CHECKING:
    import lightgbm
    import onnx

Callback = Callable[["lightgbm.callback.CallbackEnv"], None]

#: LightGBM settings under which a fit repeats exactly and a column of few rows can still be split. The bins come
#: from a sample, since sorting LightGBM's usual one takes as long as growing our trees.
LIGHTGBM_BASICS = {
    "deterministic": True,
    "force_row_wise": True,
    "min_data_in_bin": 1,
    "min_data_per_group": 10,
    "bin_construct_sample_cnt": 40_000,
}
_IDLE_BECAUSE = {
    "it belongs to LightGBM's own objectives": """alpha boost_from_average fair_c is_unbalance label_gain
        lambdarank_norm lambdarank_position_bias_regularization lambdarank_truncation_level objective_seed
        poisson_max_delta_step reg_sqrt sigmoid tweedie_variance_power bagging_by_query""",
    "LightGBM itself scores no validation set; use eval_metric= and early_stopping_rounds=": """auc_mu_weights
        early_stopping_min_delta early_stopping_round eval_at first_metric_only is_provide_training_metric metric
        metric_freq multi_error_top_k valid""",
    "it belongs to prediction": """num_iteration_predict pred_early_stop pred_early_stop_freq pred_early_stop_margin
        predict_contrib predict_disable_shape_check predict_leaf_index predict_raw_score start_iteration_predict""",
    "it belongs to LightGBM's own files": """config convert_model convert_model_language data group_column header
        ignore_column input_model label_column output_model output_result parser_config_file precise_float_parser
        refit_decay_rate save_binary snapshot_freq task two_round weight_column""",
    "only LightGBM's own objective samples by arm; use subsample": "pos_bagging_fraction neg_bagging_fraction",
    "give such columns a categorical dtype": "categorical_feature",
    "linear trees conflict with the start": "linear_lambda",
}
#: These run, but not as LightGBM's documentation suggests.
_MISLEADING = {
    "min_data_in_leaf": "is only roughly kept, since LightGBM counts rows by their Hessians; see min_child_weight",
    "use_quantized_grad": "rounds the tails' tiny Hessians to zero, which distorts the scores",
}
_DART = ("drop_rate", "drop_seed", "max_drop", "skip_drop", "uniform_drop", "xgboost_dart_mode")
_GOSS = ("top_rate", "other_rate")
_MONOTONE = ("monotone_penalty", "monotone_constraints_method")
#: Fits may share a table's bins if they agree on these.
_BINNING = (
    "max_bin",
    "max_bin_by_feature",
    "min_data_in_bin",
    "bin_construct_sample_cnt",
    "forcedbins_filename",
    "feature_pre_filter",
    "enable_bundle",
    "is_enable_sparse",
    "use_missing",
    "zero_as_missing",
    "data_random_seed",
)
#: A tree of a given depth gets all its leaves, up to this depth. One of unlimited depth gets LightGBM's own number.
_FULL_DEPTH = 12
_STOCK_LEAVES = 31
#: Threads pay in prediction on tables ten times smaller than in training.
_PREDICTION_WORK = 10
#: LightGBM's name for a validation set that is the training set. Early stopping ignores it.
_TRAINING_SET = "training"


@cache
def _vocabulary() -> Vocabulary:
    from lightgbm.basic import _ConfigAliases

    spellings = _ConfigAliases._get_all_param_aliases()  # LightGBM has no public list.
    main_names = {alias: name for name, aliases in spellings.items() for alias in aliases}
    return Vocabulary(main_names, by_name(_IDLE_BECAUSE))


def _uses_goss(params: Params) -> bool:
    return "goss" in (params.get("boosting"), params.get("data_sample_strategy"))


def _asks_for_bagging(params: Params) -> bool:
    return params.get("bagging_fraction", 1) != 1


def _unmet_needs(params: Params) -> dict[str, str]:
    """Return, for each parameter that would do nothing beside the others, what it lacks."""
    needs: dict[str, str] = {}
    if _asks_for_bagging(params) and not params.get("bagging_freq"):
        needs["bagging_fraction"] = "bagging_freq, and outside GOSS"
    if params.get("bagging_freq") and not _asks_for_bagging(params):
        needs["bagging_freq"] = "a subsample below 1"
    if params.get("boosting") != "dart":
        needs |= dict.fromkeys(_DART, 'boosting="dart"')
    if not _uses_goss(params):
        needs |= dict.fromkeys(_GOSS, 'data_sample_strategy="goss"')
    if "monotone_constraints" not in params:
        needs |= dict.fromkeys(_MONOTONE, "monotone_constraints")
    return needs


def _warn_of_settings(given: Params, params: Params) -> None:
    """Warn of each `given` parameter that is unknown, idle among the final `params`, or misleading."""
    known = _vocabulary().main_names
    needs = _unmet_needs(params)
    for name, value in given.items():
        if name not in known:
            warn_of_unknown(name, known, "LightGBM")
        elif name in needs:
            warn_of(name, f"has no effect without {needs[name]}")
        elif name in _MISLEADING and value:
            warn_of(name, _MISLEADING[name])


def lightgbm_subset(
    whole: lightgbm.Dataset, rows: np.ndarray, label: np.ndarray, w: np.ndarray | None, start: np.ndarray
) -> lightgbm.Dataset:
    """Return rows of a binned data set, ascending, with their own labels, weights and starting margins."""
    subset = whole.subset(rows.tolist()).construct()
    return subset.set_label(label).set_weight(w).set_init_score(start)


class _LightGBMTrainer:
    """A `Trainer` for LightGBM. It calls the user's `callbacks` as ``lightgbm.train`` would."""

    def __init__(
        self, job: TreeJob, rows: Design, validation_sets: dict[str, Design], callbacks: Sequence[Callback] = ()
    ) -> None:
        import lightgbm

        self.job = job
        self.values = rows.X.values
        self.starts = job.starts(self.values)
        self.callbacks = sorted(callbacks, key=lambda callback: getattr(callback, "order", 0))
        #: The number of trees after each round. A round that finds no split adds none.
        self.tree_counts: list[int] = []

        self.params = job.params | {"objective": "none"}
        self.make_dataset = partial(
            lightgbm.Dataset, categorical_feature=list(rows.X.schema.categories), params=self.params
        )
        training = self._training_set(rows)
        self.booster = lightgbm.Booster(self.params, training)
        for name, held_out in validation_sets.items():
            values = held_out.X.values
            dataset = self.make_dataset(values, held_out.t, reference=training, init_score=job.starts(values))
            self.booster.add_valid(dataset, name)

    def _training_set(self, rows: Design) -> lightgbm.Dataset:
        """The folds of one table share its bins."""
        weight = None if (rows.w == 1).all() else rows.w
        whole = rows.X.parent
        if whole is None or rows.X.rows is None:
            return self.make_dataset(self.values, rows.t, weight=weight, init_score=self.starts)
        key = ("lgb", repr([self.params.get(name) for name in _BINNING]))
        binned = whole.shared(key, lambda: self.make_dataset(whole.values).construct())
        return lightgbm_subset(binned, rows.X.rows, rows.t, weight, self.starts)

    @property
    def can_go_back(self) -> bool:
        return self.params.get("boosting") != "dart"

    def add_round(self) -> bool:
        for callback in self.callbacks:
            if getattr(callback, "before_iteration", False):
                callback(self._environment(len(self.tree_counts), self.job.rounds, None))
        found_no_split = self.booster.update(fobj=self.job.objective)
        self.tree_counts.append(self.booster.current_iteration())
        return self.job.until_flat and found_no_split

    def training_margins(self) -> np.ndarray:
        if not self.can_go_back:  # Asked for its training margins, DART would drop some trees first.
            return self.starts + self.booster.predict(self.values, raw_score=True)
        return _margins_shown_by(self.booster.eval_train)[0]

    def validation_margins(self) -> list[np.ndarray]:
        return _margins_shown_by(self.booster.eval_valid)

    def report(self, monitor: Monitor, is_last: bool) -> None:
        from lightgbm.callback import EarlyStopException

        if not self.callbacks:
            return
        # LightGBM asks for each set's scores in turn, and wraps them in whatever type its callbacks expect.
        scores = iter(monitor.scores[-1].values())
        results = self.booster.eval_valid(lambda *_: next(scores))
        rounds_done = len(self.tree_counts)
        environment = self._environment(rounds_done - 1, rounds_done if is_last else self.job.rounds, results)
        try:
            for callback in self.callbacks:
                if not getattr(callback, "before_iteration", False):
                    callback(environment)
        except EarlyStopException as stop:
            monitor.stop_at(stop.best_iteration)

    def _environment(self, this_round: int, rounds: int, results: list | None) -> lightgbm.callback.CallbackEnv:
        from lightgbm.callback import CallbackEnv

        return CallbackEnv(
            model=self.booster,
            params=self.params,
            iteration=this_round,
            begin_iteration=0,
            end_iteration=rounds,
            evaluation_result_list=results,
        )

    def model(self, rounds: int | None) -> tuple[Booster, np.ndarray]:
        import lightgbm

        tree_count = None if rounds is None else self.tree_counts[rounds - 1]
        booster = lightgbm.Booster(model_str=self.booster.model_to_string(num_iteration=tree_count))
        if rounds is None:
            return booster, self.training_margins()
        return booster, self.starts + booster.predict(self.values, raw_score=True)


def _margins_shown_by(evaluate: Callable[..., object]) -> list[np.ndarray]:
    """Return copies of the margins that a booster's ``eval_train`` or ``eval_valid`` shows a metric."""
    margins = []

    def keep(z: np.ndarray, _: lightgbm.Dataset) -> tuple[str, float, bool]:
        margins.append(z.copy())
        return "margins", 0.0, False

    evaluate(keep)
    return margins


class TailoredLGBMClassifier(BoostedClassifier):
    """LightGBM's trees on a scoring rule, with default settings scaled to its Hessian and to the data.

    The parameters and the attributes are those of `TailoredXGBClassifier`. The keywords of `fit` follow LightGBM's own
    wrapper.

    Examples
    --------
    >>> import numpy as np, gbm_tailored as gt
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 3))
    >>> truth = 1 / (1 + np.exp(-X[:, 0]))
    >>> model = gt.TailoredLGBMClassifier(subsample=0.8, min_child_weight=5).fit(X, rng.binomial(1, truth))
    >>> bool(np.abs(model.predict_proba(X)[:, 1] - truth).mean() < 0.08)
    True
    """

    _objective_type = LightGBMObjective
    _trainer_type = _LightGBMTrainer
    _library = "lightgbm"

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        eval_set: EvalSet | None = None,
        eval_names: Sequence[str] | None = None,
        eval_sample_weight: EvalWeights | None = None,
        eval_metric: EvalMetric | None = None,
        callbacks: Sequence[Callback] | None = None,
    ) -> TailoredLGBMClassifier:
        """Fit the model, and return it.

        Parameters
        ----------
        X : table of shape (n, columns)
            It may have categories and missing values.
        y : array of shape (n,)
            Any two labels. The greater is the positive class.
        sample_weight : array of shape (n,), optional
        eval_set : list of (X, y), optional
            Rows to score after each round. Early stopping follows every metric on each of them but the training rows,
            and counts `best_iteration_` from 1.
        eval_names : list of str, optional
            Their names in `evals_result_`, in place of "valid_0" and so on.
        eval_sample_weight : list of arrays, optional
            The weights of each pair in `eval_set`.
        eval_metric : str, callable or list, optional
            Overrides the classifier's own `eval_metric`.
        callbacks : list, optional
            LightGBM's callbacks, such as ``lightgbm.early_stopping(10)`` and ``lightgbm.log_evaluation()``.
        """
        with insistent_interrupts():
            design, classes = self._read_training_rows(X, y, sample_weight)
            pairs = as_pairs(eval_set)
            sets = read_eval_set(pairs, eval_sample_weight, "eval_sample_weight", design.X.schema, classes)
            names = _set_names(pairs, eval_names, X, y)
            monitor = None
            if sets or callbacks:
                monitor = self._monitor(dict(zip(names, sets, strict=True)), eval_metric or self.eval_metric)
            self._fit_watched(design, classes, monitor, partial(_LightGBMTrainer, callbacks=callbacks or ()))
        return self

    def _monitor(self, sets: dict[str, Design], eval_metric: EvalMetric | None) -> Monitor:
        rule = get_rule(self.rule)
        metrics = read_metrics(eval_metric, rule)
        held_out = [name for name in sets if name != _TRAINING_SET]
        deciding = [(name, metric) for name in held_out for metric in range(len(metrics))]
        if self.early_stopping_rounds is not None and sets and not held_out:
            raise ValueError("early_stopping_rounds needs a validation set, but eval_set holds only the training rows")
        return Monitor(rule, sets, metrics, deciding, self._patience())

    def _remember_best(self, monitor: Monitor) -> None:
        """Without early stopping, the stock wrapper gives the iteration 0 and the last round's scores."""
        best = monitor.best_round
        self.best_iteration_ = 0 if best is None else best + 1
        scores = monitor.scores[-1 if best is None else best]
        self.best_score_ = {name: {score.name: score.value for score in scores[name]} for name in scores}

    def _vocabulary(self) -> Vocabulary:
        return _vocabulary()

    def _merge(self, defaults: Params, given: Params, depth_is_given: bool, schema: Schema) -> Params:
        if given.get("boosting") in ("rf", "random_forest"):
            raise ValueError('booster_params cannot set boosting="rf": a random forest takes no custom objective')
        params = _vocabulary().in_main_names(defaults | LIGHTGBM_BASICS) | given

        if given.get("force_col_wise"):
            params["force_row_wise"] = given.get("force_row_wise", False)
        if "num_leaves" not in given:
            depth = int(params["max_depth"])
            params["num_leaves"] = 2 ** min(depth, _FULL_DEPTH) if depth > 0 else _STOCK_LEAVES
        elif not depth_is_given:
            params["max_depth"] = -1  # Our shallow default would cap the leaves.
        if _asks_for_bagging(params) and not _uses_goss(params):
            params.setdefault("bagging_freq", 1)
        if isinstance(given.get("monotone_constraints"), dict):
            signs = read_signs(given["monotone_constraints"], schema)
            params["monotone_constraints"] = [signs.get(column, 0) for column in range(schema.width)]

        _warn_of_settings(given, params)
        return params

    def _set_start(self, rule: Rule, start: float) -> None:
        LightGBMObjective.add_start(self.booster_, start)

    def _booster_margins(self, data: Covariates) -> np.ndarray:
        threads = thread_count(self.n_jobs, _PREDICTION_WORK * data.values.size)
        return self.booster_.predict(data.values, raw_score=True, num_threads=threads)

    def _gains(self) -> np.ndarray:
        return self.booster_.feature_importance("gain")

    def _export(self) -> onnx.ModelProto:
        from ...plugin.export.lgbm import LightGBMTrees
        from ...plugin.export.model import export_boosted_classifier

        trees = LightGBMTrees(self.booster_, {}, self.schema_.sparse)
        return export_boosted_classifier(
            self.rule_, self.schema_, trees, 0.0, self.regression_, subtracts_offsets=False
        )

    def _booster_text(self) -> str:
        return self.booster_.model_to_string()

    def _restore(self, text: str, start: float) -> None:
        import lightgbm

        self.booster_ = lightgbm.Booster(model_str=text)


def _set_names(pairs: EvalSet, given: Sequence[str] | None, X: TableLike, y: ArrayLike) -> list[str]:
    """Return the names of the validation sets, as the stock wrapper gives them."""
    if given is not None:
        if len(set(given)) != len(pairs) or len(given) != len(pairs):
            raise ValueError(f"eval_names must hold a different name for each of the {len(pairs)} pairs in eval_set")
        return list(given)
    names: list[str] = []
    for position, (covariates, labels) in enumerate(pairs):
        is_training = covariates is X and labels is y and _TRAINING_SET not in names
        names.append(_TRAINING_SET if is_training else f"valid_{position}")
    return names
